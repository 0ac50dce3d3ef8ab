"""How a search gets from one point to the next."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcrn._errors import ModelError, SimulationError
from jaxcrn._fitting.budget import Budget
from jaxcrn._fitting.local import Local, Residuals
from jaxcrn._fitting.space import Space
from jaxcrn._runtime.compiling import our_settings

LONGEST_STEP = 1.5  # in any coordinate: a factor of 4.5 in a rate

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
    if isinstance(given, str) and given == "newton":
        return Newton()
    if hasattr(given, "init") and hasattr(given, "update"):
        return Optax(given)
    shown = f"the function {given.__name__}" if inspect.isfunction(given) else repr(given)
    raise ModelError(f"optimizer must be 'newton' or an optax one, as optax.adam(0.1), not {shown}")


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
            except SimulationError:  # the model breaks down there, which a shorter step may avoid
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
        import optax  # slow to import, and a user who passes one of its optimizers already has

        self._transformation = optax.with_extra_args_support(transformation)
        self._state: Any = None
        self._scale = 1.0

    def move(
        self, local: Local, point: np.ndarray, space: Space, budget: Budget
    ) -> tuple[np.ndarray, Residuals]:
        def loss_near(other: Any) -> Any:
            """For optimizers with a line search."""
            return jnp.sum(local.residuals_after(other - point, jnp) ** 2) / (2 * self._scale)

        with our_settings():
            here = jnp.asarray(point)
            if self._state is None:
                self._state = self._transformation.init(here)
                # The loss starts at 1, so that a learning rate means much the same for any data.
                self._scale = max(local.residuals.loss, 1)
            gradient = jnp.asarray(local.gradient / self._scale)
            step, self._state = self._transformation.update(
                gradient,
                self._state,
                here,
                value=loss_near(here),
                grad=gradient,
                value_fn=loss_near,
            )
        if not np.isfinite(step).all():
            raise SimulationError("the optimizer's step is not finite: lower its learning rate")
        moved = space.moved(point, np.clip(np.asarray(step), -LONGEST_STEP, LONGEST_STEP))
        return moved, budget.residuals(local.objective, moved)
