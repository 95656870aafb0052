"""`bayesbandit.recharging.fit`: from a log to recovery curves and a plan."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesbandit.core.fingerprint import Code
from bayesbandit.core.progress import showing_progress
from bayesbandit.curves.fitting import steps
from bayesbandit.curves.fitting.change import change_in_words
from bayesbandit.curves.fitting.fragility import Advised
from bayesbandit.curves.fitting.moderation import moderated
from bayesbandit.curves.fitting.priors import ModelOptions
from bayesbandit.curves.fitting.results import CurveFit, fit_curves
from bayesbandit.curves.shapes import Shapes
from bayesbandit.decisions.budgets import default_budget
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.inference.user_priors import Prior
from bayesbandit.recharging.advice import advise, ceiling
from bayesbandit.recharging.log import read_log
from bayesbandit.recharging.shapes import AXIS
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.summaries.reading import CURVE_ROLES
from bayesbandit.tables.logs import Format

_AMONG_PLAYS = (
    "This assumes that plays were assigned at random, and does not show that a play beats no play."
)
_WORDS = {
    "sought": "recovery",
    "rise": "recovery",
    "fall": "a fall with rest",
    "hump": "recovery and then a fall",
    "dip": "a fall and then recovery",
}
_IF_MINIMISED = {
    "sought": "recovery",
    "fall": "recovery",
    "rise": "a rise with rest",
    "dip": "recovery and then a rise",
    "hump": "a rise and then recovery",
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """These say by when an item has recovered, how many play a round, and what is no play."""

    max_delay: int | None = None
    budget: int | None = None
    control: str | None = None


_ROLES = *CURVE_ROLES, "delay"
DEFAULTS = Options(dict.fromkeys(_ROLES), Format(), ModelOptions(), Plan())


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
    control: str | None = None,
    max_delay: int | None = None,
    budget: int | None = None,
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
    """Fit each item's recovery curve to a log, and advise what to show and how long to rest it.

    The keywords are the flags of `bayesbandit fit recharging`. A column that is not named is sought
    under the keyword's own name.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        The log. The frame may be of pandas or Polars.
    arm, reward : str, optional
        The columns of the item, and of the outcome.
    delay, time : str, optional
        The column of rounds since the item's last play, from 1, or that of times.
    unit : str, optional
        The column of people or sites.
    trials, se : str, optional
        The column of trials, if rewards count successes, or of the rewards' standard errors.
    available, propensity : str, optional
        The columns that say whether a choice could be made, and the chance of the logged choice.
    covariate, moderator : str or list of str, optional
        Columns to adjust for, and columns on which the curves may depend.
    control : str, optional
        The arm that means no play. Its rows count as rounds of rest, and are not fitted.
    max_delay : int, optional
        The delay by which recovery is complete, by default from the log.
    budget : int, optional
        How many items play a round, by default as in the log's average round.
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
        Whether a lower outcome is better, as with skips. Rest is then expected to lower it, and
        every slot is filled. The curves stay in its units.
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
        such as `schedule`.

    Examples
    --------
    >>> from bayesbandit import recharging
    >>> log = recharging.simulate(arms=2, budget=1, rounds=600).log.dropna()
    >>> fitted = recharging.fit(log, max_delay=6, budget=1)
    >>> fitted.arms
    ['item-1', 'item-2']
    >>> list(fitted.schedule)
    ['round', 'arm', 'delay', 'payoff']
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
            "delay": delay,
        },
        Format(period, date_order, decimal, encoding, keep_totals),
        ModelOptions(shape, prior, prior_only, model, cumulative, minimise),
        Plan(max_delay, budget, control),
        seed,
    )
    with showing_progress():
        reading = read(data, options)
    dated = reading.table.dated and "delay" not in reading.table.used
    return steps.concluded(reading, _advise, dated)


def model(data: Any, **keywords: Any) -> Callable[[], None]:
    """Give the NumPyro model of one shape with a log's data bound, for `NUTS`, `SVI` and the like.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        The log, as for `fit`.
    **keywords
        Those of `fit`. The shape is saturating unless another is given.

    Returns
    -------
    callable
        A model of no arguments. Its sites include `curve` [arm, step], `start`, `lasting` and
        `half_life`, in the outcome's units and in rounds, with the arms in the order of `Fit.arms`.

    Examples
    --------
    >>> from numpyro import handlers
    >>> from bayesbandit import recharging
    >>> log = recharging.simulate(arms=2, budget=1, rounds=600).log.dropna()
    >>> sites = handlers.trace(handlers.seed(recharging.model(log, max_delay=6), 0)).get_trace()
    >>> sites["curve"]["value"].shape
    (2, 6)
    """
    reading = read(data, DEFAULTS.with_keywords(steps.model_keywords(AXIS, fit, keywords)))
    return steps.bound_model(AXIS, reading)


def read(data: Any, options: Options[ModelOptions, Plan]) -> Reading:
    """Read the log, and check the options against it."""
    asked, cumulative = options.plan, options.model.cumulative
    return steps.read_curves(
        AXIS, data, options, lambda x: read_log(x, asked.max_delay, cumulative, asked.control)
    )


def analyse(reading: Reading) -> CurveFit:
    """Fit the curves, and any moderators, to a log that has been read."""
    _, log, options, spec = reading
    budget, notes = default_budget(options.plan.budget, log.usual)
    curves = fit_curves(AXIS, reading, {"budget": budget, "max_delay": log.steps})
    words = _WORDS if log.better > 0 else _IF_MINIMISED
    fit = extended(curves.fit, details=[change_in_words(curves.change, log.arms, AXIS, words)])
    if not spec.prior_only:
        fit = moderated(fit, log, False, "How the items compare")
    if log.better < 0:
        fit.constant_data["ceiling"] = ceiling(draws_of(fit, "curve"))
    return curves._replace(fit=extended(fit, details=notes))


def _advise(reading: Reading) -> Advised:
    curves = analyse(reading)
    fit, proposal = advise(curves.fit, curves.fit.settings["budget"])
    if reading.options.plan.control is not None:
        proposal = proposal._replace(assumption=_AMONG_PLAYS)
    return Advised(curves._replace(fit=fit), proposal, np.flatnonzero(fit.summary["rate"]).tolist())
