"""From a path to the file's format and, for text, its content as UTF-8."""

import gzip
import importlib
import io
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from charset_normalizer import from_bytes

from bayesfrail.errors import DataError, suggestion

type PathLike = str | os.PathLike[str]

_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
# Stata before version 13 and portable SPSS files have no signature.
_SUFFIXES = {".dta": "dta", ".por": "por"}
# Unicode, and one code page each for Western, Cyrillic and Japanese text. With more to choose from,
# a few accented letters among digits are often taken for those of another language.
_ENCODINGS = ["utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252", "cp1251", "cp932"]
FORMATS = "CSV, TSV, Excel, Parquet, Stata, SPSS or SAS"


def local_file(path: PathLike) -> Path:
    """Check that the path names a file on this machine, with something in it."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a file, not a {type(path).__name__}.")
    if re.match(r"[A-Za-z][\w+.-]+:/", str(path)):
        raise DataError(f"{path} is a URL. Download the file, and give its local path.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError(f"{file} is a folder. Give the path of one file in it.")
    if not file.is_file():
        near = suggestion(file.name, (other.name for other in file.parent.glob("*")))
        raise DataError(f"There is no file {file}.{near}")
    if not os.access(file, os.R_OK):
        raise DataError(f"You have no permission to read {file}.")
    if not file.stat().st_size:
        raise DataError(f"{file.name} is empty. Save or download it again.")
    return file


def file_format(file: Path) -> str:
    """Name the format by the first bytes, since many an ``.xls`` download is really text."""
    with file.open("rb") as stream:
        start = stream.read(32)
    known = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(known, _SUFFIXES.get(file.suffix.lower(), "text"))


def extra(module: str, file: Path) -> ModuleType:
    """Import a library of the ``files`` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.replace("_", "-")
        raise ImportError(
            f"Reading {file.name} needs {package}. Install it with: pip install {package}"
        ) from error


def damaged(file: Path, error: Exception) -> DataError:
    """Return the error for a file that its library could not open."""
    return DataError(
        f"{file.name} cannot be opened ({error}). It may be cut short, locked with a password or "
        f"inside an archive. Save or download it again, as {FORMATS}."
    )


def utf8(file: Path, encoding: str | None = None) -> tuple[bytes, str | None]:
    """Return the text as UTF-8 with Unix line ends, and a warning if its encoding is a guess."""
    data = file.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise damaged(file, error) from error
    text, guessed = (_decoded(file, data, encoding), None) if encoding else _detected(file, data)
    data = text.removeprefix("\ufeff").removesuffix("\x1a").encode()
    if re.search(rb'[\x01-\x08]|\A\s*(<[!?a-zA-Z][^\n]*>|[\[{]\s*["{\[])', data[:2000]):
        raise DataError(f"{file.name} is not a table in a known format. Save it as {FORMATS}.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", b""), guessed and _encoding_warning(file, guessed, data)


def _decoded(file: Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{file.name} cannot be read as {encoding} ({error}). Give the right encoding=."
        ) from error


def _detected(file: Path, data: bytes) -> tuple[str, str | None]:
    """Return the text, and the name of its code page if it is not Unicode."""
    with suppress(UnicodeDecodeError):  # the library may take a few symbols for another script
        return data.decode(), None
    best = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
    if best is None:
        raise DataError(
            f"{file.name} is not a table in a known format, or its encoding is not recognised. "
            f'Save it as {FORMATS}, or give its code page, such as encoding="cp1250".'
        )
    return str(best), None if best.encoding.startswith("utf") else best.encoding


def _encoding_warning(file: Path, encoding: str, data: bytes) -> str | None:
    """Show the first line that a wrong guess of the code page would have spoilt."""
    for number, line in enumerate(io.BytesIO(data), start=1):
        if not line.isascii():
            shown = line.decode().removesuffix("\n")[:100]
            return (
                f"{file.name} was read as {encoding}, so that line {number} is "
                f"{shown!r}. Confirm this with encoding=, or give the right one."
            )
    return None
