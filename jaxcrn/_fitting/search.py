"""Moves toward the best fit, and decides when it is there."""

import itertools
import time
from collections.abc import Callable

import numpy as np

from jaxcrn._fitting.budget import Budget
from jaxcrn._fitting.local import Local, Residuals
from jaxcrn._fitting.objective import Objective
from jaxcrn._fitting.optimizers import LONGEST_STEP, Optimizer
from jaxcrn._fitting.plateau import POOR_FIT, flat_directions, way_out
from jaxcrn._fitting.simulator import Simulator
from jaxcrn._results.fit import Iteration
from jaxcrn._verbs.progress import Progress

ON_A_PLATEAU = "it stalled far from the data, where the loss is flat"

_TOLERANCE = 0.01  # of loss for each parameter, which is 0.14 standard errors
_NEAR = 100  # times the tolerance or the noise: a gain under this makes samples start to grow


class Search:
    """One run of an optimizer. `refine` gives a better objective, once a point is near the fit.

    Attributes:
        local: The last estimates.
        leftover: The step that those favour, and that has not been taken.
        verdict: Why it stopped short, or None once it has converged.
    """

    def __init__(
        self,
        simulator: Simulator,
        objective: Objective,
        refine: Callable[[np.ndarray], Objective] | None,
        progress: Progress,
    ) -> None:
        self.simulator = simulator
        self.space = simulator.space
        self.objective = objective
        self.point = self.space.start
        self.leftover = np.zeros_like(self.point)
        self.history: list[Iteration] = []
        self.verdict: str | None = "it was interrupted"
        self.local: Local
        self._budget = Budget(simulator)
        self._refine = refine
        self._has_looked_around = False
        self._progress = progress
        self._began = time.monotonic()

    def run(self, optimizer: Optimizer, iterations: int, timeout: float) -> None:
        point = self.point
        residuals = self._budget.residuals(self.objective, point)
        for iteration in itertools.count():
            gain = self._survey(point, residuals)
            self._record(iteration / max(iterations, 1))
            if self._has_converged(gain, optimizer.slack):
                elsewhere = self._escape() if iteration < iterations else None
                if elsewhere is not None:
                    point = elsewhere
                    residuals = self._budget.residuals(self.objective, point)
                    continue
                self._finish(optimizer)
            elif optimizer.is_stuck:
                self.verdict = "no step lowers the loss"
            elif time.monotonic() - self._began > timeout:
                self.verdict = f"it reached the timeout of {timeout:g} s"
            elif iteration >= iterations:
                self.verdict = f"it reached max_iterations={iterations}"
            else:
                point, residuals = optimizer.move(self.local, point, self.space, self._budget)
                continue
            return

    def _escape(self) -> np.ndarray | None:
        """From a plateau, another point to search from. It looks for one only once."""
        if self._has_looked_around or not flat_directions(self.local).any():
            return None
        self._has_looked_around = True
        point = way_out(self.simulator, self.local)
        if point is not None:
            self._budget = Budget(self.simulator)
            self.simulator.plan_again()
        return point

    def _survey(self, point: np.ndarray, residuals: Residuals) -> float:
        """Estimates the derivatives at a point. Returns the loss that is still to be gained."""
        local = Local(self.objective, residuals, self._budget.derivatives(point))
        self.leftover, gain = local.best_step(*self.space.steps_within(point, LONGEST_STEP))
        self.point = point
        self.local = local
        return gain

    def _finish(self, optimizer: Optimizer) -> None:
        self.verdict = ON_A_PLATEAU if flat_directions(self.local).all() else None
        if optimizer.order == 2:  # Newton's last step is free
            self.point = self.space.moved(self.point, self.leftover)
            self.leftover = np.zeros_like(self.point)

    def _record(self, fraction: float) -> None:
        residuals = self.local.residuals
        samples = residuals.means.samples + self.local.derivatives.samples
        iteration = Iteration(
            parameters=dict(self.space.by_name(self.space.values(self.point))),
            loss=residuals.loss,
            loss_stderr=residuals.loss_error,
            samples=samples,
            seconds=time.monotonic() - self._began,
        )
        self.history.append(iteration)
        status = f"iteration {len(self.history)}, loss {residuals.loss:.4g}, {samples:,} samples"
        self._progress.show(fraction, status, None)

    def _has_converged(self, gain: float, slack: float) -> bool:
        """If it is near but has not, this sharpens the objective or the next estimates."""
        local = self.local
        end = self.space.moved(self.point, self.leftover)
        free = (end > self.space.low) & (end < self.space.high)
        tolerance = self._tolerance(gain)
        noise = sum(local.noise_costs(free))
        if gain > _NEAR * max(noise, tolerance):
            return False
        # Weights from a model that is far from the data would be worse than the data's own.
        is_plausible = 2 * (local.residuals.loss - gain) < POOR_FIT * len(self.objective.target)
        if self._refine and is_plausible:
            self.objective = self._refine(end)
            self._refine = None
            residuals = Residuals(self.objective, local.residuals.means)
            self.local = Local(self.objective, residuals, local.derivatives)
            return False
        enough = self._budget.adapt(local, self.point, free, max(tolerance, gain * slack / _NEAR))
        return enough and gain <= slack * tolerance + 4 * noise and abs(self.leftover).max() < 0.5

    def _tolerance(self, gain: float) -> float:
        parameters = len(self.point)
        if self.objective.noise is not None:
            return _TOLERANCE * parameters
        # The scatter about the fit stands in for the data's noise.
        spare = max(len(self.objective.target) - parameters, 1)
        return _TOLERANCE * parameters * max(2 * (self.local.residuals.loss - gain) / spare, 1)
