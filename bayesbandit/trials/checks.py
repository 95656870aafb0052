"""Signs that a trial's groups were not alike, or that its totals would mislead."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesbandit.core.errors import InputError, check_number
from bayesbandit.decisions.verdict import FEW_EVENTS
from bayesbandit.results.doubts import Doubt, Gravity, noted
from bayesbandit.results.intervals import counted
from bayesbandit.tables.labels import find_label
from bayesbandit.trials.estimates import change_in
from bayesbandit.trials.log import TrialLog

_LEVEL = 0.001  # at which a sound trial fails each check, as is usual for a sample ratio
_HOLDOUTS = 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 1 / 3  # the shares that are often planned
_PLAINLY_PLANNED = 0.1  # a control that is no larger did not begin as an equal group


def planned_shares(share: Mapping[Any, float] | None, policies: list[str]) -> np.ndarray | None:
    """The policies that are not named share equally what the others leave."""
    if not share:
        return None
    if not isinstance(share, Mapping):
        raise InputError("Give each planned share by its policy, as in share={'holdout': 0.1}.")
    shares = np.full(len(policies), np.nan)
    for label, value in share.items():
        at = find_label(label, policies, "policy", " for --share")
        shares[at] = check_number(f"The share of {label!r}", value, 1e-9, 1)
    if (unnamed := np.isnan(shares)).any():
        shares[unnamed] = (1 - np.nansum(shares)) / unnamed.sum()
    if shares.min() <= 0 or abs(shares.sum() - 1) > 0.011:
        raise InputError("The planned shares must add up to 1, with some for every policy.")
    return shares / shares.sum()


def _of_the_sizes(log: TrialLog, planned: np.ndarray | None) -> list[Doubt]:
    sizes = np.bincount(log.policy)
    others = len(sizes) - 1

    def fits(shares: Any) -> bool:
        return bool(stats.chisquare(sizes, sizes.sum() * np.array(shares)).pvalue > _LEVEL)

    if fits(np.full(len(sizes), 1 / len(sizes)) if planned is None else planned):
        return []
    seen = ", ".join(f"{name!r} {size:,}" for name, size in zip(log.policies, sizes, strict=True))
    evidence = f"The groups have {seen}. Losing some people's rows can fake a gain."
    everyone = "Give everyone who was randomised a row, even if they never did anything."
    if planned is not None:
        cause = "The groups' sizes are not what the planned shares would give."
        return [Doubt(Gravity.DESIGN, cause, everyone, evidence)]
    holdout = [x for x in _HOLDOUTS if fits([*[(1 - x) / others] * others, x])]
    if holdout and holdout[0] <= _PLAINLY_PLANNED:
        return []
    if holdout or log.block.any() or any(fits([*[x / others] * others, 1 - x]) for x in _HOLDOUTS):
        return noted(f"The groups are unequal: {seen}. To check that, give each planned --share.")
    cure = f"If that was planned, give each --share. If not, {everyone[0].lower()}{everyone[1:]}"
    return [Doubt(Gravity.DESIGN, "The groups' sizes fit no usual split.", cure, evidence)]


def balance(log: TrialLog) -> pd.DataFrame:
    """Set each policy's people against the control's, on all that came before the trial."""
    traits = {str(name): column.to_numpy() for name, column in log.covariates.items()}
    traits |= {"round of entry": log.entry, "within the list's reach": log.within_reach}
    rows = []
    for name, values in traits.items():
        for at, policy in enumerate(log.policies[:-1] if np.ptp(1.0 * values) else []):
            change = change_in(log, values / values.std(), at, adjusted=False)
            if change.se == change.estimate == 0:  # it is one of the blocks
                continue
            rows.append((name, policy, change.estimate, 2 * min(change.p_value, (-change).p_value)))
    return pd.DataFrame(rows, columns=["trait", "policy", "difference", "p_value"])


def _of_the_balance(table: pd.DataFrame) -> list[Doubt]:
    if table.empty or (worst := table.loc[table["p_value"].idxmin()])["p_value"] > _LEVEL / len(
        table
    ):
        return []
    cause = f"The groups differ in {worst['trait']!r} by more than chance would make them."
    cure = (
        "Check that people were randomised, and that this was measured before their policy began."
    )
    if worst["trait"] == "round of entry":
        cause = "The groups' first rows come at different times."
        cure = (
            "If the split changed as people joined, give the time of joining as --block. If a row "
            "needs some activity, add a row of 0 for the round in which each person was randomised."
        )
    evidence = f"For {worst['policy']!r} the gap is {worst['difference']:.2f} standard deviations."
    return [Doubt(Gravity.DESIGN, cause, cure, evidence)]


def _differs(log: TrialLog, values: np.ndarray) -> bool:
    changes = [change_in(log, values, at, adjusted=False) for at in range(len(log.policies) - 1)]
    return any(min(x.p_value, (-x).p_value) < _LEVEL / len(changes) for x in changes)


def _of_the_outcomes(log: TrialLog, minimise: bool) -> list[Doubt]:
    doubts, total = [], log.total[log.within_reach]
    if (events := int((total != np.median(total)).sum())) < FEW_EVENTS:
        cause = f"The totals differ from the usual one for only {counted(events, 'person')}."
        cure = "Run the trial for longer, or name a commoner outcome with --reward."
        doubts.append(Doubt(Gravity.FRAGILE, cause.replace("persons", "people"), cure))
    if (
        fewest := np.bincount(log.policy[log.within_reach], minlength=len(log.policies))
    ).min() < FEW_EVENTS:
        cause = (
            f"The policy {log.policies[fewest.argmin()]!r} has too few people to compare: "
            f"{fewest.min()}."
        )
        doubts.append(Doubt(Gravity.FRAGILE, cause, f"Give each policy {FEW_EVENTS} or more."))
    for column, blanks in log.blanks.items():
        if blanks.any() and _differs(log, blanks):
            cause = f"Column {column!r} is blank more often in one group, and a blank counts as 0."
            cure = "Fill it in, with 0 if nothing happened. If people had left, give --left."
            doubts.append(Doubt(Gravity.DESIGN, cause, cure))
    sign = -1 if minimise else 1
    for at in range(len(log.policies) - 1 if sign * log.total.mean() < 0 else 0):
        fewer, gain = -change_in(log, log.rounds, at), change_in(log, sign * log.total, at)
        if (fewer if gain.estimate > 0 else -fewer).p_value < _LEVEL:
            cause = "The better group has fewer rounds, and a round with no row counts as good."
            cure = "Give a row for those rounds too, with what a leaver costs you."
            return [*doubts, Doubt(Gravity.DESIGN, cause, cure)]
    return doubts


def _of_those_not_compared(log: TrialLog) -> list[Doubt]:
    doubts = []
    in_block = pd.crosstab(log.block, log.policy).to_numpy()
    if alone := int(in_block[(in_block == 0).any(1)].sum()):
        doubts.append(
            Doubt(
                Gravity.DESIGN if alone > len(log.block) / 10 else Gravity.NOTE,
                f"The blocks of {alone:,} people lack a policy, so the gain may not hold for them.",
                "Leave those people out, or merge blocks that had the same split.",
            )
        )
    if not log.within_reach.all() and _differs(log, log.total * ~log.within_reach):
        cause = "The groups differ beyond the list's reach too, which the gain leaves out."
        doubts.append(Doubt(Gravity.DESIGN, cause, "Leave out --priority and --served."))
    return doubts


def doubts_of(
    log: TrialLog, planned: np.ndarray | None, balance: pd.DataFrame, minimise: bool
) -> list[Doubt]:
    return [
        *_of_the_sizes(log, planned),
        *_of_the_balance(balance),
        *_of_the_outcomes(log, minimise),
        *_of_those_not_compared(log),
    ]
