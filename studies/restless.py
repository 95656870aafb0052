"""The claims of Wang et al. (UCWhittle). Their regret theorems are in `ucwhittle_theorems.py`."""

import itertools
import time

import bayesbandit
from studies.evidence import HERE, Figure, Results, exact, least, table
from studies.yardstick import Check, Claim

OPTIMISTS = ("ucwhittle-value", "ucwhittle-penalty", "extreme-whittle")
SETTINGS = {
    "wide, 8 arms, 800 rounds": ("ucwhittle-margins", {"generator": "wide-margin"}),
    "thin, 8 arms, 800 rounds": ("ucwhittle-margins", {"generator": "thin-margin"}),
    "wide, 100 arms, 50 rounds": ("restless-short", {}),
    "wide, 50 arms, 500 rounds": ("restless-long", {}),
    "covariates, 200 arms, 50 rounds": ("restless-covariates", {}),
}
DISCOUNTED = "discounted_regret"
PRIVATE = "private data"


def thompson(r: Results, study: str, **where: object) -> Figure:
    return r.one(
        study, "thompson", **where, covariates=True if study == "restless-covariates" else None
    )


def regrets(r: Results) -> str:
    def row(label: str, figures: list[Figure]) -> list:
        pairs = zip(figures, SETTINGS.values(), strict=True)
        return [
            label,
            *(each.over(r.one(study, "random", **where)) for each, (study, where) in pairs),
        ]

    rows = []
    for name in OPTIMISTS:
        published, best = (
            [pick(study, name, **where) for study, where in SETTINGS.values()]
            for pick in (r.published, r.best)
        )
        rows += [row(f"`{name}`, exploration 1", published), row(f"`{name}` at its best", best)]
        rows.append(["its exploration there", *(each.setting for each in best)])
    rows.append(
        row("`thompson`", [thompson(r, study, **where) for study, where in SETTINGS.values()])
    )
    return table(["regret ÷ `random`'s", *SETTINGS], rows)


def _run_time(learner: str) -> float:
    for _ in range(2):  # the first compiles
        start = time.perf_counter()
        bayesbandit.evaluate(HERE / "ucwhittle-run-time.toml", [learner])
    return time.perf_counter() - start


def _leads(r: Results, study: str, key: str, values: tuple) -> list[Check]:
    """Discounted regret of the better UCWhittle, over that of the best of the other three."""
    checks = []
    for where in ({key: each} for each in values):
        others = [r.one(study, name, DISCOUNTED, **where) for name in ("wiql", "random")]
        ratios = []
        for pick in (r.published, r.best):
            value, penalty, extreme = (pick(study, name, DISCOUNTED, **where) for name in OPTIMISTS)
            ratios.append(least(value, penalty).over(least(extreme, *others)))
        case = f"{key} {where[key]}".removeprefix("generator ")
        checks.append(Check(f"Regret ÷ the best baseline's, {case}", ratios[0], "≤", 1, ratios[1]))
    return checks


def _between(r: Results, first: int, last: int) -> Figure:
    """What `ucwhittle-value` adds to its regret from one round to another, on the wide margin."""
    path = r.path(
        "ucwhittle-margins", "ucwhittle-value", DISCOUNTED, generator="wide-margin", exploration=1
    )
    return Figure((path.sel(round=last) - (path.sel(round=first) if first else 0)).values)


def claims(r: Results) -> list[Claim]:
    margins = "ucwhittle-margins"
    settled = _between(r, 600, 800).over(_between(r, 0, 200))
    wiql, random = (
        r.one(margins, name, DISCOUNTED, generator="wide-margin") for name in ("wiql", "random")
    )
    speed = exact(_run_time("ucwhittle-value") / _run_time("ucwhittle-penalty"))
    gains = [
        Figure(r.one("ucwhittle-gain-per-call", "random", budget=k).values / (200 * k))
        for k in range(1, 9)
    ]
    falls = [a.less(b) for a, b in itertools.pairwise(gains)]
    return [
        Claim(
            "UCWhittle has the lowest regret on both margins (Figure 1)",
            _leads(r, margins, "generator", ("wide-margin", "thin-margin")),
        ),
        Claim(
            "`ucwhittle-value` generally converges by 600 rounds",
            [
                Check(
                    "Regret in rounds 601 to 800 ÷ in the first 200, wide margin",
                    settled,
                    "≤",
                    1 / 4,
                )
            ],
        ),
        Claim(
            "WIQL does about as badly as `random`",
            [Check("Regret ÷ `random`'s, wide margin", wiql.over(random), "≥", 0.8)],
        ),
        Claim(
            "UCWhittle leads at each budget (Figure 2)",
            _leads(r, "ucwhittle-budget", "budget", (3, 6, 9)),
            PRIVATE,
        ),
        Claim(
            "UCWhittle leads at each episode length (Figure 3)",
            _leads(r, "ucwhittle-episode", "episode", (5, 20, 50)),
            PRIVATE,
        ),
        Claim(
            "The penalty form runs 6.1 times as fast as the value form (Table 1)",
            [Check("The ratio of times, once compiled", speed, "")],
            "it times a solver that is not needed",
        ),
        Claim(
            "The gain per call falls as the budget grows (Table 4)",
            [Check("The least fall from one budget to the next, of 1 to 8", least(*falls), "≥", 0)],
            PRIVATE,
        ),
    ]
