"""The claims of Papadigenopoulos, Caramanis and Shakkottai."""

import numpy as np

from bayesbandit.recharging.planning.planners import guarantee
from studies.evidence import Claim, Figure, Results, table, untestable, verdict

GENERATORS = ("concave", "step", "monotone")
SHARE = "share_of_bound"


def best_share(r: Results, learner: str, generator: str) -> Figure:
    best = r.best("recharging-learners", learner, generator=generator, horizon=None).setting
    share = r.one(
        "recharging-learners", learner, SHARE, generator=generator, exploration=float(best)
    )
    return share._replace(setting=best)


def shares(r: Results) -> str:
    def row(label: str, study: str, name: str, **where: object) -> list:
        return [label, *(r.one(study, name, SHARE, generator=each, **where) for each in GENERATORS)]

    rows = [
        row(f"`{name}`, payoffs known", "recharging-planners", name)
        for name in ("oracle", "index", "interleave", "greedy")
    ]
    study = "recharging-learners"
    for name in ("ucb", "explore-commit"):
        rows.append(row(f"`{name}`, exploration 1", study, name, exploration=1))
        rows.append([f"`{name}` at its best", *(best_share(r, name, each) for each in GENERATORS)])
    rows += [
        row("`explore-commit`, doubling", study, "explore-commit", horizon="unknown"),
        row("`thompson`", study, "thompson", planner="index"),
        row("`thompson` over `interleave`", study, "thompson", planner="interleave"),
        row("`bayes-ucb`", study, "bayes-ucb"),
        row("`random`", "recharging-planners", "random"),
    ]
    return table(["share of the LP bound", *GENERATORS], rows)


def claims(r: Results) -> list[Claim]:
    earned = {
        k: r.one("recharging-guarantee", "interleave", SHARE, budget=k) for k in (1, 2, 3, 4, 5, 10)
    }
    highest = max(
        r.study(name).to_xarray()[SHARE].values.max()
        for name in ("recharging-planners", "recharging-guarantee")
    )
    gaps, approximate = {}, {}
    for rounds in (10_000, 100_000, 1_000_000):
        learned, told = (
            r.one("recharging-growth", name, rounds=rounds)
            for name in ("explore-commit", "interleave")
        )
        gaps[rounds] = Figure(learned.values - told.values)
        approximate[rounds] = r.one(
            "recharging-growth", "explore-commit", "approximate_regret", rounds
        )
    growth = gaps[1_000_000].over(gaps[100_000])
    slope, error = np.log10(growth.mean), growth.se / growth.mean / np.log(10)
    return [
        Claim(
            "Lemma 3.1: T·V* bounds every schedule",
            f"The highest share in any replicate and round kept is {highest:.4f}",
            verdict(highest <= 1 + 1e-9),
        ),
        Claim(
            "Theorem 4.5: `interleave` earns 1 − k^k/(e^k·k!) of the bound in expectation",
            "; ".join(f"k = {k}: {each} against {guarantee(k):.3f}" for k, each in earned.items()),
            verdict(*(each.mean + 2 * each.se >= guarantee(k) for k, each in earned.items())),
        ),
        Claim(
            "Theorem 5.4: explore-then-commit's approximate regret grows at most as T^(2/3)",
            "Regret against `interleave`: "
            + "; ".join(f"{each} at T = {rounds:,}" for rounds, each in gaps.items())
            + f". The last exponent is {slope:.2f} ± {error:.2f}. The approximate regret itself is {approximate[100_000]} at T = 100,000",
            untestable("the constants are ours", slope - 2 * error <= 2 / 3 + 0.05),
        ),
    ]
