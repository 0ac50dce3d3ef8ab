"""The static part of a simulation: everything that decides what XLA compiles."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from jaxcrn._engine.factored import Factored, factored
from jaxcrn._engine.layouts import Layout, Stacked, Unrolled
from jaxcrn._engine.seats import WORD
from jaxcrn._kinetics.constants import splits_of
from jaxcrn._kinetics.kinetics import kinetics_of
from jaxcrn._model.dynamics import Dynamics
from jaxcrn._symbolic.expression import Expr

_MOST_UNROLLED = 180  # species and reactions, over all legs; compiling more takes too long
_MOST_DERIVATIVES = 3000
_BATCH_WORK = 5e7  # steps of a small network


@dataclass(frozen=True)
class Target:
    """The kind of device, and the type of the numbers inside the loop."""

    platform: str
    real: Any = np.float64

    @staticmethod
    def here(real: Any = np.float64) -> "Target":
        return Target(jax.default_backend(), real)

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def breadth(self) -> int:
        """How many times more lanes, and longer queues, it takes than a CPU core."""
        return 1 if self.is_cpu else 256

    @property
    def memory(self) -> int:
        """About how many numbers one array of a batch may hold."""
        return 2**21 if self.is_cpu else 2**26

    @property
    def is_single(self) -> bool:
        return self.real != np.float64

    def capacity(self, most: int, each: int, share: float = 1) -> int:
        """The longest queue up to `most` whose jobs, of `each` numbers, fit `share` × `memory`."""
        fitting = max(int(share * self.memory / max(each, 1)), 1)
        return min(most, 2 ** int(math.log2(fitting)))


@dataclass(frozen=True)
class Program:
    """A kind of job, on a kind of device.

    Attributes:
        legs: How many coupled paths a job has.
        merges: Whether a job ends once each pair of its legs has met.
        wrt: The entries of θ whose derivatives a tally needs.
        apart: Whether a tally needs every reaction's own derivatives, and not just their sums
            over reactions that share a rate constant.
    """

    dynamics: Dynamics
    target: Target
    legs: int = 1
    merges: bool = False
    wrt: tuple[int, ...] = ()
    apart: bool = False

    @cached_property
    def unrolled(self) -> bool:
        reactions = len(self.dynamics.laws)
        entries = len(self.dynamics.state)
        size = (reactions + entries) * self.legs
        return reactions == 0 or (size <= _MOST_UNROLLED and self._derivatives <= _MOST_DERIVATIVES)

    @property
    def _derivatives(self) -> float:
        """About how many operations the derivatives of the formulas come to, written out."""
        dynamics = self.dynamics
        wrt = set(self.wrt)
        plain = () if self.apart else splits_of(dynamics, self.wrt)
        laws = [law for index, law in enumerate(dynamics.laws) if index not in plain]
        formulas = [law.propensity for law in laws if isinstance(law.propensity, Expr)]
        varied = [{dynamics.entries[e] for e in dynamics.entries_read(f)} & wrt for f in formulas]
        return sum(f.size * len(read) ** 2 for f, read in zip(formulas, varied, strict=True))

    @property
    def layout(self) -> Layout:
        simple = self.legs == 1 and not self.apart and not self.target.is_single
        return _layout(self.dynamics, self.wrt, self.unrolled, simple)

    @property
    def lanes(self) -> int:
        """As many as stay in a CPU's cache."""
        entries = len(self.dynamics.state) * self.legs
        return (WORD if self.unrolled or entries <= 128 else 16) * self.target.breadth

    @property
    def step_cost(self) -> float:
        """Roughly how long a step takes, against one of the smallest networks."""
        reactions = len(self.dynamics.laws)
        if isinstance(self.layout, Factored):
            return 9 + len(self.layout.kinetics.dynamics.state) / 3
        return 1 + reactions / 12 if self.unrolled else 9 + reactions / 4

    def batch_size(self, work: float, least: int, most: int) -> int:
        """How many samples, of so many steps each, take a fraction of a second.

        It follows counted work and not the clock, so that a run repeats to the bit.
        """
        ideal = _BATCH_WORK * self.target.breadth / (work * self.step_cost)
        return int(np.clip(ideal, min(4 * least, most), most))

    @property
    def has_window(self) -> bool:
        """Whether some ceiling comes from interval arithmetic, over a window of time."""
        return any(law.thinned and isinstance(law.propensity, Expr) for law in self.dynamics.laws)


@lru_cache(maxsize=32)
def _layout(dynamics: Dynamics, wrt: tuple[int, ...], unrolled: bool, simple: bool) -> Layout:
    if unrolled:
        return Unrolled(kinetics_of(dynamics, wrt, stacked=False))
    return (simple and factored(dynamics, wrt)) or Stacked(kinetics_of(dynamics, wrt, stacked=True))
