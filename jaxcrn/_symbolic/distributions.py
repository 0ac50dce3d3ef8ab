"""The distributions that a formula can draw from: their densities and moments, as formulas.

A draw is a node whose operator is in `DRAWS`. Its value is a serial number, which keeps two
appearances of `poisson(2)` in one formula apart.
"""

import math
from collections.abc import Iterator

from jaxcrn._errors import ModelError
from jaxcrn._symbolic.expression import (
    DRAWS,
    ONE,
    ZERO,
    Expr,
    add,
    divide,
    fold,
    multiply,
    nodes,
    number,
    rebuild,
    replaced,
    substitute,
    subtract,
)
from jaxcrn._symbolic.factors import polynomial_in
from jaxcrn._symbolic.operators import call
from jaxcrn._symbolic.parser import parse

DISCRETE = ("poisson", "binomial", "geometric")

# In x and the arguments a and b, without the terms that no differentiable argument is in. A count
# of zero adds nothing, whatever its logarithm is. At the edge of its range, an argument has no
# score, and the corner of `max` makes its derivative NaN there.
_LOG_DENSITIES = {
    "poisson": "x*log(if(x > 0, a, 1)) - max(a, 0)",
    "binomial": "x*log(if(x > 0, b, 1)) + (a - x)*log(if(x < a, 1 - b, 1))"
    " + if(a > 0, 0*max(b, 0) + 0*min(b, 1), 0)",
    "geometric": "x*log(if(x > 0, a, 1)) - (x + 1)*log(1 + max(a, 0))",
    "normal": "-log(b) - ((x - a)/b)^2/2",
    "lognormal": "-log(b) - ((log(x) - a)/b)^2/2",
    "gamma": "a*log(x) - x/b - a*log(b) - lgamma(a)",
    "exponential": "log(a) - a*x",
}
# Each as a formula of a draw z whose own arguments are these.
_STANDARD_FORMS = {
    "normal": ("a + b*z", "0", "1"),
    "lognormal": ("exp(a + b*z)", "0", "1"),
    "gamma": ("b*z", "a", "1"),
    "exponential": ("z/a", "1"),
    "uniform": ("a + (b - a)*z", "0", "1"),
}


def draws_in(formula: Expr) -> list[Expr]:
    """Each after those in its own arguments."""
    return [node for node in nodes(formula) if node.op in DRAWS] if formula.is_random else []


def outermost_draws(formula: Expr) -> Iterator[Expr]:
    if formula.op in DRAWS:
        yield formula
    elif formula.is_random:
        yield from dict.fromkeys(draw for arg in formula.args for draw in outermost_draws(arg))


def outside_draws(formula: Expr) -> Expr:
    """What is left of a formula once each draw has been made."""
    return replaced(formula, dict.fromkeys(outermost_draws(formula), ONE))


def renumbered(formula: Expr, serials: Iterator[int]) -> Expr:
    """With new serial numbers, so that it shares no draw with another formula."""

    def renew(node: Expr, args: list[Expr]) -> Expr:
        is_draw = node.op in DRAWS
        return Expr(node.op, tuple(args), next(serials)) if is_draw else rebuild(node, args)

    return fold(formula, renew) if formula.is_random else formula


def _filled(template: str, draw: Expr, **others: Expr) -> Expr:
    def function(name: str, *args: Expr) -> Expr:
        return Expr(name, args) if name == "lgamma" else call(name, *args)

    return substitute(parse(template, function), dict(zip("ab", draw.args, strict=False)) | others)


def log_density(draw: Expr) -> Expr:
    """At the value drawn, up to terms with no derivative. A uniform draw has none."""
    return _filled(_LOG_DENSITIES[draw.op], draw, x=draw)


def standardised(draw: Expr, variate: Expr) -> tuple[Expr, Expr]:
    """A continuous draw as a formula of `variate`, and the draw that stands for that."""
    template, *arguments = _STANDARD_FORMS[draw.op]
    op = "normal" if draw.op == "lognormal" else draw.op
    standard = Expr(op, tuple(_filled(text, draw) for text in arguments), draw.value)
    return _filled(template, draw, z=variate), standard


def with_means(formula: Expr) -> Expr:
    """With each draw at its mean, or at the nearest whole number to that if it is a count."""

    def typical(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        if node.op not in DRAWS:
            return node
        return call("round", moment(node, 1)) if node.op in DISCRETE else moment(node, 1)

    return fold(formula, typical) if formula.is_random else formula


def moment(draw: Expr, order: int) -> Expr:
    """E[draw^order], as a formula of its arguments."""
    a, b = (*draw.args, ONE)[:2]
    if draw.op == "lognormal":
        spread = multiply(number(order**2 / 2), b, b)
        return call("exp", add(multiply(number(order), a), spread))
    if draw.op == "gamma":
        return multiply(*(add(a, number(n)) for n in range(order)), *[b] * order)
    if draw.op == "exponential":
        return divide(number(math.factorial(order)), multiply(*[a] * order))
    if draw.op == "uniform":
        products = (multiply(*[a] * n, *[b] * (order - n)) for n in range(order + 1))
        return divide(add(*products), number(order + 1))
    if draw.op == "normal":
        weights = {
            n: math.comb(order, n) * math.prod(range(1, n, 2)) for n in range(0, order + 1, 2)
        }
        return add(*(multiply(number(w), *[a] * (order - n), *[b] * n) for n, w in weights.items()))
    terms = (
        multiply(number(_stirling(order, n)), _factorial_moment(draw, n))
        for n in range(1, order + 1)
    )
    return add(*terms) if order else ONE


def _factorial_moment(draw: Expr, order: int) -> Expr:
    """E[x(x − 1)···], with so many factors."""
    if draw.op == "binomial":
        trials, chance = draw.args
        return multiply(*(subtract(trials, number(n)) for n in range(order)), *[chance] * order)
    weight = math.factorial(order) if draw.op == "geometric" else 1
    return multiply(number(weight), *draw.args * order)


def _stirling(size: int, parts: int) -> int:
    """Of the second kind, which turn factorial moments into plain ones."""
    signed = ((-1) ** (parts - n) * math.comb(parts, n) * n**size for n in range(parts + 1))
    return sum(signed) // math.factorial(parts)


def expected(formula: Expr) -> Expr:
    """The mean over its draws, as a formula of everything else. It must be a polynomial in them."""
    while draws := draws_in(formula):
        draw = draws[-1]  # which is in no other's arguments
        if (powers := polynomial_in(formula, draw)) is None:
            raise ModelError(
                f"its mean has no closed form: {draw} may only be added, multiplied, or raised to "
                "a small whole power"
            )
        formula = add(*(multiply(c, moment(draw, n)) for n, c in enumerate(powers) if c != ZERO))
    return formula
