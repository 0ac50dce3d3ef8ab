"""Long runs that check Hessians against exact answers, and methods against each other."""

import warnings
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


def _against_exact() -> str:
    rows = []
    for name in EXACT:
        case = CASES[name]
        cells = []
        exact = case.exact[2]
        for method, samples in (("tree", 20_000), ("poisson-path", _POISSON_PATH.get(name))):
            if samples:
                found = case.hessian(method=method, samples=samples, seed=1)
                worst = _worst(found.value - exact, found.stderr, abs(exact).max())
                cells.append(f"{worst} (± {case.norm(found.stderr) / case.norm(exact):.1%})")
        errors = [
            case.norm(case.hessian(method=m, seed=1).value - exact) / case.norm(exact)
            for m in ("auto", "exact")
        ]
        rows.append([name, *[*cells, "–"][:2], f"{errors[0]:.2%}", report.figure(errors[1])])
        print(*rows[-1], sep="\t", flush=True)
    return report.table(["", "tree", "poisson-path", "true error of auto", "of exact"], rows)


def _against_each_other() -> str:
    rows = []
    for name, methods in _WITH_EACH_OTHER.items():
        files = list(report.SHARED.glob("models/*0035*"))
        if name not in CASES and not files:
            continue
        case = CASES.get(name) or Case(crn.load(files[0]), "C", 2.0, ())
        run = partial(case.hessian, wrt=_WRT.get(name))
        found = {method: run(method=method, samples=n, seed=n) for method, n in methods.items()}
        units = np.outer(*[list(found["guided"].parameters.values())] * 2)
        for (a, one), (b, other) in combinations(found.items(), 2):
            error = np.hypot(one.stderr, other.stderr)
            share = np.linalg.norm(error * units) / np.linalg.norm(found["guided"].value * units)
            rows.append(
                [
                    name,
                    f"{a} and {b}",
                    f"{_worst(one.value - other.value, error, 0)} (± {share:.0%})",
                ]
            )
            print(*rows[-1], sep="\t", flush=True)
    return report.table(["", "methods", "largest gap"], rows)


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    report.publish("correctness", _against_exact(), _against_each_other(), write=write)
