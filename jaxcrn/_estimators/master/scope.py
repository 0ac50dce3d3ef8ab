"""The models whose master equation can be written down here."""

from jaxcrn._model.dynamics import Dynamics, Law
from jaxcrn._symbolic.expression import Expr, nodes
from jaxcrn._symbolic.operators import COMPARISONS, LOGIC, REMAINDERS, STAIRCASES
from jaxcrn._symbolic.switching import is_switch, varies_between_switches

_JUMPY = (*COMPARISONS, *STAIRCASES, *REMAINDERS, "locate")


def refusal(dynamics: Dynamics) -> str | None:
    """Why the exact method cannot take a model, or None if nothing in its formulas forbids it."""
    for law in dynamics.laws:
        if _has_hidden_jumps(law):
            return (
                f"the exact method cannot locate the jumps in time of reaction {law.label}. "
                "Compare time itself with each instant, or use method='auto'."
            )
    at_random = _moved_at_random_times(dynamics)
    for reset in dynamics.resets:
        reads_time = any(value.uses_time for _, value in reset.assignments)
        if reads_time and dynamics.state_read(reset.trigger) & at_random:
            return (
                f"event {reset.label} fires at a random time and uses that time in what it sets, "
                "which the exact method's finite set of states cannot hold. Use method='auto'."
            )
    return None


def _has_hidden_jumps(law: Law) -> bool:
    """An ODE solver can step over a pulse whose ends it is not told of."""
    formula = law.propensity
    return isinstance(formula, Expr) and law.thinned and any(map(_jumps, nodes(formula)))


def _jumps(node: Expr) -> bool:
    if node.op in (*LOGIC, "piecewise"):  # a number can stand for a truth
        tested = node.args[1::2] if node.op == "piecewise" else node.args
        return any(map(varies_between_switches, tested))
    return node.op in _JUMPY and not is_switch(node) and varies_between_switches(node)


def _moved_at_random_times(dynamics: Dynamics) -> set[int]:
    """The state entries that reactions change, or that the events which they set off do."""
    moved = {entry for law in dynamics.laws for entry, _ in law.change}
    while True:
        set_off = (r for r in dynamics.resets if dynamics.state_read(r.trigger) & moved)
        more = {entry for reset in set_off for entry, _ in reset.assignments} - moved
        if not more:
            return moved
        moved |= more
