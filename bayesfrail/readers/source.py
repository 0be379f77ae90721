"""From a path to the file's format and, for text, its content as UTF-8."""

import codecs
import gzip
import importlib
import os
import re
import zlib
from pathlib import Path
from types import ModuleType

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
# UTF-32 is first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 850, 932, 949, 950)]
_CODE_PAGES += ["gb18030", "mac_roman"]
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
    """Word a library's failure to open a file."""
    return DataError(
        f"{file.name} cannot be opened ({error}). It may be cut short, locked with a password or "
        f"inside an archive. Save or download it again, as {FORMATS}."
    )


def utf8(file: Path, encoding: str | None = None) -> tuple[bytes, str | None]:
    """Return the text as UTF-8 with Unix line ends, and a warning if its encoding is a guess."""
    data = file.read_bytes()
    guess = None
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise damaged(file, error) from error
    if encoding := encoding or _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"{file.name} cannot be read as {encoding} ({error}). Give the right encoding=."
            ) from error
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if re.search(rb'[\x01-\x08]|\A\s*(<[!?a-zA-Z][^\n]*>|[\[{]\s*["{\[])', data[:2000]):
        raise DataError(f"{file.name} is not a table in a known format. Save it as {FORMATS}.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            text, name = _legacy(data)
            line = data.count(b"\n", 0, error.start)
            shown = text.split("\n", line + 1)[line][:100]
            guess = (
                f"{file.name} is not UTF-8 and was read as {name}, so that line {line + 1} is "
                f"{shown!r}. Confirm this with encoding=, or give the right code page."
            )
            data = text.encode()
    return data.replace(b"\0", b""), guess


def _wide_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    # With no mark, UTF-16 shows in the zero that is every other byte of Latin text.
    for name, zeros in ("utf-16-le", data[1:16:2]), ("utf-16-be", data[0:16:2]):
        if zeros == bytes(8) and any(data[:16]):
            return name
    return None


def _legacy(data: bytes) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    # Digits and separators would drown the few letters that tell code pages apart.
    words = dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][@-\xff]*", data[:2_000_000]))
    sample = b" ".join(words)
    as_utf8 = sample.decode(errors="replace")
    if 2 * as_utf8.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", as_utf8)):
        strays = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return data.decode(errors="surrogateescape").translate(strays), "UTF-8 mixed with cp1252"
    # Detectors are unreliable on a few words, so Western text that looks right is taken as such.
    unlikely = r"[^\0-\x7f]{3}|[^\0-\x7fÀ-ÿšžŠŽœ€’“”–—°µºª\xa0]"
    names = ["cp1252"]
    if re.search(unlikely, sample.decode("cp1252", "replace")):
        names = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)] + names
    for name in names:
        try:
            return data.decode(name), name
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1"), "latin-1"
