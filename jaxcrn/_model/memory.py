"""Reduces events to resets of a state that remembers what they have done."""

from collections.abc import Sequence

from jaxcrn._errors import ModelError, located, unknown_name
from jaxcrn._model.dynamics import Reset
from jaxcrn._model.event import Event
from jaxcrn._model.scope import Scope
from jaxcrn._symbolic.expression import ONE, TIME, ZERO, Expr, number, substitute, symbol
from jaxcrn._symbolic.operators import COMPARISONS, LOGIC, call
from jaxcrn._symbolic.switching import isolate_time, varies_between_switches


class EventMemory:
    """The hidden state that events need. Events are known by their index, in order of priority.

    A parameter that events set is not stored as a number where that can be avoided. The state
    records which event set it last, and the parameter becomes a choice among formulas of θ. That
    lets derivatives flow through its values before and after.

    Attributes:
        hidden: The entries that it adds to the state, with their starting values.
        current: For each parameter that events set, its value as a formula of the state and θ.
    """

    def __init__(self, scope: Scope, events: Sequence[Event]) -> None:
        self._scope = scope
        self._events = sorted(events, key=lambda event: -event.priority)
        self._triggers: list[Expr] = []
        self._values: list[dict[str, Expr]] = []
        self._writers: dict[str, list[int]] = {}  # the events that set each parameter
        self.hidden: dict[str, float] = {}
        for index, event in enumerate(self._events):
            with located(f"event {event.label}"):
                self._add(index, event)

        # What an event sets a parameter to, where that is a formula of θ alone.
        self._known: dict[tuple[str, int], Expr] = {}
        for index in sorted(range(len(events)), key=lambda index: self._instant(index) or 0.0):
            for name in self._values[index].keys() & self._writers.keys():
                self._try_in_parameters(name, index)
        self.current = {name: self._choice(name) for name in self._writers}

    def _add(self, index: int, event: Event) -> None:
        scope = self._scope
        targets = [name for name in scope.names if name not in scope.rules]
        for name in event.assignments:
            if name in scope.rules:
                raise ModelError(f"'{name}' is defined by a formula, so an event cannot set it")
            if name not in targets:
                raise unknown_name("species or parameter", name, targets)
            if name not in scope.species:
                self._writers.setdefault(name, []).append(index)
        self._triggers.append(_checked_trigger(scope.expand(event.trigger)))
        self._values.append({name: scope.expand(v) for name, v in event.assignments.items()})
        self.hidden[f"trigger {index}"] = float(not event.fires_at_start)

    def _fires_once(self, index: int) -> bool:
        trigger = self._triggers[index]
        moves = any(n in self._writers or n in self._scope.species for n in trigger.symbols)
        return trigger.op in ("ge", "gt", "eq") and trigger.args[0] == TIME and not moves

    def _instant(self, index: int) -> float | None:
        """The time at which the event is certain to fire, if that is a plain number."""
        if not self._fires_once(index):
            return None
        instant = self._triggers[index].args[1]
        return instant.value if instant.op == "number" and instant.value > 0 else None

    def _before(self, name: str, index: int) -> Expr | None:
        """The parameter as a formula of θ just before an event, if the schedule settles that."""
        others = [writer for writer in self._writers[name] if writer != index]
        if not others:
            return symbol(name) if self._fires_once(index) else None
        schedule = {self._instant(writer): writer for writer in (*others, index)}
        if None in schedule or len(schedule) <= len(others):  # a time is unknown, or two tie
            return None
        order = [schedule[instant] for instant in sorted(filter(None, schedule))]
        position = order.index(index)
        return self._known.get((name, order[position - 1])) if position else symbol(name)

    def _try_in_parameters(self, name: str, index: int) -> None:
        value = self._values[index][name]
        if value.uses_time or any(other in self._scope.species for other in value.symbols):
            return
        earlier = {n: self._before(n, index) for n in value.symbols if n in self._writers}
        settled = {other: formula for other, formula in earlier.items() if formula is not None}
        if len(settled) == len(earlier):
            self._known[name, index] = substitute(value, settled)

    def _choice(self, name: str) -> Expr:
        """The value that the last event to set it gave, or else the parameter's own."""
        self.hidden[f"writer of {name}"] = 0.0
        pieces = []
        for index in self._writers[name]:
            if (name, index) not in self._known:
                self.hidden[f"value of {name}"] = 0.0
            value = self._known.get((name, index), symbol(f"value of {name}"))
            pieces += [value, call("eq", symbol(f"writer of {name}"), number(index + 1))]
        return call("piecewise", *pieces, symbol(name))

    def resets(self) -> tuple[Reset, ...]:
        entries = {name: i for i, name in enumerate((*self._scope.species, *self.hidden))}
        return tuple(self._reset(index, entries) for index in range(len(self._events)))

    def _reset(self, index: int, entries: dict[str, int]) -> Reset:
        writes: dict[str, Expr] = {}
        for name, value in self._values[index].items():
            if name in self._writers:
                writes[f"writer of {name}"] = number(index + 1)
            if (name, index) not in self._known:
                target = f"value of {name}" if name in self._writers else name
                writes[target] = substitute(value, self.current)
        event = self._events[index]
        return Reset(
            label=event.label,
            trigger=call("piecewise", ONE, substitute(self._triggers[index], self.current), ZERO),
            memory=entries[f"trigger {index}"],
            assignments=tuple((entries[name], value) for name, value in writes.items()),
            persistent=event.persistent,
            values_from_trigger=event.values_from_trigger,
        )


def _checked_trigger(trigger: Expr) -> Expr:
    if trigger.op not in (*COMPARISONS, *LOGIC, "piecewise", "number", "symbol"):
        raise ModelError("the trigger must be a condition, such as 'time >= 25'")
    isolated = isolate_time(trigger)
    if varies_between_switches(isolated):
        raise ModelError(
            "a trigger may compare time, or a linear function of it, with other values. "
            "For a repeating event, trigger on 'time >= next' and have it move 'next' on."
        )
    return isolated
