"""The only importer of ArviZ. It hides the differences between ArviZ 0.23 and 1.x."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

_WATCHED = 150  # of a larger site, this many evenly spaced entries are checked for convergence


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """What ArviZ would warn of is read from its results, and reported in plain words."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@functools.cache
def _arviz() -> Any:
    with _quiet():
        return importlib.import_module("arviz")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x."""
    if _arviz().__version__.startswith("0."):
        return _arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _dataset(values: np.ndarray) -> xr.Dataset:
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    return xr.Dataset({"x": (("chain", "draw", "entry"), values)}, coords)


def convergence(sites: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The largest rank-normalised R-hat and the smallest bulk effective sample size."""
    blocks = [value.reshape(*value.shape[:2], -1) for value in sites.values()]
    values = np.concatenate([each[..., :: 1 + each.shape[-1] // _WATCHED] for each in blocks], -1)
    varies = np.ptp(values, axis=(0, 1)) > 0
    if not (np.isfinite(values).all() and varies.any()):
        return 99.0, 0.0
    with _quiet():
        data = _dataset(values[..., varies])
        rhat, ess = _arviz().rhat(data)["x"].values, _arviz().ess(data)["x"].values
    return float(np.nan_to_num(rhat, nan=99, posinf=99).max()), float(np.nan_to_num(ess).min())


class Loo(NamedTuple):
    elpd: float
    unreliable: float  # the share of points whose Pareto k is above 0.7
    result: Any


def loo(log_likelihood: np.ndarray) -> Loo:
    """PSIS leave-one-out from [chain, draw, point]."""
    data = _dataset(log_likelihood)
    with _quiet():
        groups = container({"posterior": data.isel(entry=[0]), "log_likelihood": data})
        result = _arviz().loo(groups, pointwise=True, reff=1.0)
    elpd = result.elpd if hasattr(result, "elpd") else result.elpd_loo
    return Loo(float(elpd), float((np.asarray(result.pareto_k) > 0.7).mean()), result)


def stacking(loos: Mapping[str, Loo]) -> dict[str, float]:
    if len(loos) == 1:
        return dict.fromkeys(loos, 1.0)
    with _quiet():
        table = _arviz().compare({k: v.result for k, v in loos.items()}, method="stacking")
    weights = table["weight"].astype(float).clip(lower=0)
    return {name: float(weights[name] / weights.sum()) for name in loos}
