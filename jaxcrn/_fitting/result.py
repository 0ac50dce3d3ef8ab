"""Makes the result of a fit from the search that won."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcrn._fitting.moments.search import MomentSearch
from jaxcrn._fitting.objectives import Setup
from jaxcrn._fitting.predictions import Predictions
from jaxcrn._fitting.search import Search
from jaxcrn._fitting.uncertainty import described
from jaxcrn._model.names import Names
from jaxcrn._results.fit import Fit, Outcome
from jaxcrn._text import quoted


def result_of(setup: Setup, search: Search, outcomes: Sequence[Outcome], seed: int) -> Fit:
    space, point, data = search.space, search.point, setup.data
    found = search.assess()
    stretch = space.stretch(point)
    spread = np.sqrt(np.diag(found.covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = found.covariance / np.outer(spread, spread)
    is_loose = np.asarray(found.loose.any(axis=0))
    unidentified = (
        {name: share for name, share in space.by_name(direction).items() if share}
        for direction in found.loose
    )

    notes = list(setup.notes)
    if search.verdict:
        notes.append(
            f"the fit did not converge: {search.verdict}. These values are not the best fit."
        )
    where = "at these values, " if search.verdict else ""  # it may be otherwise at the best fit
    notes += [where + described(direction, space.names) for direction in found.loose]
    notes += [*found.notes, *filter(None, [found.misfit])]
    if bound := space.on_bounds(point):
        notes.append(f"{quoted(bound)} stopped at a bound, where errors do not hold")

    values = space.by_name(space.values(point))
    networks = {x.label: x.at(values).network for x in data.experiments if x.label}
    own = _of_moments(search) if isinstance(search, MomentSearch) else _of_likelihood(search, found)
    likelihood = own.pop("likelihood", None)
    return Fit(
        parameters=values,
        stderr=space.by_name(np.where(is_loose, np.inf, spread * stretch)),
        simulation_stderr=space.by_name(np.sqrt(np.diag(found.simulation)) * stretch),
        correlation=np.where(is_loose | is_loose[:, None], np.nan, correlation),
        unidentified=tuple(unidentified),
        converged=search.verdict is None,
        objective=setup.objective,
        history=tuple(search.journal.history),
        starts=tuple(sorted(outcomes, key=lambda outcome: outcome.loss)),
        network=space.at(point),
        conditions=Names("condition", networks),
        seed=seed,
        notes=tuple(notes),
        _is_poor=found.is_poor,
        _logged=space.logged,
        _rows=data.rows,
        _reason=setup.reason,
        _predictions=Predictions(data, dict(values), likelihood, seed),
        **own,
    )


def _of_moments(search: MomentSearch) -> dict[str, Any]:
    return {
        "loss": max(search.journal.history[-1].loss, 0.0),  # an unbiased estimate can be negative
        "log_likelihood": None,
        "method": search.simulator.method_name,
        "steps": search.simulator.steps,
        "_profiler": None,
    }


def _of_likelihood(search: Any, found: Any) -> dict[str, Any]:
    from jaxcrn._fitting.likelihood.profile import Profiler

    return {
        "loss": search.merit,
        "log_likelihood": -search.merit,
        "method": "exact",
        "steps": 0,
        "likelihood": search.surface.likelihood,
        "_profiler": Profiler(search.surface, search.point, found.covariance),
    }
