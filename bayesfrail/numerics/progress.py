"""Bars that show the progress of long computations."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 5.0  # seconds


def _bar() -> Any:
    """Return a bar on the standard error stream. In a notebook it goes away when it is done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_jupyter)


def with_progress[Item](
    items: Iterable[Item], description: str, shown: bool, total: int | None = None
) -> Iterator[Item]:
    """Yield the items, with a bar if that is to be ``shown``."""
    if not shown:
        yield from items
        return
    with _bar() as bar:
        yield from bar.track(items, total, description=description)


@contextmanager
def progress_of_long_task(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function that counts work as done. A bar shows it, if the work turns out long."""
    started, done = time.monotonic(), 0
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is None and done < total and time.monotonic() - started > _PATIENCE:
            bar = stack.enter_context(_bar())
            bar.add_task(description, total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield advance
