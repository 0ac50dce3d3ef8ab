"""Refuses a result that would not fit in the host's memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

from jaxcrn._errors import ModelError

_USABLE = 0.8
# A container's or a cluster job's own limit, in each version of Linux's control groups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(size: float, what: str, advice: str) -> None:
    """`size` is in bytes."""
    limit = _limit()
    if size > _USABLE * limit:
        raise ModelError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB. {advice}"
        )


def _limit() -> float:
    limits = [math.inf]
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _LIMIT_FILES:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)
