"""Running statistics of a vector, which merge without loss of precision."""

from typing import Any, NamedTuple

import numpy as np

from jaxcrn._arrays import namespace


class Moments(NamedTuple):
    """`squares` is the sum of squared deviations. `low` and `high` are the extreme samples."""

    samples: Any
    mean: Any
    squares: Any
    low: Any
    high: Any

    @staticmethod
    def none(size: int) -> "Moments":
        zeros = np.zeros(size)
        return Moments(0, zeros, zeros, np.full(size, np.inf), np.full(size, -np.inf))

    @staticmethod
    def of(values: Any, count: Any) -> "Moments":
        """Of the first `count` rows."""
        xp = namespace(values)
        real = (xp.arange(len(values)) < count)[:, None]
        # Shifting by a sample keeps the mean of equal values exact.
        shifted = xp.where(real, values - values[0], 0)
        offset = shifted.sum(axis=0) / xp.maximum(count, 1)
        squares = xp.where(real, (shifted - offset) ** 2, 0).sum(axis=0)
        filled = xp.where(real, values, values[0])
        return Moments(count, values[0] + offset, squares, filled.min(axis=0), filled.max(axis=0))

    def merged(self, other: "Moments") -> "Moments":
        """Of both sets of samples, by the formula of Chan, Golub and LeVeque."""
        mine = int(self.samples)
        theirs = int(other.samples)
        if not theirs:
            return self
        share = theirs / (mine + theirs)
        with np.errstate(invalid="ignore", over="ignore"):  # the caller reports what is not finite
            gap = other.mean - self.mean
            return Moments(
                mine + theirs,
                self.mean + gap * share,
                self.squares + other.squares + gap**2 * (mine * share),
                np.minimum(self.low, other.low),
                np.maximum(self.high, other.high),
            )

    @property
    def variance(self) -> np.ndarray:
        """Of one sample; unknown, and so infinite, until there are two."""
        if self.samples < 2:
            return np.full_like(self.squares, np.inf)
        return self.squares / (self.samples - 1)

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.variance / max(self.samples, 1))

    def part(self, where: slice, shape: tuple[int, ...]) -> "Moments":
        """Of a stretch of the vector, reshaped."""
        return Moments(self.samples, *(array[where].reshape(shape) for array in self[1:]))
