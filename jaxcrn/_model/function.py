"""A user's JAX function, traced once so that it can be checked, compared and analysed."""

import hashlib
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcrn._errors import ModelError
from jaxcrn._model.dataflow import TIME, Dataflow
from jaxcrn._model.names import Names

Shapes = Mapping[str, tuple[int, ...]]

_HOW_CALLED = "It gets counts and then parameters, by name, as in x['A'] and p['k']."


class Function:
    """A scalar function of `x`, `(x, p)` or `(x, p, t)`.

    Attributes:
        species, parameters: The names of its traced arguments, in order.
        reads, species_read: The parameters and the species that its value depends on.
        uses_time: Whether its value depends on `t`.
        jumps: Parameters that move a jump in its value, which autodiff cannot see.
        kinks: Parameters that move a corner in time, which second derivatives cannot see.
        digest: Equal for functions that compute the same thing.
    """

    def __init__(
        self, source: Callable[..., Any], arities: range, species: Sequence[str], shapes: Shapes
    ) -> None:
        self._source = source
        self._arity = _arity(source, arities)
        self._shapes = dict(shapes)
        self.species = tuple(species)
        self.parameters = tuple(shapes)
        self._traces: dict[Any, core.ClosedJaxpr] = {}
        trace = self.trace(np.float64)
        flow = Dataflow(trace.jaxpr, [*species, *shapes, TIME])
        reach, smooth = flow.result
        self.uses_time = TIME in reach
        self.reads = reach.intersection(shapes)
        self.species_read = reach.intersection(species)
        self.jumps = self.reads & (flow.jumps | (reach - smooth))
        self.kinks = self.reads & flow.kinks
        self.digest = _digest(trace)

    def trace(self, real: Any) -> core.ClosedJaxpr:
        """The computation, with one argument for each species, then each parameter, then time."""
        if real not in self._traces:
            shapes = [*[()] * len(self.species), *self._shapes.values(), ()]
            with jax.enable_x64(True):
                trace = jax.make_jaxpr(lambda *args: self._call(args, real))
                self._traces[real] = trace(*(jax.ShapeDtypeStruct(s, real) for s in shapes))
        return self._traces[real]

    def _call(self, args: Sequence[jax.Array], real: Any) -> jax.Array:
        x = Names("species", dict(zip(self.species, args, strict=False)))
        p = Names("parameter", dict(zip(self.parameters, args[len(x) :], strict=False)))
        try:
            value = jnp.asarray(self._source(*(x, p, args[-1])[: self._arity]), real)
        except ModelError as error:
            raise ModelError(f"{error} {_HOW_CALLED}") from None
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "JAX cannot trace the function. Use jax.numpy in place of math or numpy, and "
                "jnp.where in place of if, min and max."
            ) from error
        except Exception as error:
            cause = textwrap.shorten(f"{type(error).__name__}: {error}", 100).rstrip(".")
            raise ModelError(f"the function raised {cause}. {_HOW_CALLED}") from error
        if value.size != 1:
            raise ModelError(f"the function must return one number, not shape {value.shape}")
        return value.reshape(())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_traces": {}}

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self.digest == other.digest

    def __str__(self) -> str:
        return f"function {self.digest}"


def _arity(source: Callable[..., Any], allowed: range) -> int:
    """The fewest arguments that it accepts, so that defaults such as `k=k` keep their values."""
    try:
        signature = inspect.signature(source)
    except ValueError:  # a built-in may have none
        return allowed.start
    for count in allowed:
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        following = list(signature.parameters)[count : count + 1]
        time_has_a_default = following in (["t"], ["time"]) and count + 1 in allowed
        return count + 1 if time_has_a_default else count
    forms = " or ".join(f"({', '.join('xpt'[:count])})" for count in allowed)
    raise ModelError(f"the function must take {forms}, but takes {signature}")


def _digest(trace: core.ClosedJaxpr) -> str:
    """Of the program's text, less its addresses, and of every constant, which the text rounds."""
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(trace.jaxpr)).encode())
    pending: list[Any] = [trace]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple | list):
            pending += item
        elif isinstance(item, core.Literal):
            digest.update(np.asarray(item.val).tobytes())
        elif hasattr(item, "eqns"):
            for constant in getattr(item, "consts", ()):
                digest.update(np.asarray(constant).tobytes())
            pending += [[*eqn.invars, *eqn.params.values()] for eqn in item.eqns]
    return digest.hexdigest()[:32]
