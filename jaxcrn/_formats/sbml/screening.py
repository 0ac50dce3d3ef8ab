"""Checks XML before libSBML's recursive parser sees it, and blanks its notes and diagrams."""

from dataclasses import dataclass
from typing import Any, NoReturn
from xml.parsers import expat

from jaxcrn._errors import ModelError

MAX_NESTING = 1000
MAX_OPERANDS = 20_000

_DECORATIVE = ("notes", "annotation", "listOfLayouts")


def screened(text: str) -> str:
    """The text without what is only decoration. Its lines keep their numbers."""
    data = text.encode()
    kept = []
    done = 0
    for begin, end in _Screen(data).decorations():
        kept += [data[done:begin], b"\n" * data.count(b"\n", begin, end)]
        done = end
    return b"".join([*kept, data[done:]]).decode()


@dataclass
class _Open:
    """An element that has yet to end."""

    name: str
    begin: int
    children: int = 0


class _Screen:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._path: list[_Open] = []
        self._spans: list[tuple[int, int]] = []
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.EntityDeclHandler = self._entity
        self._parser.StartDoctypeDeclHandler = self._doctype

    def decorations(self) -> list[tuple[int, int]]:
        """Where each begins and ends, in bytes."""
        try:
            self._parser.Parse(self._data, True)
        except expat.ExpatError as error:
            problem = f"the XML is truncated or malformed ({expat.ErrorString(error.code)})"
            raise ModelError(f"line {error.lineno}: {problem}") from None
        return self._spans

    def _start(self, tag: str, _: Any) -> None:
        name = tag.rpartition(":")[2]
        if self._path:
            parent = self._path[-1]
            parent.children += 1
            if len(self._path) >= MAX_NESTING:
                self._refuse(f"elements are nested more than {MAX_NESTING} deep")
            if parent.name == "apply" and parent.children > MAX_OPERANDS:
                self._refuse(f"an operator has more than {MAX_OPERANDS:,} operands")
        elif name != "sbml":
            advice = ": export it as SBML" if name == "COPASI" else ""
            raise ModelError(f"it is XML with the root <{name}>, not SBML{advice}")
        self._path.append(_Open(name, self._parser.CurrentByteIndex))

    def _end(self, _: str) -> None:
        element = self._path.pop()
        if element.name not in _DECORATIVE or not element.children:
            return
        if self._path[-1].name == "functionDefinition":  # it may say that this is a random draw
            return
        while self._spans and self._spans[-1][0] > element.begin:  # those inside this one
            self._spans.pop()
        end = self._data.index(b">", self._parser.CurrentByteIndex) + 1
        self._spans.append((element.begin, end))

    def _entity(self, *_: Any) -> None:
        self._refuse("XML entities are not allowed, and none is fetched")

    def _doctype(self, name: str, system: str | None, *_: Any) -> None:
        if system:
            self._entity()

    def _refuse(self, problem: str) -> NoReturn:
        raise ModelError(f"line {self._parser.CurrentLineNumber}: {problem}")
