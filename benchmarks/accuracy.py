"""Time to a Hessian that is good to 1%, for each method on each case, on one core."""

import statistics
import warnings
from functools import partial

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES, Case

BASELINES = ("poisson-path", "likelihood-ratio", "finite-difference")
METHODS = (*BASELINES, "tree", "guided", "auto")

_SECONDS = 1.5  # of sampling, from which a longer run is projected


def _time_to_target(
    case: Case, method: str, size: float | None
) -> tuple[float, bool, float, crn.Estimate]:
    """Warm seconds, whether they were measured, the time to compile, and the run."""
    run = partial(case.hessian, method=method, seed=0, progress=False)
    cold, _ = report.timed(partial(run, samples=2))
    setup, _ = report.timed(partial(run, samples=2)) if cold < 25 else (0.0, None)
    seconds, found = report.timed(partial(run, timeout=_SECONDS))
    if found.converged and (size is None or case.norm(found.stderr) <= 0.0105 * size):
        return seconds, True, cold - setup, found
    # A noisy estimate overstates its own size, so the size comes from the best that is known.
    shortfall = (case.norm(found.stderr) / (0.01 * (size or case.norm(found.value)))) ** 2
    sampling = min(seconds, _SECONDS if not setup else seconds - setup)
    return seconds - sampling + sampling * shortfall, False, cold - setup, found


def main(write: bool) -> None:
    report.use_cores(1)
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    rows = []
    gains = []
    for name, case in CASES.items():
        size = case.norm(case.exact[2]) if case.exact else None
        times = {}
        cells = {}
        for method in reversed(METHODS):  # auto goes first, so that its cold time is its own
            try:
                times[method], ran, compiling, found = _time_to_target(case, method, size)
            except crn.ModelError:
                cells[method] = "invalid"
                continue
            cells[method] = "~" * (not ran) + report.figure(times[method])
            if method == "auto":
                size = size or case.norm(found.value)
                chosen = [found.method, "~" * (not ran) + report.figure(times[method] + compiling)]
        best = min(times.get(method, np.inf) for method in BASELINES)
        gains += [best / times["auto"]] * (best > 1)
        gain = f"{report.figure(best / times['auto'])}×" if best > 1 else ""
        rows.append([name, *(cells[method] for method in METHODS), *chosen, gain])
        print(*rows[-1], sep="\t", flush=True)
    summary = (
        f"Where the best baseline needs over a second, `auto` is "
        f"{report.figure(statistics.median(gains))}× "
        f"as fast at the median, and {report.figure(min(gains))}× as fast at the worst."
    )
    header = ["", *METHODS, "auto chose", "auto, cold", "gain"]
    report.publish("accuracy", report.table(header, rows), summary, write=write)
