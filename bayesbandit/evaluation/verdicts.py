"""A backtest's results in plain words."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.decisions.scoring import NOTHING, Backtests, Scorer
from bayesbandit.evaluation.own_rules import OwnRule
from bayesbandit.results.intervals import Interval, roughly

_WIDER = 1.3  # Several rules are tried, so one that looks better must clear a wider interval.


def _winners(words: Backtests, own: pd.Series, rules: pd.DataFrame) -> str:
    """Name the simple rules that beat the fit's choice, or that beat chance where it did not."""
    ahead = rules[rules["behind_upper"] < 0]
    clear = ahead[ahead["behind"] + _WIDER * (ahead["behind_upper"] - ahead["behind"]) < 0]
    if len(clear):
        return f" A simple rule did better: {listing(clear['policy'])}."
    if len(ahead):
        return f" A simple rule did better, though narrowly: {listing(ahead['policy'])}."
    gaining = rules[rules["gain_lower"] > 0]
    if len(gaining) and not own["gain_lower"] > 0:
        return f" A simple rule did beat {words.random}: {listing(gaining['policy'])}."
    return ""


def of_policies(words: Backtests, policies: pd.DataFrame, scorer: Scorer) -> list[str]:
    own, rules = policies.iloc[0], policies[1:].dropna(subset="gain")
    winners = _winners(words, own, rules)
    if pd.isna(own["gain_lower"]):
        why = scorer.doubt or (
            "The log made too few of the choices that it would make, or gave some of them almost "
            "no chance, or its propensities are not those of the logged choices."
        )
        size = f"The effective sample size is {own['effective_size']:,.0f}."
        return [f"No verdict on {words.subject}. {why} {size}{winners}"]

    gain, subject = Interval(*own[["gain", "gain_lower", "gain_upper"]]), words.subject.capitalize()
    unclear = gain.lower <= 0 <= gain.upper
    as_good = rules[(rules["behind_lower"] <= 0) & (rules["gain"] > 0)]
    if unclear:
        verdict = f"The log does not show that {words.subject} beats {words.random}."
    elif gain.upper < 0:
        verdict = f"{subject} did worse than {words.random}."
    elif len(rules) and (rules["behind_lower"] > 0).all():
        verdict = f"{subject} would have beaten {words.random} and the simple rules."
    else:
        verdict = f"{subject} would have beaten {words.random}."
        if len(as_good) and not winners:
            names = listing(as_good["policy"])
            verdict += f" A simple rule does as well, as far as the log shows: {names}."
    verdict += winners
    if not (scorer.propensities_logged or unclear):
        verdict += " That holds only if the log's choices were random, as it has no propensities."
    claim = f"The model claimed {roughly(own['claimed'])}"
    claim += ", which is more than the log bears out." if own["claimed"] > gain.upper else "."
    return [verdict, f"It gains {gain} {words.unit} over {words.random}. {claim}"]


def of_own_rule(words: Backtests, policies: pd.DataFrame, name: str, rule: OwnRule) -> str:
    """Say how the fit's choice compares with a user's rule, by their paired difference."""
    row = policies.set_index("policy").loc[name]
    yours = name if name == "your rule" else f"your rule {name!r}"
    if pd.isna(row["gain_lower"]):
        why = rule.refusal or "The log made too few of its choices by chance."
        return f"No verdict on {yours}. {why}"
    behind = Interval(*row[["behind", "behind_lower", "behind_upper"]])
    if pd.isna(behind.lower):
        verdict = f"The log cannot compare {words.subject} with {yours}."
    elif behind.lower == behind.upper == 0:
        verdict = f"{words.subject.capitalize()} was the same as that of {yours}."
    elif behind.lower > 0:
        verdict = (
            f"{words.subject.capitalize()} would have beaten {yours}, by {behind} {words.unit}."
        )
    elif behind.upper < 0:
        ahead = Interval(-behind.mean, -behind.upper, -behind.lower)
        verdict = f"Y{yours[1:]} did better than {words.subject}, by {ahead} {words.unit}."
    else:
        verdict = (
            f"The log does not show that {words.subject} beats {yours}: it is ahead by {behind} "
            f"{words.unit}."
        )
    gain = Interval(*row[["gain", "gain_lower", "gain_upper"]])
    return f"{verdict} Your rule gains {gain} over {words.random}. {rule.caution}".strip()


def of_nothing(policies: pd.DataFrame, scorer: Scorer) -> list[str]:
    """Say why sending nothing has no gain, unless the verdict on the fit has said so."""
    gains = policies.set_index("policy")["gain"]
    if pd.notna(gains[NOTHING]) or (pd.isna(gains.iloc[0]) and not scorer.without_nothing):
        return []
    why = scorer.without_nothing or "The log left too little to chance to show what that earns."
    return [f"No verdict on {NOTHING!r}. {why}"]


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
