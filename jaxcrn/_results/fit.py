"""Fitted parameters, with how well the data fix them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcrn._errors import ModelError
from jaxcrn._model.network import Network
from jaxcrn._results.paths import Paths
from jaxcrn._results.text import Summarised, Table, jsonable, with_error
from jaxcrn._text import counted

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

_MOST_CORRELATIONS = 12  # parameters, in a printed table
_PLOTTED_TIMES = 61
_PLOTTED_PATHS = 2000


class Iteration(NamedTuple):
    """One point of a search. `seconds` counts from its start."""

    parameters: Mapping[str, float]
    loss: float
    loss_stderr: float
    samples: int
    seconds: float


class Comparison(NamedTuple):
    """One measured column, row by row."""

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """What `fit` returns.

    Attributes:
        parameters: The fitted values, by name.
        stderr: From the data's noise and the simulation's together. It is infinite for a
            parameter that the data cannot identify.
        simulation_stderr: The simulation's part of it.
        correlation: [parameter, parameter], in the order of `names`.
        unidentified: Directions in log parameters along which the fit does not change.
        converged: Whether the search reached a minimum, to within its noise.
        loss: Half the weighted sum of squared residuals.
        history: Each point of the search, with its `parameters`, `loss`, `loss_stderr`, `samples`
            and `seconds`.
        network: The model with the fitted values.
        method: What estimated the derivatives.
        steps: All simulation work.
        seed: Repeats the fit.
        notes: Every warning that it gave.
    """

    parameters: Mapping[str, float]
    stderr: Mapping[str, float]
    simulation_stderr: Mapping[str, float]
    correlation: np.ndarray
    unidentified: tuple[Mapping[str, float], ...]
    converged: bool
    loss: float
    history: tuple[Iteration, ...]
    network: Network
    method: str
    steps: int
    seed: int
    notes: tuple[str, ...]
    _is_poor: bool
    _logged: np.ndarray
    _data: Mapping[str, Comparison]
    _simulate: Callable[..., Paths]  # handed in, since results cannot import the verbs

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that were fitted."""
        return tuple(self.parameters)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval for each parameter, symmetric in its logarithm."""
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, not {level!r}")
        sides = NormalDist().inv_cdf((1 + level) / 2) * np.array([-1, 1])
        found = {}
        for (name, value), logged in zip(self.parameters.items(), self._logged, strict=True):
            reach = sides * self.stderr[name]
            low, high = value * np.exp(reach / value) if logged else value + reach
            found[name] = float(low), float(high)
        return found

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, ready for JSON."""
        skipped = ("network", "history")
        fields = {k: v for k, v in vars(self).items() if k[0] != "_" and k not in skipped}
        history = [iteration._asdict() for iteration in self.history]
        fields.update(names=self.names, intervals=self.intervals(), history=history)
        return jsonable(fields)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each parameter, with its `value`, `stderr`, and 95% `low` and `high`."""
        import pandas

        rows = [(self.parameters[n], self.stderr[n], *ends) for n, ends in self.intervals().items()]
        index = pandas.Index(self.names, name="parameter")
        return pandas.DataFrame(rows, index, ["value", "stderr", "low", "high"])

    def to_xarray(self) -> "xarray.Dataset":
        """The columns of `to_pandas`, with `correlation`."""
        dataset = self.to_pandas().to_xarray().assign_coords(parameter_2=list(self.names))
        dataset["correlation"] = ("parameter", "parameter_2"), self.correlation
        return dataset.assign_attrs(converged=int(self.converged), loss=self.loss, seed=self.seed)

    def plot(self) -> "Figure":
        """Draws the fitted model against the data, and the history of the search."""
        from jaxcrn._plots import fits

        end = max(column.times.max(initial=0) for column in self._data.values())
        times = np.linspace(0, end, _PLOTTED_TIMES)
        paths = self._simulate(self.network, times, _PLOTTED_PATHS, seed=self.seed)
        panels = {name: (*column, paths[name]) for name, column in self._data.items()}
        losses = [iteration.loss for iteration in self.history]
        values = {name: [step.parameters[name] for step in self.history] for name in self.names}
        return fits.draw(paths.times, panels, losses, values, self.converged)

    def _summary(self) -> tuple[list[Table], list[str]]:
        tables = [self._values()]
        if 1 < len(self.names) <= _MOST_CORRELATIONS and np.isfinite(self.correlation).sum() > 1:
            tables.append(self._correlations())
        outcome = "Converged" if self.converged else "Stopped"
        outcome += " on a poor fit" * self._is_poor
        summary = (
            f"{outcome} after {counted(len(self.history), 'iteration')} with loss {self.loss:.4g}. "
            f"Method: {self.method}, {self.steps:.2g} steps, seed {self.seed}."
        )
        return tables, [summary, *(f"Note: {note}" for note in self.notes)]

    def _values(self) -> Table:
        cells = [
            [
                with_error(self.parameters[name], self.stderr[name]),
                f"{low:.4g} to {high:.4g}" if np.isfinite(high) else "not determined",
                f"{self.history[0].parameters[name]:.4g}",
            ]
            for name, (low, high) in self.intervals().items()
        ]
        title = "Fitted parameters" if self.converged else "NOT CONVERGED: last parameters"
        return Table.of(title, self.names, ["value", "95% interval", "start"], cells)

    def _correlations(self) -> Table:
        cells = [[f"{x:5.2f}" if np.isfinite(x) else "" for x in row] for row in self.correlation]
        return Table.of("Correlations", self.names, [name.rjust(5) for name in self.names], cells)
