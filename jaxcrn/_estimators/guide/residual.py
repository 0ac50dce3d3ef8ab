"""Samples from a guide: its value at the start, plus the likelihood ratio of what it misses.

For any v, E f(X_T) = v(x_0, 0) + E ∫ (∂_t + A) v dt + E Σ (jumps of v, with v = f after T). The
integral is read at one random time in each piece.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._engine.events import settle
from jaxcrn._engine.jobs import Inputs
from jaxcrn._estimators.guide import local, mesh
from jaxcrn._estimators.guide.basis import Basis, Frame
from jaxcrn._estimators.guide.design import Seen
from jaxcrn._estimators.guide.solve import Guide, outputs_at
from jaxcrn._sampling.problem import Problem
from jaxcrn._sampling.score import Score


class Visits(NamedTuple):
    """Paths at each piece, [piece, ..., path]. `tally` and `since` are the score's records."""

    places: Array
    seen: Seen
    tally: Any
    since: Any


class _Sums(NamedTuple):
    """Sums over pieces, [..., output, path], of the parts that derivatives are assembled from.

    With r the residual and s the score, the gradient sums ∇r + r s, and the Hessian sums
    ∇²r + ∇r ⊗ s + s ⊗ ∇r + r (s sᵀ + ∇s).
    """

    through_guide: Array  # r and its derivatives, with the propensities held fixed
    first: Any = None  # the rest of the gradient
    outer: Any = None  # (∇r + r s / 2) ⊗ s
    cross: Any = None  # ∂λ_k Δ_k ∇v, by slope
    curved: Any = None  # ∂²λ_k Δ_k v, by curvature
    bends: Any = None  # r ∇s


def weigh(
    problem: Problem, frame: Frame, score: Score, inputs: Inputs, guide: Guide, visits: Visits
) -> Array:
    """One sample for each path: [derivative, output, path]."""
    terms = problem.terms
    pieces = guide.mesh, guide.coefficients, visits
    # Under `jit` it is traced once, for its shapes and for the loop.
    of_piece = jax.jit(partial(_of_piece, problem, frame, score, inputs, guide.basis))
    shapes = of_piece.eval_shape(*jax.tree.map(lambda x: x[0], pieces))

    def add(sums: _Sums, piece: Any) -> tuple[_Sums, None]:
        return jax.tree.map(jnp.add, sums, of_piece(*piece)), None

    sums, _ = lax.scan(add, jax.tree.map(lambda x: jnp.zeros(x.shape), shapes), pieces)

    start = frame.evaluate(guide.basis, _start(problem, inputs)[np.array(frame.species)])
    of_guide = guide.coefficients[0, -1] @ start
    rest = [jnp.zeros_like(sums.through_guide[:1])]
    if problem.order > 0:
        rest.append(sums.first)
    if problem.order > 1:
        cross = terms.symmetrised(sums.outer + terms.by_parameter(sums.cross))
        rest.append(cross + terms.by_pair(sums.curved) + score.by_pair(sums.bends))
    return of_guide[..., None] + sums.through_guide + jnp.concatenate(rest)


def _of_piece(
    problem: Problem,
    frame: Frame,
    score: Score,
    inputs: Inputs,
    basis: Basis,
    span: mesh.Mesh,
    nodes: Array,
    visit: Visits,
) -> _Sums:
    """What one piece adds. `nodes` has its coefficients, [node, derivative, output, function]."""
    terms = problem.terms
    size = len(problem.wrt)
    seen = visit.seen
    near = local.survey(problem, frame, basis, inputs.theta, seen.before, seen.times)
    share, slope = mesh.weights(visit.places)
    share = share * span.length
    # A knot has no length. It adds v just after it, and takes away v just before.
    slope = jnp.where(span.knot, np.eye(len(slope))[:, -1:], slope)
    arrived = near.values
    if problem.dynamics.resets:
        arrived = frame.evaluate(basis, seen.after[np.array(frame.species)])
    features = [a * near.drift - b * near.values for a, b in zip(share, slope, strict=True)]
    features[0] = jnp.where(span.knot, arrived, features[0])
    linear = jnp.asarray(sum(c @ feature for c, feature in zip(nodes, features, strict=True)))
    observed = outputs_at(problem, inputs, span, seen.after)
    residual = linear[0] + observed
    sums = _Sums(linear + jnp.where(np.arange(len(linear))[:, None, None] == 0, observed, 0))
    if problem.order == 0:
        return sums

    read = jax.vmap(score.read, (-1, -1, None, -1, -1), -1)
    scores, bends = read(visit.tally, seen.after, inputs.theta, visit.since, seen.times)
    scores = scores[:, None]
    by_node = near.neighbourhood(nodes[:, : 1 + size * (problem.order - 1)])
    around = jnp.asarray(sum(v * weight for v, weight in zip(by_node, share, strict=True)))
    source = terms.by_parameter(local.applied(near.slopes, terms.slope_reaction, around[0]))
    sums = sums._replace(first=source + residual * scores)
    if problem.order == 1:
        return sums

    half = linear[1 : 1 + size] + source + residual * scores / 2
    return sums._replace(
        outer=half[:, None] * scores,
        cross=local.applied(near.slopes, terms.slope_reaction, around[1:]),
        curved=local.applied(near.curvatures, terms.curvature_reaction, around[0]),
        bends=residual * bends[:, None],
    )


def _start(problem: Problem, inputs: Inputs) -> Array:
    """The state at time 0, once any events there have run."""
    if not problem.dynamics.resets:
        return inputs.state
    return settle(problem.dynamics, inputs.state, inputs.theta, jnp.zeros(()))[0]
