"""How often 95% intervals of a Hessian cover the exact value."""

import warnings
from typing import Any

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES, Case

SEEDS = 200
GOALS = {"samples=2000": {"samples": 2000}, "rtol=0.02": {"rtol": 0.02}}
ROWS = {
    **{name: (name, "auto") for name in ("toggle", "sir", "dimer")},
    "sir, forced to `Guided(degree=6)`": ("sir", crn.Guided(degree=6)),
}


def _covered(case: Case, goal: dict[str, Any], seeds: range) -> str:
    upper = np.triu_indices(len(case.exact[1]))
    runs = [case.hessian(seed=seed, progress=False, **goal) for seed in seeds]
    gaps = np.array([abs(run.value - case.exact[2])[upper] for run in runs])
    errors = np.array([run.stderr[upper] for run in runs])
    return f"{np.mean((gaps <= 1.96 * errors)[errors > 0]):.1%}"


def _row(label: str) -> list[str]:
    name, method = ROWS[label]
    cells = (
        _covered(CASES[name], goal | {"method": method}, range(index * SEEDS, (index + 1) * SEEDS))
        for index, goal in enumerate(GOALS.values())
    )
    return [label, *cells]


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    rows = report.shown(map(_row, ROWS))
    report.publish("coverage", report.table(["", *GOALS], rows), write=write)
