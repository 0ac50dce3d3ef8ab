"""Compiles a kernel for a GPU that is not there, and reads its structure from the result.

It needs the packages of the `compiled` extra. Nothing is run, so nothing here is a speed.
"""

import math
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from jaxcrn._engine.blocks import SCOPE
from jaxcrn._runtime.compiling import our_settings

_LAUNCHES = ("fusion", "custom-call", "copy", "sort")
_SIZES = {"pred": 1, "8": 1, "16": 2, "32": 4, "64": 8}
_ROTATIONS = 20  # in one word of Threefry


class Card(NamedTuple):
    """Nominal figures of a GPU.

    Attributes:
        threads, doubles: How many threads a multiprocessor holds, and its double-precision units.
        clock, bandwidth, memory: In hertz, bytes a second, and bytes.
    """

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    threads: int
    doubles: int
    clock: float
    bandwidth: float
    memory: int

    @property
    def description(self) -> str:
        """In the text format of XLA's `GpuTargetConfigProto`."""
        major, minor = self.capability
        shared = 1024 * (227 if major >= 9 else 99)
        fields = {
            "core_count": self.multiprocessors,
            "threads_per_core_limit": self.threads,
            "clock_rate_ghz": self.clock / 1e9,
            "memory_bandwidth": int(self.bandwidth),
            "device_memory_size": self.memory,
            "l2_cache_size": 50 * 2**20,
            "fpus_per_core": 128,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "block_dim_limit_x": 2**31 - 1,
            **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
            **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": shared,
            "shared_memory_per_core": shared + 1024,
        }
        info = " ".join(f"{name}: {value}" for name, value in fields.items())
        info += f" cuda_compute_capability {{ major: {major} minor: {minor} }}"
        names = f'platform_name: "CUDA" device_description_str: "{self.name}"'
        return f"gpu_device_info {{ {info} }} {names} dnn_version_info {{ major: 9 }}"


class Block(NamedTuple):
    """What a block of steps compiled to. Counts are for one step of one lane.

    Attributes:
        registers, spills: Of a thread, and in bytes, if the block is one kernel. Else None.
        instructions, doubles: Those of its PTX, in all and in double precision. Else None.
        moved: The bytes that its kernels read and write.
    """

    steps: int
    launches: int
    lanes: int
    moved: float
    registers: int | None = None
    spills: int | None = None
    instructions: float | None = None
    doubles: float | None = None


class Pass(NamedTuple):
    """One pool of a kernel, by its shortest turn.

    Attributes:
        launches, reads: In that turn, which has the `short` block and the service.
        long: The block that a turn repeats where jobs are long, with one more read each time.
    """

    short: Block
    long: Block
    launches: int
    reads: int

    def steps_per_read(self, long_blocks: int = 0) -> float:
        return (self.short.steps + long_blocks * self.long.steps) / (self.reads + long_blocks)

    @property
    def launches_per_step(self) -> float:
        return self.launches / self.short.steps


class Assembly(NamedTuple):
    """`other_reads` names each loop or branch outside the turns whose condition the host reads."""

    passes: list[Pass]
    other_reads: list[str]
    memory: int


def assemble(card: Card, function: Callable[..., Any], *arguments: Any) -> Assembly:
    with tempfile.TemporaryDirectory() as folder:
        compiled = compile_for(card, function, *arguments, xla_dump_to=folder)
        ptx = [path.read_text() for path in Path(folder).glob("*.ptx")]
    module = _Module(compiled.as_text(), ptx, card)
    passes = list(module.passes())
    sizes = compiled.memory_analysis()
    memory = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return Assembly(passes, module.other_reads(), memory)


def compile_for(card: Card, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(_device(card))
    with our_settings():
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), np.result_type(x), sharding=sharding),
            arguments,
        )
        return jax.jit(function).lower(*shapes).compile(options)


def has_compiler() -> bool:
    """Whether the packages of the `compiled` extra are installed."""
    return _ptxas() is not None


@cache
def _device(card: Card) -> Any:
    options = {"target_config": card.description, "topology": "1x1x1"}
    return topologies.get_topology_desc(card.name, "cuda", **options).devices[0]


@cache
def _ptxas() -> str | None:
    try:
        found = [file for file in files("nvidia-cuda-nvcc-cu12") or () if file.stem == "ptxas"]
    except PackageNotFoundError:
        return None
    return str(found[0].locate())


class _Operation(NamedTuple):
    """A line of the optimised program."""

    name: str
    shape: str
    kind: str
    rest: str

    def calls(self, role: str) -> str:
        return re.findall(rf"\b{role}=%([\w.\-]+)", self.rest)[0]

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.\-]+)", self.rest.partition(")")[0])

    @property
    def trips(self) -> int | None:
        """Of a loop, if XLA knows them. Else the host reads its condition before each."""
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.rest)
        return int(found[1]) if found else None

    @property
    def is_read(self) -> bool:
        return self.kind == "conditional" or (self.kind == "while" and self.trips is None)

    @property
    def arrays(self) -> list[tuple[int, list[int]]]:
        """The bytes of an entry, and the shape, of each array in its result."""
        found = re.findall(r"(?:(pred)|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return [(_SIZES[a or b], [int(n) for n in dims.split(",") if n]) for a, b, dims in found]


class _Module:
    """The computations of an optimised program, and the PTX of its kernels."""

    def __init__(self, text: str, ptx: list[str], card: Card) -> None:
        line = re.compile(r"^ +(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w\-]+)\((.*)$", re.M)
        bodies = re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M)
        self.bodies = {name: [_Operation(*x) for x in line.findall(body)] for name, body in bodies}
        self.named = {op.name: op for body in self.bodies.values() for op in body}
        self.ptx = ptx
        self.card = card
        self._in_turns: set[str] = set()

    def passes(self) -> Iterator[Pass]:
        """A turn is the body of a loop that holds a block, and another loop that holds a block."""
        for turn in filter(lambda op: op.kind == "while", self.named.values()):
            body = self.bodies[turn.calls("body")]
            inner = [op for op in body if op.kind == "while" and op.is_read]
            longs = [x for op in inner if (x := self._block(self.bodies[op.calls("body")]))]
            if longs and (short := self._block(body)):
                reads = [turn, *self._reads(body)]
                self._in_turns.update(op.name for op in reads)
                launches = self._launches([*body, *self.bodies[turn.calls("condition")]])
                yield Pass(short, longs[0], launches, len(reads))

    def other_reads(self) -> list[str]:
        rest = (op for op in self.named.values() if op.is_read and op.name not in self._in_turns)
        return ["".join(re.findall(r'op_name="(.*?)"', op.rest)) for op in rest]

    def _reads(self, body: list[_Operation]) -> list[_Operation]:
        """One for each read by the host, if every loop of unknown length ends at once."""
        reads = [op for op in body if op.is_read]
        for op in body:
            if op.kind == "while" and op.trips:
                reads += op.trips * self._reads(self.bodies[op.calls("body")])
        return reads

    def _launches(self, body: list[_Operation]) -> int:
        """On the same terms. Copies between buffers count too."""
        count = sum(op.kind in _LAUNCHES for op in body)
        for op in body:
            if op.kind == "while":
                part = self.bodies[op.calls("body" if op.trips else "condition")]
                count += (op.trips or 1) * self._launches(part)
        return count

    def _block(self, body: list[_Operation]) -> Block | None:
        for op in body:
            if op.kind == "while" and op.trips and f"{SCOPE}/while" in op.rest:
                step = self.bodies[op.calls("body")]
                lanes = max(dims[0] for size, dims in op.arrays if size == 4 and len(dims) == 1)
                moved = sum(self._bytes(x) for x in step if x.kind in _LAUNCHES) / lanes
                return Block(op.trips, self._launches([op]), lanes, moved)
            for part in self.bodies[op.calls("calls")] if op.kind == "fusion" else ():
                if part.kind == "reduce" and f"{SCOPE}/reduce" in part.rest:
                    return self._kernel(op, part)
        return None

    def _bytes(self, op: _Operation) -> int:
        parts = [op, *(self.named[name] for name in op.operands)]
        return sum(size * math.prod(dims) for part in parts for size, dims in part.arrays)

    def _kernel(self, fusion: _Operation, reduction: _Operation) -> Block:
        if "kind=kLoop" not in fusion.rest:
            raise AssertionError("XLA no longer compiles a block as one loop in each thread")
        lanes = math.prod(reduction.arrays[0][1])
        steps = math.prod(self.named[reduction.operands[0]].arrays[0][1]) // lanes
        block = Block(steps, 1, lanes, self._bytes(fusion) / lanes / steps)
        entry = f".entry {re.sub(r'[.-]', '_', fusion.name)}("
        source = next((text for text in self.ptx if entry in text), None)
        if source is None:  # XLA has found that an earlier kernel is the same
            return block
        with tempfile.NamedTemporaryFile("w", suffix=".ptx") as file:
            file.write(source)
            file.flush()
            target = re.findall(r"\.target (\w+)", source)[0]
            command = [str(_ptxas()), "-v", f"-arch={target}", file.name, "-o", "/dev/null"]
            log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        log = log.partition(f"'{entry[7:-1]}'")[2]
        registers = int(re.findall(r"Used (\d+) registers", log)[0])
        spills = int(re.findall(r"(\d+) bytes spill stores", log)[0])
        lines = _longest_loop(source.partition(entry)[2].partition("\n}")[0])
        # LLVM may have written several steps out, which their random words show.
        shifts = sum(
            op.kind == "shift-right-logical" for op in self.bodies[reduction.calls("to_apply")]
        )
        copies = max(round(sum("shf.l" in line for line in lines) / max(shifts, _ROTATIONS)), 1)
        doubles = sum(bool(re.match(r"(?!mov|selp|ld|st)\S*\.f64", line)) for line in lines)
        return block._replace(
            registers=registers,
            spills=spills,
            instructions=len(lines) / copies,
            doubles=doubles / copies,
        )


def _longest_loop(ptx: str) -> list[str]:
    """The instructions from a label to the last branch back to it."""
    lines = [line.strip() for line in ptx.splitlines()]
    labels = {line[:-1]: number for number, line in enumerate(lines) if line.endswith(":")}
    branches = ((n, re.search(r"bra(?:\.uni)?\s+(\S+);", line)) for n, line in enumerate(lines))
    length, end = max((n - labels[found[1]], n) for n, found in branches if found)
    return [line for line in lines[end - length : end + 1] if line.endswith(";")]
