"""The saved format: one netCDF file of arrays and a JSON header. docs/format.md specifies it."""

import contextlib
import io
import json
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import h5py
import xarray as xr

from bayesbandit.core.errors import InputError
from bayesbandit.core.files import SAVED_MARK, PathLike, read_file, write_file
from bayesbandit.results import integrity
from bayesbandit.tables.writing import plain

FORMAT_VERSION = 3


class Saved(NamedTuple):
    kind: str  # "fit", "agent", "comparison" or "chunk"
    header: dict[str, Any]
    groups: dict[str, xr.Dataset]
    version: int


def save(
    path: PathLike, kind: str, header: dict[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    write_file(path, encode(kind, header, groups))


def encode(kind: str, header: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> bytes:
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    tree.attrs = {
        "bayesbandit_kind": kind,
        "format_version": FORMAT_VERSION,
        "header": json.dumps(plain(header), allow_nan=False),
    }
    # A checksum on each array, so that damage is an error and not a wrong number.
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, array in group.data_vars.items()
            if array.dtype.kind in "fiub" and array.ndim and array.size
        }
        for name, group in groups.items()
    }
    # While a Dask client is open, xarray would ask its cluster for a lock on our buffer, and fail.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
        return integrity.with_checksum(tree.to_netcdf(engine="h5netcdf", encoding=encoding))


def read(path: PathLike, *kinds: str) -> Saved:
    return decode(read_file(path), path, *kinds)


def decode(raw: bytes, path: PathLike, *kinds: str) -> Saved:
    """`path` names the content in messages."""
    wanted = " or ".join(kinds)
    fix = "To make one from a log, run fit with --out." if "fit" in kinds else "Check the name."
    foreign = InputError(f"{path} is not a saved bayesbandit {wanted}. {fix}")
    if not (raw.startswith(SAVED_MARK) or integrity.has_checksum(raw)):
        raise foreign
    with intact(path), _opened(raw) as tree:
        attrs = dict(tree.attrs)
        if "bayesbandit_kind" not in attrs:
            raise foreign
        if int(attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {attrs['format_version']}, newer than this "
                f"release reads ({FORMAT_VERSION}). Upgrade bayesbandit."
            )
        kind = attrs["bayesbandit_kind"]
        if kind not in kinds:
            raise InputError(f"{path} holds a saved {kind}. Give a saved {wanted}.")
        groups = {
            name: node.to_dataset().compute().drop_encoding()
            for name, node in tree.children.items()
        }
        return Saved(kind, json.loads(attrs["header"]), groups, int(attrs["format_version"]))


def _opened(raw: bytes) -> xr.DataTree:
    integrity.check(raw)
    # If h5netcdf cannot read the root's attributes, it leaves a half-made object whose finaliser
    # prints a traceback. h5py fails cleanly on the same damage, so it tries first.
    with h5py.File(io.BytesIO(raw), "r") as file:
        dict(file.attrs)
    return xr.open_datatree(io.BytesIO(raw), engine="h5netcdf", phony_dims="sort")


@contextlib.contextmanager
def intact(path: PathLike) -> Iterator[None]:
    """Around the reading of a file, since HDF5 reports damage through many unrelated errors."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated or damaged. Restore it from a copy, or make it again."
        ) from error
