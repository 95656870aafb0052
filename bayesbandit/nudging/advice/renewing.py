"""Whether replacing a nudge pays: the restoration, its break-even, and a limit on new nudges."""

import numpy as np

from bayesbandit.nudging.advice.plan import Plan, Prospects
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import chance, counted, every, interval, number

# These are said in place of the rest, if the effect depends on recent sends.
UNKNOWN = (
    "Recent sends wear the effect down, which can pass for a decay with age. So this fit cannot "
    "tell whether replacing a nudge helps."
)
UNRELIABLE = "The curves and the plans hold only at the rate at which the pilot sent."


def break_even(means: Prospects, arm: int, cost: float) -> float | None:
    """Find the least ρ at which some cycle beats never replacing. There is none if 1 does not."""
    curve = means.first[arm]
    gained = (curve - curve[-1]).cumsum()[means.shortest - 1 : means.later.shape[1]].max()
    return float(cost / gained) if gained > max(cost, 1e-9 * np.abs(curve).max()) else None


def finding(fit: Fit, least: float | None) -> dict[str, float | None]:
    """Give the log's estimate of ρ, or else what the plan takes. `least` is its break-even."""
    if "restoration" in fit.posterior:
        return interval(draws_of(fit, "restoration")).named() | {"break_even": least}
    given = fit.settings["restoration"]
    mean = 1.0 if given is None else given
    return {"mean": mean, "lower": None, "upper": None, "break_even": least}


def assumption(fit: Fit) -> str:
    given, last = fit.settings["restoration"], fit.posterior.sizes["step"] - 1
    rest = f" What it does not restore is taken to stay as at age {last}."
    if given is not None:
        return f"A new nudge is taken to restore {given:.0%} of the lost effect, as given.{rest}"
    if fit.settings["by_exposure"]:
        return (
            "The curves are those of a person's first nudge of a type. A new one is assumed to "
            f"restore the same share of the lost effect each time, and in every type.{rest}"
        )
    if "restoration" in fit.posterior:
        return (
            "The curves pool first nudges with later ones, so they and the plan already hold "
            "whatever a new nudge fails to restore."
        )
    return (
        "A new nudge of the same type is assumed to restore the full effect. Only a log with "
        "times, in which a person's nudge is replaced, can test this. --restoration changes it."
    )


def in_words(fit: Fit, least: float | None) -> list[str]:
    lines = []
    if "restoration" in fit.posterior:
        mean, lower, upper = interval(draws_of(fit, "restoration"))
        estimate = f"A new nudge restores {mean:.0%} of the lost effect"
        if upper - lower >= 0.8:
            estimate = "The log's replacements cannot tell how much a new nudge restores"
        lines.append(f"{estimate} ({lower:.0%} to {upper:.0%}).")
        if fit.settings["by_exposure"] and fit.settings["control"] is None:
            lines[0] += " With no control group, a drift over the dates may pass for what is lost."
        if (given := fit.settings["restoration"]) is not None:
            lines[0] += f" The plan takes {given:.0%}, as given."
    if least is not None and fit.change_detected:
        lines.append(
            f"Replacing pays if a new nudge restores at least {least:.0%} of the lost effect."
        )
        if "restoration" in fit.posterior:
            pays = (draws_of(fit, "restoration") >= least).mean()
            lines[-1] += f" By this log, the chance of that is {chance(pays)}."
    return lines


def price_of_limit(fit: Fit, means: Prospects, costs: np.ndarray, plan: Plan) -> tuple[str, float]:
    """Say in words, and as a number, what one more new nudge would earn after its cost. That is the
    slope of the best value against new nudges a round."""
    shortest = means.shortest
    values = cycle_values(means.later, costs).max(0)
    cycle = plan.cycle if plan.replace else len(values)
    gains, forbidden = values - plan.value, np.arange(1, shortest)
    worth = float(np.max(gains[forbidden - 1] / (1 / forbidden - 1 / cycle), initial=0))
    limit = f"The limit of {fit.settings['renewals']:g} new nudges a round"
    if worth <= 0:
        return f"{limit} does not bind, so one more would be worth nothing.", 0.0
    return (
        f"{limit} allows no cycle under {counted(shortest, 'round')}. One more new nudge would be "
        f"worth {number(worth)} after its cost. With no limit, the plan would replace "
        f"{every(int(values.argmax()) + 1)}, and earn {number(gains.max())} more a round."
    ), worth
