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
from bayesbandit.results.doubts import Doubt
from bayesbandit.tables.writing import plain

_HEADER = (
    "family",
    "rows",
    "advice",
    "details",
    "warnings",
    "assumptions",
    "diagnostics",
    "findings",
    "settings",
)
_NO_VERDICT = "An earlier release saved this fit, with no verdict. Fit the log again to get one."
_TABLE = "table_"
_GROUPS = ("posterior", "sample_stats", "constant_data")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(InNotebook):
    """A fit holds a posterior, and the advice and tables that follow from it.

    Get one from a family's `fit`, or from `bayesbandit.load`. Each entry of `tables` and of
    `findings` is also an attribute, such as `fit.summary` or `fit.shape_weights`. Each family's
    guide explains them. Intervals are 90%.

    Attributes
    ----------
    family : str
        "nudging", "recharging", "restless" or "fatigue".
    rows : int
        The number of the log's rows that were used.
    advice : list of str
        At most five sentences: the verdict, the plan, its worth, and the main doubt.
    details, warnings, assumptions : list of str
        What else the fit found, what may be wrong with the most serious first, and what the
        advice rests on.
    diagnostics : dict
        The sampler's `max_rhat`, `min_ess` and `divergences`.
    findings : dict
        The results that are not tables.
    settings : dict
        The columns and options with which the log was fitted.
    tables : dict of pandas.DataFrame
        The results that are tables.
    posterior, sample_stats, constant_data : xarray.Dataset
        The draws, the sampler's statistics and the data, laid out as in ArviZ.

    Examples
    --------
    >>> from bayesbandit import restless
    >>> log = restless.simulate(arms=6, rounds=10).log
    >>> fit = restless.fit(log, prior="independent")
    >>> fit.family, len(fit.arms)
    ('restless', 6)
    >>> fit.summary is fit.tables["summary"]
    True
    """

    family: str
    rows: int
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
    details: list[str] = dataclasses.field(default_factory=list)
    _doubts: list[Doubt] = dataclasses.field(default_factory=list)  # until they become warnings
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
    def verdict(self) -> str:
        """Say whether the log supports the advised plan: "act", "hold" or "unclear"."""
        return self.findings.get("verdict", "unclear")

    @property
    def reason(self) -> str:
        """Say why that is the verdict, and what would settle an unclear one."""
        return self.findings.get("reason", _NO_VERDICT)

    @property
    def arms(self) -> list[str]:
        """List the arms' labels, in the order of the posterior's `arm` axis."""
        return self.constant_data["arm"].values.tolist()

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: everything but the draws.

        Returns
        -------
        dict
            Plain Python values. A table is a list of records, and what is undefined is None.

        Examples
        --------
        >>> from bayesbandit import restless
        >>> fit = restless.fit(restless.simulate(arms=6, rounds=10).log, prior="independent")
        >>> fit.to_dict()["summary"][0]["arm"] in fit.arms
        True
        """
        header = {name: getattr(self, name) for name in _HEADER if name != "findings"}
        verdict = {"verdict": self.verdict, "reason": self.reason}
        return plain({**verdict, **header, **self.findings, **self.tables})

    def to_arviz(self) -> Any:
        """Return the draws in ArviZ's own container, for its plots and diagnostics.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first under ArviZ 0.x, and the second under 1.x.

        Examples
        --------
        >>> from bayesbandit import restless
        >>> fit = restless.fit(restless.simulate(arms=6, rounds=10).log, prior="independent")
        >>> "draw" in fit.to_arviz()["posterior"].dims
        True
        """
        return arviz_bridge.container(self._groups())

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `bayesbandit.load` reads.

        Parameters
        ----------
        path : str or path
            Where to write. An older file is replaced in one step, unless it is the fit's log.

        Examples
        --------
        >>> import bayesbandit
        >>> log = bayesbandit.restless.simulate(arms=6, rounds=10).log
        >>> bayesbandit.restless.fit(log, prior="independent").save("fit.nc")
        >>> bayesbandit.load("fit.nc").family
        'restless'
        """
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
    groups = dict(saved.groups)
    tables = {}
    for name, dtypes in saved.header["tables"].items():
        columns = groups.pop(_TABLE + name)
        tables[name] = pd.DataFrame({key: columns[key].values for key in dtypes}).astype(dtypes)
    stored: dict[str, Any] = {"details": [], **saved.header}  # formats 1 and 2 have no details
    header = {name: stored[name] for name in _HEADER}
    main_groups: dict[str, Any] = {name: groups.pop(name) for name in _GROUPS}
    return Fit(**header, **main_groups, tables=tables, _more_groups=groups)


def as_fit(fit: Any) -> Fit:
    """Return a fit as it is, or load it from its file."""
    if isinstance(fit, Fit):
        return fit
    if not isinstance(fit, str | os.PathLike):
        raise InputError(f"Give a Fit or the path of a saved one, not {type(fit).__name__}.")
    with storage.intact(fit):
        return restore_fit(storage.read(fit, "fit"))


def prior_only_warning(fit: object) -> list[str]:
    """Return the warning, if one is due, for whatever starts from a fit of the priors alone."""
    if not (isinstance(fit, Fit) and fit.settings.get("prior_only")):
        return []
    return ["The fit was made with --prior-only, so this rests on its priors and on no data."]


def extended(fit: Fit, **more: Any) -> Fit:
    """Return the fit with more entries in the named lists and dictionaries."""

    def joined(old: Any, new: Any) -> Any:
        return old | new if isinstance(old, dict) else [*old, *new]

    return dataclasses.replace(fit, **{k: joined(getattr(fit, k), v) for k, v in more.items()})


def draws_of(fit: Fit, name: str) -> np.ndarray:
    """Return a posterior variable with its chains joined: [draw, ...]."""
    values = fit.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def posterior_dataset(variables: dict[str, tuple], coords: dict[str, Any]) -> xr.Dataset:
    """Make a dataset from {name: (dims after chain and draw, values)}. Dims that are None are
    numbered."""
    arrays = {}
    for name, (dims, values) in variables.items():
        numbered = tuple(f"{name}_dim_{i}" for i in range(values.ndim - 2))
        arrays[name] = (("chain", "draw", *(numbered if dims is None else dims)), values)
    data = xr.Dataset(arrays)
    indices = {"chain": np.arange(data.sizes["chain"]), "draw": np.arange(data.sizes["draw"])}
    return data.assign_coords(indices | {key: coords[key] for key in coords if key in data.dims})
