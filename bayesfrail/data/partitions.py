"""Tables that are read one partition at a time: a Parquet data set, or a Dask DataFrame."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayesfrail.errors import DataError

_ROWS = 2**19  # in a partition of a Parquet data set
_STEP = 2**17  # rows by which a partition grows, where row groups are larger


class Partitions(ABC):
    """The partitions of a table."""

    columns: list[str]

    @abstractmethod
    def map[Result](
        self, function: Callable[[pd.DataFrame], Result], columns: list[str]
    ) -> Iterable[Result]:
        """Apply a function to these columns of each partition, in order."""


def open_partitions(source: Any) -> Partitions | None:
    """Return the partitions of a Dask DataFrame or of Parquet files, or None for anything else."""
    if type(source).__module__.startswith("dask") and hasattr(source, "columns"):
        return _Dask(source)
    return _Parquet(Path(source)) if isinstance(source, str | os.PathLike) else None


def _numbered[Result](
    function: Callable[[pd.DataFrame], Result], number: int, frame: pd.DataFrame
) -> Result | DataError:
    try:
        return function(frame)
    except DataError as error:  # returned, since a worker would log it as a crash
        return DataError(f"In partition {number} of the data: {error}")


def _raising[Result](results: Iterable[Result | DataError]) -> Iterator[Result]:
    for result in results:
        if isinstance(result, DataError):
            raise result
        yield result


class _Dask(Partitions):
    def __init__(self, frame: Any) -> None:
        # The copy costs nothing, and shields us from the user's later edits.
        self._frame = frame.copy()
        self.columns = list(frame.columns)

    def map[Result](
        self, function: Callable[[pd.DataFrame], Result], columns: list[str]
    ) -> Iterable[Result]:
        import dask

        partitions = enumerate(self._frame[columns].to_delayed())
        tasks = [dask.delayed(partial(_numbered, function, i))(part) for i, part in partitions]
        return _raising(dask.compute(*tasks))


class _Parquet(Partitions):
    def __init__(self, path: Path) -> None:
        from bayesfrail.data.parquet_files import ParquetFiles  # slow to import

        self._source = ParquetFiles(path)
        self.columns = self._source.columns
        self._path = path
        self._stamps = self._stamped()

    def _stamped(self) -> list[tuple[int, int]]:
        states = (file.stat() for file in self._source.files if file.exists())
        return [(state.st_size, state.st_mtime_ns) for state in states]

    def map[Result](
        self, function: Callable[[pd.DataFrame], Result], columns: list[str]
    ) -> Iterable[Result]:
        if self._stamped() != self._stamps:
            raise DataError(
                f"{str(self._path)!r} has changed since it was opened, so what was learnt from "
                "it no longer holds. Make the Lifetimes and the Model again."
            )
        partitions = enumerate(self._frames(columns))
        return _raising(_numbered(function, number, frame) for number, frame in partitions)

    def _frames(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        """Yield frames of about the same size, indexed by the row's number in the data set."""
        groups = list[pa.Table]()
        waiting = 0
        done = 0

        def joined() -> pd.DataFrame:
            frame = self._source.frame(groups)
            frame.index = pd.RangeIndex(done, done + waiting)
            return frame

        for group in self._source.row_groups(columns):
            for start in range(0, len(group), _STEP):
                groups.append(group.slice(start, _STEP))
                waiting += len(groups[-1])
                if waiting >= _ROWS:
                    yield joined()
                    done += waiting
                    waiting = 0
                    groups.clear()
                    pa.default_memory_pool().release_unused()  # or it hoards what is freed
        if waiting:
            yield joined()
