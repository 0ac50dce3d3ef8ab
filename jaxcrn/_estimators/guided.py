"""`guided`: an approximate solution of the backward equation, corrected without bias.

The guide carries nearly all of the answer and is differentiated exactly. The likelihood ratio is
left with the guide's residual, which is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcrn._engine.report import Report
from jaxcrn._errors import ModelError, unknown_name
from jaxcrn._estimators.guide import design, mesh, solve
from jaxcrn._estimators.guide.basis import HIGHEST_DEGREE, SHAPES, Basis, Frame
from jaxcrn._estimators.guide.sampler import GuidedSampler
from jaxcrn._estimators.guide.solve import Guide
from jaxcrn._estimators.likelihood_ratio import LikelihoodRatio
from jaxcrn._sampling.method import Estimator, Plan, Trial, try_out
from jaxcrn._sampling.probes import steps_per_path
from jaxcrn._sampling.problem import Problem
from jaxcrn._sampling.study import Study

# In the order tried. A degree above what fits in the basis is lowered.
_CANDIDATES = (
    (1, "plain"),
    (2, "plain"),
    (4, "log"),
    (6, "log"),
    (2, "log"),
    (2, "sqrt"),
    (4, "sqrt"),
    (3, "log"),
    (3, "sqrt"),
    (3, "plain"),
)
_PILOT_WORK = 3e8  # the most for each stage of the pilot, in steps of a small network
_QUICK_WORK = 4e6  # for the paths that bases are first fitted on
_FEW = 16  # paths
_HELD_OUT = 512  # paths that judge a basis
_FINALISTS = 3
_MOST_NUMBERS = 2e8  # in a guide


@dataclass(frozen=True)
class Guided(Estimator):
    """The likelihood ratio, applied to the residual of a fitted guide. Unbiased for any guide.

    It is valid wherever `LikelihoodRatio` is. With an event that the state triggers there is no
    guide, and it is that method.

    Args:
        degree: Of the basis's monomials, from 1 to 6. By default, held-out pilot paths choose.
        shape: `"plain"`, `"sqrt"` or `"log"`, what the monomials are in. Chosen likewise.
        functions: About the most functions in the basis.
        pieces: How many stretches the time to one output is cut into: by default 37 to 60.
    """

    degree: int | None = None
    shape: str | None = None
    functions: int = 64
    pieces: int | None = None

    name = "guided"

    def __post_init__(self) -> None:
        self._require_count("functions", 4)
        if self.pieces is not None:
            self._require_count("pieces", 2)
        if self.degree is not None and self.degree not in range(1, HIGHEST_DEGREE + 1):
            raise ModelError(f"degree must be from 1 to {HIGHEST_DEGREE}, not {self.degree!r}")
        if self.shape is not None and self.shape not in SHAPES:
            raise unknown_name("shape", self.shape, SHAPES)

    def _sampler(self, problem: Problem) -> GuidedSampler:
        stretches = self.pieces or min(36 + len(problem.dynamics.laws), 60)
        pieces = mesh.piece_count(problem.dynamics, problem.times, stretches)
        return GuidedSampler(problem, Frame.of(problem, self.functions), pieces)

    def suits(self, study: Study) -> bool:
        problem = study.problem
        if not (_can_guide(problem) and self._sampler(problem).guide_size <= _MOST_NUMBERS / 10):
            return False
        return _affordable(study) >= 4 * _FEW

    def plan(self, study: Study) -> Plan:
        if not _can_guide(study.problem):
            return LikelihoodRatio().plan(study)
        return self._plan_derivatives(study)  # a guide lowers the noise of a plain mean too

    def _plan_derivatives(self, study: Study) -> Plan:
        sampler = self._sampler(study.problem)
        if sampler.guide_size > _MOST_NUMBERS:
            raise ModelError(
                f"the guide would hold {sampler.guide_size:.1e} numbers. Ask for fewer times, "
                "observables or parameters at once, or use method='tree'."
            )
        pilot = _Pilot(self, sampler, study)
        states = pilot.walk(max(int(_QUICK_WORK / _PILOT_WORK * pilot.affordable), sampler.states))
        samples = min(max(pilot.affordable // 4, _FEW), _HELD_OUT)
        best: list[_Tried] = []
        for basis in self._bases(sampler.frame, states):
            best = sorted([*best, pilot.try_basis(basis, states, samples)], key=_variance)
            del best[_FINALISTS:]
            if best[0].trial.samples_needed < 8 * _HELD_OUT:  # more tries cost more than they save
                break
        if best[0].trial.samples_needed > 200 * _HELD_OUT:  # a long run repays a closer look
            states = pilot.walk(pilot.affordable)
            samples = min(8 * samples, pilot.affordable)
            best = [pilot.try_basis(tried.guide.basis, states, samples) for tried in best]
        return Plan(self, sampler, *min(best, key=_variance))

    def _bases(self, frame: Frame, states: design.Design) -> Iterator[Basis]:
        """The candidates that the settings allow, each distinct one once."""
        ranges = np.ptp(states.seen.before[:, np.array(frame.species)], axis=(0, 2))
        seen = set()
        for degree, shape in _CANDIDATES:
            degree = min(self.degree or degree, frame.degree)
            basis = frame.basis(degree, self.shape or shape, ranges)
            identity = basis.table.tobytes(), int(basis.shape)
            if identity not in seen:
                seen.add(identity)
                yield basis


class _Tried(NamedTuple):
    guide: Guide
    trial: Trial


def _variance(tried: _Tried) -> float:
    return tried.trial.variance


class _Pilot:
    """Fits guides on some paths, and judges them all on the same others."""

    def __init__(self, method: Guided, sampler: GuidedSampler, study: Study) -> None:
        self._method = method
        self._sampler = sampler
        self._study = study
        rate = steps_per_path(study) / max(study.inputs.times[-1], 1e-300)
        self._mesh = mesh.build(study.problem, study.inputs, sampler.pieces, rate)
        self._held_out = study.pilot_stream()
        self.affordable = max(_affordable(study), _FEW)

    def walk(self, paths: int) -> design.Design:
        count = np.int32(min(paths, self.affordable, self._sampler.pilot_paths))
        shared = self._mesh, self._study.pilot_stream()
        return self._study.launcher.call(_walk, self._sampler, shared, count)

    def try_basis(self, basis: Basis, states: design.Design, samples: int) -> _Tried:
        guide = self._study.launcher.call(_fit, self._sampler, (self._mesh, basis, states))
        plan = Plan(self._method, self._sampler, guide)
        return _Tried(guide, try_out(self._study, plan, self._held_out, samples))


def _can_guide(problem: Problem) -> bool:
    return bool(problem.dynamics.laws) and mesh.has_fixed_schedule(problem.dynamics)


def _affordable(study: Study) -> int:
    """The most paths for one stage of the pilot."""
    return int(_PILOT_WORK / (steps_per_path(study) * study.problem.program().step_cost))


def _walk(sampler: GuidedSampler, shared: Any, count: Array) -> tuple[design.Design, Report]:
    inputs, (pieces, stream) = shared
    return sampler.walk(inputs, pieces, stream.keys(np.uint64(0), sampler.pilot_paths), count)


def _fit(sampler: GuidedSampler, shared: Any, _: Any) -> tuple[Guide, Report]:
    inputs, arguments = shared
    guide = solve.fit(sampler.problem, sampler.frame, inputs, *arguments)
    return guide, Report.empty(inputs)
