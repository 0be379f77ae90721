"""Find the Parquet files at a path, and the one type that each column has in all of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import compute, fs, parquet

from bayesfrail.data.frames import from_arrow
from bayesfrail.errors import DataError, DataWarning, listed, warn
from bayesfrail.readers.values import are_codes

_MAGIC = b"PAR1"
_PARQUET = (".parquet", ".parq", ".pq")
_NOTES = (".txt", ".md", ".rst", ".json", ".yaml", ".yml", ".log", ".html", ".pdf", ".crc")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"  # in a folder's name


class ParquetFiles:
    """One file, or those of a folder. A subfolder such as ``year=2019`` gives a column."""

    def __init__(self, path: Path) -> None:
        root = path.expanduser().resolve()
        self.files = _find(root)
        if not self.files:
            raise DataError(
                f"{str(path)!r} is not a Parquet file or a folder of them. Check the path; "
                "open any other kind of file with bf.read(path), and pass that DataFrame."
            )
        self._types: dict[str, dict[pa.DataType, Path]] = {}  # with a file that has each
        written: dict[str, str] = {}  # what pandas says that each column was
        for file in self.files:
            with _errors_naming(file):
                schema = parquet.read_schema(file)
            for field in schema:
                self._types.setdefault(field.name, {}).setdefault(field.type, file)
            for column in (schema.pandas_metadata or {}).get("columns", []):
                written[column["name"]] = column["pandas_type"]

        self._categories = {name for name, kind in written.items() if kind == "categorical"}
        base = root if root.is_dir() else Path(root.anchor)
        keys = [_keys(file.relative_to(base)) for file in self.files]
        self._keys: dict[str, pa.Array] = {}  # each file's value
        for name in dict.fromkeys(
            name for file_keys in keys for name in file_keys if name not in self._types
        ):
            self._keys[name] = _key_values(
                [file_keys.get(name) for file_keys in keys], written.get(name)
            )
        self.columns = [*self._types, *self._keys]

    def row_groups(self, columns: list[str]) -> Iterator[pa.Table]:
        """Yield these columns a row group at a time, since a scan of all would read far ahead."""
        kinds = {name: self._common_type(name) for name in columns}
        for number, file in enumerate(self.files):
            with _errors_naming(file), parquet.ParquetFile(file) as source:
                stored = [name for name in columns if name in source.schema_arrow.names]
                for group in range(source.num_row_groups):
                    table = source.read_row_group(group, stored, use_threads=False)
                    rows = source.metadata.row_group(group).num_rows
                    arrays = {name: table[name].cast(kinds[name]) for name in stored}
                    for name in set(columns) - set(stored):
                        keyed = name in self._keys
                        value = self._keys[name][number] if keyed else pa.scalar(None, kinds[name])
                        arrays[name] = pa.repeat(value, rows)
                    yield pa.table({name: arrays[name] for name in columns})

    def frame(self, groups: list[pa.Table]) -> pd.DataFrame:
        """Join row groups. Parquet forgets that numbers were categories, but pandas notes it."""
        frame = from_arrow(pa.concat_tables(groups))
        return frame.astype(dict.fromkeys(self._categories & set(frame.columns), "category"))

    def _common_type(self, name: str) -> pa.DataType:
        if name in self._keys:
            return self._keys[name].type
        kinds = self._types[name]
        for tried in (list(kinds), [_storage(kind) for kind in kinds]):
            schemas = [pa.schema({name: kind}) for kind in tried]
            try:
                return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
            except pa.ArrowException:
                continue
        conflict = ", and ".join(f"{kind} in {str(file)!r}" for kind, file in kinds.items())
        raise DataError(
            f"Column {name!r} is {conflict}. Write the files again with one type for it."
        )


@contextmanager
def _errors_naming(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise DataError(
            f"{str(file)!r} cannot be read as Parquet: {str(error).strip().rstrip('.')}. Write or "
            "copy that file again."
        ) from None


def _find(root: Path) -> list[Path]:
    """List the Parquet files, and warn of others that may hold rows."""
    if not root.is_dir():
        return [root] if root.is_file() and _is_parquet(root) else []
    entries = fs.LocalFileSystem().get_file_info(fs.FileSelector(str(root), recursive=True))
    files = []
    others = []
    for file in map(Path, sorted(entry.path for entry in entries if entry.is_file)):
        if any(part.startswith((".", "_")) for part in file.relative_to(root).parts):
            continue  # such as Spark's _SUCCESS
        if file.suffix.lower() in _PARQUET or _is_parquet(file):
            files.append(file)
        elif file.suffix.lower() not in _NOTES and file.name.upper() not in ("README", "LICENSE"):
            others.append(file.name)
    if files and others:
        warn(
            "other_files",
            f"Only the Parquet files in {root.name!r} are read, and not {listed(others, 5)}. If "
            "those hold rows, write them as Parquet; otherwise move them.",
            DataWarning,
        )
    return files


def _is_parquet(file: Path) -> bool:
    with _errors_naming(file), file.open("rb") as stream:
        return stream.read(len(_MAGIC)) == _MAGIC


def _keys(file: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in file.parent.parts if "=" in part)
    return {unquote(name): None if text == _NO_VALUE else unquote(text) for name, text in pairs}


def _key_values(texts: list[str | None], written: str | None) -> Any:
    """Return the values in Hive-style folder names, typed. Codes such as "01" stay labels."""
    values = pa.array(texts, pa.string())
    stated = [text for text in texts if text is not None]
    if written == "unicode":
        return values
    if are_codes(stated):
        labels = pa.array(sorted(set(stated)))
        return pa.DictionaryArray.from_arrays(compute.index_in(values, labels), labels)
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        try:
            return values.cast(kind)
        except pa.ArrowInvalid:
            continue
    return values


def _storage(kind: pa.DataType) -> pa.DataType:
    """Return a column's underlying storage type, for files that disagree on its logical type."""
    if pa.types.is_dictionary(kind):
        return kind.value_type
    return pa.int8() if pa.types.is_boolean(kind) else kind
