"""Measured values beside a model's predictions, as a fit hands them to its plots."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np


class Histogram(NamedTuple):
    """One column at one time.

    Attributes:
        values, counts: What was measured, and in how many cells each value was.
        predicted: The values in many cells of the model.
    """

    column: str
    condition: str
    time: float
    values: np.ndarray
    counts: np.ndarray
    predicted: np.ndarray


class TimeCourse(NamedTuple):
    """One column, row by row. `predicted` has the model's paths [path, time] on the `grid`."""

    column: str
    condition: str
    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    counts: np.ndarray
    grid: np.ndarray
    predicted: np.ndarray


class Comparisons(Protocol):
    """Each gives those of one condition, or of all."""

    def histograms(self, condition: str | None) -> Iterator[Histogram]: ...

    def time_courses(self, condition: str | None) -> Iterator[TimeCourse]: ...
