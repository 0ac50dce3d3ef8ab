"""What goes into a pool, and what comes out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Inputs(NamedTuple):
    """The values that a kernel takes at run time, so that new ones compile nothing.

    Attributes:
        state: At `begin`.
        times: Of the outputs.
        begin: Time 0, or an earlier one if paths first run in to a steady state.
    """

    theta: Any
    state: Any
    times: Any
    max_steps: Any
    begin: Any = np.float64(0)

    @property
    def duration(self) -> Any:
        return self.times[-1] - self.begin

    def paths(self, keys: Array, count: Array, stops: Array | None = None) -> "Jobs":
        """One plain path from the start for each key. By default it stops at the outputs."""
        return self.nested(keys, count, jnp.reshape(self.begin, 1), self.state[None, None], stops)

    def nested(
        self, keys: Array, count: Array, time: Array, states: Array, stops: Array | None = None
    ) -> "Jobs":
        """Coupled paths that start part of the way through. `states` is [job, leg, entry]."""
        stops = self.times[None] if stops is None else stops
        return Jobs(count, keys, time, states, self.theta[None, None], stops, self.max_steps)


class Jobs(NamedTuple):
    """A padded queue, of which the first `length` are real.

    Every array but `key` may have one row, which all jobs then share.

    Attributes:
        state: [job, leg, entry]
        theta: [job, leg, entry], where the legs may share one row too.
        stops: [job, stop], the increasing times at which to record. The job ends at the last.
        given: What each job's tally starts from.
        grid: If given, `stops` has one row, which holds a table [stop, job] of this shape and then
            padding, and the records are laid out likewise. One kernel then serves any number of
            stops.
    """

    length: Array
    key: Array
    time: Array
    state: Array
    theta: Array
    stops: Array
    max_steps: Array
    given: Any = None
    grid: tuple[Any, Any] | None = None


class Records(NamedTuple):
    """Arrays of [job, stop, ...].

    Attributes:
        reached: False for padding, and after the legs have merged.
        tally: As of the stop. The last stop has the tally at which a merged job ended.
        steps: [job], in all.
    """

    reached: Array
    states: Array
    tally: Any
    steps: Any = None


class Marks(NamedTuple):
    """A padded queue of what tallies emitted, with the job that each came from."""

    length: Array
    job: Array
    content: Any
