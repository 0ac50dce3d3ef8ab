"""`auto`: the unbiased way that needs the least work, chosen before anything more is compiled.

That is nearly always `guided`, unless the master equation is cheaper. Work is counted, never timed,
so a seed gives the same result on every machine, and a run can be extended.
"""

from contextlib import suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import numpy as np

from jaxcrn._errors import ModelError, unknown_name
from jaxcrn._estimators import exact
from jaxcrn._estimators.guided import Guided, can_guide, plan_from, searching, stationary_plan
from jaxcrn._estimators.likelihood_ratio import LikelihoodRatio
from jaxcrn._estimators.registry import METHODS
from jaxcrn._estimators.tree import Tree
from jaxcrn._sampling.method import Estimator, Method, Plan, Solution, try_out
from jaxcrn._sampling.question import Question
from jaxcrn._sampling.sampler import InvalidMethodError
from jaxcrn._sampling.settings import Settings
from jaxcrn._sampling.study import Study
from jaxcrn._sampling.validity import unexplored

if TYPE_CHECKING:
    from jaxcrn._estimators.guide.search import Search

_COMPILING = 3e8  # about the work that a guide's kernels are worth
_FIRST_GUIDE = 2e7  # about the least work that making and using a guide comes to
_LEEWAY = 6  # how many times its forecast the master equation may come to
_QUICK = 4e8  # work for which it is tried before the dearer guides
_MANY_OUTPUTS = 32
_FEW_SPECIES = 4  # whose counts vary freely
_MOST_SCORED = 256  # parameters that one law reads


def method_for(given: object) -> Method:
    """What a user's `method=` stands for."""
    if isinstance(given, Method):
        return given
    if isinstance(given, type) and issubclass(given, Method):
        return given()
    if not isinstance(given, str):
        raise ModelError(f"method must be a name or a method's settings, not {given!r}")
    if given == Auto.name:
        return Auto()
    if given not in METHODS:
        raise unknown_name("method", given, [Auto.name, *METHODS])
    return resolve_name(METHODS[given])()


@dataclass(frozen=True)
class Auto(Method):
    """Weighs a guide against a plain average, the master equation, and other estimators."""

    name = "auto"

    @property
    def fallback(self) -> Estimator:
        """The method that is valid everywhere. With nothing to differentiate, it just averages."""
        return Tree()

    def solve(self, question: Question, settings: Settings) -> Solution | None:
        """A steady state takes a long run-in to sample, so the master equation goes first."""
        is_small = exact.dimension(question.dynamics) <= _FEW_SPECIES
        if settings.may_solve and question.is_steady and is_small:
            return exact.attempt(question, settings, _QUICK)
        return None

    def plan(self, study: Study) -> Plan | Solution:
        problem = study.problem
        has_settled = all(run_in.has_settled for run_in in study.run_ins)
        if not has_settled and (solution := _solved_after_all(study, np.inf)):
            return solution
        if not can_guide(study) or _is_wide(study):
            return self.fallback.plan(study)
        plain = None
        if not problem.moves_paths:
            plain = self.fallback.plan(study)
            if study.is_traced:
                return plain
            plain = _tried(study, plain)
            if _work(study, plain) < _COMPILING:
                return plain
        if steady := stationary_plan(Guided(), study):
            return _solved_after_all(study, _work(study, steady) / 4) or steady
        try:
            with searching(Guided(), study) as search:
                found = _by_search(study, search, plain)
        except InvalidMethodError:
            found = None
        return found or plain or self.fallback.plan(study)


def _solved_after_all(study: Study, work: float) -> Solution | None:
    """A second try at a steady state's master equation, now that sampling is known to be dear."""
    question = study.question
    if not (question and study.settings.may_solve and work > _QUICK):
        return None
    is_small = exact.dimension(question.dynamics) <= _FEW_SPECIES
    return exact.attempt(question, study.settings, work) if is_small else None


def _by_search(study: Study, search: "Search", rival: Plan | None) -> Plan | Solution | None:
    """A guide, the master equation or a rival. None if `tree` is to be preferred, untried."""
    problem = study.problem
    may_solve = study.settings.may_solve and not study.run_ins

    def attempt(work: float) -> Solution | None:
        assert study.question
        return exact.attempt(study.question, study.settings, work, search.scout().states)

    if may_solve and exact.dimension(problem.dynamics) <= _FEW_SPECIES:
        is_slight = exact.work_for(study, search.scout().states) < _FIRST_GUIDE
        if is_slight and (solution := attempt(_LEEWAY * _FIRST_GUIDE)):
            return solution
    search.improve(most=0)
    # Each output needs a guide of its own, where the other methods share nearly all their work.
    has_many_outputs = problem.times * problem.columns >= _MANY_OUTPUTS
    # No guide foresees a draw or the setting of a flag, and pairs or a bare score may do better.
    has_surprises = problem.dynamics.covariates or any(r.is_random for r in problem.dynamics.resets)
    if (has_many_outputs or has_surprises) and problem.moves_paths and not study.is_traced:
        search.improve(most=_COMPILING)
        rival = _unguided(study, search.work) if search.work > 4 * _COMPILING else None
    other = _work(study, rival)

    solving = exact.work_for(study, search.seen.states) if search.seen and may_solve else np.inf
    allowed = min(other, _LEEWAY * solving, _QUICK)
    if solving < allowed:
        search.improve(most=solving / 2)
        if solving < search.work and (solution := attempt(min(allowed, search.work))):
            return solution
    search.improve(most=other / 2)
    # The forecast is rough, so a longer solve gets only a share of the work that it would save.
    share = min(search.work, other) / 4
    is_promising = solving < share and min(solving, allowed) < share / 2
    if is_promising and (solution := attempt(share)):
        return solution

    trial = search.trial
    # An outcome that no pilot path met is likelier to show in coupled pairs.
    is_blind = trial is not None and not trial.size > 0 and not study.is_traced
    if not search.tried or is_blind or other < search.work:
        return rival
    solution = _solved_after_all(study, share) if study.run_ins else None
    return solution or plan_from(Guided(), search)


def _unguided(study: Study, guided: float) -> Plan | None:
    """The likelihood ratio or `tree`, if one needs less than half the `guided` work."""
    best = None
    for method in (LikelihoodRatio(), Tree()):
        least = min(guided / 2, _work(study, best))
        if least < _COMPILING or study.allowance.is_overdrawn:
            break
        with suppress(InvalidMethodError):
            plan = _tried(study, method.plan(study))
            assert plan.trial
            is_sound = plan.trial.variance > 0 and not unexplored(study, plan.trial.moments)
            best = plan if is_sound and _work(study, plan) < least else best
    return best


def _is_wide(study: Study) -> bool:
    """Whether some law has so many parameters that a score for each, at every step, is too dear."""
    return any(len(group.slots) > _MOST_SCORED for group in study.problem.terms.kinetics.varied)


def _tried(study: Study, plan: Plan) -> Plan:
    """With a trial, of as many samples as are cheap."""
    study.say("compiling, and running pilot paths")
    least = plan.sampler.least
    trial = try_out(study, plan, study.pilot_stream(), least)
    each = trial.work * study.problem.program().step_cost
    affordable = min(study.allowance.for_pilots / 8, 1e8) / each
    if affordable >= 2 * least:
        trial = try_out(study, plan, study.pilot_stream(), int(min(affordable, 1024)))
    return plan._replace(trial=trial)


def _work(study: Study, plan: Plan | None) -> float:
    return plan.trial.work_needed(study) if plan and plan.trial else np.inf
