"""What each column of a table holds, by its title."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxcrn._errors import ModelError, ModelWarning, unknown_name, warn
from jaxcrn._formats import pooling
from jaxcrn._formats.cells import Cells, is_time
from jaxcrn._formats.numerals import is_missing, looks_numeric
from jaxcrn._text import listing, quoted

_LABELS = re.compile(
    r"(samples?|cells?|paths?|tracks?|trajectory|rep(licate)?s?|runs?|rows?|index|#|no\.?)?"
    r"[ _]?(id|number)?|unnamed: \d+",
    re.I,
)
_ERROR_SUFFIX = re.compile(r"[_ ](se|sem|stderr)$", re.I)
# A unit in brackets after a name, or the square brackets of a concentration around it.
_DECORATION = re.compile(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$|^\[|\]$")


class Role(NamedTuple):
    """The `kind` is "time", or the "value" or the "error" of a name."""

    kind: str
    name: str = ""


TIME = Role("time")


class Layout(NamedTuple):
    """Where things stand in a table.

    Attributes:
        roles: The column of the time, and then of each name's value and standard error.
        labels: The columns that number rows or cells.
    """

    roles: dict[Role, int]
    labels: list[int]


def is_label(title: object) -> bool:
    return isinstance(title, str) and bool(_LABELS.fullmatch(title))


def layout_of(cells: Cells, names: Collection[str]) -> Layout:
    clocks = _clocks(cells.header, names)
    found: dict[Role, int] = {}
    labels = []
    of_text = []
    for column, title in enumerate(cells.header):
        every = [row[column] if column < len(row) else None for _, row in cells.rows]
        content = [cell for cell in every if not is_missing(cell)]
        if column not in clocks and not content:
            continue
        if role := TIME if column in clocks else _measurement(title, names):
            if found.setdefault(role, column) != column:
                first = cells.header[found[role]]
                raise ModelError(f"the columns '{first}' and '{title}' hold the same thing")
        elif is_label(title) and (title or column == 0):
            labels.append(column)
        elif not any(map(looks_numeric, content)):
            pooling.check_text(title, every)
            of_text.append(title)
        elif not title:
            raise ModelError(f"column {column + 1} has numbers but no name")
        else:
            pooling.check_title(title, content)
            raise unknown_name("species in the column", title, names)

    _check_enough(found, names)
    if of_text:
        warn(f"left out the columns of text {quoted(of_text)}", ModelWarning)
    order = [TIME, *(Role(kind, name) for name in names for kind in ("value", "error"))]
    return Layout({role: found[role] for role in order if role in found}, labels)


def _clocks(header: list[str], names: Collection[str]) -> list[int]:
    """A model may have a species such as `t`, which then is no clock."""
    clocks = [n for n, title in enumerate(header) if is_time(title) and title not in names]
    return clocks or [n for n, title in enumerate(header) if title.lower() == "time"]


def _measurement(title: str, names: Collection[str]) -> Role | None:
    if title not in names:  # an apostrophe keeps a spreadsheet from taking a name for a formula
        title = title.removeprefix("'")
    bare = title if _meant(title, names) else _DECORATION.sub("", title)
    if name := _meant(bare, names):
        return Role("value", name)
    if name := _meant(_ERROR_SUFFIX.sub("", bare), names):
        return Role("error", name)
    return None


def _meant(title: str, names: Collection[str]) -> str | None:
    """Capitals do not matter, unless they tell two names apart."""
    alike = [title] if title in names else [name for name in names if name.lower() == title.lower()]
    return alike[0] if len(alike) == 1 else None


def _check_enough(found: Collection[Role], names: Collection[str]) -> None:
    if TIME not in found:
        raise ModelError("there is no column named 'time'")
    errors = [role.name for role in found if role.kind == "error"]
    if orphans := [name for name in errors if Role("value", name) not in found]:
        raise ModelError(f"there are standard errors for {listing(orphans)}, but no values")
    if len(found) < 2:
        raise ModelError(f"there are no rows of data under the name of a species: {listing(names)}")
