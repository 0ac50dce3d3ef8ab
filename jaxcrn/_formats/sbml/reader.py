"""Reads SBML Levels 1 to 3."""

import math
from collections import Counter
from typing import Any

import libsbml

from jaxcrn._errors import ModelError, located, unknown_name
from jaxcrn._formats.draft import CONCENTRATION_WARNING, Draft
from jaxcrn._formats.sbml.counts import Counts
from jaxcrn._formats.sbml.document import open_document
from jaxcrn._formats.sbml.reversible import directions
from jaxcrn._formats.sbml.symbols import Symbols, participants
from jaxcrn._model.event import Event
from jaxcrn._model.reaction import Reaction
from jaxcrn._model.scope import Scope
from jaxcrn._symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    multiply,
    number,
    symbol,
)
from jaxcrn._symbolic.operators import call

_EMPTY_SET = 291  # in the Systems Biology Ontology
_COUNTED_UNITS = {libsbml.UNIT_KIND_ITEM, libsbml.UNIT_KIND_DIMENSIONLESS}

_Sides = tuple[dict[str, int], dict[str, int]]


def read_sbml(text: str, size: float | None) -> Draft:
    document = open_document(text)
    return _Reader(document.getModel(), size).read()


class _Reader:
    def __init__(self, model: Any, size: float | None) -> None:
        self.model = model
        self.sized = size is not None
        self.draft = Draft(size or 1.0, model.getName() or model.getId().strip("_") or None)
        self.symbols = Symbols(model)

    def read(self) -> Draft:
        draft = self.draft
        # Stoichiometries and priorities come first, as they turn their parameters into numbers.
        equations = {}
        for name, reaction in self.symbols.reactions.items():
            with located(f"reaction '{name}'"):
                equations[name] = self._equation(reaction)
        events = {}
        for index, event in enumerate(self.model.getListOfEvents(), start=1):
            label = event.getId() or f"event {index}"
            with located(f"event '{label}'"):
                self._check_no_delay(event)
                events[label] = event, self._priority(event)

        counts = Counts(self.symbols, draft)
        self._fix_sources({name for reactants, _ in equations.values() for name in reactants})
        scope = draft.scope()
        for name, sides in equations.items():
            with located(f"reaction '{name}'"):
                law = draft.in_molecules(counts.of(self.symbols.laws[name]))
                self._add_reaction(name, sides, law, scope)
        for label, (event, priority) in events.items():
            with located(f"event '{label}'"):
                self._add_event(label, event, priority, counts)

        if self.model.getNumConstraints():
            draft.warnings.append("the model's constraints are left out: they are not checked")
        if not self.sized and any(map(self._is_concentration, draft.starts)):
            draft.warnings.insert(0, CONCENTRATION_WARNING)
        return draft

    def _equation(self, reaction: Any) -> _Sides:
        sides = Counter[str](), Counter[str]()
        for reference, side in participants(reaction):
            name = reference.getSpecies()
            if name not in self.symbols.species:
                raise unknown_name("species", name, self.symbols.species)
            species = self.symbols.species[name]
            with located(f"the stoichiometry of '{name}'"):
                amount = self.symbols.constant(self._stoichiometry(reference))
                if factor := species.getConversionFactor() or self.model.getConversionFactor():
                    amount *= self.symbols.constant(symbol(factor))
                inert = species.getBoundaryCondition() or species.getConstant()
                whole = math.isfinite(amount) and abs(amount - round(amount)) <= 1e-9
                if not whole and not inert:
                    raise ModelError(f"it is {amount:g}, and a fractional one is not supported")
                if name in self.symbols.rules and not inert:
                    raise ModelError("a rule defines this species, so a reaction cannot change it")
            if whole and name not in self.symbols.rules:  # a negative amount changes sides
                sides[side if amount >= 0 else 1 - side][name] += abs(round(amount))
        return dict(sides[0]), dict(sides[1])

    def _stoichiometry(self, reference: Any) -> Expr:
        if reference.getId() in self.symbols.references:
            return symbol(reference.getId())
        if reference.isSetStoichiometryMath():
            return self.symbols.formula(reference.getStoichiometryMath().getMath())
        value = reference.getStoichiometry()
        return number((1 if math.isnan(value) else value) / reference.getDenominator())

    def _check_no_delay(self, event: Any) -> None:
        delay = event.getDelay()
        is_given = delay is not None and delay.isSetMath()
        if is_given and self.symbols.math.read(delay.getMath()) != ZERO:
            raise ModelError("it has a delay, which is not supported")

    def _priority(self, event: Any) -> float:
        priority = event.getPriority()
        if priority is None or not priority.isSetMath():
            return -math.inf
        with located("its priority"):
            return self.symbols.constant(self.symbols.formula(priority.getMath()))

    def _fix_sources(self, consumed: set[str]) -> None:
        """A species that stands for "nothing" would run out, and stop what it feeds."""
        formulas = [*self.symbols.laws.values(), *self.symbols.rules.values()]
        read = set().union(*(formula.symbols for formula in formulas))
        for name in sorted(consumed.difference(read, self.draft.fixed)):
            if self.symbols.species[name].getSBOTerm() == _EMPTY_SET:
                self.draft.fixed.append(name)
                self.draft.notes.append(f"'{name}' is marked as the empty set, so it is held fixed")

    def _add_reaction(self, name: str, sides: _Sides, law: Expr, scope: Scope) -> None:
        draft = self.draft
        split: tuple[Expr, Expr] | None = (law, ZERO)
        if self.symbols.reactions[name].getReversible():
            split = directions(scope.expand(law), draft.parameters)
        if split is None:
            raise ModelError(
                "it is reversible, and its law can be negative but is not a forward term less "
                "a reverse one. Write the two directions as reactions of their own."
            )
        forward, reverse = split
        if reverse == ZERO:
            draft.reactions.append(Reaction(sides, propensity=law, name=name))
            return
        draft.reactions += [
            Reaction(sides, propensity=forward, name=name),
            Reaction(sides[::-1], propensity=reverse, name=f"{name}.reverse"),
        ]
        draft.notes.append(f"split the reversible reaction '{name}' into its two directions")

    def _add_event(self, label: str, event: Any, priority: float, counts: Counts) -> None:
        draft = self.draft
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            draft.notes.append(f"left out event '{label}', which has no trigger")
            return
        given = [(a.getVariable(), a) for a in event.getListOfEventAssignments()]
        values: dict[str, Expr] = {}
        for name, formula in self.symbols.formulas("the assignment to", given).items():
            if name not in self.symbols.species:
                values.update(counts.writes(name, formula))
                continue
            count = counts.of(draft.in_molecules(multiply(formula, self.symbols.volume(name))))
            if count.op != "number" or count.value != round(count.value, 0):
                count = call("round", count)
                draft.notes.append(f"event '{label}' rounds what it assigns to '{name}'")
            values[name] = count
        modern = event.getLevel() > 2
        draft.events.append(
            Event(
                counts.of(self.symbols.formula(trigger.getMath())),
                values,
                name=label,
                fires_at_start=modern and not trigger.getInitialValue(),
                priority=priority,
                persistent=not modern or trigger.getPersistent(),
                values_from_trigger=event.getUseValuesFromTriggerTime(),
            )
        )

    def _is_concentration(self, name: str) -> bool:
        """Many models of counts leave SBML's defaults as they are, so that alone is no sign."""
        species = self.symbols.species[name]
        kinds = self._unit_kinds(species)
        if self.symbols.volume(name) == ONE or kinds & _COUNTED_UNITS:
            return False
        # Antimony writes every starting value as a concentration, in a compartment of its own.
        by_antimony = species.getCompartment() == "default_compartment"
        declared = species.isSetInitialConcentration() and not by_antimony
        return declared or libsbml.UNIT_KIND_MOLE in kinds

    def _unit_kinds(self, species: Any) -> set[int]:
        unit = species.getSubstanceUnits() or self.model.getSubstanceUnits() or "substance"
        definition = self.model.getUnitDefinition(unit)
        if not definition:
            return {libsbml.UnitKind_forName(unit)}
        return {part.getKind() for part in definition.getListOfUnits()}
