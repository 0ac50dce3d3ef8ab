"""Tells when a search has stalled where the loss is flat, and looks for a better place to be."""

import copy
from contextlib import suppress

import numpy as np

from jaxcrn._errors import SimulationError
from jaxcrn._fitting.local import Local, Residuals
from jaxcrn._fitting.simulator import Simulator

POOR_FIT = 25  # a mean square residual, in the data's standard errors

_REACH = 2.5  # in any coordinate: a factor of 12 in a rate
_POINTS = 32
_SAMPLES = 256
_MOST_STEPS = 200_000  # in a path, as counts may explode at such points


def flat_directions(local: Local) -> np.ndarray:
    """Far from the data, those of `local.directions` in which a factor of e makes no difference."""
    mean_square = 2 * local.residuals.loss / len(local.objective.target)
    return (mean_square > POOR_FIT) & ~(local.resolved & (local.sizes > mean_square))


def way_out(simulator: Simulator, local: Local) -> np.ndarray | None:
    """The best of a spread of points around the start, if it is clearly better than this one."""
    from scipy.stats import qmc

    space = simulator.space
    scout = copy.copy(simulator)
    limit = np.minimum(simulator.inputs.max_steps, _MOST_STEPS)
    scout.inputs = simulator.inputs._replace(max_steps=limit)
    spread = qmc.LatinHypercube(len(space.start), seed=simulator.seed()).random(_POINTS)
    best, least = None, 0.8 * local.residuals.loss
    for step in _REACH * (2 * spread - 1):
        point = space.moved(space.start, step)
        with suppress(SimulationError):
            residuals = Residuals(local.objective, scout.means(point, _SAMPLES))
            if (loss := residuals.loss + 2 * residuals.loss_error) < least:
                best, least = point, loss
    simulator.steps = scout.steps
    return best
