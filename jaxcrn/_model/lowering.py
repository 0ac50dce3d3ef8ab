"""Checks the parts of a network against each other, and reduces them to `Dynamics`."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxcrn._errors import ModelError, located, unknown_name
from jaxcrn._model.dynamics import Dynamics, Law
from jaxcrn._model.event import Event
from jaxcrn._model.function import Function
from jaxcrn._model.memory import EventMemory
from jaxcrn._model.reaction import Reaction
from jaxcrn._model.scope import Scope
from jaxcrn._symbolic.expression import Expr, substitute
from jaxcrn._symbolic.switching import isolate_time
from jaxcrn._symbolic.tabulation import tabulated

_ANOTHER_SPECIES = "Or add it to species=. For nothing, leave that side of the arrow blank."


def lower(
    scope: Scope, reactions: Sequence[Reaction], events: Sequence[Event], fixed: Collection[str]
) -> Dynamics:
    memory = EventMemory(scope, events)
    laws = []
    for reaction in reactions:
        with located(f"reaction {reaction.label}"):
            laws.append(_law(reaction, scope, fixed, memory.current))
    rules = {name: substitute(rule, memory.meanings) for name, rule in scope.rules.items()}
    return Dynamics(
        species=tuple(scope.species),
        hidden=memory.hidden,
        shapes=dict(scope.shapes),
        laws=tuple(laws),
        resets=memory.resets(),
        meanings={**rules, **memory.meanings},
        unmerged=memory.unmerged,
    )


def _law(
    reaction: Reaction, scope: Scope, fixed: Collection[str], current: Mapping[str, Expr]
) -> Law:
    """`current` has the values of the parameters that events set."""
    change = _net_change(reaction, scope, fixed)
    if reaction.rate and (counts := sorted(reaction.rate.symbols.intersection(scope.species))):
        raise ModelError(
            f"rate= is a mass-action constant, but it uses the species '{counts[0]}'. "
            "Pass the whole formula as propensity= instead."
        )

    def written_out(given: Any, arities: range) -> Expr | Function:
        if isinstance(given, Expr):
            return tabulated(isolate_time(substitute(scope.expand(given), current)))
        return Function(given, arities, tuple(scope.species), scope.shapes)

    propensity = written_out(reaction.propensity, range(2, 4))
    bound = None if reaction.bound is None else written_out(reaction.bound, range(2, 3))
    if not (isinstance(propensity, Function) and propensity.uses_time):
        return Law(reaction.label, change, propensity)
    if bound is None:
        raise ModelError(
            "a function of time needs bound=, a value that the propensity never exceeds "
            "while the counts stay as they are. A formula needs none."
        )
    if bound.uses_time:
        raise ModelError("bound= must hold at all times, so it cannot depend on time")
    return Law(reaction.label, change, propensity, bound)


def _net_change(
    reaction: Reaction, scope: Scope, fixed: Collection[str]
) -> tuple[tuple[int, int], ...]:
    used_up = Counter(reaction.reactants)
    used_up.subtract(reaction.products)
    for name in used_up:
        if name not in scope.species:
            raise unknown_name("species", name, scope.species, _ANOTHER_SPECIES)
    return tuple(
        (scope.species[name], -n) for name, n in used_up.items() if n and name not in fixed
    )
