"""Events and switches in time, on one state."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._kinetics.formulas import evaluate
from jaxcrn._model.dynamics import Dynamics
from jaxcrn._model.values import WHOLE_TOLERANCE
from jaxcrn._symbolic.expression import Expr

MAX_CASCADE = 1000


def just_after(time: Any) -> Array:
    """The next representable time, or the one after. Denormal numbers may be flushed to zero."""
    info = np.finfo(time.dtype)
    return time + jnp.maximum(abs(time) * info.eps, info.tiny)


def next_switch(dynamics: Dynamics, state: Any, theta: Array, time: Array) -> Array:
    """When a condition on time can next change: `>=` does at its instant, `>` after."""
    soonest = jnp.full_like(time, np.inf)
    for formula in dynamics.instants:
        instant = evaluate(formula, dynamics, state, theta, time)
        ahead = jnp.where(instant == time, just_after(time), instant)
        soonest = jnp.where((ahead > time) & (ahead < soonest), ahead, soonest)
    return soonest


def is_unsettled(dynamics: Dynamics, state: Any, theta: Array, time: Array) -> Array:
    """Whether some trigger differs from what the state remembers of it."""
    changed = [
        evaluate(reset.trigger, dynamics, state, theta, time) != state[reset.memory]
        for reset in dynamics.resets
    ]
    return reduce(jnp.logical_or, changed, jnp.array(False))


class _Overlay:
    """A state with some entries replaced."""

    def __init__(self, state: Any, written: Mapping[int, Array]) -> None:
        self.state = state
        self.written = written

    def __getitem__(self, entry: int) -> Array:
        return self.written[entry] if entry in self.written else self.state[entry]


class _Cascade(NamedTuple):
    """Events that run one after another, at one instant. The lists have an item for each event."""

    written: dict[int, Array]  # the entries of the state that events can change
    pending: list[Array]
    stored: list[list[Array]]  # the new values
    goes_on: Array
    rounds: Array
    culprit: Array


def settle(dynamics: Dynamics, state: Any, theta: Array, time: Array) -> tuple[Any, Array]:
    """Runs events, and those that they set off, until none is left.

    Returns the state, and the index of an event that went wrong or -1. It went wrong if it set a
    count that cannot be, which is left in the state, or if the cascade never ended.
    """
    resets = dynamics.resets
    entries = {reset.memory for reset in resets} | {e for r in resets for e, _ in r.assignments}
    start = _Cascade(
        written={entry: state[entry] for entry in entries},
        pending=[jnp.array(False) for _ in resets],
        stored=[[jnp.zeros_like(state[0]) for _ in reset.assignments] for reset in resets],
        goes_on=jnp.array(True),
        rounds=jnp.int32(0),
        culprit=jnp.int32(-1),
    )
    run_first = partial(_run_first, dynamics, state, theta, time)
    end = lax.while_loop(lambda cascade: cascade.goes_on, run_first, start)
    if isinstance(state, tuple):
        return tuple(end.written.get(entry, old) for entry, old in enumerate(state)), end.culprit
    values = jnp.stack(list(end.written.values()))
    return state.at[np.array(list(end.written))].set(values), end.culprit


def _run_first(
    dynamics: Dynamics, state: Any, theta: Array, time: Array, cascade: _Cascade
) -> _Cascade:
    """Looks at every trigger, and runs the first event that is waiting."""

    def value_of(formula: Expr) -> Array:
        return evaluate(formula, dynamics, _Overlay(state, cascade.written), theta, time)

    written = dict(cascade.written)
    pending = []
    stored = []
    ran = jnp.array(False)
    culprit = cascade.culprit
    for index, reset in enumerate(dynamics.resets):
        holds = written[reset.memory] = value_of(reset.trigger)
        rising = holds > cascade.written[reset.memory]
        waits = (cascade.pending[index] | rising) & (reset.persistent | (holds != 0))
        runs = waits & ~ran
        wrong = cascade.rounds >= MAX_CASCADE + len(dynamics.resets)
        values = []
        for (entry, formula), old in zip(reset.assignments, cascade.stored[index], strict=True):
            value = jnp.where(rising | (not reset.values_from_trigger), value_of(formula), old)
            if entry < len(dynamics.species):
                value, is_count = _as_count(value)
                wrong |= ~is_count
            written[entry] = jnp.where(runs, value, written[entry])
            values.append(value)
        ran |= runs
        culprit = jnp.where(runs & wrong, index, culprit)
        pending.append(waits & ~runs)
        stored.append(values)
    return _Cascade(written, pending, stored, ran & (culprit < 0), cascade.rounds + 1, culprit)


def _as_count(value: Array) -> tuple[Array, Array]:
    """The value without its rounding error if it is a count, and whether it is."""
    slack = WHOLE_TOLERANCE + 4 * np.finfo(value.dtype).eps * abs(value)
    is_count = (abs(value - jnp.round(value)) <= slack) & (value > -0.5)
    return jnp.where(is_count, abs(jnp.round(value)), value), is_count
