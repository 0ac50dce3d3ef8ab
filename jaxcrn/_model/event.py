"""An event: a sudden change that a condition sets off."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from jaxcrn._calls import public
from jaxcrn._errors import ModelError, located
from jaxcrn._model.names import Names
from jaxcrn._symbolic.expression import Expr
from jaxcrn._symbolic.parser import Formula, as_expr


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Event:
    """Sets species or parameters at each instant when `trigger` turns from false to true.

    Args:
        trigger: A condition on time, counts or both, such as `"time >= 25"` or `"P > 30"`.
        assignments: New values by name, as numbers or formulas. All are computed before any is set.
        name: What messages call the event.
        fires_at_start: Whether a trigger that already holds at time 0 sets the event off.
        priority: Of events set off together, the highest runs first; ties run in the order listed.
        persistent: Whether it still runs if an earlier event has made its trigger false again.
        values_from_trigger: Whether the new values are computed when the event is set off, rather
            than when its turn comes.
    """

    trigger: Expr
    assignments: Mapping[str, Expr]
    name: str | None
    fires_at_start: bool
    priority: float
    persistent: bool
    values_from_trigger: bool

    @public
    def __init__(
        self,
        trigger: str | Expr,
        assignments: Mapping[str, Formula],
        *,
        name: str | None = None,
        fires_at_start: bool = True,
        priority: float = 0.0,
        persistent: bool = True,
        values_from_trigger: bool = True,
    ) -> None:
        with located(f"event {name or trigger!r}"):
            if not isinstance(trigger, str | Expr):
                raise ModelError("the trigger must be a condition, such as 'time >= 25'")
            if not isinstance(assignments, Mapping):
                raise ModelError("the assignments must be a dict, such as {'X': 0}")
            values = {target: as_expr(value) for target, value in assignments.items()}
            if not isinstance(priority, Real):
                raise ModelError(f"the priority must be a number, not {priority!r}")
            vars(self).update(  # the class is frozen
                trigger=as_expr(trigger),
                assignments=Names("target", values),
                name=name,
                fires_at_start=bool(fires_at_start),
                priority=float(priority),
                persistent=bool(persistent),
                values_from_trigger=bool(values_from_trigger),
            )

    @property
    def label(self) -> str:
        """How a message refers to the event."""
        return f"'{self.name or self.trigger}'"

    def __repr__(self) -> str:
        name = f", name={self.name!r}" if self.name else ""
        return f"Event({self.trigger!r}, {self.assignments!r}{name})"
