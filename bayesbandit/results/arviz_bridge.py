"""The only importer of ArviZ. It hides the differences between ArviZ 0.x and 1.x."""

import functools
import importlib
import sys
import tempfile
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

_FILTERS = threading.RLock()  # Python has one set of warning filters for all threads


@functools.cache
def load() -> Any:
    """Import ArviZ, whose warnings at import do not concern our users."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return importlib.import_module("arviz")
        except OSError:
            return _load_with_temporary_cache()


def _load_with_temporary_cache() -> Any:
    """As it is imported, ArviZ 0.23 writes a date to the user's cache folder, or fails."""
    from unittest import mock

    for name in [name for name in sys.modules if name.startswith("arviz.")]:
        del sys.modules[name]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("platformdirs.user_cache_dir", return_value=folder),
    ):
        return importlib.import_module("arviz")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    if load().__version__.startswith("0."):
        return load().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
