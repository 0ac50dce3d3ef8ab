"""What the searches of both objectives share: their interface, their limits and their history."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from jaxcrn._fitting.space import Space
from jaxcrn._fitting.uncertainty import Uncertainty
from jaxcrn._results.fit import Iteration

ON_A_PLATEAU = "it stalled far from the data, where the loss is flat"
STUCK = "no step lowers the loss"


class Journal:
    """Keeps the history of one search, and tells it when it must stop.

    Args:
        deadline: On the clock of `time.monotonic`.
        earlier: The history that a checkpoint holds, without the point that is taken up again.
        on_entry: Is called with the history whenever it grows.
    """

    def __init__(
        self,
        iterations: int,
        timeout: float = np.inf,
        deadline: float = np.inf,
        earlier: Sequence[Iteration] = (),
        on_entry: Callable[[list[Iteration]], None] = lambda history: None,
    ) -> None:
        self.history = list(earlier)
        self.iterations = iterations
        self._timeout = timeout
        self._deadline = deadline
        self._on_entry = on_entry
        self._resumed_at = len(earlier)
        self._began = time.monotonic() - (earlier[-1].seconds if earlier else 0)

    @property
    def steps_taken(self) -> int:
        """In this call. It is -1 until the start has been recorded."""
        return len(self.history) - self._resumed_at - 1

    def record(self, values: dict[str, float], loss: float, error: float, samples: int) -> None:
        seconds = time.monotonic() - self._began
        self.history.append(Iteration(values, loss, error, samples, seconds))
        self._on_entry(self.history)

    def reason_to_stop(self) -> str | None:
        if time.monotonic() > self._deadline:
            return f"it reached the timeout of {self._timeout:g} s"
        if self.steps_taken >= self.iterations:
            return f"it reached max_iterations={self.iterations}"
        return None


class Search(ABC):
    """One run of an optimizer, from one start.

    Attributes:
        point: The best so far, in the coordinates of the space.
        verdict: Why it stopped short, or None once it has converged.
    """

    def __init__(self, space: Space, start: np.ndarray, journal: Journal) -> None:
        self.space = space
        self.point = start
        self.journal = journal
        self.verdict: str | None = "it was interrupted"

    @property
    def has_begun(self) -> bool:
        """Whether it has evaluated a point, and so has something to report."""
        return self.journal.steps_taken >= 0

    @abstractmethod
    def run(self) -> None:
        """Moves `point` until it converges or must stop, and sets the `verdict`."""

    @property
    @abstractmethod
    def merit(self) -> float:
        """The loss at its point, on a scale that searches from other starts share."""

    @abstractmethod
    def assess(self) -> Uncertainty:
        """How well the data fix the parameters at its point."""

    def _record(self, loss: float, error: float = 0.0, samples: int = 0) -> None:
        values = dict(self.space.by_name(self.space.values(self.point)))
        self.journal.record(values, loss, error, samples)
