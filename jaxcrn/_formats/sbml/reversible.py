"""Splits a net rate into the propensities of its two directions.

Files mark many one-way reactions as reversible, and many one-way laws have a minus sign in them,
as in k·P·(P − 1). So signs are judged by value, on a spread of states, and not by the syntax.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcrn._symbolic.expression import ZERO, Expr, add, divide, multiply, negate
from jaxcrn._symbolic.operators import compute

_PROBES = 512
_COUNTS = (0, 0, 1, 1, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6, 1e9)


class _CannotSplitError(Exception):
    pass


def directions(law: Expr, parameters: Mapping[str, float]) -> tuple[Expr, Expr] | None:
    """The forward and the reverse propensity, or None if the law is not their difference.

    Its symbols that are not parameters are counts. A law that is never negative has no reverse.
    """
    try:
        return _Splitter(law, parameters).split(law, np.ones(_PROBES, bool))
    except _CannotSplitError:
        return None


class _Splitter:
    """Each method takes a part of the law, and the probes at which its value reaches the law's."""

    def __init__(self, law: Expr, parameters: Mapping[str, float]) -> None:
        generator = np.random.default_rng(0)
        self._values: dict[str, Any] = {}
        for name in sorted(law.symbols):
            if name in parameters:
                # A reverse rate constant of zero still makes a reaction, as it may be changed.
                self._values[name] = parameters[name] or 0.5
            else:
                self._values[name] = generator.choice(_COUNTS, _PROBES)
        self._times = 10 ** generator.uniform(-3, 6, _PROBES)

    def split(self, formula: Expr, matters: np.ndarray) -> tuple[Expr, Expr]:
        seen = self._signs(formula)[matters]
        if (seen >= 0).all():
            return formula, ZERO
        if (seen <= 0).all():
            return ZERO, negate(formula)
        if formula.op == "neg":
            return self.split(formula.args[0], matters)[::-1]
        if formula.op == "add":
            forward, reverse = zip(*(self.split(arg, matters) for arg in formula.args), strict=True)
            return add(*forward), add(*reverse)
        if formula.op == "piecewise":  # every second argument is a condition, which both keep
            parts = [
                (a, a) if n % 2 else self.split(a, matters) for n, a in enumerate(formula.args)
            ]
            forward, reverse = zip(*parts, strict=True)
            return Expr("piecewise", forward), Expr("piecewise", reverse)
        if formula.op in ("mul", "div"):
            return self._split_product(formula, matters)
        raise _CannotSplitError

    def _split_product(self, product: Expr, matters: np.ndarray) -> tuple[Expr, Expr]:
        """At a factor that leaves the rest with one sign. A divisor cannot be that factor."""
        args = product.args
        for index in range(len(args) if product.op == "mul" else 1):
            rest = self._signs(multiply(*args[:index], *args[index + 1 :]))
            if len({*rest[matters]} - {0}) == 1:
                sides = self.split(args[index], matters & (rest != 0))
                forward, reverse = (_with(product, index, side) for side in sides)
                if rest[matters].max() > 0:
                    return forward, reverse
                return negate(reverse), negate(forward)
        raise _CannotSplitError

    def _signs(self, formula: Expr) -> np.ndarray:
        values = compute(formula, self._values, self._times)
        return np.sign(np.nan_to_num(np.broadcast_to(values, _PROBES)))


def _with(product: Expr, index: int, factor: Expr) -> Expr:
    if factor == ZERO:
        return ZERO
    if product.op == "div":
        return divide(factor, product.args[1])
    return multiply(*product.args[:index], factor, *product.args[index + 1 :])
