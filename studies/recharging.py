"""The claims of Papadigenopoulos, Caramanis and Shakkottai."""

import numpy as np

from bayesbandit.recharging.planning.planners import guarantee
from studies.evidence import Figure, Results, estimated, exact, table
from studies.yardstick import Check, Claim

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
        best = [best_share(r, name, each) for each in GENERATORS]
        rows += [
            [f"`{name}` at its best", *best],
            ["its exploration there", *(b.setting for b in best)],
        ]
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
    study = "recharging-growth"
    gaps = {
        rounds: r.one(study, "explore-commit", rounds=rounds).less(
            r.one(study, "interleave", rounds=rounds)
        )
        for rounds in (100_000, 1_000_000)
    }
    growth = gaps[1_000_000].over(gaps[100_000])
    slope = estimated(np.log10(growth.mean), growth.se / growth.mean / np.log(10))
    approximate = r.one(study, "explore-commit", "approximate_regret", 100_000)
    return [
        Claim(
            "T·V* bounds every schedule (Lemma 3.1)",
            [
                Check(
                    "The highest share in any replicate and round", exact(round(highest, 9)), "≤", 1
                )
            ],
        ),
        Claim(
            "`interleave` earns 1 − k^k/(e^k·k!) of the bound in expectation (Theorem 4.5)",
            [Check(f"Its share at k = {k}", each, "≥", guarantee(k)) for k, each in earned.items()],
        ),
        Claim(
            "Explore-then-commit's approximate regret grows at most as T^(2/3) (Theorem 5.4)",
            [
                Check(
                    "The exponent of its regret against `interleave`, from T = 10⁵ to 10⁶",
                    slope,
                    "≤",
                    2 / 3,
                ),
                Check("The approximate regret itself, at T = 10⁵", approximate, ""),
            ],
            "the constants are ours",
        ),
    ]
