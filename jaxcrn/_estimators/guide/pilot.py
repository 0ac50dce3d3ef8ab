"""Runs pilot paths, judges guides on them, and counts the work that this takes."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcrn._engine.report import Report
from jaxcrn._estimators.guide import fleeting, pairs, readings, residual
from jaxcrn._estimators.guide.form import Form, Guide
from jaxcrn._estimators.guide.mesh import Mesh
from jaxcrn._estimators.guide.readings import Readings, read_paths
from jaxcrn._estimators.guide.sampler import GuidedSampler
from jaxcrn._runtime.batches import Span, spans
from jaxcrn._sampling.method import Trial, trial_of
from jaxcrn._sampling.moments import Moments
from jaxcrn._sampling.problem import Problem
from jaxcrn._sampling.score import score_of
from jaxcrn._sampling.study import Study, moments_of

_FEW = 64  # paths, however many lanes an accelerator has
_FEWEST = 16
_SHARES = 2  # batches that pilot paths are split into, whatever the number of cores


class Paths(NamedTuple):
    """Pilot paths on a mesh, as batches of their readings and keys.

    Attributes:
        fleeting: Some of them one reaction later, if that shows short-lived states.
    """

    mesh: Mesh
    batches: list[tuple[Readings, np.ndarray]]
    fleeting: Readings | None

    @property
    def size(self) -> int:
        return sum(len(keys) for _, keys in self.batches)

    @property
    def states(self) -> np.ndarray:
        """[path, time, entry], at a few times that are about evenly spread."""
        even = np.linspace(self.mesh.edges[0], self.mesh.edges[-1], 9)[1:]
        pieces = np.unique(np.searchsorted(self.mesh.edges, even)) - 1
        return np.concatenate([paths.inside.state[:, pieces].T for paths, _ in self.batches])

    def joined(self) -> Readings:
        parts = [paths._replace(constants=None) for paths, _ in self.batches]  # type: ignore[arg-type]
        whole = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)
        return whole._replace(constants=self.batches[0][0].constants)


class Candidate(NamedTuple):
    """A guide, and what it showed on paths that it was not fitted to, if there were any."""

    sampler: GuidedSampler
    guide: Guide
    trial: Trial | None
    has_pairs: bool = False


class Pilot:
    """Work is in steps of a small network.

    Attributes:
        steps: In one path: a guess at first, and then the average of those run.
        left: The work that it may yet do.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.problem = study.problem
        self.steps = 0.0
        self.left = study.allowance.for_pilots
        self.lanes = min(self.problem.program().lanes, _FEW)
        self.rare: Any = False
        self.origin: Any = None
        self._runs = 0

    @property
    def path_work(self) -> float:
        score = score_of(self.problem, strict=False)
        return (self.steps + 50) * score.step_cost * self.problem.program().step_cost

    def affords(self, work: float) -> bool:
        return work <= self.left and not self.study.allowance.is_overdrawn

    def spend(self, work: float) -> None:
        self.left -= work

    def count_for(self, work: float, most: int) -> int:
        """As many paths as that much work pays for, in whole pools of lanes, and at least one."""
        return int(np.clip(work / self.path_work // self.lanes * self.lanes, self.lanes, most))

    def count_to_judge(self, form: Form, on: Mesh, work: float, most: int) -> int:
        """The same, where the paths are to be weighed too. If that is the dear part, a few do."""
        weighing = _SHARES * self.weighing(form, on, 1)
        count = self.count_for(work * self.path_work / (self.path_work + weighing), most)
        return min(count, max(int(work / weighing), _FEWEST))

    def running(self, on: Mesh, count: float) -> float:
        """The work of so many paths. Like all that is done in batches, it counts for two cores."""
        return count * (self.path_work + 40 * on.stops) / _SHARES

    def run(self, on: Mesh, count: int) -> Paths:
        study = self.study
        study.say(f"running {count:,} pilot paths")
        most = readings.most_paths(self.problem, on.stops)
        batches = spans(0, count, most, self.lanes, _SHARES)
        before = study.launcher.steps
        found = list(
            study.launcher.map(_read, _Reader(self.problem), (on, study.pilot_stream()), batches)
        )
        # The average is over all the runs, which may be of few paths each.
        self.steps = (self.steps * self._runs + study.launcher.steps - before) / (
            self._runs + count
        )
        paths = Paths(on, found, fleeting.one_reaction_on(self.problem, study.inputs, *found[0]))
        if not self._runs:
            self.rare = pairs.rare_constants(self.problem, found[0][0])
            self.origin = readings.origin_of(self.problem, found[0][0])
        self._runs += count
        self.spend(self.running(on, count))
        return paths

    def sampler(self, form: Form, on: Mesh, fitted_to: int = 0) -> GuidedSampler:
        return GuidedSampler(self.problem, form, len(on.edges) - 1, len(on.read), fitted_to)

    def weighing(self, form: Form, on: Mesh, count: int) -> float:
        """The work of judging a guide on so many paths."""
        return count * self.sampler(form, on).work(0) * self.problem.program().step_cost / _SHARES

    def judge(self, form: Form, pieces: Any, paths: Paths, fitted_to: int = 0) -> Candidate:
        study = self.study
        sampler = self.sampler(form, paths.mesh, fitted_to)
        guide = Guide(paths.mesh, pieces, self.rare, self.origin)
        before = study.launcher.steps
        shared = guide, np.bool_(study.logarithmic)
        moments = reduce(Moments.merged, study.launcher.map(_judge, sampler, shared, paths.batches))
        in_pairs = (study.launcher.steps - before) / paths.size
        as_paths = paths.size * in_pairs / (self.steps + 1)
        self.spend(self.weighing(form, paths.mesh, paths.size) + self.running(paths.mesh, as_paths))
        work = sampler.work(self.steps + in_pairs)
        trial = trial_of(study, moments, work, "guided")
        if paths.fleeting:
            spikes = residual.weigh(form, guide, study.inputs, paths.fleeting, self.problem.order)
            orders = self.problem.combine(residual.as_orders(self.problem, spikes))
            top = self.problem.rescaled(orders, study.inputs, study.logarithmic)[-1]
            hidden = np.nan_to_num(study.norm(top.std(axis=0), self.problem.order) ** 2, nan=np.inf)
            trial = trial._replace(variance=max(trial.variance, hidden), hidden=hidden)
        return Candidate(sampler, guide, trial, in_pairs > 0)


@dataclass(frozen=True)
class _Reader:
    problem: Problem
    on_host = True


def _read(reader: _Reader, shared: Any, span: Span) -> tuple[Any, Report]:
    inputs, (on, stream) = shared
    keys = stream.keys(span.first, int(span.length))
    paths, report = read_paths(reader.problem, inputs, on, keys, span.length)
    return (paths, keys), report


def _judge(sampler: GuidedSampler, shared: Any, batch: Any) -> tuple[Moments, Report]:
    inputs, (guide, logarithmic) = shared
    paths, keys = batch
    draw = sampler.weighed(guide, inputs, paths, keys, len(keys))
    return moments_of(sampler.problem, draw, inputs, logarithmic, len(keys)), draw.report
