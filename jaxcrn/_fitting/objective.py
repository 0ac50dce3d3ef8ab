"""What a fit minimises: half the squared norm of `weights @ expectations - target`.

The residuals are linear in expected values, so their estimates are unbiased. They are weighted so
that the data's noise in each is about 1.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcrn._errors import ModelError
from jaxcrn._formats.table import Table

# Without errors, values count as good to this share of their size. No error bar uses it.
NOMINAL_ERROR = 0.02

NOTHING_TO_FIT = "there are no values after time 0 to fit"

Term = tuple[str, ...]


class Objective(NamedTuple):
    """Expectations are [time, term], flattened.

    Attributes:
        terms: Each is a column, or the product of two.
        noise: The covariance of the residuals that the data cause, or None if it is unknown.
    """

    times: np.ndarray
    terms: list[Term]
    weights: np.ndarray
    target: np.ndarray
    noise: np.ndarray | None


def of_targets(table: Table) -> Objective:
    """Targets are exact, and each is met to the same share of its own size."""
    errors = {
        name: NOMINAL_ERROR * np.where(values != 0, abs(values), np.nanmax(abs(values)) or 1)
        for name, values in table.values.items()
    }
    objective = _of_values(table, errors)
    return objective._replace(noise=np.zeros((len(objective.target),) * 2))


def of_means(table: Table) -> Objective:
    """Weighted by their standard errors, or else by the size of their column."""
    if table.errors:
        objective = _of_values(table, {name: _errors_of(table, name) for name in table.values})
        return objective._replace(noise=np.eye(len(objective.target)))
    errors = {
        name: np.full(len(values), NOMINAL_ERROR * (np.sqrt(np.nanmean(values**2)) or 1))
        for name, values in table.values.items()
    }
    return _of_values(table, errors)


def _errors_of(table: Table, name: str) -> np.ndarray:
    values = table.values[name]
    given = table.errors.get(name, np.full_like(values, np.nan))
    lacking = ~np.isnan(values) & ~(given > 0) & (table.times > 0)
    if lacking.any():
        raise ModelError(
            f"'{name}' has no positive standard error at time {table.times[lacking][0]:g}. "
            "Give one for every value, or leave all the _se columns out."
        )
    return np.where(given > 0, given, np.nan)


def _of_values(table: Table, errors: Mapping[str, np.ndarray]) -> Objective:
    names = list(table.values)
    values = np.stack([table.values[name] for name in names], axis=1).ravel()
    scales = np.stack([errors[name] for name in names], axis=1).ravel()
    # The start is known, and so tells nothing.
    used = ~np.isnan(values + scales) & np.repeat(table.times > 0, len(names))
    if not used.any():
        raise ModelError(NOTHING_TO_FIT)
    weights = np.eye(len(values))[used] / scales[used, None]
    terms: list[Term] = [(name,) for name in names]
    return Objective(table.times, terms, weights, values[used] / scales[used], noise=None)
