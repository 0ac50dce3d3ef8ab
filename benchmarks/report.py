"""Writes measured tables into docs/benchmarks.md, and holds what the benchmarks share."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
SHARED = ROOT.parent / "shared"


def use_cores(count: int) -> None:
    """Call it before JAX starts. Where there is no affinity, only jaxcrn's own threads are held."""
    os.environ["JAXCRN_THREADS"] = str(count)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def peak_memory() -> float:
    """In bytes, on Linux. `getrusage` would count what the parent process had used too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text() if status.exists() else "")
    return 1024.0 * int(found[1]) if found else float("nan")


def machine() -> str:
    import jax

    details = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", details)
    name = model[1] if model else platform.processor()
    if "avx512f" in details:
        name += " with AVX-512"
    device = jax.devices()[0]
    return f"{name if device.platform == 'cpu' else device.device_kind}, JAX {jax.__version__}"


def figure(value: float) -> str:
    """To two digits, or three from 100 to 999."""
    if 0.001 <= value < 1e4:
        digits = 3 if 100 <= value < 1000 else 2
        return f"{float(f'{value:.{digits}g}'):,g}"
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.1e}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def shown(rows: Iterable[Sequence[object]]) -> Iterator[Sequence[object]]:
    """Prints each row as it comes, since a table may take minutes."""
    for row in rows:
        print(*row, sep="\t", flush=True)
        yield row


def seconds(value: float, measured: bool) -> str:
    """With ~ in front if it is projected."""
    return figure(value) if measured else f"~{figure(value)}"


def publish(name: str, *blocks: str, write: bool, origin: str = "") -> None:
    """Prints the blocks, and with `write` puts them between the page's markers for `name`."""
    text = "\n\n".join([*blocks, origin or f"Measured on: {machine()}."])
    print(f"\n{text}\n", flush=True)
    if write:
        before, opening, rest = PAGE.read_text("utf-8").partition(f"<!-- {name} -->\n")
        _, closing, after = rest.partition("<!-- end -->")
        if not closing:
            raise SystemExit(f"{PAGE} has no place for '{name}'")
        PAGE.write_text(f"{before}{opening}{text}\n{closing}{after}", "utf-8")
