"""The default fit of curves, judged on logs that its model did not generate."""

import logging
import logging.handlers
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import bayesbandit
from studies import untidy
from studies.evidence import Figure, kept, table

LOGS = 100


def judged(family: str, make: Callable, wear: untidy.Wear, seed: int) -> list[float]:
    """Coverage, the interval score, whether a change was detected, whether a sampler was retried,
    and the curves' average over the truth's."""
    pilot = make(np.random.default_rng(seed), wear)
    logger, heard = logging.getLogger("bayesbandit"), logging.handlers.BufferingHandler(1000)
    level, logger.propagate = logger.level, False
    logger.setLevel(logging.DEBUG)
    logger.addHandler(heard)
    try:
        fit = getattr(bayesbandit, family).fit(pilot.log, **pilot.flags)
    finally:
        logger.removeHandler(heard)
        logger.setLevel(level)
        logger.propagate = True
    truth = pilot.truth.ravel()
    mean, lower, upper = fit.curves[["mean", "lower", "upper"]].to_numpy()[: len(truth)].T
    missed_by = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return [
        ((lower <= truth) & (truth <= upper)).mean(),
        (upper - lower + 2 / 0.1 * missed_by).mean(),  # Gneiting and Raftery 2007
        fit.change_detected,
        any("more carefully" in record.getMessage() for record in heard.buffer),
        mean.mean() / truth.mean(),
    ]


def _runs(family: str, make: Callable, wear: untidy.Wear, first: int) -> list[list[float]]:
    return [judged(family, make, wear, seed) for seed in range(first, first + LOGS)]


SLIGHT = [
    ("nudging", "strong effect", untidy.strong_effect, (0, 0.12, -0.12)),
    ("nudging", "one of four", untidy.one_of_four, (1,)),
    ("nudging", "no control", untidy.no_control, (0.25,)),
    ("recharging", "heavy users", untidy.heavy_users, (0.4,)),
]


def slight_changes(folder: Path) -> str:
    rows: list[list] = []
    for family, name, make, shares in SLIGHT:
        for share in shares:
            runs = partial(_runs, family, make, untidy.slight(share), LOGS * (30 + len(rows)))
            held, _, found, *_ = kept(folder / f"{name}, {share}.npy", runs).T
            rows.append([name, f"{share:.0%}", Figure(held), f"{found.mean():.2f}"])
    return table(["log", "loss by age 28", "coverage", "change found"], rows)


HARD = [
    ("cliff", untidy.modest_effect, untidy.cliff, 5000),
    ("segments", untidy.segments, untidy.steady, 5100),
    ("rare clicks", untidy.rare_clicks, untidy.steady, 5200),
]


def hard_logs(folder: Path) -> str:
    rows = []
    for name, make, wear, first in HARD:
        runs = partial(_runs, "nudging", make, wear, first)
        held, score, found, _, level = kept(folder / f"{name}.npy", runs).T
        rows.append(
            [name, Figure(held), f"{found.mean():.2f}", Figure(level), f"{score.mean():.3g}"]
        )
    header = ["log", "coverage", "change claimed", "curves over the truth", "interval score"]
    return table(header, rows)


def trust(folder: Path, family: str) -> str:
    rows, held, logs = [], [], untidy.LOGS[family]
    for number, (name, make) in enumerate(logs.items()):
        without, within = (
            kept(
                folder / f"{name}, {wear.__name__}.npy",
                partial(_runs, family, make, wear, LOGS * (2 * number + changes)),
            ).T
            for changes, wear in enumerate((untidy.steady, untidy.decaying))
        )
        held += [without[0], within[0]]
        shares = [without[2].mean(), within[2].mean()]
        rows.append(
            [
                name,
                *map(Figure, (without[0], within[0])),
                *(f"{each:.2f}" for each in shares),
                *(f"{each[1].mean():.3g}" for each in (without, within)),
                f"{np.mean([without[3], within[3]]):.3f}",
            ]
        )
    change = "decay" if family == "nudging" else "recovery"
    header = ["log", "coverage, flat", f"coverage, with {change}", f"false {change}"]
    header += [f"{change} found", "interval score, flat", f"the same, with {change}", "retried"]
    return f"{table(header, rows)}\n\nCoverage over all: {Figure(np.concatenate(held))}."
