"""Builds the master equation on a set of states, and grows the set until nothing leaks."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcrn._engine.jobs import Inputs
from jaxcrn._engine.lane import Halt
from jaxcrn._errors import ModelError, SimulationError
from jaxcrn._master import flow, pulses
from jaxcrn._master.scope import refusal
from jaxcrn._master.states import Exits, StateSet
from jaxcrn._model.time_change import moving_instants
from jaxcrn._sampling.problem import Orders, Problem
from jaxcrn._text import quoted

_LEAK = 1e-10
_INSTANT = 1e-10  # of the last time


class _Leak(NamedTuple):
    """What reached each state of the edge, in the stretch that starts at `time`."""

    time: float
    amounts: np.ndarray


def solve(
    problem: Problem,
    inputs: Inputs,
    max_states: int,
    spend: Callable[[float], None] = lambda work: None,
) -> tuple[Orders, float] | None:
    """The orders [1, time, column, ...] and their relative error, or None past `max_states`.

    `spend` is told of work as it is done, and may raise to end it.
    """
    if reason := refusal(problem.dynamics):
        raise ModelError(reason)
    moving = moving_instants(problem.dynamics, problem.names)
    if problem.before or problem.integrated or inputs.times[-1] == np.inf or moving:
        raise ModelError("the exact method takes no steady state, integral or time that moves")
    units = problem.units(inputs)
    states = StateSet(problem, inputs, spend)
    stages = [np.diag(units)]
    if problem.order > 0:
        # While the set grows, one irregular direction in θ stands in for all of them.
        irregular = 1 + np.sqrt(2) * np.arange(1, len(units) + 1) % 1
        stages.insert(0, (units * irregular / len(units))[None])
    for directions in stages:
        while True:
            values, leaks = _Equation(problem, states, directions, max_states).run()
            if sum(leak.amounts.sum() for leak in leaks) <= _LEAK:
                break
            if states.inside.sum() >= max_states:
                return None
            _grow(states, leaks, max_states)
    scales = np.concatenate([[1], problem.terms.with_products(units)])[: values.shape[-1]]
    error = 1e-7 if problem.dynamics.thinned else 100 * flow.TOLERANCE
    return problem.split_orders(values[None] / scales), error


def _grow(states: StateSet, leaks: list[_Leak], max_states: int) -> None:
    """About doubles the set, beyond the states that took more than their share of a leak."""
    edges = []
    for time, amounts in leaks:
        share = _LEAK / len(leaks) / (1 + np.sum(amounts > 0))
        if (amounts > share).any():
            edges.append((time, np.flatnonzero(amounts > share)))
    size = states.inside.sum()
    room = min(max(size, 64), max_states - size) // len(edges) + 1
    for time, numbers in edges:
        states.expand(numbers, time, room)


class _Equation:
    """The rows are the distribution, its derivative along each direction, and along each pair."""

    def __init__(
        self,
        problem: Problem,
        states: StateSet,
        directions: np.ndarray,
        max_states: int,
    ) -> None:
        self.max_states = max_states
        self.problem = problem
        self.states = states
        self.directions = directions
        count = len(directions)
        pairs = combinations_with_replacement(range(count), 2)
        self.pairs = list(pairs) if problem.order == 2 else []
        self.height = 1 + count + len(self.pairs)

    def run(self) -> tuple[np.ndarray, list[_Leak]]:
        """Expectations [time, column, row], and what left the set."""
        states = self.states
        times = self.states.inputs.times
        values = []
        leaks: list[_Leak] = []
        first = states.number(states.inputs.state[None])
        rows = np.zeros((self.height, len(states)))
        rows[0, first], time = 1, 0.0
        while True:
            rows = self._after_events(rows, time)
            if time == 0 or states.inside.sum() < self.max_states:  # where timed events have led
                states.inside[abs(rows[0]) > _LEAK**2] = True
            rows = self._set_aside(rows, time, leaks)
            inside = self._current(rows)
            if time in times:
                values.append(self._expectations(rows[:, inside], states.observed(inside, time)))
            if time == times[-1]:
                return np.array(values), leaks
            exits = states.exits(inside, time)
            end = min(times[times > time][0], exits.next_switch.min())
            # After a switch, the next stop is the very next number: nothing happens in between.
            if end - time > 1e-14 * end + 1e-300 and rows[0].sum() > _LEAK:
                rows = self._set_aside(self._advance(rows, inside, exits, time, end), time, leaks)
            time = end

    def _current(self, rows: np.ndarray) -> np.ndarray:
        """The states inside that are as far through every schedule as the distribution is."""
        dynamics = self.problem.dynamics
        timed = [reset for reset in dynamics.resets if dynamics.is_scheduled(reset)]
        entries = [reset.memory if reset.counter is None else reset.counter for reset in timed]
        progress = self.states.states[:, entries]
        is_current = (progress == progress[np.argmax(rows[0])]).all(axis=1)
        return np.flatnonzero(self.states.inside & (is_current | ~rows.any()))

    def _expectations(self, rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
        if not np.isfinite(observed[abs(rows[0]) > _LEAK]).all():
            raise SimulationError("an observable is NaN or infinite in a state that occurs")
        return (rows @ np.nan_to_num(observed, posinf=0, neginf=0)).T

    def _set_aside(self, rows: np.ndarray, time: float, leaks: list[_Leak]) -> np.ndarray:
        """Moves what is outside the set from the rows to the leaks."""
        inside = self.states.inside[: rows.shape[1]]
        leaks.append(_Leak(time, np.where(inside, 0, abs(rows).max(axis=0))))
        return np.where(inside, rows, 0)

    def _after_events(self, rows: np.ndarray, time: float) -> np.ndarray:
        held = np.flatnonzero(rows.any(axis=0))
        settled, culprits = self.states.settled(self.states.states[held], time)
        wrong = (culprits >= 0) & (abs(rows[0, held]) > _LEAK)
        if wrong.any():
            index = np.argmax(wrong)
            raise self.states.error(Halt.BAD_EVENT, settled[index], time, culprits[index])
        targets = self.states.number(settled[culprits < 0])
        moved = [np.bincount(targets, row[held[culprits < 0]], len(self.states)) for row in rows]
        return np.array(moved)

    def _advance(
        self, rows: np.ndarray, inside: np.ndarray, exits: Exits, start: float, end: float
    ) -> np.ndarray:
        states = self.states
        self._check_targets_hold(exits, inside, start, end)
        source, reaction = np.nonzero(exits.possible)
        targets = states.number(exits.targets[source, reaction])
        rows = np.pad(rows, ((0, 0), (0, len(states) - rows.shape[1])))
        # The equation is written on just these, as most of a long schedule's states are idle.
        active = np.union1d(inside, targets)
        into, out_of = np.searchsorted(active, [targets, inside[source]])
        places = np.concatenate([into, out_of]), np.tile(out_of, 2)

        def matrix(by_reaction: np.ndarray) -> Any:
            flows = by_reaction[source, reaction]
            result = sparse.csr_array((np.concatenate([flows, -flows]), places), (len(active),) * 2)
            result.eliminate_zeros()
            return result

        @lru_cache(maxsize=4)
        def system_at(time: float) -> flow.System:
            now = exits if time == start else states.exits(inside, min(time, end * (1 - 1e-14)))
            self._check(now, inside, time)
            return self._system(now, matrix)

        last = states.inputs.times[-1]
        stretches = [pulses.Stretch(start, end, 0)]
        if self.problem.dynamics.thinned:
            stretches = pulses.stretches(partial(states.ranges, inside), start, end, last)
        moving = rows[:, active]
        for begin, finish, step in stretches:
            if step > _INSTANT * last:
                moving = flow.varying(system_at, moving, begin, finish, step)
            else:  # the rates hold, or jump within it, which no ODE solver could resolve
                moving = flow.constant(system_at(begin), moving, finish - begin)
        rows[:, active] = moving
        return rows

    def _check_targets_hold(
        self, exits: Exits, inside: np.ndarray, start: float, end: float
    ) -> None:
        """An event within a cascade can test the time against a state that is not kept."""
        dynamics = self.problem.dynamics
        if len(dynamics.resets) > 1 and any(map(dynamics.state_read, dynamics.instants)):
            later = self.states.exits(inside, max(start, end * (1 - 1e-14)))
            if (later.targets != exits.targets)[exits.possible].any():
                raise SimulationError(
                    f"the events that a reaction sets off change between the times {start:.6g} and "
                    f"{end:.6g}, at a time that the exact method cannot find. Use method='auto'."
                )

    def _check(self, exits: Exits, inside: np.ndarray, time: float) -> None:
        states = self.states
        sound = ((exits.rates >= 0) & (exits.rates < np.inf)).all(axis=1)
        if not sound.all():
            raise states.error(Halt.BAD_RATE, states.states[inside[np.argmin(sound)]], time)
        wrong = exits.possible & (exits.culprits >= 0)
        if wrong.any():
            raise states.error(
                Halt.BAD_EVENT, exits.targets[wrong][0], time, exits.culprits[wrong][0]
            )
        terms = self.problem.terms
        _, slopes = np.nonzero(~np.isfinite(exits.slopes))
        _, curvatures = np.nonzero(~np.isfinite(exits.curvatures))
        if lost := {*terms.slope_parameter[slopes], *terms.rows[terms.curvature_pair[curvatures]]}:
            names = quoted(self.problem.names[place] for place in sorted(lost))
            raise SimulationError(f"a propensity has no finite derivative in {names} in some state")

    def _system(self, exits: Exits, matrix: Callable[[np.ndarray], Any]) -> flow.System:
        """`matrix` makes a generator from a rate for each state and reaction."""
        terms = self.problem.terms
        reactions = np.eye(exits.rates.shape[1])
        first = []
        for direction in self.directions:
            slopes = exits.slopes * direction[terms.slope_parameter]
            first.append(matrix(slopes @ reactions[terms.slope_reaction]))
        drives = [flow.Drive(1 + index, drive, 0) for index, drive in enumerate(first)]
        for target, (a, b) in enumerate(self.pairs, 1 + len(first)):
            both: Any = np.outer(self.directions[a], self.directions[b])
            weights = terms.symmetrised(both) / (1 + (terms.rows == terms.columns))
            curvatures = exits.curvatures * weights[terms.curvature_pair]
            drives += [
                flow.Drive(target, first[a], 1 + b),
                flow.Drive(target, first[b], 1 + a),
                flow.Drive(target, matrix(curvatures @ reactions[terms.curvature_reaction]), 0),
            ]
        return flow.System(matrix(exits.rates), drives, self.states.spend)
