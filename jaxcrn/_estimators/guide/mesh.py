"""The pieces of time on which the guide's coefficients are polynomials.

A piece is either a stretch of time or a knot. A knot has no length: it is an output time or a
switch, at which the guide may jump. Stretches shrink toward each knot, where the guide's fast modes
die out, and also just after one, where the paths have yet to spread.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._engine import random
from jaxcrn._engine.jobs import Inputs
from jaxcrn._model.dynamics import Dynamics
from jaxcrn._sampling.problem import Problem
from jaxcrn._symbolic.expression import Expr
from jaxcrn._symbolic.operators import compute

# Radau IIA collocation, which damps stiff modes. Time runs backward, from a piece's end.
NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_LAGRANGE = np.linalg.inv(np.vander(NODES, increasing=True))  # [power, node]

_SHARES = np.array([0.55, 0.33, 0.12])  # of the stretches: even, toward the end, toward the start


class Mesh(NamedTuple):
    """Arrays with a row for each piece.

    Attributes:
        latest: The last time that is surely before whatever happens at the next knot.
        output: [piece, time], 1 at that time's knot.
    """

    start: Any
    end: Any
    latest: Any
    knot: Any
    output: Any

    @property
    def length(self) -> Any:
        return self.end - self.start


def weights(place: Any) -> tuple[Any, Any]:
    """What each node's value adds to the polynomial at `place`, and to its slope there."""
    c = _LAGRANGE[..., None]
    value = c[0] + (c[1] + (c[2] + c[3] * place) * place) * place
    return value, c[1] + (2 * c[2] + 3 * c[3] * place) * place


def has_fixed_schedule(dynamics: Dynamics) -> bool:
    """Whether every event fires at times that are known in advance."""
    return not any(reset.tie or dynamics.state_read(reset.trigger) for reset in dynamics.resets)


def _switches(dynamics: Dynamics) -> list[Expr]:
    return [instant for instant in dynamics.instants if not dynamics.state_read(instant)]


def piece_count(dynamics: Dynamics, times: int, stretches: int) -> int:
    """Each further knot brings four stretches, and very many knots get three each."""
    knots = times + len(_switches(dynamics))
    if knots > 16:
        return 4 * knots
    return knots + max(stretches + 4 * (knots - 1), 2 * knots)


def build(problem: Problem, inputs: Inputs, pieces: int, rate: float) -> Mesh:
    """`rate` is a typical total propensity, which no mode is much faster than."""
    dynamics = problem.dynamics
    times = inputs.times
    info = np.finfo(problem.target.real)
    values = dynamics.by_entry(inputs.theta)
    knots = set(times)
    # A device may round an instant another way, so its knot spans a few numbers on each side.
    margin = 8 * float(info.eps)
    tiny = 4 * float(info.tiny)
    for formula in _switches(dynamics):
        instant = float(compute(formula, values)) * (1 + margin) + tiny
        if 0 <= instant <= times[-1]:
            knots.add(instant)
    ends = np.array(sorted(knots))
    starts = np.concatenate([[0], ends[:-1]])

    # Each gap between knots gets one stretch, and a share of the rest by the root of its length.
    shares = np.cumsum(np.sqrt(ends - starts) + 1e-150)
    spare = pieces - 2 * len(ends)
    counts = 1 + np.diff(np.round(spare * shares / shares[-1]), prepend=0).astype(int)
    rows = []
    for start, end, count in zip(starts, ends, counts, strict=True):
        edges = end - _graded(end - start, count, 1 / max(rate, 1e-300))[::-1]
        edges[0] = start
        latest = max(end * (1 - 2 * margin) - tiny, start)
        rows += [(left, right, latest, False) for left, right in pairwise(edges)]
        rows.append((end, end, latest, True))
    start, end, latest, knot = map(np.array, zip(*rows, strict=True))
    return Mesh(start, end, latest, knot, (knot[:, None] & (end[:, None] == times)).astype(float))


def _graded(length: float, count: int, finest: float) -> np.ndarray:
    """Distances from a knot, partly even and partly geometric."""
    if length <= 1e-290:
        return np.linspace(0, length, count + 1)
    ratio = np.clip(length / finest, 1e-3, 1e12)
    half = np.expm1(np.linspace(0, np.log1p(ratio / 2), 200)) / ratio
    distance = np.concatenate([half, 1 - half[-2::-1]])
    toward_end = np.log1p(ratio * distance) / np.log1p(ratio)
    toward_start = 1 - np.log1p(ratio * (1 - distance)) / np.log1p(ratio)
    share = _SHARES @ [distance, toward_end, toward_start]
    return length * np.interp(np.linspace(0, 1, count + 1), share, distance)


def visits(mesh: Mesh, keys: Array, events: bool) -> tuple[Array, Array]:
    """A random place in each piece [path, piece], and the stops that read a path there.

    With events, a piece has two stops: just before its time, and at it.
    """
    places = random.uniform(keys[:, None], jnp.arange(len(mesh.end)))
    times = jnp.maximum(mesh.end - places * mesh.length, mesh.start)
    if not events:
        return places, times
    before = jnp.minimum(times, mesh.latest)
    stops = jnp.stack([before, jnp.where(mesh.knot, times, before)], axis=2)
    return places, stops.reshape(len(keys), -1)
