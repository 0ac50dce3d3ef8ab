"""Long runs that check Hessians against exact answers, and methods against each other."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES, EXACT, Case

# The cases on which the paper's estimator gives an error of a few percent within a minute.
_POISSON_PATH = {
    "birth_death": 100_000,
    "birth_death_square": 100_000,
    "pure_death": 100_000,
    "product_of_parameters": 50_000,
    "gene_zero_rate": 20_000,
    "sir": 50_000,
}
_WITH_EACH_OTHER = {
    "repressilator": {"guided": 20_000, "likelihood-ratio": 200_000, "tree": 2000},
    "antithetic": {"guided": 100_000, "likelihood-ratio": 2_000_000, "tree": 10_000},
    "BioModels 35": {"guided": 20_000, "likelihood-ratio": 50_000},
    "BioModels 35, two rates": {"guided": 10_000, "tree": 4000},
}
# With all 16 rates, `tree` needs far more samples to see the rare pairs that do not merge at once.
_WRT = {"BioModels 35, two rates": ["Reaction15.deltaMR", "Reaction16.betaR"]}


def _worst(gap: np.ndarray, error: np.ndarray, size: float) -> str:
    """The largest gap in standard errors, once the reference's own rounding is allowed for."""
    gap = np.maximum(abs(gap) - 1e-7 * size, 0)
    return f"{np.max(gap / np.where(gap > 0, error, 1)):.1f}"


def _against_exact(name: str) -> list[str]:
    case = CASES[name]
    exact = case.exact[2]

    def gap(method: str, samples: int | None) -> str:
        if samples is None:
            return "–"
        found = case.hessian(method=method, samples=samples, seed=1)
        worst = _worst(found.value - exact, found.stderr, abs(exact).max())
        return f"{worst} (± {case.norm(found.stderr) / case.norm(exact):.1%})"

    def true_error(method: str) -> float:
        return case.norm(case.hessian(method=method, seed=1).value - exact) / case.norm(exact)

    return [
        name,
        gap("tree", 20_000),
        gap("poisson-path", _POISSON_PATH.get(name)),
        f"{true_error('auto'):.2%}",
        report.figure(true_error("exact")),
    ]


def _against_each_other() -> Iterator[list[str]]:
    files = list(report.SHARED.glob("models/*0035*"))
    for name, methods in _WITH_EACH_OTHER.items():
        if name not in CASES and not files:
            continue
        case = CASES.get(name) or Case(crn.load(files[0]), "C", 2.0, ())
        run = partial(case.hessian, wrt=_WRT.get(name))
        found = {method: run(method=method, samples=n, seed=n) for method, n in methods.items()}
        norm = partial(case.norm, wrt=found["guided"].names)
        for (a, one), (b, other) in combinations(found.items(), 2):
            error = np.hypot(one.stderr, other.stderr)
            share = norm(error) / norm(found["guided"].value)
            worst = _worst(one.value - other.value, error, 0)
            yield [name, f"{a} and {b}", f"{worst} (± {share:.0%})"]


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    header = ["", "tree", "poisson-path", "true error of auto", "of exact"]
    first = report.table(header, report.shown(map(_against_exact, EXACT)))
    second = report.table(["", "methods", "largest gap"], report.shown(_against_each_other()))
    report.publish("correctness", first, second, write=write)
