"""The functions φ(x): monomials in standardised counts, or in their roots or logarithms.

A basis is a table of numbers, padded to a size that depends on the network alone. So trying
another compiles nothing.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement, islice
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._kinetics.elementary import quick_log
from jaxcrn._model.influence import upstream
from jaxcrn._sampling.problem import Problem

SHAPES = ("plain", "sqrt", "log")
HIGHEST_DEGREE = 6

_ZERO, _ONE, _FIRST = 0, 1, 2  # rows of the variables; counts follow, then the shaped counts


class Basis(NamedTuple):
    """Each function is a product of variables.

    Attributes:
        table: [function, factor], rows of the variables.
        shape: An index into `SHAPES`.
        centre, scale: Of each variable, which keep the least squares well conditioned.
    """

    table: Any
    shape: Any
    centre: Any
    scale: Any


@dataclass(frozen=True)
class Frame:
    """The static side of a basis: the species in it, most relevant first, and its size."""

    species: tuple[int, ...]
    size: int
    degree: int

    @staticmethod
    def of(problem: Problem, most: int) -> "Frame":
        """With about `most` functions at most."""
        dynamics = problem.dynamics
        read = set().union(*map(dynamics.state_read, problem.observables))
        changing = {entry for law in dynamics.laws for entry, _ in law.change}
        ranked = [entry for entry in upstream(dynamics, read, dynamics.laws) if entry in changing]
        species = tuple(ranked[: most - 1]) or (0,)
        most = max(most, len(species) + most // 2)  # leaves room for products in a large network

        def size(degree: int) -> int:
            return comb(len(species) + degree, degree) + len(species)

        degree = next((d for d in range(2, HIGHEST_DEGREE) if size(d) >= most - 4), HIGHEST_DEGREE)
        return Frame(species, min(size(degree), most), degree)

    def basis(self, degree: int, shape: str, ranges: np.ndarray) -> Basis:
        """The constant, the counts, and then as many monomials in the shaped counts as fit.

        `ranges` is how far each species varied: one that is 0 or 1 has no use for a square.
        """
        count = len(self.species)
        rows: list[list[int]] = [[], *([_FIRST + index] for index in range(count))]
        lowest = 2 if shape == "plain" else 1  # the plain counts are there already
        monomials = chain.from_iterable(_monomials(n, ranges) for n in range(lowest, degree + 1))
        for factors in islice(monomials, self.size - len(rows)):
            rows.append([_FIRST + count + index for index in factors])
        table = np.full((self.size, self.degree), _ZERO, np.int32)
        for index, variables in enumerate(rows):
            table[index] = variables + [_ONE] * (self.degree - len(variables))
        return Basis(table, np.int32(SHAPES.index(shape)), np.zeros(2 * count), np.ones(2 * count))

    def standardised(self, basis: Basis, counts: Array) -> Basis:
        """For `counts` [species, ...] that are typical."""
        variables = _variables(basis, counts).reshape(2 * len(self.species), -1)
        spread = variables.std(axis=1)
        return basis._replace(centre=variables.mean(axis=1), scale=jnp.where(spread > 0, spread, 1))

    def evaluate(self, basis: Basis, counts: Array) -> Array:
        """From [species, ...] to [function, ...]."""
        axes = (slice(None), *[None] * (counts.ndim - 1))
        variables = (_variables(basis, counts) - basis.centre[axes]) * (1 / basis.scale)[axes]
        rows = jnp.concatenate([jnp.zeros_like(counts[:1]), jnp.ones_like(counts[:1]), variables])
        product: Any = 1
        for factor in basis.table.T:
            product *= rows.at[factor].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return product


def _monomials(degree: int, ranges: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Those in the first species come first, so that a cut keeps the most relevant."""
    varying = np.flatnonzero(ranges > 0).tolist()
    spent = 1 if degree == 1 else 0  # a shaped count by itself competes with the plain one
    for last, newest in enumerate(varying):
        for others in combinations_with_replacement(varying[: last + 1], degree - 1):
            factors = (*others, newest)
            if all(power + spent <= ranges[index] for index, power in Counter(factors).items()):
                yield factors


def _variables(basis: Basis, counts: Array) -> Array:
    # A neighbour below zero is reached at the rate zero, but its value must still be finite.
    shapes = [
        lambda x: x,
        lambda x: jnp.sqrt(jnp.maximum(x, 0) + 0.25),
        lambda x: quick_log(jnp.maximum(x, 0) + 0.5),
    ]
    return jnp.concatenate([counts, lax.switch(basis.shape, shapes, counts)])
