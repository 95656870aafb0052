"""What a fit of fatigue advises: the best cadence, the best rule in the dose, and their worth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayesbandit.core.precision import float64
from bayesbandit.curves.direction import gain_in_words, outcome_of
from bayesbandit.decisions.verdict import SURE, Contest, Proposal
from bayesbandit.fatigue import planning
from bayesbandit.fatigue.known import responses_of, typical
from bayesbandit.fatigue.planning import FINE, Response, Worth
from bayesbandit.models.dose import dose_grid
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import chance, every, interval, number, roughly

CADENCES = np.array([*range(1, 15), 17, 21, 28, 42, 56, 91])  # rounds from one send to the next
_LONGER = 4  # times the horizon, at which the plan is worked out again
_ASSUMPTION = (
    "This assumes that rest undoes the fatigue, and that people go on as they were at the log's "
    "end."
)


@jax.jit
def _worths(draws: Response, cost: Any, schedules: Any) -> Worth:
    """Follow schedules [schedule, round] in every draw, to give [draw, schedule]."""
    of_draws = jax.vmap(planning.worth, (0, None, None))
    return jax.tree.map(jnp.transpose, jax.lax.map(lambda x: of_draws(draws, cost, x), schedules))


class Cadences(NamedTuple):
    """Each is a type and the rounds between its sends. The first is never, with 0 rounds."""

    option: np.ndarray
    every: np.ndarray
    worth: Worth  # [draw, cadence]

    @classmethod
    def of(cls, draws: Response, cost: float, horizon: int) -> "Cadences":
        types, gaps = draws.reward.shape[1] - 1, CADENCES[horizon >= CADENCES]
        option = np.append(types, np.arange(types).repeat(len(gaps)))
        gap = np.append(0, np.tile(gaps, types))
        schedules = np.where(np.arange(horizon) % gap[:, None].clip(1), types, option[:, None])
        return cls(option, gap, jax.device_get(_worths(draws, cost, schedules)))

    @property
    def gains(self) -> np.ndarray:
        return self.worth.value - self.worth.value[:, :1]

    @property
    def best(self) -> int:
        return int(self.gains.mean(0).argmax())

    def in_words(self, arms: list[str], at: int) -> str:
        if not self.every[at]:
            return "send nothing"
        return f"send {arms[self.option[at]]!r} {every(self.every[at])}"


def _by_cadence(fit: Fit, cadences: Cadences) -> pd.DataFrame:
    sign, worth = -1 if fit.settings["minimise"] else 1, cadences.worth
    wins = np.bincount(worth.value.argmax(1), minlength=len(cadences.every))
    return pd.DataFrame(
        {
            "arm": fit.posterior["option"].values[cadences.option],
            "every": pd.arrays.IntegerArray(cadences.every, cadences.every == 0),
            **interval(sign * worth.value).columns("value"),
            **interval(cadences.gains).columns("gain"),
            **interval(worth.leavers).columns("leavers"),
            "sends": worth.sends.mean(0),
            "prob_best": wins / wins.sum(),
        }
    )


def _summary(fit: Fit, by_cadence: pd.DataFrame) -> pd.DataFrame:
    """Give each type's effect at rest and under a send in every round, and its best cadence."""
    effect, by_arm = draws_of(fit, "effect"), by_cadence[1:].groupby("arm", sort=False)
    best = by_cadence.loc[by_arm["gain"].idxmax(), ["every", "gain", "gain_lower", "gain_upper"]]
    ends = interval(effect[..., 0]).columns("start") | interval(effect[..., -1]).columns("lasting")
    table = pd.DataFrame({"arm": fit.arms, **ends}).join(best.reset_index(drop=True))
    return table.assign(prob_best=by_arm["prob_best"].sum().to_numpy())


@jax.jit(static_argnames="horizon")
def _best_rule(response: Response, cost: Any, horizon: int) -> tuple[Any, Any]:
    """Give the option at each dose of the grid with all the horizon to go, and the schedule."""
    later = planning.values_to_go(response, cost, horizon, FINE)[-1]
    values = planning.option_values(response, cost, later, jnp.asarray(dose_grid(FINE)))
    return planning.best_option(values), planning.best_schedule(response, cost, horizon)


def _with_rule(fit: Fit, draws: Response, cadences: Cadences) -> Fit:
    cost, horizon = fit.settings["cost"], fit.settings["horizon"]
    options, schedule = jax.device_get(_best_rule(typical(draws), cost, horizon))
    starts = np.flatnonzero(np.diff(options, prepend=-1))
    doses = np.append(dose_grid(FINE)[starts], 1)
    labels = fit.posterior["option"].values[options[starts]]
    rule = pd.DataFrame({"from_dose": doses[:-1], "to_dose": doses[1:], "arm": labels})
    value = np.asarray(_worths(draws, cost, schedule[None]).value[:, 0])
    beyond = interval(value - cadences.worth.value[:, cadences.best])
    detail = (
        f"Following the best rule in the dose, in place of the plan, would "
        f"{gain_in_words(fit, beyond)} a person. It may send more as the horizon ends, when "
        "fatigue no longer counts."
    )
    findings = {"rule_gain": interval(value - cadences.worth.value[:, 0]).named()}
    details = [detail] if beyond.upper > beyond.lower else []  # or else it is the plan
    return extended(fit, tables={"rule": rule}, findings=findings, details=details)


def _aside(fit: Fit, cadences: Cadences, tiring: float) -> str:
    """Say whether the dose matters, and how far the best cadence is settled."""
    if len(fit.shape_weights) == 1:
        return "The fit assumed that there is no fatigue."
    if tiring < SURE:
        shown = "shows no" if tiring <= 1 - SURE else "does not settle whether there is"
        found = f"The log {shown} fatigue"
    else:
        low, high = np.quantile(draws_of(fit, "half_life"), [0.05, 0.95])
        found = (
            f"Recent sends matter, and count for half after {roughly(low)} to {roughly(high)} "
            "rounds"
        )
    gaps = cadences.every[cadences.worth.value.argmax(1)]
    ends = np.quantile(np.where(gaps, gaps, np.inf), [0.05, 0.95], method="nearest")
    often, seldom = (every(int(each)) if each < np.inf else "never" for each in ends)
    if often == seldom:
        return f"{found}."
    return f"{found}, and the best cadence could be anything from {often} to {seldom}."


def _details(fit: Fit, draws: Response, cadences: Cadences) -> list[str]:
    details, horizon, best = [], fit.settings["horizon"], cadences.best
    if (gap := cadences.every[best]) > 1:
        daily = np.flatnonzero((cadences.option == cadences.option[best]) & (cadences.every == 1))
        change = gain_in_words(fit, interval(cadences.gains[:, daily[0]]))
        details.append(f"Against sending nothing, a send every round would {change} a person.")
    if draws.leaving.any():
        some = Response(*(each[::8] for each in draws))
        longer = Cadences.of(some, fit.settings["cost"], _LONGER * horizon)
        if longer.every[longer.best] != gap:
            details.append(
                f"A leaver costs more the longer you count. Over {_LONGER * horizon:,} rounds, the "
                f"best guess would be to {longer.in_words(fit.arms, longer.best)}. Set the rounds "
                "that you care about with --horizon."
            )
    return details


def _worth_in_words(fit: Fit, cadences: Cadences, at: int, contest: Contest) -> str:
    subject = "That" if at == cadences.best else f"To {cadences.in_words(fit.arms, at)}"
    words = (
        f"{subject} {contest.should} {gain_in_words(fit, contest.gain)} a person over "
        f"{fit.settings['horizon']:,} rounds, against sending nothing"
    )
    if cost := fit.settings["cost"]:
        words += f" and after a cost of {number(cost)} a send"
    if (leavers := cadences.worth.leavers.mean(0))[[0, at]].max() >= 0.01:
        words += f", with {chance(leavers[at])} leaving in place of {chance(leavers[0])}"
    return f"{words}."


@float64
def advise(fit: Fit, tiring: float) -> tuple[Fit, Proposal]:
    """`tiring` is the posterior probability that anything depends on the dose."""
    draws = responses_of(fit)
    cadences = Cadences.of(draws, fit.settings["cost"], fit.settings["horizon"])
    by_cadence, gains = _by_cadence(fit, cadences), cadences.gains
    candidate = 1 + int(gains[:, 1:].mean(0).argmax())
    contest = Contest.of("sending nothing", gains[:, candidate], (gains > 0).mean(0).max())

    plan = by_cadence.drop(columns="prob_best").iloc[[cadences.best]].to_dict("records")[0]
    assumptions = [
        _ASSUMPTION,
        f"A plan starts from a dose of 0, and counts {outcome_of(fit)!r} over the horizon. The "
        "log's people are taken to have started at a dose of 0 too, and any round with no row to "
        "have had no send.",
    ]
    fit = extended(
        fit,
        findings={"plan": plan, "change_detected": bool(tiring >= SURE), "prob_fatigue": tiring},
        tables={"by_cadence": by_cadence, "summary": _summary(fit, by_cadence)},
        details=_details(fit, draws, cadences),
        assumptions=assumptions,
    )
    proposal = Proposal(
        contest,
        plan=cadences.in_words(fit.arms, cadences.best),
        worth=_worth_in_words(fit, cadences, candidate, contest),
        aside=_aside(fit, cadences, tiring),
        assumption=_ASSUMPTION,
    )
    return _with_rule(fit, draws, cadences), proposal
