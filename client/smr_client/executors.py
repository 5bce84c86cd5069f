"""Where a site's per-shard work runs: on local threads, or on its own Dask cluster."""

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Protocol, TypeVar

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From malloc.h.

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield the results in the order of `items`, so that sums are repeatable to the last bit."""


def core_count() -> int:
    chosen = os.environ.get("SMR_THREADS", "")
    if chosen.isdecimal() and int(chosen):
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def prepare_process() -> None:
    """Set a process up for per-shard work, once."""
    import pyarrow
    from threadpoolctl import threadpool_limits

    pyarrow.array([0]).to_numpy()  # Loads NumPy's BLAS, and what pyarrow would import during the first job.
    threadpool_limits(1)  # The workers have the cores.
    # By default glibc returns each large array to the system, and every page of the next one then faults.
    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_TRIM_THRESHOLD, 64 * 2**20)


def map_in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map in order on every core, taking only a few items ahead so that memory stays bounded."""
    workers = core_count()
    if workers == 1 or (isinstance(items, Sized) and len(items) < 2):
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    running: deque[Future[Result]] = deque()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > workers + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class LocalThreads:
    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return map_in_threads(function, items)
