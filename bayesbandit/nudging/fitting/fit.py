"""`bayesbandit.nudging.fit`: from a log to decay curves and advice."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bayesbandit.core.errors import announced, check_seed
from bayesbandit.core.fingerprint import Code
from bayesbandit.curves.checks import staggered
from bayesbandit.curves.direct import Estimated, beside, estimate_directly
from bayesbandit.curves.fitting import choose_shapes, fit_shapes
from bayesbandit.curves.priors import CurvePrior
from bayesbandit.curves.results import Axis, Curves, summarise
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.nudging.fitting import advice, decay
from bayesbandit.nudging.fitting.log import counts_dates, read_log
from bayesbandit.nudging.problem import PRIOR
from bayesbandit.tables.table import Table

DEFAULT_SHAPES = ("flat", *PRIOR.shapes)
SHAPES = {name: name for name in (*DEFAULT_SHAPES, "linear", "weibull", "monotone", "smooth")}
_AXIS = Axis("nudging", "age", first=0, rising=False)


def _advised(curves: Curves, costs: Any, period: str | None, direct: dict[str, Estimated]) -> Fit:
    log = curves.mixture.log
    unranked = curves.mixture.fits.reduced.confounded and not log.controlled and staggered(log)
    fit = advice.advise(curves.fit, costs, curves.by_shape, unranked)
    summary = fit.summary.join(decay.describe(curves))
    fit = extended(fit, tables={"summary": summary}, advice=decay.in_words(curves, summary, period))
    falling = [kind == "fall" for kind in decay.directions(curves)]
    return beside(fit, direct, falling) if log.controlled else fit


def fit(
    data: Any,
    *,
    arm: str | None = None,
    reward: str | None = None,
    age: str | None = None,
    time: str | None = None,
    variant: str | None = None,
    unit: str | None = None,
    trials: str | None = None,
    se: str | None = None,
    available: str | None = None,
    propensity: str | None = None,
    covariate: str | Sequence[str] | None = None,
    control: str | None = None,
    cost: advice.Cost = None,
    max_life: int | None = None,
    shape: str | Sequence[str] | None = None,
    model: Code | None = None,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each type's decay curve to a log, given as a path or a pandas or Polars frame.

    The keywords are the flags of `bayesbandit fit nudging`. A column that is not named is sought
    under the keyword's own name.

    arm, reward: the columns of the nudge's type, and of the outcome before any cost.
    age, time, variant: the column of ages from 0, or of times and of the individual nudges.
    unit, covariate: the column of people or sites, and one or more columns to adjust for.
    trials, se: the column of trials if rewards count successes, or of their standard errors.
    available, propensity: the columns that say whether a choice could be made, and the chance of
        the choice that the row logs.
    control: the arm that means no nudge. Curves are then differences from it.
    cost: what a new nudge costs in units of the outcome, as one number or by type.
    max_life: the longest cycle to consider, by default the log's.
    shape, model: the built-in shapes to weigh, or a NumPyro prior or a file that defines one.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    seed, asked = check_seed(seed), choose_shapes(shape, model, SHAPES, DEFAULT_SHAPES)
    roles = {"arm": arm, "reward": reward, "age": age, "time": time, "variant": variant}
    roles |= {"unit": unit, "trials": trials, "se": se}
    table = Table(
        data,
        roles | {"available": available, "propensity": propensity},
        covariates=covariate,
        period=period,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    log = read_log(table, control, max_life)
    table.release()
    costs = advice.read_costs(cost, log.arms)
    prior = CurvePrior(rising=False, anchored=log.controlled or log.kind == "estimates")
    with ThreadPoolExecutor(1) as pool:
        direct = pool.submit(estimate_directly, log)
        fits = fit_shapes(log, prior, asked, SHAPES, model, seed)
    settings = {
        "control": None if control is None else str(control),
        "anchored": prior.anchored,
        "cost": None if costs is None else dict(zip(log.arms, costs.tolist(), strict=True)),
        "max_life": log.steps,
    }
    curves = summarise(_AXIS, table, log, fits, model, seed, settings)
    length = period or "1d" if table.dated and counts_dates(log) else None
    return announced(_advised(curves, costs, length, direct.result()))
