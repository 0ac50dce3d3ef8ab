"""Shares samples out among the processes of a `jax.distributed` job."""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate

import jax

from jaxcrn._errors import Error, SimulationError
from jaxcrn._runtime import hosts
from jaxcrn._verbs.totals import Totals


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
    try:
        message = draw(start, end).as_fields()
    except Error as error:  # the others are waiting, and must hear of it
        message = {"failure": str(error)}
    messages = hosts.exchange({**message, "late": is_late()})
    for message in messages:
        if "failure" in message:
            raise SimulationError(str(message["failure"]))
    whole = reduce(Totals.merged, map(Totals.of_fields, messages))
    return whole, any(message["late"] for message in messages)
