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
from jaxcrn._estimators.guided import Guided, can_guide, plan_from, searching
from jaxcrn._estimators.likelihood_ratio import LikelihoodRatio
from jaxcrn._estimators.registry import METHODS
from jaxcrn._estimators.tree import Tree
from jaxcrn._sampling.method import Estimator, Method, Plan, Solution, Trial, try_out
from jaxcrn._sampling.sampler import InvalidMethodError
from jaxcrn._sampling.study import Study
from jaxcrn._sampling.validity import unexplored

if TYPE_CHECKING:
    from jaxcrn._estimators.guide.search import Search

_COMPILING = 3e8  # about the work that a guide's kernels are worth
_FIRST_GUIDE = 2e7  # about the least work that making and using a guide comes to
_LEEWAY = 6  # how many times its forecast the master equation may come to
_QUICK = 4e8  # work for which it is tried before the dearer guides
_MANY_OUTPUTS = 32
_FEW_SPECIES = 4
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

    def plan(self, study: Study) -> Plan | Solution:
        problem = study.problem
        if not can_guide(study) or _is_wide(study):
            return self.fallback.plan(study)
        plain = None
        if not problem.moves_paths:
            plain = self.fallback.plan(study)
            if study.is_traced:
                return plain
            plain = plain._replace(trial=_trial(study, plain))
            if _work(study, plain.trial) < _COMPILING:
                return plain
        try:
            with searching(Guided(), study) as search:
                found = _by_search(study, search, _work(study, plain.trial if plain else None))
        except InvalidMethodError:
            found = None
        if isinstance(found, Plan) and problem.moves_paths and not study.is_traced:
            found = _for_many_outputs(study, found)
        return found or plain or self.fallback.plan(study)


def _by_search(study: Study, search: "Search", rival: float) -> Plan | Solution | None:
    """A guide or the master equation. None if the `rival` work, or `tree`, is to be preferred."""
    if study.may_solve and len(study.problem.dynamics.species) <= _FEW_SPECIES:
        is_slight = exact.work_for(study, search.scout().states) < _FIRST_GUIDE
        if is_slight and (solution := exact.attempt(study, _LEEWAY * _FIRST_GUIDE)):
            return solution
    search.improve(most=0)
    solving = (
        exact.work_for(study, search.seen.states) if study.may_solve and search.seen else np.inf
    )
    allowed = min(rival, _LEEWAY * solving, _QUICK)
    if solving < allowed:
        search.improve(most=solving / 2)
        if solving < search.work and (solution := exact.attempt(study, min(allowed, search.work))):
            return solution
    search.improve(most=rival / 2)
    # The forecast is rough, so a longer solve gets only a share of the work that it would save.
    share = min(search.work, rival) / 4
    if (
        min(solving, allowed) < share / 2
        and solving < share
        and (solution := exact.attempt(study, share))
    ):
        return solution
    if not search.tried:
        return None
    trial = search.trial
    # An outcome that no pilot path met is likelier to show in coupled pairs.
    is_blind = trial is not None and not trial.size > 0 and not study.is_traced
    return None if is_blind or rival < search.work else plan_from(Guided(), search)


def _for_many_outputs(study: Study, guided: Plan) -> Plan:
    """Each output needs a guide of its own, where the other methods share nearly all their work."""
    best = guided
    if study.problem.times * study.problem.columns < _MANY_OUTPUTS:
        return best
    for method in (LikelihoodRatio(), Tree()):
        if (
            not best.trial
            or _work(study, best.trial) < 8 * _COMPILING
            or study.allowance.is_overdrawn
        ):
            break
        with suppress(InvalidMethodError):
            plan = method.plan(study)
            trial = _trial(study, plan)._replace(size=best.trial.size)
            is_sound = trial.variance > 0 and not unexplored(study, trial.moments)
            if is_sound and 2 * _work(study, trial) < _work(study, best.trial):
                best = plan._replace(trial=trial)
    return best


def _is_wide(study: Study) -> bool:
    """Whether some law has so many parameters that a score for each, at every step, is too dear."""
    return any(len(group.slots) > _MOST_SCORED for group in study.problem.terms.kinetics.varied)


def _trial(study: Study, plan: Plan) -> Trial:
    study.say("compiling, and running pilot paths")
    first = try_out(study, plan, study.pilot_stream(), plan.sampler.least)
    affordable = min(study.allowance.for_pilots / 8, 1e8) / (
        first.work * study.problem.program().step_cost
    )
    if affordable < 2 * plan.sampler.least:
        return first
    return try_out(study, plan, study.pilot_stream(), int(min(affordable, 1024)))


def _work(study: Study, trial: Trial | None) -> float:
    return trial.work_needed(study) if trial else np.inf
