"""A growing set of states, and the transitions out of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcrn._engine import events
from jaxcrn._engine.jobs import Inputs
from jaxcrn._engine.lane import Halt
from jaxcrn._engine.report import Fault
from jaxcrn._master import pulses
from jaxcrn._runtime.compiling import executable, our_settings
from jaxcrn._runtime.diagnose import error_for
from jaxcrn._sampling.problem import Problem

_MOST_SAMPLED = 255


class Exits(NamedTuple):
    """[state, ...]. A target is the state after a reaction and the events that it sets off."""

    rates: Any
    slopes: Any
    curvatures: Any
    possible: Any
    targets: Any
    culprits: Any
    next_switch: Any


def _exits(problem: Problem, shared: Any, states: jax.Array) -> Exits:
    theta, time = shared
    terms = problem.terms
    dynamics = problem.dynamics

    def of_state(state: jax.Array) -> Exits:
        rates = terms.kinetics.rates(state, theta, time)
        none = jnp.zeros(0)
        slopes = terms.slopes(state, theta, time) if problem.order > 0 else none
        curvatures = terms.curvatures(state, theta, time) if problem.order > 1 else none
        targets = state + terms.kinetics.changes
        # A rate that varies may be zero now and not later.
        thinned = np.array([dynamics.laws[index].thinned for index in terms.kinetics.order], bool)
        supplied = jnp.all(targets[:, : len(dynamics.species)] >= 0, axis=1)
        possible = (rates != 0) | (thinned & supplied)
        # A derivative moves probability even where the rate itself is zero.
        possible = possible.at[terms.slope_reaction[: len(slopes)]].max(slopes != 0)
        possible = possible.at[terms.curvature_reaction[: len(curvatures)]].max(curvatures != 0)
        settled = _settled(problem, shared, targets)
        # What a reaction sets off depends on the switches of the state that it leads to.
        visited = jnp.vstack([state, jnp.where(possible[:, None], targets, state)])
        switch = jax.vmap(lambda x: events.next_switch(dynamics, x, theta, time))(visited).min()
        return Exits(rates, slopes, curvatures, possible, *settled, switch)

    return jax.vmap(of_state)(states)


def _settled(problem: Problem, shared: Any, states: jax.Array) -> tuple[jax.Array, jax.Array]:
    if not problem.dynamics.resets:
        return states, jnp.full(len(states), -1)
    return jax.vmap(lambda state: events.settle(problem.dynamics, state, *shared))(states)


def _observed(problem: Problem, shared: Any, states: jax.Array) -> jax.Array:
    return jax.vmap(lambda state: problem.observe(state, *shared))(states)


class StateSet:
    """States are numbered as they are met. Those not yet `inside` are the edge, and absorb."""

    def __init__(self, problem: Problem, inputs: Inputs, spend: Callable[[float], None]) -> None:
        self.spend = spend
        self.problem = problem
        self.inputs = inputs
        self.states = np.zeros((0, len(inputs.state)))
        self.inside = np.zeros(0, bool)
        self._numbers: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self.states)

    def number(self, states: np.ndarray) -> np.ndarray:
        """The number of each. New ones join the edge."""
        rows = np.ascontiguousarray(states + 0.0)  # adding zero turns -0.0 into 0.0
        keys = rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], int)
        found, first = np.unique(numbers, return_index=True)
        new = rows[first[found >= len(self)]]
        self.states = np.concatenate([self.states, new])
        self.inside = np.concatenate([self.inside, np.zeros(len(new), bool)])
        return numbers

    def _each(self, function: Any, states: np.ndarray, time: Any) -> Any:
        """In padded chunks of one size, so that it is compiled once."""
        targets = len(self.problem.dynamics.laws) * states.shape[1]
        size = self.problem.target.capacity(256, targets, share=0.5)
        shared = self.inputs.theta, np.asarray(time, np.float64)
        padding = np.tile(self.inputs.state, (size - len(states) % size, 1))
        padded = np.concatenate([states, padding])
        self.spend(len(padded) * (600 + 30 * targets) + 10 * len(self))
        run = executable(function, self.problem, shared, padded[:size], 1)
        with our_settings():
            parts = [run(shared, chunk) for chunk in padded.reshape(-1, size, states.shape[1])]
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: len(states)], *parts)

    def exits(self, numbers: np.ndarray, time: float) -> Exits:
        return self._each(_exits, self.states[numbers], time)

    def settled(self, states: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        return self._each(_settled, states, time)

    def observed(self, numbers: np.ndarray, time: float) -> np.ndarray:
        return self._each(_observed, self.states[numbers], time)

    def ranges(self, numbers: np.ndarray, start: float, end: float) -> np.ndarray:
        """Of the varying parts of the propensities, in an even sample of these states."""
        sample = numbers[:: 1 + len(numbers) // _MOST_SAMPLED]
        return self._each(pulses.ranges, self.states[sample], (start, end))

    def error(self, halt: Halt, state: np.ndarray, time: float, event: int = 0) -> Exception:
        """What a simulation would raise, had it met this fault."""
        states = np.tile(state, (4, 1))
        theta = np.tile(self.inputs.theta, (4, 1))
        fault: Any = (int(halt), event, np.float64(time), np.float64(time), states, theta)
        return error_for(Fault(*fault), self.problem.dynamics, max_steps=0, single=False)

    def expand(self, numbers: np.ndarray, time: float, most: int) -> None:
        """Takes in these states, and those beyond them layer by layer, up to about `most`."""
        while len(numbers) and most > 0:
            self.inside[numbers] = True
            most = most - len(numbers)
            exits = self.exits(numbers, time)
            reached = np.unique(self.number(exits.targets[exits.possible & (exits.culprits < 0)]))
            numbers = reached[~self.inside[reached]][: max(most, 0)]
