"""Reads a formula as a product or as a sum, to recognise its form however it was written."""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from jaxcrn._symbolic.expression import ONE, Expr, add, divide, multiply, number


class Monomial(NamedTuple):
    """`weight · constant · Π (species − offset)`, where `constant` has only parameters."""

    weight: float
    constant: Expr
    counts: Counter[tuple[str, float]]

    def vanishes_below(self, name: str, amount: int) -> bool:
        """Whether it is zero wherever there are fewer than `amount` of the species."""
        return all((name, offset) in self.counts for offset in range(amount))


def factors_of(formula: Expr) -> list[Expr]:
    """The parts whose product is `formula`. A divisor `d` appears as `1/d`."""
    if formula.op == "mul":
        return [factor for arg in formula.args for factor in factors_of(arg)]
    if formula.op == "div":
        return [*factors_of(formula.args[0]), divide(ONE, formula.args[1])]
    return [formula]


def as_monomial(formula: Expr, state: Collection[str]) -> Monomial | None:
    """None if it is no such product. `state` has the names that are counts."""
    weight = 1.0
    constants = []
    counts: Counter[tuple[str, float]] = Counter()
    for factor in factors_of(formula):
        shape = (factor.op, *(arg.op for arg in factor.args))
        if factor.uses_time:
            return None
        if shape == ("number",):
            weight *= factor.value
        elif not any(name in state for name in factor.symbols):
            constants.append(factor)
        elif shape == ("symbol",):
            counts[factor.value, 0] += 1
        elif shape == ("add", "symbol", "number"):
            species, shift = factor.args
            counts[species.value, -shift.value] += 1
        else:
            return None
    return Monomial(weight, multiply(*constants), counts)


def linear_form(formula: Expr) -> tuple[dict[Expr, float], float]:
    """The number that multiplies each term of the formula, and the number that is added."""
    terms: dict[Expr, float] = {}
    offset = 0.0
    pending = [(formula, 1.0)]
    while pending:
        node, weight = pending.pop()
        if node.op == "number":
            offset += weight * node.value
        elif node.op in ("add", "neg"):
            pending += [(arg, -weight if node.op == "neg" else weight) for arg in node.args[::-1]]
        elif node.op == "div" and node.args[1].op == "number" and node.args[1].value:
            pending.append((node.args[0], weight / node.args[1].value))
        elif node.op == "mul" and (numbers := [a.value for a in node.args if a.op == "number"]):
            rest = multiply(*(arg for arg in node.args if arg.op != "number"))
            pending.append((rest, weight * math.prod(numbers)))
        else:
            terms[node] = terms.get(node, 0) + weight
    return terms, offset


def collected(formula: Expr) -> Expr:
    """The formula with its like terms, and its numbers, gathered."""
    terms, offset = linear_form(formula)
    weighted = (multiply(number(weight), term) for term, weight in terms.items() if weight)
    return add(*weighted, number(offset))
