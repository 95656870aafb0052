"""Whether `fit fatigue` advises a good cadence, on logs that its model did not generate."""

from functools import partial
from pathlib import Path

import numpy as np

from bayesbandit import fatigue
from studies.evidence import Figure, Results, kept, table
from studies.tiring import CONTROL, WORLDS, World
from studies.yardstick import tally

LOGS, FIRST_SEED, HORIZON = 8, 9_000, 180
VERDICTS = "act", "unclear", "hold"


def judged(world: World, seed: int) -> list[float]:
    """Give the verdict, the cadence, its true gain, whether the intervals hold, and any claim."""
    fit = fatigue.fit(world.log(np.random.default_rng(seed)), control=CONTROL, horizon=HORIZON)
    plan = fit.plan
    value = world.worth(plan["arm"], plan["every"], HORIZON)
    gain = value - world.worth(None, None, HORIZON)
    holds = [
        plan[f"{name}_lower"] <= truth <= plan[f"{name}_upper"]
        for name, truth in (("value", value), ("gain", gain))
    ]
    return [VERDICTS.index(fit.verdict), plan["every"] or 0, gain, *holds, fit.change_detected]


def best_gain(world: World) -> float:
    values = [world.worth(arm, every, HORIZON) for arm in world.arms for every in range(1, 31)]
    return max(values) - world.worth(None, None, HORIZON)


def _runs(world: World, first_seed: int) -> list[list[float]]:
    return [judged(world, first_seed + log) for log in range(LOGS)]


def cadences(folder: Path) -> str:
    rows, value_held, gain_held, wrong = [], [], [], []
    for number, (name, world) in enumerate(WORLDS.items()):
        runs = partial(_runs, world, FIRST_SEED + LOGS * number)
        verdict, every, gain, value_holds, gain_holds, found = kept(
            folder / f"cadence-{name}.npy", runs
        ).T
        acts, best = verdict == 0, best_gain(world)
        share = Figure(gain / best) if best > 1e-9 else "–"
        value_held += list(value_holds[acts])
        gain_held += list(gain_holds[acts])
        wrong += list(gain[acts] < 1e-9)
        counts = (acts, found, every == 1, value_holds, gain_holds)
        rows.append([name, share, *(int(each.sum()) for each in counts)])
    header = ["log", "share of the best gain", "`act`", "fatigue found", "daily"]
    value, gain = (Figure(np.array(each, float)) for each in (value_held, gain_held))
    return (
        f"{table([*header, '`value` held', '`gain` held'], rows)}\n\nOf the {len(wrong)} verdicts "
        f"of `act`, the plan does no better than never in {sum(wrong)}. Their interval on "
        f"`value` holds in {value}, and that on `gain` in {gain}. {tally([value, gain], '≥', 0.8)}"
    )


def learners(results: Results) -> str:
    generators = "exponential", "threshold", "none"
    runs: list[tuple[str, dict]] = [
        ("thompson", {"temperature": 1}),
        ("thompson", {"temperature": 0.5}),
        ("ucb", {"exploration": 1}),
        ("ucb", {"exploration": 0.3}),
        *(("cadence", {"every": every}) for every in (1, 2, 3, 5, 7)),
        ("never", {}),
        ("random", {}),
    ]
    rows = [
        [
            ", ".join([f"`{name}`", *(f"{key} {value}" for key, value in settings.items())]),
            *(results.one("fatigue-learners", name, **settings, generator=x) for x in generators),
        ]
        for name, settings in runs
    ]
    return table(["regret", *(f"`{each}`" for each in generators)], rows)
