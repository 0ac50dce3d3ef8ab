"""How time and memory grow with outputs, cores and samples, and what nested passes cost."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES
from jaxcrn._runtime.launcher import Launcher

_MEMORY = """
import sys, jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES
case = CASES["birth_death_square"]
run = lambda n: crn.mean(case.network, case.observable, case.time, samples=n, method="tree", seed=0)
run(1000)
seconds, found = report.timed(lambda: run(int(sys.argv[1])))
print(seconds, report.peak_memory(), (found.value - case.exact[0]) / found.stderr)
"""


def _fastest(*functions: Callable[[], Any], turns: int = 9) -> np.ndarray:
    """They take turns, and the first turn, which compiles, is never the fastest."""
    return np.min(
        [[report.timed(function)[0] for function in functions] for _ in range(turns)], axis=0
    )


def _on_cores(cores: set[int], function: Callable[[], Any]) -> Any:
    """XLA's own threads are held to those cores too."""
    for thread in os.listdir("/proc/self/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)
    return function()


def _nested(name: str, method: str, samples: int) -> str:
    case = CASES[name]
    launchers = []
    start = Launcher.__init__

    def remember(self: Launcher, *arguments: Any) -> None:
        launchers.append(self)
        start(self, *arguments)

    nested = partial(case.hessian, method=method, samples=samples, seed=0)
    with patch.object(Launcher, "__init__", remember):
        steps = nested().steps
    paths = int(3e7 / crn.simulate(case.network, [case.time], 100, seed=0).events.mean())
    plain = partial(crn.simulate, case.network, [case.time], paths, seed=0)
    ours, theirs = _fastest(nested, plain, turns=2)
    ratio = steps / ours / (plain().events.sum() / theirs)
    busy = launchers[0].steps / launchers[0].offered
    return f"{busy:.0%} of lanes busy, {ratio:.2f}× the steps a second"


def _start_up() -> float:
    with tempfile.TemporaryDirectory() as cache:
        line = "-m jaxcrn hessian gene --observe P --time 30 --samples 2 --seed 0"
        run = partial(
            subprocess.run,
            check=True,
            capture_output=True,
            env={**os.environ, "JAXCRN_CACHE": cache},
        )
        bare = [sys.executable, "-c", "import jax.numpy as j; j.zeros(1)"]
        ours, theirs = _fastest(
            partial(run, [sys.executable, *line.split()]), partial(run, bare), turns=4
        )
    return ours / theirs


def main(write: bool) -> None:
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    jax.devices()  # XLA sizes its own pools of threads by the cores that it starts with
    cores = sorted(os.sched_getaffinity(0))
    rows = []
    one = set(cores[:1])
    two = set(cores[:2])
    for name in ("gene", "vilar"):
        network = CASES[name].network
        end = CASES[name].time
        last, every = (
            partial(crn.simulate, network, t, 8192, seed=0)
            for t in ([end], np.linspace(0, end, 101))
        )
        times = _fastest(
            *(partial(_on_cores, *pair) for pair in ((one, last), (one, every), (two, last)))
        )
        rows.append(
            [f"101 output times against one, `{name}`", f"{times[1] / times[0]:.2f}× the time"]
        )
        rows.append([f"Two cores against one, `{name}`", f"{times[0] / times[2]:.2f}× the speed"])
    for name, method, samples in (
        ("gene", "tree", 2000),
        ("gene", "poisson-path", 100),
        ("sir", "tree", 20_000),
    ):
        found = _on_cores(one, partial(_nested, name, method, samples))
        rows.append([f"`{method}` against plain paths, `{name}`", found])
    _on_cores(set(cores), lambda: None)
    rows.append(
        ["A command with a warm cache, against starting JAX", f"{_start_up():.1f}× the time"]
    )
    runs = (
        subprocess.check_output([sys.executable, "-c", _MEMORY, str(10**n)], cwd=report.ROOT)
        for n in (7, 8)
    )
    small, large = (np.array(output.split(), float) for output in runs)
    growth = f"{large[0] / small[0]:.1f}× the time, {large[1] / small[1]:.2f}× the memory"
    rows.append(
        ["1e8 samples against 1e7", f"{growth}, {abs(large[2]):.1f} standard errors from exact"]
    )
    report.publish("scaling", report.table(["", ""], rows), write=write)
