"""python -m benchmarks [GROUP ...]: each benchmark in a process of its own, as a Markdown table."""

import importlib
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import Row

GROUPS = ("planning", "rollouts", "sampling", "curves", "scaling", "people", "commands")


def show(row: Row) -> None:
    result = f"{row.result:,.0f}" if row.result >= 100 else f"{row.result:.3g}"
    target = (
        "" if row.target is None else f"{'≥' if row.at_least else '≤'} {row.target:,g}{row.unit}"
    )
    cells = [
        row.work,
        row.ours,
        row.against,
        result + row.unit,
        target + " (missed)" * (not row.met),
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
        for job in importlib.import_module(f"benchmarks.{group}").JOBS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                for row in pool.submit(job).result():
                    rows.append(row)
                    show(row)
        if group == "rollouts":
            mean = math.prod(row.result for row in rows) ** (1 / len(rows))
            rows.append(Row("rollouts, geometric mean", "", "", mean, "×", 10))
            show(rows[-1])
        missed += sum(not row.met for row in rows)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
