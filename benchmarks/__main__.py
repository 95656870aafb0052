"""python -m benchmarks [GROUP ...]: each benchmark in a process of its own, as a Markdown table."""

import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean

from benchmarks.harness import Row

GROUPS = ("planning", "rollouts", "sampling", "curves", "scaling", "people", "commands")


def amount(value: float, unit: str) -> str:
    if unit == "MB":
        return f"{figure(value)} MB"
    for name, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{figure(value / size)} {name}"
    return f"{figure(value * 1e9)} ns"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def show(row: Row) -> None:
    cells = [
        row.work,
        amount(row.ours, row.unit),
        amount(row.against, row.unit),
        f"{figure(row.ratio)}×",
        f"{'≥' if row.speedup else '≤'} {row.target:,g}×" + " (missed)" * (not row.met),
    ]
    cells += ["" if row.compiling is None else f"{row.compiling:.1f} s"]
    cells += ["" if row.memory is None else f"{row.memory:,.0f} MB"]
    print(f"| {' | '.join(cells)} |", flush=True)


def main(groups: list[str]) -> int:
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"No such group: {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    print(
        "| work | ours | against | result | target | compiling | peak memory |\n"
        + "| --- " * 7
        + "|"
    )
    missed = 0
    for group in groups or GROUPS:
        rows = []
        for job in importlib.import_module(f"benchmarks.{group}").jobs():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                for row in pool.submit(job).result():
                    rows.append(row)
                    show(row)
        if group == "rollouts":
            ours = geometric_mean(row.ours for row in rows)
            against = geometric_mean(row.against for row in rows)
            rows.append(Row("rollouts, geometric mean", ours, against, 10, speedup=True))
            show(rows[-1])
        missed += sum(not row.met for row in rows)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
