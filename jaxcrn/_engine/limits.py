"""The limits that a lane is checked against between blocks of steps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._arrays import every
from jaxcrn._engine.lane import Halt, Lane
from jaxcrn._engine.program import Program
from jaxcrn._model.dynamics import Dynamics


def counters(dynamics: Dynamics) -> list[int]:
    """The hidden entries of the state that reactions change, and which so must stay exact too."""
    changed = {entry for law in dynamics.laws for entry, _ in law.change}
    return sorted(entry for entry in changed if entry >= len(dynamics.species))


def inspect(program: Program, max_steps: Array, lane: Lane, theta: Array) -> Array:
    """The lane's move, or the limit that it has crossed. `theta` is [leg, entry]."""
    dynamics = program.dynamics
    move = jnp.where(lane.counter > max_steps, Halt.TOO_LONG, lane.move)

    exact = 2.0 ** (np.finfo(program.target.real).nmant + 1)
    parts = [slice(len(dynamics.species)), *(slice(e, e + 1) for e in counters(dynamics))]
    counts = jax.tree.leaves([state[part] for state in lane.states for part in parts])
    move = jnp.where(every([count < exact for count in counts]), move, Halt.TOO_LARGE)

    groups = program.layout.kinetics.groups
    if dynamics.thinned:  # a rate can turn negative with no draw to show it
        for leg in zip(lane.states, theta, strict=True):
            sound = every([group.rate(*leg, lane.stop) >= 0 for group in groups if group.thinned])
            move = jnp.where(sound | (move != Halt.AT_STOP), move, Halt.BAD_RATE)
    return move.astype(np.int32)
