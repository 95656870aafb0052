"""`bayesbandit.recharging.fit`: from a log to recovery curves and a plan."""

from collections.abc import Sequence
from typing import Any

from bayesbandit.core.errors import announced, check_seed
from bayesbandit.core.fingerprint import Code
from bayesbandit.curves import change
from bayesbandit.curves.fitting import choose_shapes, fit_shapes
from bayesbandit.curves.log import ROLES
from bayesbandit.curves.moderation import moderated
from bayesbandit.curves.results import Axis, Curves, summarise
from bayesbandit.inference.budgets import default_budget
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.inference.scoring import Reading
from bayesbandit.inference.words import doubts_first, in_own_words
from bayesbandit.recharging.fitting.advice import advise, by_person
from bayesbandit.recharging.fitting.log import read_log
from bayesbandit.recharging.problem import PRIOR
from bayesbandit.tables.logs import open_log

SHAPES = {
    "flat": "flat",
    "saturating": "exponential",
    "s-shaped": "logistic",
    "step": "step",
    "monotone": "monotone",
    "smooth": "smooth",
}
DEFAULT_SHAPES = ("flat", "saturating", "s-shaped")
_AXIS = Axis("recharging", "delay", first=1, rising=True)
_WORDS = {
    "rise": "recovery",
    "fall": "a fall with rest",
    "hump": "recovery and then a fall",
    "dip": "a fall and then recovery",
}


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
    available: str | None = None,
    propensity: str | None = None,
    covariate: str | Sequence[str] | None = None,
    moderator: str | Sequence[str] | None = None,
    max_delay: int | None = None,
    budget: int | None = None,
    shape: str | Sequence[str] | None = None,
    model: Code | None = None,
    cumulative: bool | None = None,
    keep_totals: bool = False,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each item's recovery curve to a log, given as a path or a pandas or Polars frame.

    The keywords are the flags of `bayesbandit fit recharging`. A column that is not named is sought
    under the keyword's own name.

    arm, reward: the columns of the item, and of the outcome.
    delay, time: the column of rounds since the item's last play, from 1, or of times.
    unit, covariate: the column of people or sites, and one or more columns to adjust for.
    trials, se: the column of trials if rewards count successes, or of their standard errors.
    available, propensity: the columns that say whether a choice could be made, and the chance of
        the choice that the row logs.
    moderator: one or more columns on which the payoffs may depend.
    max_delay: the delay by which recovery is complete, by default from the log.
    budget: how many items play a round, by default as in the log's average round.
    shape, model: the built-in shapes to weigh, or a NumPyro prior or a file that defines one.
    cumulative: whether the rewards and trials are running totals, which are then differenced. By
        default they are not, with a warning if they look it.
    keep_totals: whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    return announced(analyse(read(locals())).fit)


def read(given: dict[str, Any]) -> Reading:
    flags: dict[str, Any] = given | {"seed": check_seed(given["seed"])}
    choose_shapes(flags["shape"], flags["model"], SHAPES, DEFAULT_SHAPES)
    table = open_log(flags, ("delay", *ROLES))
    log = read_log(table, flags["max_delay"], flags["cumulative"])
    table.release()
    return Reading(table, log, flags)


def analyse(reading: Reading) -> Curves:
    table, log, flags = reading
    (budget, assumed), model, seed = (
        default_budget(flags["budget"], log.usual),
        flags["model"],
        flags["seed"],
    )
    asked = choose_shapes(flags["shape"], model, SHAPES, DEFAULT_SHAPES)
    fits = fit_shapes(log, PRIOR.curves, asked, SHAPES, model, seed)
    settings = {"budget": budget, "max_delay": log.steps}
    curves = summarise(_AXIS, table, log, fits, model, seed, settings)
    verdict = change.in_words(curves.change, log.arms, _WORDS, "rise", "delay", 1)
    found = extended(advise(curves.fit, budget), advice=[verdict, *assumed])
    found = moderated(found, log, False, "How the items compare")
    found = doubts_first(by_person(found, budget), table)
    return curves._replace(
        fit=in_own_words(found, table, table.dated and "delay" not in table.used)
    )
