"""Compiles kernels once, for one device or for all local ones."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcrn._runtime.shelf import Shelf

# A kernel is `function(static, shared, own) -> (result, Report)`. Devices split `own`.
Kernel = Callable[[Any, Any, Any], Any]

_shelf: Shelf | None = None

_SPECS = (PartitionSpec(), PartitionSpec("device"))
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # up to twice as fast, where a CPU has such vectors
    "xla_cpu_use_fusion_emitters": False,  # compiles in little over half the time
}


@contextmanager
def our_settings() -> Iterator[None]:
    """The JAX settings that kernels are written for, in this thread and for this block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def executable(kernel: Kernel, static: Hashable, shared: Any, own: Any, devices: int) -> Any:
    """For several devices, `own` and the results have a leading axis with a row for each."""
    leaves, structure = jax.tree.flatten((shared, own))
    types = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    return _find(kernel, static, structure, types, devices)


def keep_kernels_in(folder: Path) -> None:
    """For programs with no functions of a user's, which have no name to be found by."""
    global _shelf
    _shelf = Shelf(folder)


@lru_cache(maxsize=96)
def _find(kernel: Kernel, static: Hashable, structure: Any, types: Any, devices: int) -> Any:
    if _shelf is None:
        return _compile(kernel, static, structure, types, devices)
    purpose = repr((kernel.__module__, kernel.__name__, static, structure, types))
    compiled = _shelf.take(purpose)
    if compiled is None:
        compiled = _compile(kernel, static, structure, types, devices)
        _shelf.put(purpose, compiled)
    return compiled


def _compile(kernel: Kernel, static: Hashable, structure: Any, types: Any, devices: int) -> Any:
    shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in types])
    local = jax.local_devices()
    function: Any = partial(kernel, static)
    placing: dict[str, Any] = {}
    if devices > 1:
        mesh = Mesh(local[:devices], ("device",), axis_types=(AxisType.Auto,))
        function = on_every_device(function, mesh)
        placing["in_shardings"] = tuple(NamedSharding(mesh, spec) for spec in _SPECS)
    with our_settings():
        lowered = jax.jit(function, **placing).lower(*shapes)
        return _compile_for_cpu(lowered) if local[0].platform == "cpu" else lowered.compile()


def _compile_for_cpu(lowered: Any) -> Any:
    while True:
        try:
            return lowered.compile(dict(_CPU_OPTIONS))
        except jax.errors.JaxRuntimeError as error:
            # The options are only for speed, and XLA retires them without notice.
            retired = [name for name in _CPU_OPTIONS if name in str(error)]
            if not retired:
                raise
            del _CPU_OPTIONS[retired[0]]


def on_every_device(function: Callable[[Any, Any], Any], mesh: Mesh) -> Any:
    """The function of `(shared, own)`, where each device gets one row of `own`."""

    def on_one(shared: Any, own: Any) -> Any:
        result = function(shared, jax.tree.map(lambda rows: rows[0], own))
        return jax.tree.map(lambda array: array[None], result)

    return jax.shard_map(on_one, mesh=mesh, in_specs=_SPECS, out_specs=_SPECS[1], check_vma=False)
