"""Estimates a fit's expectations and their derivatives, in independent groups of samples.

The spread of the groups gives the noise of whatever is computed from them, correlations and all.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcrn._arrays import ceil_div, namespace
from jaxcrn._engine.jobs import Inputs
from jaxcrn._engine.report import Report
from jaxcrn._estimators.auto import Auto
from jaxcrn._fitting.space import Space
from jaxcrn._runtime.batches import Sizes, Span
from jaxcrn._runtime.compiling import our_settings
from jaxcrn._sampling.method import Method, Plan, Solution, retuned
from jaxcrn._sampling.plain import PlainSampler
from jaxcrn._sampling.problem import Problem
from jaxcrn._sampling.sampler import InvalidMethodError, Sampler
from jaxcrn._sampling.settings import Settings
from jaxcrn._sampling.study import Study
from jaxcrn._sampling.validity import check_finite

GROUPS = 16

_STALE = 0.15  # how far the point may move before a sampler is tuned again


class Groups(NamedTuple):
    """[group, expectation], then [..., parameter] and [..., parameter, parameter] if asked for.

    `work` is that of one sample.
    """

    orders: list[np.ndarray]
    samples: int
    work: float


def _group_sums(sampler: Sampler, shared: Any, span: Span) -> tuple[Any, Report]:
    """A kernel: the sum of each order for each group, and last one that shows if they are valid."""
    inputs, (tuning, stream) = shared
    draw = sampler.draw(tuning, inputs, stream.keys(span.first, span.room.size), span.length)
    xp = namespace(draw.observed)
    index = xp.arange(len(draw.observed))
    member = (span.first.astype(np.int64) + index) % GROUPS == np.arange(GROUPS)[:, None]
    witness = draw.observed if draw.scores is None else draw.scores
    parts = [*sampler.problem.combine(draw.orders), witness]
    real = (index < span.length)[:, None]
    rows = [xp.where(real, part.reshape(len(index), -1), 0) for part in parts]
    return [member.astype(np.float64) @ part for part in rows], draw.report


class Simulator:
    """Gives every estimate a seed of its own, and keeps one plan while the point moves.

    Attributes:
        steps: All simulation work so far.
    """

    def __init__(
        self, problem: Problem, inputs: Inputs, space: Space, method: Method, seed: int
    ) -> None:
        self.problem = problem
        self.space = space
        self.method = method
        self.steps = 0
        self.inputs = inputs
        self._seeds = np.random.default_rng(seed)
        self._plan: Plan | None = None
        self._tuned_at = space.start

    @property
    def method_name(self) -> str:
        return (self._plan or self).method.name

    def seed(self) -> int:
        return int(self._seeds.integers(2**63))

    def _study(self, problem: Problem, point: np.ndarray) -> Study:
        theta = self.inputs.theta.copy()
        theta[self.space.wrt] = self.space.values(point)
        return Study(problem, self.inputs._replace(theta=theta), Settings(self.seed()))

    def plan_again(self) -> None:
        self._plan = None

    def means(self, point: np.ndarray, samples: int) -> Groups:
        """By plain averages."""
        problem = replace(self.problem, wrt=(), order=0)
        plan = Plan(self.method, PlainSampler(problem))
        return self._draw(self._study(problem, point), plan, samples)

    def derivatives(self, point: np.ndarray, samples: int) -> Groups:
        """In the coordinates of the space."""
        study = self._study(self.problem, point)
        try:
            groups = self._by_method(study, point, samples)
        except InvalidMethodError:
            if not isinstance(self.method, Auto):
                raise
            self.method = self.method.fallback
            self._plan = None
            groups = self._by_method(study, point, samples)

        mean, *flat = groups.orders
        shaped = [mean, *(order.reshape(*mean.shape, -1) for order in flat)]
        orders = self.problem.with_square_hessian(shaped)
        stretch = self.space.stretch(point)
        orders[1] = orders[1] * stretch
        if self.problem.order == 2:
            of_logarithms = orders[1][..., None] * np.diag(self.space.logged)
            orders[2] = orders[2] * np.outer(stretch, stretch) + of_logarithms
        return groups._replace(orders=orders)

    def _by_method(self, study: Study, point: np.ndarray, samples: int) -> Groups:
        if self._plan is None:
            plan = self.method.plan(study)
            if isinstance(plan, Solution):
                with our_settings():
                    orders = [np.ravel(x) for x in self.problem.combine(plan.orders)]
                return Groups([np.tile(x, (GROUPS, 1)) for x in orders], samples, 0)
            self._plan = plan
            self._tuned_at = point
        elif abs(point - self._tuned_at).max() > _STALE:
            self._plan = retuned(study, self._plan)
            self._tuned_at = point
        return self._draw(study, self._plan, samples)

    def _draw(self, study: Study, plan: Plan, samples: int) -> Groups:
        launcher = study.launcher
        sampler = plan.sampler
        each = ceil_div(samples, GROUPS)
        samples = each * GROUPS
        pilots = launcher.steps
        sizes = Sizes(sampler.least, sampler.capacity, sampler.capacity)
        shared = plan.tuning, study.stream
        batches = launcher.sample(_group_sums, sampler, shared, range(samples), sizes)
        sums = reduce(partial(jax.tree.map, np.add), (part for _, part in batches))
        self.steps += launcher.steps
        if not all(np.isfinite(part).all() for part in sums):
            # The ordinary kernel knows how to name the cause.
            again = study.batches(sampler, plan.tuning, study.stream, 0, samples, sampler.capacity)
            for moments in again:
                check_finite(study, moments, plan.method.name)
        work = sampler.work((launcher.steps - pilots) / samples) * study.problem.program().step_cost
        return Groups([part / each for part in sums[:-1]], samples, work)
