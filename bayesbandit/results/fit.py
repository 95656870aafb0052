"""The result of fitting a log, the same record in every family."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike, check_outputs
from bayesbandit.core.notebook import InNotebook
from bayesbandit.results import arviz_bridge, storage
from bayesbandit.tables.writing import plain

_HEADER = (
    "family",
    "rows",
    "advice",
    "warnings",
    "assumptions",
    "diagnostics",
    "findings",
    "settings",
)
_TABLE = "table_"
_GROUPS = ("posterior", "sample_stats", "constant_data")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(InNotebook):
    """A posterior and what it means. Get one from a family's `fit`, or from `bayesbandit.load`.

    Each entry of `tables` and of `findings` is also an attribute, such as `fit.summary` or
    `fit.shape_weights`. Each family's guide explains them. Intervals are 90%.
    """

    family: str
    rows: int  # of the log, that the fit used
    advice: list[str]
    warnings: list[str]
    assumptions: list[str]
    diagnostics: dict[str, Any]
    findings: dict[str, Any]
    settings: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    constant_data: xr.Dataset
    # For ArviZ: the prior, the observed data, and so on. Format 1 has none.
    _more_groups: dict[str, xr.Dataset] = dataclasses.field(default_factory=dict)
    _source: str | None = None  # the log's path, which `save` must not overwrite

    def __getattr__(self, name: str) -> Any:
        for holder in ("tables", "findings"):
            if name in vars(self).get(holder, ()):
                return vars(self)[holder][name]
        raise AttributeError(f"This fit has no {name!r}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables, *self.findings]

    def __repr__(self) -> str:
        return f"<Fit: {self.family}, {len(self.arms):,} arms, {self.rows:,} rows>"

    def __str__(self) -> str:
        return "\n".join([*self.advice, *(f"Warning: {each}" for each in self.warnings)])

    @property
    def arms(self) -> list[str]:
        return self.constant_data["arm"].values.tolist()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        header = {name: getattr(self, name) for name in _HEADER if name != "findings"}
        return plain({**header, **self.findings, **self.tables})

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        return arviz_bridge.container(self._groups())

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically."""
        check_outputs([path], [self._source])
        tables = {
            _TABLE + name: xr.Dataset({key: ("row", _array(table[key])) for key in table})
            for name, table in self.tables.items()
        }
        header = {name: getattr(self, name) for name in _HEADER}
        header["tables"] = {
            name: table.dtypes.map(str).to_dict() for name, table in self.tables.items()
        }
        storage.save(path, "fit", header, self._groups() | tables)

    def _groups(self) -> dict[str, xr.Dataset]:
        return {name: getattr(self, name) for name in _GROUPS} | self._more_groups


def _array(column: pd.Series) -> np.ndarray:
    if column.dtype == "Int64":
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy()


def restore_fit(saved: storage.Saved) -> Fit:
    tables = {
        name: pd.DataFrame({key: saved.groups[_TABLE + name][key].values for key in types}).astype(
            types
        )
        for name, types in saved.header["tables"].items()
    }
    return Fit(
        **{name: saved.header[name] for name in _HEADER},
        tables=tables,
        posterior=saved.groups["posterior"],
        sample_stats=saved.groups["sample_stats"],
        constant_data=saved.groups["constant_data"],
        _more_groups={
            name: group
            for name, group in saved.groups.items()
            if name not in _GROUPS and not name.startswith(_TABLE)
        },
    )


def as_fit(fit: Any) -> Fit:
    """A fit as it is, or from its file."""
    if isinstance(fit, Fit):
        return fit
    if not isinstance(fit, str | os.PathLike):
        raise InputError(f"Give a Fit or the path of a saved one, not {type(fit).__name__}.")
    with storage.intact(fit):
        return restore_fit(storage.read(fit, "fit"))


def unseen_data(fit: object) -> list[str]:
    """The warning for whatever starts from a fit of the priors alone."""
    if not (isinstance(fit, Fit) and fit.settings.get("prior_only")):
        return []
    return ["The fit was made with --prior-only, so this rests on its priors and on no data."]


def extended(fit: Fit, **more: Any) -> Fit:
    """The fit with further entries in its lists and its dictionaries."""

    def joined(old: Any, new: Any) -> Any:
        return old | new if isinstance(old, dict) else [*old, *new]

    return dataclasses.replace(fit, **{k: joined(getattr(fit, k), v) for k, v in more.items()})


def draws_of(fit: Fit, name: str) -> np.ndarray:
    """A posterior variable with its chains joined: [draw, ...]."""
    values = fit.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def posterior_dataset(variables: dict[str, tuple], coords: dict[str, Any]) -> xr.Dataset:
    """From {name: (dims after chain and draw, values)}. None for dims numbers them."""
    arrays = {}
    for name, (dims, values) in variables.items():
        numbered = tuple(f"{name}_dim_{i}" for i in range(values.ndim - 2))
        arrays[name] = (("chain", "draw", *(numbered if dims is None else dims)), values)
    data = xr.Dataset(arrays)
    every = {"chain": np.arange(data.sizes["chain"]), "draw": np.arange(data.sizes["draw"])}
    return data.assign_coords(every | {key: coords[key] for key in coords if key in data.dims})


def user_sites(sites: dict[str, np.ndarray]) -> dict[str, tuple]:
    """A user's own sites for `posterior_dataset`, under names that cannot clash with ours."""
    return {
        "prior_" + name.replace("/", "_"): (None, values)
        for name, values in sites.items()
        if not name.startswith("_")
    }
