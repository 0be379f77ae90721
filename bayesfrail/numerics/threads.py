"""Spread NumPy and kernel work over the processor's cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

# Each thread holds a chunk of data, and beyond this many they mostly wait for memory.
WORKERS = min(
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8
)


def threaded[A, B](function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """Map in threads, in order. Items are taken only as they are needed, so memory stays flat."""
    running: deque[Future[B]] = deque()
    with ThreadPoolExecutor(WORKERS) as pool:
        for item in items:
            # The context carries the caller's np.errstate.
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > WORKERS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
