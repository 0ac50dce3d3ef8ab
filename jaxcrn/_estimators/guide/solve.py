"""Fits the guide: solves the backward equation, projected on the basis over pilot states.

Nothing here can bias an estimate. A poor fit only makes it noisier.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._engine.jobs import Inputs
from jaxcrn._estimators.guide import local, mesh
from jaxcrn._estimators.guide.basis import Basis, Frame
from jaxcrn._estimators.guide.design import Design
from jaxcrn._estimators.guide.mesh import Mesh
from jaxcrn._sampling.problem import Problem

_RIDGE = 1e-11
_SLOPES = mesh.weights(mesh.NODES[1:])[1].T  # [unknown node, node]


def _decoupled() -> tuple[np.ndarray, np.ndarray]:
    """A change of variables that leaves one unknown node by itself, and the other two a pair."""
    values, vectors = np.linalg.eig(_SLOPES[:, 1:])
    single, pair = vectors.T[np.argsort(abs(values.imag))[:2]]
    mixing = np.array([single.real, pair.real, pair.imag]).T
    return mixing, np.linalg.solve(mixing, _SLOPES[:, 1:] @ mixing)


_MIXING, _BLOCKS = _decoupled()


class Guide(NamedTuple):
    """`coefficients` is [piece, node, derivative, output, function].

    Derivatives count c itself, then parameters, then pairs. Outputs count times, then columns.
    """

    mesh: Mesh
    basis: Basis
    coefficients: Any


def fit(
    problem: Problem, frame: Frame, inputs: Inputs, pieces: Mesh, basis: Basis, design: Design
) -> Guide:
    species = np.array(frame.species)
    basis = frame.standardised(basis, jnp.moveaxis(design.seen.before[:, species, :64], 1, 0))

    def piece_back(end: Array, piece: tuple[Mesh, Design]) -> tuple[Array, Array]:
        """From the coefficients at the end of a piece to those at its start, and at every node."""
        span, states = piece
        times, before, after = states.seen
        near = local.survey(problem, frame, basis, inputs.theta, before, times)
        project = _projector(near.values, states.weights)

        def knot() -> Array:
            jump = jnp.nan_to_num(outputs_at(problem, inputs, span, after), posinf=0, neginf=0)
            start = end.at[0].add(jump @ project)
            if problem.dynamics.resets:
                start += end @ ((frame.evaluate(basis, after[species]) - near.values) @ project)
            return jnp.stack([end, end, end, start])

        def stretch() -> Array:
            return _stretch(problem, near, project, span.length, end)

        nodes = lax.cond(span.knot, knot, stretch)
        return nodes[-1], nodes

    end = jnp.zeros((sum(problem.widths), problem.times * problem.columns, frame.size))
    _, coefficients = lax.scan(piece_back, end, (pieces, design), reverse=True)
    # A guide that overflowed is replaced by none, which is still unbiased.
    return Guide(pieces, basis, jnp.where(abs(coefficients).max() < 1e100, coefficients, 0))


def outputs_at(problem: Problem, inputs: Inputs, span: Mesh, states: Array) -> Array:
    """[output, state]: the columns for the time that ends at this piece, and zero for others."""
    values = jax.vmap(problem.observe, (1, None, None), 1)(states, inputs.theta, span.end)
    return jnp.where(span.output[:, None, None] != 0, values, 0).reshape(-1, states.shape[1])


def _projector(values: Array, weight: Array) -> Array:
    """[state, function]: takes a function's values to its least-squares coefficients."""
    gram = (values * weight) @ values.T
    size = jnp.sqrt(jnp.where(jnp.diag(gram) > 1e-200, jnp.diag(gram), 1))
    scale = jnp.outer(size, size)
    return (values * weight).T @ (jnp.linalg.inv(gram / scale + _RIDGE * np.eye(len(gram))) / scale)


def _stretch(
    problem: Problem, near: local.Local, project: Array, length: Array, end: Array
) -> Array:
    """One collocation step for c and its derivatives, which share two inverses."""
    step = length * (near.drift @ project)
    eye = np.eye(len(near.drift))
    (a, b), (c, d) = _BLOCKS[1:, 1:]
    of_single = jnp.linalg.inv(_BLOCKS[0, 0] * eye - step)
    of_pair = jnp.linalg.inv((a * eye - step) @ (d * eye - step) - b * c * eye)

    def advance(end: Array, sources: Any) -> Array:
        known = length * jnp.asarray(sources) - _SLOPES[:, 0, None, None, None] * end
        single, first, second = jnp.tensordot(np.linalg.inv(_MIXING), known, 1)
        # The 2 × 2 block is inverted by its adjugate, whose entries commute.
        upper = d * first - first @ step - b * second
        lower = a * second - second @ step - c * first
        pair = jnp.stack([upper, lower])
        solved = jnp.concatenate([single[None] @ of_single, pair @ of_pair])
        return jnp.concatenate([end[None], jnp.tensordot(_MIXING, solved, 1)])

    terms = problem.terms
    size = len(problem.wrt)
    orders = [advance(end[:1], 0)]
    if problem.order > 0:
        around = near.neighbourhood(orders[0][1:, 0])
        sources = local.applied(near.slopes, terms.slope_reaction, around) @ project
        orders.append(advance(end[1 : 1 + size], terms.by_parameter(sources).swapaxes(0, 1)))
    if problem.order > 1:
        slopes = near.neighbourhood(orders[1][1:].swapaxes(0, 1))
        cross = terms.by_parameter(local.applied(near.slopes, terms.slope_reaction, slopes))
        own = terms.by_pair(local.applied(near.curvatures, terms.curvature_reaction, around))
        sources = (terms.symmetrised(cross) + own) @ project
        orders.append(advance(end[1 + size :], sources.swapaxes(0, 1)))
    return jnp.concatenate(orders, axis=1)
