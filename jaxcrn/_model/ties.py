"""Finds the events whose order, if they are set off together, has to be drawn at random."""

from collections import Counter
from collections.abc import Sequence

from jaxcrn._model.event import Event
from jaxcrn._model.merging import Action, moment_of


def with_ties(actions: Sequence[Action], events: Sequence[Event]) -> list[Action]:
    """Each action comes with its event. No lot is drawn where the order cannot matter."""
    by_priority: dict[float, list[int]] = {}
    for index, event in enumerate(events):
        if event.random_ties:
            by_priority.setdefault(event.priority, []).append(index)
    result = list(actions)
    for tie, members in enumerate(by_priority.values(), start=1):
        moments = {index: moment_of(actions[index].trigger) for index in members}
        if None not in moments.values():
            instants = {index: moment.instant for index, moment in moments.items() if moment}
            sharing = Counter(instants.values())
            members = [index for index in members if sharing[instants[index]] > 1]
        if len(members) > 1 and _order_matters([actions[index] for index in members], actions):
            for index in members:
                result[index] = actions[index]._replace(tie=tie)
    return result


def _order_matters(rivals: Sequence[Action], every: Sequence[Action]) -> bool:
    """Whether one of them writes what another writes or reads late, or what any trigger reads."""

    def touched(action: Action) -> set[str]:
        late = () if action.values_from_trigger else action.writes.values()
        return set(action.writes).union(*(value.symbols for value in late))

    users = Counter(name for action in rivals for name in touched(action))
    users.update(name for action in every for name in action.trigger.symbols)
    return any(
        users[name] > 1 + (name in action.trigger.symbols)
        for action in rivals
        for name in action.writes
    )
