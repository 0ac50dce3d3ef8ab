"""Carries a distribution and its derivatives through time.

They are the rows of one matrix, and obey a block-triangular linear system. Every diagonal
block is the generator, so one sparse factorisation serves all of them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import splu

from jaxcrn._errors import SimulationError

TOLERANCE = 1e-10

_MOST_VECTORS = 48


class Drive(NamedTuple):
    """Row `target` is driven by `matrix @ rows[source]`, which is an earlier row."""

    target: int
    matrix: Any
    source: int


class System(NamedTuple):
    """`spend` is told of work as it is done, in steps of a small network, and may raise."""

    generator: Any
    drives: Sequence[Drive]  # in the order of their targets
    spend: Callable[[float], None]

    def slope(self, rows: np.ndarray) -> np.ndarray:
        self.spend(4e5 + 40 * rows.size)
        change = (self.generator @ rows.T).T
        for target, matrix, source in self.drives:
            change[target] += matrix @ rows[source]
        return change


def constant(system: System, rows: np.ndarray, length: float) -> np.ndarray:
    """By Arnoldi's method on the resolvent, whose cost does not grow with stiffness."""
    step = length
    shift = 0.0
    while length > 0:
        step = min(step, length)
        if not 1 / 80 < shift / step < 1 / 5:  # a factorisation serves steps near its own
            shift = step / 20
            solve = _resolvent(system, shift)
        rows, taken = _krylov_step(shift, solve, rows, step)
        length -= taken
        step = taken or step / 16
        if step < 1e-14 * length:
            raise SimulationError("the exact method could not integrate this model: use 'auto'")
    return rows


def _resolvent(system: System, shift: float) -> Callable[[np.ndarray], np.ndarray]:
    """Applies (1 − shift × the system)⁻¹, by forward substitution over the rows."""
    matrix = sparse.eye_array(system.generator.shape[0]) - shift * system.generator
    # Columns are diagonally dominant, so no pivoting is needed, and the ordering can be symmetric.
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    system.spend(1e5 + factors.nnz * (5 + factors.nnz / matrix.shape[0] / 20))

    def solve(rows: np.ndarray) -> np.ndarray:
        system.spend(2e4 + len(rows) * (5e3 + factors.nnz / 6 + 8 * rows.shape[1]))
        rows = rows.copy()
        done = 0
        for target, drive, source in system.drives:
            if source >= done:
                rows[done:target] = factors.solve(rows[done:target].T).T
                done = target
            rows[target] += shift * (drive @ rows[source])
        rows[done:] = factors.solve(rows[done:].T).T
        return rows

    return solve


def _krylov_step(
    shift: float, solve: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, step: float
) -> tuple[np.ndarray, float]:
    """The rows after `step`, or after the largest part of it that converged, and that time."""
    size = np.linalg.norm(rows)
    basis = np.empty((_MOST_VECTORS + 1, rows.size))
    basis[0] = rows.ravel() / size
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))

    def weights(count: int, time: float) -> np.ndarray:
        small = (np.eye(count) - np.linalg.inv(hessenberg[:count, :count])) / shift
        with np.errstate(all="ignore"):
            return expm(time * small)[:, 0]

    def converged(count: int, time: float) -> bool:
        now = weights(count, time)
        before = np.pad(weights(count - 3, time), (0, 3))
        # Both shrink to nothing while the basis has yet to reach where the probability has gone.
        with np.errstate(all="ignore"):
            kept = abs(now @ masses[:count] - masses[0]) <= 1e3 * TOLERANCE * masses[0]
            return bool(kept and np.linalg.norm(now - before) <= TOLERANCE * np.linalg.norm(now))

    masses = np.zeros(_MOST_VECTORS + 1)
    for count in range(1, _MOST_VECTORS + 1):
        masses[count - 1] = basis[count - 1, : rows.shape[1]].sum()
        vector = solve(basis[count - 1].reshape(rows.shape)).ravel()
        for _ in range(2):  # once leaves it measurably short of orthogonal
            overlap = basis[:count] @ vector
            vector -= overlap @ basis[:count]
            hessenberg[:count, count - 1] += overlap
        hessenberg[count, count - 1] = rest = np.linalg.norm(vector)
        if rest < 1e-13 or (count % 4 == 0 and converged(count, step)):
            break
        basis[count] = vector / rest
    else:
        step = next((step / n for n in (2, 4, 8) if converged(count, step / n)), 0.0)
    return size * (weights(count, step) @ basis[:count]).reshape(rows.shape), step


def varying(
    system_at: Callable[[float], System],
    rows: np.ndarray,
    start: float,
    end: float,
    longest_step: float,
) -> np.ndarray:
    """By SciPy's implicit solver."""

    def slope(time: float, flat: np.ndarray) -> np.ndarray:
        return system_at(time).slope(flat.reshape(rows.shape)).ravel()

    def jacobian(time: float, _: np.ndarray) -> Any:
        """Its diagonal blocks, on which Newton's method converges all the same."""
        return sparse.kron(sparse.eye_array(len(rows)), system_at(time).generator, format="csc")

    options = {"rtol": 1e-8, "atol": 1e-13, "jac": jacobian, "max_step": longest_step}
    solution = solve_ivp(slope, (start, end), rows.ravel(), "Radau", [end], **options)
    if not solution.success:
        raise SimulationError(
            f"the exact method could not integrate this model: {solution.message}"
        )
    return solution.y[:, -1].reshape(rows.shape)
