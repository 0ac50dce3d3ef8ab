"""The models whose master equation can be written down here."""

from jaxcrn._model.dynamics import Dynamics
from jaxcrn._symbolic.expression import Expr
from jaxcrn._symbolic.switching import has_hidden_jumps


def refusal(dynamics: Dynamics) -> str | None:
    """Why the exact method cannot take a model, or None if nothing in its formulas forbids it."""
    if dynamics.integrals:
        return (
            "the exact method takes integral() and first() only as terms of a sum, and not inside "
            "other formulas. Use method='auto'."
        )
    for law in dynamics.laws:
        # An ODE solver can step over a pulse whose ends it is not told of.
        if isinstance(law.propensity, Expr) and has_hidden_jumps(law.propensity):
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


def _moved_at_random_times(dynamics: Dynamics) -> set[int]:
    """The state entries that reactions change, or that the events which they set off do."""
    moved = {entry for law in dynamics.laws for entry, _ in law.change}
    while True:
        set_off = (r for r in dynamics.resets if dynamics.state_read(r.trigger) & moved)
        more = {entry for reset in set_off for entry, _ in reset.assignments} - moved
        if not more:
            return moved
        moved |= more
