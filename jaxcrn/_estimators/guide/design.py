"""Chooses the weighted states on which the guide is fitted in each piece.

A polynomial fitted to typical states goes wild on rare ones, and those then make most of the
variance. Three things hold it down there: unusual pilot states are kept by preference, some
states are pushed a few random reactions off their paths, and some come from other times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._arrays import row
from jaxcrn._kinetics.elementary import quick_log
from jaxcrn._sampling.problem import Problem

_OWN, _PUSHED, _FOREIGN = range(3)


class _Reach(NamedTuple):
    """How far a design goes beyond the pilot.

    Attributes:
        hops: The most reactions that a state is pushed by.
        tilt: How strongly each push favours some reactions, and so holds one direction.
        trust: The weight of a state of each kind.
    """

    hops: int
    tilt: float
    trust: tuple[float, float, float]


# With few species the degree is high. The guide is then so good on typical states that a rare one
# would make all of the variance, and go unseen in the error bar. With many, reach costs accuracy.
_FEW_SPECIES = 3
_WIDE = _Reach(24, 2.0, (1, 1, 0.1))
_NARROW = _Reach(8, 0.0, (1, 0.1, 3e-4))


class Seen(NamedTuple):
    """[piece, ..., path]. `after` differs from `before` where an event falls on a knot."""

    times: Any
    before: Any
    after: Any


class Design(NamedTuple):
    """The states to fit on, and their weights [piece, state]."""

    seen: Seen
    weights: Any


def choose(
    problem: Problem,
    species: np.ndarray,
    theta: Array,
    knot: Array,
    pilot: Seen,
    count: Array,
    size: int,
) -> Design:
    """`size` states for each piece, from the first `count` paths of the pilot."""
    kinetics = problem.terms.kinetics
    pushed = size // 4
    foreign = size // 8
    kind = np.repeat([_OWN, _PUSHED, _FOREIGN], [size - pushed - foreign, pushed, foreign])
    real = jnp.arange(pilot.times.shape[1]) < count
    reach = _WIDE if len(species) <= _FEW_SPECIES else _NARROW
    # The pilot is random enough, so these choices are made once and compiled in.
    constants = np.random.default_rng(0)
    hops = constants.integers(1, reach.hops + 1, size)
    fractions = constants.random((reach.hops, size))
    places = np.concatenate([(constants.permutation(n) + 0.5) / n for n in np.bincount(kind)])
    favour = np.exp(reach.tilt * constants.normal(size=(len(kinetics.order), size)))

    def in_piece(seen: Seen) -> Design:
        unusual = _leverage(seen.before[species], real) ** 2
        chance = jnp.where(real, 1 + unusual * count / (unusual.sum() + 1e-300), 0)
        edges = jnp.cumsum(chance)
        index = jnp.minimum(jnp.searchsorted(edges, places * edges[-1]), count - 1)
        times, before, after = jax.tree.map(lambda x: x[..., index], seen)

        def hop(number: Array, states: Array) -> Array:
            rates = jax.vmap(kinetics.rates, (1, None, 0), 1)(states, theta, times)
            possible = (rates > 0) & (rates < np.inf)
            edges = jnp.cumsum(possible * favour, axis=0)
            reaction = jnp.sum(edges[:-1] <= row(fractions, number) * edges[-1], axis=0)
            moves = (kind == _PUSHED) & (number < hops) & (edges[-1] > 0)
            return states + jnp.asarray(kinetics.changes)[reaction].T * moves

        weights = chance[index] ** -0.8  # short of -1, so rare states keep some extra say
        moved = lax.fori_loop(0, reach.hops, hop, before)
        return Design(Seen(times, moved, after), weights / weights.mean())

    (times, before, after), weights = lax.map(in_piece, pilot)
    # What events remember belongs to a time, so only counts are borrowed from other times.
    others = before[np.arange(size) % len(before), :, np.arange(size)].T
    is_count = np.arange(before.shape[1]) < len(problem.dynamics.species)
    before = jnp.where(is_count[:, None] & (kind == _FOREIGN), others, before)
    # Only the pilot's own states have been through an event, and so can show its effect.
    untried = knot[:, None] & bool(problem.dynamics.resets) & (kind != _OWN)
    weights *= jnp.where(untried, 1e-6, np.array(reach.trust)[kind])
    return Design(Seen(times, before, jnp.where(kind == _OWN, after, before)), weights)


def _leverage(counts: Array, real: Array) -> Array:
    """How unusual each state is among the others."""
    features = jnp.concatenate([counts, quick_log(counts + 0.5)]) * real
    features = (features - features.sum(axis=1, keepdims=True) / real.sum()) * real
    spread = jnp.sqrt(jnp.sum(features**2, axis=1, keepdims=True) / real.sum())
    features = jnp.where(spread > 1e-9, features / spread, 0)
    correlation = features @ features.T / real.sum() + 1e-3 * np.eye(len(features))
    return jnp.sum(features * (jnp.linalg.inv(correlation) @ features), axis=0)
