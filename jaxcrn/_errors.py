"""The errors and warnings that users see."""

import difflib
import inspect
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxcrn._text import listing


class Error(Exception):
    """The base of every error that a user can cause."""


class ModelError(Error, ValueError):
    """A bad model, file, table or argument."""


class SimulationError(Error):
    """A fault that shows only while a simulation runs."""


class ModelWarning(UserWarning):
    """Part of a model or request was rounded, reinterpreted or left out."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked, or its error bar is in doubt."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an estimate or a fit. `result` is what there was so far."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class UnknownNameError(ModelError, KeyError):
    """A failed look-up by name. It is a KeyError too, as mappings promise."""

    __str__ = Exception.__str__  # KeyError would wrap the message in quotes


class CallError(ModelError, TypeError):
    """Arguments that do not fit a signature. It is a TypeError too, as Python's own would be."""


def unknown_name(
    kind: str, name: object, known: Iterable[str], otherwise: str = ""
) -> UnknownNameError:
    """The error for a name that is not among `known`. `otherwise` is advice if none is near it."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in reversed(names)}
    # One wrong letter is half of a very short name.
    cutoff = 0.5 if len(str(name)) <= 3 else 0.6
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=cutoff)
    if close:
        advice = f"Did you mean '{by_lower[close[0]]}'?"
    else:
        choice = f"Choose from {listing(names, 16)}." if names else "There are none."
        advice = f"{choice} {otherwise}".strip()
    return UnknownNameError(f"unknown {kind} '{name}'. {advice}")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Puts `place` in front of the message of any ModelError raised inside."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from error.__cause__


def warn(message: str, category: type[Warning]) -> None:
    """Warns at the user's own line, however deep inside the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    stack = traceback.walk_stack(inspect.currentframe())
    outermost = max(
        level
        for level, (frame, _) in enumerate(stack, start=1)
        if frame.f_code.co_filename.startswith(package)
    )
    warnings.warn(message, category, stacklevel=outermost + 1)
