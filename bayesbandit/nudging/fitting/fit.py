"""`bayesbandit.nudging.fit`: from a log to decay curves and advice."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError, announced, check_number, check_seed
from bayesbandit.core.fingerprint import Code
from bayesbandit.curves.checks import staggered
from bayesbandit.curves.direct import Estimated, beside, estimate_directly
from bayesbandit.curves.fitting import choose_shapes, fit_shapes
from bayesbandit.curves.log import ROLES
from bayesbandit.curves.moderation import moderated
from bayesbandit.curves.priors import CurvePrior
from bayesbandit.curves.results import Axis, Curves, summarise
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.inference.scoring import Reading
from bayesbandit.inference.words import doubts_first, in_own_words
from bayesbandit.nudging.fitting import advice, decay
from bayesbandit.nudging.fitting import restoration as restoring
from bayesbandit.nudging.fitting.log import counts_dates, read_log
from bayesbandit.nudging.fitting.planned import shortest_cycle
from bayesbandit.nudging.problem import PRIOR
from bayesbandit.tables.logs import open_log

DEFAULT_SHAPES = ("flat", *PRIOR.shapes)
SHAPES = {
    name: name for name in (*DEFAULT_SHAPES, "linear", "weibull", "step", "monotone", "smooth")
}
_AXIS = Axis("nudging", "age", first=0, rising=False)


def _advised(curves: Curves, costs: Any, period: str | None, direct: dict[str, Estimated]) -> Fit:
    log = curves.mixture.log
    unranked = curves.mixture.fits.reduced.confounded and not log.controlled and staggered(log)
    fit = advice.advise(curves.fit, costs, curves.by_shape, unranked)
    anchored = fit.settings["anchored"]
    fit = advice.by_person(
        moderated(fit, log, anchored, "The effect" if anchored else "How the types compare"), costs
    )
    summary = fit.summary.join(decay.describe(curves))
    fit = extended(fit, tables={"summary": summary}, advice=decay.in_words(curves, summary, period))
    falling = [kind == "fall" for kind in decay.directions(curves)]
    return beside(fit, direct, falling, log.restoration[0] == 1) if log.controlled else fit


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
    cost: advice.Cost = None,
    restoration: float | None = None,
    renewals: float | None = None,
    max_life: int | None = None,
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
    for name, *bounds in (("restoration", 0, 1), ("renewals", 1e-9)):
        if flags[name] is not None:
            flags[name] = check_number(f"--{name}", flags[name], *bounds)
    table = open_log(flags, ("age", "variant", *ROLES))
    log = read_log(table, flags["control"], flags["max_life"], flags["cumulative"])
    table.release()
    return Reading(table, log, flags | {"cost": advice.read_costs(flags["cost"], log.arms)})


def analyse(reading: Reading) -> Curves:
    table, log, flags = reading
    model, seed, costs, control = (flags[name] for name in ("model", "seed", "cost", "control"))
    prior = CurvePrior(rising=False, anchored=log.controlled or log.kind == "estimates")
    restores = restoring.estimate(log)
    # A user's prior may be written for the log's ages, so its curves stay by age.
    if restores is not None and restores.partial and model is None:
        log = restoring.with_exposures(log, restores)
    life = log.steps if flags["max_life"] is None else int(flags["max_life"])
    if (shortest := shortest_cycle(flags)) > life:
        raise InputError(
            f"--renewals {flags['renewals']:g} needs cycles of {shortest:,} rounds, and the "
            f"longest is {life:,}. Give --max-life {shortest} or more, which extrapolates."
        )
    with ThreadPoolExecutor(1) as pool:
        direct = pool.submit(estimate_directly, log)
        asked = choose_shapes(flags["shape"], model, SHAPES, DEFAULT_SHAPES)
        fits = fit_shapes(log, prior, asked, SHAPES, model, seed)
    settings = {
        "control": None if control is None else str(control),
        "anchored": prior.anchored,
        "cost": None if costs is None else dict(zip(log.arms, costs.tolist(), strict=True)),
        "max_life": life,
        "by_exposure": log.restoration[0] < 1,
        **{name: flags[name] for name in ("restoration", "renewals")},
    }
    curves = summarise(_AXIS, table, log, fits, model, seed, settings)
    if restores is not None:
        draws = restores.draws(CHAINS * DRAWS, np.random.default_rng([seed, 4])).reshape(CHAINS, -1)
        posterior = curves.fit.posterior.assign(restoration=(("chain", "draw"), draws))
        curves = curves._replace(fit=dataclasses.replace(curves.fit, posterior=posterior))
    length = table.period or "1d" if table.dated and counts_dates(log) else None
    advised = _advised(curves, costs, length, direct.result())
    return curves._replace(
        fit=in_own_words(doubts_first(advised, table), table, length is not None)
    )
