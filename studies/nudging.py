"""The claims of Kalvit and Singhvi."""

import numpy as np

from bayesbandit.nudging import problem
from studies.evidence import Figure, Results, exact, least, table
from studies.yardstick import Check, Claim

SHAPES = ("exponential", "logit")
KNOWN, UNKNOWN = "nudging-known", "nudging-unknown"
REBUILT = "the benchmarks' unknown-decay form is ours"


def regrets(r: Results) -> str:
    rows = []

    def add(study: str, name: str, weights: str | None = None, sweep: bool = False) -> None:
        given = [f"`{name}`", study.removeprefix("nudging-"), weights or ""]
        cells = []
        for shape in SHAPES:
            where = {"generator": shape, "weights": weights}
            if sweep:
                best = r.best(study, name, **where)
                cells += [r.published(study, name, **where), best, best.setting]
            else:
                cells += [r.one(study, name, **where), "", ""]
        rows.append(given + cells)

    add(KNOWN, "drawon", "age-0", sweep=True)
    add(KNOWN, "drawon", "equal")
    for weights in ("equal", "age-0"):
        add(KNOWN, "myopic-ucb", weights, sweep=True)
        add(KNOWN, "myopic-thompson", weights)
    for name in ("thompson", "bayes-ucb"):
        add(KNOWN, name)
    for name in ("dragon", "myopic-ucb", "myopic-thompson", "thompson", "bayes-ucb"):
        add(UNKNOWN, name, sweep=name in ("dragon", "myopic-ucb"))
    columns = [each for shape in SHAPES for each in (shape, "at its best", "exploration")]
    return table(["regret", "decay", "weights", *columns], rows)


def _against_myopic(r: Results, study: str, name: str) -> list[Check]:
    """Algorithms 5 and 6 prescribe equal weights. Tuning may choose those of age 0 instead."""
    own, published, every = None, None, [None]
    if study == KNOWN:
        own, published, every = "age-0", "equal", ["equal", "age-0"]

    def rival(pick: object, **where: object) -> Figure:
        return least(pick(study, "myopic-ucb", **where), r.one(study, "myopic-thompson", **where))

    return [
        Check(
            f"Regret ÷ the better benchmark's, `{shape}`",
            r.published(study, name, generator=shape, weights=own).over(
                rival(r.published, generator=shape, weights=published)
            ),
            "≤",
            1,
            r.best(study, name, generator=shape, weights=own).over(
                least(*(rival(r.best, generator=shape, weights=each) for each in every))
            ),
        )
        for shape in SHAPES
    ]


def _max_life(r: Results) -> list[Check]:
    study = "nudging-max-life"
    life = {m: r.published(study, "dragon", max_life=m) for m in (10, 15, 30)}
    ours = [r.one(study, "thompson", max_life=m) for m in (10, 30)]
    rise, lead = (
        life[30].less(life[10]),
        r.published(study, "myopic-ucb", max_life=15).less(life[15]),
    )
    return [
        Check("The rise from M = 10 to 30", rise, "≥", 0),
        Check("That ÷ its lead over `myopic-ucb` at M = 15", rise.over(lead), "≤", 1),
        Check("The rise for `thompson`", ours[1].less(ours[0]), ""),
    ]


def _edtech(r: Results) -> list[Check]:
    study, checks = "nudging-edtech", []
    for noise in (1.0, 0.1):
        for kernel in ("linear", "exponential", "logit"):
            where = {"kernel": kernel, "noise": noise}
            sampler = r.one(study, "myopic-thompson", **where)
            published, tuned = (
                pick(study, "dragon", **where).over(
                    least(pick(study, "myopic-ucb", **where), sampler)
                )
                for pick in (r.published, r.best)
            )
            measure = f"Regret ÷ the better benchmark's, {kernel}, noise {noise:g}"
            checks.append(Check(measure, published, "≤", 1 / 6, tuned))
    return checks


def _features(r: Results) -> list[Check]:
    study, checks = "nudging-features", []
    for name in ("drawon", "dragon"):
        published, tuned = (
            pick(study, f"{name}-features").over(pick(study, name))
            for pick in (r.published, r.best)
        )
        checks.append(Check(f"Regret with them ÷ without, `{name}`", published, "≤", 1, tuned))
    informed, blind = (r.one(study, "thompson", features=each) for each in (True, False))
    return [*checks, Check("The same for `thompson`", informed.over(blind), "")]


def _bounds(r: Results) -> list[Check]:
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
    checks = []
    for (theorem, name), bound in bounds.items():
        regret = np.array([r.path("nudging-bounds", name, noise=each).values for each in noises])
        measure = f"The highest share of Theorem {theorem}'s bound, `{name}`"
        checks.append(Check(measure, exact((regret / (cost + bound)).max()), "≤", 1))
    return checks


def claims(r: Results) -> list[Claim]:
    worst = exact(r.path("nudging-bounds", "oracle", noise=1.0).values.max())
    return [
        Claim(
            "The cyclic policy is within one cost of the optimum (Theorem 1)",
            [Check("Its highest regret, where costs are at most 1", worst, "≤", 1)],
        ),
        Claim("Theorems 4 to 7 bound the regret, at noise 1, 0.1 and 0.02", _bounds(r)),
        Claim(
            "With the decay known, DRAWON beats the myopic benchmarks (Figure 4)",
            _against_myopic(r, KNOWN, "drawon"),
        ),
        Claim(
            "With the decay unknown, DRAGON beats them (Figure 5)",
            _against_myopic(r, UNKNOWN, "dragon"),
            REBUILT,
        ),
        Claim(
            "DRAGON's regret rises with the maximum life, but little beside the benchmarks' (Figure 6)",
            _max_life(r),
            REBUILT,
        ),
        Claim(
            "On the EdTech case DRAGON has a sixth of the benchmarks' regret (Figure 9)",
            _edtech(r),
            "the kernels and the noise are lost",
        ),
        Claim("Features help when types far outnumber them (appendices H and I)", _features(r)),
    ]
