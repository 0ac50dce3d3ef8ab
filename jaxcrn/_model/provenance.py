"""What a reader settled when it loaded a model, and what a change of values means for that."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxcrn._errors import ModelError, ModelWarning, warn
from jaxcrn._text import quoted


@dataclass(frozen=True)
class Provenance:
    """A network that was built in Python has an empty one.

    Attributes:
        constants: For each of the file's quantities that became a plain number, why it did.
        followers: For a species, what the file computes from its start, which has been done once.
        placeholders: Species that are held fixed only because they start at 0.
    """

    constants: Mapping[str, str] = field(default_factory=dict)
    followers: Mapping[str, list[str]] = field(default_factory=dict)
    placeholders: frozenset[str] = frozenset()

    def check_not_constant(self, name: str) -> None:
        if name in self.constants:
            raise ModelError(
                f"'{name}' {self.constants[name]}, so it became a plain number when the model was "
                "loaded. Change it in the file."
            )

    def warn_of_followers(self, starts: Mapping[str, object]) -> None:
        """`starts` has the species whose starting counts are being changed."""
        changed = [name for name in starts if name in self.followers]
        stale = dict.fromkeys(
            n for name in changed for n in self.followers[name] if n not in starts
        )
        if stale:
            warn(
                f"the file computes {quoted(stale)} from the start of {quoted(changed)}, which "
                "was done once, when it was loaded. Set those too, or change the file.",
                ModelWarning,
            )

    def stocked(self, starts: Mapping[str, object]) -> list[str]:
        """The placeholders that these starting counts give something to."""
        given = (name for name in starts if name in self.placeholders)
        return [name for name in given if np.any(np.asarray(starts[name]) != 0)]
