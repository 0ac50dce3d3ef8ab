"""The coordinates that a fit moves in: the logarithm of a rate, and a weight as it is."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxcrn._errors import ModelError
from jaxcrn._model.names import Names
from jaxcrn._model.network import Network
from jaxcrn._verbs import selection


class Space:
    """A parameter is in logarithms unless it is negative, in an array, or bounded below zero.

    Attributes:
        low, high, start: In these coordinates.
    """

    def __init__(self, network: Network, wrt: Sequence[int], bounds: Any) -> None:
        every = list(network._dynamics.entries)
        self.network = network
        self.wrt = list(wrt)
        self.names = [every[entry] for entry in wrt]
        values = network._theta[self.wrt]
        low, high = self._limits = self._limits_of({} if bounds is None else bounds)
        is_scalar = np.array([name in network.parameters for name in self.names])
        self.logged = is_scalar & (values >= 0) & ~(np.isfinite(low) & (low < 0))
        for index, (name, value) in enumerate(zip(self.names, values, strict=True)):
            if self.logged[index] and value == 0:
                raise ModelError(f"'{name}' is fitted in logarithms, so give it a start above 0")
            if not low[index] <= value <= high[index]:
                bounded = f"{low[index]:g} to {high[index]:g}"
                raise ModelError(f"'{name}' starts at {value:g}, outside its bounds {bounded}")
        self.low, self.high, self.start = map(self._coordinates, (low, high, values))

    def _limits_of(self, bounds: Any) -> np.ndarray:
        """[low or high, parameter]"""
        if not isinstance(bounds, Mapping):
            raise ModelError("bounds must be a dict, such as {'k': (0.1, 10)}")
        limits = np.array([[-np.inf], [np.inf]]).repeat(len(self.names), axis=1)
        for name, pair in bounds.items():
            ends = _ends(name, pair)
            for entry in selection.entries_of(self.network, [name]):
                if entry not in self.names:
                    raise ModelError(f"'{entry}' has bounds, but is not in wrt")
                limits[:, self.names.index(entry)] = ends
        return limits

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.logged, np.log(np.maximum(values, 0)), values)

    def values(self, point: np.ndarray) -> np.ndarray:
        values = np.where(self.logged, np.exp(point * self.logged), point)
        return np.clip(values, *self._limits)  # exp(log(bound)) may round past the bound

    def by_name(self, values: np.ndarray) -> Names[float]:
        return Names("parameter", dict(zip(self.names, values.tolist(), strict=True)))

    def moved(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.clip(point + step, self.low, self.high)

    def steps_within(self, point: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest step in each coordinate."""
        return np.maximum(self.low - point, -radius), np.minimum(self.high - point, radius)

    def stretch(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value in its coordinate."""
        return np.where(self.logged, self.values(point), 1)

    def at(self, point: np.ndarray) -> Network:
        return self.network.replace(parameters=self.by_name(self.values(point)))


def _ends(name: str, pair: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        low, high = pair
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
        if low < high:
            return low, high
    raise ModelError(f"the bounds of '{name}' must be (low, high), not {pair!r}")
