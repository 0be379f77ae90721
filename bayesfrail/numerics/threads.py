"""Spread NumPy and kernel work over the processor's cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ContextDecorator
from contextvars import copy_context
from functools import cached_property
from typing import Any

# Each thread holds a chunk of data, and beyond this many they mostly wait for memory.
WORKERS = min(
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8
)


class _SerialBlas(ContextDecorator):
    """Keeps BLAS to one thread for as long as any caller is inside.

    On small matrices its threads mostly wait for each other, and on a busy machine that makes a
    product many times slower.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    @cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be found too)
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def in_batches(count: int, size: int) -> list[slice]:
    """Cut so many items into slices of this size."""
    return [slice(first, first + size) for first in range(0, count, size)]


def threaded[A, B](function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """Map in threads, in order. Items are taken only as they are needed, so memory stays flat."""
    running: deque[Future[B]] = deque()
    with serial_blas, ThreadPoolExecutor(WORKERS) as pool:
        for item in items:
            # The context carries the caller's np.errstate.
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > WORKERS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
