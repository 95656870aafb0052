"""A result as one HTML page that needs nothing else, or as a cell of a notebook."""

import base64
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
from matplotlib.axes import Axes

from bayesbandit import __version__
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike, check_outputs, write_file
from bayesbandit.evaluation import display
from bayesbandit.evaluation.backtesting import Backtest
from bayesbandit.evaluation.comparison import Comparison
from bayesbandit.evaluation.sizing import Sizing
from bayesbandit.evaluation.trial import Trial
from bayesbandit.families import FAMILIES
from bayesbandit.report import fatigue_plots, page_plots, plots
from bayesbandit.report.answers import plot_gain, plot_power
from bayesbandit.report.budget_plot import plot_budget
from bayesbandit.report.style import new_axes, rendered
from bayesbandit.report.trial_plots import plot_trial
from bayesbandit.results.display import TextTable, text_table
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import counted
from bayesbandit.results.words import reworded

_ROWS = 100  # of a table
_PANELS = 12  # in a gallery
_EXPLAINED = 5  # arms whose place in the list gets a reason
# Only the library reads these settings.
_INTERNAL = "anchored", "covariates", "moderators", "clock", "layout", "by_exposure", "nouns"


class Gallery(NamedTuple):
    title: str
    note: str
    images: list[str]  # data URIs


@dataclasses.dataclass
class Page:
    """`page.html` shows these, beside a result's advice, warnings and assumptions."""

    title: str
    subtitle: str
    galleries: list[Gallery]
    tables: list[TextTable]
    settings: dict[str, Any]
    diagnostics: dict[str, str] = dataclasses.field(default_factory=dict)
    details: list[str] = dataclasses.field(default_factory=list)
    reasons: list[str] = dataclasses.field(default_factory=list)


def _gallery(title: str, note: str, *axes: Axes) -> Gallery:
    encoded = (base64.b64encode(rendered(ax, "svg")).decode() for ax in axes)
    return Gallery(title, note, [f"data:image/svg+xml;base64,{each}" for each in encoded])


def _curve_gallery(fit: Fit) -> Gallery:
    arms = plots.leading_arms(fit, _PANELS)
    axes = [plots.plot_curves(fit, new_axes(4.2, 3), arms=[arm]) for arm in arms]
    limits = [ax.get_ylim() for ax in axes]
    for ax in axes:
        ax.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    note = "Bands are 90% intervals, points the adjusted means of the data, dashes extrapolation."
    if len(arms) < len(fit.arms):
        note += f" These are the {len(arms)} of {len(fit.arms):,} arms that matter most."
    return _gallery("Curves", note, *axes)


def _prior_gallery(fit: Fit) -> Gallery:
    if "curve" in fit.posterior:
        what = "curves that the priors allow before the data count. The table Priors states them."
        arms = plots.leading_arms(fit, 2)
        axes = [page_plots.plot_prior(fit, arm, new_axes(4.8, 3.4)) for arm in arms]
    elif "dose" in fit.posterior.dims:
        what = "effects that the priors allow before the data count. The table Priors states them."
        axes = [fatigue_plots.plot_prior_effects(fit, new_axes(5.6, 3.4))]
    else:
        what = "effect that the priors allow before the data count. The table Priors states them."
        axes = [page_plots.plot_prior_effect(fit, new_axes(5.6, 3.2))]
    return _gallery("Before the data", f"The {what}", *axes)


def _fatigue_galleries(fit: Fit) -> Iterator[Gallery]:
    shown = ["value", "leavers"] if "left" in fit.settings["columns"] else ["value"]
    axes = [fatigue_plots.plot_cadences(fit, new_axes(4.8, 3.4), show=each) for each in shown]
    note = "Bands are 90% intervals. Under a flat top, the exact cadence matters little."
    yield _gallery("Cadences", note, *axes)
    by_dose = fatigue_plots.plot_effects, fatigue_plots.plot_baseline
    note = "Bands are 90% intervals, points the log's direct estimates, dashes extrapolation."
    yield _gallery("The dose", note, *(plot(fit, new_axes(4.8, 3.4)) for plot in by_dose))


def _fit_galleries(fit: Fit) -> Iterator[Gallery]:
    look = FAMILIES[fit.family].display
    height = 1.4 + 0.22 * len(fit.arms) if len(fit.arms) <= plots.NAMED_ARMS else 3.6
    if "curves" in look.plots:
        yield _curve_gallery(fit)
    if "cadences" in look.plots:
        yield from _fatigue_galleries(fit)
    if look.cycles is not None:
        note = "Bands are 90% intervals. Under a flat top, the exact cycle matters little."
        yield _gallery("Cycles", note, page_plots.plot_cycles(fit, look.cycles, new_axes(5.6, 3.6)))
    if "schedule" in look.plots:
        note = "A square is a play."
        yield _gallery("Schedule", note, plots.plot_schedule(fit, new_axes(5.6, height)))
    if "indices" in look.plots:
        note = "The higher an arm's index, the more it is worth choosing."
        yield _gallery("Indices", note, plots.plot_indices(fit, new_axes(5.6, height)))
    if "budget" in look.plots and "by_budget" in fit.tables:
        shown = "gain", "net_gain" if "net_gain" in fit.by_budget else "marginal_gain"
        axes = [plot_budget(fit, new_axes(4.8, 3.4), show=each) for each in shown]
        note = "Bands are 90% intervals. Each budget has its own list, for the states last seen."
        yield _gallery("The budget", note, *axes)
    if checks := len(fit.tables.get("checks", ())):
        ax = new_axes(7, 3.4 if "curves" in look.plots else 1.3 + 0.28 * checks)
        note = "Bars hold 90% of what the model predicts."
        yield _gallery("The log against the model", note, page_plots.plot_checks(fit, ax))
    if "priors" in fit.tables:
        yield _prior_gallery(fit)


def _checks_table(fit: Fit) -> TextTable:
    inside = fit.checks["observed"].between(fit.checks["lower"], fit.checks["upper"])
    note = (
        "Lower and upper bound what the model predicts in 90% of logs, so a few misses are normal."
    )
    return text_table("Predictive checks", fit.checks.assign(inside=inside), _ROWS, note)


def _diagnostics(fit: Fit) -> dict[str, str]:
    sampler = fit.diagnostics
    rows = {
        "Largest R-hat (want 1.01 or less)": f"{sampler['max_rhat']:.3f}",
        "Smallest effective sample size, bulk or tail (want 400 or more)": (
            f"{sampler['min_ess']:,.0f}"
        ),
        "Divergences (want none)": str(sampler["divergences"]),
    }
    for shape, weight in fit.findings.get("shape_weights", {}).items():
        rows[f"Weight of the {shape} shape"] = f"{weight:.0%}"
    return rows


def _fit_page(fit: Fit) -> Page:
    look = FAMILIES[fit.family].display
    tables = look.in_own_words(fit, _ROWS)
    if fit.settings.get("prior_only"):
        subtitle = f"A {fit.family} model of {len(fit.arms):,} arms, before the data count"
        return Page("What the priors allow", subtitle, [_prior_gallery(fit)], tables, fit.settings)
    source = f"to {fit.rows:,} rows" if fit.rows else "from draws made elsewhere"
    return Page(
        title=look.title,
        subtitle=reworded(fit, f"A {fit.family} fit of {counted(len(fit.arms), 'arm')} {source}"),
        galleries=[each._replace(note=reworded(fit, each.note)) for each in _fit_galleries(fit)],
        tables=[*tables, _checks_table(fit)] if "checks" in fit.tables else tables,
        settings=fit.settings,
        diagnostics=_diagnostics(fit),
        details=fit.details,
        reasons=look.reasons(fit, _EXPLAINED),
    )


def _comparison_page(comparison: Comparison) -> Page:
    study = comparison.study
    problems = comparison.curves["problem"].unique()
    axes = [
        plots.plot_regret(comparison, new_axes(5.6, 3.9), problem=each)
        for each in problems[:_PANELS]
    ]
    note = (
        f"{display.regret_in_words(comparison)} Bands are 90% intervals of the mean, and the "
        "legend gives the last round's."
    )
    if len(problems) > _PANELS:
        note += f" These are the first {_PANELS} of {len(problems):,} problems."
    return Page(
        title=study["title"] or "Which learner to deploy",
        subtitle=f"A simulated comparison of {study['family']} learners",
        galleries=[_gallery("Regret", note, *axes)],
        tables=display.comparison_tables(comparison, 4 * _ROWS),
        settings=study,
    )


def _answer_page(result: Backtest | Sizing | Trial) -> Page:
    if isinstance(result, Trial):
        title = "Did it work?"
        subtitle = f"A trial of {len(result.policies)} policies"
        note = "Each gain is the total so far, against the control. Bands are 90% intervals."
        gallery = _gallery("Gain", note, plot_trial(result, new_axes()))
    elif isinstance(result, Backtest):
        title = "Would the advice have worked?"
        subtitle = f"A backtest of a {result.family} log"
        note = "Estimated on rounds that each fit had not seen."
        gallery = _gallery("Gain", note, plot_gain(result, new_axes()))
    else:
        title = "How large must the pilot be?"
        subtitle = f"Simulated {result.family} pilots"
        note = "The dotted line is the size to run."
        gallery = _gallery("Power", note, plot_power(result, new_axes()))
    return Page(title, subtitle, [gallery], result._tables(), result.settings)


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_spelled(each)}" for key, each in value.items())
    return "; ".join(map(_spelled, value)) if isinstance(value, list) else str(value)


def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("bayesbandit.report", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def write_report(result: Fit | Comparison | Backtest | Sizing | Trial, path: PathLike) -> None:
    """Write a page that opens offline: advice, plots, tables, checks, assumptions and settings.

    Parameters
    ----------
    result : Fit, Comparison, Backtest, Sizing or Trial
        What `fit`, `evaluate`, `backtest`, `size` or `trial` returned.
    path : str or path
        The HTML file to write. An older file is replaced, unless it is the result's log.

    Examples
    --------
    >>> from bayesbandit import report, restless
    >>> fit = restless.fit(restless.simulate(arms=6, rounds=10).log, prior="independent")
    >>> report.write_report(fit, "fit.html")
    """
    if not isinstance(result, Fit | Comparison | Backtest | Sizing | Trial):
        raise InputError(
            "A report needs a Fit, a Comparison, a backtest, a sizing or a trial, not "
            f"{type(result).__name__}."
        )
    check_outputs([path], [getattr(result, "_source", None)])
    if isinstance(result, Fit):
        page = _fit_page(result)
    elif isinstance(result, Comparison):
        page = _comparison_page(result)
    else:
        page = _answer_page(result)
    page.settings = {
        name: _spelled(value)
        for name, value in page.settings.items()
        if value not in (None, "", {}) and name not in _INTERNAL
    }
    write_file(path, _template("page.html").render(vars(page), result=result, version=__version__))


def for_notebook(result: Fit | Comparison | Backtest | Sizing | Trial) -> str:
    """Return a result's advice, main table and main picture as HTML."""
    ax = new_axes()
    if isinstance(result, Fit):
        look = FAMILIES[result.family].display
        tables = look.in_own_words(result, 10)
        main = {**vars(plots), **vars(fatigue_plots)}[f"plot_{look.plots[0]}"]
        if "cadences" in look.plots and result.settings.get("prior_only"):
            main = fatigue_plots.plot_prior_effects
        main(result, ax)
    elif isinstance(result, Comparison):
        tables = display.comparison_tables(result, 10)
        plots.plot_regret(result, ax)
    elif isinstance(result, Trial):
        tables = result._tables()
        plot_trial(result, ax)
    elif isinstance(result, Backtest):
        tables = result._tables()
        plot_gain(result, ax)
    else:
        tables = result._tables()
        plot_power(result, ax)
    image = base64.b64encode(rendered(ax, "png")).decode()
    return _template("notebook.html").render(result=result, table=tables[0], image=image)
