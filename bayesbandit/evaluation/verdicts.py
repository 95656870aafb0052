"""A backtest's results in plain words."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.decisions.scoring import Backtests, Scorer
from bayesbandit.results.intervals import Interval, roughly

_WIDER = 1.3  # Several rules are tried, so one that looks better must clear a wider interval.


def of_policies(words: Backtests, policies: pd.DataFrame, scorer: Scorer) -> list[str]:
    own, rules = policies.iloc[0], policies[1:].dropna(subset="gain")
    if pd.isna(own["gain_lower"]):
        why = scorer.doubt or (
            "The log made too few of the choices that it would make, or gave some of them almost "
            "no chance, or its propensities are not those of the logged choices."
        )
        size = f"The effective sample size is {own['effective_size']:,.0f}."
        return [f"No verdict on {words.subject}. {why} {size}"]

    gain, subject = Interval(*own[["gain", "gain_lower", "gain_upper"]]), words.subject.capitalize()
    unclear = gain.lower <= 0 <= gain.upper
    better = rules[rules["behind"] + _WIDER * (rules["behind_upper"] - rules["behind"]) < 0]
    as_good = rules[(rules["behind_lower"] <= 0) & (rules["gain"] > 0)]
    if unclear:
        verdict = f"The log does not show that {words.subject} beats {words.random}."
    elif gain.upper < 0:
        verdict = f"{subject} did worse than {words.random}."
    elif len(rules) and (rules["behind_lower"] > 0).all():
        verdict = f"{subject} would have beaten {words.random} and the simple rules."
    else:
        verdict = f"{subject} would have beaten {words.random}."
        if len(as_good) and better.empty:
            names = listing(as_good["policy"])
            verdict += f" A simple rule does as well, as far as the log shows: {names}."
    if len(better):
        verdict += f" A simple rule did better: {listing(better['policy'])}."
    if not (scorer.propensities_logged or unclear):
        verdict += " That holds only if the log's choices were random, as it has no propensities."
    claim = f"The model claimed {roughly(own['claimed'])}"
    claim += ", which is more than the log bears out." if own["claimed"] > gain.upper else "."
    return [verdict, f"It gains {gain} {words.unit} over {words.random}. {claim}"]


def of_coverage(covered: np.ndarray) -> str:
    rows, coverage = len(covered), covered.mean()
    line = f"Of {rows:,} later outcomes, {coverage:.0%} fell in their 90% predictive intervals."
    se = np.sqrt(0.9 * 0.1 / rows)
    if coverage < 0.9 - max(0.04, 3 * se):
        line += " That is too few: the log changes in a way that the fit does not foresee."
    return line


def of_score(words: Backtests, score: Interval) -> str:
    how = "not clearly better than"
    if score.lower > 0:
        how = "better than"
    elif score.upper < 0:
        how = "worse than"
    mean, lower, upper = (f"{float(each):+z.1%}" for each in -score)
    return (
        f"The fit predicts them {how} {words.plain}. The squared error changes by {mean} ({lower} "
        f"to {upper})."
    )
