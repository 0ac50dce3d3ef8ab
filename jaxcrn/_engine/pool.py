"""The simulation loop: a pool of lanes works through a queue of jobs.

Lanes take a block of steps together. Between blocks the pool serves those that halted: it runs
their events, records their stops, collects their marks, and gives finished lanes the next jobs.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcrn._arrays import row
from jaxcrn._engine import events, fusing, limits, random, seats
from jaxcrn._engine.jobs import Jobs, Marks, Records
from jaxcrn._engine.lane import Halt, Lane, Marker, Tally, is_fault
from jaxcrn._engine.program import Program
from jaxcrn._engine.report import Fault, Report
from jaxcrn._engine.step import step

_LONGEST_BLOCK = 256
_MOST_PARTS = 12
# What serving the lanes between two blocks costs, in steps.
_FUSED_SERVICE = 0.7
_VECTOR_SERVICE = 6


class Sink(NamedTuple):
    """Takes the marks whenever `size` of them have piled up, and at the end."""

    size: int
    start: Any
    take: Callable[[Marks, Any], tuple[Any, Report]]


class _Seat(NamedTuple):
    """A lane, the job on it, the number of its next stop, and any event that went wrong."""

    lane: Lane
    job: Array
    slot: Array
    event: Array


class _Pool(NamedTuple):
    """The state of the loop.

    Attributes:
        issued: How many jobs have been given a lane, padding included.
        rows: [job × stop, ...], each record as one row.
        counters: The steps of each job when it finished.
        block: How many steps the next block has.
        halts, offered: How many lanes have been served, and lane-steps run. They set `block`.
    """

    seats: _Seat
    issued: Array
    rows: Array
    marks: Marks | None
    counters: Array
    block: Array
    halts: Array
    offered: Array
    working: Array


def run(program: Program, jobs: Jobs, tally: Tally | None = None) -> tuple[Records, Report]:
    """Runs every job, unless one fails."""
    loop = _Loop(program, jobs, tally)
    pool = loop.spin(loop.start())
    return loop.records(pool), loop.report(pool)


def run_into(
    sink: Sink, program: Program, jobs: Jobs, marker: Marker
) -> tuple[Records, Any, Report]:
    """Like `run`, and also returns what the sink made of the marks."""
    loop = _Loop(program, jobs, marker)

    def fill_and_empty(carry: tuple[_Pool, Any, Report]) -> tuple[_Pool, Any, Report]:
        pool, made, earlier = carry
        pool = loop.spin(pool)
        assert pool.marks
        made, report = sink.take(pool.marks, made)
        emptied = pool.marks._replace(length=jnp.int32(0))
        pool = pool._replace(marks=emptied, working=pool.working & ~report.failed)
        return pool, made, earlier.then(report)

    start = loop.start(sink.size), sink.start, Report.empty(jobs)
    pool, made, report = lax.while_loop(lambda carry: carry[0].working, fill_and_empty, start)
    return loop.records(pool), made, loop.report(pool).then(report)


class _Loop:
    """The static side of a pool. A method that takes a seat or a lane is for one of them."""

    def __init__(self, program: Program, jobs: Jobs, tally: Tally | None) -> None:
        self.program = program
        self.layout = program.layout
        self.tally = tally
        self.real = program.target.real
        theta = jnp.broadcast_to(jobs.theta, (len(jobs.theta), program.legs, jobs.theta.shape[2]))
        self.jobs = jobs._replace(
            time=jobs.time.astype(self.real),
            state=jobs.state.astype(self.real),
            theta=theta.astype(self.real),
            stops=jobs.stops.astype(self.real),
        )
        self.noise = random.threefry(jobs.key, np.uint64(0))
        self.capacity = len(jobs.key)
        self.stops = jobs.grid[0] if jobs.grid else jobs.stops.shape[1]
        self.table = (1 if jobs.grid else self.capacity), jobs.stops.shape[1]
        self.width = min(program.lanes, self.capacity)
        self.max_steps = jobs.max_steps.astype(np.uint64)
        if program.target.is_single:
            self.max_steps = jnp.minimum(self.max_steps, limits.SINGLE_MAX_STEPS)

    def start(self, room_for_marks: int = 0) -> _Pool:
        first = jax.vmap(self._seat)(jnp.arange(self.width, dtype=np.int32))
        lane = jax.tree.map(lambda x: x[0], first.lane)
        record, self.unravel = ravel_pytree(self._record(lane))
        self.row_type = record.dtype
        marks = None
        if isinstance(self.tally, Marker):
            _, mark = self.tally.emit(lane.tally, self._states(lane), lane)
            content = jax.tree.map(lambda x: jnp.zeros((room_for_marks, *x.shape), x.dtype), mark)
            marks = Marks(jnp.int32(0), jnp.zeros(room_for_marks, np.int32), content)
        return _Pool(
            seats=first,
            issued=jnp.int32(self.width),
            rows=jnp.zeros((math.prod(self.table), len(record)), record.dtype),
            marks=marks,
            counters=jnp.zeros(self.capacity, np.uint64),
            block=jnp.int32(1),
            halts=jnp.ones(()) * self.width,
            offered=jnp.zeros(()),
            working=self.jobs.length > 0,
        )

    def spin(self, pool: _Pool) -> _Pool:
        """Takes turns until the jobs are done, one fails, or the queue of marks may overflow."""
        # Under `jit` each is traced once, for the check below and for the loop.
        advance = jax.jit(jax.vmap(self._step))
        inspect = jax.jit(jax.vmap(self._inspect))
        settle = jax.jit(self._settle)
        has_events = bool(self.program.dynamics.resets)

        def is_plain() -> bool:
            traces = [advance.trace(pool.seats.lane), inspect.trace(pool.seats.lane)]
            if has_events:
                traces.append(settle.trace(jax.tree.map(lambda x: x[0], pool.seats), pool.issued))
            return all(fusing.is_plain(trace.jaxpr) for trace in traces)

        fused = self.program.target.is_cpu and self.program.unrolled and is_plain()
        serve: seats.Server = seats.one_by_one if fused else seats.at_once
        service_cost = _FUSED_SERVICE if fused else _VECTOR_SERVICE

        def turn(pool: _Pool) -> _Pool:
            lanes = lax.fori_loop(np.int32(0), pool.block, lambda _, x: advance(x), pool.seats.lane)
            seated = pool.seats._replace(lane=lanes)
            if has_events:
                waiting = self._is_live(seated) & (lanes.move == Halt.UNSETTLED)
                seated, _, _ = serve(waiting, seated, None, settle)
            seated = seated._replace(lane=seated.lane._replace(move=inspect(seated.lane)))
            pool = self._serve(pool._replace(seats=seated), serve)
            return pool._replace(block=_block_length(pool.offered / pool.halts, service_cost))

        def goes_on(pool: _Pool) -> Array:
            if pool.marks is None:
                return pool.working
            return pool.working & (pool.marks.length <= len(pool.marks.job) - self.width)

        if not fused:
            return lax.while_loop(goes_on, turn, pool)
        pool, witness = fusing.as_one_kernel(partial(lax.while_loop, goes_on, turn), pool)
        never = witness & (pool.issued < 0)  # keeps the witness in use, and changes nothing
        return pool._replace(counters=jnp.where(never, 0, pool.counters))

    def records(self, pool: _Pool) -> Records:
        rows = pool.rows.reshape(*self.table, -1)
        records = jax.vmap(jax.vmap(self.unravel))(rows)
        records = jax.tree.map(lambda x: x.astype(np.float64), records)
        return records._replace(reached=records.reached != 0, steps=pool.counters.astype(np.int64))

    def report(self, pool: _Pool) -> Report:
        failed = self._is_live(pool.seats) & is_fault(pool.seats.lane.move)
        index = jnp.max(jnp.where(failed, jnp.arange(self.width), 0))
        lane, _, _, event = jax.tree.map(lambda x: x[index], pool.seats)
        legs = self.program.legs
        fault = Fault(
            halt=jnp.where(failed[index], lane.move, 0),
            event=event,
            time=lane.time.astype(np.float64),
            end=lane.stop.astype(np.float64),
            states=jnp.tile(self._states(lane), (4 // legs, 1)).astype(np.float64),
            theta=jnp.tile(self._theta(lane), (4 // legs, 1)).astype(np.float64),
        )
        steps = pool.counters.sum().astype(np.int64)
        return Report(steps * legs, pool.offered.astype(np.int64) * legs, fault)

    def _serve(self, pool: _Pool, serve: seats.Server) -> _Pool:
        """Collects marks, records stops, and hands out jobs."""
        seated = pool.seats
        halts = pool.halts
        marks = pool.marks
        free = self._is_live(seated)
        failed = seats.some(free & is_fault(seated.lane.move))

        if marks and isinstance(self.tally, Marker):
            due = free & jax.vmap(self.tally.due)(seated.lane.tally)
            emit = partial(self._emit, self.tally, marks.length)
            seated, (jobs, content), emitted = serve(due, seated, (marks.job, marks.content), emit)
            marks = Marks(marks.length + emitted, jobs, content)
            halts += emitted
            free &= ~due

        if self.tally:
            free &= ~jax.vmap(self.tally.lags)(seated.lane.tally)
        move = seated.lane.move
        halted = free & ((move == Halt.AT_STOP) | (move == Halt.MERGED))
        slot = jnp.where(move == Halt.MERGED, self.stops, seated.slot + 1)
        seated = seated._replace(slot=jnp.where(halted, slot, seated.slot))
        seated, rows, stopped = serve(halted, seated, pool.rows, self._take_stop)

        def next_job(seat: _Seat, number: Array) -> tuple[_Seat, Array, Array]:
            return self._seat(pool.issued + number), seat.job, seat.lane.counter

        at_the_end = seated.slot == self.stops
        seated, counters, finished = serve(at_the_end, seated, pool.counters, next_job)
        issued = pool.issued + finished  # which is also the pool's width plus the jobs finished
        return pool._replace(
            seats=seated,
            issued=issued,
            rows=rows,
            marks=marks,
            counters=counters,
            halts=halts + stopped,
            offered=pool.offered + pool.block * self.width,
            working=(issued - self.width < self.jobs.length) & ~failed,
        )

    def _seat(self, job: Array) -> _Seat:
        """A job at its start. Past the end of the queue, one that stands still."""

        def of_job(array: Array) -> Array:
            return array[0] if len(array) == 1 else row(array, job)

        jobs = self.jobs
        key = row(jobs.key, job)
        zero = jnp.int32(0)
        lane = Lane(
            states=tuple(map(self.layout.unpack, of_job(jobs.state))),
            time=of_job(jobs.time),
            move=zero,
            key=key,
            counter=jnp.zeros((), np.uint64),
            noise=row(self.noise, job),
            stop=jnp.where(job < jobs.length, self._stop(job, zero), -np.inf),
            window=jnp.ones((), self.real) if self.program.has_window else None,
            theta=of_job(jobs.theta) if len(jobs.theta) > 1 else None,
            tally=self.tally and self.tally.start(key, jax.tree.map(of_job, jobs.given)),
        )
        return _Seat(lane, job, slot=zero, event=zero)

    def _is_live(self, seat: _Seat) -> Array:
        return seat.job < self.jobs.length

    def _stop(self, job: Array, slot: Array) -> Array:
        stops = self.jobs.stops
        shared = len(stops) == 1 and not self.jobs.grid
        return row(stops.ravel(), slot if shared else self._place(job, slot))

    def _place(self, job: Array, slot: Array) -> Array:
        """Where a job's stop stands among all the stops, and its record among all the records."""
        return slot * self.jobs.grid[1] + job if self.jobs.grid else job * self.stops + slot

    def _theta(self, lane: Lane) -> Array:
        return self.jobs.theta[0] if lane.theta is None else lane.theta

    def _states(self, lane: Lane) -> Array:
        return jnp.stack([self.layout.pack(state) for state in lane.states])

    def _step(self, lane: Lane) -> Lane:
        return step(self.layout, self.tally, self.program.merges, lane, self._theta(lane))

    def _inspect(self, lane: Lane) -> Array:
        return limits.inspect(self.program, self.max_steps, lane, self._theta(lane))

    def _settle(self, seat: _Seat, _: Array) -> tuple[_Seat, Array, None]:
        """The chore of running a lane's events."""
        lane = seat.lane
        legs = zip(lane.states, self._theta(lane), strict=True)
        is_random = self.program.dynamics.has_random_events
        key = events.key_of_events(lane.key, lane.counter) if is_random else None
        settled = [events.settle(self.program.dynamics, *leg, lane.time, key) for leg in legs]
        states, culprits = zip(*settled, strict=True)
        event = reduce(jnp.maximum, culprits)
        move = jnp.where(event >= 0, Halt.BAD_EVENT, 0).astype(np.int32)
        return seat._replace(lane=lane._replace(states=states, move=move), event=event), event, None

    def _emit(
        self, marker: Marker, queued: Array, seat: _Seat, number: Array
    ) -> tuple[_Seat, Array, Any]:
        """The chore of adding a mark to those `queued`."""
        tally, mark = marker.emit(seat.lane.tally, self._states(seat.lane), seat.lane)
        after = seat._replace(lane=seat.lane._replace(tally=tally))
        return after, queued + number, (seat.job, mark)

    def _take_stop(self, seat: _Seat, _: Array) -> tuple[_Seat, Array, list[Array]]:
        """The chore of recording a stop. The seat's slot has already moved on."""
        onward = seat._replace(lane=seat.lane._replace(stop=self._stop(seat.job, seat.slot)))
        return onward, self._place(seat.job, seat.slot - 1), self._parts(seat.lane)

    def _record(self, lane: Lane) -> Records:
        reached = (lane.move == Halt.AT_STOP).astype(self.real)
        return Records(reached, self._states(lane), self.tally and self.tally.record(lane.tally))

    def _parts(self, lane: Lane) -> list[Array]:
        """The record as a row. A few numbers are written faster one by one than joined."""
        record = self._record(lane)
        leaves = jax.tree.leaves([record.reached, lane.states, record.tally])
        if len(leaves) > _MOST_PARTS or not self.program.unrolled:
            return [ravel_pytree(record)[0]]
        return [leaf.astype(self.row_type).ravel() for leaf in leaves]


def _block_length(steps_per_halt: Array, service_cost: float) -> Array:
    """A halted lane idles for half a block, and each block pays for a service, costed in steps."""
    balanced = jnp.sqrt(2 * service_cost * steps_per_halt)
    return jnp.clip(jnp.minimum(balanced, steps_per_halt / 8), 1, _LONGEST_BLOCK).astype(np.int32)
