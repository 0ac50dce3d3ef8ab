"""How often 95% intervals of `auto`'s Hessian cover the exact value."""

import warnings

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES

SEEDS = 200
GOALS = {"samples=2000": {"samples": 2000}, "rtol=0.02": {"rtol": 0.02}}


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    rows = []
    for name in ("toggle", "sir", "dimer"):
        case = CASES[name]
        cells = []
        upper = np.triu_indices(len(case.exact[1]))
        for index, goal in enumerate(GOALS.values()):
            runs = [
                case.hessian(seed=index * SEEDS + seed, progress=False, **goal)
                for seed in range(SEEDS)
            ]
            gaps = np.array([abs(run.value - case.exact[2])[upper] for run in runs])
            errors = np.array([run.stderr[upper] for run in runs])
            cells.append(f"{np.mean((gaps <= 1.96 * errors)[errors > 0]):.1%}")
        rows.append([name, *cells])
        print(*rows[-1], sep="\t", flush=True)
    report.publish("coverage", report.table(["", *GOALS], rows), write=write)
