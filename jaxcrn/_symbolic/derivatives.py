"""Formulas that stand for a derivative, which JAX takes when they are evaluated."""

from collections.abc import Collection, Mapping, Sequence

from jaxcrn._symbolic.expression import (
    DRAWS,
    ZERO,
    Expr,
    add,
    multiply,
    nodes,
    number,
    rebuild,
    replaced,
    subtract,
    symbol,
)
from jaxcrn._symbolic.operators import COMPARISONS


def derivative(formula: Expr, names: Sequence[str]) -> Expr:
    """In each of these symbols in turn, with draws and comparisons held as they are.

    The node's arguments are the parts that are held, so that whatever reads the formula finds them.
    Its value is a template of those, by number, and the numbers to differentiate in.
    """
    held = {symbol(name): place for place, name in enumerate(dict.fromkeys(names))}

    def template_of(node: Expr) -> Expr:
        if node.op == "number":
            return node
        if not node.args or node.op in (*DRAWS, *COMPARISONS) or node.symbols.isdisjoint(names):
            return symbol(str(held.setdefault(node, len(held))))
        return rebuild(node, [template_of(arg) for arg in node.args])

    places = tuple(held[symbol(name)] for name in names)
    terms = map(template_of, formula.args if formula.op == "add" else [formula])
    template = add(*(term for term in terms if all(str(n) in term.symbols for n in places)))
    return ZERO if template == ZERO else Expr("derivative", tuple(held), (template, places))


def held_parts(formula: Expr, names: Collection[str]) -> tuple[Expr, dict[str, Expr]]:
    """The formula with a symbol for each part that has no derivative in these, and those parts."""
    moves: dict[Expr, bool] = {}
    for node in nodes(formula):
        is_open = node.op not in ("frozen", *COMPARISONS) and any(map(moves.get, node.args))
        moves[node] = is_open or (node.op == "symbol" and node.value in names)
    held = [
        arg for node in moves if moves[node] for arg in node.args if arg.args and not moves[arg]
    ]
    parts = {f"held {number}": part for number, part in enumerate(dict.fromkeys(held))}
    return replaced(formula, {part: symbol(name) for name, part in parts.items()}), parts


def frozen(formula: Expr) -> Expr:
    """With the same value, and no derivative."""
    return Expr("frozen", (formula,))


def increment(formula: Expr) -> Expr:
    """With the same derivatives, and the value 0."""
    return subtract(formula, frozen(formula))


def taylor(coefficients: Mapping[tuple[str, ...], Expr]) -> Expr:
    """A formula with the value 0 and these derivatives, by one name or by an unordered pair."""
    terms = []
    for names, value in coefficients.items():
        half = number(0.5 if len(set(names)) < len(names) else 1)
        terms.append(multiply(half, value, *(increment(symbol(name)) for name in names)))
    return add(*terms)
