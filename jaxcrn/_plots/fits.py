"""A fitted model against its data, with the history of the search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcrn._plots.canvas import MOST_PANELS, label, panels
from jaxcrn._plots.paths import band


def draw(
    grid: np.ndarray,
    columns: Mapping[str, tuple[np.ndarray, ...]],
    losses: Sequence[float],
    parameters: Mapping[str, Sequence[float]],
    converged: bool,
) -> Figure:
    """Each column has the data's times, values and errors, and simulated paths on `grid`."""
    shown = list(columns.items())[: MOST_PANELS - 2]
    figure, (*axes, of_loss, of_parameters) = panels(len(shown) + 2, (4.6, 3.2))
    for panel, (name, (times, values, errors, paths)) in zip(axes, shown, strict=True):
        if len(np.unique(times)) < len(times):
            band(panel, grid, paths, "C0", None)
            _cells(panel, times, values)
        else:
            panel.plot(grid, paths.mean(axis=0), linewidth=2.2, label="model")
            errors = np.nan_to_num(errors)
            panel.errorbar(times, values, errors, fmt="ko", markersize=4, label="data")
        panel.set(title=label(name), xlabel="time")
    axes[0].legend(frameon=False, fontsize="small")
    title = "Loss" if converged else "Loss (not converged)"
    _history(of_loss, {"": np.maximum(losses, 1e-3)}, title)
    _history(of_parameters, parameters, "Parameters")
    if len(parameters) <= 12:
        of_parameters.legend(frameon=False, fontsize="small", ncols=1 + len(parameters) // 4)
    return figure


def _cells(panel: Any, times: np.ndarray, values: np.ndarray) -> None:
    """Their mean at each time, and their range from 5 to 95%."""
    moments = np.unique(times)
    cells = [values[times == time] for time in moments]
    ends = np.array([np.percentile(x, [5, 95]) for x in cells]).T
    panel.vlines(moments, *ends, color="black", linewidth=0.8)
    panel.plot(moments, [x.mean() for x in cells], "ko", markersize=4, label="data, likewise")


def _history(panel: Any, series: Mapping[str, Any], title: str) -> None:
    for name, values in series.items():
        marker = "o" if len(values) < 50 else None
        panel.plot(values, marker=marker, markersize=3, label=label(name, 16))
    positive = all(np.min(values) > 0 for values in series.values())
    panel.set(title=title, xlabel="iteration", yscale="log" if positive else "linear")
    panel.xaxis.get_major_locator().set_params(integer=True)
