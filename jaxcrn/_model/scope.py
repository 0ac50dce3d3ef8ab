"""The names of a network, and what its rules stand for."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from jaxcrn._errors import ModelError, located
from jaxcrn._model.dynamics import entry_names
from jaxcrn._model.function import Shapes
from jaxcrn._symbolic.expression import DRAWS, Expr, fold, rebuild, substitute, symbol
from jaxcrn._symbolic.parser import resolve


class Scope:
    """Resolves the names in a formula.

    Attributes:
        species: The position of each.
        names: Every species, entry of a parameter, and rule.
        rules: Written out in species and parameters alone.
        draws: Each draw in a definition, by the name of the hidden entry that holds its outcome.
            It is made once for each path.
        random: The rules that are parameters, and differ from path to path.
    """

    def __init__(self, species: Sequence[str], shapes: Shapes, rules: Mapping[str, Expr]) -> None:
        self.species = {name: index for index, name in enumerate(species)}
        self.shapes = shapes
        entries = [entry for name, shape in shapes.items() for entry in entry_names(name, shape)]
        self.names = dict.fromkeys([*species, *entries, *rules])
        self.rules: dict[str, Expr] = {}
        self.draws: dict[str, Expr] = {}
        for name in dependencies_first(rules):
            with located(f"the definition of '{name}'"):
                self.rules[name] = self._drawn_once(self.expand(rules[name]))
        self.random = {
            name: rule
            for name, rule in self.rules.items()
            if self.is_random(rule) and self.is_constant(rule)
        }

    def is_constant(self, formula: Expr) -> bool:
        """Whether a formula that is written out reads neither time nor a count."""
        return not formula.uses_time and formula.symbols.isdisjoint(self.species)

    def is_random(self, formula: Expr) -> bool:
        """Whether a formula that is written out makes a draw, or reads one."""
        return formula.is_random or not formula.symbols.isdisjoint(self.draws)

    def _drawn_once(self, rule: Expr) -> Expr:
        if not rule.is_random:
            return rule
        if not self.is_constant(rule):
            raise ModelError(
                "a definition with a random draw is made once for each path, so it may use "
                "parameters only, and neither counts nor time"
            )

        def hoist(node: Expr, args: list[Expr]) -> Expr:
            if node.op not in DRAWS:
                return rebuild(node, args)
            name = f"draw {len(self.draws)}"
            self.draws[name] = rebuild(node, args)
            return symbol(name)

        return fold(rule, hoist)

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
