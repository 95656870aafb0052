"""Whole commands, as a user times them, with no compilation cache."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.harness import Cost, Row, in_turns, timed
from benchmarks.yardsticks import BARE_PYTHON, eight_schools

TABLE_1 = Path(__file__).parent.parent / "studies" / "ucwhittle-run-time.toml"
SIMULATE, FIT = "simulate restless --arms 10000 --out log.csv", "fit restless log.csv --out fit.nc"


def _words(line: str) -> list[str]:
    return ["-m", "bayesbandit", *(word.format(table=TABLE_1) for word in line.split())]


def help_text() -> list[Row]:
    ours, bare = in_turns([_words("--help"), BARE_PYTHON], turns=10)
    work = "`--help`, against starting Python"
    return [Row(work, ours.seconds, bare.seconds, 31, memory=ours.memory)]


def command(
    yardstick: Cost, work: str, target: float, *lines: str, setup: str = "--version"
) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        timed(_words(setup), folder)
        costs = [timed(_words(line), folder) for line in lines]
    seconds, memory = sum(each.seconds for each in costs), max(each.memory for each in costs)
    return [Row(work, seconds, yardstick.seconds, target, memory=memory)]


def against_a_fit(family: str, simulation: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        timed(_words(f"simulate {family} {simulation} --out log.csv"), folder)
        fit = timed(_words(f"fit {family} log.csv"), folder)
        ours = timed(_words(f"backtest {family} log.csv"), folder)
    return [Row(f"`backtest {family}` against `fit`", ours.seconds, fit.seconds, 4)]


def jobs() -> list[Callable]:
    def against_schools(*arguments: object, **options: str) -> Callable:
        return partial(command, eight_schools(), *arguments, **options)

    return [
        help_text,
        against_schools("`demo`", 7.5, "demo"),
        against_schools("10,000 arms from log to call list", 5, FIT, "next fit.nc", setup=SIMULATE),
        against_schools(
            "the same with three covariates",
            5,
            FIT + " --covariate x1 --covariate x2 --covariate x3",
            "next fit.nc",
            setup=SIMULATE + " --generator covariates",
        ),
        against_schools(
            "UCWhittle's Table 1: five learners, 30 replicates", 1.7, "compare {table}"
        ),
        *(
            against_schools(f"`size {each}`", 5, f"size {each}")
            for each in ("nudging", "nudging --goal decay", "recharging", "restless")
        ),
        partial(against_a_fit, "nudging", "--arms 3"),
        partial(against_a_fit, "recharging", "--arms 5"),
        partial(against_a_fit, "restless", "--arms 3000"),
    ]
