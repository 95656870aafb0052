"""Posterior draws as intervals, and numbers as a reader wants them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.models.priors import Z90

Z95 = 1.96  # the standard errors at which an effect is claimed: the usual 5% level
_BLOCK = 20_000_000  # the most numbers of which to take quantiles at once


class Interval(NamedTuple):
    """An interval holds the mean and the ends of the central 90% of the draws."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __str__(self) -> str:
        return "{} ({} to {})".format(*rounded(self, within=self.upper - self.lower))

    def __neg__(self) -> "Interval":
        return Interval(-self.mean, -self.upper, -self.lower)

    def columns(self, name: str = "") -> dict[str, np.ndarray]:
        """Return flat columns called `name`, `name_lower` and `name_upper`, for a table."""
        keys = (name, f"{name}_lower", f"{name}_upper") if name else self._fields
        return {key: np.ravel(value) for key, value in zip(keys, self, strict=True)}

    def named(self, name: str = "") -> dict[str, float]:
        """Return a single number's interval as floats, under the names of `columns`."""
        return {key: float(value[0]) for key, value in self.columns(name).items()}


def interval(draws: np.ndarray) -> Interval:
    """Summarise draws over their first axis."""
    if draws.size > _BLOCK and draws.ndim > 2:  # a quantile copies its input
        parts = [interval(part) for part in draws.swapaxes(0, 1)]
        return Interval(*np.stack(parts, axis=1))
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0).astype(float)
    return Interval(draws.mean(0, dtype=float), lower, upper)


def as_normal(draws: np.ndarray) -> np.ndarray:
    """Give [mean or sd, ...] of the normal distribution with the same 90% interval."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.stack([(low + high) / 2, (high - low) / (2 * Z90)])


def number(value: float | np.ndarray) -> str:
    """Write three significant digits, with no exponent at everyday sizes."""
    value = float(value)
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.3g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def rounded(values: Iterable[Any], within: float | np.ndarray) -> list[str]:
    """Round figures to the second digit of their uncertainty, such as their interval's width."""
    values, within = [float(each) for each in values], float(within)
    largest = max(map(abs, values))
    if not (0 < within < math.inf and 1e-4 <= largest < 1e12):
        return list(map(number, values))
    # However small the uncertainty, six digits are all that the draws hold.
    places = min(1 - math.floor(math.log10(within)), 5 - math.floor(math.log10(largest)))
    return [f"{round(each, places) + 0.0:,.{max(places, 0)}f}" for each in values]


def roughly(value: float) -> str:
    """Write two significant digits, for a figure that has no interval of its own."""
    return rounded([value], within=abs(value))[0]


def chance(value: float) -> str:
    """Write a percentage that never claims certainty. It rounds as the tables do."""
    value = float(value)
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{round(value, 2):.0%}"


def changed(outcome: str, gain: Interval, minimised: bool) -> str:
    """Say what a gain in the reward does to an outcome, as in "raise sales by 2 (1 to 3)"."""
    change = -gain if minimised else gain
    if change.lower < 0 < change.upper:
        return f"change {outcome} by {change}"
    return f"raise {outcome} by {change}" if change.mean >= 0 else f"lower {outcome} by {-change}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def every(rounds: int) -> str:
    return "every round" if rounds == 1 else f"every {rounds:,} rounds"
