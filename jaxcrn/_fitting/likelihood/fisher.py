"""`fisher`: the expected information that snapshots of cells would give about the parameters.

It is the sum, over the times and all the outcomes y of a measurement, of n·∇p(y)∇p(y)ᵀ/p(y), with
p from the master equation (Fox and Munsky, 2019).
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcrn._calls import public
from jaxcrn._data.table import Table
from jaxcrn._errors import ModelError, ModelWarning, SimulationError, warn
from jaxcrn._fitting import experiments, parameters
from jaxcrn._fitting.experiments import Dataset
from jaxcrn._fitting.likelihood.jets import Jets
from jaxcrn._fitting.likelihood.model import Model
from jaxcrn._fitting.likelihood.outcomes import outcomes
from jaxcrn._fitting.likelihood.snapshots import probabilities
from jaxcrn._fitting.uncertainty import described, readable
from jaxcrn._master.limits import MAX_STATES, Budget
from jaxcrn._model.network import Network
from jaxcrn._model.steady import Steady
from jaxcrn._model.values import real_array
from jaxcrn._results.information import FisherInformation, NamedArray
from jaxcrn._runtime.threads import single_threaded_blas
from jaxcrn._verbs import arguments

_NEGLIGIBLE = 1e-13  # a probability, whose outcome is left out of the sum
_SINGULAR = 1e-9  # an eigenvalue, once the matrix has a diagonal of ones


@public
def fisher(
    network: Network,
    observable: str | Iterable[str] | Mapping[str, str],
    time: ArrayLike,
    cells: ArrayLike = 1,
    *,
    wrt: str | Iterable[str] | None = None,
    start: Mapping[str, Any] | Steady | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    max_states: int = MAX_STATES,
) -> FisherInformation:
    """The Fisher information of a planned experiment, which says what it can determine.

        info = crn.fisher(gene, ["M"], time=[5, 10], cells=100, wrt=["km", "gm"])
        info.stderr_bound["km"]

    Args:
        network: The model, at the values that the parameters are thought to have.
        observable: What is measured in each cell: a formula or a list of them, which may hold the
            noise of the measurement, as in `"binomial(M, 0.6)"`.
        time: A number, or an increasing list. The last may be `math.inf`.
        cells: How many other cells are measured at each time, as one number or a list.
        wrt: The parameters that would be fitted. By default, all that have a derivative.
        start: Counts in place of the network's own, or `"steady"`, or a `Steady`.
        parameters: Values in place of the network's own, and of any that only the noise uses.
        max_states: The most states that the master equation may have.
    """
    times = arguments.times_of("time", time)
    sizes = real_array("cells", cells)
    if sizes.shape not in ((), times.shape) or sizes.min() < 0 or not sizes.any():
        raise ModelError("cells must be a positive number, or a list with one for each time")
    max_states = arguments.count_of("max_states", max_states)
    given = observable.values() if isinstance(observable, Mapping) else observable
    formulas = arguments.items_of(given)
    if not all(isinstance(formula, str) for formula in formulas):
        raise ModelError("give what is measured as formulas, such as ['M', 'binomial(P, 0.5)']")
    # Spaces keep two measurements with one formula apart.
    observe = {x + " " * formulas[:place].count(x): x for place, x in enumerate(formulas)}
    options = {"start": start, "parameters": parameters}
    experiment = experiments.planned(network, observe, Table.of(times, {}), options)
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
