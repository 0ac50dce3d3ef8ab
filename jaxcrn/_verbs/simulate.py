"""`simulate`."""

import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcrn._calls import public
from jaxcrn._engine.jobs import Inputs
from jaxcrn._engine.program import Program
from jaxcrn._engine.random import Stream
from jaxcrn._errors import AccuracyWarning, ModelError, warn
from jaxcrn._files import as_path
from jaxcrn._model.network import Network
from jaxcrn._model.steady import Steady
from jaxcrn._results import storage
from jaxcrn._results.paths import Firings, Paths
from jaxcrn._runtime.launcher import MAX_STEPS, NO_SAMPLES, Launcher, Span, spans
from jaxcrn._runtime.memory import check_memory
from jaxcrn._sampling.settings import Settings
from jaxcrn._verbs import arguments, seeds, walks
from jaxcrn._verbs.progress import Progress
from jaxcrn._verbs.starts import Starts

_RUN_IN_BIAS = 1e-6  # whatever the number of samples, so that each path is the same in every run


@public
def simulate(
    network: Network,
    times: ArrayLike,
    samples: int | None = None,
    *,
    seed: Any = None,
    parameters: Mapping[str, Any] | None = None,
    start: Paths | Mapping[str, Any] | Steady | str | None = None,
    until: str | None = None,
    firings: bool = False,
    output: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    precision: str = "double",
    max_steps: int = MAX_STEPS,
) -> Paths:
    """Exact sample paths, read at the given times.

        paths = crn.simulate(gene, times=[0, 10, 30], samples=10_000)
        paths["P"].mean(axis=0)

    Args:
        network: The model.
        times: Increasing times. The process starts at 0. The last may be `math.inf`, for the
            steady state.
        samples: How many paths. By default one, or as many as `start` or `parameters` has.
        seed: An integer or a JAX key. By default a fresh one, which the result records.
        parameters: Values in place of the network's own. One with an extra first axis gives
            each sample its own value.
        start: Counts by species, each one number or one for each sample. Or the `Paths` of an
            earlier run, to continue from its last time; `times` are then on the same clock. Or
            `"steady"`, or a `Steady`.
        until: A condition, such as `"I == 0"`. A path stops when it first holds, and keeps its
            counts from then on. `Paths.stopped` has the times.
        firings: Whether to log the time and the reaction of every firing, in `Paths.firings`.
        output: A .npz, .csv or .nc file to stream to. The counts then stay on the disk.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.
        precision: `"double"`, or `"single"` for accelerators with slow doubles.
        max_steps: The most steps in one path. A longer one is an error.
    """
    stops = arguments.times_of("times", times)
    count = None if samples is None else arguments.count_of("samples", samples)
    starts = Starts(arguments.network_of(network), parameters, start, count)
    if stops[0] < starts.time:
        raise ModelError(
            f"the earlier run ended at time {starts.time:g}, so times must go on from there, "
            f"and not from {stops[0]:g}"
        )
    if firings and output is not None:
        raise ModelError("a log of firings cannot be streamed: leave out output=, and use save()")
    program = Program(starts.dynamics(until), arguments.target_of(precision))
    inputs = arguments.inputs_of(starts.network, stops, max_steps)
    with Progress(progress, "simulate") as bar:
        settings = Settings(seeds.seed_of(seed), bias=_RUN_IN_BIAS, say=bar.say)
        run = _Run(program, inputs, starts, settings, stops=until is not None)
        if output is not None:
            return run.to_file(as_path("output", output), bar)
        result = run.to_memory(bar)
        return replace(result, firings=run.log(result.events)) if firings else result


class _Run:
    def __init__(
        self, program: Program, inputs: Inputs, starts: Starts, settings: Settings, stops: bool
    ) -> None:
        dynamics = program.dynamics
        hidden = len(starts.network._dynamics.hidden)
        self.walk = walks.Walk(program, len(inputs.times), hidden, starts.before is not None, stops)
        self.starts = starts
        self.header = storage.Header(
            starts.samples, inputs.times, dynamics.species, hidden + stops, settings.seed, stops
        )
        inputs, run_ins = starts.timed(program, inputs, settings)
        self.launcher = Launcher(dynamics, program.target, inputs)
        self.notes = tuple(
            run_in.summary if run_in.has_settled else run_in.warning for run_in in run_ins
        )
        for run_in in run_ins:
            if not run_in.has_settled:
                warn(run_in.warning, AccuracyWarning)
        # A run that continues another draws from a stream of its own, even with the same seed.
        self.shared = Stream.of(settings.seed, int(np.float64(starts.time).view(np.uint64)))

    def to_memory(self, bar: Progress) -> Paths:
        advice = "Ask for fewer, or stream them with output='paths.npz'."
        check_memory(self.header.bytes, "the paths", advice)
        whole = storage.Chunk(*(np.empty(shape, dtype) for shape, dtype in self.header.layout))
        done = 0
        for chunk in self._chunks(bar):
            for array, part in zip(whole, chunk, strict=True):
                array[done : done + len(part)] = part
            done += len(chunk.events)
        return self._paths(whole)

    def to_file(self, path: Path, bar: Progress) -> Paths:
        return self._paths(storage.stream(path, self.header, self._chunks(bar)))

    def log(self, events: np.ndarray) -> Firings:
        """Runs the same paths again, now that it is known where each one's firings go."""
        total = int(events.sum())
        check_memory(24 * total, "the log of firings", "Ask for fewer samples or a shorter time.")
        offsets = np.cumsum(events) - events
        windows = list(_windows(events, self.walk.capacity))

        def batch(samples: range, stretch: slice) -> walks.Batch:
            in_window = self._padded(offsets, samples.start) - stretch.start
            return self._batch(Span(samples.start, len(samples)))._replace(offsets=in_window)

        times = np.empty(total)
        reactions = np.empty(total, np.int64)
        results = self.launcher.map(walks.firings, self.walk, self.shared, starmap(batch, windows))
        for (_, stretch), log in zip(windows, results, strict=True):
            length = stretch.stop - stretch.start
            times[stretch], reactions[stretch] = (column[:length] for column in log)
        names = tuple(r.name or r.equation for r in self.starts.network.reactions)
        return Firings(np.repeat(np.arange(len(events)), events), times, reactions, names)

    def _padded(self, table: np.ndarray, first: int) -> np.ndarray:
        """A whole batch of rows."""
        return table.take(first + np.arange(self.walk.capacity), axis=0, mode="clip")

    def _batch(self, span: Span) -> walks.Batch:
        state, theta = (
            table if len(table) == 1 else self._padded(table, int(span.first))
            for table in (self.starts.state, self.starts.theta)
        )
        state = np.pad(state, ((0, 0), (0, len(self.launcher.inputs.state) - state.shape[1])))
        return walks.Batch(np.uint64(span.first), np.int32(span.length), state, theta)

    def _chunks(self, bar: Progress) -> Iterator[storage.Chunk]:
        walk = self.walk
        launcher = self.launcher
        total = self.starts.samples
        least = min(walk.program.lanes, walk.capacity)
        bar.say("compiling")
        launcher.prepare(walks.counts, walk, self.shared, self._batch(NO_SAMPLES))
        began = time.monotonic()
        done = 0
        while done < total:
            # A small start shows what a path costs.
            last = total if done or total <= 4 * least else min(total, least * launcher.workers)
            size = walk.program.batch_size(launcher.steps / max(done, 1) + 1, least, walk.capacity)
            parts = list(spans(done, last, size, least, launcher.workers))
            results = launcher.map(walks.counts, walk, self.shared, map(self._batch, parts))
            for span, arrays in zip(parts, results, strict=True):
                yield storage.Chunk(*(array[: span.length] for array in arrays))
                done += int(span.length)
                left = (time.monotonic() - began) * (total - done) / done
                bar.show(done / total, f"{done:,} paths", left)

    def _paths(self, whole: storage.Chunk) -> Paths:
        stored = Paths._of_arrays(self.header, whole)
        return replace(
            stored, _network=self.starts.network, _theta=self.starts.theta, notes=self.notes
        )


def _windows(events: np.ndarray, most_samples: int) -> Iterator[tuple[range, slice]]:
    """Cuts the log into what one batch can replay: some samples, and a stretch of firings."""
    ends = np.cumsum(events)
    low = 0
    while low < ends[-1]:
        high = low + walks.LOG_WINDOW
        first = int(np.searchsorted(ends, low, "right"))
        last = min(int(np.searchsorted(ends, high)) + 1, first + most_samples, len(ends))
        high = min(high, int(ends[last - 1]))
        yield range(first, last), slice(low, high)
        low = high
