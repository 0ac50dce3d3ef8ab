"""`auto`: pilots choose the unbiased method with the least variance × work.

Work is counted, never timed, and the choice does not depend on how many samples are asked for.
So a seed gives the same result on every machine, and a run can be extended.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from jaxcrn._errors import ModelError, unknown_name
from jaxcrn._estimators.registry import METHODS
from jaxcrn._sampling.method import Estimator, Method, Plan, Trial, try_out
from jaxcrn._sampling.sampler import InvalidMethodError
from jaxcrn._sampling.study import Study
from jaxcrn._sampling.validity import unexplored

_GOOD_ENOUGH = 1e9  # work to 1%: a few seconds, which compiling another method would take too
_TRIAL_WORK = 2e8
_FEWEST, _MOST = 64, 1024  # samples in a trial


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


class _Entry(NamedTuple):
    plan: Plan
    trial: Trial
    fewest: float  # samples before its error bar can be trusted


@dataclass(frozen=True)
class Auto(Method):
    """Tries the registered estimators in order. The last must be valid everywhere."""

    name = "auto"

    @property
    def fallback(self) -> Estimator:
        return _estimators()[-1]

    def plan(self, study: Study) -> Plan:
        *others, fallback = _estimators()
        # With nothing to differentiate, the fallback is a plain average, which is often enough.
        plain = not study.problem.moves_paths
        entries: list[_Entry] = []
        for method in [fallback, *others] if plain else [*others, fallback]:
            budget = min((_projected(entry, entries) for entry in entries), default=np.inf)
            if budget * study.problem.program().step_cost < _GOOD_ENOUGH:
                break
            if not method.suits(study):
                continue
            if method is fallback and not entries and not plain:
                break  # it has no rival, and so needs no trial
            try:
                plan = method.plan(study)
                trial = plan.trial or _trial(study, plan, budget)
            except InvalidMethodError:
                break  # the likelihood ratio is what failed, and all but the fallback rest on it
            if trial:
                fewest = max(unexplored(study, trial.moments).values(), default=0)
                entries.append(_Entry(plan, trial, fewest))

        best = min(entries, key=lambda entry: _projected(entry, entries), default=None)
        if best and np.isfinite(_projected(best, entries)):
            return best.plan
        return fallback.plan(study)


def _estimators() -> list[Estimator]:
    return [method for method in map(method_for, METHODS) if isinstance(method, Estimator)]


def _trial(study: Study, plan: Plan, rival: float) -> Trial | None:
    """None if the samples are too dear to judge, or to beat a rival that needs so much work."""
    first = try_out(study, plan, study.pilot_stream(), min(plan.sampler.least, 16))
    affordable = _TRIAL_WORK / (first.work * study.problem.program().step_cost)
    if _MOST * first.work > rival or affordable < _FEWEST / 8:
        return None
    return try_out(study, plan, study.pilot_stream(), int(np.clip(affordable, _FEWEST, _MOST)))


def _projected(entry: _Entry, entries: Sequence[_Entry]) -> float:
    """The work to an error of 1%, of the size that the most precise trial found."""
    if not entry.trial.size > 0:  # it saw nothing at all, which says nothing of its variance
        return np.inf
    trials = [other.trial for other in entries if other.trial.size > 0]
    size = min(trials, key=lambda trial: trial.variance / trial.moments.samples).size
    needed = entry.trial._replace(size=size).samples_needed
    return max(needed, entry.fewest, _MOST) * entry.trial.work
