"""Makes a question into the one kind of problem that the estimators solve.

They know a fixed start, finite times, and parameters that act through smooth propensities and
observables. A steady state becomes a long run-in, a time that moves becomes a change of the clock,
and draws and integrals bring their own derivatives in the observables.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcrn._arrays import namespace
from jaxcrn._engine import random
from jaxcrn._engine.jobs import Inputs
from jaxcrn._engine.report import Report
from jaxcrn._kinetics.formulas import operations
from jaxcrn._model import burst_moments, time_change, weights
from jaxcrn._model.dynamics import Dynamics
from jaxcrn._model.function import scaled
from jaxcrn._model.steady import Before, with_run_in
from jaxcrn._sampling import relaxation
from jaxcrn._sampling.plain import PlainSampler
from jaxcrn._sampling.problem import Problem
from jaxcrn._sampling.question import Question, padded
from jaxcrn._sampling.relaxation import Watch
from jaxcrn._sampling.sampler import Sampler
from jaxcrn._sampling.settings import Settings
from jaxcrn._sampling.study import Study
from jaxcrn._symbolic.expression import ONE, TIME, Expr, multiply, subtract, symbol
from jaxcrn._symbolic.operators import NUMPY, call

_BASELINE_PATHS = 256


@dataclass(frozen=True, eq=False)
class Recast:
    """A problem that the estimators can take.

    Attributes:
        for_guides: The same, with the scores of draws left for a guide to weigh its residual by.
            If there are bursts, a second one has their moments, which only a polynomial can use.
        plain: Dynamics with the same paths, and nothing added for derivatives.
        timed, moving: The instants that parameters move, and the dynamics that they are of.
        baselines: How many entries at the end of θ hold the output times and then, for each time
            and observable, a guess of its mean. That is a control variate for the scores of draws.
    """

    problem: Problem
    for_guides: list[Problem]
    plain: Dynamics
    timed: Dynamics
    moving: list[Expr]
    baselines: int

    def inputs(self, given: Inputs, firings: int) -> tuple[Inputs, Any]:
        """From those of the question, with finite times. The baselines are left at 0.

        Also flags the parameters in wrt that move an instant onto another, and have no derivative.
        """
        xp = namespace(given.theta, given.times)
        theta = given.theta
        tied: dict[str, Any] = {}
        if self.moving:
            ops = NUMPY if xp is np else operations(np.float64)
            with np.errstate(all="ignore"):
                widths, tied = time_change.spacing(
                    self.timed, self.moving, theta, given.times, firings, ops
                )
            theta = xp.concatenate([theta, widths])
        flags = xp.asarray([tied.get(name, False) for name in self.problem.names], bool)
        return padded(given._replace(theta=theta), self.problem.dynamics), flags


@lru_cache(maxsize=64)
def recast(problem: Problem, before: Before | None, perturbs: bool) -> Recast:
    """A method that `perturbs` the parameters themselves needs nothing added for derivatives."""

    def joined(dynamics: Dynamics) -> Dynamics:
        return with_run_in(dynamics, problem.before, before or ()) if problem.before else dynamics

    wrt = () if perturbs else problem.names
    timed = (wrt and time_change.with_known_instants(problem.dynamics, problem.order)) or None
    moving = time_change.moving_instants(timed, wrt) if timed else []
    timed = timed if timed and moving else problem.dynamics
    dynamics, observables = weights.reparameterised(joined(timed), problem.observables, wrt)
    if moving:
        dynamics = time_change.time_changed(dynamics, moving)
    arguments = wrt, problem.order
    dynamics, observables = weights.with_differentiated_integrals(dynamics, observables, *arguments)
    scores = weights.with_scores(burst_moments.with_totals(dynamics), *arguments)
    names, baselines = _baselines(problem) if scores.entries else ([], [])
    dynamics = scores.dynamics.with_parameters(*names)
    sampled = replace(problem, dynamics=dynamics, observables=observables, before=None)
    places = tuple((tuple(map(wrt.index, of)), entry) for of, entry in scores.entries)
    for_guides = [replace(sampled, draw_scores=places)]
    if generator := burst_moments.by_moments(dynamics):
        for_guides.append(replace(for_guides[0], dynamics=generator, simulated=dynamics))
    if scores.entries:
        ratio = scores.ratio
        pairs = zip(observables, baselines, strict=True)
        weighted = (scaled(f, ratio, multiply(b, subtract(ONE, ratio))) for f, b in pairs)
        sampled = replace(sampled, observables=tuple(weighted))
    return Recast(sampled, for_guides, joined(problem.dynamics), timed, moving, len(names))


def _baselines(problem: Problem) -> tuple[list[str], list[Expr]]:
    """Their entries of θ, and for each observable, the formula that picks one by the time."""
    times = [f"`time {n}" for n in range(problem.times)]
    table = [[f"`baseline {i} at {t}" for i in range(len(problem.observables))] for t in times]
    formulas = []
    for column in zip(*table, strict=True):
        tests = (call("le", TIME, symbol(time)) for time in times)
        pieces = [part for pair in zip(map(symbol, column), tests, strict=True) for part in pair]
        formulas.append(call("piecewise", *pieces[:-1]))
    return [*times, *(name for row in table for name in row)], formulas


def prepare(question: Question, settings: Settings, perturbs: bool = False) -> Study:
    """Runs the pilots that say how long a steady state takes."""
    form = recast(question.problem, question.before, perturbs)
    start, end = watches(question, form)
    inputs = padded(question.inputs, question.problem.dynamics)
    run_ins = []
    if start:
        run_ins.append(relaxation.measure(start, inputs, 0.0, settings))
        inputs = inputs._replace(begin=np.float64(-run_ins[-1].length))
    if end:
        quiet = max([relaxation.last_change(end, inputs), *inputs.times[:-1]])
        run_ins.append(relaxation.measure(end, inputs, quiet, settings))
        inputs = inputs._replace(times=np.append(inputs.times[:-1], quiet + run_ins[-1].length))
    firings = (
        time_change.most_firings(form.timed, inputs.theta, inputs.times[-1]) if form.moving else 0
    )
    inputs, _ = form.inputs(inputs, firings)
    return Study(form.problem, inputs, settings, question, run_ins)


def set_baselines(study: Study) -> None:
    """Fills them in, unless that has been done, for a method that weights its observables."""
    if study.question is None:
        return
    form = recast(study.question.problem, study.question.before, False)
    is_due = study.problem == form.problem and form.baselines
    if is_due and not study.inputs.theta[-form.baselines :].any():
        study.say("compiling, and running pilot paths")
        theta = study.launcher.call(_baseline_kernel, _Averaged.of(form), study.pilot_stream())
        study.inputs = study.launcher.inputs = study.inputs._replace(theta=theta)


def for_guide(study: Study, is_polynomial: bool) -> Study:
    """The study as a guide takes it. The two share their launcher, and so their count of steps."""
    if study.question is None:
        return study
    form = recast(study.question.problem, study.question.before, False)
    problem = form.for_guides[-1 if is_polynomial else 0]
    return study if problem == study.problem else study.of(problem)


def watches(question: Question, form: Recast) -> tuple[Watch | None, Watch | None]:
    """What has to settle for a steady start, and for a steady end."""
    problem = question.problem
    read = set().union(*map(problem.dynamics.state_read, problem.observables))
    end = Watch.of(replace(problem, dynamics=form.plain, before=None), read)
    start = None
    if problem.before:
        earlier = replace(problem, dynamics=problem.before, observables=(), before=None)
        start = Watch.of(earlier, end.entries)
    return start, end if question.ends_steady else None


class _Averaged(NamedTuple):
    """The means of a problem, and how many entries at the end of θ are for its baselines."""

    problem: Problem
    baselines: int

    @staticmethod
    def of(form: Recast) -> "_Averaged":
        return _Averaged(
            replace(form.for_guides[0], wrt=(), order=0, draw_scores=()), form.baselines
        )


def _baseline_kernel(averaged: _Averaged, shared: Any, _: Any) -> tuple[Array, Report]:
    inputs, stream = shared
    keys = stream.keys(np.uint64(0), _BASELINE_PATHS)
    draw = PlainSampler(averaged.problem).draw((), inputs, keys, jnp.int32(_BASELINE_PATHS))
    means = jnp.nan_to_num(draw.observed.mean(axis=0), posinf=0, neginf=0)
    own = inputs.theta[: -averaged.baselines]
    return jnp.concatenate([own, inputs.times, means.ravel()]), draw.report


class Prepared(NamedTuple):
    """`tied` is as in `Recast.inputs`, and `settled` is whether each steady state was reached."""

    inputs: Inputs
    tied: Array
    settled: Array
    report: Report


def prepare_traced(
    study: Study, sampler: Sampler, perturbs: bool, given: Inputs, key: Array
) -> Prepared:
    """The same inside a JAX program, at other values than those that the study was prepared for."""
    question = study.question
    assert question
    form = recast(question.problem, question.before, perturbs)
    start, end = watches(question, form)
    inputs = padded(given, question.problem.dynamics)
    settled = jnp.array(True)
    keys = random.branch(key, np.arange(3))
    if start:
        length, settled = relaxation.measure_traced(start, inputs, 0.0, study.run_ins[0], keys[0])
        inputs = inputs._replace(begin=-length)
    if end:
        quiet = study.inputs.times[-1] - study.run_ins[-1].length
        quiet = jnp.maximum(quiet, relaxation.last_instant(end, inputs))
        length, ends = relaxation.measure_traced(end, inputs, quiet, study.run_ins[-1], keys[1])
        inputs = inputs._replace(times=inputs.times.at[-1].set(quiet + length))
        settled &= ends
    own = question.inputs.theta, study.inputs.times[-1]
    firings = 64 + 16 * time_change.most_firings(form.timed, *own) if form.moving else 0
    inputs, tied = form.inputs(inputs, firings)
    report = Report.empty(inputs)
    if form.baselines and not sampler.problem.draw_scores:
        shared = inputs, random.Stream(keys[2], np.uint64(0))
        theta, report = _baseline_kernel(_Averaged.of(form), shared, ())
        inputs = inputs._replace(theta=theta)
    return Prepared(inputs, tied, settled, report)
