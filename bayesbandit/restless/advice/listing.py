"""Today's list: each arm's indices, who is on the list, and what it gains over a random one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.progress import stage
from bayesbandit.restless.advice import quotas as shares
from bayesbandit.restless.advice import summary
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.inference.sampled import MOVE
from bayesbandit.restless.planning.indices import increments
from bayesbandit.results.intervals import interval


class Listed(NamedTuple):
    tables: dict[str, pd.DataFrame]
    findings: dict[str, Any]
    data: dict[str, Any]  # for the fit's `constant_data`


def todays_list(posterior: ArmPosterior, data: xr.Dataset, budget: int, seed: int) -> Listed:
    (arms, states), rules = posterior.counts.shape[:2], posterior.rules
    current, rewards = data["current"].values, posterior.rewards
    eligible = (current >= 0) & ~posterior.absorbing[current]
    eligible &= ~rules.resting(arms) & ~rules.gone(arms)
    rivals, today = np.where(eligible, current, -1), (np.arange(arms), current)
    stage(f"Computing the indices of {len(posterior.draws):,} draws")
    kept = summary.room_for_draws(posterior, rivals)
    by_arm = summary.arm_indices(posterior, np.arange(arms), seed, kept)
    index = by_arm.indices.mean[today]
    listed, unbound = (
        summary.call_list(index, eligible, budget, seed, quotas) for quotas in (rules.quotas, None)
    )
    lists = np.column_stack([listed, unbound])
    competition = summary.compete(posterior, rivals, lists, budget, seed + 1, kept)
    is_current, expected = current[:, None] == np.arange(states), by_arm.transitions @ rewards
    rows = {
        "arm": np.repeat(data["arm"].values.tolist(), states),
        "state": np.tile(data["state"].values.tolist(), arms),
        **by_arm.indices.columns("index"),
        "prob_top": competition.prob_top.ravel(),
        "prob_indexable": by_arm.indexable.repeat(states),
        "borrowed": by_arm.borrowed.ravel(),
        "current": is_current.ravel(),
        "listed": (is_current & listed[:, None]).ravel(),
        "if_rested": expected[..., 0].ravel(),
        "if_acted": expected[..., 1].ravel(),
        "prob_harm": by_arm.harm.ravel(),
    }
    gains = {name: getattr(competition, name) for name in ("gain", "lasting_gain")}
    findings = {name: interval(each[:, 0]).named() for name, each in gains.items()}
    found = Listed({"summary": pd.DataFrame(rows)}, findings, {})
    if rules.quotas is not None:
        for name, gain in zip(("quota_cost", "lasting_quota_cost"), gains.values(), strict=True):
            found.findings[name] = interval(gain[:, 1] - gain[:, 0]).named()
    if rules.group is not None:
        gain = increments(by_arm.transitions, rewards)[today]
        found.tables["groups"] = shares.group_table(rules, index, gain, eligible, listed, budget)
    if rules.group is not None or rules.ends is not None:
        found.data["mean_transitions"] = ("arm", *MOVE), by_arm.transitions
    return found
