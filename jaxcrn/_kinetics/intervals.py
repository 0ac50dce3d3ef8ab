"""Interval arithmetic: the range that a formula can take over a stretch of time."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._kinetics.formulas import operations
from jaxcrn._symbolic.expression import Expr, fold
from jaxcrn._symbolic.operators import operate
from jaxcrn._symbolic.switching import is_switch

Range = tuple[Any, Any]

_RISING = ("exp", "sinh", "tanh", "atan", "asinh", "floor", "ceil", "trunc", "round", "sign")
# Monotonic on a domain. Ranges are loose, so one may stray outside it while the formula does not.
_DOMAINS = {
    "log": (0, np.inf),
    "sqrt": (0, np.inf),
    "acosh": (1, np.inf),
    "asin": (-1, 1),
    "acos": (-1, 1),
    "atanh": (-1, 1),
}


def upper_bound(
    formula: Expr, look_up: Callable[[str], Any], start: Array, end: Array, real: Any
) -> Array:
    """A value that `formula` does not exceed from `start` to `end`, with no switch in between."""
    _, high = bounds(formula, look_up, start, end, real)
    return high * real(1 + 16 * np.finfo(real).eps)  # covers the rounding of the bound itself


def bounds(
    formula: Expr, look_up: Callable[[str], Any], start: Array, end: Array, real: Any
) -> Range:
    """The range of `formula` from `start` to `end`, with no switch in between."""
    ops = operations(real)

    def combine(node: Expr, args: list[Range]) -> Range:
        if node.op == "time":
            return start, end
        if node.uses_time and not is_switch(node):
            return _range(node, args, ops)
        if node.op in ("number", "symbol"):
            value = real(node.value) if node.op == "number" else look_up(node.value)
        else:
            value = operate(node, [low for low, _ in args], ops)
        return value, value

    return fold(formula, combine)


def _range(node: Expr, args: list[Range], ops: Any) -> Range:
    """Of a node, from those of its arguments."""
    op = node.op
    low, high = args[0]
    if op in _RISING or op in ("add", "min", "max", "locate", "phi"):
        lows, highs = zip(*args, strict=True)
        return operate(node, lows, ops), operate(node, highs, ops)
    if op in ("entry", "linear"):
        return _looked_up(node, args, ops)
    if op == "guard":
        met = args[1][1] != 0
        return jnp.where(met, low, jnp.minimum(low, 0)), jnp.where(met, high, 0)
    if op in _DOMAINS:
        return _hull(*(ops[op](jnp.clip(end, *_DOMAINS[op])) for end in (low, high)))
    if op == "neg":
        return -high, -low
    if op in ("abs", "cosh"):
        return _hull(*(ops[op](end) for end in _magnitude(args[0])))
    if op == "mul":
        return reduce(_product, args)
    if op == "div":
        return _product(args[0], _reciprocal(args[1]))
    if op == "pow":
        return _power(args[0], args[1], ops)
    if op in ("sin", "cos"):
        crest = np.pi / 2 if op == "sin" else 0.0
        least, most = _hull(ops[op](low), ops[op](high))
        return (
            jnp.where(_holds(args[0], crest + np.pi, 2 * np.pi), -1, least),
            jnp.where(_holds(args[0], crest, 2 * np.pi), 1, most),
        )
    if op == "tan":
        return _unless(_holds(args[0], np.pi / 2, np.pi), (jnp.tan(low), jnp.tan(high)))
    if op == "factorial":  # its one minimum, 0.8856, lies near 0.46
        least, most = _hull(ops[op](low), ops[op](high))
        return _unless(low <= -1, (jnp.where(low < 0.47, 0.88, least), most))
    if op in ("mod", "rem"):
        return _remainder(op, args[0], args[1])
    if op == "piecewise":
        return _piecewise(args)
    surely, possibly = _condition(op, args)
    return ops["ne"](surely, False), ops["ne"](possibly, False)


def _looked_up(node: Expr, args: list[Range], ops: Any) -> Range:
    """Within one row of a table the ends give the range, and across rows the whole table does."""
    first, last = args[-1]
    if first is last and node.op == "entry":  # the same object again tells later nodes so too
        value = operate(node, [first], ops)
        return value, value
    least, most = _hull(*(operate(node, ends, ops) for ends in zip(*args, strict=True)))
    values = np.atleast_2d(node.value.array)[-1]
    return (
        jnp.where(first == last, least, float(values.min())),
        jnp.where(first == last, most, float(values.max())),
    )


def _hull(*values: Any) -> Range:
    return reduce(jnp.minimum, values), reduce(jnp.maximum, values)


def _unless(unbounded: Any, known: Range) -> Range:
    return jnp.where(unbounded, -np.inf, known[0]), jnp.where(unbounded, np.inf, known[1])


def _holds(span: Range, point: float, period: float) -> Array:
    """Whether the span holds `point`, give or take whole periods."""
    return jnp.floor((span[1] - point) / period) >= jnp.ceil((span[0] - point) / period)


def _magnitude(span: Range) -> Range:
    low, high = span
    return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)


def _product(a: Range, b: Range) -> Range:
    return _hull(*(jnp.where((x == 0) | (y == 0), 0, x * y) for x in a for y in b))


def _reciprocal(span: Range) -> Range:
    low, high = span
    # A divisor that starts at zero and rises, as time does, keeps its sign.
    top = jnp.where(low == 0, np.inf, jnp.divide(1, low))
    return _unless((low < 0) & (high >= 0), (jnp.divide(1, high), top))


def _power(base: Range, exponent: Range, ops: Any) -> Range:
    """Extremes lie at the corners, or where the base is zero."""
    whole = (exponent[0] == exponent[1]) & (exponent[0] == jnp.floor(exponent[0]))
    low, high = (jnp.where(whole, end, jnp.maximum(end, 0)) for end in base)
    corners = [ops["pow"](x, y) for x in (low, high, jnp.clip(0, low, high)) for y in exponent]
    return _unless((low < 0) & (high >= 0) & (exponent[0] < 0), _hull(*corners))


def _remainder(op: str, top: Range, bottom: Range) -> Range:
    """A sawtooth: it rises within one tooth, and otherwise may take any value of a tooth."""
    whole, rest = (jnp.floor, jnp.mod) if op == "mod" else (jnp.trunc, jnp.fmod)
    one_tooth = (bottom[0] == bottom[1]) & (whole(top[0] / bottom[0]) == whole(top[1] / bottom[0]))
    near = rest(top[0], bottom[0]), rest(top[1], bottom[0])
    size = _magnitude(bottom)[1]
    signed = bottom if op == "mod" else top
    far = jnp.where(signed[0] < 0, -size, 0), jnp.where(signed[1] > 0, size, 0)
    one_tooth &= near[0] <= near[1]
    return jnp.where(one_tooth, near[0], far[0]), jnp.where(one_tooth, near[1], far[1])


def _truth(span: Range) -> Range:
    """Whether a value is surely, and whether it is possibly, other than zero."""
    return (span[0] > 0) | (span[1] < 0), (span[0] != 0) | (span[1] != 0)


def _condition(op: str, args: list[Range]) -> Range:
    """Whether a comparison or a logical operator surely, and whether it possibly, holds."""
    if op in ("gt", "ge"):
        return _condition("lt" if op == "gt" else "le", args[::-1])
    if op in ("lt", "le"):
        (left_low, left_high), (right_low, right_high) = args
        less = jnp.less if op == "lt" else jnp.less_equal
        return less(left_high, right_low), less(left_low, right_high)
    if op in ("eq", "ne"):
        differ = _truth((args[0][0] - args[1][1], args[0][1] - args[1][0]))
        return differ if op == "ne" else (~differ[1], ~differ[0])
    surely, possibly = zip(*map(_truth, args), strict=True)
    if op == "not":
        return ~possibly[0], ~surely[0]
    if op == "xor":
        known = reduce(jnp.logical_and, map(jnp.equal, surely, possibly))
        value = reduce(jnp.logical_xor, surely)
        return known & value, ~known | value
    join = jnp.logical_and if op == "and" else jnp.logical_or
    return reduce(join, surely), reduce(join, possibly)


def _piecewise(args: list[Range]) -> Range:
    low, high = args[-1] if len(args) % 2 else (np.inf, -np.inf)
    for index in reversed(range(len(args) // 2)):
        value = args[2 * index]
        surely, possibly = _truth(args[2 * index + 1])
        low = jnp.where(surely, value[0], jnp.where(possibly, jnp.fmin(value[0], low), low))
        high = jnp.where(surely, value[1], jnp.where(possibly, jnp.fmax(value[1], high), high))
    return low, high
