"""A fit of fatigue: its posterior, its curves, and what it keeps of the log."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.curves.fitting.checksums import checksums
from bayesbandit.curves.fitting.setup import EXPECTED
from bayesbandit.curves.fitting.weighing import Draws, ShapeFits
from bayesbandit.fatigue.log import outcomes_of
from bayesbandit.fatigue.setup import Setup
from bayesbandit.inference.sampling import sample_stats
from bayesbandit.models.dose import KNOTS, next_dose
from bayesbandit.results.fit import Fit, posterior_dataset
from bayesbandit.results.intervals import interval
from bayesbandit.summaries.doses import DoseLog, cells, clusters_of

_DIMS = {
    "effect": ("arm", "dose"),
    "baseline": ("dose",),
    "leaving": ("option", "dose"),
    **dict.fromkeys(["start", "lasting", "leaving_by_send"], ("arm",)),
}
_BINS = 4  # of the dose, in which the effect is estimated directly


def _dataset(draws: Draws, coords: dict[str, Any]) -> xr.Dataset:
    """Where `flat` is 1, the parameters of the dose do nothing, and keep their priors."""
    sites = {name: draws.site(name) for name in draws.names if not name.startswith("_")}
    sites.setdefault("leaving", np.zeros((*draws.shape.shape, len(coords["option"]), len(KNOTS))))
    sites["flat"] = (draws.shape == "flat").astype(np.int8)
    return posterior_dataset({x: (_DIMS.get(x), each) for x, each in sites.items()}, coords)


def _arviz_groups(fits: ShapeFits[Setup], coords: dict, seed: int) -> dict[str, xr.Dataset]:
    """Their points are the summaries. The log likelihood leaves out who left."""
    log, count, rng = (
        fits.setup.pilot.summaries,
        fits.setup.reduced.count,
        np.random.default_rng(seed),
    )
    estimates = log.estimates[:count]

    def moments(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        sd = np.hypot(log.errors[:count], draws.site("misfit")[..., None])
        return draws.site(EXPECTED)[..., :count], sd

    def of_points(values: np.ndarray) -> xr.Dataset:
        return posterior_dataset({"summary": (("point",), values)}, {})

    mean, sd = moments(fits.posterior)
    density = -(((estimates - mean) / sd) ** 2 + np.log(2 * np.pi)) / 2 - np.log(sd)
    return {
        "prior": _dataset(fits.prior, coords).isel(chain=[0]),
        "prior_predictive": of_points(rng.normal(*moments(fits.prior))[:1]),
        "posterior_predictive": of_points(rng.normal(mean, sd)),
        "observed_data": xr.Dataset({"summary": ("point", estimates)}),
    } | ({"log_likelihood": of_points(density)} if fits.runs else {})


def _curve_table(posterior: xr.Dataset, highest: float) -> pd.DataFrame:
    """Give each option's curves. The control's `mean` is the baseline, and a type's its effect."""
    stacked = posterior[["effect", "baseline", "leaving"]].stack(sample=("chain", "draw"))
    effect, baseline, leaving = (np.moveaxis(each.values, -1, 0) for each in stacked.values())
    options = posterior["option"].values
    table = {
        "arm": options.repeat(len(KNOTS)),
        "dose": np.tile(KNOTS, len(options)),
        **interval(np.concatenate([effect, baseline[:, None]], 1)).columns(),
        **(interval(leaving).columns("leaving") if leaving.any() else {}),
    }
    return pd.DataFrame(table).assign(extrapolated=lambda rows: rows["dose"] > highest)


def _observed(setup: Setup, dose: np.ndarray) -> pd.DataFrame:
    """Estimate each type's effect in each quarter of the doses, with no model but the dose."""
    log, rows = setup.log, []
    quarter = np.searchsorted(np.quantile(dose, np.arange(1, _BINS) / _BINS), dose)
    centred = np.nan_to_num(
        log.outcome - log.by_person(np.nan_to_num(log.outcome), log.seen)[log.unit]
    )
    for at, arm in enumerate(log.arms):
        for each in np.unique(quarter):
            used = (quarter == each) & log.seen & log.free & ((log.option == at) | ~log.sent)
            if min((used & log.sent).sum(), (used & ~log.sent).sum()) < 10:
                continue
            luck = setup.reduced.luck[used, at] - setup.reduced.luck[used, at].mean()
            if (moved := luck @ log.sent[used]) > 1:
                estimate = luck @ centred[used] / moved
                residual = centred[used] - estimate * log.sent[used]
                by_person = np.bincount(clusters_of(log)[used], luck * (residual - residual.mean()))
                rows.append((arm, dose[used].mean(), estimate, np.linalg.norm(by_person) / moved))
    return pd.DataFrame(rows, columns=["arm", "dose", "estimate", "se"])


def _constant_data(setup: Setup, dose: np.ndarray, half_life: float, coords: dict) -> xr.Dataset:
    """Gather what learners, `next` and later fits need to know of the log."""
    log: DoseLog = setup.log
    last, counts = log.last, not setup.spec.prior_only
    idle = log.round.max() - log.round[last]
    visits = cells(dose[log.seen], log.option[log.seen], len(log.arms) + 1).sum(1)
    variables = {
        "noise": setup.reduced.residual[log.seen].std() or setup.pilot.sd,
        "rates": setup.pilot.bounds[1] == 1,
        "visits": (("option", "dose"), counts * visits.reshape(-1, len(KNOTS))),
        "rounds": log.rounds,
        "unit_name": ("unit", log.names),
        "unit_dose": (
            "unit",
            next_dose(dose, log.sent, half_life)[last] * 0.5 ** (idle / half_life),
        ),
        "unit_left": ("unit", np.zeros(last.sum(), bool) if log.left is None else log.left[last]),
        "checksums": checksums(outcomes_of(log) if counts else None, setup.spec.earlier),
    }
    return xr.Dataset(variables, coords)


def as_fit(fits: ShapeFits[Setup], settings: dict[str, Any]) -> Fit:
    """Make the fit, which lacks only its checks and its advice."""
    setup, log = fits.setup, fits.setup.log
    labels = np.array([*log.arms, settings["control"]], object)
    coords = {"arm": labels[:-1], "option": labels, "dose": KNOTS}
    posterior = _dataset(fits.posterior, coords)
    half_life = float(posterior["half_life"].median())
    dose, stats = log.dose(half_life), sample_stats(fits.path, fits.posterior.shape.shape)
    observed = _observed(setup, dose)
    return Fit(
        family="fatigue",
        rows=len(dose),
        advice=[],
        warnings=[],
        assumptions=[],
        diagnostics=fits.diagnostics._asdict(),
        findings={"shape_weights": fits.weights, "shape_scores": fits.scores},
        settings=settings,
        tables={
            "curves": _curve_table(posterior, np.quantile(dose, 0.99)),
            "observed": observed[:0] if setup.spec.prior_only else observed,
            "priors": setup.prior_table(fits.prior.site),
        },
        posterior=posterior,
        sample_stats=posterior_dataset({x: ((), each) for x, each in stats.items()}, {}),
        constant_data=_constant_data(setup, dose, half_life, coords),
        _more_groups=_arviz_groups(fits, coords, settings["seed"]),
    )
