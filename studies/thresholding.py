"""The claims of Xu et al. (thresholding)."""

import numpy as np

from bayesbandit.restless.planning.exact import joint_values
from bayesbandit.transitions.matrices import increments
from studies.evidence import Figure, Results, exact, least
from studies.yardstick import Check, Claim

REBUILT, STUDY, BUDGETS = "rebuilt formulas", "thresholding-budgets", (5, 10, 20)


def _greedy_shortfall(states: int, alike: bool) -> Figure:
    """The most that greedy loses to the exact optimum, over 200 problems of 3 arms and 6 rounds."""
    rng, rewards, losses = np.random.default_rng(0), np.linspace(0, 1, states), []
    for _ in range(200):
        arms = np.broadcast_to(
            rng.dirichlet(np.ones(states), (1 if alike else 3, states, 2)), (3, states, 2, states)
        )
        greedy = joint_values(arms, rewards, 1, 6, priorities=increments(arms, rewards))
        losses.append((joint_values(arms, rewards, 1, 6) - greedy).max())
    return exact(round(max(losses), 9))


def _beats(r: Results, study: str, rivals: tuple[str, ...], cases: list[dict]) -> list[Check]:
    checks, own = [], []
    for where in cases:
        published, tuned = (
            pick(study, "thresholding", **where).over(
                least(*((pick if "uc" in name else r.one)(study, name, **where) for name in rivals))
            )
            for pick in (r.published, r.best)
        )
        case = ", ".join(f"{key} {value:.2g}" for key, value in where.items())
        checks.append(Check(f"Regret ÷ the best rival's, {case}", published, "≤", 1, tuned))
        own.append(
            r.one(study, "thresholding-thompson", **where).over(
                r.best(study, "thresholding", **where)
            )
        )
    worst = max(own, key=lambda each: each.mean)
    return [
        *checks,
        Check("`thresholding-thompson` ÷ `thresholding` at its best, at most", worst, ""),
    ]


def _of_planners(r: Results) -> list[Claim]:
    greedy, omr = (
        {k: r.one(STUDY, name, budget=k, noise=0.0) for k in BUDGETS}
        for name in ("oracle-greedy", "omr")
    )
    return [
        Claim(
            "Greedy is optimal for identical two-state arms (Theorem 3.1)",
            [Check("Its largest loss, on 200 problems", _greedy_shortfall(2, True), "≤", 0)],
        ),
        Claim(
            "It is not otherwise (appendices C and D)",
            [
                Check("The same, for unlike arms", _greedy_shortfall(2, False), "≥", 0.001),
                Check("The same, with three states", _greedy_shortfall(3, True), "≥", 0.001),
            ],
        ),
        Claim(
            "The Whittle oracle beats the greedy one",
            [Check(f"Greedy's regret, budget {k}", each, "≥", 0) for k, each in greedy.items()],
        ),
        Claim(
            "OMR is the worst of the oracles",
            [
                Check(f"Regret ÷ greedy's, budget {k}", omr[k].over(greedy[k]), "≥", 1)
                for k in BUDGETS
            ],
            REBUILT,
        ),
    ]


def claims(r: Results) -> list[Claim]:
    online, simple = ("wiql", "ucwhittle-value", "rmab-ucb", "random"), ("wiql", "random")
    middle = {"budget": 10, "noise": 0.0}
    blind, tuned = (
        pick(STUDY, "rmab-ucb", **middle).over(r.one(STUDY, "random", **middle))
        for pick in (r.published, r.best)
    )
    path = r.path("thresholding-growth", "thresholding", "thresholding_regret")
    early, later, last = (Figure(path.sel(round=t).values) for t in (200, 2_000, 20_000))
    low, high = (
        {
            k: r.one("thresholding-thresholds", "thresholding", budget=k, threshold=x)
            for k in BUDGETS
        }
        for x in (0.1, 0.4)
    )
    etas = [r.one("thresholding-eta", "thresholding", eta=eta) for eta in (0.1, 1, 5, 25)]
    spread = max(etas, key=lambda each: each.mean).less(least(*etas))
    rebuilt = {
        "Thresholding beats the online baselines (Figure 1, top)": _beats(
            r, STUDY, online, [{"budget": k, "noise": 0.0} for k in BUDGETS]
        ),
        "It beats WIQL with noisy rewards (Figure 1, bottom)": _beats(
            r, STUDY, simple, [{"budget": k, "noise": 1.0} for k in BUDGETS]
        ),
        "It beats WIQL with ten states (Figure G.10)": _beats(
            r, "thresholding-ten-states", simple, [{"noise": each} for each in (0.0, 0.3162)]
        ),
        "The LP learner does about as badly as `random`": [
            Check("Regret ÷ `random`'s, budget 10", blind, "≥", 0.8, tuned)
        ],
        "The thresholding regret levels off (Theorem 4.4, Figure G.8)": [
            Check(
                "Its rise from round 2,000 to 20,000 ÷ from 200 to 2,000",
                last.less(later).over(later.less(early)),
                "≤",
                1 / 4,
            )
        ],
        "The threshold 0.4 earns more than 0.1 (Figure G.9)": [
            Check(f"The ratio of regrets, budget {k}", high[k].over(low[k]), "≤", 1)
            for k in BUDGETS
        ],
        "Results are stable across η (appendix G.3)": [
            Check(
                "The range of regret for η from 0.1 to 25 ÷ `random`'s",
                spread.over(r.one("thresholding-eta", "random")),
                "≤",
                0.1,
            )
        ],
    }
    return [*_of_planners(r), *(Claim(*each, REBUILT) for each in rebuilt.items())]
