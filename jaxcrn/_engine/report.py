"""What a run cost, and the first thing that went wrong in it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcrn._arrays import choose, namespace
from jaxcrn._engine.jobs import Inputs, Jobs
from jaxcrn._engine.lane import Halt


class Fault(NamedTuple):
    """Where a job failed. `halt` is 0 if none did. Short jobs repeat their legs to make four."""

    halt: Array
    event: Array
    time: Array
    end: Array
    states: Array
    theta: Array


class Report(NamedTuple):
    """What every kernel returns beside its result.

    Attributes:
        steps: Path-steps taken; a coupled step of n paths counts n.
        offered: Path-steps that the lanes had room for, idle ones included.
    """

    steps: Array
    offered: Array
    fault: Fault

    @staticmethod
    def empty(values: Inputs | Jobs) -> "Report":
        """Of a run that has done nothing yet. `values` gives the sizes of the state and of θ."""
        xp = namespace(values.state)
        fault = Fault(
            halt=xp.zeros((), np.int32),
            event=xp.zeros((), np.int32),
            time=xp.zeros(()),
            end=xp.zeros(()),
            states=xp.zeros((4, values.state.shape[-1])),
            theta=xp.zeros((4, values.theta.shape[-1])),
        )
        return Report(xp.zeros((), np.int64), xp.zeros((), np.int64), fault)

    @property
    def failed(self) -> Array:
        return self.fault.halt != 0

    def incomplete_if(self, test: Array) -> "Report":
        """Asks the launcher to run the batch again, with the kernel's `in_full` form."""
        halt = namespace(test).where(test & ~self.failed, Halt.INCOMPLETE, self.fault.halt)
        return self._replace(fault=self.fault._replace(halt=halt.astype(np.int32)))

    def then(self, later: "Report") -> "Report":
        """Of both runs together."""
        fault = choose(self.failed, self.fault, later.fault)
        return Report(self.steps + later.steps, self.offered + later.offered, fault)
