"""This library's own targets, and where its Bayesian learners lose."""

import numpy as np

from studies import nudging, recharging, restless
from studies.evidence import Figure, Results, geometric_mean, least, table
from studies.yardstick import Check, Claim


def _against_optimists(r: Results) -> list[Figure]:
    return [
        restless.thompson(r, study, **where).over(
            least(*(r.best(study, name, **where) for name in restless.OPTIMISTS))
        )
        for study, where in restless.SETTINGS.values()
    ]


def _against_regression(r: Results) -> list[Check]:
    study = "restless-covariates"
    ours = r.one(study, "thompson", covariates=True)
    rivals = {
        each["epsilon"]: r.one(study, "logistic-greedy", epsilon=each["epsilon"])
        for _, each in r.runs(study, "logistic-greedy")
    }
    return [
        Check("Against `logistic-greedy`, which uses them", ours.over(rivals[0.1]), ""),
        Check("Against that at its best", ours.over(least(*rivals.values())), ""),
    ]


def _recharging(r: Results) -> list[Claim]:
    share, generators = recharging.SHARE, recharging.GENERATORS
    oracle = [r.one("recharging-planners", "oracle", share, generator=g).values for g in generators]
    earned = {
        g: r.one("recharging-learners", "thompson", share, generator=g, planner="index")
        for g in generators
    }
    return [
        Claim(
            "Recharging: `oracle` is near the LP bound",
            [Check("Its share, over the three generators", Figure(np.mean(oracle, 0)), "≥", 0.97)],
        ),
        Claim(
            "Recharging: so is `thompson`, while it learns",
            [
                Check(f"Its share, `{g}`", earned[g], "≥", target)
                for g, target in zip(generators, (0.95, 0.9, 0.9), strict=True)
            ],
        ),
        Claim(
            "Recharging: `thompson` earns no less than `ucb` at its best",
            [
                Check(
                    f"Its lead in share, `{g}`",
                    each.less(recharging.best_share(r, "ucb", g)),
                    "≥",
                    0,
                )
                for g, each in earned.items()
            ],
        ),
    ]


def claims(r: Results) -> list[Claim]:
    nudges = {
        shape: r.one(nudging.UNKNOWN, "thompson", generator=shape).over(
            r.best(nudging.UNKNOWN, "dragon", generator=shape)
        )
        for shape in nudging.SHAPES
    }
    *four, covariates = _against_optimists(r)
    return [
        Claim(
            "Nudging: `thompson` has far less regret than `dragon` at its best",
            [Check(f"The ratio, `{shape}`", each, "≤", 0.75) for shape, each in nudges.items()],
        ),
        *_recharging(r),
        Claim(
            "Restless: `thompson` has less regret than the best optimist at its best, and never much more",
            [
                Check("The geometric mean of the four ratios", geometric_mean(four), "≤", 0.95),
                *(
                    Check(setting.capitalize(), each, "≤", 1.05)
                    for setting, each in zip(restless.SETTINGS, four, strict=False)
                ),
            ],
        ),
        Claim(
            "Restless: with covariates it has half, though the optimists are given none",
            [Check("The ratio", covariates, "≤", 0.5), *_against_regression(r)],
        ),
    ]


def wrong_priors(r: Results) -> str:
    steps, groups = "wrong-prior-steps", "wrong-prior-groups"
    optimist = least(*(r.best(groups, name) for name in ("ucwhittle-value", "extreme-whittle")))
    rows = [
        [
            "Step curves: the smooth prior of `models/stockpiling.py`, or the default",
            r.one(steps, "thompson", model="stockpiling.py"),
            r.one(steps, "thompson", model=None),
            r.best(steps, "ucb"),
        ],
        [
            "Two opposite groups: the default, pooled prior, or the independent one",
            *(r.one(groups, "thompson", prior=each) for each in ("hierarchical", "independent")),
            optimist,
        ],
    ]
    return table(
        [
            "regret",
            "`thompson`, wrong prior",
            "`thompson`, other prior",
            "the best optimist at its best",
        ],
        rows,
    )
