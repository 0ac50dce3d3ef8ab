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


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UnknownNameError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in reversed(names)}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if close:
        advice = f"Did you mean '{by_lower[close[0]]}'?"
    elif names:
        advice = f"Choose from {listing(names)}."
    else:
        advice = "There are none."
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
