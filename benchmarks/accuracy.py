"""Time to a Hessian that is good to 1%, for each method on each case, on one core."""

import statistics
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES, Case

BASELINES = ("poisson-path", "likelihood-ratio", "finite-difference")
METHODS = (*BASELINES, "tree", "guided", "auto")

_SECONDS = 1.5  # of sampling, from which a longer run is projected


class _Timing(NamedTuple):
    """Warm seconds to 1%, and what compiling adds."""

    seconds: float
    measured: bool
    compiling: float
    found: crn.Estimate


def _time_to_target(case: Case, method: str, size: float | None) -> _Timing:
    """`size` is the norm of the true Hessian, if that is known."""
    run = partial(case.hessian, method=method, seed=0, progress=False)
    if method in ("guided", "auto"):  # a short timeout would shrink their pilots, so they run whole
        cold, _ = report.timed(run)
        seconds, found = report.timed(run)
        shortfall = (case.norm(found.stderr) / (0.01 * case.norm(found.value))) ** 2
        return _Timing(seconds * max(shortfall, 1), found.converged, cold - seconds, found)
    cold, _ = report.timed(partial(run, samples=2))
    setup, _ = report.timed(partial(run, samples=2))
    seconds, found = report.timed(partial(run, timeout=_SECONDS))
    error = case.norm(found.stderr)
    if found.converged and (size is None or error <= 0.0105 * size):
        return _Timing(seconds, True, cold - setup, found)
    # A noisy estimate overstates its own size, so the size comes from the best that is known.
    shortfall = (error / (0.01 * (size or case.norm(found.value)))) ** 2
    sampling = seconds - setup if found.converged else max(seconds - setup, _SECONDS)
    return _Timing(setup + sampling * shortfall, False, cold - setup, found)


def _timings(case: Case) -> dict[str, _Timing]:
    """Of the methods that are valid."""
    size = case.norm(case.exact[2]) if case.exact else None
    timings = {}
    for method in reversed(METHODS):  # auto goes first, so that its cold time is its own
        with suppress(crn.ModelError):
            timings[method] = _time_to_target(case, method, size)
        size = size or case.norm(timings["auto"].found.value)
    return timings


def _rows(gains: list[float]) -> Iterator[list[str]]:
    for name, case in CASES.items():
        timings = _timings(case)
        cells = [report.seconds(*timings[m][:2]) if m in timings else "invalid" for m in METHODS]
        auto = timings["auto"]
        cold = report.seconds(auto.seconds + auto.compiling, auto.measured)
        best = min(timings[method].seconds for method in BASELINES if method in timings)
        gain = ""
        if best > 1:
            gains.append(best / auto.seconds)
            gain = f"{report.figure(gains[-1])}×"
        yield [name, *cells, auto.found.method, cold, gain]


def main(write: bool) -> None:
    report.use_cores(1)
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    gains: list[float] = []
    header = ["", *METHODS, "auto chose", "auto, cold", "gain"]
    table = report.table(header, report.shown(_rows(gains)))
    median, least = map(report.figure, (statistics.median(gains), min(gains)))
    summary = (
        f"Where the best baseline needs over a second, `auto` is {median}× as fast at the median, "
        f"and {least}× as fast at the worst."
    )
    report.publish("accuracy", table, summary, write=write)
