"""bayesbandit simulate"""

from pathlib import Path
from typing import Annotated

import typer

from bayesbandit.cli import options as o
from bayesbandit.cli import printing
from bayesbandit.cli.help import block

EPILOG = block(
    "Defaults, and the other generators",
    "nudging: --arms 5 --rounds 3000 --noise 1 --max-life 15 --generator exponential "
    "(logit, edtech, features, prior)",
    "recharging: --arms 10 --rounds 1000 --budget 2 --max-delay 10 --generator concave "
    "(step, monotone, prior); without --noise, rewards are 0 or 1",
    "restless: --arms 200 --rounds 20 --states 2 --generator wide-margin "
    "(thin-margin, random, covariates, opposed, prior); the budget is a quarter of the arms",
)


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
        o.flag("NAME", "How the truth is drawn: see below."),
    ] = None,
    arms: Annotated[int | None, o.flag("N", "How many types, items or people.")] = None,
    rounds: Annotated[int | None, o.flag("N", "The length of the pilot.")] = None,
    budget: Annotated[int | None, o.flag("K", "Arms chosen a round (not nudging).")] = None,
    noise: Annotated[
        float | None, o.flag("X", "A reward's standard deviation (not restless).")
    ] = None,
    max_life: Annotated[int | None, o.flag("N", "The longest cycle (nudging).")] = None,
    max_delay: Annotated[int | None, o.flag("N", "Rounds to full recovery (recharging).")] = None,
    states: Annotated[int | None, o.flag("N", "How many states (restless).")] = None,
    seed: o.Seed = 0,
) -> None:
    """Write a simulated pilot's log, which fit reads as it is."""
    flags = {name: value for name, value in locals().items() if value is not None}
    from bayesbandit.cli.outputs import check_format, spare_real_data
    from bayesbandit.core.errors import InputError
    from bayesbandit.core.files import check_outputs
    from bayesbandit.families import family_named
    from bayesbandit.tables.writing import write_csv

    check_outputs([out, truth])
    check_format(".csv", out, truth)
    spare_real_data(out, truth)
    table = family_named(family)
    settings = {name: flags[name] for name in flags.keys() - {"family", "out", "truth"}}
    if foreign := settings.keys() - {"rounds", "seed", *table.simulator.problem.model_fields}:
        raise InputError(f"{family} has no --{min(foreign).replace('_', '-')}. Leave it out.")
    simulation = table.simulate(**settings)
    write_csv(simulation.log, out)
    if truth:
        write_csv(simulation.truth, truth)
    hints = table.display.hint
    if states and states > 2:
        hints = "".join(
            f" --state-reward {state}={state / (states - 1):.4g}" for state in range(states)
        )
    hints += "".join(f" --covariate {name}" for name in simulation.log.filter(regex=r"^x\d"))
    printing.tell(
        f"Wrote {len(simulation.log):,} simulated rows. Try: bayesbandit fit {family} {out}{hints}"
    )
