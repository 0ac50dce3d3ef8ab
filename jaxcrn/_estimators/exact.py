"""`exact`: the master equation and its sensitivities, on a set of states that grows by itself."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jaxcrn._errors import Error, SimulationError
from jaxcrn._runtime.threads import single_threaded_blas
from jaxcrn._sampling.method import Method, Solution
from jaxcrn._sampling.probes import reconnoitre
from jaxcrn._sampling.question import Question
from jaxcrn._sampling.settings import Settings
from jaxcrn._sampling.study import Study

_REACH = 6.0  # standard deviations that the set must span
_LEAST_MEAN = 1e-7
_PROBE_STEPS = np.int64(2**17)


@dataclass(frozen=True)
class Exact(Method):
    """Solves the master equation, with no sampling. For models with few states.

    Args:
        max_states: The size of the set past which it refuses.
    """

    max_states: int = 100_000

    name = "exact"

    def __post_init__(self) -> None:
        self._require_count("max_states")

    def solve(self, question: Question, settings: Settings) -> Solution:
        def too_many(states: str) -> SimulationError:
            return SimulationError(
                f"the exact method needs {states} states here, and its limit is max_states="
                f"{self.max_states:,}. Use method='auto', or crn.Exact(max_states=...)."
            )

        guess = 0 if question.is_steady else _states_needed(Study(*question.master[:2]))
        if guess > 2 * self.max_states:
            raise too_many(f"about {guess:.0e}")
        if solution := self._solved(question, lambda work: None):
            return solution
        raise too_many("more")

    def plan(self, study: Study) -> Solution:
        assert study.question
        return self.solve(study.question, study.settings)

    def _solved(self, question: Question, spend: Callable[[float], None]) -> Solution | None:
        # SciPy's sparse solvers take a while to import, and no other method needs them.
        from jaxcrn._master.equation import solve

        form = question.master
        with single_threaded_blas():
            found = solve(form.problem, form.inputs, self.max_states, spend)
        if found is None:
            return None
        orders, error = found
        return Solution(self, form.answer(form.problem.combine(orders)), error)


def work_for(study: Study, states: np.ndarray) -> float:
    """About what it would take, by pilot states [path, time, entry], or infinity if too much."""
    states = states[..., : len(study.problem.dynamics.species)]
    needed = 2 * _span(study, states)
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
    allowance = settings.allowance
    left = min(rival, allowance.for_pilots)

    def spend(work: float) -> None:
        nonlocal left
        left -= work
        if left < 0 or allowance.is_overdrawn:
            raise SimulationError("the master equation is dearer than sampling")

    try:
        solution = Exact()._solved(question, spend)
    except Error:  # if the fault is the model's, sampling will meet it too and name it
        return None
    # A mean this small may lie in the states that were left out.
    return solution if solution and abs(solution.orders[0]).max() > _LEAST_MEAN else None


def _work(study: Study, states: float) -> float:
    """In steps of a small network. The constants come from timings."""
    problem = study.problem
    switches = problem.dynamics.switch_times(study.inputs.theta, study.inputs.times[-1])
    stretches = 1 + problem.times / 8 + len(switches)
    each = 400 * (3 + sum(problem.widths)) * max(states / 6000, 1)
    return (5e6 + states * each) * stretches * (40 if problem.dynamics.thinned else 1)


def _states_needed(study: Study) -> float:
    """From the spread of a few paths, so that a hopeless case is refused at once."""
    # Paths of a stiff model are long, and the spread at an earlier time will do.
    for shortened in 1e-3 ** np.arange(4):
        inputs = study.inputs._replace(times=study.inputs.times * shortened, max_steps=_PROBE_STEPS)
        with suppress(SimulationError):  # the solver names any fault that is the model's
            states = reconnoitre(Study(study.problem, inputs), 32)
            break
    else:
        return 0
    return _span(study, states)


def _span(study: Study, states: np.ndarray) -> float:
    """About how many states the paths [path, time, entry] are spread over."""
    from scipy.linalg import qr

    states = states[:, :, : len(study.problem.dynamics.species)]
    largest = np.ptp(states, axis=(0, 1)).max()
    for moment in states.transpose(1, 0, 2)[::-1][:: max(states.shape[1] // 8, 1)]:
        # Each species' spread once the others are known, which is zero for a conserved one.
        triangle = qr(moment - moment.mean(axis=0), mode="r", pivoting=True)[0]
        spreads = abs(np.diag(triangle)) / np.sqrt(len(moment))
        # A count near zero spreads one way only, and an ellipsoid fills part of its box.
        sides = 1 + _REACH * spreads
        largest = max(largest, np.prod(sides) * 2 ** min(np.sum(spreads > 1), 2) / 2)
    return float(largest)
