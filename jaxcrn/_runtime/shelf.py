"""Compiled CPU kernels on the disk, found by what they are for.

JAX's own cache is keyed by the lowered program, so even a hit costs seconds of tracing.
"""

import hashlib
import pickle
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.experimental import serialize_executable

from jaxcrn._errors import ModelError
from jaxcrn._files import replacing

_MOST_BYTES = 2**30
_CHECKSUM_BYTES = 32


class Shelf:
    """The folder holds machine code, so it must be writable by its user alone."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, purpose: str) -> Path:
        return self.folder / f"{hashlib.sha256((_context() + purpose).encode()).hexdigest()}.kernel"

    def take(self, purpose: str) -> Any:
        """None if there is no whole copy."""
        try:
            data = self._path(purpose).read_bytes()
        except OSError:
            return None
        checksum = data[:_CHECKSUM_BYTES]
        data = data[_CHECKSUM_BYTES:]
        if hashlib.sha256(data).digest() != checksum:
            return None
        if b"lapack" in data:  # lowering such a call is what makes JAX load the library
            jax.jit(jnp.linalg.inv).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
        return serialize_executable.deserialize_and_load(*pickle.loads(data))

    def put(self, purpose: str, compiled: Any) -> None:
        """A full disk costs only time, later."""
        data = pickle.dumps(serialize_executable.serialize(compiled))
        with suppress(OSError, ModelError):
            with replacing(self._path(purpose)) as draft:
                draft.write_bytes(hashlib.sha256(data).digest() + data)
            self._drop_the_oldest()

    def _drop_the_oldest(self) -> None:
        total = 0
        for path in sorted(self.folder.glob("*.kernel"), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > _MOST_BYTES:
                path.unlink()


@cache
def _context() -> str:
    """All else that machine code depends on: this package's source, JAX, and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.node()
    with suppress(OSError, IndexError):
        processor = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[0]
    return f"{source.hexdigest()} {jax.__version__} {jaxlib.version.__version__} {processor}"
