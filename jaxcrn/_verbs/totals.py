"""What a run has sampled so far."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcrn._sampling.moments import Moments


class Totals(NamedTuple):
    """The statistics of consecutive samples.

    Attributes:
        steps: What they took. Pilots are left out.
        target: Where the round under way ends, or 0 if a fixed number of samples was asked for.
    """

    moments: Moments
    steps: int = 0
    target: int = 0

    @property
    def samples(self) -> int:
        return int(self.moments.samples)

    def merged(self, later: "Totals") -> "Totals":
        return Totals(self.moments.merged(later.moments), self.steps + later.steps, self.target)

    def as_fields(self) -> dict[str, Any]:
        return {**self.moments._asdict(), "steps": self.steps, "target": self.target}

    @staticmethod
    def of_fields(fields: Mapping[str, Any]) -> "Totals":
        moments = Moments(int(fields["samples"]), *(fields[name] for name in Moments._fields[1:]))
        return Totals(moments, int(fields["steps"]), int(fields["target"]))
