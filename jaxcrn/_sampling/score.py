"""The score of a path, ∇ log(likelihood), and its derivative, added up inside the loop.

Each law keeps sums for its own parameters only, so the loop does no dense work.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._arrays import flatten, gather_sums
from jaxcrn._engine.jobs import Records
from jaxcrn._engine.lane import Stride, Tally
from jaxcrn._kinetics.groups import Group
from jaxcrn._kinetics.terms import Terms
from jaxcrn._sampling.problem import Problem

_INSIDE = 0.618  # of an interval: a point that no switch or period of a model is likely to hit


class Score(Tally):
    """Its state has, for each group, the sums of first derivatives, and those of second or None.

    Thinning is part of the likelihood: a draw is accepted with the chance rate/ceiling. The ceiling
    counts as a constant. Headroom keeps the score of a rejection bounded.
    """

    headroom = 2.0

    def __init__(self, problem: Problem) -> None:
        self.program = problem.program(derivatives=True)
        self.terms = Terms(self.program.layout.kinetics)
        self.groups = self.terms.kinetics.varied
        self.second = problem.order == 2
        self.step_cost = 1 + problem.order / 2  # against a plain step

    @property
    def size(self) -> int:
        """How many numbers its state is."""
        pairs = len(self.terms.pairs_of(self.groups)) if self.second else 0
        return len(self.terms.slope_parameter) + pairs

    def start(self, key: Array, given: Any) -> Any:
        real = self.program.target.real
        return [(g.zeros(1, real), g.zeros(2, real) if self.second else None) for g in self.groups]

    def update(self, tally: Any, stride: Stride) -> Any:
        length = jnp.where(stride.advances, stride.until - stride.time, 0)
        inverse = 1 / jnp.where(stride.jumpers != 0, stride.rate, stride.rate - stride.width)
        inverse = jnp.where(stride.advances & stride.drawn & jnp.isfinite(inverse), inverse, 0)
        when = jnp.where(stride.drawn, stride.until, stride.time + _INSIDE * length)

        def added(group: Group, sums: Any) -> Any:
            chosen = jnp.where(group.positions == stride.position, inverse, 0)
            time = when if group.thinned else stride.time
            return self._add(group, sums, stride.states[0], stride.theta[0], time, length, chosen)

        return list(map(added, self.groups, tally))

    def _add(
        self, group: Group, sums: Any, state: Any, theta: Array, time: Any, length: Any, chosen: Any
    ) -> Any:
        """Adds an interval. `chosen` is d log(chance)/d rate for the draw that ends it, or 0."""
        weight = chosen if group.thinned else chosen - length
        # A reaction that cannot fire leaves no trace in the score, though it may have an effect.
        weight = jnp.where((group.rate(state, theta, time) == 0) & (length > 0), np.nan, weight)

        def weighed(sums: list[Array], derivatives: list[Array]) -> list[Array]:
            """A derivative of zero adds nothing, even where the weight is NaN."""
            pairs = zip(sums, derivatives, strict=True)
            return [jnp.where(new != 0, old + weight * new, old) for old, new in pairs]

        scores, bends = sums
        slopes = group.slopes(state, theta, time)
        if self.second:
            products = _products(group, [chosen * slope for slope in slopes])
            bends = jax.tree.map(jnp.subtract, bends, products)
            if group.curved:
                bends = weighed(bends, group.curvatures(state, theta, time))
        return weighed(scores, slopes), bends

    def read(self, tally: Any, state: Array, theta: Array, since: Array, stop: Array) -> Any:
        """The score [parameter] at a stop, and the terms of its derivative for `by_pair`."""
        length = stop - since
        nothing = jnp.zeros(())
        sums = [
            self._add(group, sums, state, theta, since + _INSIDE * length, length, nothing)
            for group, sums in zip(self.groups, tally, strict=True)
        ]
        score = self.terms.by_parameter(flatten([first for first, _ in sums]))
        return score, (flatten([second for _, second in sums]) if self.second else None)

    def by_pair(self, bends: Array) -> Array:
        return gather_sums(bends, self.terms.pairs_of(self.groups), len(self.terms.rows))

    def read_all(self, records: Records, theta: Array, stops: Array) -> Any:
        """At every stop of every job: the score, NaN where it is not valid, and its derivative."""

        def read(tally: Any, state: Array, since: Array, stop: Array) -> Any:
            score, bends = self.read(tally, state, theta, since, stop)
            if not self.second:
                return score, None
            bend = self.by_pair(bends)
            # Adding 0 × a second derivative carries its NaN to the parameter that caused it.
            return score + 0 * bend[np.diag(self.terms.pair_number)], bend

        assert records.since is not None
        stops = jnp.broadcast_to(stops, records.since.shape)
        states = records.states[:, :, 0]
        return jax.vmap(jax.vmap(read))(records.tally, states, records.since, stops)


def _products(group: Group, slopes: list[Array]) -> list[Array]:
    """For each of the group's pairs. The slopes come apart, or all in one vector."""
    firsts, seconds = group.pairs
    if len(slopes) == len(group.slots):
        return [slopes[a] * slopes[b] for a, b in zip(firsts, seconds, strict=True)]
    (vector,) = slopes
    return [vector[firsts] * vector[seconds]]
