"""Whether a fit to moments recovers parameters from a start 3× off, on cells that rebop drew."""

import warnings
from collections import Counter
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES

DATA_SETS = 50
CELLS = 300
TIMES = {"gene": [1.0, 3.0, 8.0, 20.0], "toggle": [0.5, 1.5, 4.0]}


def far_start(network: crn.Network) -> dict[str, float]:
    """Three times too high and too low, in turn."""
    factors = zip(network.parameters.items(), cycle([3, 1 / 3]))
    return {name: value * factor for (name, value), factor in factors}


def snapshots(name: str, seed: int) -> dict[str, Any]:
    import rebop

    network = CASES[name].network
    model = rebop.Gillespie()
    for reaction in network.reactions:
        sides = (list(Counter(side).elements()) for side in (reaction.reactants, reaction.products))
        model.add_reaction(str(reaction.propensity), *sides)
    model.gillespie.set_init(dict(network.species))
    times = np.repeat(TIMES[name], CELLS)
    options = {"params": dict(network.parameters), "sparse": None, "var_names": None}
    paths = [
        model.gillespie.run(time, 1, seed=seed * 2**32 + cell, **options)[1]
        for cell, time in enumerate(times)
    ]
    return {
        "time": times,
        **{species: [path[species][-1] for path in paths] for species in network.species},
    }


def _row(name: str) -> list[str]:
    truth = CASES[name].network
    fit = partial(crn.fit, truth, parameters=far_start(truth), objective="moments", progress=False)
    fits = [fit(snapshots(name, seed), seed=seed) for seed in range(DATA_SETS)]
    intervals = [item for fit in fits for item in fit.intervals().items()]
    covered = [low <= truth.parameters[key] <= high for key, (low, high) in intervals]
    errors = [fit.stderr[key] / value for fit in fits for key, value in fit.parameters.items()]
    return [
        name,
        f"{sum(fit.converged for fit in fits)} of {DATA_SETS}",
        f"{np.median([len(fit.history) for fit in fits]):g}",
        f"{np.median(errors):.1%}",
        f"{np.mean(covered):.1%}",
    ]


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    header = ["", "converged", "median iterations", "median standard error", "95% intervals cover"]
    report.publish("recovery", report.table(header, report.shown(map(_row, TIMES))), write=write)
