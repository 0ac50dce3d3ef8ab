"""Fits to measured data: STL1 mRNA in yeast, the plague at Eyam, and a simulated telegraph gene.

Each row runs in a process of its own, with an empty cache of kernels.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxcrn as crn
from benchmarks import report
from examples.fit_yeast import EXPERIMENT, START, STL1

DATA = report.SHARED / "data"
PUBLISHED = {"t0": 4.841598, "k12": 753.5220, "k21o": 79198.33, "k21i": 2.855750}
PUBLISHED |= {"k23": 0.3985229, "k34": 0.7822802, "k32": 2.859423, "k43": 0.3726286}
PUBLISHED |= {
    "dr": 0.2302083,
    "kr1": 0.07072405,
    "kr2": 0.3479540,
    "kr3": 68.51476,
    "kr4": 5.618690,
}

_DATA_SETS = 100
_CELLS = 200  # at each time
_TIMES = (0.5, 1.5, 4.0)
_TELEGRAPH = {"on": 0.8, "off": 1.2, "k": 30.0, "d": 1.0}
_DETECTED = 0.6

Rows = Iterator[list[str]]


def _generator(switching: np.ndarray, making: Any, decay: float, size: int) -> Any:
    """Of a gene whose states change at the rates [to, from], on the states gene*size + mRNA."""
    from scipy import sparse

    births = sparse.kron(sparse.diags_array(np.array(making, float)), sparse.eye_array(size, k=-1))
    deaths = sparse.diags_array(decay * np.arange(1.0, size), offsets=1)
    rates = sparse.kron(switching, sparse.eye_array(size)) + births
    rates += sparse.kron(sparse.eye_array(len(making)), deaths)
    return (rates - sparse.diags_array(rates.sum(axis=0))).tocsc()


def _scipy_stl1() -> Callable[[dict[str, float]], float]:
    """The same log-likelihood, by SciPy's BDF with a sparse Jacobian."""
    import pandas
    from scipy.integrate import solve_ivp
    from scipy.sparse.linalg import spsolve

    cells = pandas.read_csv(DATA / "stl1.csv").query("Replica == 1")
    times, when = np.unique(cells["time"], return_inverse=True)
    counts, size = cells["RNA_STL1_total_TS3Full"].to_numpy(), 250

    def log_likelihood(p: dict[str, float]) -> float:
        switching = np.diag([p["k12"], p["k23"], p["k34"]], -1) + np.diag(
            [0, p["k32"], p["k43"]], 1
        )
        fixed = _generator(switching, [p[f"kr{n}"] for n in (1, 2, 3, 4)], p["dr"], size)
        varying = _generator(np.diag([1.0, 0, 0], 1), np.zeros(4), 0, size)

        def k21(time: float) -> float:
            since = max(time - p["t0"], 0)
            pulse = (1 - np.exp(-0.00414 * since)) * np.exp(-0.426 * since)
            return max(
                0, p["k21o"] * (1 - p["k21i"] * 9.3e9 * (pulse / (1 + pulse / 6.4e-4)) ** 3.1)
            )

        balance = (fixed + k21(0) * varying).tolil()
        balance[0] = 1
        steady = spsolve(balance.tocsc(), np.eye(4 * size, 1)[:, 0])
        solution = solve_ivp(
            lambda time, x: fixed @ x + k21(time) * (varying @ x),
            (p["t0"], times[-1]),
            steady,
            "BDF",
            times[times > p["t0"]],
            jac=lambda time, _: fixed + k21(time) * varying,
            rtol=1e-6,
            atol=1e-12,
        )
        every = np.column_stack([*[steady] * np.sum(times <= p["t0"]), solution.y])
        return float(np.log(every.reshape(4, size, -1).sum(axis=0)[counts, when]).sum())

    return log_likelihood


def stl1_value() -> Rows:
    import jax

    jax.config.update("jax_enable_x64", True)
    log_l = crn.log_likelihood(STL1, DATA / "stl1.csv", parameters=PUBLISHED, **EXPERIMENT)
    both = jax.jit(jax.value_and_grad(log_l))
    value, gradient = both(PUBLISHED)
    yield ["STL1, ln L at the published fit", f"{value:,.2f}", ""]

    # The last point is remembered, so each repeat is at another.
    points = ({**PUBLISHED, "dr": PUBLISHED["dr"] * (1 + n / 1000)} for n in (1, 2, 3))
    ours = min(report.timed(lambda x=x: jax.block_until_ready(both(x)))[0] for x in points)
    peer = _scipy_stl1()

    def differences() -> np.ndarray:
        base = peer(PUBLISHED)
        assert abs(base - value) < 0.1
        return np.array([peer({**PUBLISHED, k: x * 1.001}) - base for k, x in PUBLISHED.items()])

    theirs, changes = report.timed(differences)
    exact = np.array([gradient[name] * x for name, x in PUBLISHED.items()])
    error = np.linalg.norm(changes * 1000 - exact) / np.linalg.norm(exact)
    found = (
        f"{theirs / ours:.1f}× as fast as differences of SciPy's BDF, which are off by {error:.0%}"
    )
    yield ["STL1, one warm value with its gradient", found, _seconds(ours)]


def stl1_fit() -> Rows:
    seconds, fit = report.timed(lambda: crn.fit(STL1, DATA / "stl1.csv", list(START), **EXPERIMENT))
    loose = sum(np.isinf(error) for error in fit.stderr.values())
    found = f"ln L = {fit.log_likelihood:,.2f} {_outcome(fit)}, with {loose} not determined"
    yield ["STL1, all 13 parameters from the published start", found, _seconds(seconds)]


def eyam() -> Rows:
    seconds, fit = report.timed(lambda: crn.fit(crn.load("sir"), DATA / "eyam.csv", rows="paths"))
    found = "{:.6g} and {:.6g}".format(*fit.parameters.values())
    yield ["Eyam, from the rates of `sir`", f"{found} {_outcome(fit)}", _seconds(seconds)]


def eyam_as_means() -> Rows:
    village = crn.load("sir").replace({"S": 254, "I": 7})
    seconds, fit = report.timed(lambda: crn.fit(village, DATA / "eyam.csv", seed=0))
    found = "{:.3g} and {:.3g}".format(*fit.parameters.values())
    yield ["Eyam as means, from the same rates", f"{found} {_outcome(fit)}", _seconds(seconds)]


def _telegraph_cells(seed: int) -> dict[str, np.ndarray]:
    """From SciPy's solution of the master equation, for a gene that starts off."""
    from scipy.sparse.linalg import expm_multiply

    on, off, k, d = _TELEGRAPH.values()
    rates, size = _generator(np.array([[0, off], [on, 0]]), [0, k], d, 90), 90
    generator = np.random.default_rng(seed)
    counts = []
    for time in _TIMES:
        chances = expm_multiply(time * rates, np.eye(2 * size)[0]).reshape(2, size).sum(axis=0)
        counts.append(generator.choice(size, _CELLS, p=abs(chances) / abs(chances).sum()))
    return {
        "time": np.repeat(_TIMES, _CELLS),
        "RNA": generator.binomial(np.ravel(counts), _DETECTED),
    }


def telegraph() -> Rows:
    laws = {"-> G": "on*(1 - G)", "G ->": "off*G", "-> M": "k*G", "M ->": "d*M"}
    reactions = [crn.Reaction(equation, propensity=law) for equation, law in laws.items()]
    start = {
        name: x * factor for (name, x), factor in zip(_TELEGRAPH.items(), [2, 0.5] * 2, strict=True)
    }
    model = crn.Network({"G": 0, "M": 0}, start, reactions)
    observe = {"RNA": f"binomial(M, {_DETECTED})"}
    truth = np.array(list(_TELEGRAPH.values()))
    for objective in ("likelihood", "moments"):

        def interval(seed: int, objective: str = objective) -> list[Any]:
            options = {"observe": observe, "objective": objective, "method": "exact", "seed": seed}
            return list(crn.fit(model, _telegraph_cells(seed), **options).intervals().values())

        seconds, ends = report.timed(lambda: np.array(list(map(interval, range(_DATA_SETS)))))
        covered = (ends[..., 0] <= truth) & (truth <= ends[..., 1])
        with np.errstate(divide="ignore"):
            factor = np.median(np.sqrt(ends[..., 1] / ends[..., 0]))
        found = (
            f"95% intervals cover {covered.mean():.1%}, and reach a factor of {factor:.2f} each way"
        )
        title = (
            f"Telegraph gene with {1 - _DETECTED:.0%} missed, {_DATA_SETS} sets, by the {objective}"
        )
        yield [title, found, _seconds(seconds)]


def _outcome(fit: crn.Fit) -> str:
    return (
        f"{'after' if fit.converged else 'and not converged after'} {len(fit.history)} iterations"
    )


def _seconds(seconds: float) -> str:
    return f"{report.figure(seconds)} s"


def _cold(name: str) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "JAXCRN_CACHE": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-m", "benchmarks.measured", name]
        return json.loads(subprocess.check_output(command, cwd=report.ROOT, env=environment))


def main(write: bool) -> None:
    report.use_cores(2)
    of_data = [stl1_value, stl1_fit, eyam, eyam_as_means] if DATA.is_dir() else []
    rows = (row for case in [*of_data, telegraph] for row in _cold(case.__name__))
    report.publish(
        "measured", report.table(["", "result", "time"], report.shown(rows)), write=write
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(list(globals()[sys.argv[1]]())))
