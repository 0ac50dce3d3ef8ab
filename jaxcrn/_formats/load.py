"""`load`."""

import math
import os
import re
from numbers import Real
from pathlib import Path

from jaxcrn._calls import public
from jaxcrn._errors import ModelError, ModelWarning, located, warn
from jaxcrn._files import as_path
from jaxcrn._formats.draft import Draft
from jaxcrn._formats.text import decode, read_bytes
from jaxcrn._model.network import Network
from jaxcrn._text import listing

_EXAMPLES = Path(__file__).parents[1] / "models"
_NOT_MODELS = ("csv", "tsv", "json", "py", "ipynb")
_NET_BLOCK = re.compile(r"^[ \t]*begin[ \t]+(reactions|species)\b", re.M)


@public
def load(path: str | os.PathLike[str], system_size: float | None = None) -> Network:
    """Reads a model in SBML, Antimony or BioNetGen's .net format, gzipped or not.

    Args:
        path: The file, or the name of an example: `"gene"`, `"toggle"`, `"sir"` or `"dimer"`.
        system_size: For a model written in concentrations, the number Ω of molecules in one unit
            of amount. Amounts x become counts Ω·x, and rates v become propensities Ω·v(n/Ω).
    """
    size = _size(system_size)
    if isinstance(path, str) and re.search("\n|->|=>", path) and not os.path.exists(path):
        raise ModelError("load takes the path of a file: save the model's text in one first")
    if isinstance(path, str) and re.match(r"\w+://", path):
        raise ModelError("nothing is fetched: download the model, and give the path of its file")
    file = as_path("path", path)
    with located(str(file)):
        file = _example_or(file)
        draft = _read(decode(read_bytes(file)), file.name.lower(), size)
        if draft.name in (None, "main"):  # Antimony's name for a model that has none
            draft.name = file.name.partition(".")[0]
        network = draft.network()
    for note in draft.warnings:
        warn(f"{file.name}: {note}", ModelWarning)
    return network


def _size(given: object) -> float | None:
    if given is None:
        return None
    if not (isinstance(given, Real) and 0 < float(given) < math.inf):
        raise ModelError(f"system_size must be a positive number, not {given!r}")
    return float(given)


def _example_or(file: Path) -> Path:
    """A user's own file wins over an example of the same name."""
    examples = {example.stem: example for example in sorted(_EXAMPLES.glob("*.ant"))}
    if str(file) in examples and not os.path.isfile(file):
        return examples[str(file)]
    if str(file).isidentifier() and not os.path.exists(file):
        raise ModelError(f"there is no such file, and the examples are {listing(examples)}")
    return file


def _read(text: str, name: str, size: float | None) -> Draft:
    """The content decides the format. Readers are imported when needed, as libSBML is large."""
    extension = name.removesuffix(".gz").rpartition(".")[2]
    if text.lstrip().startswith("<"):
        from jaxcrn._formats.sbml.reader import read_sbml

        return read_sbml(text, size)
    if extension in ("net", "bngl") or _NET_BLOCK.search(text):
        from jaxcrn._formats.bionetgen import read_net

        return read_net(text, size)
    if extension in ("xml", "sbml"):
        raise ModelError("it is not XML, so it is not SBML")
    if extension in _NOT_MODELS:
        raise ModelError(f"a .{extension} file is no model: give SBML, Antimony or a .net file")
    from jaxcrn._formats.antimony import read_antimony

    return read_antimony(text, size)
