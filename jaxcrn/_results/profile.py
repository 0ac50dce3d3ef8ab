"""The profile likelihood of one fitted parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcrn._errors import ModelError
from jaxcrn._results.text import Summarised, Table, jsonable

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval at this level reaches."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, not {level!r}")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Summarised):
    """What `Fit.profile` returns.

    Attributes:
        name: The parameter.
        values: Those that it was held at, in increasing order. The fitted one is among them.
        log_likelihood: For each of those, the maximum over the other fitted parameters.
        best: All the fitted parameters, where the profile is highest.
        notes: Every warning that it gave.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    best: Mapping[str, float]
    notes: tuple[str, ...]
    _is_logged: bool
    _limits: tuple[float, ...]  # on each side, the end of the range if the profile stays level

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood ratio test does not reject.

        Where the profile stays level as far as a bound, or for a factor of 1,000, that end is the
        bound, or 0, or infinity. An end that the profile's values do not reach is NaN.
        """
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import brentq

        reach = normal_quantile(level)
        top = np.argmax(self.log_likelihood)
        depths = np.sqrt(2 * (self.log_likelihood[top] - self.log_likelihood))
        inside = np.flatnonzero(depths <= reach)
        places = np.log(self.values) if self._is_logged else self.values
        # The signed root of the deviance is close to a straight line.
        roots = depths * np.sign(np.arange(len(depths)) - top)
        ends = list(self._limits)
        for side, (last, step) in enumerate([(inside[0], -1), (inside[-1], 1)]):
            if 0 <= last + step < len(places):
                curve = PchipInterpolator(places, roots - step * reach)
                end = brentq(curve, *sorted(places[[last, last + step]]))
                ends[side] = np.exp(end) if self._is_logged else end
        return float(ends[0]), float(ends[1])

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, ready for JSON."""
        fields = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return jsonable(fields | {"interval": self.interval()})

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each value, with its `log_likelihood`."""
        import pandas

        index = pandas.Index(self.values, name=self.name)
        return pandas.DataFrame({"log_likelihood": self.log_likelihood}, index)

    def plot(self, level: float = 0.95, ax: Any = None) -> "Figure":
        """Draws the profile, with the interval at this level."""
        from jaxcrn._plots import fits

        heights = self.log_likelihood - self.log_likelihood.max()
        marks = self.interval(level), level, -(normal_quantile(level) ** 2) / 2
        return fits.profile(self.name, self.values, heights, *marks, self._is_logged, ax)

    def _summary(self) -> tuple[list[Table], list[str]]:
        drops = self.log_likelihood - self.log_likelihood.max()
        cells = [
            [f"{x:.2f}", f"{drop:6.2f}"] for x, drop in zip(self.log_likelihood, drops, strict=True)
        ]
        names = [f"{value:.5g}" for value in self.values]
        title = f"Profile likelihood of {self.name}"
        table = Table.of(title, names, ["log-likelihood", "change"], cells, corner=self.name)
        low, high = self.interval()
        lines = [f"95% interval of {self.name}: {low:.4g} to {high:.4g}."]
        return [table], [*lines, *(f"Note: {note}" for note in self.notes)]
