"""Finds the parameters whose effect does not pass through a smooth propensity.

The estimators would report zero for such an effect, which is wrong, so none is attempted.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from jaxcrn._model.dynamics import Dynamics
from jaxcrn._model.function import Function
from jaxcrn._model.network import Network
from jaxcrn._symbolic.expression import ZERO, Expr, nodes
from jaxcrn._symbolic.operators import COMPARISONS, KINKS, LOGIC, REMAINDERS, STAIRCASES, compute
from jaxcrn._symbolic.signs import ANY, Ranges


def obstacles(
    network: Network, observables: Mapping[str, Expr | Function], order: int
) -> dict[str, str]:
    """For each entry of θ with no derivative of this order, the reason: "it ..."."""
    dynamics = network._dynamics
    values = dynamics.by_entry(network._theta)
    known = {name: (value, value) for name, value in values.items()}
    ranges = Ranges(known | dict.fromkeys(dynamics.hidden, ANY), dynamics.species)
    found: dict[str, str] = {}

    def block(entries: set[str], reason: str) -> None:
        found.update({entry: reason for entry in entries if entry not in found})

    for name, start in network._start_formulas.items():
        block(dynamics.entries_read(start), f"sets the starting count of '{name}'")
    for reset in dynamics.resets:
        block(dynamics.entries_read(reset.trigger), f"decides when event {reset.label} fires")
        for _, value in reset.assignments:
            block(dynamics.entries_read(value), f"is in a value that event {reset.label} assigns")
    places = [(f"the propensity of {law.label}", law.propensity) for law in dynamics.laws]
    places += [(f"the observable '{name}'", formula) for name, formula in observables.items()]
    for place, formula in places:
        for entries, flaw in _flaws(formula, dynamics, values, ranges, order):
            block(entries, f"moves a {flaw} in {place}")
    return found


def _flaws(
    formula: Expr | Function,
    dynamics: Dynamics,
    values: Mapping[str, float],
    ranges: Ranges,
    order: int,
) -> Iterator[tuple[set[str], str]]:
    """Each jump or corner in a formula, after the entries of θ that move it."""
    if isinstance(formula, Function):
        yield dynamics.entries_of(formula.jumps), "jump"
        if order > 1:
            yield dynamics.entries_of(formula.kinks), "corner"
        return
    for node in nodes(formula):
        if node.op in (*STAIRCASES, *REMAINDERS) or (node.op == "locate" and len(node.value.jumps)):
            yield dynamics.entries_read(node), "jump"
        elif _has_a_corner(node, values, ranges, order):
            yield dynamics.entries_read(node), "corner"
        for test in _tests(node):
            # A test of parameters alone keeps its answer nearby, unless it is a tie.
            fixed = not test.uses_time and test.symbols <= values.keys()
            if not fixed or len({float(compute(side, values)) for side in test.args}) == 1:
                yield dynamics.entries_read(test), "jump"


def _has_a_corner(node: Expr, values: Mapping[str, float], ranges: Ranges, order: int) -> bool:
    """One that time crosses spoils second derivatives, and one that is landed on spoils both."""
    if node.op == "locate" and not node.uses_time:  # in a line through points
        (index,) = node.args
        return not index.symbols <= values.keys() or compute(index, values) in node.value.array
    if node.op not in (*KINKS, "locate") or not node.uses_time or order < 2:
        return False
    # There is none if one side is sure to win at all times, at these values of the parameters.
    spans = sorted(map(ranges, (*node.args, ZERO) if node.op == "abs" else node.args))
    return node.op == "locate" or any(lower[1] > upper[0] for lower, upper in pairwise(spans))


def _tests(node: Expr) -> list[Expr]:
    """The comparisons that a node makes, with a number that stands for a truth compared to 0."""
    if node.op in COMPARISONS:
        return [node]
    if node.op not in (*LOGIC, "piecewise"):
        return []
    truths = node.args[1::2] if node.op == "piecewise" else node.args
    return [Expr("ne", (arg, ZERO)) for arg in truths if arg.op not in (*COMPARISONS, *LOGIC)]
