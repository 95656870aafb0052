"""`bayesbandit.nudging.fit`: from a log to decay curves and advice."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError, check_number
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.progress import showing_progress
from bayesbandit.curves.fitting import steps
from bayesbandit.curves.fitting.fragility import Advised
from bayesbandit.curves.fitting.moderation import moderated
from bayesbandit.curves.fitting.priors import ModelOptions
from bayesbandit.curves.fitting.results import CurveFit, fit_curves
from bayesbandit.curves.shapes import Shapes
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.inference.user_priors import Prior
from bayesbandit.nudging.advice import decay, plan
from bayesbandit.nudging.advice.results import advise
from bayesbandit.nudging.log import ages_follow_dates, read_log
from bayesbandit.nudging.long_run import shortest_cycle
from bayesbandit.nudging.recent_sends import dependence_on_recent_sends
from bayesbandit.nudging.restoration import Restoration, estimate, with_exposures
from bayesbandit.nudging.shapes import AXIS
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.direct import estimate_directly, with_direct_estimates
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.reading import CURVE_ROLES
from bayesbandit.tables.logs import Format


@dataclass(frozen=True)
class Plan:
    """These say what a nudge is compared with, what it costs, and how it may be replaced."""

    control: str | None = None
    cost: Any = None  # as given, or by arm once the log has been read
    restoration: float | None = None
    renewals: float | None = None
    max_life: int | None = None


_ROLES = *CURVE_ROLES, "age", "variant"
DEFAULTS = Options(dict.fromkeys(_ROLES), Format(), ModelOptions(), Plan())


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
    minimise: bool = False,
    keep_totals: bool = False,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each type's decay curve to a log, and advise what to send and when to replace it.

    The keywords are the flags of `bayesbandit fit nudging`. A column that is not named is sought
    under the keyword's own name.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        The log. The frame may be of pandas or Polars.
    arm, reward : str, optional
        The columns of the nudge's type, and of the outcome before any cost.
    age, time, variant : str, optional
        The column of ages from 0, or those of times and of the individual nudges.
    unit : str, optional
        The column of people or sites.
    trials, se : str, optional
        The column of trials, if rewards count successes, or of the rewards' standard errors.
    available, propensity : str, optional
        The columns that say whether a choice could be made, and the chance of the logged choice.
    covariate, moderator : str or list of str, optional
        Columns to adjust for, and columns on which the curves may depend.
    control : str, optional
        The arm that means no nudge. The curves are then differences from it.
    cost : float or dict, optional
        What a new nudge costs in units of the outcome, as one number or by type.
    restoration : float, optional
        The share of the lost effect that a new nudge restores, if not as the log shows.
    renewals : float, optional
        The most new nudges a round, such as 0.1 for one in ten rounds.
    max_life : int, optional
        The longest cycle to consider, by default the log's.
    shape : str, callable, path or a list of them, optional
        The shapes to weigh: built-in ones by name, or kernel functions or their files.
    prior : dict, Fit, path or a list of them, optional
        Priors by name, each a 90% range or a NumPyro distribution, as in
        `{"half_life": (7, 28)}`. An earlier fit, or its file, is a prior too.
    prior_only : bool
        Whether to draw the curves from the priors alone.
    model : callable or path, optional
        A NumPyro prior over whole curves, in place of the shapes.
    cumulative : bool, optional
        Whether the rewards and trials are running totals, which are then differenced. By default
        they are not, with a warning if they look it.
    minimise : bool
        Whether a lower outcome is better, as with unsubscribes. The curves stay in its units.
    keep_totals : bool
        Whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding : str, optional
        How to read dates, numbers and text. The manual's page on logs lists the values.
    seed : int
        The seed of the sampler.

    Returns
    -------
    Fit
        The posterior of the curves, with the `verdict`, the `advice`, the `plan`, and tables
        such as `summary`.

    Examples
    --------
    >>> from bayesbandit import nudging
    >>> log = nudging.simulate(arms=2, max_life=6, rounds=600).log
    >>> fitted = nudging.fit(log, cost=0.5)
    >>> fitted.arms
    ['nudge-1', 'nudge-2']
    >>> 1 <= fitted.plan["cycle"] <= 6
    True
    """
    options = Options(
        {
            "arm": arm,
            "time": time,
            "available": available,
            "propensity": propensity,
            "covariate": covariate,
            "reward": reward,
            "unit": unit,
            "trials": trials,
            "se": se,
            "moderator": moderator,
            "age": age,
            "variant": variant,
        },
        Format(period, date_order, decimal, encoding, keep_totals),
        ModelOptions(shape, prior, prior_only, model, cumulative, minimise),
        Plan(control, cost, restoration, renewals, max_life),
        seed,
    )
    with showing_progress():
        reading = read(data, options)
    return steps.concluded(reading, _advise, _dated(reading))


def model(data: Any, **keywords: Any) -> Callable[[], None]:
    """Give the NumPyro model of one shape with a log's data bound, for `NUTS`, `SVI` and the like.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        The log, as for `fit`.
    **keywords
        Those of `fit`. The shape is exponential unless another is given.

    Returns
    -------
    callable
        A model of no arguments. Its sites include `curve` [arm, step], `start`, `lasting` and
        `half_life`, in the outcome's units and in rounds, with the arms in the order of `Fit.arms`.

    Examples
    --------
    >>> from numpyro import handlers
    >>> from bayesbandit import nudging
    >>> log = nudging.simulate(arms=2, max_life=6, rounds=600).log
    >>> sites = handlers.trace(handlers.seed(nudging.model(log), 0)).get_trace()
    >>> sites["curve"]["value"].shape
    (2, 6)
    """
    reading = read(data, DEFAULTS.with_keywords(steps.model_keywords(AXIS, fit, keywords)))
    return steps.bound_model(AXIS, _with_restoration(reading)[0])


def read(data: Any, options: Options[ModelOptions, Plan]) -> Reading:
    """Read the log, and check the options against it."""
    asked, cumulative = options.plan, options.model.cumulative
    if asked.restoration is not None:
        asked = replace(asked, restoration=check_number("--restoration", asked.restoration, 0, 1))
    if asked.renewals is not None:
        asked = replace(asked, renewals=check_number("--renewals", asked.renewals, 1e-9))
    control, life = asked.control, asked.max_life
    reading = steps.read_curves(
        AXIS, data, options, lambda x: read_log(x, control, life, cumulative)
    )
    asked = replace(asked, cost=plan.read_costs(asked.cost, reading.log.arms))
    return reading._replace(options=replace(reading.options, plan=asked))


def _with_restoration(reading: Reading) -> tuple[Reading, Restoration | None]:
    """Estimate how much a new nudge restores. If it is only part, the curves allow for that."""
    restoration = None if reading.priors.prior_only else estimate(reading.log)
    # A user's whole prior may be written for the log's ages, so its curves stay by age.
    if restoration is not None and restoration.partial and reading.priors.whole_prior is None:
        reading = reading._replace(log=with_exposures(reading.log, restoration))
    return reading, restoration


def _settings(asked: Plan, log: CurveLog) -> dict[str, Any]:
    """Give the settings that are saved with the fit."""
    life = log.steps if asked.max_life is None else int(asked.max_life)
    costs = None if asked.cost is None else dict(zip(log.arms, asked.cost.tolist(), strict=True))
    settings = {
        "control": None if asked.control is None else str(asked.control),
        "anchored": log.has_effects,
        "cost": costs,
        "max_life": life,
        "by_exposure": log.restoration < 1,
        "restoration": asked.restoration,
        "renewals": asked.renewals,
    }
    if (shortest := shortest_cycle(settings)) > life:
        raise InputError(
            f"--renewals {asked.renewals:g} needs cycles of {shortest:,} rounds, and the "
            f"longest is {life:,}. Give --max-life {shortest} or more, which extrapolates."
        )
    return settings


def _dated(reading: Reading) -> bool:
    """Say whether the ages count periods of the log's dates."""
    return reading.table.dated and ages_follow_dates(reading.log)


def analyse(reading: Reading) -> CurveFit:
    """Fit the curves, the restoration and any moderators to a log that has been read."""
    reading, restoration = _with_restoration(reading)
    _, log, options, spec = reading
    curves = fit_curves(AXIS, reading, _settings(options.plan, log))
    if restoration is not None and log.restoration_cdf is None:  # the curves do not depend on it
        draws = restoration.draws(CHAINS * DRAWS, np.random.default_rng([options.seed, 4]))
        curves.fit.posterior["restoration"] = ("chain", "draw"), draws.reshape(CHAINS, DRAWS)
    if spec.prior_only:
        return curves
    subject = "The effect" if log.has_effects else "How the types compare"
    return curves._replace(fit=moderated(curves.fit, log, log.has_effects, subject))


def _advise(reading: Reading) -> Advised:
    """Fit the log, check it by the direct estimates and for fatigue, and plan."""
    by_person = "unit" in reading.table.used and not reading.priors.prior_only
    with ThreadPoolExecutor(1) as pool:
        direct = pool.submit(estimate_directly, reading.log)
        check = pool.submit(dependence_on_recent_sends, reading.log) if by_person else None
        curves = analyse(reading)
    if reading.log.controlled and not reading.priors.prior_only:
        falling = [kind == "fall" for kind in decay.directions(curves)]
        by_age = curves.mixture.log.restoration == 1
        fit = with_direct_estimates(curves.fit, direct.result(), falling, by_age)
        curves = curves._replace(fit=fit)
    period = (reading.table.period or "1d") if _dated(reading) else None
    return advise(curves, reading.options.plan.cost, period, check.result() if check else None)
