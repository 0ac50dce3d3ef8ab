"""Cuts time into stretches whose steps are short enough to meet every pulse in a rate.

An ODE solver sees a rate only where it samples it. Interval arithmetic sees all of a cell of time.
Halving a cell about halves the range of a formula that the cell resolves, and leaves the range of
a pulse as it is. A user's function has no such range, and is scanned on a fine grid instead.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcrn._errors import SimulationError
from jaxcrn._kinetics.formulas import evaluate
from jaxcrn._kinetics.intervals import bounds
from jaxcrn._model.dynamics import Dynamics
from jaxcrn._sampling.problem import Problem
from jaxcrn._symbolic.expression import Expr, nodes
from jaxcrn._symbolic.switching import varies_between_switches

_FEWEST_CELLS = 50  # up to the last time
_MOST_CELLS = 50_000
_SCANNED = 513  # times in a cell, so that its halves look at those too
_RESOLVED = 0.8  # of a cell's range, in either half
_NEGLIGIBLE = 1e-13  # range × length, against the formula's size × the last time


class Stretch(NamedTuple):
    start: float
    end: float
    longest_step: float


def ranges(problem: Problem, shared: Any, states: jax.Array) -> jax.Array:
    """[state, part, low or high] over a cell, for each part of a propensity that varies in time."""
    theta, (start, end) = shared
    dynamics = problem.dynamics

    def of_state(state: jax.Array) -> jax.Array:
        values = dict(zip(dynamics.state, state, strict=True)) | dynamics.by_entry(theta)
        found = [bounds(p, values.__getitem__, start, end, np.float64) for p in _parts(dynamics)]
        for law in (law for law in dynamics.laws if law.bound is not None):
            rate = jax.vmap(partial(evaluate, law.propensity, dynamics, state, theta))
            scanned = rate(jnp.linspace(start, end, _SCANNED))
            found.append((scanned.min(), scanned.max()))
        return jnp.array(found, np.float64).reshape(-1, 2)

    return jax.vmap(of_state)(states)


def _parts(dynamics: Dynamics) -> list[Expr]:
    """Each is judged apart, so that a small pulse shows beside a large and slow change."""
    formulas = [law.propensity for law in dynamics.laws if isinstance(law.propensity, Expr)]
    parts = (node for formula in formulas for node in nodes(formula))
    bent = (node for node in parts if node.op not in ("time", "add", "neg", "mul"))
    return [node for node in dict.fromkeys(bent) if varies_between_switches(node)]


def stretches(
    ranges_in: Callable[[float, float], np.ndarray], start: float, end: float, last: float
) -> list[Stretch]:
    """From `start` to `end`, with no switch in between. `ranges_in` gives `ranges` of a cell."""
    whole = abs(ranges_in(start, end))
    sizes = np.where(np.isfinite(whole), whole, 0).max(axis=-1)

    def spread(left: float, right: float) -> np.ndarray:
        ends = ranges_in(left, right)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(ends[..., 1] - ends[..., 0], posinf=np.inf)

    edges = np.linspace(start, end, 1 + int(np.ceil(_FEWEST_CELLS * (end - start) / last)))
    pending = [(left, right, 0, spread(left, right)) for left, right in pairwise(edges)][::-1]
    cells = []
    while pending:
        left, right, depth, before = pending.pop()
        middle = (left + right) / 2
        halves = spread(left, middle), spread(middle, right)
        after = np.maximum(*halves)
        matters = after * (right - left) > _NEGLIGIBLE * sizes * last
        is_hidden = matters & (after >= _RESOLVED * before)
        if is_hidden.any() and right - left > _NEGLIGIBLE * last:
            pending += [(middle, right, depth + 1, halves[1]), (left, middle, depth + 1, halves[0])]
        else:
            cells.append((left, right, depth))
        if len(cells) > _MOST_CELLS:
            raise SimulationError(
                "a rate changes too often for the exact method to follow. Use method='auto'."
            )
    runs = (list(run) for _, run in groupby(cells, key=lambda cell: cell[2]))
    return [Stretch(run[0][0], run[-1][1], (run[0][1] - run[0][0]) / 2) for run in runs]
