"""The limits that a lane is checked against between blocks of steps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._arrays import every
from jaxcrn._engine.lane import Halt, Lane, is_fault
from jaxcrn._engine.layouts import Vector
from jaxcrn._engine.program import Program

SINGLE_MAX_STEPS = 2**20
SINGLE_LEAST_SHARE = 2.0**-17  # of the total propensity

_NEGLIGIBLE_FIRINGS = 1e-4


def inspect(program: Program, max_steps: Array, lane: Lane, theta: Array) -> Array:
    """The lane's move, or the limit that it has crossed. `theta` is [leg, entry]."""
    dynamics = program.dynamics
    move = jnp.where(lane.counter > max_steps, Halt.TOO_LONG, lane.move)

    exact = 2.0 ** (np.finfo(program.target.real).nmant + 1)
    counts = jax.tree.leaves([state[: len(dynamics.species)] for state in lane.states])
    move = jnp.where(every([count < exact for count in counts]), move, Halt.TOO_LARGE)

    groups = program.layout.kinetics.groups
    for leg in zip(lane.states, theta, strict=True):
        if program.target.is_single:
            resolved = _resolves_every_rate(program, lane, *leg)
            move = jnp.where(resolved | is_fault(move), move, Halt.TOO_RARE)
        if dynamics.thinned:  # a rate can turn negative with no draw to show it
            sound = every([group.rate(*leg, lane.stop) >= 0 for group in groups if group.thinned])
            move = jnp.where(sound | (move != Halt.AT_STOP), move, Halt.BAD_RATE)
    return move.astype(np.int32)


def _resolves_every_rate(program: Program, lane: Lane, state: Vector, theta: Array) -> Array:
    """In single precision. One that would hardly ever fire before the stop cannot be missed."""
    rates = [group.rate(state, theta, lane.time) for group in program.layout.kinetics.groups]
    least = SINGLE_LEAST_SHARE * sum(rate.sum() for rate in rates)
    left = lane.stop - lane.time
    return every([(rate >= least) | ~(rate * left > _NEGLIGIBLE_FIRINGS) for rate in rates])
