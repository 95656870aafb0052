"""The claims of Wang et al. (UCWhittle) and of Xu et al. (thresholding)."""

import itertools
import time

import numpy as np

import bayesbandit
from bayesbandit.restless.planning.exact import joint_values
from bayesbandit.restless.planning.indices import increments
from studies.evidence import HERE, Claim, Figure, Results, least, table, untestable, verdict

OPTIMISTS = ("ucwhittle-value", "ucwhittle-penalty", "extreme-whittle")
SETTINGS = {
    "wide, 8 arms, 800 rounds": ("ucwhittle-margins", {"generator": "wide-margin"}),
    "thin, 8 arms, 800 rounds": ("ucwhittle-margins", {"generator": "thin-margin"}),
    "wide, 100 arms, 50 rounds": ("restless-short", {}),
    "wide, 50 arms, 500 rounds": ("restless-long", {}),
    "covariates, 200 arms, 50 rounds": ("restless-covariates", {}),
}
DISCOUNTED = "discounted_regret"


def thompson(r: Results, study: str, **where: object) -> Figure:
    return r.one(
        study, "thompson", **where, covariates=True if study == "restless-covariates" else None
    )


def regrets(r: Results) -> str:
    def row(label: str, pick: object) -> list:
        cells = []
        for study, where in SETTINGS.values():
            figure = pick(study, **where)
            cells.append(
                figure.over(r.one(study, "random", **where))._replace(setting=figure.setting)
            )
        return [label, *cells]

    rows = [
        row(
            f"`{name}` {how}",
            lambda study, name=name, pick=pick, **where: pick(study, name, **where),
        )
        for name in OPTIMISTS
        for how, pick in (("as published", r.published), ("at its best", r.best))
    ]
    rows.append(row("`thompson`", lambda study, **where: thompson(r, study, **where)))
    return table(["regret ÷ `random`'s", *SETTINGS], rows)


def _run_time(learner: str) -> float:
    for _ in range(2):  # the first compiles
        start = time.perf_counter()
        bayesbandit.evaluate(HERE / "ucwhittle-run-time.toml", [learner])
    return time.perf_counter() - start


def _leads(r: Results, study: str, cases: list[dict]) -> tuple[str, list[bool]]:
    """Discounted regret of the better UCWhittle, over that of the best of the other three."""
    found, checks = [], []
    for where in cases:
        others = [r.one(study, name, DISCOUNTED, **where) for name in ("wiql", "random")]
        ratios = []
        for pick in (r.published, r.best):
            value, penalty, extreme = (pick(study, name, DISCOUNTED, **where) for name in OPTIMISTS)
            ratios.append(least(value, penalty).over(least(extreme, *others)))
        label = ", ".join(f"{key} {value}" for key, value in where.items()).removeprefix(
            "generator "
        )
        found.append(f"{label}: {ratios[0]} as published, {ratios[1]} tuned")
        checks.append(ratios[0].mean + 2 * ratios[0].se < 1)
    return "The better UCWhittle's discounted regret ÷ the best baseline's. " + "; ".join(
        found
    ), checks


def ucwhittle_claims(r: Results) -> list[Claim]:
    wide, private = {"generator": "wide-margin"}, "private data"
    margins = _leads(r, "ucwhittle-margins", [wide, {"generator": "thin-margin"}])
    budgets = _leads(r, "ucwhittle-budget", [{"budget": k} for k in (3, 6, 9)])
    episodes = _leads(r, "ucwhittle-episode", [{"episode": h} for h in (5, 20, 50)])
    path = r.path("ucwhittle-margins", "ucwhittle-value", DISCOUNTED, **wide, exploration=1)
    early, late = (
        Figure((path.sel(round=b) - (path.sel(round=a) if a else 0)).values / 10)
        for a, b in ((0, 200), (600, 800))
    )
    lagrangian = r.path(
        "ucwhittle-margins", "ucwhittle-value", "lagrangian_regret", **wide, exploration=1
    )
    doubling = Figure(lagrangian.sel(round=800).values).over(
        Figure(lagrangian.sel(round=400).values)
    )
    wiql = r.one("ucwhittle-margins", "wiql", DISCOUNTED, **wide).over(
        r.one("ucwhittle-margins", "random", DISCOUNTED, **wide)
    )
    seconds = {name: _run_time(name) for name in (*OPTIMISTS, "wiql", "random")}
    gains = [
        Figure(r.one("ucwhittle-gain-per-call", "random", budget=k).values / (200 * k))
        for k in range(1, 9)
    ]
    return [
        Claim(
            "UCWhittle has the lowest regret on both margins (Figure 1)",
            margins[0],
            verdict(*margins[1]),
        ),
        Claim(
            "`ucwhittle-value` generally converges by 600 rounds",
            f"Wide margin, as published: discounted regret an episode is {early} in the first 200 rounds and {late} after 600",
            verdict(late.mean < early.mean / 4),
        ),
        Claim(
            "WIQL does about as badly as `random`",
            f"Wide margin: {wiql} of `random`'s discounted regret",
            verdict(wiql.mean > 0.8),
        ),
        Claim(
            "Theorem 6.6: Lagrangian regret grows as √(T log T)",
            f"Doubling T from 400 rounds multiplies it by {doubling}, where the rate gives about 1.6",
            untestable("the theorem's policy ignores the budget"),
        ),
        Claim(
            "UCWhittle leads at each budget (Figure 2)",
            budgets[0],
            untestable(private, *budgets[1]),
        ),
        Claim(
            "UCWhittle leads at each episode length (Figure 3)",
            episodes[0],
            untestable(private, *episodes[1]),
        ),
        Claim(
            "The penalty form runs 6.1 times as fast as the value form (Table 1)",
            "Seconds for 30 replicates, compiled: "
            + "; ".join(f"`{name}` {each:.2f}" for name, each in seconds.items()),
            untestable("it times a solver that is not needed"),
        ),
        Claim(
            "The gain per call falls as the budget grows (Table 4)",
            "Oracle less `random`, a call, for budgets 1 to 8: " + "; ".join(map(str, gains)),
            untestable(private, *(b.below(a) for a, b in itertools.pairwise(gains))),
        ),
    ]


def _greedy_shortfall(states: int, alike: bool) -> float:
    """The most that greedy loses to the exact optimum, over 200 problems of 3 arms and 6 rounds."""
    rng, rewards, losses = np.random.default_rng(0), np.linspace(0, 1, states), []
    for _ in range(200):
        arms = np.broadcast_to(
            rng.dirichlet(np.ones(states), (1 if alike else 3, states, 2)), (3, states, 2, states)
        )
        greedy = joint_values(arms, rewards, 1, 6, priorities=increments(arms, rewards))
        losses.append((joint_values(arms, rewards, 1, 6) - greedy).max())
    return max(losses)


def _beats(
    r: Results, study: str, rivals: tuple[str, ...], cases: list[dict]
) -> tuple[str, list[bool]]:
    found, checks = [], []
    for where in cases:
        ours = r.published(study, "thresholding", **where)
        rival = least(
            *((r.published if "uc" in name else r.one)(study, name, **where) for name in rivals)
        )
        tuned, bayes = (
            r.best(study, "thresholding", **where),
            r.one(study, "thresholding-thompson", **where),
        )
        label = ", ".join(f"{key} {value:g}" for key, value in where.items())
        found.append(f"{label}: {ours} against {rival}, at its best {tuned}, Thompson {bayes}")
        checks.append(ours.below(rival))
    return "Regret against the best rival as published. " + "; ".join(found), checks


def thresholding_claims(r: Results) -> list[Claim]:
    rebuilt, study, budgets = "rebuilt formulas", "thresholding-budgets", (5, 10, 20)
    alike, unlike, three = (
        _greedy_shortfall(2, True),
        _greedy_shortfall(2, False),
        _greedy_shortfall(3, True),
    )
    rivals = ("wiql", "ucwhittle-value", "rmab-ucb", "random")
    clean = _beats(r, study, rivals, [{"budget": k, "noise": 0.0} for k in budgets])
    noisy = _beats(r, study, ("wiql", "random"), [{"budget": k, "noise": 1.0} for k in budgets])
    ten = _beats(
        r,
        "thresholding-ten-states",
        ("wiql", "random"),
        [{"noise": each} for each in (0.0, 0.3162)],
    )
    greedy, omr = (
        [r.one(study, name, budget=k, noise=0.0) for k in budgets]
        for name in ("oracle-greedy", "omr")
    )
    middle = {"budget": 10, "noise": 0.0}
    blind = r.published(study, "rmab-ucb", **middle).over(r.one(study, "random", **middle))
    tuned = r.best(study, "rmab-ucb", **middle).over(r.one(study, "random", **middle))
    path = r.path("thresholding-growth", "thresholding", "thresholding_regret")
    growth = {t: Figure(path.sel(round=t).values) for t in (200, 2_000, 20_000)}
    steps = np.diff([each.mean for each in growth.values()])
    low, high = (
        [r.one("thresholding-thresholds", "thresholding", budget=k, threshold=x) for k in budgets]
        for x in (0.1, 0.4)
    )
    etas = {eta: r.one("thresholding-eta", "thresholding", eta=eta) for eta in (0.1, 1, 5, 25)}
    at_random = r.one("thresholding-eta", "random")

    def listed(figures: list[Figure]) -> str:
        return ", ".join(map(str, figures))

    return [
        Claim(
            "Theorem 3.1: greedy is optimal for identical two-state arms",
            f"Its largest loss to the exact optimum on 200 problems is {alike:.0e}",
            verdict(alike < 1e-9),
        ),
        Claim(
            "It is not for unlike arms, nor with more states (appendices C and D)",
            f"Largest losses {unlike:.2f} and {three:.2f}",
            verdict(unlike > 1e-6, three > 1e-6),
        ),
        Claim(
            "Thresholding beats the online baselines at three budgets (Figure 1, top)",
            clean[0],
            untestable(rebuilt, *clean[1]),
        ),
        Claim(
            "It beats WIQL with noisy rewards (Figure 1, bottom)",
            noisy[0],
            untestable(rebuilt, *noisy[1]),
        ),
        Claim("It beats WIQL with ten states (Figure G.10)", ten[0], untestable(rebuilt, *ten[1])),
        Claim(
            "The Whittle oracle beats the greedy one",
            f"Greedy's regret at budgets 5, 10, 20: {listed(greedy)}",
            verdict(*(each.mean > 2 * each.se for each in greedy)),
        ),
        Claim(
            "OMR is the worst of the oracles",
            f"Its regret: {listed(omr)}",
            untestable(rebuilt, *(a.below(b) for a, b in zip(greedy, omr, strict=True))),
        ),
        Claim(
            "The LP learner does about as badly as `random`",
            f"At budget 10, {blind} of `random`'s regret, and {tuned} at its best",
            untestable(rebuilt, blind.mean > 0.8),
        ),
        Claim(
            "The thresholding regret levels off (Theorem 4.4, Figure G.8)",
            "; ".join(f"{each} at round {t:,}" for t, each in growth.items()),
            untestable(rebuilt, steps[1] < steps[0] / 4),
        ),
        Claim(
            "The threshold 0.4 earns more than 0.1 (Figure G.9)",
            f"Regret at budgets 5, 10, 20: {listed(high)} against {listed(low)}",
            untestable(rebuilt, *(a.below(b) for a, b in zip(high, low, strict=True))),
        ),
        Claim(
            "Results are stable across η (appendix G.3)",
            "; ".join(f"{each} at η = {eta:g}" for eta, each in etas.items())
            + f"; `random` has {at_random}",
            untestable(
                rebuilt, np.ptp([each.mean for each in etas.values()]) < at_random.mean / 10
            ),
        ),
    ]
