"""How a question is to be answered, apart from the method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxcrn._sampling.allowance import Allowance, default_timeout


class Tolerance(NamedTuple):
    rtol: float = 0.01
    atol: float = 0.0


@dataclass(frozen=True)
class Settings:
    """The defaults are for a call with no limit on its time.

    Attributes:
        logarithmic: Whether derivatives are in log θ.
        allowance: The time and the work that it may take.
        tolerance: What pilots plan for.
        bias: What the run-in to a steady state may leave, as a share of the largest entry.
        may_solve: Whether an answer with no samples will do.
        is_traced: Whether the plan is for a JAX program, which tunes the sampler on every call.
        say: Tells the user what is being done.
    """

    seed: int = 0
    logarithmic: bool = False
    allowance: Allowance = field(default_factory=lambda: Allowance(np.inf, default_timeout(0)))
    tolerance: Tolerance = field(default_factory=Tolerance)
    bias: float = 1e-4
    may_solve: bool = False
    is_traced: bool = False
    say: Callable[[str], None] = lambda activity: None
