"""`bayesbandit.nudging.fit`: from a log to decay curves and advice."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError, announced, check_number, check_seed, warn
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.progress import showing_progress
from bayesbandit.core.wording import spoken
from bayesbandit.curves.fitting.checks import staggered
from bayesbandit.curves.fitting.moderation import moderated
from bayesbandit.curves.fitting.priors import ModelOptions, choose
from bayesbandit.curves.fitting.results import Curves, before_the_data, fit_curves
from bayesbandit.curves.fitting.setup import Setup, model_keywords
from bayesbandit.curves.shapes import Shapes, choose_shapes
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.inference.user_priors import Prior
from bayesbandit.nudging import restoration as restoring
from bayesbandit.nudging.advice import decay, plan
from bayesbandit.nudging.log import counts_dates, read_log
from bayesbandit.nudging.long_run import shortest_cycle
from bayesbandit.nudging.problem import AXIS
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.words import doubts_first, in_own_words
from bayesbandit.summaries.direct import Estimated, beside, estimate_directly
from bayesbandit.summaries.log import CurveColumns
from bayesbandit.tables.logs import Format, open_log


@dataclasses.dataclass(frozen=True, kw_only=True)
class NudgeColumns(CurveColumns):
    age: str | None = None
    variant: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """What a nudge is compared with, what it costs, and how it may be replaced."""

    control: str | None = None
    cost: Any = None  # as given, or by arm once the log has been read
    restoration: float | None = None
    renewals: float | None = None
    max_life: int | None = None


DEFAULTS = Options(NudgeColumns(), Format(), ModelOptions(), Plan())


def _advised(curves: Curves, costs: Any, period: str | None, direct: dict[str, Estimated]) -> Fit:
    log = curves.mixture.log
    unranked = curves.mixture.reduced.confounded and not log.controlled and staggered(log)
    fit = plan.advise(curves.fit, costs, curves.by_shape, unranked)
    if curves.mixture.setup.chosen.prior_only:
        fit = extended(fit, tables={"summary": fit.summary.join(decay.describe(curves))})
        return before_the_data(fit, AXIS.name)
    anchored = fit.settings["anchored"]
    fit = plan.by_person(
        moderated(fit, log, anchored, "The effect" if anchored else "How the types compare"), costs
    )
    summary = fit.summary.join(decay.describe(curves))
    fit = extended(fit, tables={"summary": summary}, advice=decay.in_words(curves, summary, period))
    falling = [kind == "fall" for kind in decay.directions(curves)]
    return beside(fit, direct, falling, log.restoration == 1) if log.controlled else fit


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
    moderator: str | Sequence[str] | None = None,
    control: str | None = None,
    cost: plan.Cost = None,
    restoration: float | None = None,
    renewals: float | None = None,
    max_life: int | None = None,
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
    """Fit each type's decay curve to a log, given as a path or a pandas or Polars frame.

    The keywords are the flags of `bayesbandit fit nudging`. A column that is not named is sought
    under the keyword's own name.

    arm, reward: the columns of the nudge's type, and of the outcome before any cost.
    age, time, variant: the column of ages from 0, or of times and of the individual nudges.
    unit, covariate: the column of people or sites, and one or more columns to adjust for.
    trials, se: the column of trials if rewards count successes, or of their standard errors.
    available, propensity: the columns that say whether a choice could be made, and the chance of
        the choice that the row logs.
    moderator: one or more columns on which the size of the effect may depend.
    control: the arm that means no nudge. Curves are then differences from it.
    cost: what a new nudge costs in units of the outcome, as one number or by type.
    restoration: the share of the lost effect that a new nudge restores, if not as the log shows.
    renewals: the most new nudges a round, such as 0.1 for one in ten rounds.
    max_life: the longest cycle to consider, by default the log's.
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
        NudgeColumns(
            age=age,
            variant=variant,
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
        Plan(
            control=control,
            cost=cost,
            restoration=restoration,
            renewals=renewals,
            max_life=max_life,
        ),
        seed,
    )
    with showing_progress():
        found = analyse(read(data, options)).fit
    return announced(found)


def model(data: Any, **keywords: Any) -> Callable[[], None]:
    """The NumPyro model of one shape, with a log's data bound, for `NUTS`, `Predictive` or `SVI`.

    `data` and the `keywords` are those of `fit`. The shape is exponential unless another is given.
    The model takes no arguments. Its sites include `curve` [arm, step], `start`, `lasting` and
    `half_life`, in the outcome's units and in rounds, with the arms in the order of `Fit.arms`.
    """
    reading = read(data, DEFAULTS.with_keywords(model_keywords(fit, AXIS, keywords)))
    warn(*map(spoken, reading.table.notes))
    return _set_up(reading)[0].one_model()


def read(data: Any, options: Options[ModelOptions, Plan]) -> Reading:
    asked, seed = options.plan, check_seed(options.seed)
    choose_shapes(options.model.shape, options.model.model, AXIS)
    if asked.restoration is not None:
        asked = dataclasses.replace(
            asked, restoration=check_number("--restoration", asked.restoration, 0, 1)
        )
    if asked.renewals is not None:
        asked = dataclasses.replace(
            asked, renewals=check_number("--renewals", asked.renewals, 1e-9)
        )
    table = open_log(data, options.columns, options.format)
    log = read_log(table, asked.control, asked.max_life, options.model.cumulative)
    table.release()
    asked = dataclasses.replace(asked, cost=plan.read_costs(asked.cost, log.arms))
    options = dataclasses.replace(options, plan=asked, seed=seed)
    return Reading(table, log, options, choose(AXIS, log, options.model))


def _set_up(reading: Reading) -> tuple[Setup, restoring.Restoration | None]:
    """With what the log's replacements show of the restoration, if it has any."""
    log, chosen = reading.log, reading.priors
    restores = None if chosen.prior_only else restoring.estimate(log)
    # A user's whole prior may be written for the log's ages, so its curves stay by age.
    if restores is not None and restores.partial and chosen.own is None:
        log = restoring.with_exposures(log, restores)
    return Setup.of(AXIS, log, chosen), restores


def analyse(reading: Reading) -> Curves:
    table, options, asked = reading.table, reading.options, reading.options.plan
    (setup, restores), costs, control = _set_up(reading), asked.cost, asked.control
    log = setup.log
    life = log.steps if asked.max_life is None else int(asked.max_life)
    if (shortest := shortest_cycle(vars(asked))) > life:
        raise InputError(
            f"--renewals {asked.renewals:g} needs cycles of {shortest:,} rounds, and the "
            f"longest is {life:,}. Give --max-life {shortest} or more, which extrapolates."
        )
    settings = {
        "control": None if control is None else str(control),
        "anchored": bool(setup.prepared.pilot.is_effect),
        "cost": None if costs is None else dict(zip(log.arms, costs.tolist(), strict=True)),
        "max_life": life,
        "by_exposure": log.restoration < 1,
        **{"restoration": asked.restoration, "renewals": asked.renewals},
    }
    with ThreadPoolExecutor(1) as pool:
        direct = pool.submit(estimate_directly, log)
        curves = fit_curves(setup, table, options, settings)
    if restores is not None and log.restored is None:  # the curves do not depend on it
        draws = restores.draws(CHAINS * DRAWS, np.random.default_rng([options.seed, 4]))
        restoration = ("chain", "draw"), draws.reshape(CHAINS, DRAWS)
        posterior = curves.fit.posterior.assign(restoration=restoration)
        curves = curves._replace(fit=dataclasses.replace(curves.fit, posterior=posterior))
    length = table.period or "1d" if table.dated and counts_dates(log) else None
    advised = _advised(curves, costs, length, direct.result())
    return curves._replace(
        fit=in_own_words(doubts_first(advised, table), table, length is not None)
    )
