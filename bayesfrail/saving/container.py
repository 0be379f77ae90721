"""The netCDF file, which is written atomically and checked before anything in it is used."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from bayesfrail.errors import DamageError, DataError, require
from bayesfrail.results.export import replace_file
from bayesfrail.saving.schema import FORMAT

DRAWS = ("posterior", "sample_stats", "log_prior", "free_parameters")
_GROUPS = (*DRAWS, "scaling", "mix", "rows")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SEAL, _SEAL_SIZE = b"\nbayesfrail-sha256 ", 83  # with the digest
# We compress nothing, so only another program's copy can hold more than its size.
_MOST_EXPANSION = 20

type Groups = Mapping[str, xr.Dataset]


def checksum(description: str, groups: Groups) -> str:
    """Return the SHA-256 of the description and of every array, whatever its type of storage."""
    digest = hashlib.sha256(description.encode())
    for group in sorted(groups):
        for name, variable in sorted(groups[group].variables.items()):
            digest.update(json.dumps([group, name, variable.dims, variable.shape]).encode())
            values = variable.to_numpy().ravel()
            if values.dtype.kind in "biuf":
                digest.update(values.astype("<f8" if values.dtype.kind == "f" else "<i8").data)
            else:
                digest.update(json.dumps([str(value) for value in values]).encode())
    return digest.hexdigest()


def write_file(file: Path, description: str, groups: Groups, attributes: Mapping[str, Any]) -> None:
    """Write the groups and their description, and seal the bytes with their SHA-256."""
    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs = {
        **attributes,
        "bayesfrail_format": FORMAT,
        "bayesfrail_description": description,
        "bayesfrail_checksum": checksum(description, groups),
    }
    content = tree.to_netcdf(engine="h5netcdf")  # in memory, as HDF5 copes badly with a full disk
    replace_file(file, content, _SEAL + hashlib.sha256(content).hexdigest().encode())


def read_file(file: Path) -> tuple[str, dict[str, xr.Dataset]]:
    """Return the description and the groups of a file that is whole and of a known format."""
    with file.open("rb") as stream:
        if stream.read(len(_HDF5)) != _HDF5:
            raise DataError(
                f"{file.name} is not a saved fit. Give a file that fit.save() wrote; "
                "bf.read opens tables of data."
            )
        _check_seal(stream)
        try:
            description, expected, names = _inspect(file, stream)
            groups = {
                name: xr.load_dataset(stream, engine="h5netcdf", group=name, decode_times=False)
                for name in names
            }
        except (DataError, DamageError):
            raise
        except Exception as error:  # the libraries answer damage with errors of every kind
            raise DamageError("it is cut short, or netCDF cannot read it") from error
    require(checksum(description, groups) == expected, "its content does not match its checksum")
    return description, groups


def _check_seal(stream: BinaryIO) -> None:
    """Check the file's bytes against their trailing SHA-256, before HDF5 parses them.

    Some damage sends HDF5 into an endless loop. A program that adds to the file drops this seal,
    which leaves the checksum of the content.
    """
    size = max(stream.seek(0, os.SEEK_END) - _SEAL_SIZE, 0)
    stream.seek(size)
    seal = stream.read()
    digest = hashlib.sha256()
    if seal.startswith(_SEAL):
        stream.seek(0)
        for start in range(0, size, 2**20):
            digest.update(stream.read(min(2**20, size - start)))
        require(
            seal == _SEAL + digest.hexdigest().encode(), "its bytes do not match their checksum"
        )


def _inspect(file: Path, stream: BinaryIO) -> tuple[str, str, list[str]]:
    """Read the attributes, and check the arrays' sizes before any is read."""
    import h5py

    with h5py.File(stream, "r") as root:
        if "bayesfrail_format" not in root.attrs:
            raise DataError(
                f"{file.name} is a netCDF or HDF5 file, but fit.save() did not write it, so it "
                "describes no model. Open it with az.from_netcdf."
            )
        number = np.ravel(root.attrs["bayesfrail_format"]).tolist()
        require(len(number) == 1 and type(number[0]) is int, "its format is not a number")
        if number[0] > FORMAT:
            raise DataError(
                f"{file.name} is in format {number[0]}, from a newer bayesfrail; this one reads "
                f"formats up to {FORMAT}. Upgrade bayesfrail."
            )
        require(number[0] >= 1, f"there is no format {number[0]}")

        def member(parent: Any, name: str, kind: type) -> Any:
            here = isinstance(parent.get(name, getlink=True), h5py.HardLink)
            require(here and isinstance(parent[name], kind), f"{name!r} is not stored in it")
            return parent[name]

        names = [name for name in _GROUPS if name in root]
        groups = [member(root, name, h5py.Group) for name in names]
        arrays = [member(group, name, h5py.Dataset) for group in groups for name in group]
        require(not any(a.external or a.is_virtual for a in arrays), "it points to other files")
        # netCDF gives each dimension an array of its length, which is never written.
        size = sum(a.size * a.dtype.itemsize for a in arrays)
        require(size <= _MOST_EXPANSION * file.stat().st_size, "its arrays are larger than it is")
        texts = [root.attrs.get(f"bayesfrail_{name}") for name in ("description", "checksum")]
        texts = [text.decode() if isinstance(text, bytes) else text for text in texts]
        require(all(isinstance(text, str) for text in texts), "its description is missing")
        return texts[0], texts[1], names
