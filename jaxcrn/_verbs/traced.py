"""A whole estimate as one JAX computation, with no host between its batches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcrn._arrays import by_row, ceil_div, flatten
from jaxcrn._engine import random
from jaxcrn._engine.jobs import Inputs
from jaxcrn._engine.program import Target
from jaxcrn._engine.report import Report
from jaxcrn._kinetics.formulas import evaluate
from jaxcrn._model.differentiability import obstacles
from jaxcrn._model.function import Function
from jaxcrn._model.network import Network
from jaxcrn._sampling.method import Estimator, Plan
from jaxcrn._sampling.problem import Problem
from jaxcrn._sampling.study import Study
from jaxcrn._symbolic.expression import Expr
from jaxcrn._verbs.selection import entries_of

_SINGLE_SLACK = 1e-6  # a starting count may come from parameters in single precision


@dataclass(frozen=True, eq=False)
class Setup:
    """The checked arguments of `expectation`. `inputs` has the network's own values."""

    network: Network
    observables: Mapping[str, Expr | Function]
    inputs: Inputs
    samples: int
    method: Estimator
    real: Any

    @cached_property
    def _blocked(self) -> dict[int, set[str]]:
        return {order: set(obstacles(self.network, self.observables, order)) for order in (1, 2)}

    def varied(self, names: Sequence[str], order: int) -> list[str]:
        """Those of the parameters that a derivative of this order covers."""
        if order == 0:
            return []
        return [n for n in names if self._blocked[order].isdisjoint(entries_of(self.network, n))]

    def indices(self, names: Sequence[str]) -> tuple[int, ...]:
        """Into θ."""
        entries = self.network._dynamics.entries
        return tuple(entries[entry] for entry in entries_of(self.network, names))

    def inputs_at(self, values: Mapping[str, Array]) -> tuple[Inputs, Array]:
        """With these parameters, and whether they make a model that can be simulated."""
        dynamics = self.network._dynamics
        own = jax.tree.map(jnp.asarray, self.inputs)
        given = flatten([value.astype(np.float64) for value in values.values()])
        theta = own.theta.at[np.array(self.indices(list(values)), int)].set(given)
        state = own.state
        for name, formula in self.network._start_formulas.items():
            count = evaluate(formula, dynamics, state, theta, jnp.zeros(()))
            state = state.at[dynamics.state[name]].set(count)
        whole = (abs(state - jnp.round(state)) <= _SINGLE_SLACK * (1 + state)) & (state >= 0)
        sound = whole.all() & jnp.isfinite(theta).all()
        return own._replace(theta=theta, state=jnp.round(state)), sound


@lru_cache(maxsize=64)
def plan_for(setup: Setup, names: tuple[str, ...], order: int, platform: str) -> Plan:
    """Any pilot runs here, on the host, at the network's own parameter values."""
    problem = Problem(
        dynamics=setup.network._dynamics,
        observables=tuple(setup.observables.values()),
        wrt=setup.indices(setup.varied(names, order)),
        order=order,
        times=len(setup.inputs.times),
        target=Target(platform, setup.real),
    )
    return setup.method.plan(Study(problem, setup.inputs))


def averages(setup: Setup, plan: Plan, values: Mapping[str, Array], words: Array) -> list[Array]:
    """Each order, [time, observable, ...], or NaN if anything failed. `words` are the seed's."""
    sampler = plan.sampler
    problem = sampler.problem
    inputs, sound = setup.inputs_at(values)
    seed = (words[0].astype(np.uint64) << np.uint64(32)) | words[1].astype(np.uint64)
    stream = random.Stream(seed, np.uint64(0))
    tuning = jax.tree.map(jnp.asarray, plan.tuning)
    tuning, report = sampler.retune(tuning, inputs, random.branch(seed, 1))
    even_batch = ceil_div(setup.samples, ceil_div(setup.samples, sampler.capacity))

    def add_batch(carry: tuple[Array, Any, Report]) -> tuple[Array, Any, Report]:
        done, sums, report = carry
        count = jnp.minimum(even_batch, setup.samples - done).astype(np.int32)
        keys = stream.keys(done.astype(np.uint64), sampler.capacity)
        draw = sampler.draw(tuning, inputs, keys, count)
        orders = problem.combine(draw.orders)
        if draw.scores is not None:  # where they are NaN, the method is not valid
            orders = tuple(order + 0 * by_row(draw.scores.sum(1), order) for order in orders)
        real = jnp.arange(sampler.capacity) < count
        new = [jnp.where(by_row(real, order), order, 0).sum(axis=0) for order in orders]
        return done + count, jax.tree.map(jnp.add, sums, new), report.then(draw.report)

    def unfinished(carry: tuple[Array, Any, Report]) -> Array:
        done, _, report = carry
        return (done < setup.samples) & ~report.failed & sound

    zeros = [jnp.zeros(shape) for shape in problem.shapes]
    _, sums, report = lax.while_loop(unfinished, add_batch, (jnp.int64(0), zeros, report))
    return [
        jnp.where(sound & ~report.failed, total / setup.samples, np.nan)
        for total in problem.with_square_hessian(sums)
    ]
