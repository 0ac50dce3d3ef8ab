"""Reads measurements from a file, a DataFrame or a dict of columns."""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcrn._errors import ModelError, located
from jaxcrn._files import as_path
from jaxcrn._formats import pooling
from jaxcrn._formats.cells import Cells, is_time, read_cells
from jaxcrn._formats.columns import TIME, is_label, layout_of
from jaxcrn._formats.numerals import decimal_mark, is_missing, number_in
from jaxcrn._text import listing


class Table(NamedTuple):
    """Rows are sorted, so that their order in the source changes nothing. NaN is an empty cell.

    `subjects` numbers the cell that each row was measured in, if the table labels them.
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    subjects: np.ndarray | None = None


def read_table(
    source: Any,
    names: Collection[str],
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """`names` are what a column can measure. The columns come back in their order."""
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}")
    if isinstance(source, str | os.PathLike):
        path = as_path("data", source)
        with located(str(path)):
            return _table(read_cells(path, encoding, sheet), names, decimal)
    with located("the data"):
        return _table(_in_memory(source), names, decimal)


def _in_memory(source: Any) -> Cells:
    if hasattr(source, "reset_index"):
        titles = source.index.names
        if any(is_time(title) or is_label(title) for title in titles):
            source = source.reset_index(allow_duplicates=True)
    is_frame = hasattr(source, "columns") and hasattr(source, "items")
    if not (is_frame or isinstance(source, Mapping)):
        kind = type(source).__name__
        raise ModelError(f"expected a file, a DataFrame or a dict of columns, not {kind}")
    header = [str(name).strip() for name, _ in source.items()]
    columns = [np.atleast_1d(np.asarray(column, object)) for _, column in source.items()]
    if len({column.shape for column in columns}) > 1 or any(column.ndim > 1 for column in columns):
        shapes = (f"{name} {column.shape}" for name, column in zip(header, columns, strict=True))
        raise ModelError(f"the columns must be flat and of one length: {listing(shapes)}")
    rows = enumerate(zip(*columns, strict=True), start=1)
    return Cells(header, [(f"row {n}", list(row)) for n, row in rows])


def _table(cells: Cells, names: Collection[str], decimal: str | None) -> Table:
    roles, labels = layout_of(cells, names)
    _check_widths(cells)
    rows = [
        (place, row)
        for place, row in cells.rows
        if not all(map(is_missing, _at(row, roles.values())))
    ]
    if not rows:
        raise ModelError("there are no rows of data")
    grid = [(place, _at(row, roles.values())) for place, row in rows]
    decimal = decimal or decimal_mark(grid, cells.delimiter)
    titles = [cells.header[column] for column in roles.values()]
    numbers = np.array([_numbers(place, row, titles, decimal) for place, row in grid])
    for column in labels:
        content = [_at(row, [column])[0] for _, row in rows]
        pooling.check_label(cells.header[column], content, numbers[:, 0], numbers[:, 1:], decimal)
    order = np.lexsort(numbers.T[::-1])
    columns = dict(zip(roles, numbers[order].T, strict=True))
    labelled = np.array([list(map(str, _at(row, labels))) for _, row in rows])
    return Table(
        times=columns[TIME],
        values={role.name: column for role, column in columns.items() if role.kind == "value"},
        errors={role.name: column for role, column in columns.items() if role.kind == "error"},
        subjects=_subjects(labelled[order], columns[TIME]),
    )


def _at(row: list[Any], columns: Iterable[int]) -> list[Any]:
    return [row[column] if column < len(row) else None for column in columns]


def _subjects(labels: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """From [row, column]. None unless they tell apart all the rows of each time."""
    repeating = [column for column in labels.T if len(set(column)) < len(column)]
    if not repeating:  # they only number the rows
        return None
    _, subjects = np.unique(np.transpose(repeating), axis=0, return_inverse=True)
    subjects = subjects.ravel()
    return subjects if len(set(zip(subjects, times, strict=True))) == len(times) else None


def _check_widths(cells: Cells) -> None:
    width = len(cells.header)
    for place, row in cells.rows:
        if not all(map(is_missing, row[width:])):
            problem = f"{place} has more cells than the header."
            if cells.delimiter == ",":
                problem += " Are decimal commas mixed with commas between cells?"
            raise ModelError(problem)
        if cells.delimiter == " " and len(row) != width:
            raise ModelError(f"{place} lacks a cell, and spaces do not show which")


def _numbers(place: str, row: list[Any], titles: list[str], decimal: str) -> list[float]:
    """Of a row whose first cell is the time."""
    numbers = []
    for cell, title in zip(row, titles, strict=True):
        number = number_in(cell, decimal)
        if number is None:
            raise ModelError(f"{place}, column '{title}': {str(cell)!r} is not a number")
        numbers.append(number)
    if not numbers[0] >= 0:
        raise ModelError(f"{place}: the time is {'negative' if numbers[0] < 0 else 'missing'}")
    return numbers
