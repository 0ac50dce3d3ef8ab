"""Chooses a guide: tries them from the cheapest up, for as long as a better one would repay it.

The expansions come first, as they need no fitting. Fitted bases follow, small and then large. Each
is judged on paths that it has not seen, by the work that it would need to meet the tolerance. That
work is counted and never timed, so a seed makes the same choice on any machine.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcrn._estimators.guide import collocation, mesh, readings, regression, residual, thresholds
from jaxcrn._estimators.guide import trajectory
from jaxcrn._estimators.guide.basis import Fitted
from jaxcrn._estimators.guide.expansion import Expansion, controlled_mesh
from jaxcrn._estimators.guide.form import Form, Guide, frame_of
from jaxcrn._estimators.guide.mesh import Mesh
from jaxcrn._estimators.guide.monomials import count
from jaxcrn._estimators.guide.pilot import Candidate, Paths, Pilot
from jaxcrn._estimators.guide.polynomial import Polynomial
from jaxcrn._estimators.guide.thresholds import Smoothed
from jaxcrn._sampling.method import Trial, best_size
from jaxcrn._sampling.study import Study

_MOST_NUMBERS = 6e7  # in a guide
_MOST_FUNCTIONS = 500  # in a fitted basis
_MOST_VARIABLES = 12
_WORTHWHILE = 0.5  # of the work that is left to do: the most to stake on another guide


class Settings(NamedTuple):
    """Those of `Guided`, and whether the guide must be one that a JAX program can fit again."""

    degree: int | None
    shape: str | None
    functions: int | None
    pieces: int | None
    traced: bool

    @property
    def is_forced(self) -> bool:
        return self.degree is not None or self.shape is not None


class _Stage(NamedTuple):
    """What fitted guides are made from, and judged on."""

    states: regression.States
    held_out: Paths


class Search:
    """Call `begin`, and then `improve` if there is reason to.

    Attributes:
        tried: Every guide so far. Only the best keeps its coefficients.
        seen: The first pilot's paths, if it could afford any.
    """

    def __init__(self, study: Study, settings: Settings) -> None:
        self.study = study
        self.settings = settings
        self.problem = study.problem
        self.pilot = Pilot(study)
        self.tried: list[Candidate] = []
        self.seen: Paths | None = None
        self._species = len(frame_of(self.problem).species)
        self._knots = mesh.knots(self.problem, study.inputs)
        self._ceiling = np.inf
        self._steps = self._all()

    @property
    def best(self) -> Candidate:
        return min(self.tried, key=self._projected)

    @property
    def work(self) -> float:
        """What the best guide needs to meet the tolerance, or infinity if that is not known."""
        return self._projected(self.best) if self.tried else np.inf

    @property
    def trial(self) -> Trial | None:
        """The best guide's, with the size of the answer that the most precise one found."""
        trial = self.best.trial if self.tried else None
        return trial and trial._replace(size=best_size([c.trial for c in self.tried if c.trial]))

    def scout(self) -> Paths:
        """A few paths, for those who want to see them before any guide is made."""
        if self.seen is None:
            self.seen = self.pilot.run(mesh.graded(self._knots, 12, 0.0), self.pilot.lanes)
        return self.seen

    def begin(self) -> bool:
        """Makes the first guide. False if none fits in memory."""
        next(self._steps, None)
        return bool(self.tried)

    def improve(self, ceiling: float = np.inf) -> None:
        """`ceiling` is the work that some other way to the answer would take."""
        self._ceiling = ceiling
        for _ in self._steps:
            pass

    def resume(self, ceiling: float) -> None:
        """Goes back to the guides that were passed over for another way, which then failed."""
        self._steps = self._all()
        self.improve(ceiling)

    def _projected(self, candidate: Candidate) -> float:
        if candidate.trial is None:
            return np.inf
        size = best_size([other.trial for other in self.tried if other.trial])
        return candidate.trial._replace(size=size).work_needed(self.study)

    def _repays(self, work: float) -> bool:
        """Whether to spend this much on another guide."""
        if not self.tried:
            return True
        trial = self.trial
        if trial is None or not self.pilot.affords(work):
            return False
        if self.settings.traced:  # it will serve many calls, each of which would gain
            return trial.samples_needed(self.study) > 64
        spare = self.work - trial._replace(variance=0).work_needed(self.study)
        # A pilot that saw nothing gives no guide anything to go by.
        return trial.size > 0 and work < _WORTHWHILE * min(spare, self._ceiling)

    def _keep(self, candidate: Candidate) -> Candidate:
        self.tried.append(candidate)
        best = self.best
        self.tried = [c if c is best else c._replace(guide=c.guide._replace(pieces=None)) for c in self.tried]
        return candidate

    def _all(self) -> Iterator[Candidate]:
        if not (self.settings.is_forced or self.settings.traced):
            yield from self._expanded()
        yield from self._fitted()

    def _expanded(self) -> Iterator[Candidate]:
        problem, pilot, study = self.problem, self.pilot, self.study
        study.say("compiling, and solving the rate equations")
        path = trajectory.solve(problem, study.inputs, self._knots)
        if path is None:
            return
        pilot.steps = pilot.steps or float(path[-1].counts(self._knots[-1])[-1])
        quantities = thresholds.quantities_of(problem)
        steps = None
        if quantities and (finals := self._finals()) is not None:
            steps = thresholds.steps_of(problem, quantities, study.inputs, finals)
        guided = quantities if quantities and steps else problem

        def form_of(degrees: tuple[int, ...]) -> Form:
            if steps is None:
                return Polynomial(problem, degrees[: problem.order + 1])
            return Smoothed(problem, Polynomial(guided, degrees[: min(problem.order, 1) + 1], True))

        def polynomial_of(form: Any) -> Polynomial:
            return form if steps is None else form.inner

        def fits(form: Form, pieces: int) -> bool:
            return 4 * pieces * polynomial_of(form).size <= _MOST_NUMBERS

        fewest = len(mesh.graded(self._knots, self.settings.pieces or 24, 0.0).lengths)
        first = next((f for f in map(form_of, [(1, 1, 1), (1, 1), (1,)]) if fits(f, fewest)), None)
        if first is None:
            return
        study.say("choosing a mesh")
        on = self._mesh_for(first, guided, path, polynomial_of(first).size, steps is not None)
        expansion = Expansion(guided, study.inputs, path, on)
        pieces = len(on.lengths)

        def solved(form: Any) -> Any:
            study.say(f"solving {form.label}")
            pilot.spend(pieces * _solving(polynomial_of(form)))
            return expansion.solve(form) if steps is None else thresholds.solve(form, expansion, steps)

        if not pilot.affords(2 * pilot.lanes * pilot.path_work):
            # Paths are too dear to spend on a choice, so the first guide stands untried.
            yield self._keep(Candidate(pilot.sampler(first, on), Guide(on, solved(first), pilot.rare), None))
            return
        held_out = pilot.run(on, pilot.count_for(min(pilot.left / 8, 1e8), 256))
        self.seen = self.seen or held_out
        last = self._keep(pilot.judge(first, solved(first), held_out))
        yield last

        for degree in (2, 3):
            if count(self._species, degree) > (self.settings.functions or 12_000 // degree**2):
                return
            before = last
            for form in dict.fromkeys(map(form_of, self._degrees(degree))):
                work = pieces * _solving(polynomial_of(form)) + pilot.weighing(form, held_out)
                if not (fits(form, pieces) and self._repays(work)):
                    return
                last = self._keep(pilot.judge(form, solved(form), held_out))
                yield last
                if not _noise(self.study, last) < _noise(self.study, before) / 4:
                    return  # the series does not converge here

    def _finals(self) -> Any:
        """Some pilot states at the outputs, if the observables may be thresholds."""
        if not thresholds.may_step(self.problem):
            return None
        paths = self.scout()
        return readings.at_outputs(self.study.inputs, paths.mesh, paths.joined())

    def _mesh_for(self, form: Form, guided: Any, path: Any, size: int, sharp: bool) -> Mesh:
        """By error control, unless that makes weighing far dearer than the path, or too large."""
        pilot = self.pilot
        rate = pilot.steps / self._knots[-1]
        start = mesh.graded(self._knots, self.settings.pieces or (48 if sharp else 24), rate)
        each = pilot.sampler(form, start).work(0) * self.problem.program().step_cost / start.stops
        room = readings.most_readings(self.problem) // pilot.lanes - len(start.read)
        most = min(max(2 * pilot.path_work / each, 64), room, 1024, _MOST_NUMBERS / 4 / size)
        most = max(0 if self.settings.pieces else int(most), len(start.lengths))
        on, work = controlled_mesh(guided, self.study.inputs, path, start, most, pilot.left / 4, sharp)
        pilot.spend(work)
        return on

    def _degrees(self, degree: int) -> list[tuple[int, ...]]:
        """For v and its derivatives. Where they are many, a lower degree is tried for them first."""
        problem = self.problem
        size = count(self._species, degree) * problem.times * problem.columns
        if size * sum(problem.widths) < 500:
            return [(degree,) * 3]
        return [(degree, degree - 1, 1), (degree, degree, 1)][size * len(problem.wrt) < 2000 :]

    def _fitted(self) -> Iterator[Candidate]:
        pilot, settings = self.pilot, self.settings
        if not pilot.steps:
            self.scout()
        most = 24 if settings.traced else 60
        pieces = settings.pieces or min(36 + len(self.problem.dynamics.laws), most)
        on = mesh.graded(self._knots, pieces, pilot.steps / self._knots[-1]).read_everywhere()
        small = list(self._first_forms(len(on.lengths)))
        if not small:
            return
        stage = self._stage(on, small[0], 256 if settings.traced else 512, 512)
        yield from self._try(small[:1], stage)
        if len(small) > 1 and stage and not settings.traced:
            stage = self._stage(on, small[1], 2048, 1024) or stage
        yield from self._try(small[1:], stage)
        if settings.traced or not stage:
            return

        # A long run repays a mesh that follows the noise, more states, and larger bases.
        fitted = [c for c in self.tried if isinstance(c.sampler.form, Fitted) and c.trial]
        leader = min(fitted, key=self._projected, default=None)
        if leader is None or self._projected(leader) > 30 * self.work:
            return
        form: Any = leader.sampler.form
        if leader is self.best and leader.guide.mesh is on and not settings.pieces:
            noise = residual.noise_by_piece(form, leader.guide, self.study.inputs, stage.held_out.batches[0][0])
            on = mesh.following(on, self._knots, noise)
        larger = list(self._larger_forms(form, len(on.lengths)))
        stage = self._stage(on, larger[0], 4096, 2048) if larger else None
        if stage and self.best.guide.mesh is on:
            self._rejudge(stage)
        yield from self._try(larger, stage)

    def _rejudge(self, stage: _Stage) -> None:
        best = self.best
        again = self.pilot.judge(best.sampler.form, best.guide.pieces, stage.held_out, best.sampler.pilot)
        self.tried = [again if c is best else c for c in self.tried]

    def _stage(self, on: Mesh, form: Fitted, states: int, held_out: int) -> _Stage | None:
        """None if even the first form would not repay it."""
        pilot = self.pilot
        paths = pilot.count_for(pilot.left / 2, states)
        held_out = pilot.count_for(pilot.left / 6, held_out)
        work = (paths + held_out) * pilot.path_work / 2 + len(on.lengths) * _fitting(form, paths)
        if self.tried and (paths < 2 * form.size or not self._repays(work)):
            return None
        seen = pilot.run(on, paths).joined()
        chosen = regression.states_of(self.problem, self.study.inputs, seen, max(paths, 256))
        stage = _Stage(chosen, pilot.run(on, held_out))
        self.seen = self.seen or stage.held_out
        return stage

    def _try(self, forms: list[Fitted], stage: _Stage | None) -> Iterator[Candidate]:
        pilot = self.pilot
        for form in forms if stage else ():
            assert stage
            on = stage.held_out.mesh
            states = stage.states.times.shape[1]
            work = len(on.lengths) * _fitting(form, states)
            if self.tried and (states < 2 * form.size or not self._repays(work + pilot.weighing(form, stage.held_out))):
                continue
            self.study.say(f"fitting a guide of {form.size} functions")
            pilot.spend(work)
            pieces = regression.fit(form, self.study.inputs, on, stage.states)
            yield self._keep(pilot.judge(form, pieces, stage.held_out, states))

    @cached_property
    def _most_functions(self) -> int:
        return self.settings.functions or _MOST_FUNCTIONS

    def _form(self, shape: str, degree: int, ridges: int, pieces: int) -> Fitted | None:
        """As near to that as the settings and memory allow."""
        problem = self.problem
        most = self._most_functions
        shape = self.settings.shape or shape
        degree = self.settings.degree or degree
        plain = min(self._species, most // 2 if degree > 1 or shape != "plain" else most - 1, 64)
        variables = min(self._species, plain, _MOST_VARIABLES)
        ridges = 0 if self.settings.is_forced else ridges

        def built(orders: int) -> Fitted:
            return Fitted(problem, variables, shape, degree, plain, ridges, orders)

        while built(1).size > most and (ridges or variables > 1 or degree > 1):
            if ridges:
                ridges = max(ridges - (built(1).size - most), 0)
            elif variables > 1:
                variables -= 1
            else:
                degree -= 1
        outputs = problem.times * problem.columns
        for orders in range(problem.order + 1, 0, -1):
            derivatives = sum(problem.widths[:orders]) * outputs
            # Second derivatives seldom help a fitted guide, and many of them cost much.
            is_worthwhile = orders < 3 or (derivatives <= 32 * outputs and not ridges)
            if is_worthwhile and 4 * pieces * derivatives * built(orders).size <= _MOST_NUMBERS:
                return built(orders)
        return None

    def _degree_for(self, size: int) -> int:
        """The highest whose monomials are at most so many, from 2 to 6."""
        variables = min(self._species, _MOST_VARIABLES)
        return max(d for d in range(2, 7) if d == 2 or count(variables, d) <= size)

    def _first_forms(self, pieces: int) -> Iterator[Fitted]:
        low, high = min(self._degree_for(24), 4), self._degree_for(100)
        choices = [("log", low, 0), ("log", 2, 32 if self._species > 2 else 48), ("log", high, 0), ("sqrt", high, 0)]
        if self.settings.is_forced:
            choices = [("log", low, 0), ("plain", low, 0), ("sqrt", high, 0), ("log", high, 0)]
        if self.settings.traced:
            choices = [("plain", 1, 0), ("plain", 2, 0), ("log", low, 0), ("log", 2, 24)]
        forms = (self._form(*choice, pieces) for choice in choices)
        return (form for form in dict.fromkeys(forms) if form)

    def _larger_forms(self, leader: Fitted, pieces: int) -> Iterator[Fitted]:
        shape, degree = leader.shape, leader.degree
        choices = [(shape, min(degree + more, 6), 0) for more in (1, 2)]
        if leader.ridges:
            choices = [(shape, degree, leader.ridges * times) for times in (1, 2, 4)][self._species <= 2 :]
        fitting = (c for c in choices if count(leader.variables, c[1]) <= _MOST_FUNCTIONS)
        forms = (self._form(*choice, pieces) for choice in fitting)
        return (form for form in dict.fromkeys(forms) if form)


def _noise(study: Study, candidate: Candidate) -> float:
    """The variance of the mean, which shows how near the guide itself is to the truth."""
    assert candidate.trial
    return float(study.split(candidate.trial.moments).orders[0].variance.sum())


def _solving(form: Polynomial) -> float:
    """The work of one piece."""
    problem = form.problem
    columns = dict.fromkeys(form.degrees, 0)
    for degree, width in zip(form.degrees, problem.widths, strict=False):
        columns[degree] += width * problem.times * problem.columns
    steps = (collocation.work(form.monomials(form.degrees.index(d)), n) for d, n in columns.items())
    return sum(steps) + 8 * form.size


def _fitting(form: Fitted, states: int) -> float:
    """The work of one piece."""
    return 2e5 + states * (1.5 * form.work + form.size**2 / 50) + form.size**3 / 3
