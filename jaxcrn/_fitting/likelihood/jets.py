"""Arithmetic on jets: quantities that carry their first and second derivatives with them.

A jet is an array whose first axis holds the value, the derivative in each parameter, and then the
second derivative in each pair of parameters, as far as the order goes.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np


class Jets:
    """The layout of jets in so many parameters, to some order.

    Attributes:
        height: The length of a jet's first axis.
    """

    def __init__(self, size: int, order: int) -> None:
        self.size = size if order else 0
        self.order = order
        self._first, self._second = np.triu_indices(size if order == 2 else 0)
        self.height = 1 + self.size + len(self._first)
        self._pair = np.zeros((self.size, self.size), int)
        self._pair[self._first, self._second] = np.arange(1 + self.size, self.height)
        self._pair[self._second, self._first] = np.arange(1 + self.size, self.height)

    def product(
        self,
        factor: Any,
        places: Sequence[int],
        jet: np.ndarray,
        times: Callable[[Any, np.ndarray], np.ndarray] = np.multiply,
    ) -> np.ndarray:
        """By the product rule, where `factor` is a jet in only the parameters at these `places`.

        `times(row, rows)` multiplies one row of the factor with some rows of the other jet.
        """
        result = np.array(times(factor[0], jet))
        for row, place in enumerate(places if self.order else (), start=1):
            terms = times(factor[row], jet[: 1 + self.size if self.order == 2 else 1])
            result[1 + place] += terms[0]
            if self.order == 2:
                result[self._pair[place]] += terms[1:]
                result[self._pair[place, place]] += terms[1 + place]
        pairs = combinations_with_replacement(places if self.order == 2 else (), 2)
        for row, (first, second) in enumerate(pairs, start=1 + len(places)):
            result[self._pair[first, second]] += times(factor[row], jet[:1])[0]
        return result

    def log(self, jet: np.ndarray) -> np.ndarray:
        """Of a jet whose values are positive."""
        result = jet / jet[0]
        result[0] = np.log(jet[0])
        result[1 + self.size :] -= result[1 + self._first] * result[1 + self._second]
        return result

    def exp(self, jet: np.ndarray) -> np.ndarray:
        """Where the value is 0, so are its derivatives."""
        value = np.exp(jet[0])
        result = np.where(value > 0, jet, 0)
        result[0] = 1
        result[1 + self.size :] += result[1 + self._first] * result[1 + self._second]
        return result * value

    def orders(self, jet: np.ndarray) -> list[np.ndarray]:
        """The value, the gradient and the square Hessian, with the parameters on the first axes."""
        found = [jet[0], jet[1 : 1 + self.size]]
        return [*found, jet[self._pair]] if self.order == 2 else found[: 1 + self.order]
