"""Fitted parameters, with how well the data fix them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcrn._errors import ModelError, unknown_name
from jaxcrn._model.network import Network
from jaxcrn._plots.comparisons import Comparisons
from jaxcrn._results.profile import Profile, normal_quantile
from jaxcrn._results.text import Summarised, Table, jsonable, with_error
from jaxcrn._text import counted, listing

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

_MOST_CORRELATIONS = 12  # parameters, in a printed table


class Iteration(NamedTuple):
    """One point of a search. `seconds` counts from its start."""

    parameters: Mapping[str, float]
    loss: float
    loss_stderr: float
    samples: int
    seconds: float


class Outcome(NamedTuple):
    """Where the search from one start ended. Its loss is infinite if the model broke down."""

    parameters: Mapping[str, float]
    loss: float
    converged: bool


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
        objective: `"likelihood"` or `"moments"`.
        loss: Minus the log-likelihood, or half the weighted sum of squared residuals.
        log_likelihood: The sum of ln p over the rows. It is None for a fit to moments.
        history: Each point of the search, with its `parameters`, `loss`, `loss_stderr`, `samples`
            and `seconds`.
        starts: Where the search from each start ended, best first, with its `parameters`, `loss`
            and `converged`.
        network: The model with the fitted values.
        conditions: The same under each condition, by its name, if the data have conditions.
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
    objective: str
    loss: float
    log_likelihood: float | None
    history: tuple[Iteration, ...]
    starts: tuple[Outcome, ...]
    network: Network
    conditions: Mapping[str, Network]
    method: str
    steps: int
    seed: int
    notes: tuple[str, ...]
    _is_poor: bool
    _logged: np.ndarray
    _rows: str
    _reason: str | None
    # These are handed in, since results cannot import the fitting.
    _predictions: Comparisons
    _profiler: Callable[[str, Any], Profile] | None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that were fitted."""
        return tuple(self.parameters)

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, which is lower for a better model of the same data."""
        if self.log_likelihood is None:
            return None
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval for each parameter, symmetric in its logarithm."""
        sides = normal_quantile(level) * np.array([-1, 1])
        found = {}
        for (name, value), logged in zip(self.parameters.items(), self._logged, strict=True):
            reach = sides * self.stderr[name]
            low, high = value * np.exp(reach / value) if logged else value + reach
            found[name] = float(low), float(high)
        return found

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, ready for JSON."""
        skipped = ("network", "conditions", "history")
        fields = {k: v for k, v in vars(self).items() if k[0] != "_" and k not in skipped}
        history = [iteration._asdict() for iteration in self.history]
        fields.update(names=self.names, intervals=self.intervals(), history=history)
        fields.update(aic=self.aic, starts=[start._asdict() for start in self.starts])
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

    def profile(self, name: str, values: ArrayLike | None = None) -> Profile:
        """The profile likelihood of a parameter, whose interval does not assume a normal shape.

        The parameter is held at each of the `values`, while the others are fitted again. By default
        those go out on each side until a 99% interval is passed.
        """
        if self._profiler is None:
            raise ModelError("a fit to moments has no profile: fit with objective='likelihood'")
        if name not in self.parameters:
            raise unknown_name("fitted parameter", name, self.names)
        return self._profiler(name, values)

    def plot(self, kind: str | None = None, condition: str | None = None) -> "Figure":
        """Draws the fitted model against the data.

        Args:
            kind: `"distributions"` shows the measured histograms under the model's distributions,
                by time and condition, and is the default for single cells. `"time"` shows each
                column through time, with the history of the search.
            condition: One of `conditions`, to show it alone.
        """
        from jaxcrn._plots import fits

        kinds = ("distributions", "time") if self._rows in ("cells", "paths") else ("time",)
        kind = kind or ("distributions" if self._rows == "cells" else "time")
        if kind not in kinds:
            raise unknown_name(f"kind of plot for {self._rows}", kind, kinds)
        if condition is not None and condition not in self.conditions:
            raise unknown_name("condition", condition, self.conditions)
        if kind == "distributions":
            return fits.distributions(list(self._predictions.histograms(condition)))
        losses = np.array([iteration.loss for iteration in self.history])
        title = "Loss"
        if self.log_likelihood is not None:
            losses, title = losses + self.log_likelihood, "Log-likelihood left to gain"
        values = {name: [step.parameters[name] for step in self.history] for name in self.names}
        courses = list(islice(self._predictions.time_courses(condition), fits.MOST_COURSES))
        title += " (not converged)" * (not self.converged)
        return fits.time_courses(courses, self._rows, {title: losses}, values)

    def _summary(self) -> tuple[list[Table], list[str]]:
        tables = [self._values()]
        if 1 < len(self.names) <= _MOST_CORRELATIONS and np.isfinite(self.correlation).sum() > 1:
            tables.append(self._correlations())
        outcome = "Converged" if self.converged else "Stopped"
        outcome += " on a poor fit" * self._is_poor
        outcome += f" after {counted(len(self.history), 'iteration')} with"
        if self.log_likelihood is None:
            lines = [
                f"{outcome} loss {self.loss:.4g}. Objective: moments. "
                f"Method: {self.method}, {self.steps:.2g} steps, seed {self.seed}."
            ]
        else:
            lines = [
                f"{outcome} log-likelihood {self.log_likelihood:.2f} and AIC {self.aic:.2f}. "
                "Objective: likelihood, from the master equation."
            ]
        if self._reason:
            lines.append(f"The likelihood was not used, because {self._reason}.")
        if len(self.starts) > 1:
            gaps = [f"{start.loss - self.starts[0].loss:.3g}" for start in self.starts[1:]]
            lines.append(
                f"It is the best of {len(self.starts)} starts, with seed {self.seed}. "
                f"The loss of the others is higher by {listing(gaps, 8)}."
            )
        return tables, [*lines, *(f"Note: {note}" for note in self.notes)]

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
