"""`fit`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcrn._calls import public
from jaxcrn._errors import AccuracyWarning, Interrupted, ModelError, ModelWarning, warn
from jaxcrn._estimators.auto import method_for
from jaxcrn._fitting import objective, snapshots
from jaxcrn._fitting.consistency import start_conflict
from jaxcrn._fitting.optimizers import optimizer_for
from jaxcrn._fitting.search import Search
from jaxcrn._fitting.simulator import Simulator
from jaxcrn._fitting.space import Space
from jaxcrn._fitting.uncertainty import assess
from jaxcrn._formats.table import Table, read_table
from jaxcrn._model.network import Network
from jaxcrn._model.values import real_array
from jaxcrn._results.fit import Comparison, Fit
from jaxcrn._runtime.launcher import MAX_STEPS
from jaxcrn._sampling.method import Method
from jaxcrn._sampling.problem import Problem
from jaxcrn._symbolic.expression import multiply
from jaxcrn._verbs import arguments, seeds, selection
from jaxcrn._verbs.progress import Progress
from jaxcrn._verbs.simulate import simulate

_CELLS_FOR_WEIGHTS = 8192


@public
def fit(
    network: Network,
    data: Any = None,
    wrt: str | Iterable[str] | None = None,
    *,
    targets: Mapping[str, Any] | None = None,
    time: ArrayLike | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    optimizer: Any = "newton",
    method: str | Method = "auto",
    parameters: Mapping[str, Any] | None = None,
    seed: Any = None,
    max_iterations: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    max_steps: int = MAX_STEPS,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fits parameters to data, or tunes them to targets, starting from the network's values.

        result = crn.fit(gene, "counts.csv", wrt=["km", "gm"])
        result.parameters, result.stderr, result.network

    Args:
        network: The model.
        data: A CSV or .xlsx file, a DataFrame or a dict of columns: `time`, and a column for each
            measured species or rule. One row for each time holds means, with optional `P_se`
            columns. Many rows for each time hold single cells, fitted by two moments.
        wrt: The parameters to fit. By default, all that have a derivative.
        targets: In place of data, the expected value that each formula should have at `time`.
        time: For `targets`: a number, or a list with a value for each.
        bounds: `(low, high)` by name, where `None` is no bound.
        optimizer: `"newton"`, or any optax optimizer. Both work in log parameters.
        method: What estimates the derivatives, as in `hessian`.
        parameters: Values in place of the network's own, for the start and for those not fitted.
        seed: An integer or a JAX key. By default a fresh one, which the result records.
        max_iterations: By default 40 for Newton, and 1,000 for an optax optimizer.
        timeout: Seconds after which it stops, with `converged=False`.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.
        max_steps: The most steps in one path.
        decimal: `"."` or `","`, for a file whose numbers read both ways.
        encoding: Of a text file, if it is in neither Unicode nor Windows's Western code page.
        sheet: Of a workbook with several tables.
    """
    network = arguments.network_of(network, parameters)
    if (data is None) == (targets is None) or (targets is None) != (time is None):
        raise ModelError("give either data, or targets= with time=")
    optimizer = optimizer_for(optimizer)
    iterations = optimizer.iterations if max_iterations is None else max_iterations
    iterations = arguments.count_of("max_iterations", iterations, least=0)
    timeout = arguments.amount_of("timeout", np.inf if timeout is None else timeout)
    seed = seeds.seed_of(seed)

    if targets is None:
        table = read_table(data, [*network.species, *network.rules], decimal, encoding, sheet)
        objective_of = snapshots.of_cells if snapshots.has_cells(table) else objective.of_means
        goal = objective_of(table)
    else:
        table = _table_of(targets, time)
        goal = objective.of_targets(table)
    columns: dict[str, Any] = selection.observables_of(network, list(table.values))
    entries, notes = selection.wrt_of(network, wrt, columns, optimizer.order)
    problem = Problem(
        dynamics=network._dynamics,
        observables=tuple(multiply(*(columns[name] for name in term)) for term in goal.terms),
        wrt=entries,
        order=optimizer.order,
        times=len(goal.times),
        target=arguments.target_of("double"),
    )
    inputs = arguments.inputs_of(network, goal.times, max_steps)
    space = Space(network, entries, bounds)
    if targets is None and (conflict := start_conflict(network, table, columns, space.names)):
        warn(conflict, ModelWarning)
        notes.append(conflict)
    simulator = Simulator(problem, inputs, space, method_for(method), seed)
    refine = partial(_reweighted, simulator, table) if snapshots.has_cells(table) else None

    with Progress(progress, "fit") as bar:
        bar.say("compiling and running pilots")
        search = Search(simulator, goal, refine, bar)
        try:
            search.run(optimizer, iterations, timeout)
        except KeyboardInterrupt:
            if not search.history:
                raise
            raise Interrupted(_result(search, table, seed, notes)) from None
    result = _result(search, table, seed, notes)
    for note in result.notes[len(notes) :]:
        warn(note, AccuracyWarning)
    return result


def _reweighted(simulator: Simulator, table: Table, point: np.ndarray) -> objective.Objective:
    """The objective for cells, with weights from those that the model gives at a point."""
    paths = simulate(
        simulator.space.at(point),
        simulator.inputs.times,
        _CELLS_FOR_WEIGHTS,
        seed=simulator.seed(),
        progress=False,
        max_steps=simulator.inputs.max_steps,
    )
    simulator.steps += int(paths.events.sum())
    return snapshots.of_cells(table, paths.__getitem__)


def _table_of(targets: Any, time: Any) -> Table:
    times = arguments.times_of("time", time)
    if not (isinstance(targets, Mapping) and targets and all(isinstance(k, str) for k in targets)):
        raise ModelError("targets must be a dict from formulas to values, such as {'P': 50}")
    values = {name: real_array(f"the target of '{name}'", value) for name, value in targets.items()}
    for name, value in values.items():
        if value.shape not in ((), times.shape):
            raise ModelError(f"the target of '{name}' must be one number, or one for each time")
    return Table(times, {name: np.broadcast_to(v, times.shape) for name, v in values.items()}, {})


def _result(search: Search, table: Table, seed: int, notes: list[str]) -> Fit:
    space = search.space
    found = assess(search)
    stretch = space.stretch(search.point)
    loose = np.asarray(found.loose.any(axis=0))
    spread = np.sqrt(np.diag(found.covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = found.covariance / np.outer(spread, spread)
    unidentified = (
        {name: share for name, share in space.by_name(direction).items() if share}
        for direction in found.loose
    )
    if search.verdict:
        warning = f"the fit did not converge: {search.verdict}. These values are not the best fit."
        notes = [*notes, warning]
    return Fit(
        parameters=space.by_name(space.values(search.point)),
        stderr=space.by_name(np.where(loose, np.inf, spread * stretch)),
        simulation_stderr=space.by_name(np.sqrt(np.diag(found.simulation)) * stretch),
        correlation=np.where(loose | loose[:, None], np.nan, correlation),
        unidentified=tuple(unidentified),
        converged=search.verdict is None,
        loss=max(search.history[-1].loss, 0.0),  # an unbiased estimate can fall below zero
        history=tuple(search.history),
        network=space.at(search.point),
        method=search.simulator.method_name,
        steps=search.simulator.steps,
        seed=seed,
        notes=(*notes, *found.notes),
        _is_poor=found.is_poor,
        _logged=space.logged,
        _simulate=simulate,
        _data={name: _comparison(table, name) for name in table.values},
    )


def _comparison(table: Table, name: str) -> Comparison:
    values = table.values[name]
    known = ~np.isnan(values)
    errors = table.errors.get(name, np.zeros_like(values))
    return Comparison(table.times[known], values[known], errors[known])
