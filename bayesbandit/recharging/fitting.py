"""`bayesbandit.recharging.fit`: from a log to recovery curves and a plan."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from bayesbandit.core.errors import announced, check_seed, warn
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.progress import showing_progress
from bayesbandit.core.wording import spoken
from bayesbandit.curves.fitting import change
from bayesbandit.curves.fitting.moderation import moderated
from bayesbandit.curves.fitting.priors import ModelOptions, choose
from bayesbandit.curves.fitting.results import Curves, before_the_data, fit_curves
from bayesbandit.curves.fitting.setup import Setup, model_keywords
from bayesbandit.curves.shapes import Shapes, choose_shapes
from bayesbandit.decisions.budgets import default_budget
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.inference.user_priors import Prior
from bayesbandit.recharging.advice import advise, by_person
from bayesbandit.recharging.log import read_log
from bayesbandit.recharging.problem import AXIS
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.words import doubts_first, in_own_words
from bayesbandit.summaries.log import CurveColumns
from bayesbandit.tables.logs import Format, open_log

_WORDS = {
    "rise": "recovery",
    "fall": "a fall with rest",
    "hump": "recovery and then a fall",
    "dip": "a fall and then recovery",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlayColumns(CurveColumns):
    delay: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """By when an item has recovered, and how many play in a round."""

    max_delay: int | None = None
    budget: int | None = None


DEFAULTS = Options(PlayColumns(), Format(), ModelOptions(), Plan())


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
    shape: Shapes = None,
    prior: Prior = None,
    prior_only: bool = False,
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
    shape: the shapes to weigh: built-in ones by name, or kernel functions or their files.
    prior: priors by name, each a 90% range or a NumPyro distribution, as in
        {"half_life": (7, 28)}; or an earlier fit or its file; or a list of both.
    prior_only: whether to draw the curves from the priors alone.
    model: instead of the shapes, a NumPyro prior over whole curves, or a file that defines one.
    cumulative: whether the rewards and trials are running totals, which are then differenced. By
        default they are not, with a warning if they look it.
    keep_totals: whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    options = Options(
        PlayColumns(
            delay=delay,
            arm=arm,
            reward=reward,
            time=time,
            unit=unit,
            trials=trials,
            se=se,
            available=available,
            propensity=propensity,
            covariate=covariate,
            moderator=moderator,
        ),
        Format(
            period=period,
            date_order=date_order,
            decimal=decimal,
            encoding=encoding,
            keep_totals=keep_totals,
        ),
        ModelOptions(
            shape=shape, prior=prior, prior_only=prior_only, model=model, cumulative=cumulative
        ),
        Plan(max_delay=max_delay, budget=budget),
        seed,
    )
    with showing_progress():
        found = analyse(read(data, options)).fit
    return announced(found)


def model(data: Any, **keywords: Any) -> Callable[[], None]:
    """The NumPyro model of one shape, with a log's data bound, for `NUTS`, `Predictive` or `SVI`.

    `data` and the `keywords` are those of `fit`. The shape is saturating unless another is given.
    The model takes no arguments. Its sites include `curve` [arm, step], `start`, `lasting` and
    `half_life`, in the outcome's units and in rounds, with the arms in the order of `Fit.arms`.
    """
    reading = read(data, DEFAULTS.with_keywords(model_keywords(fit, AXIS, keywords)))
    warn(*map(spoken, reading.table.notes))
    return Setup.of(AXIS, reading.log, reading.priors).one_model()


def read(data: Any, options: Options[ModelOptions, Plan]) -> Reading:
    options = dataclasses.replace(options, seed=check_seed(options.seed))
    choose_shapes(options.model.shape, options.model.model, AXIS)
    table = open_log(data, options.columns, options.format)
    log = read_log(table, options.plan.max_delay, options.model.cumulative)
    table.release()
    return Reading(table, log, options, choose(AXIS, log, options.model))


def analyse(reading: Reading) -> Curves:
    table, log, options, priors = reading
    budget, assumed = default_budget(options.plan.budget, log.usual)
    settings = {"budget": budget, "max_delay": log.steps}
    curves = fit_curves(Setup.of(AXIS, log, priors), table, options, settings)
    found = advise(curves.fit, budget)
    if priors.prior_only:
        found = before_the_data(found, AXIS.name)
    else:
        verdict = change.in_words(curves.change, log.arms, _WORDS, "rise", "delay", 1)
        found = extended(found, advice=[verdict, *assumed])
        found = by_person(moderated(found, log, False, "How the items compare"), budget)
    found = doubts_first(found, table)
    return curves._replace(
        fit=in_own_words(found, table, table.dated and "delay" not in table.used)
    )
