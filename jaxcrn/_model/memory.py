"""Reduces events to resets of a state that remembers what they have done."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import count, pairwise

from jaxcrn._errors import ModelError, located, unknown_name
from jaxcrn._model.dynamics import Reset
from jaxcrn._model.event import Event
from jaxcrn._model.merging import Action, merged
from jaxcrn._model.scope import Scope
from jaxcrn._model.ties import with_ties
from jaxcrn._symbolic.distributions import outermost_draws, renumbered
from jaxcrn._symbolic.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    add,
    multiply,
    number,
    replaced,
    substitute,
    symbol,
)
from jaxcrn._symbolic.factors import collected
from jaxcrn._symbolic.operators import COMPARISONS, LOGIC, call
from jaxcrn._symbolic.switching import is_switch, isolate_time, varies_between_switches
from jaxcrn._symbolic.tables import select
from jaxcrn._symbolic.tabulation import MOST_APART, tabulated

_LARGEST_HISTORY = 300  # terms in the formula that a parameter has after a chain of events


class EventMemory:
    """The hidden state that events need. Events are known by their index, in order of priority.

    An event with a list of times counts as one for each. A parameter that events set is not stored
    as a number where that can be avoided. The state records which event set it last, and the
    parameter becomes a choice among formulas of θ. That lets derivatives flow through its values
    before and after.

    Attributes:
        hidden: The entries that it adds to the state, with their starting values.
        unmerged: The names that those would have if no events were merged.
        meanings: For each parameter that events set, its value as a formula of the state and θ.
        current: The same, with long choices as tables.
        draws: The hidden entries that hold what an event drew for a parameter.
        actions: The events, in the order in which they run.
    """

    def __init__(self, scope: Scope, events: Sequence[Event]) -> None:
        self._scope = scope
        self._set = {name for event in events for name in event.assignments}
        self._has_schedule = any(event.schedule for event in events)
        self._events: list[Event] = []
        self._triggers: list[Expr] = []
        self._values: list[dict[str, Expr]] = []
        self._writers: dict[str, list[int]] = {}  # the events that set each parameter
        self.hidden: dict[str, float] = {}
        for event in sorted(events, key=lambda event: -event.priority):
            with located(f"event {event.label}"):
                self._add(event)

        # What an event sets a parameter to, where that is a formula of θ alone.
        self._known: dict[tuple[str, int], Expr] = {}
        self._drawn: dict[int, dict[str, Expr]] = {}  # by event, the draws that those read
        predecessors = cache(self._predecessors)
        indices = range(len(self._events))
        for index in sorted(indices, key=lambda index: self._instant(index) or 0.0):
            for name in sorted(self._values[index].keys() & self._writers.keys()):
                read = self._values[index][name].symbols & self._writers.keys()
                earlier = {other: predecessors(other, self._joins(other, index)) for other in read}
                self._try_in_parameters(name, index, earlier)
        choices = {name: self._choice(name) for name in self._writers}
        self.meanings = {name: _as_piecewise(name, choice) for name, choice in choices.items()}
        self.current = self.meanings | {
            name: _as_table(name, choice)
            for name, choice in choices.items()
            if len(choice) > MOST_APART
        }
        self.draws = [name for drawn in self._drawn.values() for name in drawn]
        self.hidden |= dict.fromkeys(self.draws, 0.0)
        self.unmerged = tuple(self.hidden)
        self.actions = merged(with_ties(list(map(self._action, indices)), self._events))
        unused = {_memory(index) for index in indices} - {a.memory for a in self.actions}
        self.hidden = {name: value for name, value in self.hidden.items() if name not in unused}
        self.hidden |= {action.counter: 0.0 for action in self.actions if action.counter}

    def _add(self, event: Event) -> None:
        scope = self._scope
        for name in event.assignments:
            if name in scope.rules:
                raise ModelError(f"'{name}' is defined by a formula, so an event cannot set it")
            if name not in scope.names:
                targets = [name for name in scope.names if name not in scope.rules]
                raise unknown_name("species or parameter", name, targets)
        values = {name: scope.expand(value) for name, value in event.assignments.items()}
        for trigger in self._triggers_of(event):
            index = len(self._events)
            for name in values:
                if name not in scope.species:
                    self._writers.setdefault(name, []).append(index)
            self._events.append(event)
            self._triggers.append(trigger)
            self._values.append(values)
            self.hidden[_memory(index)] = float(not event.fires_at_start)

    def _triggers_of(self, event: Event) -> Iterator[Expr]:
        """The times of a schedule are `due` to within rounding, and so then are plain ones."""
        if event.trigger:
            trigger = checked_trigger(self._scope.expand(event.trigger))
            is_timed = self._has_schedule and trigger.op == "ge" and is_switch(trigger)
            yield Expr("due", trigger.args) if is_timed else trigger
        elif event.schedule and event.schedule.period:
            first, period = map(self._fixed, (event.schedule.times[0], event.schedule.period))
            done = symbol(_counter(len(self._events)))
            yield Expr("due", (TIME, add(first, multiply(done, period))))
        elif event.schedule:
            yield from (Expr("due", (TIME, self._fixed(time))) for time in event.schedule.times)

    def _fixed(self, time: Expr) -> Expr:
        time = self._scope.expand(time)
        if time.is_random:
            raise ModelError("its times cannot hold a draw: make that a parameter, and name it")
        if time.uses_time or self._moves(time):
            raise ModelError(
                "its times may use only parameters that no event sets. "
                "For a time that moves, use a trigger such as 'time >= next'."
            )
        return time

    def _moves(self, formula: Expr) -> bool:
        return any(name in self._set or name in self._scope.species for name in formula.symbols)

    def _fires_once(self, index: int) -> bool:
        trigger = self._triggers[index]
        if self._moves(trigger) or _counter(index) in trigger.symbols:
            return False
        return trigger.op in ("ge", "gt", "eq", "due") and trigger.args[0] == TIME

    def _instant(self, index: int) -> float | None:
        """The time at which the event is certain to fire, if that is a plain number."""
        trigger = self._triggers[index]
        if not self._fires_once(index) or trigger.args[1].op != "number":
            return None
        instant = trigger.args[1].value
        is_certain = instant > 0 or (instant == 0 and self._events[index].schedule)
        return instant if is_certain else None

    def _joins(self, name: str, index: int) -> int | None:
        """The event, if it is not among those that set the parameter."""
        return None if name in self._values[index] else index

    def _predecessors(self, name: str, reader: int | None) -> dict[int, int | None]:
        """For a parameter's writers and one reader, the writer before each, if that is settled."""
        events = self._writers[name] + ([] if reader is None else [reader])
        if len(events) == 1:
            return {events[0]: None} if self._fires_once(events[0]) else {}
        schedule = {self._instant(index): index for index in events}
        instants = sorted(instant for instant in schedule if instant is not None)
        is_close = any(math.isclose(*pair, rel_tol=1e-14) for pair in pairwise(instants))
        if len(instants) < len(events) or (is_close and self._has_schedule):
            return {}  # a time is unknown, or two tie
        order = [schedule[instant] for instant in instants]
        return {order[0]: None} | {later: earlier for earlier, later in pairwise(order)}

    def _try_in_parameters(
        self, name: str, index: int, predecessors: dict[str, dict[int, int | None]]
    ) -> None:
        value = self._values[index][name]
        drawn = {f"draw {n} of {name} by {index}": x for n, x in enumerate(outermost_draws(value))}
        value = replaced(value, {draw: symbol(entry) for entry, draw in drawn.items()})
        if value.uses_time or any(other in self._scope.species for other in value.symbols):
            return
        predecessors = {other: x for other, x in predecessors.items() if other in value.symbols}
        before = {}
        for other, writers in predecessors.items():
            if index not in writers:
                return
            if (writer := writers[index]) is not None:
                if (other, writer) not in self._known:
                    return
                before[other] = self._known[other, writer]
        value = substitute(value, before)
        if before and len(self._writers[name]) > MOST_APART:
            value = collected(value)  # so that k/2/2/2 has the shape of k/2
        if not before or value.size <= _LARGEST_HISTORY:
            self._known[name, index] = value
            self._drawn.setdefault(index, {}).update(drawn)

    def _choice(self, name: str) -> dict[int, Expr]:
        """The value that each event that sets a parameter leaves it with."""
        self.hidden[f"writer of {name}"] = 0.0
        stored = symbol(f"value of {name}")
        choice = {index: self._known.get((name, index), stored) for index in self._writers[name]}
        if stored in choice.values():
            self.hidden[stored.value] = 0.0
        return choice

    def _action(self, index: int) -> Action:
        writes = dict(self._drawn.get(index, {}))
        for name, value in self._values[index].items():
            if name in self._writers:
                writes[f"writer of {name}"] = number(index + 1)
            if (name, index) not in self._known:
                writes[f"value of {name}" if name in self._writers else name] = value
        event = self._events[index]
        trigger = self._triggers[index]
        counter = _counter(index) if _counter(index) in trigger.symbols else None
        if counter:
            writes[counter] = add(symbol(counter), ONE)
        return Action(
            label=event.label,
            trigger=substitute(trigger, self.current),
            memory=_memory(index),
            writes={name: substitute(value, self.current) for name, value in writes.items()},
            persistent=event.persistent,
            values_from_trigger=event.values_from_trigger,
            counter=counter,
        )


def reset_of(action: Action, entries: dict[str, int]) -> Reset:
    """`entries` has the place in the state of each name."""
    serials = count()
    # One that counts its firings forgets that its trigger held, as it may be due again at once.
    writes = action.writes | ({action.memory: ZERO} if action.counter else {})
    return Reset(
        label=action.label,
        trigger=call("piecewise", ONE, tabulated(action.trigger), ZERO),
        memory=entries[action.memory],
        assignments=tuple((entries[name], renumbered(x, serials)) for name, x in writes.items()),
        persistent=action.persistent,
        values_from_trigger=action.values_from_trigger,
        counter=entries[action.counter] if action.counter else None,
        tie=action.tie,
        urgent=action.urgent,
    )


def _memory(index: int) -> str:
    return f"trigger {index}"


def _counter(index: int) -> str:
    return f"firings of {_memory(index)}"


def _as_piecewise(name: str, choice: dict[int, Expr]) -> Expr:
    """The value that the last event to set it gave, or else the parameter's own."""
    writer = symbol(f"writer of {name}")
    pieces = (x for n, value in choice.items() for x in (value, call("eq", writer, number(n + 1))))
    return call("piecewise", *pieces, symbol(name))


def _as_table(name: str, choice: dict[int, Expr]) -> Expr:
    own = symbol(name)
    values = [choice.get(index, own) for index in range(max(choice) + 1)]
    return select(symbol(f"writer of {name}"), [own, *values])


def checked_trigger(trigger: Expr) -> Expr:
    """With its comparisons of time as switches."""
    if trigger.is_random:
        raise ModelError("a trigger cannot hold a random draw: make that a parameter, and name it")
    if trigger.op not in (*COMPARISONS, *LOGIC, "piecewise", "number", "symbol", "entry"):
        raise ModelError("the trigger must be a condition, such as 'time >= 25'")
    isolated = isolate_time(trigger)
    if varies_between_switches(isolated):
        raise ModelError(
            "a trigger may compare time, or a linear function of it, with other values. "
            "For events at given times, use crn.Event.at or crn.Event.every."
        )
    return isolated
