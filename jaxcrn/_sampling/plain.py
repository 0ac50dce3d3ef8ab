"""The plain average, which methods come down to when no parameter in wrt moves the paths."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcrn._engine import pool
from jaxcrn._engine.jobs import Inputs
from jaxcrn._sampling.sampler import Draw, Sampler


@dataclass(frozen=True)
class PlainSampler(Sampler):
    @property
    def capacity(self) -> int:
        problem = self.problem
        return problem.capacity(32, problem.times * len(problem.dynamics.state) + problem.outputs)

    def draw(self, tuning: Any, inputs: Inputs, keys: Array, count: Array) -> Draw:
        records, report = pool.run(self.problem.program(), inputs.paths(keys, count))
        observed = self.problem.observe_paths(records.states, inputs)
        zeros = [jnp.zeros((*observed.shape, width)) for width in self.problem.widths[1:]]
        return Draw((observed, *zeros), observed, report)
