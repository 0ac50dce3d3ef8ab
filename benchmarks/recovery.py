"""Whether `fit` recovers parameters from a start 3× off, on cells that rebop drew."""

import warnings
from typing import Any

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES

DATA_SETS = 50
CELLS = 300
TIMES = {"gene": [1.0, 3.0, 8.0, 20.0], "toggle": [0.5, 1.5, 4.0]}


def far_start(network: crn.Network) -> dict[str, float]:
    return {
        name: value * 3.0 ** (-1) ** n for n, (name, value) in enumerate(network.parameters.items())
    }


def snapshots(name: str, seed: int) -> dict[str, Any]:
    import rebop

    network = CASES[name].network
    model = rebop.Gillespie()
    for reaction in network.reactions:
        sides = (
            [s for s, n in side.items() for _ in range(n)]
            for side in (reaction.reactants, reaction.products)
        )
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


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    rows = []
    for name in TIMES:
        network = CASES[name].network
        options = {"parameters": far_start(network), "progress": False}
        fits = [
            crn.fit(network, snapshots(name, seed), seed=seed, **options)
            for seed in range(DATA_SETS)
        ]
        covered = [
            low <= network.parameters[key] <= high
            for fit in fits
            for key, (low, high) in fit.intervals().items()
        ]
        errors = [fit.stderr[key] / value for fit in fits for key, value in fit.parameters.items()]
        converged = f"{sum(fit.converged for fit in fits)} of {DATA_SETS}"
        iterations = np.median([len(fit.history) for fit in fits])
        rows.append(
            [
                name,
                converged,
                f"{iterations:g}",
                f"{np.median(errors):.1%}",
                f"{np.mean(covered):.1%}",
            ]
        )
        print(*rows[-1], sep="\t", flush=True)
    header = ["", "converged", "median iterations", "median standard error", "95% intervals cover"]
    report.publish("recovery", report.table(header, rows), write=write)
