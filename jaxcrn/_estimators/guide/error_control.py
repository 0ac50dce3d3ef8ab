"""Chooses the mesh of an expansion by the noise that collocation leaves in each piece."""

from collections.abc import Sequence

import numpy as np

from jaxcrn._engine.jobs import Inputs
from jaxcrn._estimators.guide import collocation, mesh
from jaxcrn._estimators.guide.expansion import Expansion
from jaxcrn._estimators.guide.form import frame_of
from jaxcrn._estimators.guide.generator import (
    stencil_of,
)
from jaxcrn._estimators.guide.mesh import Mesh
from jaxcrn._estimators.guide.monomials import monomials_of
from jaxcrn._estimators.guide.trajectory import Stretch
from jaxcrn._sampling.problem import Problem

_TOLERANCE = 0.1  # noise from collocation in one sample, against the spread of the outputs
_MOST_ROUNDS = 6


def controlled_mesh(
    problem: Problem,
    inputs: Inputs,
    path: Sequence[Stretch],
    start: Mesh,
    most: int,
    allowed: float,
    keeps_grading: bool,
) -> tuple[Mesh, float]:
    """A mesh of at most `most` pieces on which collocation adds little noise, and the work it took.

    Each round moves the pieces so that they would have equal errors, by de Boor's method.
    """
    each = 1e5 + 3 * stencil_of(problem).points * len(stencil_of(problem).terms.rows)
    each += collocation.work(monomials_of(len(frame_of(problem).species), 1), problem.times)
    on, best, least, work = start, start, np.inf, 0.0
    for _ in range(_MOST_ROUNDS):
        if work + each * len(on.lengths) > allowed:
            return on, work
        work += each * len(on.lengths)
        errors, spread = Expansion(problem, inputs, path, on, trials=True).errors()
        error = float(np.linalg.norm(errors))
        has_stalled = not error < least / 2 and len(on.lengths) >= most
        if error < least:
            best, least = on, error
        if not _TOLERANCE * spread < error < np.inf or has_stalled:
            break
        # Cutting a piece into m leaves the variance error²/m⁷.
        density = errors**0.25
        ideal = 1.3 * density.sum() ** (8 / 7) / (_TOLERANCE * spread) ** (2 / 7)
        pieces = int(min(max(ideal, len(errors)), 3 * len(errors), most))
        graded = np.diff(np.interp(on.edges, start.edges, np.arange(len(start.edges))))
        share = 0.6 if keeps_grading else 0.25
        on = mesh.refined(
            on, (1 - share) * density / density.sum() + share * graded / graded.sum(), pieces
        )
    return best, work
