"""The folder of results, which is replaced whole or not at all, and its CSV tables."""

import os
import re
import secrets
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bayesfrail.errors import DataError, listed
from bayesfrail.results.export import as_csv

FIT, REPORT = "fit.nc", "report.html"
_TABLES = (
    "life_expectancy",
    "without",
    "incidence",
    "years_lost",
    "relative_survival",
    "loss_of_life",
    "healthy_years",
    "gap",
    "gap_in_healthy_years",
    "gap_by_cause",
    "hazard_ratios",
    "parameters",
    "rates",
)
# The report is last, so that where it stands, the rest of its run does too.
FILES = (FIT, *(f"{table}.csv" for table in _TABLES), REPORT)
MANIFEST = '<meta name="bayesfrail-files" content="{}">'


def write_csv(file: Path, table: pd.DataFrame) -> None:
    """Write a table with its index. The report has its title and notes."""
    file.write_bytes(as_csv(table))


class Folder:
    """Where results go. It is checked at once, so that no long fit is lost to a wrong path."""

    def __init__(self, path: str) -> None:
        if not path:
            raise DataError("--out is empty. Give a folder, such as results/.")
        self.path = Path(path).expanduser()
        self._whole = self.path.resolve()
        home = self._home()
        if not home.is_dir():
            raise DataError(f"{home} is a file. Give --out a folder, such as results/.")
        if not os.access(home, os.W_OK | os.X_OK):
            raise DataError(f"You have no permission to write in {home}. Give another --out.")
        self._earlier()

    def _home(self) -> Path:
        return next(folder for folder in (self._whole, *self._whole.parents) if folder.exists())

    def _earlier(self) -> list[str]:
        """Return the files of an earlier run, and refuse others that have their names."""
        present = [name for name in FILES if os.path.lexists(self._whole / name)]
        written: list[str] = []
        if (self._whole / REPORT).is_file():
            with (self._whole / REPORT).open(encoding="utf-8", errors="replace") as stream:
                match = re.search(MANIFEST.format('([^"]*)'), stream.read(1000))
            written = match[1].split() if match else []
        if others := [n for n in present if n not in written or not (self._whole / n).is_file()]:
            raise DataError(
                f"{self.path} holds {listed(others)}, which no earlier run of this command wrote "
                "there. Move that away, or give another --out."
            )
        return present

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield a place to write to, and if nothing goes wrong, put its files in the folder."""
        scratch = self._home() / f".bayesfrail-{secrets.token_hex(4)}.partial"
        new = scratch / "new"
        old = scratch / "old"
        try:
            new.mkdir(parents=True)
            old.mkdir()
            yield new
            with _signals_deferred():
                self._move_in(new, old)
        finally:
            with _signals_deferred():
                shutil.rmtree(new, ignore_errors=True)
                for folder in (old, scratch):  # earlier results that could not be put back stay
                    if folder.is_dir() and not any(folder.iterdir()):
                        folder.rmdir()

    def _move_in(self, new: Path, old: Path) -> None:
        if not self._whole.exists():
            self._whole.parent.mkdir(parents=True, exist_ok=True)
            new.rename(self._whole)
            return
        # The folder itself stays: it may be a mount point, or hold the job's log.
        moves = [(self._whole / name, old / name) for name in reversed(self._earlier())]
        for name in FILES:
            if (new / name).exists():
                if (self._whole / name).exists():
                    shutil.copymode(self._whole / name, new / name)
                moves.append((new / name, self._whole / name))
        done = []
        try:
            for source, target in moves:
                source.rename(target)
                done.append((source, target))
        except OSError:
            for source, target in reversed(done):
                target.rename(source)
            raise
        shutil.rmtree(old)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Put off Ctrl-C and a scheduler's signal until a few quick moves are done."""
    waiting: list[int] = []
    stops = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(stop, lambda number, _: waiting.append(number)) for stop in stops]
    try:
        yield
    finally:
        for stop, handler in zip(stops, handlers, strict=True):
            signal.signal(stop, handler)
        if waiting:
            signal.raise_signal(waiting[0])
