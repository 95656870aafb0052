"""A log of sends as summaries: how outcomes move with the luck of today's and earlier sends.

Each summary sums the outcomes times an *instrument*: the part of a send that was chance, times
something known before it. Whatever else moves an outcome then averages out, even where earlier
outcomes decided the chances (g-estimation: Robins 1994). Each person is compared with themselves.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesbandit.models.dose import KNOTS, between
from bayesbandit.models.fatigue import HALF_LIVES, Exits, Summaries
from bayesbandit.summaries.fixed_effects import FixedEffects

FEW_PEOPLE = 10  # below which stretches of a person's rounds stand in for people
_MEMORIES = 0.7, 2, 6, 18, 54  # half-lives of the instruments, which between them span any other
_STAGES = 5  # of tenure


@dataclasses.dataclass(frozen=True, eq=False)
class DoseLog:
    """The arrays are [row], in order of person and then of round. A person has one row a round."""

    arms: list[str]
    names: np.ndarray  # [person]
    unit: np.ndarray
    round: np.ndarray
    option: np.ndarray  # a type of message or, last, none
    outcome: np.ndarray  # NaN where it is missing
    covariates: np.ndarray  # [row, feature]
    free: np.ndarray  # whether there was a choice
    propensity: np.ndarray | None
    left: np.ndarray | None  # whether the person then left for good
    source: np.ndarray  # the row's position in the table

    def only(self, rows: np.ndarray) -> "DoseLog":
        by_row = {name: x for name, x in vars(self).items() if name in _BY_ROW and x is not None}
        kept: dict[str, Any] = {name: each[rows] for name, each in by_row.items()}
        people, kept["unit"] = np.unique(kept["unit"], return_inverse=True)
        return dataclasses.replace(self, names=self.names[people], **kept)

    @cached_property
    def sent(self) -> np.ndarray:
        return self.option < len(self.arms)

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.outcome)

    @cached_property
    def first(self) -> np.ndarray:
        """Mark each person's first row."""
        return np.diff(self.unit, prepend=-1) > 0

    @property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)

    @cached_property
    def tenure(self) -> np.ndarray:
        return self.round - self.round[self.first][self.unit]

    @property
    def rounds(self) -> int:
        """Give the most rounds for which anyone was followed."""
        return int(self.tenure.max()) + 1

    def by_person(self, values: np.ndarray, among: Any = True) -> np.ndarray:
        """Give each person's mean over some of their rows, or 0 if they have none."""
        weight = np.broadcast_to(among, len(values)).astype(float)
        return np.bincount(self.unit, values * weight) / np.bincount(self.unit, weight).clip(1)

    def faded(self, values: np.ndarray, half_life: float) -> np.ndarray:
        """Average each person's earlier values as a dose does. Rounds with no row count as 0."""
        kept, gap = 0.5 ** (1 / half_life), np.diff(self.round, prepend=0).clip(1)
        carried = ~self.first * kept ** (gap - 1)
        total, carried = carried * (1 - kept) * np.roll(values, 1), carried * kept
        for lag in 2 ** np.arange(self.rounds.bit_length()):  # each pass doubles the reach
            total[lag:] += carried[lag:] * total[:-lag]
            carried[lag:] = carried[lag:] * carried[:-lag]
        return total

    def dose(self, half_life: float) -> np.ndarray:
        return self.faded(self.sent, half_life)


_BY_ROW = {field.name for field in dataclasses.fields(DoseLog)} - {"arms", "names"}


class Adjustment:
    """Takes each person's level and each round's, and perhaps the covariates, out of some rows."""

    def __init__(self, log: DoseLog, rows: np.ndarray) -> None:
        unit, round = (np.unique(x[rows], return_inverse=True)[1] for x in (log.unit, log.round))
        shared = len(round) > 1.5 * (round.max() + 1)  # whether people are seen in the same rounds
        self.levels = FixedEffects([unit, round] if shared else [unit], np.ones(len(unit)))
        trend = np.zeros((len(round), 0)) if shared else round[:, None]
        self.covariates = self.levels.residual(np.hstack([log.covariates[rows], trend]))

    def in_full(self, values: np.ndarray) -> np.ndarray:
        return unexplained(self.levels.residual(values), self.covariates)


def unexplained(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    return values - by @ np.linalg.lstsq(by.T @ by, by.T @ values, rcond=1e-10)[0]


def luck(log: DoseLog) -> np.ndarray:
    """Contrast each type with none [row, arm], so that before the choice its mean is 0.

    Any such contrast is a valid instrument, so the choice among them affects only the precision.
    With no propensities, it is what the person, the round and the covariates leave unexplained.
    With one type, it is the send less its chance. With several, a row tells only its own option's
    chance, so the contrast is weighted by the inverse of that.
    """
    contrast = (log.option[:, None] == np.arange(len(log.arms))) - 1.0 * ~log.sent[:, None]
    contrast *= log.free[:, None]
    if (chance := log.propensity) is None:
        if log.free.any():
            contrast[log.free] = Adjustment(log, log.free).in_full(contrast[log.free])
        return contrast
    if len(log.arms) == 1:
        return contrast * (1 - chance[:, None])
    # Inverse propensities, scaled down for the people whose choice was seldom in doubt.
    usual = log.by_person(chance, log.free & ~log.sent)[log.unit]
    return contrast * (usual * (1 - usual) / chance)[:, None]


def luck_of_any_send(log: DoseLog, by_type: np.ndarray) -> np.ndarray:
    sends = np.bincount(log.option, minlength=len(log.arms))[: len(log.arms)]
    return by_type @ sends / max(sends.sum(), 1)


def _look_alikes(log: DoseLog) -> np.ndarray:
    """Give [row, 3] how early each row is, in two ways, and its person's relative rate of sends.

    The two are straight between knots at the start, a sixth of the way and the end, where both are
    0. So they can follow a novelty that goes quickly, or slowly.
    """
    share = log.tenure / max(log.rounds - 1, 1)
    early = [np.interp(share, [0, 1 / 6, 1], each) for each in np.eye(3)[:2]]
    rate = log.by_person(log.sent, log.free)
    if log.propensity is not None:  # the chances have no luck in them
        none = log.by_person(log.propensity, log.free & ~log.sent)
        rate = np.where(none > 0, 1 - none, rate)
    return np.column_stack([*early, (rate - rate.mean())[log.unit]])


def _instruments(log: DoseLog, by_type: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give those of today's send and those of earlier ones, each as [row, instrument].

    Today's are its luck times 1, doses of several half-lives, and the look-alikes. The doses' roots
    and squares let the summaries see a curve's bend. The earlier ones are fading sums of past luck.
    """
    today, doses = luck_of_any_send(log, by_type), [log.dose(each) for each in _MEMORIES]
    curved = [*map(np.sqrt, doses), doses[1] ** 2, doses[2] ** 2]
    before = np.column_stack([*doses, *curved, _look_alikes(log)])
    earlier = [log.faded(today, each) for each in _MEMORIES]
    earlier += [log.faded(today * doses[at], _MEMORIES[at]) for at in (1, 2)]
    of_today = [by_type, by_type[:, 1:] * doses[1][:, None], today[:, None] * before]
    return np.hstack(of_today), np.column_stack(earlier)


def _orthonormal(gram: np.ndarray) -> np.ndarray:
    """Combine columns in their order [column, kept], and drop those that add nothing."""
    basis = np.zeros((len(gram), 0))
    for column in np.eye(len(gram)):
        new = column - basis @ (basis.T @ gram @ column)
        if (square := new @ gram @ new) > 1e-6 * (column @ gram @ column) + 1e-12:
            basis = np.column_stack([basis, new / np.sqrt(square)])
    return basis


def clusters_of(log: DoseLog) -> np.ndarray:
    stretches = 1 if len(log.names) >= FEW_PEOPLE else FEW_PEOPLE
    return log.unit * stretches + log.tenure * stretches // log.rounds


def _sums(terms: np.ndarray, group: np.ndarray) -> np.ndarray:
    group = np.unique(group, return_inverse=True)[1]
    return np.column_stack([np.bincount(group, each) for each in terms.T])


def _covariance(terms: np.ndarray, person: np.ndarray, round: np.ndarray) -> np.ndarray:
    """Estimate the covariance of the sums of terms [row, summary], with people as clusters.

    Correlations are shrunk by how noisy they are (Schäfer and Strimmer 2005), and each variance is
    at least that with rounds as clusters.
    """
    sums = _sums(terms, person)
    count, variance = len(sums), (sums**2).sum(0) + 1e-300
    unit = sums / np.sqrt(variance)
    correlation, apart = unit.T @ unit, ~np.eye(len(variance), dtype=bool)
    noise = (unit**2).T @ unit**2 - correlation**2 / count
    shrinkage = noise[apart].sum() / ((correlation[apart] ** 2).sum() + 1e-300)
    correlation = np.where(apart, correlation * (1 - np.clip(shrinkage, 1e-3, 1)), 1)
    student = count / max(count - 3, 1)  # for a variance that is itself estimated
    sd = np.sqrt(np.maximum(student * variance, (_sums(terms, round) ** 2).sum(0)))
    return correlation * np.outer(sd, sd)


def cells(dose: np.ndarray, group: np.ndarray, groups: int) -> sparse.csc_array:
    """Share each row between the two knots about its dose: [group × knot, row]."""
    below, way = between(dose, len(KNOTS))
    at = (group * len(KNOTS) + below)[:, None] + np.arange(2)
    entries = np.column_stack([1 - way, way]).ravel(), at.ravel(), 2 * np.arange(len(dose) + 1)
    return sparse.csc_array(entries, (groups * len(KNOTS), len(dose)))


class Reduced(NamedTuple):
    summaries: Summaries
    exits: Exits | None
    half_lives: np.ndarray  # the shortest and the longest
    count: int  # type: ignore[assignment]  # of the summaries that are not padding
    luck: np.ndarray  # [row, arm]
    residual: np.ndarray  # [row]: what the summaries leave of each outcome, or 0


def _exits(log: DoseLog, half_lives: np.ndarray) -> Exits | None:
    if log.left is None:
        return None
    stage = (_STAGES * np.sqrt(log.tenure / log.rounds)).astype(int)
    log_tenure = np.bincount(stage, np.log1p(log.tenure)) / np.bincount(stage).clip(1)
    shape = 2, _STAGES, len(log.arms) + 1
    group = np.ravel_multi_index((log.left, stage, log.option), shape)
    counts = [cells(log.dose(each), group, int(np.prod(shape))).sum(1) for each in half_lives]
    log_tenure = np.pad(log_tenure - log_tenure[-1], (0, _STAGES - len(log_tenure)))
    return Exits(np.reshape(counts, (HALF_LIVES, *shape, -1)), log_tenure)


def reduce(log: DoseLog) -> Reduced:
    """Summarise a log. Each summary is the outcome's slope on an instrument of unit variance."""
    seen, by_type, options = log.seen, luck(log), len(log.arms) + 1
    outcome, adjustment = log.outcome[seen], Adjustment(log, log.seen)
    today, earlier = (each[seen] for each in _instruments(log, by_type))

    # Earlier sends may have moved the covariates, so only today's instruments adjust for them.
    today, earlier = adjustment.in_full(today), adjustment.levels.residual(earlier)
    instruments = np.column_stack([np.ones(len(outcome)), today, earlier])
    most, basis = instruments.shape[1], _orthonormal(instruments.T @ instruments / len(outcome))
    residual = unexplained(adjustment.levels.residual(outcome), instruments)
    adjusted = unexplained(residual, adjustment.covariates)
    terms = [outcome - outcome.mean(), today * adjusted[:, None], earlier * residual[:, None]]
    terms = np.column_stack(terms) @ basis / len(outcome)

    # Along the covariance's own axes, the errors are independent.
    variances, axes = np.linalg.eigh(_covariance(terms, clusters_of(log)[seen], log.round[seen]))
    padding, spread = (0, most - len(axes)), outcome.std() or 1.0
    weights = instruments @ np.pad(basis @ axes, ((0, 0), padding)) / len(outcome)
    errors = np.sqrt(variances.clip((1e-5 * spread) ** 2))
    half_lives = np.geomspace(0.1, 20 * log.rounds, HALF_LIVES)
    by_curve = [cells(log.dose(x)[seen], log.option[seen], options) @ weights for x in half_lives]
    look_alikes = weights.T @ (log.sent[:, None] * _look_alikes(log))[seen]
    summaries = Summaries(
        estimates=outcome @ weights,
        errors=np.pad(errors, padding, constant_values=1e6 * spread),
        by_curve=np.swapaxes(by_curve, 1, 2).reshape(HALF_LIVES, most, options, -1),
        by_novelty=look_alikes[:, :2],
        by_selection=look_alikes[:, 2],
    )
    by_row = np.zeros(len(seen))
    by_row[seen] = adjusted
    exits = _exits(log, half_lives)
    return Reduced(summaries, exits, half_lives[[0, -1]], len(axes), by_type, by_row)
