"""How many threads do the work."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from jaxcrn._errors import ModelError

T = TypeVar("T")

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def thread_count() -> int:
    """One for each core that this process may use, unless JAXCRN_THREADS says otherwise."""
    if setting := os.environ.get("JAXCRN_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise ModelError(f"JAXCRN_THREADS must be a whole number from 1 up, not {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Batches already have a core each, and BLAS would round differently on another machine."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(
                _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")
            )
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _libraries(with_scipy: bool) -> Any:
    """Those that are loaded. SciPy brings a BLAS of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """The result for each item, in order. NumPy lets other threads run while it computes."""
    if len(items) == 1 or thread_count() == 1:
        return list(map(function, items))
    function = np.errstate(**np.geterr())(function)
    with ThreadPoolExecutor(thread_count()) as threads:
        return list(threads.map(function, items))
