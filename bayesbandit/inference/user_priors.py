"""A prior as a user states it, as a 90% range or a distribution, and as a table shows it."""

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints

from bayesbandit.core.errors import InputError
from bayesbandit.core.precision import float64
from bayesbandit.models.priors import Z90, from_range
from bayesbandit.results.display import TextTable, text_table
from bayesbandit.results.fit import Fit, as_fit
from bayesbandit.results.intervals import number

_TRIED = 20_000  # draws of a distribution, to see its range
COLUMNS = "name", "distribution", "lower", "upper", "source"  # of a fit's table of priors

Stated = Mapping[str, tuple[float, float] | Distribution] | Fit | str | os.PathLike
Prior = Stated | Sequence[Stated] | None


def parse_range(text: str) -> dict[str, tuple[float, float]]:
    """Parse NAME=LOW..HIGH."""
    name, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.split(".."))
    except ValueError:
        raise InputError(
            "A prior needs a name and a 90% range, as in "
            f"--prior {name.strip() or 'NAME'}=LOW..HIGH, not {text!r}."
        ) from None
    return {name.strip().replace("-", "_"): (low, high)}


def split_priors(prior: Prior) -> tuple[dict[str, Any], Fit | None]:
    """Split what was given into the priors by name and the earlier fit."""
    by_name: dict[str, Any] = {}
    fits = []
    if not isinstance(prior, list | tuple):
        prior = [] if prior is None else [cast(Stated, prior)]
    for each in prior:
        if isinstance(each, str) and re.match(r"[^/\\]*=", each) and not os.path.exists(each):
            each = parse_range(each)
        if isinstance(each, Mapping):
            if twice := sorted(by_name.keys() & each.keys()):
                raise InputError(f"The prior of {twice[0]!r} is given twice. Give it once.")
            by_name |= each
        elif isinstance(each, Fit | os.PathLike) or (isinstance(each, str) and "." in each):
            fits.append(as_fit(each))
        else:
            raise InputError(
                "A prior is a name with its 90% range, as in --prior NAME=LOW..HIGH, or an "
                f"earlier fit or its file. {each!r} is neither."
            )
    if len(fits) > 1:
        raise InputError("Give one earlier fit as the prior. The later can start from the other.")
    return by_name, fits[0] if fits else None


def _in_words(support: Any) -> str:
    low, high = (float(getattr(support, end, np.nan)) for end in ("lower_bound", "upper_bound"))
    if np.isfinite(high - low):
        return f"between {low:g} and {high:g}"
    return f"above {low:g}" if np.isfinite(low) else f"below {high:g}"


def _from_range(name: str, low: float, high: float, support: Any) -> Distribution:
    """Make a prior that is normal where the parameter is unbounded: itself, its log or log odds."""
    if not (low < high and np.isfinite(high - low)):
        raise InputError(
            f"The prior of {name!r} runs from {low:g} to {high:g}. Give two finite numbers, the "
            "lower first, that hold it with chance 90%."
        )
    if isinstance(support, type(constraints.real)):
        return from_range(low, high, positive=False)
    bounded = biject_to(support)
    ends = np.asarray(bounded.inv(np.array([low, high])))
    if not (np.all(support(np.array([low, high]))) and np.isfinite(ends).all()):
        raise InputError(
            f"The prior of {name!r} runs from {low:g} to {high:g}, but {name} lies "
            f"{_in_words(support)}. Give a range within that."
        )
    if isinstance(support, type(constraints.positive)):
        return from_range(low, high, positive=True)
    return dist.TransformedDistribution(from_range(min(ends), max(ends), positive=False), bounded)


@float64
def _draws(prior: Distribution) -> np.ndarray:
    return np.asarray(prior.sample(jax.random.key(0), (_TRIED,)))


def as_prior(name: str, stated: Any, support: Any) -> Distribution:
    """Check a stated prior. `support` is a NumPyro constraint on the parameter's values."""
    if isinstance(stated, Distribution):
        if stated.shape() != () or stated.support.is_discrete:
            raise InputError(f"The prior of {name!r} must be continuous, and one for all arms.")
        if not np.all(support(_draws(stated))):
            raise InputError(
                f"The prior of {name!r} allows values that are not {_in_words(support)}. Give one "
                "that does not, such as a LogNormal or a TruncatedNormal, or a 90% range."
            )
        return stated
    is_pair = isinstance(stated, tuple | list | np.ndarray) and len(stated) == 2
    if not (is_pair and all(isinstance(end, numbers.Real) for end in stated)):
        raise InputError(
            f"The prior of {name!r} must be a 90% range, such as (7, 28), or a NumPyro "
            f"distribution, and one for all arms. It is {stated!r}."
        )
    return _from_range(name, float(stated[0]), float(stated[1]), support)


def named(prior: Distribution) -> str:
    """Write a distribution's name with its parameters."""
    if type(prior) is dist.LogNormal:
        return (
            f"LogNormal(log {number(np.exp(np.mean(prior.loc)))}, {number(np.mean(prior.scale))})"
        )
    if type(prior) is dist.Normal:
        return f"Normal({number(np.mean(prior.loc))}, {number(np.mean(prior.scale))})"
    values = [getattr(prior, name, None) for name in prior.arg_constraints]
    written = [number(each) for each in values if each is not None and not np.ndim(each)]
    return type(prior).__name__ + (f"({', '.join(written)})" if written else "")


def described(prior: Distribution) -> tuple[str, float, float]:
    """Give a distribution's name with its parameters, and its central 90% range."""
    if type(prior) in (dist.Normal, dist.LogNormal):
        ends = np.mean(prior.loc) + np.array([-Z90, Z90]) * float(np.mean(prior.scale))
        low, high = np.exp(ends) if type(prior) is dist.LogNormal else ends
    elif type(prior) in (dist.HalfNormal, dist.Uniform):
        low, high = float64(prior.icdf)(np.array([0.05, 0.95]))
    else:
        low, high = np.quantile(_draws(prior), [0.05, 0.95])
    return named(prior), float(low), float(high)


def shown_priors(fit: Fit, most: int) -> list[TextTable]:
    if "priors" not in fit.tables:  # a fit of an older release, or of draws made elsewhere
        return []
    note = "Each range holds 90% of its prior."
    if fit.settings.get("prior", "hierarchical") == "hierarchical":
        first = fit.priors["name"].iloc[0]
        note += f" To set one, give its 90% range, as in --prior {first}=LOW..HIGH."
    table = fit.priors.rename(columns={"lower": "from", "upper": "to"})
    return [text_table("Priors", table, most, note)]
