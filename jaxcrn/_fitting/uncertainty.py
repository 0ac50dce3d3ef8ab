"""How well the data fix the parameters, from the last estimates of a search."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxcrn._fitting.objective import NOMINAL_ERROR, Objective
from jaxcrn._fitting.plateau import POOR_FIT
from jaxcrn._fitting.search import ON_A_PLATEAU, Search
from jaxcrn._text import listing, percent, quoted

_INVOLVED = 0.1  # the least share of a direction that ties a parameter to it
_FAR = 0.25  # a typical residual, as a share of the data's size
_TRY_AGAIN = "It may be the wrong model, or a local minimum: try another start."


class Uncertainty(NamedTuple):
    """In the coordinates of the search.

    Attributes:
        covariance: From the data and the simulation together, in the directions that are fixed.
        simulation: The simulation's part of it.
        loose: Rows that span the other directions.
        is_poor: Whether the fit is further from the data than their noise allows.
    """

    covariance: np.ndarray
    simulation: np.ndarray
    loose: np.ndarray
    is_poor: bool
    notes: list[str]


def assess(search: Search) -> Uncertainty:
    local = search.local
    noise = search.objective.noise
    count = len(search.objective.target)
    scatter = max(2 * local.residuals.loss, 0)
    spare = count - int(local.resolved.sum())
    notes = []

    # A direction is not fixed if its standard error is above 1: in a rate, a factor of e.
    if noise is None:  # the scatter about the fit stands in for it
        variance = scatter / spare if spare > 0 else np.nan
        noise = variance * np.eye(count)
        least = np.nan_to_num(variance)
    else:
        least = 1 if noise.any() else 0  # targets have no noise
    fixed = local.resolved & (local.sizes > least)
    directions = local.directions[:, fixed]
    inverse = directions / local.sizes[fixed] @ directions.T
    of_data = inverse @ (local.slopes.T @ noise @ local.slopes) @ inverse
    of_estimates = inverse @ sum(local.gradient_noises()) @ inverse
    simulation = of_estimates + np.outer(search.leftover, search.leftover)

    loose = _readable(local.directions[:, ~fixed].T)
    where = "at these values, " if search.verdict else ""  # it may be otherwise at the best fit
    notes += [where + _describe(direction, search.space.names) for direction in loose]
    if np.isnan(noise).any():
        notes.append("there are no more values than parameters, so errors need _se columns")
    if misfit := _misfit(search, scatter, spare):
        notes.append(misfit)
    room = np.minimum(search.point - search.space.low, search.space.high - search.point)
    if bound := list(compress(search.space.names, room < 1e-9)):
        notes.append(f"{quoted(bound)} stopped at a bound, where errors do not hold")
    return Uncertainty(of_data + simulation, simulation, loose, bool(misfit), notes)


def _misfit(search: Search, scatter: float, spare: int) -> str | None:
    """A note if the search converged, and yet is further from the data than their noise allows."""
    from scipy.stats import chi2

    noise = search.objective.noise
    residuals = search.local.residuals
    if search.verdict not in (None, ON_A_PLATEAU):
        return None
    if noise is None:
        return _distance(search.objective, scatter)
    if not noise.any():
        missed = scatter - 8 * residuals.loss_error > 1
        return "the targets cannot all be met: these values come closest" if missed else None
    # Residuals that move together count as fewer, larger ones (Satterthwaite's approximation).
    size = max(np.sum(noise**2) / np.trace(noise), 1)
    if spare > 0 and chi2.sf((scatter - 6 * residuals.loss_error) / size, spare / size) < 1e-5:
        return (
            f"the model fits poorly (χ² = {scatter:.3g} on {spare} degrees of freedom). "
            f"{_TRY_AGAIN}"
        )
    return None


def _distance(objective: Objective, scatter: float) -> str | None:
    """For data with no errors: a note if the fit is far from them, or worse than a flat line."""
    count = len(objective.target)
    columns = objective.weights.argmax(axis=1) % len(objective.terms)
    flat = sum(np.var(objective.target[columns == n]) * np.sum(columns == n) for n in set(columns))
    share = NOMINAL_ERROR * np.sqrt(scatter / count)
    if share < _FAR and scatter < max(POOR_FIT * count, 2 * flat):
        return None
    return (
        f"the model fits poorly: it is off by about {percent(share)} of the data's size. "
        f"{_TRY_AGAIN} If the data are that noisy, give _se columns."
    )


def _readable(directions: np.ndarray) -> np.ndarray:
    """Rows with the same span that each involve few parameters, the largest entry being 1."""
    rows = directions.copy()
    for index in range(len(rows)):
        pivot = np.argmax(abs(rows[index]))
        rows[index] /= rows[index, pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], rows[index])
    rows /= abs(rows).max(axis=1, keepdims=True, initial=0)
    return np.where(abs(rows) >= _INVOLVED, rows, 0)


def _describe(direction: np.ndarray, names: list[str]) -> str:
    involved = np.flatnonzero(direction)
    if len(involved) == 1:
        return f"the data do not determine {names[involved[0]]}"
    signs = np.sign(direction) * np.sign(direction[involved[0]])
    up, down = ([names[i] for i in involved if signs[i] == sign] for sign in (1, -1))
    how = f"while lowering {listing(down)}" if down else "together"
    change = f"raising {listing(up)} {how}"
    *others, last = (names[index] for index in involved)
    return f"{listing(others)} and {last} cannot be told apart: {change} fits as well"
