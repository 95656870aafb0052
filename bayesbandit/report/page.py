"""A fit or a comparison as one HTML page that needs nothing else."""

import base64
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.axes import Axes

from bayesbandit import __version__
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike, check_outputs, write_file
from bayesbandit.evaluation import display
from bayesbandit.evaluation.answer import Answer
from bayesbandit.evaluation.backtesting import Backtest
from bayesbandit.evaluation.comparison import Comparison
from bayesbandit.evaluation.sizing import Sizing
from bayesbandit.families import FAMILIES
from bayesbandit.report import page_plots, plots
from bayesbandit.report.answers import plot_gain, plot_power
from bayesbandit.report.style import new_axes, rendered
from bayesbandit.results.display import shown
from bayesbandit.results.fit import Fit

_ROWS, _PANELS, _EXPLAINED = 100, 12, 5
_INTERNAL = (
    "anchored",
    "covariates",
    "moderators",
    "clock",
    "by_exposure",
)  # settings that only the library reads


class Gallery(NamedTuple):
    title: str
    note: str
    images: list[str]  # data URIs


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
    if "curve" not in fit.posterior:
        note = (
            "The effect that the priors allow before the data count. The table Priors states them."
        )
        return _gallery(
            "Before the data", note, page_plots.plot_prior_effect(fit, new_axes(5.6, 3.2))
        )
    axes = [
        page_plots.plot_prior(fit, arm, new_axes(4.8, 3.4)) for arm in plots.leading_arms(fit, 2)
    ]
    note = "The curves that the priors allow before the data count. The table Priors states them."
    return _gallery("Before the data", note, *axes)


def _prior_page(fit: Fit) -> dict[str, Any]:
    return {
        "title": "What the priors allow",
        "subtitle": f"A {fit.family} model of {len(fit.arms):,} arms, before the data count",
        "galleries": [_prior_gallery(fit)],
        "tables": FAMILIES[fit.family].display.tables(fit, _ROWS),
        "diagnostics": {},
        "settings": fit.settings,
    }


def _fit_page(fit: Fit) -> dict[str, Any]:
    if fit.settings.get("prior_only"):
        return _prior_page(fit)
    look = FAMILIES[fit.family].display
    galleries = [_curve_gallery(fit)] if "curves" in look.plots else []
    tall = new_axes(5.6, 1.4 + 0.22 * len(fit.arms) if len(fit.arms) <= 30 else 3.6)
    if "schedule" in look.plots:
        note = "A square is a play."
        galleries.append(_gallery("Schedule", note, plots.plot_schedule(fit, tall)))
    if "indices" in look.plots:
        note = "The higher an arm's index, the more it is worth choosing."
        galleries.append(_gallery("Indices", note, plots.plot_indices(fit, tall)))
    checks = fit.tables.get("checks", pd.DataFrame(columns=["observed", "lower", "upper"]))
    checks = checks.assign(inside=checks["observed"].between(checks["lower"], checks["upper"]))
    note = (
        "Lower and upper bound what the model predicts in 90% of logs, so a few misses are normal."
    )
    if look.cycles is not None:
        cycles = "Bands are 90% intervals. Under a flat top, the exact cycle matters little."
        galleries.insert(
            1,
            _gallery(
                "Cycles", cycles, page_plots.plot_cycles(fit, look.cycles, new_axes(5.6, 3.6))
            ),
        )
    if len(checks):
        ax = page_plots.plot_checks(
            fit, new_axes(7, 1.3 + 0.28 * len(checks) if "curves" not in look.plots else 3.4)
        )
        galleries.append(
            _gallery("The log against the model", "Bars hold 90% of what the model predicts.", ax)
        )
    if "priors" in fit.tables:
        galleries.append(_prior_gallery(fit))
    diagnostics = {
        "Largest R-hat (want 1.01 or less)": f"{fit.diagnostics['max_rhat']:.3f}",
        "Smallest effective sample size, bulk or tail (want 400 or more)": (
            f"{fit.diagnostics['min_ess']:,.0f}"
        ),
        "Divergences (want none)": fit.diagnostics["divergences"],
        **{
            f"Weight of the {k} shape": f"{v:.0%}"
            for k, v in fit.findings.get("shape_weights", {}).items()
        },
    }
    source = f"to {fit.rows:,} rows" if fit.rows else "from draws made elsewhere"
    return {
        "title": look.title,
        "subtitle": f"A {fit.family} fit of {len(fit.arms):,} arms {source}",
        "reasons": look.reasons(fit, _EXPLAINED),
        "galleries": galleries,
        "tables": [
            *look.tables(fit, _ROWS),
            *[shown("Predictive checks", checks, _ROWS, note)] * ("checks" in fit.tables),
        ],
        "diagnostics": diagnostics,
        "settings": fit.settings,
    }


def _comparison_page(comparison: Comparison) -> dict[str, Any]:
    study, problems = comparison.study, comparison.curves["problem"].unique()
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
    return {
        "title": study["title"] or "Which learner to deploy",
        "subtitle": f"A simulated comparison of {study['family']} learners",
        "galleries": [_gallery("Regret", note, *axes)],
        "tables": display.comparison_tables(comparison, 4 * _ROWS),
        "diagnostics": {},
        "settings": study,
    }


def _answer_page(result: Answer) -> dict[str, Any]:
    if isinstance(result, Backtest):
        title, subtitle = "Would the advice have worked?", f"A backtest of a {result.family} log"
        gallery = _gallery(
            "Gain", "Estimated on rounds that each fit had not seen.", plot_gain(result, new_axes())
        )
    else:
        assert isinstance(result, Sizing)
        title, subtitle = "How large must the pilot be?", f"Simulated {result.family} pilots"
        gallery = _gallery(
            "Power", "The dotted line is the size to run.", plot_power(result, new_axes())
        )
    parts = {"galleries": [gallery], "tables": result._tables(), "settings": result.settings}
    return {"title": title, "subtitle": subtitle, "diagnostics": {}, **parts}


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_spelled(each)}" for key, each in value.items())
    return "; ".join(map(_spelled, value)) if isinstance(value, list) else str(value)


def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("bayesbandit.report", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def write_report(result: Fit | Comparison | Answer, path: PathLike) -> None:
    """Write a page that opens offline: advice, plots, tables, checks, assumptions and settings."""
    if not isinstance(result, Fit | Comparison | Answer):
        raise InputError(
            "A report needs a Fit, a Comparison, a backtest or a sizing, not "
            f"{type(result).__name__}."
        )
    check_outputs([path], [getattr(result, "_source", None)])
    if isinstance(result, Answer):
        page = _answer_page(result)
    else:
        page = _fit_page(result) if isinstance(result, Fit) else _comparison_page(result)
    page["settings"] = {
        name: _spelled(value)
        for name, value in page["settings"].items()
        if value not in (None, "", {}) and name not in _INTERNAL
    }
    words = {name: getattr(result, name) for name in ("advice", "warnings", "assumptions")}
    write_file(path, _template("page.html").render(page | words, version=__version__))


def for_notebook(result: Fit | Comparison | Answer) -> str:
    """Its advice, its main table and its main picture."""
    plot: Any
    if isinstance(result, Fit):
        look = FAMILIES[result.family].display
        tables, plot = look.tables(result, 10), getattr(plots, f"plot_{look.plots[0]}")
    elif isinstance(result, Comparison):
        tables, plot = display.comparison_tables(result, 10), plots.plot_regret
    else:
        tables, plot = result._tables(), plot_gain if isinstance(result, Backtest) else plot_power
    image = base64.b64encode(rendered(plot(result, new_axes()), "png")).decode()
    words = {"advice": result.advice, "warnings": result.warnings}
    return _template("notebook.html").render(words, table=tables[0], image=image)
