"""bayesbandit simulate"""

from pathlib import Path
from typing import Annotated

import typer

from bayesbandit.cli import options as o
from bayesbandit.cli import printing


def simulate(
    family: Annotated[
        str, typer.Argument(metavar="FAMILY", help="nudging, recharging or restless.")
    ],
    out: Annotated[Path, o.flag("LOG.csv", "The log to write.")],
    truth: Annotated[
        Path | None, o.flag("TRUTH.csv", "Also write the true curves or transitions.")
    ] = None,
    generator: Annotated[
        str | None,
        o.flag("NAME", "As in a study file. [default: exponential, concave or wide-margin]"),
    ] = None,
    arms: Annotated[int | None, o.flag("N", "How many types, items or people.")] = None,
    rounds: Annotated[int | None, o.flag("N", "The length of the pilot.")] = None,
    budget: o.Budget = None,
    noise: Annotated[
        float | None, o.flag("X", "A reward's standard deviation (not restless).")
    ] = None,
    max_life: Annotated[int | None, o.flag("N", "Rounds that a nudge lasts (nudging).")] = None,
    max_delay: Annotated[int | None, o.flag("N", "Rounds to full recovery (recharging).")] = None,
    states: Annotated[int | None, o.flag("N", "With --generator random (restless).")] = None,
    seed: o.Seed = 0,
) -> None:
    """Write a simulated pilot's log, which fit reads as it is."""
    flags = {name: value for name, value in locals().items() if value is not None}
    from bayesbandit.core.files import check_outputs
    from bayesbandit.evaluation.registry import family_named
    from bayesbandit.tables.writing import write_csv

    check_outputs([out, truth])
    settings = {name: flags[name] for name in flags.keys() - {"family", "out", "truth"}}
    simulation = family_named(family).simulate(**settings)
    write_csv(simulation.log, out)
    if truth:
        write_csv(simulation.truth, truth)
    hints = " --cost 0.5" if family == "nudging" else ""
    if states and states > 2:
        hints = "".join(
            f" --state-reward {state}={state / (states - 1):.4g}" for state in range(states)
        )
    printing.tell(
        f"Wrote {len(simulation.log):,} simulated rows. Try: bayesbandit fit {family} {out}{hints}"
    )
