"""The names of a network, and what its rules stand for."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from jaxcrn._errors import ModelError, located
from jaxcrn._model.dynamics import entry_names
from jaxcrn._model.function import Shapes
from jaxcrn._symbolic.expression import Expr, substitute
from jaxcrn._symbolic.parser import resolve


class Scope:
    """Resolves the names in a formula.

    Attributes:
        species: The position of each.
        names: Every species, entry of a parameter, and rule.
        rules: Written out in species and parameters alone.
    """

    def __init__(self, species: Sequence[str], shapes: Shapes, rules: Mapping[str, Expr]) -> None:
        self.species = {name: index for index, name in enumerate(species)}
        self.shapes = shapes
        entries = [entry for name, shape in shapes.items() for entry in entry_names(name, shape)]
        self.names = dict.fromkeys([*species, *entries, *rules])
        self.rules: dict[str, Expr] = {}
        for name in dependencies_first(rules):
            with located(f"the definition of '{name}'"):
                self.rules[name] = self.expand(rules[name])

    def expand(self, formula: Expr) -> Expr:
        """The formula with its names checked, and its rules written out."""
        return substitute(resolve(formula, self.names), self.rules)


def dependencies_first(definitions: Mapping[str, Expr]) -> list[str]:
    """The names, each after those that its formula uses."""
    needs = {
        name: sorted(other for other in formula.symbols if other in definitions)
        for name, formula in definitions.items()
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise ModelError(f"these definitions depend on each other: {cycle}") from None
