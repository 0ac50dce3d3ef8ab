"""The half of `guided` that runs on the device."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._arrays import ceil_div
from jaxcrn._engine import pool, random
from jaxcrn._engine.jobs import Inputs, Records
from jaxcrn._engine.report import Report
from jaxcrn._estimators.guide import design, mesh, residual, solve
from jaxcrn._estimators.guide.basis import Frame
from jaxcrn._estimators.guide.solve import Guide
from jaxcrn._sampling.sampler import Draw, Sampler
from jaxcrn._sampling.score import Score

_CHUNK = 128  # paths that are weighed together


@dataclass(frozen=True)
class GuidedSampler(Sampler):
    """Its tuning is the `Guide`."""

    frame: Frame
    pieces: int

    rounding = 1e-11

    @cached_property
    def _score(self) -> Score:
        return Score(self.problem)

    @property
    def _stops_each(self) -> int:
        """For each piece. With events, a path is read just before a time and also at it."""
        return 2 if self.problem.dynamics.resets else 1

    @property
    def _local_size(self) -> int:
        """About the most numbers that an array holds for one state."""
        problem = self.problem
        jumps = problem.times * problem.columns * (1 + len(problem.wrt) * (problem.order == 2))
        return max((len(problem.dynamics.laws) + 1) * max(self.frame.size, jumps), problem.outputs)

    @property
    def states(self) -> int:
        """How many the guide is fitted on, in each piece."""
        most = 512 if self.frame.size <= 32 else 1024
        return max(self.problem.target.capacity(most, self._local_size, share=8), 64)

    @property
    def pilot_paths(self) -> int:
        records = self.pieces * self._stops_each * (len(self.problem.dynamics.state) + 1)
        return max(self.problem.target.capacity(4096, records, share=2), 16)

    @property
    def capacity(self) -> int:
        problem = self.problem
        records = self.pieces * self._stops_each * (len(problem.dynamics.state) + self._score.size)
        return problem.capacity(8, records + problem.outputs)

    @property
    def guide_size(self) -> int:
        return self.pieces * len(mesh.NODES) * self.problem.outputs * self.frame.size

    def work(self, steps: float) -> float:
        """The path, and then the residual in each piece. The constants come from timings."""
        problem = self.problem
        functions = self.frame.size
        neighbours = len(problem.dynamics.laws) + 1
        guides = (0, 1, 1 + len(problem.wrt))[problem.order]  # v, and its slopes, at each of those
        sums = problem.outputs + neighbours * problem.times * problem.columns * guides
        of_basis = neighbours * functions * (self.frame.degree + 2) / 10
        of_piece = 20 + (of_basis + sums * (1 + functions / 25))
        return steps * self._score.step_cost + self.pieces * of_piece / problem.program().step_cost

    def _seen(self, records: Records, stops: Array) -> design.Seen:
        states = records.states[:, :, 0].transpose(1, 2, 0)
        each = self._stops_each
        return design.Seen(stops.T[each - 1 :: each], states[::each], states[each - 1 :: each])

    def walk(
        self, inputs: Inputs, pieces: mesh.Mesh, keys: Array, count: Array
    ) -> tuple[design.Design, Report]:
        """Runs pilot paths, and chooses from them the states to fit on."""
        problem = self.problem
        _, stops = mesh.visits(pieces, keys, bool(problem.dynamics.resets))
        records, report = pool.run(problem.program(), inputs.paths(keys, count, stops))
        species = np.array(self.frame.species)
        seen = self._seen(records, stops)
        chosen = design.choose(
            problem, species, inputs.theta, pieces.knot, seen, count, self.states
        )
        return chosen, report

    def retune(self, tuning: Guide, inputs: Inputs, key: Array) -> tuple[Guide, Report]:
        keys = random.branch(key, jnp.arange(self.pilot_paths))
        pilot, report = self.walk(inputs, tuning.mesh, keys, jnp.int32(len(keys)))
        return solve.fit(self.problem, self.frame, inputs, tuning.mesh, tuning.basis, pilot), report

    def draw(self, tuning: Guide, inputs: Inputs, keys: Array, count: Array) -> Draw:
        problem = self.problem
        score = self._score
        each = self._stops_each
        places, stops = mesh.visits(tuning.mesh, keys, bool(problem.dynamics.resets))
        records, report = pool.run(score.program, inputs.paths(keys, count, stops), score)
        most = min(_CHUNK * problem.target.breadth, len(keys))
        size = problem.target.capacity(most, self._local_size, share=4)

        def weigh_chunk(index: Array, sums: Array) -> Array:
            part, where, when = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, index * size, size), (records, places, stops)
            )
            tally, since = jax.tree.map(
                lambda x: jnp.moveaxis(x[:, each - 1 :: each], 0, -1), (part.tally, part.since)
            )
            visits = residual.Visits(where.T, self._seen(part, when), tally, since)
            found = residual.weigh(problem, self.frame, score, inputs, tuning, visits)
            return lax.dynamic_update_slice_in_dim(sums, found.T, index * size, 0)

        sums = jnp.zeros((len(keys), problem.times * problem.columns, sum(problem.widths)))
        sums = lax.fori_loop(0, ceil_div(count, size), weigh_chunk, sums)
        orders = problem.split_orders(sums.reshape(len(keys), problem.times, problem.columns, -1))

        knots = (jnp.arange(self.pieces) @ tuning.mesh.output).astype(int) * each + each - 1
        observed = problem.observe_paths(records.states[:, knots], inputs)
        last = jax.tree.map(lambda x: x[:, -1:], records._replace(steps=None))
        scores, _ = score.read_all(last, inputs.theta, inputs.times[-1])
        return Draw(orders, observed, report, scores[:, 0])
