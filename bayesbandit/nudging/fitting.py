"""`bayesbandit.nudging.fit`: from a log to decay curves and advice."""

from collections.abc import Sequence
from typing import Any

from bayesbandit.core.errors import announced, check_seed
from bayesbandit.core.usercode import Code
from bayesbandit.curves.fitting import choose_shapes, fit_shapes
from bayesbandit.curves.priors import CurvePrior
from bayesbandit.curves.results import summarise
from bayesbandit.inference.fit import Fit
from bayesbandit.nudging import advice
from bayesbandit.nudging.log import read_log
from bayesbandit.tables.table import Table

SHAPES = {
    name: name
    for name in ("flat", "exponential", "logistic", "linear", "power-law", "weibull", "monotone")
}
DEFAULT_SHAPES = ("flat", "exponential", "logistic", "power-law")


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
    control: the arm that means no nudge. Curves are then differences from it.
    cost: what a new nudge costs in units of the outcome, as one number or by type.
    max_life: the longest cycle to consider, by default the log's.
    shape, model: the built-in shapes to weigh, or a NumPyro prior or a file that defines one.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    seed, asked = check_seed(seed), choose_shapes(shape, model, SHAPES, DEFAULT_SHAPES)
    roles = {"arm": arm, "reward": reward, "age": age, "time": time, "variant": variant}
    table = Table(
        data,
        roles | {"unit": unit, "trials": trials, "se": se},
        covariates=covariate,
        period=period,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    log = read_log(table, control, max_life)
    costs = advice.read_costs(cost, log.arms)
    prior = CurvePrior(rising=False, anchored=log.controlled or log.kind == "estimates")
    fits = fit_shapes(log, prior, asked, SHAPES, model, seed)
    settings = {
        "control": None if control is None else str(control),
        "anchored": prior.anchored,
        "cost": None if costs is None else dict(zip(log.arms, costs.tolist(), strict=True)),
        "max_life": log.steps,
    }
    result, by_shape = summarise("nudging", table, log, fits, 0, model, seed, settings)
    return announced(advice.advise(result, costs, by_shape))
