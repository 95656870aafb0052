"""bayesbandit simulate"""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from bayesbandit.cli import options as o
from bayesbandit.cli import outputs, printing
from bayesbandit.cli.help import block
from bayesbandit.core.errors import InputError

EPILOG = block(
    "Defaults, and the other generators",
    "nudging: --arms 5 --rounds 3000 --noise 1 --max-life 15 --generator exponential "
    "(logit, edtech, features, prior)",
    "recharging: --arms 10 --rounds 1000 --budget 2 --max-delay 10 --generator concave "
    "(step, monotone, prior); without --noise, rewards are 0 or 1",
    "restless: --arms 200 --rounds 20 --states 2 --generator wide-margin "
    "(thin-margin, random, covariates, opposed, prior); the budget is a quarter of the arms",
    "fatigue: --people 1000 --rounds 56 --arms 2 --half-life 3 --generator exponential "
    "(threshold, none); without --noise, rewards are 0 or 1",
)


def simulate(
    family: Annotated[
        str, typer.Argument(metavar="FAMILY", help="nudging, recharging, restless or fatigue.")
    ],
    out: Annotated[Path, o.flag("LOG.csv", "The log to write.")],
    truth: Annotated[
        Path | None, o.flag("TRUTH.csv", "Also write the true curves or transitions.")
    ] = None,
    generator: Annotated[str | None, o.flag("NAME", "How the truth is drawn: see below.")] = None,
    problem: Annotated[
        Path | None,
        o.flag("FILE", "Your own truth: arrays in a .npz, or a generator or prior in a .py."),
    ] = None,
    arms: Annotated[int | None, o.flag("N", "How many types, items or people.")] = None,
    rounds: Annotated[int | None, o.flag("N", "The length of the pilot.")] = None,
    budget: Annotated[
        int | None, o.flag("K", "Arms chosen a round (recharging, restless).")
    ] = None,
    noise: Annotated[
        float | None, o.flag("X", "A reward's standard deviation (not restless).")
    ] = None,
    outcome: Annotated[
        str | None, o.flag("NAME", "gaussian, or bernoulli for rewards of 0 or 1 (not restless).")
    ] = None,
    scale: Annotated[
        float | None, o.flag("X", "Multiplies the curves and any costs (not restless).")
    ] = None,
    cost: Annotated[
        float | None, o.flag("X", "What a new nudge costs, with your own curves (nudging).")
    ] = None,
    max_life: Annotated[int | None, o.flag("N", "The longest cycle (nudging).")] = None,
    max_delay: Annotated[int | None, o.flag("N", "Rounds to full recovery (recharging).")] = None,
    states: Annotated[int | None, o.flag("N", "How many states (restless).")] = None,
    people: Annotated[int | None, o.flag("N", "How many people (fatigue).")] = None,
    half_life: Annotated[
        float | None, o.flag("N", "The rounds in which the dose fades by half (fatigue).")
    ] = None,
    seed: o.Seed = 0,
) -> None:
    """Write a simulated pilot's log, which fit reads as it is."""
    from bayesbandit.families import family_named
    from bayesbandit.tables.writing import write_csv

    outputs.check((out, ".csv"), (truth, ".csv"), inputs=[problem])
    outputs.spare_real_data(out, truth)
    chosen = family_named(family)
    flags = {
        "generator": generator,
        "file": problem,
        "arms": arms,
        "rounds": rounds,
        "budget": budget,
        "noise": noise,
        "outcome": outcome,
        "scale": scale,
        "cost": cost,
        "max_life": max_life,
        "max_delay": max_delay,
        "states": states,
        "people": people,
        "half_life": half_life,
    }
    settings = {name: value for name, value in flags.items() if value is not None}
    own = {*inspect.signature(chosen.simulate).parameters, *chosen.simulator.problem.model_fields}
    if foreign := settings.keys() - own:
        raise InputError(f"{family} has no --{min(foreign).replace('_', '-')}. Leave it out.")
    simulation = chosen.simulate(**settings, seed=seed)
    write_csv(simulation.log, out)
    if truth:
        write_csv(simulation.truth, truth)

    fit_flags = chosen.display.simulated_flags
    if "cost" in simulation.truth and (problem or cost is not None or scale):
        fit_flags = f" --cost {simulation.truth['cost'].mean():.2g}"
    elif "reward" in simulation.truth:
        rewards = simulation.truth.groupby("state")["reward"].first()
        fit_flags = "".join(f" --state-reward {state}={each:g}" for state, each in rewards.items())
    elif states and states > 2:
        fit_flags = "".join(
            f" --state-reward {state}={state / (states - 1):.4g}" for state in range(states)
        )
    fit_flags += "".join(f" --covariate {name}" for name in simulation.log.filter(regex=r"^x\d"))
    command = f"bayesbandit fit {family} {out}{fit_flags}"
    printing.tell(f"Wrote {len(simulation.log):,} simulated rows. Try: {command}")
