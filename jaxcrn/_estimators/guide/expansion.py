"""Solves the backward equation, expanded about the deterministic path. Nothing is fitted.

With y = x − m(t) and v a polynomial in y, (∂ₜ + A)v is a polynomial too. Setting its terms to zero,
up to the degree of v, gives a sparse linear equation for the coefficients, which is stepped
backward by collocation. The derivatives of v in θ, at fixed m, solve the same with sources.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from jaxcrn._arrays import gather_sums
from jaxcrn._engine.jobs import Inputs
from jaxcrn._estimators.guide import collocation, mesh
from jaxcrn._estimators.guide.form import frame_of
from jaxcrn._estimators.guide.lattice import Stencil, Terms
from jaxcrn._estimators.guide.mesh import Mesh
from jaxcrn._estimators.guide.monomials import Monomials, monomials_of
from jaxcrn._estimators.guide.polynomial import Pieces, Polynomial
from jaxcrn._estimators.guide.readings import left_out, observations, propensities
from jaxcrn._estimators.guide.trajectory import Stretch
from jaxcrn._model.function import Function
from jaxcrn._sampling.problem import Problem
from jaxcrn._symbolic.expression import Expr

_TRIAL_PLACES = np.array([0.02, 0.4])  # where a collocation polynomial is furthest off
_TOLERANCE = 0.1  # noise from collocation in one sample, against the spread of the outputs
_MOST_ROUNDS = 6
_MOST_NUMBERS = 2**22  # of propensities, at once


class Expansion:
    """The propensities and the observables about a deterministic path, on one mesh.

    Attributes:
        centre: m at the nodes, [piece, species, node].
        firings: The expected number up to the end of each piece.
    """

    def __init__(
        self,
        problem: Problem,
        inputs: Inputs,
        path: Sequence[Stretch],
        on: Mesh,
        trials: bool = False,
    ) -> None:
        self.problem = problem
        self.inputs = inputs
        self.mesh = on
        self.species = frame_of(problem).species
        times = on.at(mesh.NODES[None])
        spans = list(pairwise(on.read))
        found = [s.counts(times[a:b].ravel()) for s, (a, b) in zip(path, spans, strict=True)]
        nodes = np.concatenate(found, axis=1).reshape(-1, *times.shape).swapaxes(0, 1)
        inner = np.setdiff1d(np.arange(1, len(times)), on.read)
        nodes[inner, :, mesh.START] = nodes[inner - 1, :, mesh.END]  # to the last digit
        self.centre = np.ascontiguousarray(nodes[:, :-1])
        self.firings = nodes[:, -1, mesh.END]
        self._states = np.repeat([stretch.state for stretch in path], np.diff(on.read), axis=0)
        self._knots = {last - 1: index for index, (_, last) in enumerate(spans)}
        self._path = path
        self._places = np.concatenate([mesh.NODES[1:], _TRIAL_PLACES[: 2 * trials]])
        self._terms = np.concatenate([*self._expanded_propensities()])

    def _whole(self, base: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """States with the guide's species at `counts`, and the rest from `base` [entry, centre]."""
        states = np.repeat(base[:, None], counts.shape[1], axis=1)
        states[self.species] = counts
        return states

    def _expanded_propensities(self) -> Iterator[np.ndarray]:
        """[piece, place, term] times the piece's length, for a few pieces at a time.

        The last terms are the speed at which y changes while the counts hold still.
        """
        stencil = _stencil_of(self.problem)
        places = len(self._places)
        share, slope = mesh.weights(self._places)
        times = self.mesh.at(self._places[None])
        size = max(
            _MOST_NUMBERS // (places * stencil.points * stencil.terms.rows.max(initial=1)), 1
        )
        for first in range(0, len(times), size):
            part = slice(first, first + size)

            def laws(counts: np.ndarray, part: slice = part) -> np.ndarray:
                states = self._whole(np.repeat(self._states[part].T, places, axis=1), counts)
                found = propensities(self.problem, self.inputs.theta, states, times[part].ravel())
                return np.concatenate(found[: self.problem.order + 1])

            centres = (self.centre[part] @ share).swapaxes(0, 1).reshape(len(self.species), -1)
            terms = stencil.expand(laws, centres).T.reshape(len(times[part]), places, -1)
            speed = (self.centre[part] @ slope).swapaxes(1, 2)
            yield np.concatenate([terms * self.mesh.lengths[part, None, None], speed], axis=2)

    def _end(self, piece: int, later: list[np.ndarray], monomials: Monomials) -> list[np.ndarray]:
        """The coefficients [monomial, derivative, output] at a piece's end, from those after it."""
        if piece not in self._knots:
            return later
        index = self._knots[piece]
        later = [coefficients.copy() for coefficients in later]
        after = self._path[index].after
        time = self.mesh.edges[piece + 1]
        for output in np.flatnonzero(self.inputs.times == time):
            columns = self.problem.columns
            later[0][:, 0, output * columns : (output + 1) * columns] += self._observed(
                after, time, monomials
            )
        if (pullback := self._path[index].pullback) is not None:
            matrix = monomials.substitution(pullback)
            later = [_times(matrix[: len(c), : len(c)], c) for c in later]
        return later

    def _observed(self, state: np.ndarray, time: float, monomials: Monomials) -> np.ndarray:
        """[monomial, column]"""
        problem = self.problem
        stencil = _observables_stencil(problem)

        def columns(counts: np.ndarray) -> np.ndarray:
            return observations(
                problem, self.inputs.theta, self._whole(state[:, None], counts), time
            )

        values = stencil.expand(columns, state[self.species, None])[:, 0]
        target = _product(monomials, np.zeros(len(values), int), stencil.terms, np.s_[:])
        found = np.zeros((monomials.size + 1, problem.columns))
        np.add.at(found, (target, stencil.terms.rows), values)
        return found[:-1]

    def _without_pairs(self, terms: np.ndarray, rare: np.ndarray) -> np.ndarray:
        """The terms [node, term], less the derivatives of the laws that the score leaves out."""
        rows = _stencil_of(self.problem).terms.rows
        laws = _laws(self.problem)
        rates = gather_sums(abs(terms[:, : len(rows)].T), rows, rows.max() + 1)[: len(laws[0])]
        is_left_out = left_out(self.problem, self.inputs, rare, np.where(rates > 0, np.inf, 0))
        dropped = is_left_out[np.concatenate(laws)[rows]].T & (rows >= len(laws[0]))
        return np.where(np.pad(dropped, ((0, 0), (0, len(self.species)))), 0, terms)

    def solve(self, form: Polynomial, rare: Any = None) -> Pieces:
        """`rare` is that of the guide, which a form needs if it does not guide pairs."""
        problem = self.problem
        outputs = problem.times * problem.columns
        operators = [_operator_of(problem, degree) for degree in form.degrees]
        shapes = [(o.size, w, outputs) for o, w in zip(operators, problem.widths, strict=False)]
        pieces = len(self.centre)
        jumps = len(form.frame.jumps)
        found = Pieces(
            self.centre,
            [np.empty((pieces, width, outputs, 4, size)) for size, width, _ in shapes],
            [
                np.empty((pieces, jumps, width, outputs, 4, form.monomials(n).lower))
                for n, (_, width, _) in enumerate(shapes[: form.stepped])
            ],
        )
        later = [np.zeros(shape) for shape in shapes]
        systems = form.systems
        for piece in reversed(range(pieces)):
            later = self._end(piece, later, form.monomials(0))
            terms = self._terms[piece, :3]
            if not form.guides_pairs:
                terms = self._without_pairs(terms, rare)
            back = {
                degree: collocation.Step(_operator_of(problem, degree).generators(terms), *system)
                for degree, system in systems.items()
            }
            steps: list[np.ndarray] = []
            for order, operator in enumerate(operators):
                sources = _sources(problem, form.degrees, terms, steps) if order else 0.0
                nodes = back[form.degrees[order]](later[order], sources)
                found.coefficients[order][piece] = nodes.transpose(2, 3, 0, 1)
                later[order] = nodes[mesh.START]
                if order < form.stepped:
                    step = _times(operator.differences, nodes.swapaxes(0, 1))
                    steps.append(step.reshape(jumps, -1, *step.shape[1:]))
                    found.differences[order][piece] = steps[-1].transpose(0, 3, 4, 2, 1)
        if not all(max(part.max(), -part.min()) < 1e100 for part in found.coefficients):
            for part in (*found.coefficients, *found.differences):
                part[...] = 0  # it overflowed, and having no guide is still unbiased
        return found

    def errors(self) -> tuple[np.ndarray, float]:
        """The noise that collocation alone adds to a sample in each piece, and that of the outputs.

        A linear guide stands in for all, with counts as spread as a Poisson distribution's.
        """
        form = Polynomial(self.problem, (1,))
        operator = _operator_of(self.problem, 1)
        pieces = self.solve(form)
        (coefficients,) = pieces.coefficients
        share, slope = mesh.weights(_TRIAL_PLACES)
        values, slopes = (np.einsum("noef,ea->nafo", coefficients[:, 0], w) for w in (share, slope))
        generators = (operator.generators(terms[3:]) for terms in self._terms)
        drifts = [
            [g @ v for g, v in zip(*pair, strict=True)]
            for pair in zip(generators, values, strict=True)
        ]
        spread = np.pad(abs(self.centre).mean(axis=2) + 0.1, ((0, 0), (1, 0)), constant_values=1)
        squares = np.einsum("nafo,nf->n", (drifts - slopes) ** 2, spread) / len(_TRIAL_PLACES)
        noise = np.sqrt(squares * (1 + self.firings) ** self.problem.order)
        return noise, np.sqrt(self.variances(pieces).sum())

    def variances(self, pieces: Pieces) -> np.ndarray:
        """[piece, output]: what the noise of each piece adds to the variance of the outputs."""
        steps = pieces.differences[0][:, :, 0, :, 1:, 0]
        return np.einsum("ken,nkoe->no", frame_of(self.problem).by_jump(self._firings), steps**2)

    @property
    def firings_by_law(self) -> np.ndarray:
        """How often each is expected to fire, by its position."""
        return self._firings.sum(axis=(1, 2))

    @property
    def _firings(self) -> np.ndarray:
        """[law, unknown node, piece], which sum to the integrals of the propensities."""
        laws = len(self.problem.dynamics.laws)
        return abs(self._terms[:, :3, :laws].T) * mesh.QUADRATURE[:, None]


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
    each = 1e5 + 3 * _stencil_of(problem).points * len(_stencil_of(problem).terms.rows)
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


def _sources(
    problem: Problem, degrees: tuple[int, ...], terms: np.ndarray, steps: list[np.ndarray]
) -> np.ndarray:
    """[node, monomial, derivative, output] for the next order, from the `steps` of those before.

    Those are [jump, lower monomial, node, derivative, output].
    """
    order = len(steps)
    size = len(problem.wrt)

    def through(kind: int, source: int) -> np.ndarray:
        product = _product_of(problem, kind, degrees[source], degrees[order])
        step = steps[source].reshape(-1, *steps[source].shape[2:])
        return np.array([product.times(terms[node], step[:, node + 1]) for node in range(3)])

    first = through(1, order - 1)  # [node, monomial × parameter, derivative, output]
    first = first.reshape(3, -1, size, *first.shape[2:])
    if order == 1:
        return first[:, :, :, 0]
    rows, columns = problem.terms.rows, problem.terms.columns
    own = through(2, 0).reshape(3, -1, len(rows), first.shape[-1])
    return own + first[:, :, rows, columns] + first[:, :, columns, rows]


def _times(matrix: Any, array: np.ndarray) -> np.ndarray:
    return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


class _Linear:
    """A sparse matrix whose entries are fixed linear functions of the propensities' terms."""

    def __init__(self, rows: Any, columns: Any, terms: Any, weights: Any, shape: Any) -> None:
        self.shape = shape
        self._flat, entry = np.unique(rows * shape[1] + columns, return_inverse=True)
        self._terms, term = np.unique(terms, return_inverse=True)
        self._map = sparse.csr_array((weights, (entry, term)), (len(self._flat), len(self._terms)))
        row, self._columns = np.divmod(self._flat, shape[1])
        self._starts = np.searchsorted(row, np.arange(shape[0] + 1))
        self.is_small = shape[0] * shape[1] <= 20_000  # then making a sparse matrix costs more

    def at(self, terms: np.ndarray) -> Any:
        data = self._map @ terms[self._terms]
        if not self.is_small:
            return sparse.csr_array((data, self._columns, self._starts), self.shape)
        matrix = np.zeros(self.shape)
        matrix.ravel()[self._flat] = data
        return matrix

    def times(self, terms: np.ndarray, array: np.ndarray) -> np.ndarray:
        return _times(self.at(terms), array)


class _Operator:
    """∂ₜ + A on the coefficients of one degree, apart from their own change."""

    def __init__(self, problem: Problem, degree: int) -> None:
        frame = frame_of(problem)
        species = len(frame.species)
        monomials = monomials_of(species, degree)
        self.size = monomials.size
        self.differences = monomials.differences(frame.jumps)
        term, step, target = _products(problem, 0, monomials.lower, monomials)
        entries = self.differences[step].tocoo()
        moving = monomials.derivatives.tocoo()
        variable, lower = np.divmod(moving.row, monomials.lower)
        speeds = len(_stencil_of(problem).terms.rows)
        self._linear = _Linear(
            np.concatenate([target[entries.row], lower]),
            np.concatenate([entries.col, moving.col]),
            np.concatenate([term[entries.row], speeds + variable]),
            np.concatenate([entries.data, moving.data]),
            (self.size, self.size),
        )

    def generators(self, terms: np.ndarray) -> list[Any]:
        return [self._linear.at(of_place) for of_place in terms]


@lru_cache(maxsize=16)
def _operator_of(problem: Problem, degree: int) -> _Operator:
    return _Operator(problem, degree)


@lru_cache(maxsize=16)
def _product_of(problem: Problem, kind: int, source: int, degree: int) -> _Linear:
    """Takes the steps of a guide of the degree `source` to Σ ∂λ_k Δ_k v, cut at `degree`.

    It is [monomial × derivative, jump × lower monomial], for slopes or for curvatures.
    """
    frame = frame_of(problem)
    terms = problem.terms
    lower = monomials_of(len(frame.species), source).lower
    monomials = monomials_of(len(frame.species), degree)
    term, step, target = _products(problem, kind, lower, monomials)
    derivative = terms.slope_parameter if kind == 1 else terms.curvature_pair
    first = sum(map(len, _laws(problem)[:kind]))
    width = problem.widths[kind]
    rows = target * width + derivative[_stencil_of(problem).terms.rows[term] - first]
    shape = monomials.size * width, len(frame.jumps) * lower
    return _Linear(rows, step, term, np.ones(len(term)), shape)


def _products(problem: Problem, kind: int, lower: int, monomials: Monomials) -> tuple[Any, ...]:
    """Each product of a term of the rates, slopes or curvatures with a monomial of its law's step.

    Returns the term, the row of the differences, and the monomial that they make, if that is kept.
    """
    laws = _laws(problem)
    first = sum(map(len, laws[:kind]))
    terms = _stencil_of(problem).terms
    own = np.flatnonzero((terms.rows >= first) & (terms.rows < first + len(laws[kind])))
    term = np.repeat(own, lower)
    monomial = np.tile(np.arange(lower), len(own))
    target = _product(monomials, monomial, terms, term)
    step = frame_of(problem).jump_of[laws[kind][terms.rows[term] - first]] * lower + monomial
    kept = target < monomials.size
    return term[kept], step[kept], target[kept]


def _product(monomials: Monomials, monomial: np.ndarray, terms: Terms, term: Any) -> np.ndarray:
    """The number of each monomial times each term, or `monomials.size` if that is too high."""
    monomial = np.minimum(monomial, monomials.size)
    for variable in (terms.first[term], terms.second[term]):
        raised = monomials.times[np.minimum(monomial, monomials.lower - 1), variable]
        raised = np.where(monomial < monomials.lower, raised, monomials.size)
        monomial = np.where(variable < 0, monomial, raised)
    return monomial


def _laws(problem: Problem) -> list[np.ndarray]:
    """The position of the law of each rate, of each slope, and of each curvature."""
    terms = problem.terms
    laws = [np.arange(len(terms.kinetics.order)), terms.slope_reaction]
    return [*laws, terms.curvature_reaction] if problem.order == 2 else laws[: problem.order + 1]


@lru_cache(maxsize=16)
def _stencil_of(problem: Problem) -> Stencil:
    laws = [problem.dynamics.laws[index] for index in problem.terms.kinetics.order]
    parts = [_parts(problem, law.propensity, [e for e, _ in law.consumed]) for law in laws]
    rows = [parts[position] for position in np.concatenate(_laws(problem))]
    return Stencil(rows, len(frame_of(problem).species))


@lru_cache(maxsize=16)
def _observables_stencil(problem: Problem) -> Stencil:
    parts = [_parts(problem, formula, []) for formula in problem.observables]
    return Stencil(parts * (problem.columns // len(parts)), len(frame_of(problem).species))


def _parts(problem: Problem, formula: Expr | Function, guards: list[int]) -> list[set[int]]:
    """The guide's species that each term of a sum reads, by their place among them."""
    place = {entry: index for index, entry in enumerate(frame_of(problem).species)}
    summed = formula.args if isinstance(formula, Expr) and formula.op == "add" else [formula]
    reads = (problem.dynamics.state_read(part).union(guards) for part in summed)
    return [{place[entry] for entry in read if entry in place} for read in reads]
