"""A backtest's results in plain words."""

import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.decisions.scoring import Backtests, Plan
from bayesbandit.results.intervals import Interval, number


def _interval(row: pd.Series, name: str) -> Interval:
    return Interval(row[name], row[f"{name}_lower"], row[f"{name}_upper"])


def of_policies(words: Backtests, policies: pd.DataFrame, plan: Plan) -> list[str]:
    own, rules = policies.iloc[0], policies[1:].dropna(subset="gain")
    if pd.isna(own["gain_lower"]):
        why = plan.doubt or (
            "The log made too few of the choices that it would make, or gave some of them almost "
            "no chance, or its propensities are not those of the logged choices."
        )
        size = f"The effective sample size is {own['effective_size']:,.0f}."
        return [f"No verdict on {words.subject}. {why} {size}"]
    gain, subject = _interval(own, "gain"), words.subject.capitalize()
    # Several rules are tried, so one that looks better must do so by more.
    better = rules[rules["behind_upper"] + 0.3 * (rules["behind_upper"] - rules["behind"]) < 0]
    level = rules[(rules["behind_lower"] <= 0) & (rules["gain"] > 0)]
    if gain.lower <= 0 <= gain.upper:
        verdict = f"The log does not show that {words.subject} beats {words.random}."
    elif gain.upper < 0:
        verdict = f"{subject} did worse than {words.random}."
    elif level.empty:
        beaten = " and the simple rules" * bool(len(rules) and (rules["behind_lower"] > 0).all())
        verdict = f"{subject} would have beaten {words.random}{beaten}."
    else:
        verdict = f"{subject} would have beaten {words.random}."
        if better.empty:
            verdict += (
                f" A simple rule does as well, as far as the log shows: {listing(level['policy'])}."
            )
    if len(better):
        verdict += f" A simple rule did better: {listing(better['policy'])}."
    if plan.estimated and not gain.lower <= 0 <= gain.upper:
        verdict += " That holds only if the log's choices were random, as it has no propensities."
    claim = f"The model claimed {number(own['claimed'])}"
    claim += ", which is more than the log bears out." if own["claimed"] > gain.upper else "."
    return [verdict, f"It gains {gain} {words.unit} over {words.random}. {claim}"]


def of_predictions(
    words: Backtests, coverage: float, score: dict[str, float], folds: pd.DataFrame
) -> list[str]:
    rows = folds["scored_rows"].sum()
    line = f"Of {rows:,} later outcomes, {coverage:.0%} fell in their 90% predictive intervals."
    if coverage < 0.9 - max(0.04, 3 * 0.3 / rows**0.5):
        line += " That is too few: the log changes in a way that the fit does not foresee."
    how = (
        "better than"
        if score["lower"] > 0
        else "worse than"
        if score["upper"] < 0
        else "not clearly better than"
    )
    mean, lower, upper = (f"{each:z.1%}" for each in score.values())
    return [
        line,
        f"The fit predicts them {how} {words.plain}. It removes {mean} of that one's squared "
        f"error (90% interval {lower} to {upper}).",
    ]
