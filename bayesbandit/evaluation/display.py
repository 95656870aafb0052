"""Which tables to show for a result, and their cells as text: for the terminal and the page."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.evaluation.comparison import Comparison
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.summaries import number

_SHARES = ("prob_", "borrowed", "propensity")
_BENCHMARKS = {
    "nudging": "the exact optimum",
    "recharging": "the LP bound",
    "restless": "the Whittle oracle",
}
_OTHER_REGRETS = {
    "nudging": "",
    "recharging": "approximate_regret is against the share of it that the paper's planner is sure "
    "of, so it can be negative.",
    "restless": "The other regrets are the papers' own, which docs/restless-maths.md defines.",
}


class Shown(NamedTuple):
    title: str
    cells: pd.DataFrame  # of text
    note: str


def _cell(name: str, value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}" if name.startswith(_SHARES) else number(value)
    return "".join(each for each in str(value) if each.isprintable())


def shown(title: str, table: pd.DataFrame, most: int, note: str = "") -> Shown:
    """Each pair of bounds is folded into its estimate's cell."""
    head = table.head(most).astype(object)
    text = {name: [_cell(str(name), value) for value in head[name]] for name in map(str, head)}
    cells = {}
    for name, values in text.items():
        stem = "" if name == "mean" else f"{name}_"
        if f"{stem}lower" in text:
            bounds = zip(values, text[f"{stem}lower"], text[f"{stem}upper"], strict=True)
            cells[name] = [
                v if "–" in (v, low) else f"{v} [{low}, {high}]" for v, low, high in bounds
            ]
        elif f"{name}_se" in text:
            cells[name] = [f"{v} ± {se}" for v, se in zip(values, text[f"{name}_se"], strict=True)]
        elif not name.endswith(("_lower", "_upper", "_se")) and not (
            "mean" in text and name in ("lower", "upper")
        ):
            cells[name] = values
    if len(table) > most:
        note = f"{note} The first {most:,} of {len(table):,} rows; --json has them all.".strip()
    return Shown(title, pd.DataFrame(cells), note)


def fit_tables(fit: Fit, most: int) -> list[Shown]:
    summary, brackets = fit.summary, "Brackets hold 90% intervals."
    if fit.family == "nudging":
        when = "before" if fit.settings["cost"] is None else "after"
        summary = summary.dropna(axis=1, how="all").sort_values("index", ascending=False)
        note = f"The index is the reward a round under the best cycle, {when} cost."
        decay = summary.filter(regex="^(start|lasting|half_life)").columns
        tables = [shown("Types of nudge", summary.drop(columns=decay), most, f"{note} {brackets}")]
        if len(decay):  # format 1 has none
            note = "Half-lives are in rounds, and only a curve that clearly changes has one."
            tables.append(shown("How they change with age", summary[["arm", *decay]], most, note))
        if "direct" in fit.tables:
            note = (
                "These assume no shape, and se is the standard error. Start and slope are those "
                "of a straight line in age."
            )
            tables.append(shown("Direct estimates against control", fit.direct, most, note))
        return [*tables, shown("The best plan by cost", fit.by_cost, most)]
    if fit.family == "recharging":
        summary = summary.sort_values(["rate", "prob_played"], ascending=False)
        note = (
            "Delay and rate (plays a round) are the plan's aims, and recovery is the delay at "
            "which 90% of the rise is done."
        )
        return [shown("Items", summary, most, f"{note} {brackets}")]
    today = summary[summary["current"]].sort_values("index", ascending=False, kind="stable")
    note = (
        "prob_top is the chance of belonging on the list, and borrowed how much of the "
        "estimate rests on the population."
    )
    how = (
        "Acting against resting, among moves of the same state and time; se is the standard error."
    )
    direct = (
        [shown("Direct estimates", fit.direct, most, how)]
        if len(fit.tables.get("direct", ()))
        else []
    )
    return [
        *direct,
        shown(
            "Arms, in the states last seen",
            today.drop(columns="current"),
            most,
            f"{note} {brackets}",
        ),
        shown("The population's transitions", fit.population, max(most, 32)),
    ]


def regret_in_words(comparison: Comparison) -> str:
    return f"Regret is the reward given up against {_BENCHMARKS[comparison.study['family']]}."


def comparison_tables(comparison: Comparison, most: int) -> list[Shown]:
    ranking = comparison.ranking[
        ["problem", "rank", "label", "behind", "behind_lower", "behind_upper", "verdict"]
    ]
    if not ranking["problem"].any():
        ranking = ranking.drop(columns="problem")
    study = comparison.study
    size = f"{study['rounds']:,} rounds, over {study['replicates']:,} simulated replicates"
    regrets = f"{regret_in_words(comparison)} {_OTHER_REGRETS[study['family']]}"
    return [
        shown(
            "Ranking",
            ranking.rename(columns={"label": "learner"}),
            most,
            "Reward behind the best learner, paired by replicate, with a 90% interval.",
        ),
        shown(
            "Totals",
            comparison.to_pandas().drop(columns=["reward_se", "label", "problem"]),
            most,
            f"After {size}, ± one standard error. {regrets}".strip(),
        ),
    ]
