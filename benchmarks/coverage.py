"""How often 95% intervals of a Hessian cover the exact value, for each kind of guide."""

import multiprocessing
import os
import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES
from benchmarks.guides import only

SEEDS = 200
SAMPLES = 2048

_THRESHOLD = replace(CASES["birth_death"], observable="X > 45")
_ZERO_RATE = replace(CASES["dimer"], network=CASES["dimer"].network.replace(parameters={"gp": 0}))
# By the label of each row: the kind of guide, or None for the default, and the case.
ROWS = {
    "sir, by default": (None, CASES["sir"]),
    "dimer, by default": (None, CASES["dimer"]),
    "birth_death, linear expansion": ("linear expansion", CASES["birth_death"]),
    "dimer, quadratic expansion": ("quadratic expansion", CASES["dimer"]),
    "dimer with a rate of zero, quadratic expansion": ("quadratic expansion", _ZERO_RATE),
    "sir, monomials": ("monomials", CASES["sir"]),
    "sir, ridges": ("ridges", CASES["sir"]),
    "birth_death above 45, threshold on an expansion": ("linear expansion", _THRESHOLD),
    "birth_death above 45, ridges": ("ridges", _THRESHOLD),
}


def _row(label: str) -> list[str]:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    kind, case = ROWS[label]
    exact = case.hessian(method="exact").value
    upper = np.triu_indices(len(exact))
    with only(kind) if kind else nullcontext():
        runs = [case.hessian(samples=SAMPLES, seed=seed, progress=False) for seed in range(SEEDS)]
    covered = [(abs(run.value - exact) <= 1.96 * run.stderr)[upper].mean() for run in runs]
    return [label, f"{np.mean(covered):.1%} ± {np.std(covered) / np.sqrt(SEEDS):.1%}"]


def main(write: bool) -> None:
    os.environ["JAXCRN_THREADS"] = "1"  # a run is too short to share out, so each row has a core
    with multiprocessing.get_context("spawn").Pool() as processes:
        table = report.table(["", "covered"], report.shown(processes.imap(_row, ROWS)))
    report.publish("coverage", table, write=write)
