"""Turns a formula with many switches at fixed times into a look-up in a table."""

from functools import cache

import numpy as np

from jaxcrn._symbolic.expression import TIME, Expr, number, rebuild
from jaxcrn._symbolic.operators import compute
from jaxcrn._symbolic.switching import instants, switches, varies_between_switches
from jaxcrn._symbolic.tables import entry, locate, select

MOST_APART = 4  # switches, or timed events, that are compiled one by one


def tabulated(formula: Expr) -> Expr:
    """An equal formula, of one that `isolate_time` has rewritten."""
    if len(instants(formula)) <= MOST_APART:
        return formula

    @cache
    def visit(node: Expr) -> Expr:
        if not node.uses_time:
            return node
        if is_timetable(node) and len(knots := knots_of([node])) > MOST_APART:
            return entry(locate(TIME, knots, knots), compute(node, {}, _one_time_in_each(knots)))
        values, tests = _pieces(node)
        if len(knots := knots_of(tests)) <= MOST_APART:
            return rebuild(node, [visit(arg) for arg in node.args])
        times = _one_time_in_each(knots)
        chosen = np.full(len(times), len(tests))
        for index in reversed(range(len(tests))):
            chosen[np.broadcast_to(compute(tests[index], {}, times), times.shape) != 0] = index
        options = [visit(values[index]) for index in chosen]
        return select(locate(TIME, knots, _jumps(options, knots)), options)

    return visit(formula)


def is_timetable(formula: Expr) -> bool:
    """Whether it reads nothing but time, and changes only at instants that are numbers."""
    plain = not formula.symbols and not varies_between_switches(formula)
    return plain and all(instant.op == "number" for instant in instants(formula))


def knots_of(timetables: list[Expr]) -> np.ndarray:
    """The first time of each stretch in which they all keep their values."""
    knots = []
    for switch in (switch for formula in timetables for switch in switches(formula)):
        instant = switch.args[1].value
        knots += [instant] * (switch.op not in ("gt", "le"))
        knots += [_just_after(instant)] * (switch.op not in ("ge", "lt"))
    return np.unique([knot for knot in knots if np.isfinite(knot)])


def _just_after(instant: float) -> float:
    """Denormal numbers are left out, since a device may flush them to zero."""
    return float(np.nextafter(instant, np.inf)) if instant else float(np.finfo(float).tiny)


def _one_time_in_each(knots: np.ndarray) -> np.ndarray:
    return np.concatenate([[np.nextafter(knots[0] - 1, -np.inf)], knots])


def _pieces(node: Expr) -> tuple[list[Expr], list[Expr]]:
    """Of a chain of choices, the values and the leading tests of time. The rest is a value."""
    values: list[Expr] = []
    tests: list[Expr] = []
    while node.op == "piecewise":
        args = node.args
        for index in range(0, len(args) - 1, 2):
            if not is_timetable(args[index + 1]):
                return [*values, Expr("piecewise", args[index:])], tests
            values.append(args[index])
            tests.append(args[index + 1])
        node = args[-1] if len(args) % 2 else number(np.nan)
    return [*values, node], tests


def _jumps(options: list[Expr], knots: np.ndarray) -> np.ndarray:
    """The knots at which the pieces are not seen to meet, as those of a line through points do."""
    names = sorted(set().union(*(option.symbols for option in options)))
    values = dict(zip(names, 1 + np.random.default_rng(0).random(len(names)), strict=True))
    sides = [
        [compute(option, values, knot) for option in options[index : index + 2]]
        for index, knot in enumerate(knots)
    ]
    before, after = np.array(sides, float).T
    return knots[~np.isclose(before, after, rtol=1e-6, atol=1e-12)]
