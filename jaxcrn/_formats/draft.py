"""A network as a reader puts it together, with a record of what it changed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcrn._errors import ModelError
from jaxcrn._model.event import Event
from jaxcrn._model.network import Network
from jaxcrn._model.reaction import Reaction
from jaxcrn._model.scope import Scope
from jaxcrn._model.values import MAX_COUNT, WHOLE_TOLERANCE
from jaxcrn._symbolic.expression import Expr, divide, multiply, number, symbol
from jaxcrn._symbolic.operators import call, compute
from jaxcrn._text import listing

CONCENTRATION_WARNING = (
    "the model is written in concentrations, and its amounts are being read as numbers of "
    "molecules. Pass system_size= (or --system-size), the molecules in one unit of amount."
)


@dataclass
class Draft:
    """The arguments of a `Network`, as far as they have been read.

    Attributes:
        size: Molecules in one unit of the file's amounts.
        starts: In the file's amounts.
        warnings: The notes that can change what the model means.
    """

    size: float
    name: str | None = None
    starts: dict[str, Expr] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    rules: dict[str, Expr] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    fixed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def amount(self, name: str) -> Expr:
        """Of a species, in the file's units."""
        return divide(symbol(name), number(self.size))

    def in_molecules(self, amount: Expr) -> Expr:
        return multiply(number(self.size), amount)

    def scope(self) -> Scope:
        return Scope(list(self.starts), dict.fromkeys(self.parameters, ()), self.rules)

    def network(self) -> Network:
        if not self.starts:
            raise ModelError("the model has no species")
        starts = self._counts()
        return Network(
            starts,
            self.parameters,
            self.reactions,
            rules=self.rules,
            events=self.events,
            fixed=self.fixed,
            name=self.name,
            notes=[*self.warnings, *self.notes],
        )

    def _counts(self) -> Mapping[str, Any]:
        """A start that is made of parameters keeps following them."""
        scope = self.scope()
        counts: dict[str, Any] = {}
        rounded = []
        for name, amount in self.starts.items():
            formula = scope.expand(self.in_molecules(amount))
            if others := sorted(formula.symbols.difference(self.parameters)):
                raise ModelError(f"the start of '{name}' depends on the species {listing(others)}")
            value = float(compute(formula, self.parameters))
            if not -WHOLE_TOLERANCE <= value < MAX_COUNT:
                raise ModelError(f"'{name}' starts with {value:g} molecules, outside 0 to 2^53")
            whole = np.floor(value + 0.5)
            if abs(value - whole) > WHOLE_TOLERANCE + 8 * np.spacing(value):
                rounded.append(f"'{name}' from {value:.12g} to {whole:.0f}")
            counts[name] = call("round", self.in_molecules(amount)) if formula.symbols else whole
        if rounded:
            self.warnings.append(
                f"rounded the starting count of {listing(rounded)}. If these are concentrations, "
                "set system_size= (or --system-size) to the molecules in one unit."
            )
        return counts
