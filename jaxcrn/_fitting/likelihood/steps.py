"""The Levenberg–Marquardt step that raises a quadratic model most, within a radius and bounds."""

import numpy as np

_FLATTEST = 1e-6  # curvature that is added in every direction
_BISECTIONS = 40


def best_step(
    gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The step, and the gain that the model predicts for it.

    The model is `gradient·step − step·curvature·step/2`. Where it curves upward, it is taken to
    curve downward as much, so that the step leads away from a saddle.
    """
    step = np.zeros_like(gradient)
    free = (low < high) & np.where(gradient > 0, high > 1e-12, low < -1e-12)
    while free.any():
        slope = (gradient - curvature[:, ~free] @ step[~free])[free]
        step[free] = _damped(slope, curvature[np.ix_(free, free)], radius)
        clipped = np.clip(step, low, high)
        if (clipped == step).all():
            break
        # The coordinate that reaches its bound first stays there, and the others go on.
        with np.errstate(all="ignore"):
            first = np.argmin(np.where(clipped != step, clipped / step, np.inf))
        step[first], free[first] = clipped[first], False
    return step, float(gradient @ step - step @ curvature @ step / 2)


def _damped(gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    sizes, directions = np.linalg.eigh(curvature)
    along = gradient @ directions

    def step(damping: float) -> np.ndarray:
        return directions @ (along / (abs(sizes) + damping))

    least, most = _FLATTEST, np.linalg.norm(gradient) / radius + _FLATTEST
    if np.linalg.norm(step(least)) <= radius:
        return step(least)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(least * most)
        is_short = np.linalg.norm(step(middle)) <= radius
        least, most = (least, middle) if is_short else (middle, most)
    return step(most)
