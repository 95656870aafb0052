"""`bayesbandit.recharging.fit`: from a log to recovery curves and a plan."""

from collections.abc import Sequence
from typing import Any

from bayesbandit.core.errors import check_seed
from bayesbandit.core.usercode import Code
from bayesbandit.curves.fitting import choose_shapes, fit_shapes
from bayesbandit.curves.priors import CurvePrior
from bayesbandit.curves.results import summarise
from bayesbandit.inference.decisions import default_budget
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.recharging.advice import advise
from bayesbandit.recharging.log import read_log
from bayesbandit.tables.table import Table

SHAPES = {
    "flat": "flat",
    "saturating": "exponential",
    "s-shaped": "logistic",
    "step": "step",
    "monotone": "monotone",
}
DEFAULT_SHAPES = ("flat", "saturating", "s-shaped")


def fit(
    data: Any,
    *,
    arm: str | None = None,
    reward: str | None = None,
    delay: str | None = None,
    time: str | None = None,
    unit: str | None = None,
    trials: str | None = None,
    se: str | None = None,
    covariate: str | Sequence[str] | None = None,
    max_delay: int | None = None,
    budget: int | None = None,
    shape: str | Sequence[str] | None = None,
    model: Code | None = None,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each item's recovery curve to a log, given as a path or a pandas or Polars frame.

    The keywords are the flags of `bayesbandit fit recharging`. A column that is not named is
    sought under the keyword's own name. `model` is a NumPyro prior or a file that defines one.
    """
    seed, asked = check_seed(seed), choose_shapes(shape, model, SHAPES, DEFAULT_SHAPES)
    roles = {"arm": arm, "reward": reward, "delay": delay, "time": time}
    table = Table(
        data,
        roles | {"unit": unit, "trials": trials, "se": se},
        covariates=covariate,
        period=period,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    log = read_log(table, max_delay)
    budget, assumed = default_budget(budget, log.usual)
    fits = fit_shapes(log, CurvePrior(rising=True, anchored=False), asked, SHAPES, model, seed)
    settings = {"budget": budget, "max_delay": log.steps}
    result, _ = summarise("recharging", table, log, fits, 1, model, seed, settings)
    return extended(advise(result, budget), advice=assumed)
