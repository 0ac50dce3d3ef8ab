"""Small operations on arrays, in the forms that XLA compiles well."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_GATHERS = 8


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of them is a JAX array, and else `numpy`.

    Code that is written against it can be traced into a kernel, or run at once with no compiling.
    """
    return jnp if any(isinstance(value, Array) for value in values) else np


def ceil_div(top: Any, bottom: Any) -> Any:
    """Of integers, traced or not."""
    return -(-top // bottom)


def row(table: Any, index: Array) -> Array:
    """`table[index]`, where an index past the end, as padding has, gives the last row."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def flatten(tree: Any) -> Array:
    """All the leaves as one vector."""
    parts = jax.tree.leaves(tree)
    return jnp.concatenate([jnp.ravel(part) for part in parts]) if parts else jnp.zeros(0)


def every(tests: Sequence[Array]) -> Array:
    """Whether all entries of all the arrays are true."""
    return reduce(jnp.logical_and, map(jnp.all, tests), jnp.array(True))


def choose(test: Array, yes: Any, no: Any) -> Any:
    """`where`, on two pytrees."""
    return jax.tree.map(lambda a, b: namespace(test, a, b).where(test, a, b), yes, no)


def by_row(values: Any, like: Any) -> Any:
    """A vector, with axes added so that it has one entry for each row of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def rank(flags: Array) -> Array:
    """For each set flag, how many are set before it."""
    # Counting bits in words is several times faster on a CPU than XLA's running sum.
    bit = np.uint32(1) << np.arange(32, dtype=np.uint32)
    rows = jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32)
    words = jnp.sum(jnp.where(rows, bit, 0), axis=1, dtype=np.uint32)
    counts = lax.population_count(words).astype(np.int32)
    within = lax.population_count(words[:, None] & (bit - 1)).astype(np.int32)
    return ((jnp.cumsum(counts) - counts)[:, None] + within).ravel()[: len(flags)]


def gather_sums(values: Any, index: np.ndarray, size: int) -> Any:
    """Adds each row of `values` to row `index` of a result with `size` rows."""
    if np.array_equal(index, np.arange(size)):
        return values
    if not len(index):
        return namespace(values).zeros((size, *values.shape[1:]), values.dtype)
    if isinstance(values, np.ndarray):
        return _host_sums(values, index, size)
    counts = np.bincount(index, minlength=size)
    if counts.max() > _MOST_GATHERS:
        return jax.ops.segment_sum(values, index, size)
    # A few gathers fuse with their neighbours, where a scatter does not.
    order = np.argsort(index, kind="stable")
    starts = np.cumsum(counts) - counts
    total: Any = 0
    for repeat in range(counts.max()):
        rows = values[order[np.minimum(starts + repeat, len(index) - 1)]]
        total += jnp.where(by_row(repeat < counts, rows), rows, 0)
    return total


def _host_sums(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """As a sparse product, which is many times faster than NumPy's own scatter."""
    from scipy.sparse import csc_array  # slow to import, and `simulate` has no use for it

    matrix = csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)), (size, len(index)))
    return (matrix @ values.reshape(len(index), -1)).reshape(size, *values.shape[1:])
