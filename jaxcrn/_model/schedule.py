"""The times of `Event.at` and `Event.every`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jaxcrn._errors import ModelError
from jaxcrn._symbolic.expression import Expr, number
from jaxcrn._symbolic.operators import compute
from jaxcrn._symbolic.parser import as_expr
from jaxcrn._text import listing


@dataclass(frozen=True)
class Schedule:
    """A list of times; or, with a `period`, the first time alone."""

    times: tuple[Expr, ...]
    period: Expr | None = None

    @staticmethod
    def at(times: Any) -> "Schedule":
        is_list = isinstance(times, Iterable) and not isinstance(times, str)
        is_list &= getattr(times, "ndim", None) != 0
        given = [_time(t) for t in (times if is_list else [times])]
        # Numbers in order, and together, can share one table.
        numbers = sorted((time for time in given if time.op == "number"), key=lambda t: t.value)
        return Schedule((*numbers, *(time for time in given if time.op != "number")))

    @staticmethod
    def every(period: Any, first: Any) -> "Schedule":
        period = _time(period)
        if period.op == "number":
            check_time(period.value, is_period=True)
        return Schedule((_time(first),), period)

    def __str__(self) -> str:
        if self.period:
            return f"every {self.period} from time {self.times[0]}"
        return f"at time {listing(map(str, self.times), 4)}" if self.times else "at no time"


def _time(given: Any) -> Expr:
    time = as_expr(given)
    if time.symbols or time.uses_time or time.is_random:
        return time
    value = float(compute(time, {}))
    check_time(value, is_period=False)
    return number(value)


def check_time(value: float, is_period: bool) -> None:
    if is_period and not 0 < value < float("inf"):
        raise ModelError(f"its period is {value:g}, and must be finite and above 0")
    if not value >= 0:
        raise ModelError(
            f"its times and its period cannot be negative or NaN, but one is {value:g}"
        )
