"""The noise that short-lived states hide from a pilot.

A state that is left at once, such as an enzyme's unstable complex, is seldom caught at a random
time. But its rates are high, so a residual there can be huge, and make most of the variance of a
guide that looks nearly exact. Such states are met far more often one reaction after a reading. The
time spent in them follows from the flux into them, so their share of the variance can be had.
"""

import numpy as np

from jaxcrn._engine import random
from jaxcrn._engine.jobs import Inputs
from jaxcrn._estimators.guide.form import frame_of
from jaxcrn._estimators.guide.pairs import choose
from jaxcrn._estimators.guide.pointwise import propensities
from jaxcrn._estimators.guide.readings import Readings
from jaxcrn._sampling.problem import Problem

_FLEETING = 0.05  # a stay, against that in the state before
_PATHS = 64


def one_reaction_on(
    problem: Problem, inputs: Inputs, paths: Readings, keys: np.ndarray
) -> Readings | None:
    """Readings whose samples have the variance that short-lived states add, if any show."""
    species, problem = frame_of(problem).species, problem.of_paths
    paths = paths.part(slice(_PATHS))
    inside = paths.inside
    stops = random.branch(keys[:_PATHS], 2**32 + np.arange(len(paths.place))[:, None])
    rates = propensities(problem, inputs.theta, inside.state, inside.time).rates
    reaction, _ = choose(rates.reshape(len(rates), -1), stops.ravel(), 0)
    total = rates.sum(axis=0)
    change = problem.terms.kinetics.changes[reaction].T.reshape(inside.state.shape) * (total > 0)
    state = inside.state + change
    stay = total / propensities(problem, inputs.theta, state, inside.time).rates.sum(axis=0)
    is_fleeting = (stay > 0) & (stay < _FLEETING)
    if not is_fleeting.any():
        return None
    # With random signs, the variances of the readings add up.
    weight = np.where(is_fleeting, np.sqrt(stay), 0) * np.sign(random.uniform(stops, 1) - 0.5)
    counts = inside.counts + change[species]
    junctions = paths.junctions._replace(weight=0 * paths.junctions.weight)
    return paths._replace(
        inside=inside._replace(state=state, counts=counts, weight=weight), junctions=junctions
    )
