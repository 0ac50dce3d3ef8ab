"""The expected Fisher information that snapshots of cells would give about the parameters.

It is the sum, over the times and all the outcomes y of a measurement, of n·∇p(y)∇p(y)ᵀ/p(y), with
p from the master equation (Fox and Munsky, 2019).
"""

from typing import Any

import numpy as np

from jaxcrn._errors import ModelWarning, SimulationError, warn
from jaxcrn._fitting import parameters
from jaxcrn._fitting.experiments import Dataset, Experiment
from jaxcrn._fitting.likelihood.jets import Jets
from jaxcrn._fitting.likelihood.model import Model
from jaxcrn._fitting.likelihood.outcomes import outcomes
from jaxcrn._fitting.likelihood.snapshots import probabilities
from jaxcrn._fitting.uncertainty import described, readable
from jaxcrn._master.limits import Budget
from jaxcrn._results.information import FisherInformation, NamedArray
from jaxcrn._runtime.threads import single_threaded_blas

_NEGLIGIBLE = 1e-13  # a probability, whose outcome is left out of the sum
_SINGULAR = 1e-9  # an eigenvalue, once the matrix has a diagonal of ones


def information(
    experiment: Experiment, sizes: np.ndarray, wrt: Any, max_states: int
) -> FisherInformation:
    """Of so many cells at each of the experiment's times."""
    times = experiment.times
    names = _names(Dataset(experiment.network, (experiment,), "cells"), wrt, max_states)
    model = Model(experiment, names, max_states)
    every = experiment.network._dynamics.by_entry(experiment.network._theta)
    values = np.array([every[name] for name in names])
    with single_threaded_blas():
        by_time = _of_one_cell(model, model.theta(values), times)
    value = np.tensordot(sizes + np.zeros(len(times)), by_time, 1)
    bounds, loose = _bounds(value, np.where(values != 0, abs(values), 1))
    return FisherInformation(
        value=value,
        parameters=dict(zip(names, values.tolist(), strict=True)),
        stderr_bound=NamedArray.of(bounds, names),
        notes=tuple(described(direction, names) for direction in loose),
    )


def _names(data: Dataset, wrt: Any, max_states: int) -> list[str]:
    rigid = Model(data.experiments[0], (), max_states).emission.rigid
    reasons = {name: f"moves the values that '{column}' can take" for name, column in rigid.items()}
    names, notes = parameters.fitted_names(data, wrt, reasons | parameters.blocked(data, 1, True))
    for note in notes:
        warn(note, ModelWarning)
    return names


def _of_one_cell(model: Model, theta: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[time, parameter, parameter]"""
    emission, jets = model.emission, Jets(len(model.places), 1)
    model.floor = _NEGLIGIBLE
    model.prepare(Budget(np.inf))
    found = model.projection.solve(theta, times, 1)
    information = np.zeros((len(times), jets.size, jets.size))
    for index, time in enumerate(times):
        _, states, jet = found.at(index)
        occurs = jet[0] > _NEGLIGIBLE * 1e-3
        classes = emission.classes(states[occurs])
        jet = classes.summed(jet[:, occurs])
        rows, weights = outcomes(emission, classes.states, theta, time)
        total = 0.0
        for pairs, chances in probabilities(emission, rows, classes, jet, jets, theta, time):
            kept = chances[0] > 0
            masses = (weights[pairs.rows] * np.exp(pairs.shifts) * chances[0])[kept]
            scores = chances[1:, kept] / chances[0, kept]
            information[index] += scores * masses @ scores.T
            total += masses.sum()
        if abs(total - 1) > 1e-3:
            raise SimulationError(
                f"the outcomes of the measurement at time {time:g} could not be summed: their "
                f"probabilities come to {total:.4g}. Give the noise a smoother density."
            )
    return information


def _bounds(information: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cramér–Rao bounds, and the directions in log parameters that carry no information."""
    logged = information * np.outer(sizes, sizes)
    scale = np.sqrt(np.maximum(np.diag(logged), 1e-12 * logged.max(initial=1e-300)))
    eigenvalues, directions = np.linalg.eigh(logged / np.outer(scale, scale))
    is_null = eigenvalues < _SINGULAR
    variances = directions[:, ~is_null] ** 2 @ (1 / eigenvalues[~is_null])
    is_loose = np.linalg.norm(directions[:, is_null], axis=1) > 1e-3
    null = np.where(is_loose, directions[:, is_null].T / scale, 0)
    return np.where(is_loose, np.inf, np.sqrt(variances) / scale * sizes), readable(null)
