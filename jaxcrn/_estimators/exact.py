"""`exact`: the master equation and its sensitivities, on a set of states that grows by itself."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from jaxcrn._errors import Error, SimulationError
from jaxcrn._master.limits import MAX_STATES, Budget, Tolerance, TooManyStatesError
from jaxcrn._runtime.threads import single_threaded_blas
from jaxcrn._sampling.method import Method, Solution
from jaxcrn._sampling.probes import reconnoitre
from jaxcrn._sampling.question import Question
from jaxcrn._sampling.settings import Settings
from jaxcrn._sampling.study import Study

if TYPE_CHECKING:
    from jaxcrn._master.projection import Projection

_REACH = 6.0  # standard deviations that the set must span
_UNAIDED = 60_000  # states, past which pilot paths are worth compiling
_USABLE = 1e-4  # the relative error of an answer that `auto` accepts
_PROBE_STEPS = np.int64(2**17)

# An attempt that ran out of work leaves its states for the next one at the same question.
_begun: "WeakKeyDictionary[Question, Projection]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Exact(Method):
    """Solves the master equation, with no sampling. For models with few states.

    Args:
        max_states: The size of the set past which it refuses.
    """

    max_states: int = MAX_STATES

    name = "exact"

    def __post_init__(self) -> None:
        self._require_count("max_states")

    def solve(self, question: Question, settings: Settings) -> Solution:
        projection = projection_for(question)
        with single_threaded_blas():
            make_room(projection, question, self.max_states)
            return self._solved(question, projection, may_dig=True)

    def plan(self, study: Study) -> Solution:
        assert study.question
        return self.solve(study.question, study.settings)

    def _solved(self, question: Question, projection: "Projection", may_dig: bool) -> Solution:
        from jaxcrn._master.expectations import expectations

        form = question.master
        problem, inputs = form.problem, form.inputs
        values, errors = expectations(
            projection, inputs.theta, inputs.times, problem.order, may_dig
        )
        orders = form.answer(problem.split_orders(values[None]))
        (errors,) = form._replace(weights=abs(form.weights)).answer((errors[None],))
        scales = projection.variables(inputs.theta, inputs.times, problem.order).scales
        joined = np.concatenate([orders[0][..., None], *orders[1:]], axis=-1)
        largest = abs(joined * scales).max(axis=-1)
        return Solution(self, orders, (errors / np.where(largest > 0, largest, np.inf))[0])


def projection_for(question: Question) -> "Projection":
    # SciPy's sparse solvers take a while to import, and no other method needs them.
    from jaxcrn._master.projection import Projection
    from jaxcrn._master.scope import reduced

    form = question.master
    return Projection(reduced(form.problem), form.inputs.state)


def make_room(projection: "Projection", question: Question, max_states: int) -> None:
    """Grows the set. If it proves large, pilot paths show where it lies, or that it is hopeless."""
    inputs = question.master.inputs
    if question.is_steady or max_states <= _UNAIDED:
        projection.max_states = max_states
        return

    def on_large() -> None:
        states = _piloted(Study(projection.problem, inputs))
        needed = 0 if states is None else _span(projection.problem, states)
        if needed > 2 * max_states:
            raise TooManyStatesError(
                f"the exact method needs about {needed:.0e} states here, and its limit is "
                f"max_states={max_states:,}. Use method='auto', or crn.Exact(max_states=...)."
            )

    projection.max_states = max_states
    projection.when_larger_than(_UNAIDED, on_large)


def work_for(study: Study, states: np.ndarray) -> float:
    """About what it would take, by pilot states [path, time, entry], or infinity if too much."""
    states = states[..., : len(study.problem.dynamics.species)]
    needed = 2 * _span(study.problem, states)
    # A distribution that travels many times its own width takes the solver many steps.
    finals = states[:, -1]
    travel = abs(finals.mean(axis=0) - study.inputs.state[: finals.shape[1]]) / (
        finals.std(axis=0) + 1
    )
    work = _work(study, needed) * (1 + (travel.max() / 4) ** 3)
    return work if needed <= Exact.max_states and work <= study.allowance.for_pilots else np.inf


def attempt(question: Question, settings: Settings, rival: float) -> Solution | None:
    """The answer, unless it proves dearer than the `rival` work, or cannot be had this way."""
    settings.say("solving the master equation")
    try:
        if question not in _begun:
            _begun[question] = projection_for(question)
        projection = _begun[question]
        projection.budget, projection.tolerance = budget_for(settings, rival), Tolerance()
        with single_threaded_blas():
            solution = Exact()._solved(question, projection, may_dig=True)
    except Error:  # if the fault is the model's, sampling will meet it too and name it
        return None
    return solution if np.max(solution.error) < _USABLE else None


def budget_for(settings: Settings, work: float) -> Budget:
    allowance = settings.allowance
    return Budget(min(work, allowance.for_pilots), lambda: allowance.is_overdrawn)


def _work(study: Study, states: float) -> float:
    """In steps of a small network. The constants come from timings."""
    problem = study.problem
    switches = problem.dynamics.switch_times(study.inputs.theta, study.inputs.times[-1])
    stretches = 1 + problem.times / 8 + len(switches)
    each = 400 * (3 + sum(problem.widths)) * max(states / 6000, 1)
    return (5e6 + states * each) * stretches * (40 if problem.dynamics.thinned else 1)


def _piloted(study: Study) -> np.ndarray | None:
    """The states [path, time, entry] of a few paths."""
    # Paths of a stiff model are long, and the spread at an earlier time will do.
    for shortened in 1e-3 ** np.arange(4):
        inputs = study.inputs._replace(times=study.inputs.times * shortened, max_steps=_PROBE_STEPS)
        with suppress(SimulationError):  # the solver names any fault that is the model's
            return reconnoitre(Study(study.problem, inputs), 32)
    return None


def _span(problem, states: np.ndarray) -> float:
    """About how many states the paths [path, time, entry] are spread over."""
    from scipy.linalg import qr

    states = states[:, :, : len(problem.dynamics.species)]
    largest = np.ptp(states, axis=(0, 1)).max()
    for moment in states.transpose(1, 0, 2)[::-1][:: max(states.shape[1] // 8, 1)]:
        # Each species' spread once the others are known, which is zero for a conserved one.
        triangle = qr(moment - moment.mean(axis=0), mode="r", pivoting=True)[0]
        spreads = abs(np.diag(triangle)) / np.sqrt(len(moment))
        # A count near zero spreads one way only, and an ellipsoid fills part of its box.
        sides = 1 + _REACH * spreads
        largest = max(largest, np.prod(sides) * 2 ** min(np.sum(spreads > 1), 2) / 2)
    return float(largest)
