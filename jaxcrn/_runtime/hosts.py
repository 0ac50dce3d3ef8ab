"""Exchanges small messages between the processes of a `jax.distributed` job.

They go through the coordinator's key-value store and not through a collective, which would hang
or abort, with no message, once a process has died.
"""

import io
import itertools
import threading
import time
from collections.abc import Mapping
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxcrn._errors import SimulationError

PATIENCE = 20.0  # seconds without a sign of life

_exchanges = itertools.count()


def exchange(message: Mapping[str, Any]) -> list[dict[str, np.ndarray]]:
    """Every process's arrays, in the order of the processes. All of them must call this."""
    if jax.process_count() == 1:
        return [{name: np.asarray(value) for name, value in message.items()}]
    store = _store()
    number = next(_exchanges)
    me = jax.process_index()
    packed = io.BytesIO()
    np.savez(packed, **message)
    store.key_value_set_bytes(f"jaxcrn/{number}/{me}", packed.getvalue())
    received = [_await(f"jaxcrn/{number}/{peer}", peer) for peer in range(jax.process_count())]
    if number:  # everyone has written to this exchange, and so has read the last
        store.key_value_delete(f"jaxcrn/{number - 1}/{me}")
    return [dict(np.load(io.BytesIO(data), allow_pickle=False)) for data in received]


def _await(key: str, peer: int) -> bytes:
    """Waits for as long as the peer shows signs of life."""
    pulse = None
    since = time.monotonic()
    while (data := _read(key, milliseconds=500)) is None:
        latest = _read(f"jaxcrn/pulse/{peer}", milliseconds=100)
        # One that has never had a pulse is still on its way here, and JAX watches over it.
        if latest is None or latest != pulse:
            pulse = latest
            since = time.monotonic()
        elif time.monotonic() - since > PATIENCE:
            raise SimulationError(
                f"process {peer} of {jax.process_count()} has not answered for {PATIENCE:.0f} "
                "seconds, and has probably died. Run again with the same checkpoint to resume."
            )
    return data


def _read(key: str, milliseconds: int) -> bytes | None:
    try:
        return _store().blocking_key_value_get_bytes(key, milliseconds)
    except jax.errors.JaxRuntimeError as error:
        if "DEADLINE_EXCEEDED" in str(error):
            return None
        raise SimulationError(
            "the coordinator, process 0, cannot be reached and has probably died. "
            "Run again with the same checkpoint to resume."
        ) from error


@cache
def _store() -> Any:
    """The first call starts this process's pulse."""
    from jax._src.distributed import global_state  # JAX has no public way to its store

    store: Any = global_state.client
    key = f"jaxcrn/pulse/{jax.process_index()}"

    def beat() -> None:
        for count in itertools.count():
            try:
                store.key_value_set_bytes(key, str(count).encode(), allow_overwrite=True)
            except jax.errors.JaxRuntimeError:
                return  # the job has shut down
            time.sleep(1)

    threading.Thread(target=beat, daemon=True).start()
    return store
