"""How a search gets from one point to the next."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcrn._errors import Error
from jaxcrn._fitting.moments.budget import Budget
from jaxcrn._fitting.moments.local import Local, Residuals
from jaxcrn._fitting.optax_steps import OptaxStepper, is_optax
from jaxcrn._fitting.space import LONGEST_STEP, Space

_TRIES = 6  # of shorter and shorter steps, on one set of derivatives
_LEAST_RADIUS = 1e-6


class Optimizer(ABC):
    """Takes steps, and keeps what it learns between them.

    Attributes:
        order: Of the derivatives that it uses.
        iterations: The most that it gets by default.
        slack: How many times the tolerance it may stop from the minimum.
    """

    order: ClassVar[int]
    iterations: ClassVar[int]
    slack: ClassVar[float]

    @property
    def is_stuck(self) -> bool:
        return False

    @abstractmethod
    def move(
        self, local: Local, point: np.ndarray, space: Space, budget: Budget
    ) -> tuple[np.ndarray, Residuals]:
        """The next point, and fresh residuals there."""


def optimizer_for(given: Any) -> Optimizer:
    """A fresh one, for what a user's `optimizer=` stands for."""
    return Optax(given) if is_optax(given) else Newton()


class Newton(Optimizer):
    """In a trust region, which allows for the noise of the loss when it judges a step."""

    order = 2
    iterations = 40
    slack = 1

    def __init__(self) -> None:
        self._radius = 1.0

    @property
    def is_stuck(self) -> bool:
        return self._radius < _LEAST_RADIUS

    def move(
        self, local: Local, point: np.ndarray, space: Space, budget: Budget
    ) -> tuple[np.ndarray, Residuals]:
        before = local.residuals
        for _ in range(_TRIES):
            step, promised = local.best_step(*space.steps_within(point, self._radius))
            trial = space.moved(point, step)
            try:
                after = budget.residuals(local.objective, trial)
            except Error:  # the model breaks down there, which a shorter step may avoid
                self._radius = abs(step).max() / 4
                continue
            doubt = 3 * np.hypot(before.loss_error, after.loss_error)
            gained = before.loss - after.loss + doubt
            if gained >= 0.1 * promised:
                factor = 2 if gained >= 0.6 * promised else 0.7
                self._radius = min(self._radius * factor, LONGEST_STEP)
                return trial, after
            self._radius = abs(step).max() / 3
        budget.double_derivatives(local)
        return point, budget.residuals(local.objective, point)


class Optax(Optimizer):
    """Any of optax's. It cannot land on the minimum, so it is given more room."""

    order = 1
    iterations = 1000
    slack = 10

    def __init__(self, transformation: Any) -> None:
        self._stepper = OptaxStepper(transformation)

    def move(
        self, local: Local, point: np.ndarray, space: Space, budget: Budget
    ) -> tuple[np.ndarray, Residuals]:
        def loss_after(step: Any) -> Any:
            return jnp.sum(local.residuals_after(step, jnp) ** 2) / 2

        step = self._stepper.step(point, local.residuals.loss, local.gradient, loss_after)
        moved = space.moved(point, step)
        return moved, budget.residuals(local.objective, moved)
