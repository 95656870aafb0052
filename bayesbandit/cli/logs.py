"""Each family's flags for reading and fitting a log, which `fit` and `backtest` share."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli.help import examples

Flags = dict[str, Any]


class _Families(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in self.commands and not args[0].startswith("--"):
            from bayesbandit.core.errors import unknown

            raise bayesbandit.InputError(
                f"{unknown('family', args[0], self.commands)} It goes before the log's name."
            )
        return super().resolve_command(ctx, args)


def nudging(
    log: o.Log,
    arm: Annotated[str | None, o.flag("COL", "The type of nudge. [default: arm]")] = None,
    reward: Annotated[
        str | None, o.flag("COL", "The outcome, before any cost. [default: reward]")
    ] = None,
    age: Annotated[
        str | None, o.flag("COL", "The nudge's age in rounds, from 0. [default: age]")
    ] = None,
    time: o.Time = None,
    variant: Annotated[
        str | None,
        o.flag("COL", "With --time: the individual nudge, whose first use starts its age."),
    ] = None,
    control: Annotated[str | None, o.flag("LABEL", "The arm that means no nudge.")] = None,
    cost: o.Cost = None,
    restoration: Annotated[
        float | None,
        o.flag(
            "X",
            "The share of the lost effect that a new nudge restores. [default: the log's, or 1]",
        ),
    ] = None,
    renewals: Annotated[
        float | None, o.flag("X", "The most new nudges a round: 0.1 is one in ten rounds.")
    ] = None,
    max_life: Annotated[
        int | None, o.flag("N", "The longest cycle to consider. [default: the log's]")
    ] = None,
    unit: o.Unit = None,
    trials: o.Trials = None,
    se: o.Se = None,
    available: o.Available = None,
    propensity: o.Propensity = None,
    shape: Annotated[
        list[str] | None,
        o.flag(
            "NAME|FILE.py",
            "flat, exponential, logistic, power-law, linear, weibull, step, monotone, smooth, or a "
            "file that defines `kernel`. Repeatable. [default: weigh the first four]",
        ),
    ] = None,
    prior: o.Prior = None,
    prior_only: o.PriorOnly = False,
    covariate: o.Covariate = None,
    moderator: o.Moderator = None,
    cumulative: o.Cumulative = None,
    keep_totals: o.KeepTotals = False,
    period: o.Period = None,
    date_order: o.DateOrder = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    model: o.Model = None,
    seed: o.Seed = 0,
) -> Flags:
    """Decay curves: which nudge, and how often to replace it."""
    return {**locals(), "cost": o.costs(cost)}


def recharging(
    log: o.Log,
    arm: Annotated[str | None, o.flag("COL", "The item. [default: arm]")] = None,
    reward: Annotated[str | None, o.flag("COL", "The outcome of a play. [default: reward]")] = None,
    delay: Annotated[
        str | None, o.flag("COL", "Rounds since the last play, from 1. [default: delay]")
    ] = None,
    time: o.Time = None,
    max_delay: Annotated[
        int | None, o.flag("N", "The delay by which recovery is complete. [default: from the log]")
    ] = None,
    budget: o.LoggedBudget = None,
    unit: o.Unit = None,
    trials: o.Trials = None,
    se: o.Se = None,
    available: o.Available = None,
    propensity: o.Propensity = None,
    shape: Annotated[
        list[str] | None,
        o.flag(
            "NAME|FILE.py",
            "flat, saturating, s-shaped, step, monotone, smooth, or a file that defines `kernel`. "
            "Repeatable. [default: weigh the first three]",
        ),
    ] = None,
    prior: o.Prior = None,
    prior_only: o.PriorOnly = False,
    covariate: o.Covariate = None,
    moderator: o.Moderator = None,
    cumulative: o.Cumulative = None,
    keep_totals: o.KeepTotals = False,
    period: o.Period = None,
    date_order: o.DateOrder = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    model: o.Model = None,
    seed: o.Seed = 0,
) -> Flags:
    """Recovery curves: what to show, and how long to rest it."""
    return {**locals()}


def restless(
    log: o.Log,
    arm: Annotated[str | None, o.flag("COL", "The person or other arm. [default: arm]")] = None,
    time: o.Time = None,
    state: Annotated[
        str | None, o.flag("COL", "The state seen at that time. [default: state]")
    ] = None,
    action: Annotated[str | None, o.flag("COL", "The action then taken. [default: action]")] = None,
    next_state: Annotated[
        str | None, o.flag("COL", "The state one round later. [default: next_state, if any]")
    ] = None,
    available: o.Available = None,
    propensity: o.Propensity = None,
    absorbing: Annotated[
        list[str] | None,
        o.flag("STATE", "A state that nobody leaves. Repeatable. [default: as the log shows]"),
    ] = None,
    state_reward: Annotated[
        list[str] | None,
        o.flag("STATE=X", "What a state is worth, once for each. Not needed for yes/no or 0/1."),
    ] = None,
    active: Annotated[
        list[str] | None,
        o.flag(
            "LABEL", "The action that counts as acting. Repeatable. Not needed for yes/no or 0/1."
        ),
    ] = None,
    discount: Annotated[
        float,
        o.flag(
            "X",
            "The worth of the next round against this one; 1 means average reward. [default: 0.9]",
        ),
    ] = 0.9,
    budget: o.LoggedBudget = None,
    cooldown: o.Cooldown = None,
    ends: o.Ends = None,
    group: o.Group = None,
    quota: o.Quota = None,
    prior: Annotated[
        list[str] | None,
        o.flag(
            "NAME=LOW..HIGH|FIT.nc",
            "A prior's 90% range, such as effect=0..0.2, or an earlier fit. Repeatable. Or "
            "independent, for a flat prior on each arm.",
        ),
    ] = None,
    prior_only: o.PriorOnly = False,
    acting_helps: Annotated[
        bool,
        typer.Option(
            "--acting-helps", help="Expect acting to help, unless the data say otherwise."
        ),
    ] = False,
    covariate: Annotated[
        list[str] | None, o.flag("COL", "A trait by which similar arms share data. Repeatable.")
    ] = None,
    keep_totals: o.KeepTotals = False,
    period: o.Period = None,
    date_order: o.DateOrder = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    model: o.Model = None,
    seed: o.Seed = 0,
) -> Flags:
    """Whittle indices: whom to act on, and how sure that is."""
    flags = {**locals(), "quota": o.quotas(quota), "cooldown": cooldown or 0}
    return flags | {"state_reward": o.named_numbers(state_reward, "--state-reward")}


def inputs(log: str, flags: Flags) -> list[Any]:
    """The files that a command reads, and so must not write."""
    named = [each for name in ("prior", "shape") for each in flags.get(name) or ()]
    files = [each for each in named if os.path.isfile(each)]
    return ["/dev/stdin" if log == "-" else log, flags["model"], *files]


def _command(
    flags: Callable[..., Flags], run: Callable[..., None], without: str
) -> Callable[..., None]:
    """With the family's flags, and then the keywords of `run`."""
    own = list(inspect.signature(run).parameters.values())[2:]

    def command(**given: Any) -> None:
        chosen = {each.name: given.pop(each.name) for each in own}
        run(flags.__name__, flags(**given), **chosen)

    shared = inspect.signature(flags).parameters.values()
    parameters = [*(each for each in shared if each.name != without), *own]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__, command.__doc__ = (
        {p.name: p.annotation for p in parameters},
        flags.__doc__,
    )
    return command


def by_family(
    run: Callable[..., None], help: str, usage: Mapping[str, tuple[str, ...]], without: str = ""
) -> typer.Typer:
    """`run` takes the family's name, its flags `without` one, and flags of its own."""
    app = typer.Typer(
        cls=_Families,
        subcommand_metavar="FAMILY LOG [FLAGS]",
        no_args_is_help=True,
        rich_markup_mode=None,
        help=help,
    )
    for flags in (nudging, recharging, restless):
        command = _command(flags, run, without)
        app.command(flags.__name__, epilog=examples(*usage[flags.__name__]))(command)
    return app
