"""Each family's flags for reading and fitting a log, which `fit` and `backtest` share."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import typer
from typer.core import TyperGroup

from bayesbandit.cli import options as o
from bayesbandit.cli.help import examples
from bayesbandit.core.errors import InputError, unknown_name

Model = Annotated[
    Path | None, o.flag("FILE.py", "Your own NumPyro prior: a file that defines `prior`.")
]
Priors = Annotated[
    list[str] | None,
    o.flag(
        "NAME=LOW..HIGH|FIT.nc",
        "A prior's 90% range, such as half_life=7..28, or an earlier fit. Repeatable.",
    ),
]
Cumulative = Annotated[
    bool | None,
    typer.Option(
        "--cumulative/--no-cumulative",
        help="Whether rewards and trials are running totals. [default: no, with a warning if they "
        "look it]",
        show_default=False,
    ),
]
Minimise = Annotated[
    bool, typer.Option("--minimise", help="A lower outcome is better, as with unsubscribes.")
]
Period = Annotated[
    str | None,
    o.flag(
        "LENGTH",
        "A round's length: 30min, 12h, 1d, 1w, 1mo, or a number. [default: 1d, or the "
        "gap between regular dates]",
    ),
]
DateOrder = Annotated[str | None, o.flag("dmy|mdy", "Settles dates such as 03/04/2026.")]
Covariate = Annotated[list[str] | None, o.flag("COL", "A column to adjust for. Repeatable.")]


@dataclasses.dataclass
class LogFlags:
    """Every family takes these flags. Each but `log` is a keyword of the family's `fit`."""

    family: ClassVar[str]
    log: Annotated[
        str,
        typer.Argument(
            metavar="LOG",
            help="CSV, TSV, Excel, Parquet, JSON Lines, Stata, SPSS, SAS or R; "
            "- for standard input.",
        ),
    ]
    minimise: Minimise = False
    keep_totals: Annotated[
        bool,
        typer.Option("--keep-totals", help="Fit the rows that seem to be totals of other rows."),
    ] = False
    period: Period = None
    date_order: DateOrder = None
    decimal: o.Decimal = None
    encoding: o.Encoding = None
    seed: o.Seed = 0

    def keywords(self) -> dict[str, Any]:
        """Return the flags as the keywords of the family's `fit`."""
        return {name: value for name, value in vars(self).items() if name != "log"}

    def inputs(self) -> list[str | Path | None]:
        """List the files that the command reads, and so must not write."""
        named = [each for flag in ("prior", "shape") for each in vars(self).get(flag) or ()]
        return [self.log, vars(self).get("model"), *filter(os.path.isfile, named)]


@dataclasses.dataclass
class CurveFlags(LogFlags):
    """The families that fit curves take these too."""

    unit: Annotated[
        str | None,
        o.flag("COL", "The person or site, if some have several rows. [default: unit, if any]"),
    ] = None
    trials: Annotated[
        str | None,
        o.flag("COL", "Trials, if the reward counts successes. [default: trials, if any]"),
    ] = None
    se: Annotated[
        str | None,
        o.flag("COL", "Standard errors, if rewards are estimates. [default: se, if any]"),
    ] = None
    available: o.Available = None
    propensity: o.Propensity = None
    shape: list[str] | None = None  # each family gives it its own help
    prior: Priors = None
    prior_only: o.PriorOnly = False
    covariate: Covariate = None
    moderator: Annotated[
        list[str] | None, o.flag("COL", "A column on which the effect may depend. Repeatable.")
    ] = None
    cumulative: Cumulative = None
    model: Model = None


@dataclasses.dataclass
class NudgingFlags(CurveFlags):
    """Decay curves: which nudge, and how often to replace it."""

    family = "nudging"
    arm: Annotated[str | None, o.flag("COL", "The type of nudge. [default: arm]")] = None
    reward: Annotated[
        str | None, o.flag("COL", "The outcome, before any cost. [default: reward]")
    ] = None
    age: Annotated[
        str | None, o.flag("COL", "The nudge's age in rounds, from 0. [default: age]")
    ] = None
    time: o.Time = None
    variant: Annotated[
        str | None,
        o.flag("COL", "With --time: the individual nudge, whose first use starts its age."),
    ] = None
    control: Annotated[str | None, o.flag("LABEL", "The arm that means no nudge.")] = None
    cost: o.Cost = None
    restoration: Annotated[
        float | None,
        o.flag(
            "X",
            "The share of the lost effect that a new nudge restores. [default: the log's, or 1]",
        ),
    ] = None
    renewals: Annotated[
        float | None, o.flag("X", "The most new nudges a round: 0.1 is one in ten rounds.")
    ] = None
    max_life: Annotated[
        int | None, o.flag("N", "The longest cycle to consider. [default: the log's]")
    ] = None
    shape: Annotated[
        list[str] | None,
        o.flag(
            "NAME|FILE.py",
            "flat, exponential, logistic, power-law, linear, weibull, step, monotone, smooth, or a "
            "file that defines `kernel`. Repeatable. [default: weigh the first four]",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {"cost": o.costs(self.cost)}


@dataclasses.dataclass
class RechargingFlags(CurveFlags):
    """Recovery curves: what to show, and how long to rest it."""

    family = "recharging"
    arm: Annotated[str | None, o.flag("COL", "The item. [default: arm]")] = None
    reward: Annotated[str | None, o.flag("COL", "The outcome of a play. [default: reward]")] = None
    delay: Annotated[
        str | None, o.flag("COL", "Rounds since the last play, from 1. [default: delay]")
    ] = None
    time: o.Time = None
    control: Annotated[
        str | None, o.flag("LABEL", "The arm that means no play. Its rows are not fitted.")
    ] = None
    max_delay: Annotated[
        int | None, o.flag("N", "The delay by which recovery is complete. [default: from the log]")
    ] = None
    budget: o.LoggedBudget = None
    shape: Annotated[
        list[str] | None,
        o.flag(
            "NAME|FILE.py",
            "flat, saturating, s-shaped, step, monotone, smooth, or a file that defines `kernel`. "
            "Repeatable. [default: weigh the first three]",
        ),
    ] = None


@dataclasses.dataclass
class RestlessFlags(LogFlags):
    """Whittle indices: whom to act on, and how sure that is."""

    family = "restless"
    arm: Annotated[str | None, o.flag("COL", "The person or other arm. [default: arm]")] = None
    time: o.Time = None
    state: Annotated[str | None, o.flag("COL", "The state seen at that time. [default: state]")] = (
        None
    )
    action: Annotated[str | None, o.flag("COL", "The action then taken. [default: action]")] = None
    next_state: Annotated[
        str | None, o.flag("COL", "The state one round later. [default: next_state, if any]")
    ] = None
    available: o.Available = None
    propensity: o.Propensity = None
    absorbing: Annotated[
        list[str] | None,
        o.flag("STATE", "A state that nobody leaves. Repeatable. [default: as the log shows]"),
    ] = None
    state_reward: Annotated[
        list[str] | None,
        o.flag("STATE=X", "What a state is worth, once for each. Not needed for yes/no or 0/1."),
    ] = None
    active: Annotated[
        list[str] | None,
        o.flag(
            "LABEL", "The action that counts as acting. Repeatable. Not needed for yes/no or 0/1."
        ),
    ] = None
    discount: Annotated[
        float,
        o.flag(
            "X",
            "The worth of the next round against this one; 1 means average reward. [default: 0.9]",
        ),
    ] = 0.9
    budget: o.LoggedBudget = None
    cost: Annotated[
        float | None,
        o.flag(
            "X",
            "What a call costs, in units of reward. Nobody with a lower index is listed. "
            "[default: fill the budget]",
        ),
    ] = None
    cooldown: o.Cooldown = None
    ends: o.Ends = None
    group: o.Group = None
    quota: o.Quota = None
    prior: Annotated[
        list[str] | None,
        o.flag(
            "NAME=LOW..HIGH|FIT.nc",
            "A prior's 90% range, such as effect=0..0.2, or an earlier fit. Repeatable. Or "
            "independent, for a flat prior on each arm.",
        ),
    ] = None
    prior_only: o.PriorOnly = False
    acting_helps: Annotated[
        bool,
        typer.Option(
            "--acting-helps", help="Expect acting to help, unless the data say otherwise."
        ),
    ] = False
    covariate: Annotated[
        list[str] | None, o.flag("COL", "A trait by which similar arms share data. Repeatable.")
    ] = None
    model: Model = None

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {
            "quota": o.quotas(self.quota),
            "cooldown": self.cooldown or 0,
            "state_reward": o.named_numbers(self.state_reward, "--state-reward"),
        }


@dataclasses.dataclass
class FatigueFlags(LogFlags):
    """Fatigue: how often to send, if each message tires people and rest restores them."""

    family = "fatigue"
    control: Annotated[str | None, o.flag("LABEL", "The arm that means no send. Needed.")] = None
    arm: Annotated[str | None, o.flag("COL", "The type of message. [default: arm]")] = None
    reward: Annotated[
        str | None, o.flag("COL", "The outcome, before any cost. [default: reward]")
    ] = None
    time: o.Time = None
    unit: Annotated[str | None, o.flag("COL", "The person. [default: unit]")] = None
    left: Annotated[
        str | None,
        o.flag("COL", "Yes or no: whether the person then left for good. [default: left, if any]"),
    ] = None
    horizon: Annotated[
        int | None, o.flag("N", "The rounds over which a plan's worth counts. [default: the log's]")
    ] = None
    cost: Annotated[
        float, o.flag("X", "What a send costs, in units of the outcome. [default: 0]")
    ] = 0.0
    available: o.Available = None
    propensity: o.Propensity = None
    covariate: Covariate = None
    shape: Annotated[
        list[str] | None,
        o.flag(
            "NAME|FILE.py",
            "flat, exponential, logistic, linear, weibull, step, or a file that defines `kernel`. "
            "Repeatable. [default: weigh the first three]",
        ),
    ] = None
    prior: Priors = None
    prior_only: o.PriorOnly = False
    cumulative: Cumulative = None


FLAGS: dict[str, type[LogFlags]] = {
    each.family: each for each in (NudgingFlags, RechargingFlags, RestlessFlags, FatigueFlags)
}


class _Families(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in self.commands and not args[0].startswith("--"):
            raise InputError(
                f"{unknown_name('family', args[0], self.commands)} It goes before the log's name."
            )
        return super().resolve_command(ctx, args)


def by_family(
    run: Callable[..., None], usage: Mapping[str, tuple[str, ...]], omit: str = ""
) -> typer.Typer:
    """Make a subcommand for each family, which calls `run` with that family's flags.

    The docstring of `run` is the help, and `usage` has each family's examples.
    """
    app = typer.Typer(
        cls=_Families,
        subcommand_metavar="FAMILY LOG [FLAGS]",
        no_args_is_help=True,
        rich_markup_mode=None,
        help=run.__doc__,
    )
    for family, flags in FLAGS.items():
        app.command(family, epilog=examples(*usage[family]))(o.with_flags(flags, run, omit))
    return app
