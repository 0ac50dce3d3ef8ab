"""How many samples the estimates of a fit get. They grow as the search closes in."""

import numpy as np

from jaxcrn._fitting.moments.local import Local, Residuals
from jaxcrn._fitting.moments.objective import Objective
from jaxcrn._fitting.moments.simulator import Groups, Simulator

_FIRST_MEANS = 2048
_FIRST_DERIVATIVES = 256
_MOST_WORK = 2e9  # in one estimate
_MOST_GROWTH = 16


class Budget:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._means = _FIRST_MEANS
        self._derivatives = _FIRST_DERIVATIVES
        # Means are plain averages until the method's own prove cheaper, as a guide's often do.
        self._plain_means = True
        self._planned_nearby = False

    def residuals(self, objective: Objective, point: np.ndarray) -> Residuals:
        estimate = self._simulator.means if self._plain_means else self._simulator.derivatives
        return Residuals(objective, estimate(point, self._means))

    def derivatives(self, point: np.ndarray) -> Groups:
        return self._simulator.derivatives(point, self._derivatives)

    def double_derivatives(self, local: Local) -> None:
        """For when they have led nowhere."""
        if self._derivatives * local.derivatives.work < _MOST_WORK:
            self._derivatives *= 2

    def adapt(self, local: Local, point: np.ndarray, free: np.ndarray, allowed: float) -> bool:
        """Sizes the next estimates so that each one's noise costs no more loss than is allowed.

        True if the present sizes will do, or cannot grow.
        """
        means = local.residuals.means
        derivatives = local.derivatives
        of_means, of_slopes = local.noise_costs(free)
        if self._plain_means and of_means > allowed:
            of_others, _ = local.noise_costs(free, Residuals(local.objective, derivatives))
            price = of_others * derivatives.samples * derivatives.work
            if 2 * price < of_means * means.samples * means.work:
                self._plain_means = False
                self._means = _grown(derivatives, of_others / allowed)
                return False

        # A direction that is lost in the noise of J may still be one that the data can tell.
        unsure = np.any(~local.resolved & (local.blur > 0.1))
        shortfall = max(of_slopes / allowed, 4 if unsure else 0)
        has_travelled = abs(point - self._simulator.space.start).max() > 0.5
        if shortfall > 4 and has_travelled and not self._planned_nearby:
            self._planned_nearby = True
            self._simulator.plan_again()
        self._means = _grown(means, of_means / allowed)
        self._derivatives = _grown(derivatives, shortfall)
        return (self._means, self._derivatives) == (means.samples, derivatives.samples)


def _grown(estimate: Groups, shortfall: float) -> int:
    """Twice the samples that would make up the shortfall, as far as the limits allow."""
    work = estimate.samples * estimate.work
    if shortfall <= 1 or 2 * work > _MOST_WORK:
        return estimate.samples
    growth = min(2 * shortfall, _MOST_GROWTH, _MOST_WORK / work)
    return 64 * int(growth * estimate.samples / 64)
