"""Reads Antimony, by way of the SBML that its own library makes of it."""

import re
import threading

import antimony

from jaxcrn._errors import ModelError
from jaxcrn._formats.draft import Draft
from jaxcrn._formats.sbml.document import check_expansion
from jaxcrn._formats.sbml.reader import read_sbml

MAX_BRACKETS = 200
MAX_OPERATORS = 5000  # in one statement; the library's recursion has no limit of its own

_LIBRARY = threading.Lock()  # it keeps what it has loaded in global state
_INERT = re.compile(r'```.*?```|/\*.*?\*/|(?://|#)[^\n]*|"(?:[^"\\\n]|\\.)*"', re.S)
# Antimony reserves these for functions. Where one is not called, it is the model's own name.
_RESERVED = re.compile(r"\b(gamma|delay|min|max|sec|normal|uniform|poisson)\b(?!\s*\()", re.I)
_ESCAPE = "_0jaxcrn0"


def read_antimony(text: str, size: float | None) -> Draft:
    text = text.replace("\u00a0", " ")  # as pasted from a web page
    _check(_INERT.sub(_blanked, text))
    return read_sbml(_as_sbml(text), size)


def _blanked(inert: re.Match[str]) -> str:
    """What is left of a comment or a string, which keeps the numbers of the lines."""
    return ('""' if inert[0].startswith('"') else "") + "\n" * inert[0].count("\n")


def _as_sbml(text: str) -> str:
    with _LIBRARY:
        try:
            loaded = antimony.loadAntimonyString(_RESERVED.sub(rf"\1{_ESCAPE}", text) + "\n") >= 0
            if loaded and (sbml := antimony.getSBMLString(antimony.getMainModuleName())):
                return sbml.replace(_ESCAPE, "")
            problem = antimony.getLastError() or "it holds no model"
        except UnicodeDecodeError as error:  # its message quotes half of a character
            problem = error.object.decode(errors="replace")
        finally:
            antimony.clearPreviousLoads()
    problem = problem.replace("Error in model string, ", "").replace(_ESCAPE, "")
    problem = " ".join(problem.split())
    raise ModelError(f"it is not SBML, a .net file or valid Antimony: {problem}"[:400])


def _check(code: str) -> None:
    """`code` has no comments, and its strings are empty."""
    if found := re.search(r"\bimport\b", code, re.I):
        line = code.count("\n", 0, found.start()) + 1
        raise ModelError(f"line {line}: an import is not fetched. Paste its model into this file.")
    depth = 0
    for bracket in re.finditer(r"[()]", code):
        depth += 1 if bracket[0] == "(" else -1
        if depth > MAX_BRACKETS:
            raise ModelError(f"brackets are nested more than {MAX_BRACKETS} deep")
    for statement in re.split(r"[;\n]", re.sub(r"(\\|\.\.\.)\s*\n", " ", code)):
        if len(re.findall(r"[-+*/^%!&|<>]", statement)) > MAX_OPERATORS:
            raise ModelError(f"a statement has more than {MAX_OPERATORS:,} operators")
    modules = re.findall(r"\b(?:model|module)\s+\*?\s*(\w+)(.*?)\bend\b", code, re.S | re.I)
    names = {name for name, _ in modules}
    calls = {name: re.findall(r"(\w+)\s*\(", body) for name, body in modules}
    check_expansion({name: [c for c in called if c in names] for name, called in calls.items()})
