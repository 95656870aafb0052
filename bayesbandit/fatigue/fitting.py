"""`bayesbandit.fatigue.fit`: from a log of sends to how often to send."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesbandit.core.errors import (
    InputError,
    check_number,
    check_seed,
    check_whole,
    warn,
    with_warnings_logged,
)
from bayesbandit.core.progress import showing_progress, stage
from bayesbandit.core.wording import as_typed
from bayesbandit.curves.fitting.priors import ModelOptions
from bayesbandit.curves.fitting.steps import model_keywords
from bayesbandit.curves.fitting.weighing import ShapeFits, fit_shapes, under_default_priors
from bayesbandit.curves.shapes import Shapes, choose_shapes, kernel_notes
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.decisions.verdict import before_the_data, conclude
from bayesbandit.fatigue import checks
from bayesbandit.fatigue.advice import advise
from bayesbandit.fatigue.log import read_log
from bayesbandit.fatigue.results import as_fit
from bayesbandit.fatigue.setup import AXIS, Setup, set_up
from bayesbandit.inference.user_priors import Prior
from bayesbandit.results.doubts import noted, of_the_reader
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import number
from bayesbandit.results.words import in_own_words
from bayesbandit.tables.logs import ROLES, Format, open_log

LONGEST_HORIZON = 5_000


@dataclasses.dataclass(frozen=True)
class Plan:
    control: Any = None
    horizon: int | None = None
    cost: float = 0.0


_ROLES = *ROLES, "reward", "unit", "left", "trials", "se"  # the last two are only refused
DEFAULTS = Options(dict.fromkeys(_ROLES), Format(), ModelOptions(), Plan())


def fit(
    data: Any,
    *,
    control: Any = None,
    left: str | None = None,
    horizon: int | None = None,
    cost: float = 0.0,
    arm: str | None = None,
    reward: str | None = None,
    time: str | None = None,
    unit: str | None = None,
    available: str | None = None,
    propensity: str | None = None,
    covariate: str | Sequence[str] | None = None,
    shape: Shapes = None,
    prior: Prior = None,
    prior_only: bool = False,
    cumulative: bool | None = None,
    minimise: bool = False,
    keep_totals: bool = False,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit how people tire of messages and recover with rest, and advise how often to send.

    The keywords are the flags of `bayesbandit fit fatigue`. A column that is not named is sought
    under the keyword's own name.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        The log, with a row for each person and round, whether or not anything was sent.
    control : str
        The label in `arm` that means that nothing was sent.
    left : str, optional
        The column that marks the round after which a person left for good.
    horizon : int, optional
        The rounds over which a plan's worth is counted, by default as many as the log has.
    cost : float
        What a send costs, in the outcome's units.
    arm, reward, time, unit : str, optional
        The columns of the type of message, the outcome, the round and the person.
    available, propensity : str, optional
        The columns that say whether a choice could be made, and the chance of the logged choice.
    covariate : str or list of str, optional
        Columns to adjust for, each known before the round's choice.
    shape : str, callable, path or a list of them, optional
        The shapes of the change with the dose: built-in ones by name, or kernels or their files.
    prior : dict, Fit, path or a list of them, optional
        Priors by name, each a 90% range or a NumPyro distribution, as in `{"half_life": (2, 7)}`.
        An earlier fit, or its file, is a prior too.
    prior_only : bool
        Whether to draw from the priors alone.
    cumulative : bool, optional
        Whether the outcomes are each person's running totals, which are then differenced.
    minimise : bool
        Whether a lower outcome is better. It cannot go with `left`.
    keep_totals : bool
        Whether to fit the rows that seem to be totals of other rows.
    period, date_order, decimal, encoding : str, optional
        How to read dates, numbers and text. The manual's page on logs lists the values.
    seed : int
        The seed of the sampler.

    Returns
    -------
    Fit
        The posterior, with the `verdict`, the `advice`, the `plan`, and the tables `by_cadence`
        and `rule`. The plan's `value` is a person's total over the horizon, and its `gain` is how
        much better that is than sending nothing.

    Examples
    --------
    >>> from bayesbandit import fatigue
    >>> fitted = fatigue.fit(fatigue.simulate().log, control="none", horizon=90)
    >>> fitted.by_cadence["every"].tolist()[:4]
    [<NA>, 1, 2, 3]
    """
    columns = {
        "arm": arm,
        "reward": reward,
        "time": time,
        "unit": unit,
        "left": left,
        "available": available,
        "propensity": propensity,
        "covariate": covariate,
    }
    options = Options(
        {**DEFAULTS.columns, **columns},
        Format(period, date_order, decimal, encoding, keep_totals),
        ModelOptions(shape, prior, prior_only, None, cumulative, minimise),
        Plan(control, horizon, cost),
        seed,
    )
    with showing_progress():
        reading = read(data, options)
        fits, fitted = analyse(reading)
        fitted = _of_the_prior_alone(fitted) if prior_only else _concluded(fits, fitted)
    return with_warnings_logged(in_own_words(fitted, reading.table, reading.table.dated))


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
        A model of no arguments. Its sites include `effect` [arm, dose], `baseline` [dose] and
        `half_life`, with the arms in the order of `Fit.arms`.

    Examples
    --------
    >>> from numpyro import handlers
    >>> from bayesbandit import fatigue
    >>> bound = fatigue.model(fatigue.simulate().log, control="none")
    >>> handlers.trace(handlers.seed(bound, 0)).get_trace()["baseline"]["value"].shape
    (33,)
    """
    reading = read(data, DEFAULTS.with_keywords(model_keywords(AXIS, fit, keywords)))
    warn(*map(as_typed, reading.table.notes))
    return set_up(reading.log, reading.options.model).one_model()


def read(data: Any, options: Options[ModelOptions, Plan]) -> Reading:
    """Read the log, and settle the plan's options."""
    asked, seed = options.plan, check_seed(options.seed)
    cost = check_number("--cost", asked.cost, 0)
    if asked.horizon is not None:
        check_whole("--horizon", asked.horizon, 1, LONGEST_HORIZON)
    choose_shapes(options.model.shape, None, AXIS)  # fails before a long read
    table = open_log(data, options.columns, options.format)
    log, control = read_log(table, asked.control, options.model.cumulative)
    if not options.keep_cells:
        table.release()
    if options.model.minimise and log.left is not None:
        raise InputError(
            "With --minimise, a leaver's outcome of 0 would count as the best there is. Give an "
            f"outcome to maximise, or remove the column {table.used['left']!r}."
        )
    plan = Plan(control, int(asked.horizon or min(log.rounds, LONGEST_HORIZON)), cost)
    return Reading(table, log, dataclasses.replace(options, plan=plan, seed=seed), None)


def analyse(reading: Reading) -> tuple[ShapeFits[Setup], Fit]:
    """Sample each shape, and make a fit of their mixture."""
    table, log, options, _ = reading
    fits = fit_shapes(set_up(log, options.model), options.seed)
    stage("Computing the intervals")
    settings = {
        "columns": dict(table.used),
        "layout": table.layout,
        "period": table.period,
        "model_hash": None,
        "seed": options.seed,
        "people": len(log.names),
        "rounds": log.rounds,
        "minimise": bool(options.model.minimise),
        **vars(options.plan),
    } | ({"prior_only": True} if options.model.prior_only else {})
    doubts = of_the_reader(table) + noted(*kernel_notes(fits.setup.spec.shapes))
    return fits, dataclasses.replace(as_fit(fits, settings), _doubts=doubts, _source=table.path)


def _concluded(fits: ShapeFits[Setup], fitted: Fit) -> Fit:
    fitted, proposal = advise(fitted, 1 - fits.weights_with_flat["flat"])
    fitted = extended(fitted, _doubts=checks.doubts_of(fits, fitted))
    if fits.setup.spec.informed:
        by_default = under_default_priors(fits, fitted.settings["seed"])
        rests = "The plan rests on the priors that were given, as well as on this log."
        fitted = extended(
            fitted, _doubts=checks.prior_conflict(fits, by_default), assumptions=[rests]
        )
    if fits.setup.log.propensity is None:
        unlogged = (
            "With no propensities, sends are taken to be random given the person and the round."
        )
        fitted = extended(fitted, assumptions=[unlogged])
    return conclude(fitted, proposal)


def _of_the_prior_alone(fitted: Fit) -> Fit:
    effect = draws_of(fitted, "effect")
    rested, tired = (
        " to ".join(map(number, np.quantile(effect[..., at], [0.05, 0.95]))) for at in (0, -1)
    )
    description = [
        "The log gave only its types, its length, and its outcome's mean and spread.",
        f"In nine draws of ten, a send adds {rested} after a rest, and {tired} if there is one in "
        "every round.",
        "If that rules out what could happen, or allows what could not, change a prior with "
        "--prior.",
    ]
    return before_the_data(extended(fitted, findings={"plan": None}), description)
