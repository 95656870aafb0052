"""Whole commands, as a user times them, with no compilation cache."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import Row, duration, once

TABLE_1 = Path(__file__).parent.parent / "studies" / "ucwhittle-run-time.toml"


def timed(words: list[str], folder: str) -> tuple[float, float]:
    """The peak memory in MB, and the seconds, of Python with these arguments."""

    def run() -> float:
        process = subprocess.Popen(
            [sys.executable, *words],
            cwd=folder,
            env=os.environ | {"BAYESBANDIT_CACHE": "off"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"python {' '.join(words)} failed")
        return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    return once(run)


def _run(line: str, folder: str) -> float:
    """The command's peak memory in MB."""
    return timed(
        ["-m", "bayesbandit", *(word.format(table=TABLE_1) for word in line.split())], folder
    )[0]


def command(work: str, target: float | None, *lines: str, setup: str = "--version") -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _run(setup, folder)
        memory, seconds = once(lambda: max(_run(line, folder) for line in lines))
    return [Row(work, "", "", seconds, " s", target, False, None, memory)]


def against_a_fit(family: str, simulation: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _run(f"simulate {family} {simulation} --out log.csv", folder)
        fit, ours = (
            once(partial(_run, f"{each} {family} log.csv", folder))[1]
            for each in ("fit", "backtest")
        )
    return [
        Row(
            f"`backtest {family}` against `fit`",
            duration(ours),
            duration(fit),
            ours / fit,
            "×",
            4,
            False,
        )
    ]


SIMULATE, FIT = "simulate restless --arms 10000 --out log.csv", "fit restless log.csv --out fit.nc"
JOBS = [
    partial(command, "`--help`", 0.5, "--help"),
    partial(command, "`demo`", 90, "demo"),
    partial(command, "10,000 arms from log to call list", 60, FIT, "next fit.nc", setup=SIMULATE),
    partial(
        command,
        "the same with three covariates",
        60,
        FIT + " --covariate x1 --covariate x2 --covariate x3",
        "next fit.nc",
        setup=SIMULATE + " --generator covariates",
    ),
    partial(command, "UCWhittle's Table 1: five learners, 30 replicates", 20, "compare {table}"),
]
JOBS += [
    partial(against_a_fit, "nudging", "--arms 3"),
    partial(against_a_fit, "recharging", "--arms 5"),
    partial(against_a_fit, "restless", "--arms 3000"),
    *(
        partial(command, f"`size {each}`", 60, f"size {each}")
        for each in ("nudging", "nudging --goal decay", "recharging", "restless")
    ),
]
