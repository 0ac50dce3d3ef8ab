"""The expansions that are worth trying, by rising degree, on the one mesh that they share."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxcrn._estimators.guide import collocation, mesh, pairs, readings, thresholds
from jaxcrn._estimators.guide.error_control import controlled_mesh
from jaxcrn._estimators.guide.expansion import Expansion
from jaxcrn._estimators.guide.form import MOST_NUMBERS, Form, frame_of
from jaxcrn._estimators.guide.ladder import Settings
from jaxcrn._estimators.guide.mesh import Mesh
from jaxcrn._estimators.guide.monomials import count
from jaxcrn._estimators.guide.pilot import Pilot
from jaxcrn._estimators.guide.polynomial import Polynomial
from jaxcrn._estimators.guide.thresholds import Smoothed
from jaxcrn._estimators.guide.trajectory import Stretch

_MOST_MONOMIALS = {2: 12_000, 3: 600}  # by degree
_MOST_PIECES = 1024
_AMPLE_PIECES = 96


class Series:
    """If the observables are thresholds, the quantities that they read are what is expanded.

    `finals` gives some pilot states at the output times, should they be needed.
    """

    def __init__(
        self,
        pilot: Pilot,
        path: Sequence[Stretch],
        knots: np.ndarray,
        settings: Settings,
        finals: Callable[[], Any],
    ) -> None:
        self._pilot = pilot
        self._path = path
        self._settings = settings
        self._inputs = pilot.study.inputs
        self._problem = problem = pilot.problem
        quantities = thresholds.quantities_of(problem) if thresholds.may_step(problem) else None
        self._steps = quantities and thresholds.steps_of(
            problem, quantities, self._inputs, finals()
        )
        self._expanded = quantities if quantities and self._steps else problem
        pieces = settings.pieces or (48 if self._steps else int(np.clip(pilot.steps / 8, 12, 24)))
        self._start = mesh.graded(knots, pieces, pilot.steps / np.ptp(knots))

    @cached_property
    def first(self) -> Form | None:
        """The linear one, with as many of its derivatives as fit in memory."""
        forms = (self._form((1,) * orders) for orders in (3, 2, 1))
        return next((form for form in forms if _fits(form, self._start)), None)

    def higher(self) -> Iterator[list[Form]]:
        """For each degree. Where derivatives are many, a lower degree is tried for them first."""
        problem = self._problem
        for degree, most in _MOST_MONOMIALS.items():
            monomials = count(len(frame_of(problem).species), degree)
            size = monomials * problem.times * problem.columns
            choices = [(degree, degree - 1, 1), (degree, degree, 1)]
            if size * len(problem.wrt) < 2000:
                choices = [(degree, degree, degree if size * sum(problem.widths) < 500 else 1)]
            forms = [
                form for form in dict.fromkeys(map(self._form, choices)) if _fits(form, self.mesh)
            ]
            if monomials > (self._settings.functions or most) or not forms:
                return
            yield forms

    def _form(self, degrees: tuple[int, ...]) -> Form:
        problem = self._problem
        if not self._steps:
            return Polynomial(problem, degrees[: problem.order + 1])
        inner = Polynomial(self._expanded, degrees[: min(problem.order, 1) + 1], is_inner=True)
        return Smoothed(problem, inner)

    @property
    def _is_cheap_to_solve(self) -> bool:
        return len(frame_of(self._problem).species) <= 16

    @cached_property
    def mesh(self) -> Mesh:
        """By error control, unless that makes weighing far dearer than the path, or too large."""
        assert self.first
        pilot, start = self._pilot, self._start
        pilot.study.say("choosing a mesh")
        each = pilot.weighing(self.first, start, 1) / start.stops
        room = readings.most_readings(self._problem) // pilot.lanes - len(start.read)
        fitting = MOST_NUMBERS / 4 / _polynomial(self.first).size
        most = int(min(max(pilot.path_work / each, 64), room, fitting, _MOST_PIECES))
        most = max(0 if self._settings.pieces else most, len(start.lengths))
        if self._settings.pieces is None and self._is_cheap_to_solve:
            # Reading a dear path more often costs next to nothing, and averages its fast noise.
            pieces = min(pilot.path_work / each / 8, _AMPLE_PIECES, most)
            start = mesh.refined(
                start, np.ones(len(start.lengths)), int(max(pieces, len(start.lengths)))
            )
        arguments = self._path, start, most, pilot.left / 4, bool(self._steps)
        on, work = controlled_mesh(self._expanded, self._inputs, *arguments)
        pilot.spend(work)
        return on

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._expanded, self._inputs, self._path, self.mesh)

    @property
    def rare(self) -> np.ndarray:
        """The rate constants whose reactions hardly fire, by the rate equations."""
        return pairs.rare_by_law(self._problem, self._expansion.firings_by_law)

    def work(self, form: Form) -> float:
        """Of solving for it, in steps of a small network."""
        polynomial = _polynomial(form)
        steps = (collocation.work(*system) for system in polynomial.systems.values())
        return len(self.mesh.lengths) * (sum(steps) + 8 * polynomial.size)

    def solve(self, form: Form) -> Any:
        """The form's pieces."""
        self._pilot.study.say(f"solving {form.label}")
        self._pilot.spend(self.work(form))
        if isinstance(form, Smoothed) and self._steps:
            return thresholds.solve(form, self._expansion, self._steps)
        return self._expansion.solve(_polynomial(form), self._pilot.rare)


def _polynomial(form: Any) -> Polynomial:
    return form.inner if isinstance(form, Smoothed) else form


def _fits(form: Form, on: Mesh) -> bool:
    return 4 * len(on.lengths) * _polynomial(form).size <= MOST_NUMBERS
