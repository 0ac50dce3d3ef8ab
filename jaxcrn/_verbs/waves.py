"""Shares samples out among the processes of a `jax.distributed` job."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import accumulate, pairwise
from pathlib import Path

import jax
import numpy as np

from jaxcrn._errors import Error, ModelError, SimulationError
from jaxcrn._runtime import hosts
from jaxcrn._verbs.totals import Totals

_EXCHANGE_BYTES = 2**24  # of paths that all processes together send at one time


def furthest(totals: Totals) -> Totals:
    """Of every process's, since their checkpoints may have been saved at different moments."""
    every = map(Totals.of_fields, hosts.exchange(totals.as_fields()))
    return max(every, key=lambda found: found.samples)


def wave(
    draw: Callable[[int, int], Totals],
    first: int,
    last: int,
    most: int,
    is_late: Callable[[], bool],
) -> tuple[Totals, bool]:
    """Some samples from `first` on, and whether any process has run out of time.

    Each process draws a stretch of at most its own `most`, and they exchange the results.
    """
    offers = hosts.exchange({"most": most, "last": last})
    edges = list(accumulate((int(offer["most"]) for offer in offers), initial=0))
    total = min(min(int(offer["last"]) for offer in offers) - first, edges[-1])
    me = jax.process_index()
    start, end = (first + total * edge // edges[-1] for edge in edges[me : me + 2])
    with together():
        totals = draw(start, end)
    messages = hosts.exchange({**totals.as_fields(), "late": is_late()})
    whole = reduce(Totals.merged, map(Totals.of_fields, messages))
    return whole, any(message["late"] for message in messages)


@contextmanager
def together() -> Iterator[None]:
    """Waits for every process to end the block. If it fails in one of them, it raises in all."""
    outcome = {}
    try:
        yield
    except Error as error:
        if jax.process_count() == 1:
            raise
        outcome["failure"] = str(error)  # the others are waiting, and must hear of it
    for message in hosts.exchange(outcome):
        if "failure" in message:
            raise SimulationError(str(message["failure"]))


def shares(samples: int, request: Callable[[], str]) -> list[range]:
    """The samples of each process. There is just one share, of all, unless they ask for the same.

    Processes that were given other seeds or other starts are each running their own paths.
    `request` gives a fingerprint of what this process was asked for.
    """
    processes = jax.process_count()
    if processes == 1:
        return [range(samples)]
    requests = {str(found["request"]) for found in hosts.exchange({"request": request()})}
    count = processes if len(requests) == 1 and samples >= processes else 1
    return [range(*ends) for ends in pairwise(samples * n // count for n in range(count + 1))]


def own_share(shares: Sequence[range]) -> range:
    """That of this process."""
    return shares[jax.process_index() if len(shares) > 1 else 0]


def check_apart(file: Path, request: Callable[[], str]) -> None:
    """Raises if two processes are about to write different things to one file."""
    if jax.process_count() == 1:
        return
    plans = hosts.exchange({"path": str(file.resolve()), "content": request()})
    writers: dict[str, str] = {}
    for plan in plans:
        if writers.setdefault(str(plan["path"]), str(plan["content"])) != plan["content"]:
            raise ModelError(
                f"several processes would write different paths to {plan['path']}. Give them the "
                "same arguments, so that they share the samples, or give each its own output=."
            )


def complete(arrays: Sequence[np.ndarray], shares: Sequence[range]) -> None:
    """Fills in the rows that other processes have made, a few at a time."""
    if len(shares) == 1:
        return
    size = max(_EXCHANGE_BYTES // (len(shares) * sum(array[:1].nbytes for array in arrays)), 1)
    for offset in range(0, max(map(len, shares)), size):
        pieces = [share[offset : offset + size] for share in shares]
        mine = own_share(pieces)
        rows = {str(n): array[mine.start : mine.stop] for n, array in enumerate(arrays)}
        for piece, message in zip(pieces, hosts.exchange(rows), strict=True):
            for n, array in enumerate(arrays):
                array[piece.start : piece.stop] = message[str(n)]
