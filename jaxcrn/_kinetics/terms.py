"""The derivatives of all propensities, as lists of the entries that can be other than zero."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._arrays import flatten, gather_sums
from jaxcrn._kinetics.groups import Group
from jaxcrn._kinetics.kinetics import Kinetics, kinetics_of
from jaxcrn._model.dynamics import Dynamics


class Terms:
    """Slopes are first derivatives, and curvatures second ones.

    A pair of parameters has one number, which stands for both of its entries in a Hessian.

    Attributes:
        size: How many parameters are in wrt.
        rows, columns: The two parameters of each pair.
        pair_number: [parameter, parameter], the number of their pair.
        slope_reaction, slope_parameter: For each slope, its law's position and its place in wrt.
        curvature_reaction, curvature_pair: The same for each curvature.
    """

    def __init__(self, kinetics: Kinetics) -> None:
        self.kinetics = kinetics
        self.size = len(kinetics.wrt)
        self.rows, self.columns = np.triu_indices(self.size)
        self.pair_number = np.zeros((self.size, self.size), int)
        self.pair_number[self.rows, self.columns] = np.arange(len(self.rows))
        self.pair_number[self.columns, self.rows] = np.arange(len(self.rows))
        self.curved = [group for group in kinetics.varied if group.curved]
        self.slope_reaction = _joined([_positions(g, len(g.slots)) for g in kinetics.varied])
        self.slope_parameter = _joined([group.slots for group in kinetics.varied])
        self.curvature_reaction = _joined([_positions(g, len(g.pairs[0])) for g in self.curved])
        self.curvature_pair = self.pairs_of(self.curved)

    def pairs_of(self, groups: Sequence[Group]) -> np.ndarray:
        """The number of the pair that each second derivative of these groups is in."""
        return _joined([self.pair_number[g.slots[g.pairs[0]], g.slots[g.pairs[1]]] for g in groups])

    def slopes(self, state: Any, theta: Array, time: Array) -> Array:
        return flatten([group.slopes(state, theta, time) for group in self.kinetics.varied])

    def curvatures(self, state: Any, theta: Array, time: Array) -> Array:
        return flatten([group.curvatures(state, theta, time) for group in self.curved])

    def with_products(self, units: Any) -> Any:
        """A number for each parameter, followed by their product for each pair."""
        xp: Any = np if isinstance(units, np.ndarray) else jnp
        return xp.concatenate([units, units[self.rows] * units[self.columns]])

    def by_parameter(self, per_slope: Array) -> Array:
        """Sums the first axis into one row for each parameter."""
        return gather_sums(per_slope, self.slope_parameter, self.size)

    def by_pair(self, per_curvature: Array) -> Array:
        """Sums the first axis into one row for each pair."""
        return gather_sums(per_curvature, self.curvature_pair, len(self.rows))

    def symmetrised(self, matrix: Array) -> Array:
        """`matrix` plus its transpose, in the first two axes, by pair."""
        return matrix[self.rows, self.columns] + matrix[self.columns, self.rows]


@lru_cache(maxsize=32)
def terms_of(dynamics: Dynamics, wrt: tuple[int, ...]) -> Terms:
    return Terms(kinetics_of(dynamics, wrt, stacked=True))


def _positions(group: Group, rows: int) -> np.ndarray:
    return np.broadcast_to(group.positions, (rows, *group.positions.shape))


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *map(np.ravel, parts)])
