"""Finds the header and the rows in a table's file, whatever a spreadsheet made of it."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcrn._errors import ModelError
from jaxcrn._formats.text import MAX_BYTES, decode, read_bytes
from jaxcrn._text import listing

_LONGEST_PREAMBLE = 200  # rows above the header
_TIME = re.compile(
    r"(times?|time[ _]?points?)([ _]*[(\[/,].*|[ _](in )?\w{1,7})?|t(\s*[(\[/].*)?", re.I
)


class Cells(NamedTuple):
    """Each row has its place in the file, such as "line 3", and then its cells."""

    header: list[str]
    rows: list[tuple[str, list[Any]]]
    delimiter: str = ""


def is_time(name: object) -> bool:
    return isinstance(name, str) and bool(_TIME.fullmatch(name.strip()))


def read_cells(path: Path, encoding: str | None, sheet: str | None) -> Cells:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("it is an old .xls workbook: save it as .xlsx or .csv")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet)
    return _delimited(decode(data, encoding))


def _from_header(rows: Iterable[tuple[str, list[Any]]], delimiter: str = "") -> Cells | None:
    """The header is the first row that names the time and something else, and has numbers below."""
    filled = [(place, row) for place, row in rows if any(_text(cell) for cell in row)]
    for index, (_, row) in enumerate(filled[:_LONGEST_PREAMBLE]):
        header = [_text(cell) for cell in row]
        header[0] = header[0].lstrip("# ")
        times = [column for column, name in enumerate(header) if is_time(name)]
        following = filled[index + 1][1] if index + 1 < len(filled) else []
        below = [_text(cell) for column, cell in enumerate(following) if column in times]
        if times and sum(map(bool, header)) > 1 and not any(map(is_time, below)):
            body = [(place, row) for place, row in filled[index + 1 :] if not _is_comment(row)]
            return Cells(header, body, delimiter)
    return None


def _is_comment(row: list[Any]) -> bool:
    return _text(row[0]).startswith("# ")


def _text(cell: Any) -> str:
    return "" if cell is None else " ".join(re.sub("[\ufeff\u200b]", "", str(cell)).split())


def _delimited(text: str) -> Cells:
    found = []
    for delimiter in "\t;,| ":
        source = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text) if delimiter == " " else text
        reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
        try:
            cells = _from_header(((f"line {reader.line_num}", row) for row in reader), delimiter)
        except csv.Error as error:
            raise ModelError(f"line {reader.line_num}: {error}") from None
        if cells:
            found.append(cells)
    if not found:
        raise _no_header()
    return max(found, key=_splits_well)


def _splits_well(cells: Cells) -> bool:
    """A title can pass for a header under the wrong delimiter, but the rows do not split then."""
    split = sum(len(row) > 1 for _, row in cells.rows)
    return cells.delimiter != " " and 2 * split > len(cells.rows)


def _workbook(data: bytes, sheet: str | None) -> Cells:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_BYTES:
            raise ModelError(f"it unpacks to more than the limit of {MAX_BYTES >> 20} MB")
        values = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(data))
    except ModelError:
        raise
    except Exception:  # damage shows as any of a dozen errors, from zipfile or openpyxl
        raise ModelError("it is damaged, or is not an .xlsx workbook") from None
    if sheet is not None and sheet not in values.sheetnames:
        raise ModelError(f"it has no sheet '{sheet}', only {listing(values.sheetnames)}")
    tables = {}
    for page in values.worksheets if sheet is None else [values[sheet]]:
        # A formula that was never computed has no value, and must not pass for an empty cell.
        both = zip(page.values, formulas[page.title].values, strict=True)
        rows = ([f if v is None else v for v, f in zip(*pair, strict=True)] for pair in both)
        if cells := _from_header((f"row {n}", row) for n, row in enumerate(rows, 1)):
            tables[page.title] = cells
    if len(tables) > 1:
        raise ModelError(f"the sheets {listing(tables)} each hold a table: pick one with sheet=")
    if not tables:
        raise _no_header()
    return next(iter(tables.values()))


def _no_header() -> ModelError:
    return ModelError("no header was found: one row must name a 'time' column and the species")
