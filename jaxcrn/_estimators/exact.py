"""`exact`: the master equation and its sensitivities, on a set of states that grows by itself."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jaxcrn._errors import SimulationError
from jaxcrn._sampling.method import Method, Solution
from jaxcrn._sampling.probes import reconnoitre
from jaxcrn._sampling.study import Study

_REACH = 6.0  # standard deviations that the set must span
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

    def plan(self, study: Study) -> Solution:
        # SciPy's sparse solvers take a while to import, and no other method needs them.
        from jaxcrn._estimators.master.equation import solve

        def too_many(states: str) -> SimulationError:
            return SimulationError(
                f"the exact method needs {states} states here, and its limit is max_states="
                f"{self.max_states:,}. Use method='auto', or crn.Exact(max_states=...)."
            )

        guess = _states_needed(study)
        if guess > 2 * self.max_states:
            raise too_many(f"about {guess:.0e}")
        found = solve(study.problem, study.inputs, self.max_states)
        if found is None:
            raise too_many("more")
        return Solution(self, *found)


def _states_needed(study: Study) -> float:
    """From the spread of a few paths, so that a hopeless case is refused at once."""
    from scipy.linalg import qr

    # Paths of a stiff model are long, and the spread at an earlier time will do.
    for shortened in 1e-3 ** np.arange(4):
        inputs = study.inputs._replace(times=study.inputs.times * shortened, max_steps=_PROBE_STEPS)
        with suppress(SimulationError):  # the solver names any fault that is the model's
            states, _ = reconnoitre(Study(study.problem, inputs), 32)
            break
    else:
        return 0
    states = states[:, :, : len(study.problem.dynamics.species)]
    largest = np.ptp(states, axis=(0, 1)).max()
    for moment in states.transpose(1, 0, 2)[3::4]:
        # Each species' spread once the others are known, which is zero for a conserved one.
        triangle = qr(moment - moment.mean(axis=0), mode="r", pivoting=True)[0]
        spreads = abs(np.diag(triangle)) / np.sqrt(len(moment))
        # A count near zero spreads one way only, and an ellipsoid fills part of its box.
        sides = 1 + _REACH * spreads
        largest = max(largest, np.prod(sides) * 2 ** min(np.sum(spreads > 1), 2) / 2)
    return float(largest)
