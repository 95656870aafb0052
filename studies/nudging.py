"""The claims of Kalvit and Singhvi."""

import numpy as np

from bayesbandit.nudging import problem
from studies.evidence import Claim, Results, least, table, untestable, verdict

SHAPES = ("exponential", "logit")
REBUILT = "the benchmarks' unknown-decay form is ours"


def regrets(r: Results) -> str:
    rows = []
    for study, told, ucbs in (
        ("nudging-known", "known", ("drawon", "myopic-ucb")),
        ("nudging-unknown", "unknown", ("dragon", "myopic-ucb")),
    ):
        for name in ucbs:
            for how, pick in (("as published", r.published), ("at its best", r.best)):
                rows.append(
                    [
                        f"`{name}` {how}",
                        told,
                        *(pick(study, name, generator=s, weights=None) for s in SHAPES),
                    ]
                )
        for name in ("myopic-thompson", "thompson", "bayes-ucb"):
            weights = "age-0" if (name, told) == ("myopic-thompson", "known") else None
            rows.append(
                [
                    f"`{name}`",
                    told,
                    *(r.one(study, name, generator=s, weights=weights) for s in SHAPES),
                ]
            )
    for name in ("drawon", "myopic-ucb", "myopic-thompson"):
        rows.append(
            [
                f"`{name}`, equal weights",
                "known",
                *(r.one("nudging-known", name, generator=s, weights="equal") for s in SHAPES),
            ]
        )
    return table(["regret", "decay", *SHAPES], rows)


def _against_myopic(r: Results, study: str, name: str, claim: str) -> Claim:
    found, checks = [], []
    for shape in SHAPES:
        where = {"generator": shape, "weights": None}
        myopic = r.one(
            study, "myopic-thompson", generator=shape, weights="age-0" if name == "drawon" else None
        )
        rivals = [
            least(pick(study, "myopic-ucb", **where), myopic) for pick in (r.published, r.best)
        ]
        ours = [pick(study, name, **where) for pick in (r.published, r.best)]
        found.append(
            f"{shape}: {ours[0].over(rivals[0])} as published, {ours[1].over(rivals[1])} with both tuned"
        )
        checks.append(ours[0].below(rivals[0]))
    judged = verdict(*checks) if name == "drawon" else untestable(REBUILT, *checks)
    return Claim(claim, "Regret ÷ the better benchmark's. " + "; ".join(found), judged)


def _bounds(r: Results) -> list[Claim]:
    """The right-hand sides, with δ = 1/T, L ≤ 1, λ = 1, S = 2 and d = 4."""
    outline = r.study("nudging-bounds").study
    settings, horizon = problem.Problem(**outline["problem"] | {"noise": 1.0}), outline["rounds"]
    drawn = [
        problem.instance(settings, horizon, np.random.default_rng([0, i]))
        for i in range(outline["replicates"])
    ]
    cost = np.array([[each.known.costs.max()] for each in drawn])
    mass = np.array([[each.truth["kernels"].sum(1).max()] for each in drawn])
    t, k, m = r.study("nudging-bounds").to_xarray()["round"].values, 5, 15
    noises = outline["problem"]["noise"]
    sigma = np.array(noises)[:, None, None]
    width = sigma * np.sqrt(4 * np.log((1 + t) * horizon)) + 2
    bounds = {
        ("4", "drawon"): 4
        * sigma
        * np.sqrt(4 * k * (t + m) * np.minimum(m, mass**2) * np.log1p(t / k) * np.log(horizon)),
        ("5", "dragon"): 4
        * sigma
        * np.sqrt(2 * np.log(horizon) * 2 * k * m * (t + m) * np.log1p((t + m) / k)),
        ("6", "drawon-features"): 2 * width * np.sqrt(8 * m * (t + m) * np.log1p(t / 4)),
        ("7", "dragon-features"): 2 * width * np.sqrt(8 * m * (t + m) * np.log1p((t + m) / 4)),
    }
    claims = []
    for (theorem, name), bound in bounds.items():
        regret = np.array([r.path("nudging-bounds", name, noise=each).values for each in noises])
        shares = (regret / (cost + bound)).max((1, 2))
        found = "The highest share of the bound in any replicate and round kept: " + ", ".join(
            f"{share:.1%} at noise {noise:g}" for share, noise in zip(shares, noises, strict=True)
        )
        claims.append(
            Claim(f"Theorem {theorem} bounds the regret of `{name}`", found, verdict(*shares <= 1))
        )
    return claims


def claims(r: Results) -> list[Claim]:
    worst = r.path("nudging-bounds", "oracle", noise=1.0).values.max()
    life = {m: r.published("nudging-max-life", "dragon", max_life=m) for m in (10, 15, 20, 30)}
    myopic = r.published("nudging-max-life", "myopic-ucb", max_life=15)
    ours = {m: r.one("nudging-max-life", "thompson", max_life=m) for m in (10, 30)}
    edtech = {}
    for noise in (1.0, 0.1):
        for kernel in ("linear", "exponential", "logit"):
            where = {"kernel": kernel, "noise": noise}
            rival = least(
                r.published("nudging-edtech", "myopic-ucb", **where),
                r.one("nudging-edtech", "myopic-thompson", **where),
            )
            edtech[noise, kernel] = r.published("nudging-edtech", "dragon", **where).over(rival)
    features = {
        name: (r.published("nudging-features", name), r.best("nudging-features", name))
        for name in ("drawon-features", "drawon", "dragon-features", "dragon")
    }
    informed, blind = (
        r.one("nudging-features", "thompson", features=each) for each in (True, False)
    )
    return [
        Claim(
            "Theorem 1: the cyclic policy is within one cost of the optimum",
            f"The oracle's regret is at most {worst:.2f}, and costs are at most 1",
            verdict(worst <= 1),
        ),
        _against_myopic(
            r,
            "nudging-known",
            "drawon",
            "With the decay known, DRAWON beats the myopic benchmarks (Figure 4)",
        ),
        _against_myopic(
            r, "nudging-unknown", "dragon", "With the decay unknown, DRAGON beats them (Figure 5)"
        ),
        Claim(
            "DRAGON's regret rises with the maximum life, but little beside the benchmarks' (Figure 6)",
            "; ".join(f"{each} at M = {m}" for m, each in life.items())
            + f". `myopic-ucb` at M = 15: {myopic}. `thompson`: {ours[10]} at 10, {ours[30]} at 30",
            untestable(
                REBUILT,
                life[10].below(life[30]),
                life[30].mean - life[10].mean < myopic.mean - life[15].mean,
            ),
        ),
        Claim(
            "On the EdTech case DRAGON has a sixth of the benchmarks' regret (Figure 9)",
            "Regret ÷ the better benchmark's, as published. "
            + "; ".join(
                f"{kernel}, noise {noise:g}: {each}" for (noise, kernel), each in edtech.items()
            ),
            untestable(
                "the kernels and the noise are lost",
                *(each.mean < 1 / 4 for each in edtech.values()),
            ),
        ),
        Claim(
            "Features help when types far outnumber them (appendices H and I)",
            "; ".join(f"`{name}` {a}, at its best {b}" for name, (a, b) in features.items())
            + f"; `thompson` {informed} with features and {blind} without",
            verdict(
                *(
                    features[f"{name}-features"][0].below(features[name][0])
                    for name in ("drawon", "dragon")
                )
            ),
        ),
        *_bounds(r),
    ]
