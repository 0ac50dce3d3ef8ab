"""The generator and its derivatives, applied to the basis at a set of states.

Arrays have the states on their last axis, so that XLA vectorises over them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._estimators.guide.basis import Basis, Frame
from jaxcrn._sampling.problem import Problem

_MOST_WRITTEN_OUT = 40  # reactions; XLA adds written-out terms several times faster than it sums


class Local(NamedTuple):
    """The basis and the propensities at a set of states.

    Attributes:
        values: φ, [function, state].
        around: φ at the states and then after each reaction, [function, (1 + reactions) × state].
        drift: A φ, [function, state].
        slopes, curvatures: Of the propensities, [term, state], as far as the order needs them.
    """

    values: Array
    around: Array
    drift: Array
    slopes: Any
    curvatures: Any

    def neighbourhood(self, coefficients: Array) -> Array:
        """From [..., function] to v at the states and around them, [..., 1 + reactions, state]."""
        states = self.values.shape[1]
        return (coefficients @ self.around).reshape(*coefficients.shape[:-1], -1, states)


def survey(
    problem: Problem, frame: Frame, basis: Basis, theta: Array, states: Array, times: Array
) -> Local:
    """`states` is [entry, state]."""
    terms = problem.terms
    species = np.array(frame.species)
    count = states.shape[1]

    def at_states(function: Any) -> Array:
        return jax.vmap(function, (1, None, 0), 1)(states, theta, times)

    steps = np.pad(terms.kinetics.changes[:, species].T, ((0, 0), (1, 0)))
    counts = states[species][:, None] + steps[..., None]
    around = frame.evaluate(basis, counts.reshape(len(species), -1))
    values = around[:, :count]
    rates = at_states(terms.kinetics.rates)
    if len(rates) <= _MOST_WRITTEN_OUT:
        after = jnp.split(around, 1 + len(rates), axis=1)[1:]
        drift = sum(rate * (there - values) for rate, there in zip(rates, after, strict=True))
    else:
        jumps = around[:, count:].reshape(len(around), -1, count) - values[:, None]
        drift = jnp.sum(jumps * rates, axis=1)
    slopes = at_states(terms.slopes) if problem.order > 0 else None
    curvatures = at_states(terms.curvatures) if problem.order > 1 else None
    return Local(values, around, jnp.asarray(drift), slopes, curvatures)


def applied(derivatives: Array, reaction: np.ndarray, neighbourhood: Array) -> Array:
    """Each derivative of a propensity times Δ_k v for its reaction: [term, ..., state]."""
    rows = jnp.moveaxis(neighbourhood, -2, 0)
    return (rows[1 + reaction] - rows[0]) * jnp.expand_dims(derivatives, range(1, rows.ndim - 1))
