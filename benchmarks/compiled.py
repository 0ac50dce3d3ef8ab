"""What the kernels compile to for two GPUs. No GPU is needed, and nothing is run on one."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxcrn as crn
from benchmarks import assembly, report
from benchmarks.assembly import Assembly, Block, Card, Pass
from jaxcrn._engine import pool
from jaxcrn._engine.program import Program, Target
from jaxcrn._runtime import compiling
from jaxcrn._runtime.launcher import Launcher

H100 = Card("NVIDIA H100", (9, 0), 132, 2048, 64, 1.98e9, 3.35e12, 80 * 10**9)
RTX_4090 = Card("NVIDIA RTX 4090", (8, 9), 128, 1536, 2, 2.52e9, 1.008e12, 24 * 10**9)

_JAXS_SHARE = 0.75  # of a card's memory, unless it is told otherwise
_ISSUED = 128  # instructions of one thread that a multiprocessor starts in a cycle
_MANY = 10**9  # samples


def ring(genes: int, **options: Any) -> crn.Network:
    """Genes that each repress the next, with four reactions for each gene."""
    reactions = []
    for n in range(genes):
        reactions += [
            crn.Reaction(f"-> M{n}", propensity=f"km/(1 + (P{(n - 1) % genes}/K)^2)"),
            crn.Reaction(f"M{n} -> M{n} + P{n}", rate="kp"),
            crn.Reaction(f"M{n} ->", rate="gm"),
            crn.Reaction(f"P{n} ->", rate="gp"),
        ]
    species = {f"{kind}{n}": 0 for n in range(genes) for kind in "MP"}
    parameters = {"km": 2.0, "K": 20.0, "kp": 5.0, "gm": 0.5, "gp": 0.5}
    return crn.Network(species, parameters, reactions, **options)


def _dosed() -> crn.Network:
    """A rate that follows a table in time, an event at a time, and one that the counts set off."""
    birth = crn.Reaction("-> P", propensity="b*light")
    inputs = {"light": crn.Series(np.arange(12), np.arange(12) % 3, kind="linear")}
    events = [crn.Event.at(1, {"P": "P + 5"}), crn.Event("P > 30", {"P": 0})]
    reactions = [birth, crn.Reaction("P ->", rate="d")]
    return crn.Network({"P": 0}, {"b": 4.0, "d": 0.5}, reactions, events=events, inputs=inputs)


def _bursts() -> crn.Network:
    reactions = [crn.Reaction("-> geometric(b) P", rate="k"), crn.Reaction("P ->", rate="d")]
    return crn.Network({"P": 0}, {"b": 4.0, "k": 2.0, "d": 0.5}, reactions)


# Each name gives a network and what to observe in it.
NETWORKS: dict[str, Callable[[], tuple[crn.Network, str]]] = {
    "gene": lambda: (crn.load("gene"), "P"),
    "ring of 5": lambda: (ring(5), "P0"),
    "ring of 75": lambda: (ring(75), "P0"),
    "events": lambda: (_dosed(), "P"),
    "bursts": lambda: (_bursts(), "P"),
}
_ROWS = {
    "gene": ["simulate", "guided", "tree", "poisson-path", "likelihood-ratio", "expectation"],
    "ring of 5": ["simulate", "guided", "tree", "poisson-path"],
    "ring of 75": ["simulate", "tree"],
    "events": ["simulate"],
    "bursts": ["simulate"],
}
_ON_BOTH_CARDS = ("simulate", "guided")


class _CaughtError(Exception):
    """Carries a kernel and its arguments out of the call that was about to compile it."""


def assembled(
    card: Card, name: str, use: str, precision: str = "double", samples: int = _MANY
) -> Assembly:
    """What a call compiles to on this card.

    A method's name stands for a Hessian by it, and `expectation` for a gradient by `tree`.
    """

    def here(real: Any = np.float64, platform: str | None = None) -> Target:
        return Target("gpu", real, card.multiprocessors, int(_JAXS_SHARE * card.memory))

    with patch.object(Target, "here", here):
        kernel = _kernel(*NETWORKS[name](), use, samples=samples, precision=precision)
        return assembly.assemble(card, *kernel)


def _kernel(network: crn.Network, observable: str, use: str, **options: Any) -> tuple[Any, ...]:
    """The function that draws a call's samples, and its arguments."""
    if use == "expectation":
        mean = crn.expectation(network, observable, 5, method="tree", **options)
        values = {name: np.float64(value) for name, value in network.parameters.items()}
        return jax.grad(mean), values, np.zeros(2, np.uint32)
    bind = Launcher._bind

    def catch(launcher: Launcher, kernel: Any, static: Any, shared: Any, group: Any, _: int) -> Any:
        if kernel.__name__ in ("counts", "summarise"):
            raise _CaughtError(partial(kernel, static), (launcher.inputs, shared), group[0])
        return bind(launcher, kernel, static, shared, group, 1)

    try:
        with _pilots_on_the_cpu(), patch.object(Launcher, "_bind", catch):
            if use == "simulate":  # whose result must fit in this machine's memory
                samples = min(options.pop("samples"), 2**28 // len(network.species))
                crn.simulate(network, [5], samples, seed=0, **options)
            else:
                crn.hessian(network, observable, 5, method=use, seed=0, **options)
    except _CaughtError as caught:
        return caught.args
    raise AssertionError(f"{use} compiled no kernel")


@contextmanager
def _pilots_on_the_cpu() -> Iterator[None]:
    """They take the CPU's own form of the loop, which is far quicker here. No cache keeps that."""
    loop = pool._Loop

    def on_cpu(program: Program, *rest: Any) -> Any:
        return loop(replace(program, target=Target("cpu", program.target.real)), *rest)

    with (
        patch.object(pool, "_Loop", on_cpu),
        patch.object(compiling, "_kernels", {}),
        patch.object(compiling, "disk_cache", lambda: None),
    ):
        yield


def _bound(card: Card, block: Block) -> float:
    """The most steps a second that its instructions and its traffic with memory allow."""
    cycles = card.multiprocessors * card.clock
    limits = [card.bandwidth / block.moved]
    if block.instructions:
        limits.append(cycles * _ISSUED / block.instructions)
    if block.doubles:
        limits.append(cycles * card.doubles / block.doubles)
    return min(limits)


def _cells(card: Card, found: Assembly) -> list[str]:
    """Each figure is that of the pass in which it is worst."""
    passes: list[Pass] = found.passes
    blocks = [block for each in passes for block in (each.short, each.long)]

    def most(field: str, among: list[Block] = blocks) -> str:
        values = [value for block in among if (value := getattr(block, field)) is not None]
        return "–" if not values else f"{max(values):,.0f}"

    short = min(each.steps_per_read() for each in passes)
    long = min(each.steps_per_read(pool._MOST_LONG_BLOCKS) for each in passes)
    return [
        f"{short:.0f} to {long:.0f}",
        report.figure(max(each.launches_per_step for each in passes)),
        f"2^{np.log2(max(block.lanes for block in blocks)):.0f}",
        most("registers"),
        most("spills"),
        report.figure(found.memory / 1e9),
        most("instructions"),
        most("moved", [each.short for each in passes]),
        f"≤ {report.figure(min(_bound(card, each.long) for each in passes))}",
    ]


def _rows(card: Card, precision: str) -> Iterator[list[str]]:
    for name, uses in _ROWS.items():
        for use in uses if card is H100 else [use for use in uses if use in _ON_BOTH_CARDS]:
            yield [name, f"`{use}`", *_cells(card, assembled(card, name, use, precision))]


def main(write: bool) -> None:
    if not assembly.has_compiler():
        print('Skipped `compiled`, which needs: pip install ".[compiled]"')
        return
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", crn.AccuracyWarning)
    header = ["network", "call", "steps for each read", "launches for each step", "lanes"]
    header += ["registers", "bytes spilled", "memory, GB", "instructions", "bytes moved"]
    header += ["bound on steps a second"]
    blocks = []
    for card, precision in ((H100, "double"), (RTX_4090, "single")):
        rows = report.shown(_rows(card, precision))
        blocks += [f"For an {card.name}, in {precision} precision:", report.table(header, rows)]
    origin = f"Compiled by JAX {jax.__version__}, and never run."
    report.publish("compiled", *blocks, write=write, origin=origin)
