"""Bars that show the progress of long computations, in a terminal or a notebook."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 5.0  # seconds
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} to go"


class _Bar(tqdm):
    monitor_interval = 0  # no thread, which would make it unsafe for PyMC to fork


def with_progress[Item](
    items: Iterable[Item], description: str, shown: bool, total: int | None = None
) -> Iterable[Item]:
    """Return the items, with a bar if that is to be ``shown``. It goes away when they are done."""
    return _Bar(items, description, total, leave=False, disable=not shown, bar_format=_LAYOUT)


@contextmanager
def progress_of_long_task(description: str, total: int) -> Iterator[Callable[[int], object]]:
    """Give a function that counts work as done. A bar shows it, if the work turns out long."""
    with _Bar(None, description, total, leave=False, delay=_PATIENCE, bar_format=_LAYOUT) as bar:
        yield bar.update
