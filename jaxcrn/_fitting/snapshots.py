"""The objective for single cells: their first and second moments, weighted by their covariance."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from jaxcrn._errors import ModelError
from jaxcrn._fitting.objective import NOTHING_TO_FIT, Objective, Term
from jaxcrn._formats.table import Table

_MOST_CROSSED = 4  # columns; beyond that, products of two are left out
_CLEARLY_ALIKE = 3.5  # standard errors

_Cells = Mapping[str, np.ndarray]  # at one time, where NaN is a value that was not measured


class _Block(NamedTuple):
    """The part of an objective that one time makes.

    Attributes:
        weights: [residual, term]
        shares: [residual, cell], what each cell adds to the noise of the target.
    """

    weights: np.ndarray
    target: np.ndarray
    noise: np.ndarray
    shares: np.ndarray

    @staticmethod
    def empty(terms: int, cells: int) -> "_Block":
        return _Block(np.zeros((0, terms)), np.zeros(0), np.zeros((0, 0)), np.zeros((0, cells)))


def has_cells(table: Table) -> bool:
    return len(np.unique(table.times)) < len(table.times)


def of_cells(table: Table, simulated: Callable[[str], np.ndarray] | None = None) -> Objective:
    """Each moment is weighted by its own error, or all by the covariance of `simulated` cells.

    The first suits a start that is far off, where correlations would bend the loss into valleys
    with minima of their own. It biases a fit, though, since the weights share the data's noise. So
    once the model is close, `simulated(name)` [cell, time] gives cells to take the weights from.
    """
    from scipy.linalg import block_diag

    if table.errors:
        raise ModelError("with many rows for a time the rows are cells, which have no _se columns")
    names = list(table.values)
    times = np.unique(table.times)
    terms = _terms(names)
    blocks = []
    for index, time in enumerate(times):
        cells = {name: values[table.times == time] for name, values in table.values.items()}
        counts = {name: np.sum(~np.isnan(values)) for name, values in cells.items()}
        if time == 0 or not any(counts.values()):
            blocks.append(_Block.empty(len(terms), np.sum(table.times == time)))
        elif lone := [name for name, count in counts.items() if count == 1]:
            raise ModelError(
                f"'{lone[0]}' has one value at time {time:g}. Give one row of means for every "
                "time, or many cells for every time."
            )
        else:
            others = {name: simulated(name)[:, index] for name in names} if simulated else None
            blocks.append(_at_one_time(terms, cells, others))
    weights, targets, noises, shares = zip(*blocks, strict=True)
    target = np.concatenate(targets)
    if not len(target):
        raise ModelError(NOTHING_TO_FIT)
    noise = block_diag(*noises)
    if table.subjects is not None and _are_followed(table, table.subjects):
        rows = (table.times == time for time in times)
        by_subject = np.vstack(list(map(partial(_spread, table.subjects), shares, rows)))
        same_time = block_diag(*map(np.ones_like, noises)) != 0
        noise = np.where(same_time, noise, by_subject @ by_subject.T)
    return Objective(times, terms, block_diag(*weights), target, noise)


def _spread(subjects: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From a last axis over some rows to one over all subjects, with 0 for the others."""
    spread = np.zeros((*values.shape[:-1], subjects.max() + 1))
    spread[..., subjects[rows]] = values
    return spread


def _are_followed(table: Table, subjects: np.ndarray) -> bool:
    """Whether rows with one label resemble each other from one time to the next.

    Snapshots of different cells are often numbered 1, 2, 3 at every time too.
    """
    for values in table.values.values():
        deviations = []
        for time in np.unique(table.times):
            rows = (table.times == time) & ~np.isnan(values)
            if rows.any() and values[rows].std() > 0:
                scores = (values[rows] - values[rows].mean()) / values[rows].std()
                deviations.append(_spread(subjects, scores, rows))
        products = np.array([earlier * later for earlier, later in pairwise(deviations)])
        if abs(products.sum()) > _CLEARLY_ALIKE * np.linalg.norm(products):
            return True
    return False


def _terms(names: list[str]) -> list[Term]:
    pairs = combinations_with_replacement(names, 2)
    kept = [(a, b) for a, b in pairs if a == b or len(names) <= _MOST_CROSSED]
    return [*((name,) for name in names), *kept]


def _at_one_time(terms: list[Term], cells: _Cells, others: _Cells | None) -> _Block:
    # Moments about the data's mean are far less correlated than raw ones, and are linear in them.
    centre = {name: np.nansum(x) / max(np.sum(~np.isnan(x)), 1) for name, x in cells.items()}
    linear, constant = _centring(terms, centre)

    def moments(cells: _Cells) -> np.ndarray:
        """[term, cell]"""
        deviations = {name: values - centre[name] for name, values in cells.items()}
        return np.array([np.prod([deviations[name] for name in term], axis=0) for term in terms])

    samples = moments(cells)
    used = np.sum(~np.isnan(samples), axis=1) > 1
    samples = samples[used]
    present = ~np.isnan(samples)
    counts = present.sum(axis=1)
    means = np.nanmean(samples, axis=1)
    deviations = np.nan_to_num(samples - means[:, None]) / np.sqrt(counts * (counts - 1))[:, None]
    floor = np.diag((_grains(terms, cells)[used] / counts) ** 2)
    noise = deviations @ deviations.T + floor

    if others:
        averaging = present / counts[:, None]
        assumed = np.atleast_2d(np.cov(moments(others)[used])) * (averaging @ averaging.T) + floor
    else:
        assumed = np.diag(np.diag(noise))
    whiten = _whitener(assumed)
    target = whiten @ (means - constant[used])
    return _Block(whiten @ linear[used], target, whiten @ noise @ whiten.T, whiten @ deviations)


def _centring(terms: list[Term], centre: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the constant that take raw moments to those about `centre`."""
    linear = np.eye(len(terms))
    for row, term in enumerate(terms):
        if len(term) == 2:
            first, second = term
            linear[row, terms.index((first,))] -= centre[second]
            linear[row, terms.index((second,))] -= centre[first]
    constant = [np.prod([-centre[name] for name in term]) for term in terms]
    return linear, np.array(constant)


def _grains(terms: list[Term], cells: _Cells) -> np.ndarray:
    """A count that was the same in every cell might have differed by 1 in the next."""
    grain = {
        name: 1 if np.all(np.nan_to_num(values) % 1 == 0) else 1e-3 * np.nanmax(abs(values))
        for name, values in cells.items()
    }
    return np.array([np.prod([grain[name] for name in term]) for term in terms])


def _whitener(covariance: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky(covariance / np.outer(size, size) + 1e-10 * np.eye(len(size)))
    return np.linalg.inv(factor) / size
