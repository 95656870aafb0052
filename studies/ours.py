"""This library's own targets, and where its Bayesian learners lose."""

import numpy as np

from studies import nudging, recharging, restless
from studies.evidence import Claim, Figure, Results, least, table, verdict


def _judged(*margins: tuple[float, float]) -> str:
    """From how far each figure is on the right side of its target, and its standard error."""
    if all(margin >= 0 for margin, _ in margins):
        return "holds"
    close = all(margin >= -2 * error for margin, error in margins)
    return "missed, by under two standard errors" if close else "does not hold"


def _under(figure: Figure, target: float) -> tuple[float, float]:
    return target - figure.mean, figure.se


def _against_optimists(r: Results) -> list[Figure]:
    return [
        restless.thompson(r, study, **where).over(
            least(*(r.best(study, name, **where) for name in restless.OPTIMISTS))
        )
        for study, where in restless.SETTINGS.values()
    ]


def _against_regression(r: Results) -> str:
    study = "restless-covariates"
    ours = r.one(study, "thompson", covariates=True)
    rivals = {
        each["epsilon"]: r.one(study, "logistic-greedy", epsilon=each["epsilon"])
        for _, each in r.runs(study, "logistic-greedy")
    }
    best = min(rivals, key=lambda epsilon: rivals[epsilon].mean)
    return (
        f"{ours.over(rivals[0.1])} by default, and {ours.over(rivals[best])} at its best ({best:g})"
    )


def claims(r: Results) -> list[Claim]:
    study = "nudging-unknown"
    nudges = [
        r.one(study, "thompson", generator=s).over(r.best(study, "dragon", generator=s))
        for s in nudging.SHAPES
    ]
    share = recharging.SHARE
    oracle = Figure(
        np.mean(
            [
                r.one("recharging-planners", "oracle", share, generator=g).values
                for g in recharging.GENERATORS
            ],
            0,
        )
    )
    earned = [
        r.one("recharging-learners", "thompson", share, generator=g, planner="index")
        for g in recharging.GENERATORS
    ]
    lead = [
        Figure(ours.values - recharging.best_share(r, "ucb", g).values)
        for ours, g in zip(earned, recharging.GENERATORS, strict=True)
    ]
    *four, covariates = _against_optimists(r)
    mean = np.exp(np.mean([np.log(each.mean) for each in four]))
    error = mean * np.sqrt(sum((each.se / each.mean) ** 2 for each in four)) / 4
    return [
        Claim(
            "Nudging: `thompson` has at most 0.75 of the regret of `dragon` at its best",
            f"exponential {nudges[0]}; logit {nudges[1]}",
            _judged(*(_under(each, 0.75) for each in nudges)),
        ),
        Claim(
            "Recharging: `oracle` earns 0.97 of the bound, over the three generators",
            str(oracle),
            verdict(oracle.mean >= 0.97),
        ),
        Claim(
            "Recharging: `thompson` earns 0.95 of the bound on `concave` and 0.90 on the others, and no less than `ucb` at its best",
            "Its lead in share over `ucb`: "
            + "; ".join(map(str, lead))
            + ". The shares are in the table below",
            _judged(
                *(
                    (each.mean - target, each.se)
                    for each, target in zip(earned + lead, (0.95, 0.9, 0.9, 0, 0, 0), strict=True)
                )
            ),
        ),
        Claim(
            "Restless: over four settings, `thompson` has at most 0.95 of the regret of the best optimist at its best, and never over 1.05",
            f"Geometric mean {mean:.3f} ± {error:.3f}, of " + "; ".join(map(str, four)),
            _judged((0.95 - mean, error), *(_under(each, 1.05) for each in four)),
        ),
        Claim(
            "Restless: with covariates, at most half, though the optimists are given none",
            f"{covariates}. Against `logistic-greedy`, which uses them: {_against_regression(r)}",
            _judged(_under(covariates, 0.5)),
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
