"""The steps that every family of curves takes before and after `fit_curves`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbandit.core.errors import check_keywords, check_seed, warn, with_warnings_logged
from bayesbandit.core.progress import showing_progress
from bayesbandit.core.wording import as_typed
from bayesbandit.curves.fitting.fragility import Advised, fragility
from bayesbandit.curves.fitting.moderation import moderation_tables
from bayesbandit.curves.fitting.priors import specify
from bayesbandit.curves.fitting.setup import Setup
from bayesbandit.curves.shapes import Axis, choose_shapes
from bayesbandit.decisions.options import Options, Reading
from bayesbandit.decisions.verdict import before_the_data, conclude
from bayesbandit.inference.user_priors import shown_priors
from bayesbandit.results.display import TextTable
from bayesbandit.results.doubts import Gravity
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.intervals import number
from bayesbandit.results.words import in_own_words
from bayesbandit.summaries.log import CurveLog
from bayesbandit.tables.logs import open_log
from bayesbandit.tables.table import Table

_OF_THE_DATA = "observed", "checks", "by_cost", "schedule"  # tables


def read_curves(
    axis: Axis, data: Any, options: Options, read_log: Callable[[Table], CurveLog]
) -> Reading:
    """Read a log with its family's reader, and check the model's options against it."""
    options = dataclasses.replace(options, seed=check_seed(options.seed))
    choose_shapes(options.model.shape, options.model.model, axis)  # fails before a long read
    table = open_log(data, options.columns, options.format)
    log = read_log(table)
    if not options.keep_cells:
        table.release()
    log = dataclasses.replace(log, better=-1 if options.model.minimise else 1)
    return Reading(table, log, options, specify(axis, log, options.model))


def model_keywords(
    axis: Axis, fit: Callable[..., Fit], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Check the keywords of `model`, and add the first changing shape if none was asked for."""
    check_keywords(fit, keywords, "keyword", f" for a {axis.family} model")
    if keywords.get("shape") is None and keywords.get("model") is None:
        return {**keywords, "shape": axis.defaults[1]}
    return dict(keywords)


def bound_model(axis: Axis, reading: Reading) -> Callable[[], None]:
    """Give the NumPyro model of one shape. The reader's notes become warnings, as in a fit."""
    warn(*map(as_typed, reading.table.notes))
    return Setup.of(axis, reading.log, reading.priors).one_model()


def _of_the_prior_alone(fit: Fit, step: str) -> Fit:
    """Strip a fit of its advice and of what the data show. `step` is the family's word for one."""
    curves, steps = fit.posterior["curve"].values, fit.posterior["step"].values

    def range_at(at: int) -> str:
        low, high = np.quantile(curves[..., at], [0.05, 0.95])
        return f"from {number(low)} to {number(high)} at {step} {steps[at]}"

    description = [
        "The log gave only its arms, its length, and its outcome's mean and spread.",
        f"Nine in ten of the curves are {range_at(0)}, and {range_at(-1)}.",
        "If that rules out what could happen, or allows what could not, change a prior with "
        "--prior.",
    ]
    unseen = fit.constant_data.assign(count=0 * fit.constant_data["count"])  # by learners too
    tables = {x: table[:0] if x in _OF_THE_DATA else table for x, table in fit.tables.items()}
    findings = fit.findings | {"plan": None}
    notes = [doubt for doubt in fit._doubts if doubt.gravity in (Gravity.MISREAD, Gravity.NOTE)]
    fit = dataclasses.replace(
        fit, details=[], findings=findings, tables=tables, constant_data=unseen, _doubts=notes
    )
    return before_the_data(fit, description)


def concluded(reading: Reading, advise: Callable[[Reading], Advised], dated: bool) -> Fit:
    """Fit and advise by the family's function, give the verdict, and use the log's own words.

    `dated` says that the fit's rounds are periods of the log's dates.
    """
    with showing_progress():
        advised = advise(reading)
        fit, axis = advised.curves.fit, advised.curves.mixture.setup.axis
        if reading.priors.prior_only:
            fit = _of_the_prior_alone(fit, axis.name)
        else:
            fit = extended(fit, _doubts=fragility(reading, advised, advise))
            fit = conclude(fit, advised.proposal)
    return with_warnings_logged(in_own_words(fit, reading.table, dated))


def shown_tables(
    fit: Fit, most: int, first: Sequence[TextTable], last: Sequence[TextTable] = ()
) -> list[TextTable]:
    """Put a family's own tables around those of the moderators, and end with the priors."""
    if fit.settings.get("prior_only"):
        return shown_priors(fit, most)
    priors = [each.in_detail() for each in shown_priors(fit, most)]
    return [*first, *moderation_tables(fit, most), *last, *priors]
