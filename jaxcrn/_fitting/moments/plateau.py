"""Tells when a search has stalled where the loss is flat, and looks for a better place to be."""

from contextlib import suppress

import numpy as np

from jaxcrn._errors import Error
from jaxcrn._fitting.moments.local import Local, Residuals
from jaxcrn._fitting.moments.simulator import Simulator

POOR_FIT = 25  # a mean square residual, in the data's standard errors

_POINTS = 32
_SAMPLES = 256
_MOST_STEPS = 200_000  # in a path, as counts may explode at such points


def flat_directions(local: Local) -> np.ndarray:
    """Far from the data, those of `local.directions` in which a factor of e makes no difference."""
    mean_square = 2 * local.residuals.loss / len(local.objective.target)
    return (mean_square > POOR_FIT) & ~(local.resolved & (local.sizes > mean_square))


def way_out(simulator: Simulator, local: Local) -> np.ndarray | None:
    """The best of a spread of points around the start, if it is clearly better than this one."""
    best, least = None, 0.8 * local.residuals.loss
    for point in simulator.space.spread(_POINTS, simulator.seed()):
        with suppress(Error):
            residuals = Residuals(local.objective, simulator.means(point, _SAMPLES, _MOST_STEPS))
            if (loss := residuals.loss + 2 * residuals.loss_error) < least:
                best, least = point, loss
    return best
