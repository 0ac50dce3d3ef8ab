"""Every value that a planned measurement can take, with weights for a sum or an integral."""

from typing import Any

import numpy as np
from scipy import special

from jaxcrn._errors import SimulationError
from jaxcrn._fitting.likelihood.emission import Emission, distinct_rows
from jaxcrn._fitting.likelihood.noise import Noise, highest_count

_MOST_OUTCOMES = 5e6
_NORMAL_QUANTILES = np.arange(-7, 7.1, 1.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def outcomes(
    emission: Emission, states: np.ndarray, theta: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows [outcome, column] that these states can give, and the weight of each."""
    size = len(emission.formulas)
    rows = np.zeros((len(states), size))
    for column in (column for column in range(size) if column not in emission.noises):
        rows[:, column] = emission.values_of(emission.formulas[column], states, theta, time)
    rows = rows[distinct_rows(np.round(rows, 8))[0]]
    weights = np.ones(len(rows))
    known = emission.dynamics.by_entry(theta)
    for column, noise in emission.noises.items():
        read = states[:, emission.entries[column]]
        values, own = _of_column(noise, read[distinct_rows(read)[0]], known, time)
        _check_size(len(rows) * len(values))
        rows, weights = rows.repeat(len(values), axis=0), np.outer(weights, own).ravel()
        rows[:, column] = np.resize(values, len(rows))
    return rows, weights


def _check_size(count: float) -> None:
    if count > _MOST_OUTCOMES:
        raise SimulationError("the measurements have too many outcomes to sum over: observe less")


def _of_column(noise: Noise, states: np.ndarray, theta: Any, time: float) -> tuple[Any, Any]:
    _, offset, scale, draw = noise.last
    points, _ = noise.outcomes(states, theta, time)
    parts = noise.values_at([offset, scale, *(draw.args if draw else ())], points, theta, time)
    offsets, scales, *arguments = parts[:, distinct_rows(parts.T)[0], None]
    if draw and noise.is_continuous:
        with np.errstate(all="ignore"):
            return _quadrature(np.sort(offsets + scales * _quantiles(draw.op, *arguments), axis=1))
    highest = highest_count(draw.op, arguments[0]) if draw else 0 * offsets
    _check_size(len(highest) * highest.max() / 10)
    values = offsets + scales * np.minimum(np.arange(highest.max() + 1), highest)
    values = np.unique(np.round(values, 8))
    return values, np.ones(len(values))


def _quantiles(kind: str, a: np.ndarray, b: Any = None) -> np.ndarray:
    """[point, quantile], as far out as 7 standard deviations of a normal draw."""
    below, above = special.ndtr(_NORMAL_QUANTILES), special.ndtr(-_NORMAL_QUANTILES)
    if kind in ("normal", "lognormal"):
        values = a + b * _NORMAL_QUANTILES
        return values if kind == "normal" else np.exp(values)
    if kind == "gamma":
        return b * np.nan_to_num(special.gammaincinv(a, below))
    if kind == "exponential":
        return -np.log(above) / a
    return a + (b - a) * np.linspace(0, 1, len(below))


def _quadrature(quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre panels, each no wider than the steps between any quantiles that it meets.

    A draw with no spread gives one value, which has the weight 1.
    """
    is_certain = quantiles[:, 0] == quantiles[:, -1]
    masses = np.unique(quantiles[is_certain, 0])
    lefts, rights = quantiles[~is_certain, :-1].ravel(), quantiles[~is_certain, 1:].ravel()
    edges = [lefts.min()] if len(lefts) else []
    while (ahead := rights > np.maximum(lefts, edges[-1] if edges else 0)).any():
        lefts, rights = lefts[ahead], rights[ahead]
        step = np.maximum(lefts, edges[-1] + (rights - lefts)).min()
        edges.append(max(step, np.nextafter(edges[-1], np.inf)))
        _check_size(100 * len(edges))
    halves = np.diff(edges)[:, None] / 2
    nodes = np.array(edges[:-1])[:, None] + halves * (1 + _NODES)
    return np.append(nodes, masses), np.append(halves * _WEIGHTS, np.ones(len(masses)))
