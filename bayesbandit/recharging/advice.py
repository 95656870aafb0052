"""What a posterior over recovery curves means: a plan, its value, and the case for it."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.curves.direction import as_rewards, gain_in_words
from bayesbandit.curves.fitting.moderation import typical_people
from bayesbandit.decisions.verdict import SURE, Contest, Proposal, left_open
from bayesbandit.recharging.planning.relaxation import relax, relax_draws
from bayesbandit.recharging.planning.scheduling import schedule
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import counted, every, interval

_CERTIFIED = 1_000  # rounds over which the plan is valued
_NAMED = 3  # items, in the advice
_ROUNDING = 1e-6  # of the payoffs' size: a smaller gain is none


def _assumptions(minimise: bool) -> list[str]:
    empty = "A slot left empty is assumed to pay 0, so an item that pays less is never played."
    return [
        "An item's payoff is assumed to depend only on the rounds since it was last played, and to "
        "stay level beyond the longest delay fitted. Unless the shape is smooth or your own, rest "
        "never makes it worse.",
        "Fatigue is assumed not to build up over an item's earlier plays, nor over those of other "
        "items. If it may, as with messages to the same people, use `fit fatigue`.",
        "Every slot is assumed to need filling." if minimise else empty,
        "Unless plays were assigned at random, the curves show association only.",
    ]


def ceiling(curves: np.ndarray) -> float:
    """Give the ceiling of an outcome to minimise, from its curves [draw, arm, delay - 1].

    An empty slot would otherwise be best. Under this ceiling, one more play earns more than any
    item could gain by resting, so every slot is filled.
    """
    mean = curves.mean(0, float)
    return float(curves.max() + mean.shape[1] * np.ptp(mean))


def recovery_times(curves: np.ndarray) -> np.ndarray:
    """Find the first delay by which 90% of each curve's rise is done. A flat curve has 1."""
    rise = curves - curves[..., :1]
    return 1 + (rise >= 0.9 * rise[..., -1:] - 1e-12 * np.abs(curves).max()).argmax(-1)


def rates_at_random(arms: int, delays: int, budget: int) -> np.ndarray:
    """Give the plays a round [arm, delay - 1] if the slots are filled at random.

    An item's delay is then geometric, and the last delay stands for all longer ones.
    """
    share = min(budget / arms, 1.0)
    at_least = (1 - share) ** np.arange(delays)
    return np.tile(share * -np.diff(at_least, append=0), (arms, 1))


def _summary(fit: Fit, curves: np.ndarray, budget: int, by_draw: np.ndarray) -> pd.DataFrame:
    """`by_draw` has the best rates of play in each draw."""
    rates = relax(curves.mean(0), budget).rates
    times = np.quantile(recovery_times(curves), [0.5, 0.05, 0.95], axis=0, method="inverted_cdf")
    return pd.DataFrame(
        {
            "arm": fit.arms,
            "delay": pd.Series(rates.argmax(1) + 1, dtype="Int64").where(rates.any(1)),
            "rate": rates.sum(1),
            "prob_played": by_draw.any(2).mean(0),
            **dict(zip(("recovery", "recovery_lower", "recovery_upper"), times, strict=True)),
        }
    )


def _planned(summary: pd.DataFrame) -> pd.DataFrame:
    return summary[summary["rate"] > 0].sort_values("rate", ascending=False, kind="stable")


def _what_to_show(fit: Fit, budget: int) -> str:
    planned = _planned(fit.summary)
    if planned.empty:
        return "show nothing, since no item is expected to pay more than 0"
    parts = [
        f"{row.arm!r} {every(row.delay)}"
        + (" when there is room" if not np.isclose(row.rate * row.delay, 1) else "")
        for row in planned.head(_NAMED).itertuples()
    ]
    if len(planned) > _NAMED:
        parts.append(f"{len(planned) - _NAMED:,} more as in the table")
    items = ", ".join([*parts[:-1], f"and {parts[-1]}"]) if len(parts) > 1 else parts[0]
    return f"show {items}, with {counted(budget, 'slot')} a round"


def _left_open(fit: Fit) -> str:
    planned, questions = _planned(fit.summary), []
    if planned["prob_played"].min() < SURE:
        questions.append("which items are best")
    if not fit.change_detected:
        questions.append("whether rest helps at all")
    return left_open(fit, questions)


def _untried_delays(fit: Fit, rates: np.ndarray) -> list[Doubt]:
    if rates.shape[1] > 1 >= np.count_nonzero(fit.constant_data["count"].values, 1).max():
        cause = "Each arm was seen at one delay only."
        return [Doubt(Gravity.DESIGN, cause, "Vary the rests in the next pilot.")]
    untried = fit.curves["extrapolated"].to_numpy() * rates.ravel()
    if (share := untried.sum() / max(rates.sum(), 1e-300)) <= 0.05:
        return []
    names = listing(fit.curves["arm"][untried > 0].unique(), 4)
    return [
        Doubt(
            Gravity.DESIGN,
            f"The log never tried the delays of {share:.0%} of the plan's plays.",
            "Try those delays in the next pilot.",
            f"The curves of {names} are a guess there.",
        )
    ]


def _by_person(fit: Fit, budget: int) -> Fit:
    """Add the plans for people who differ from the average in a moderator."""
    records, lines = [], []
    for who, mean in typical_people(as_rewards(fit)):
        rates = np.asarray(relax(mean, budget).rates)
        played = [arm for arm in np.argsort(-rates.sum(1), kind="stable") if rates[arm].any()]
        records += [
            (who, fit.arms[arm], rates[arm].argmax() + 1, rates[arm].sum()) for arm in played
        ]
        shown = listing(np.array(fit.arms)[played], _NAMED) or "nothing"
        lines.append(f"For people with {who}, the best guess is to show {shown} most.")
    if not records:
        return fit
    table = pd.DataFrame(records, columns=["who", "arm", "delay", "rate"])
    return extended(fit, tables={"by_person": table}, details=lines[:6])


def advise(fit: Fit, budget: int) -> tuple[Fit, Proposal]:
    """Plan on the mean curves, which is best in expectation, and value that plan on every draw."""
    minimise = bool(fit.settings.get("minimise"))
    outcomes, curves = draws_of(fit, "curve"), draws_of(as_rewards(fit), "curve")
    arms, delays = curves.shape[1:]
    plan = schedule(curves.mean(0), budget, _CERTIFIED)
    rates = np.zeros((arms, delays))
    np.add.at(rates, (plan.plays["arm"], plan.plays["delay"] - 1), 1)
    rates /= _CERTIFIED

    def earned(rates: np.ndarray, curves: np.ndarray = curves) -> np.ndarray:
        return curves.reshape(len(curves), -1) @ rates.ravel()

    # No schedule can beat the default in a draw where the best rates for that draw do not.
    at_random, best = rates_at_random(arms, delays, budget), relax_draws(curves, budget)
    any_better = np.asarray(best.value) - earned(at_random) > _ROUNDING * np.abs(curves).max()
    default = "a random schedule" if budget < arms else "showing every item in every round"
    contest = Contest.of(default, earned(rates - at_random), float(any_better.mean()))

    value = interval(earned(rates, -outcomes if minimise else outcomes))
    details = []
    if plan.bound > 0 and not minimise:
        details.append(
            f"The schedule earns {value} a round. That is {plan.share_of_bound:.1%} of a bound "
            "that no schedule can beat on the mean curves."
        )
    shown = plan.plays[plan.plays["round"] < np.clip(4 * delays, 20, 100)]
    payoffs = outcomes.mean(0, float)[shown["arm"], shown["delay"] - 1]
    certificate = {"bound": plan.bound, "share_of_bound": plan.share_of_bound}
    fit = extended(
        fit,
        details=details,
        assumptions=_assumptions(minimise),
        findings={"plan": value.named("value") | certificate},
        tables={
            "summary": _summary(fit, curves, budget, np.asarray(best.rates)),
            "schedule": shown.assign(arm=np.array(fit.arms)[shown["arm"]], payoff=payoffs),
        },
        _doubts=_untried_delays(fit, rates),
    )
    worth = f"That {contest.should} {gain_in_words(fit, contest.gain)} a round."
    proposal = Proposal(
        contest,
        plan=_what_to_show(fit, budget),
        worth=worth if contest.gain.upper > contest.gain.lower else "",
        aside=_left_open(fit),
        assumption="This assumes that the plays in the log were assigned at random.",
    )
    return _by_person(fit, budget), proposal
