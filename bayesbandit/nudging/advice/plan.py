"""The one rule that chooses a plan, and how that plan fares against the default in each draw."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import check_number
from bayesbandit.curves.direction import as_rewards
from bayesbandit.decisions.verdict import SURE, Contest
from bayesbandit.nudging.long_run import in_the_long_run, shortest_cycle
from bayesbandit.nudging.planning.cycles import allowed, best_of, cycle_values
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.tables.labels import by_label

Cost = float | Mapping[str, float] | None
NOTHING = -1  # in place of a type


def read_costs(cost: Cost, arms: list[str]) -> np.ndarray | None:
    if cost is None:
        return None
    if isinstance(cost, Mapping):
        return np.array(
            [check_number("--cost", x, 0) for x in by_label(cost, arms, "arm", "--cost")]
        )
    return np.full(len(arms), check_number("--cost", cost, 0))


class Plan(NamedTuple):
    arm: int
    cycle: int  # the rounds for which a nudge is sent
    replace: bool  # whether a new one then follows
    value: float  # the expected reward a round, after cost
    stops: bool = False  # whether only a person's first nudge is sent, for `cycle` rounds


class Worth(NamedTuple):
    """This is what each way of using a type earns. The leading axes are those of its curves."""

    cycles: np.ndarray  # [..., cycle - 1]: a round, if it is replaced again and again
    kept: np.ndarray  # [...]: a round, if it is never replaced
    once: np.ndarray  # [..., rounds - 1]: in all, if one nudge is sent for so long


class Prospects(NamedTuple):
    """These are the curves of reward to plan on, as draws [draw, arm, age] or means [arm, age]."""

    first: np.ndarray  # of a person's first nudge
    later: np.ndarray  # of the nudges that replace it, over the cycles to consider
    shortest: int  # the shortest cycle that is allowed
    anchored: bool  # whether they are effects, so that sending nothing is known to earn 0
    keepable: np.ndarray  # [arm]: false if it clearly wears, and so is not to be kept for ever

    @classmethod
    def of(cls, fit: Fit, keepable: np.ndarray) -> "Prospects":
        rewards = as_rewards(fit)
        first, later = (draws_of(each, "curve") for each in (rewards, in_the_long_run(rewards)))
        return cls(first, later, shortest_cycle(fit.settings), fit.settings["anchored"], keepable)

    def mean(self) -> "Prospects":
        return self._replace(first=self.first.mean(0, float), later=self.later.mean(0, float))

    def worth(self, costs: np.ndarray) -> Worth:
        """Value a nudge that is never replaced by no more than the fitted ages show.

        That is the lower, in expectation, of what it earns at the last of them, and of its average
        over them after its cost.
        """
        cycles = allowed(cycle_values(self.later, costs), self.shortest)
        once = self.first.cumsum(-1) - costs[:, None]
        at_the_end, on_average = self.first[..., -1], once[..., -1] / once.shape[-1]
        ends_lower = np.atleast_2d(at_the_end - on_average).mean(0) < 0
        return Worth(cycles, np.where(ends_lower, at_the_end, on_average), once)

    def of_type(self, arm: int, costs: np.ndarray) -> Worth:
        """Value one type in every draw. All of them at once could fill the memory."""
        first, later = (each[:, [arm]].astype(float) for each in (self.first, self.later))
        worth = self._replace(first=first, later=later).worth(costs[[arm]])
        return Worth(*(each[:, 0] for each in worth))

    def by_type(self, costs: np.ndarray) -> Iterator[Worth]:
        return (self.of_type(arm, costs) for arm in range(len(costs)))


def best_plan(means: Prospects, costs: np.ndarray, draws: Prospects | None = None) -> Plan:
    """Choose what earns most a round: a cycle, or a nudge that is never replaced.

    A person's first nudge may pay for a while, though later ones do not. It is chosen if only it
    beats sending nothing, either in expectation or, given the `draws`, with confidence.
    """
    worth, longest = means.worth(costs), means.later.shape[1]
    arm, cycle, value = best_of(worth.cycles)
    plan, kept = Plan(arm, cycle, True, value), np.where(means.keepable, worth.kept, -np.inf)
    if kept.max() >= value - 1e-12 * abs(value):
        plan = Plan(int(kept.argmax()), longest, False, float(kept.max()))
    if not means.anchored:
        return plan
    arm, rounds, total = best_of(worth.once)
    first_only = Plan(arm, rounds, False, total / rounds, stops=True)
    if plan.value <= 0:
        return first_only if total > 0 else Plan(NOTHING, longest, False, 0.0)
    if draws is None or np.array_equal(means.first[:, :longest], means.later):
        return plan
    surely, first_surely = (
        (gains_over_nothing(draws, costs, each) > 0).mean() >= SURE for each in (plan, first_only)
    )
    return first_only if first_surely and not surely else plan


def chances_of_being_best(draws: Prospects, costs: np.ndarray, first_only: bool) -> np.ndarray:
    """Give the share of the draws in which `best_plan` would pick each type, and then nothing.

    With `first_only`, the types are compared on a person's first nudge in every draw.
    """
    a_round, at_first = np.zeros((2, len(draws.first), len(costs) + 1))
    for arm, worth in enumerate(draws.by_type(costs)):
        kept = np.where(draws.keepable[arm], worth.kept, -np.inf)
        a_round[:, arm], at_first[:, arm] = np.maximum(worth.cycles.max(1), kept), worth.once.max(1)
    if not draws.anchored:
        a_round[:, NOTHING] = -np.inf
    pays = (a_round.max(1) > 0) | (not draws.anchored)
    score = np.where(pays[:, None] & (not first_only), a_round, at_first)
    is_best = score == score.max(1, keepdims=True)
    return (is_best / is_best.sum(1, keepdims=True)).mean(0)


def values_of(draws: Prospects, costs: np.ndarray, plan: Plan) -> np.ndarray:
    """Give what a plan earns a round, in each draw."""
    if plan.arm == NOTHING:
        return np.zeros(len(draws.first))
    worth = draws.of_type(plan.arm, costs)
    if plan.stops:
        return worth.once[:, plan.cycle - 1] / plan.cycle
    return worth.cycles[:, plan.cycle - 1] if plan.replace else worth.kept


def gains_over_nothing(draws: Prospects, costs: np.ndarray, plan: Plan) -> np.ndarray:
    """One nudge counts for all the fitted ages, since one can stop sending it after those."""
    if not (plan.replace or plan.stops):
        plan = plan._replace(cycle=draws.first.shape[2], stops=True)
    return values_of(draws, costs, plan)


def challenger(means: Prospects, costs: np.ndarray, plan: Plan) -> Plan:
    """Give the best plan that is not the default itself."""
    is_the_default = not (means.anchored or plan.replace or len(costs) > 1)
    if plan.arm != NOTHING and not is_the_default:
        return plan
    arm, cycle, value = best_of(means.worth(costs).cycles)
    return Plan(arm, cycle, True, value)


def beyond(values: np.ndarray, default: np.ndarray) -> np.ndarray:
    """Subtract, so that two sums of the same terms in another order still tie."""
    return np.where(np.isclose(values, default, rtol=1e-10, atol=0), 0, values - default)


def contest(draws: Prospects, costs: np.ndarray, plan: Plan) -> Contest:
    """Set a plan against sending nothing or, with no control group, against a type at random."""
    if draws.anchored:
        name, default = "sending nothing", np.zeros(len(draws.first))
        gains = gains_over_nothing(draws, costs, plan)
    else:
        name = (
            "sending a random type unchanged" if len(costs) > 1 else "leaving the nudge unchanged"
        )
        default = np.mean([worth.kept for worth in draws.by_type(costs)], 0)
        gains = beyond(values_of(draws, costs, plan), default)

    def best_chance(worth: Worth) -> float:
        unreplaced = worth.once if draws.anchored else worth.kept[:, None]
        return float((beyond(np.hstack([worth.cycles, unreplaced]).T, default) > 0).mean(1).max())

    return Contest.of(name, gains, max(map(best_chance, draws.by_type(costs))))
