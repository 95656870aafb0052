"""How often the 90% bands of a refit hold the truth, on an agent's own simulated history."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesbandit
from studies.evidence import Figure, kept, table

LOGS, ARMS, STEPS, ROUNDS, NOISE = 12, 4, 6, 500, 0.5
PEOPLE, CALLS, WEEKS = 60, 15, 30
# The first chooses at random, which shows how the bands do on a log that is not adaptive.
AGENTS: dict[str, dict[str, Any]] = {
    "random": {"learner": "random"},
    "thompson": {},
    "thompson, floor 0.05": {"floor": 0.05},
}


def _scores(fitted: pd.DataFrame, truth: np.ndarray, rare: np.ndarray) -> list[float]:
    """Give the share of the bands that hold, that among the `rare` choices, and their error."""
    held = (fitted["lower"] <= truth) & (truth <= fitted["upper"])
    return [held.mean(), held[rare].mean(), (fitted["mean"] - truth)[rare].mean()]


def curves(family: str, options: dict[str, Any], seed: int) -> list[float]:
    """The rare choices are the half of the arms that were played least."""
    rng, module = np.random.default_rng([seed, 1]), getattr(bayesbandit, family)
    nudging = family == "nudging"
    problem = {"max_life": STEPS} if nudging else {"max_delay": STEPS, "budget": 1}
    truth = module.simulate(arms=ARMS, seed=seed, **problem).truth
    problem |= {"cost": 0.5} if nudging else {}
    names, mean = truth["arm"].unique().tolist(), truth.set_index(["arm", "step"])["mean"]
    agent = bayesbandit.Agent(family, arms=names, rounds=ROUNDS, seed=seed, **options, **problem)
    restarted = dict.fromkeys(names, -1)
    for round in range(ROUNDS):
        decision, outcomes = agent.decide(), {}
        for arm in decision.arms:
            step = 0 if decision.new else min(round - restarted[arm], STEPS)
            restarted[arm] = round if decision.new or not nudging else restarted[arm]
            outcomes[arm] = rng.normal(mean[arm, step], NOISE)
        agent.observe(decision, outcomes)
    log = agent.history()
    fitted = module.fit(log, seed=seed, **problem).curves.merge(truth, on=["arm", "step"])
    rare = fitted["arm"].isin(log["arm"].value_counts().index[ARMS // 2 :]).to_numpy()
    return _scores(fitted.rename(columns={"mean_x": "mean"}), fitted["mean_y"].to_numpy(), rare)


def indices(options: dict[str, Any], seed: int) -> list[float]:
    """The rare choices are the half of the people who were called least."""
    rng = np.random.default_rng([seed, 1])
    truth = bayesbandit.restless.simulate(arms=PEOPLE, seed=seed).truth
    names, people = truth["arm"].unique().tolist(), np.arange(PEOPLE)
    good = truth["probability"].to_numpy().reshape(PEOPLE, 2, 2, 2)[..., 1]
    agent = bayesbandit.Agent(
        "restless", arms=names, rounds=WEEKS, budget=CALLS, seed=seed, **options
    )
    state = rng.integers(2, size=PEOPLE)
    for _ in range(WEEKS):
        called = np.isin(names, agent.decide(dict(zip(names, state, strict=True))).arms)
        state = 1 * (rng.random(PEOPLE) < good[people, state, 1 * called])
    log = agent.history()
    fitted = bayesbandit.restless.fit(log, seed=seed).summary
    fitted = fitted.rename(
        columns={"index": "mean", "index_lower": "lower", "index_upper": "upper"}
    )
    index = truth.groupby(["arm", truth["state"].astype(str)])["index"].first()
    true = index[pd.MultiIndex.from_frame(fitted[["arm", "state"]])].to_numpy()
    least = log.groupby("arm")["action"].sum().nsmallest(PEOPLE // 2).index
    return _scores(fitted, true, fitted["arm"].isin(least).to_numpy())


CASES = {
    "nudging": (partial(curves, "nudging"), LOGS),
    "recharging": (partial(curves, "recharging"), LOGS),
    "restless": (indices, LOGS // 3),
}


def coverage(folder: Path) -> str:
    rows = []
    for family, (study, logs) in CASES.items():
        for at, (name, options) in enumerate(AGENTS.items()):
            scores = [
                kept(folder / f"adaptive-{family}-{at}-{seed}.npy", partial(study, options, seed))
                for seed in range(1000, 1000 + logs)
            ]
            rows.append([family, name, logs, *map(Figure, np.transpose(scores))])
    header = ["family", "agent", "logs", "bands that hold", "among rare choices", "their error"]
    return table(header, rows)
