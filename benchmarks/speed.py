"""Exact simulation on one core or one device, beside the peers.

Each simulator runs in a process of its own, so that cold time and peak memory are its own too.
They take turns at being timed, so that a noisy machine treats them alike.
"""

import multiprocessing
import sys
import time
from contextlib import suppress
from typing import Any

import numpy as np

import jaxcrn as crn
from benchmarks import report
from benchmarks.cases import CASES
from benchmarks.peers import SIMULATORS

MODELS = ("gene", "vilar", "multistate", "multisite2", "egfr_net")
BATCHES = (1, 10, 100, 1000, 10_000, 100_000, 1_000_000)

_PATIENCE = 15  # seconds for a peer to start and make its first paths
_LONGEST_BATCH = 6  # seconds; a larger batch is projected from the last that ran


def model(name: str) -> tuple[crn.Network, float]:
    if name in CASES:
        return CASES[name].network, CASES[name].time
    return crn.load(report.SHARED / "models" / f"{name}.net"), 2.0


def _serve(simulator: str, name: str, pipe: Any) -> None:
    network, end = model(name)
    run = None
    began = time.perf_counter()
    with suppress(ImportError):
        while True:
            samples, seed = pipe.recv()
            began = time.perf_counter() if run else began
            run = run or SIMULATORS[simulator](network, end)
            counts = run(samples, seed)
            seconds = time.perf_counter() - began
            pipe.send((seconds, counts[:4096], report.peak_memory()))


class Runner:
    """`cold` is the time from a loaded model to its first path, or None if there was none."""

    def __init__(self, simulator: str, name: str) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(simulator, name, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self.peak = 0
        self._seeds = iter(range(1000))
        self.cold: float | None = None
        with suppress(EOFError, TimeoutError, ConnectionError):
            self.cold = self.run(1, _PATIENCE)[0]

    def run(self, samples: int, patience: float = 600) -> tuple[float, np.ndarray]:
        self._pipe.send((samples, next(self._seeds)))
        if not self._pipe.poll(patience):
            raise TimeoutError
        seconds, counts, self.peak = self._pipe.recv()
        return seconds, counts

    def fitting_batch(self, least: int) -> tuple[int, np.ndarray]:
        """A batch that takes about a second when warm, and its counts."""
        samples = least
        while (result := self.run(samples))[0] < 0.4:
            samples *= 4
        return samples, result[1]

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def _check(simulator: str, counts: np.ndarray, ours: np.ndarray) -> None:
    """Species whose counts are mostly zero are left out, as their means are far from normal."""
    common = (ours.std(axis=0) > 0) & (ours.mean(axis=0) > 5)
    error = ours.std(axis=0) * np.sqrt(1 / len(counts) + 1 / len(ours))
    worst = np.max(abs(counts.mean(axis=0) - ours.mean(axis=0))[common] / error[common])
    if worst > 5:
        raise ArithmeticError(f"{simulator}'s means are {worst:.1f} standard errors from ours")


def _sweep(runner: Runner, recompiles: bool) -> list[tuple[float, bool]]:
    """Warm seconds for each batch, and whether they were measured."""
    found: list[tuple[float, bool]] = []
    for samples in BATCHES:
        if found and 10 * found[-1][0] > _LONGEST_BATCH * (1 + 4 * (not recompiles)):
            found.append((10 * found[-1][0], False))
        else:
            repeats = 3 if samples <= 1000 else 1
            found.append((min(runner.run(samples)[0] for _ in range(repeats)), True))
    return found


def _measure(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """By simulator: events a second, cold time and peak memory, or why not; and batch times."""
    network, end = model(name)
    large = len(network.reactions) > 1000
    reference = crn.simulate(network, [end], 32 if large else 512, seed=12345, progress=False)
    results = dict[str, Any]()
    running = {}
    sweeps = {}
    for simulator in SIMULATORS:
        runner = Runner(simulator, name)
        # The peers on JAX need a wide batch to be fast, which on a large network takes minutes.
        least = {"jaxcrn": 16 if large else 256, "crn-jax": 512, "stochastix": 512}.get(
            simulator, 1
        )
        least = least if least < 512 or len(network.reactions) < 100 else 1 if large else 64
        try:
            if runner.cold is None:
                raise TimeoutError
            samples, counts = (
                runner.fitting_batch(least)
                if least != 64
                else (least, runner.run(least, _PATIENCE)[1])
            )
            _check(simulator, counts, reference.counts[:, 0])
            running[simulator] = runner, samples, []
        except (ArithmeticError, TimeoutError) as error:
            print(
                f"{name}, {simulator}: {str(error) or 'not installed, failed, or too slow'}",
                file=sys.stderr,
            )
            results[simulator] = "wrong means" if isinstance(error, ArithmeticError) else "–"
            runner.close()
    for turn in range(3):
        best = max(
            (max(speeds, default=0) for s, (*_, speeds) in running.items() if s != "jaxcrn"),
            default=0,
        )
        for runner, samples, speeds in running.values():
            if not turn or max(speeds) > best / 2:
                speeds.append(samples * reference.events.mean() / runner.run(samples)[0])
    for simulator, (runner, _, speeds) in running.items():
        results[simulator] = max(speeds), runner.cold, runner.peak
        if name == "gene":
            sweeps[simulator] = _sweep(runner, simulator != "jaxcrn")
        runner.close()
    return {simulator: results[simulator] for simulator in SIMULATORS}, sweeps


def main(write: bool) -> None:
    report.use_cores(1)
    names = [name for name in MODELS if name in CASES or report.SHARED.is_dir()]
    measured = {name: _measure(name) for name in names}
    results = {name: found for name, (found, _) in measured.items()}
    sweeps = measured["gene"][1]

    def rows(cell: Any) -> list[list[str]]:
        cells = (
            [
                found[s] if isinstance(found[s], str) else cell(*found[s])
                for found in results.values()
            ]
            for s in SIMULATORS
        )
        return [[simulator, *row] for simulator, row in zip(SIMULATORS, cells, strict=True)]

    speeds = {
        n: {s: r[0] / 1e6 for s, r in found.items() if not isinstance(r, str)}
        for n, found in results.items()
    }
    leads = (
        v["jaxcrn"] / max([x for s, x in v.items() if s != "jaxcrn"], default=np.nan)
        for v in speeds.values()
    )
    batches = (
        [s, *("~" * (not ran) + report.figure(t) for t, ran in times)]
        for s, times in sweeps.items()
    )
    report.publish(
        "speed",
        "Millions of events a second, warm:",
        report.table(
            ["", *names],
            [
                *rows(lambda speed, *_: report.figure(speed / 1e6)),
                ["**jaxcrn ÷ fastest peer**", *(f"**{lead:.1f}×**" for lead in leads)],
            ],
        ),
        "Cold seconds to the first path, and peak memory in MB:",
        report.table(
            ["", *names], rows(lambda _, cold, peak: f"{report.figure(cold)} s, {peak / 1e6:.0f}")
        ),
        "Warm seconds for a batch of `gene` (~ is projected from the batch before):",
        report.table(["", *(f"{n:,}" for n in BATCHES)], batches),
        write=write,
    )
    if write:
        _chart(speeds, sweeps)


def _chart(speeds: dict[str, dict[str, float]], sweeps: dict[str, Any]) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 3.9), layout="constrained", width_ratios=[3, 2]
    )
    for index, simulator in enumerate(SIMULATORS):
        heights = [found.get(simulator, np.nan) for found in speeds.values()]
        colour = "black" if simulator == "jaxcrn" else f"C{index - 1}"
        left.bar(
            np.arange(len(speeds)) + (index - 3) * 0.12,
            heights,
            0.11,
            color=colour,
            label=simulator,
        )
        ran = [
            (n, seconds)
            for n, (seconds, was) in zip(BATCHES, sweeps.get(simulator, ()), strict=False)
            if was
        ]
        right.loglog(*np.reshape(ran, (-1, 2)).T, marker="o", markersize=3, color=colour)
    left.set(
        yscale="log", ylabel="millions of events a second", title="Throughput (higher is better)"
    )
    left.set_xticks(range(len(speeds)), list(speeds))
    figure.legend(frameon=False, ncols=len(SIMULATORS), loc="outside lower center")
    right.set(
        xlabel="paths of gene", ylabel="warm seconds", title="Time for a batch (lower is better)"
    )
    for panel in (left, right):
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(report.PAGE.with_name("speed.png"), dpi=110)
