"""A network as it was understood, as plain data and as text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcrn._model.event import Event
from jaxcrn._model.reaction import Reaction
from jaxcrn._model.series import Series
from jaxcrn._text import counted, printable

_WIDEST_COLUMN = 48


def of_reaction(reaction: Reaction) -> dict[str, Any]:
    law = reaction.propensity
    propensity = "a function" if callable(law) else str(law)
    return {"name": reaction.name, "equation": reaction.equation, "propensity": propensity}


def of_event(event: Event) -> dict[str, Any]:
    assignments = {name: str(value) for name, value in event.assignments.items()}
    when = str(event.trigger or event.schedule)
    fields: dict[str, Any] = {"name": event.name, "trigger": when, "assignments": assignments}
    if schedule := event.schedule:
        period = schedule.period and str(schedule.period)
        fields["schedule"] = {"times": list(map(str, schedule.times)), "period": period}
    return fields


def of_series(series: Series) -> dict[str, Any]:
    return {"kind": series.kind, "times": series.times.tolist(), "values": series.values.tolist()}


def as_text(model: Mapping[str, Any]) -> str:
    """From the fields of `Network.to_dict`."""
    fixed = set(model["fixed"])
    sections: dict[str, list[Sequence[str]]] = {
        "Species": [
            (name, f"{count}  (fixed)" if name in fixed else str(count))
            for name, count in model["species"].items()
        ],
        "Parameters": [(name, _value(value)) for name, value in model["parameters"].items()],
        "Inputs": [(name, _series(**series)) for name, series in model["inputs"].items()],
        "Rules": [(name, f"= {rule}") for name, rule in model["rules"].items()],
        "Reactions, with their propensities": [
            (reaction["name"] or "", reaction["equation"], reaction["propensity"])
            for reaction in model["reactions"]
        ],
        "Events": [
            (event["name"] or "", _when(event), _assignments(event["assignments"]))
            for event in model["events"]
        ],
        "Notes": [(note,) for note in model["notes"]],
    }
    title = f"{printable(model['name'] or 'Network')}: {sizes(model)}"
    blocks = [f"{heading}\n{_columns(rows)}" for heading, rows in sections.items() if rows]
    return "\n\n".join([title, *blocks])


def sizes(model: Mapping[str, Any]) -> str:
    """Such as "2 species, 4 reactions, 1 parameter"."""
    parts = [
        counted(len(model["species"]), "species"),
        counted(len(model["reactions"]), "reaction"),
        counted(len(model["parameters"]), "parameter"),
    ]
    if model["events"]:
        parts.append(counted(len(model["events"]), "event"))
    return ", ".join(parts)


def _series(kind: str, times: Sequence[float], values: Sequence[float]) -> str:
    span = f"from time {times[0]:g} to {times[-1]:g}"
    return f"{kind}, {counted(len(times), 'point')} {span}, {min(values):g} to {max(values):g}"


def _when(event: Mapping[str, Any]) -> str:
    return f"{event['trigger']}:" if "schedule" in event else f"at {event['trigger']}:"


def _value(value: Any) -> str:
    return f"an array of shape {np.shape(value)}" if np.ndim(value) else f"{value:.12g}"


def _assignments(assignments: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in assignments.items())


def _columns(rows: Iterable[Sequence[str]]) -> str:
    """An empty column is left out, and a very long cell pushes only its own row out."""
    columns = []
    for cells in filter(any, zip(*rows, strict=True)):
        width = max((len(cell) for cell in cells if len(cell) <= _WIDEST_COLUMN), default=0)
        columns.append([cell.ljust(width) for cell in cells])
    lines = ("  " + "  ".join(row) for row in zip(*columns, strict=True))
    return "\n".join(printable(line).rstrip() for line in lines)
