"""A fit's priors as a table, and the warning that a given prior and the log conflict."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.mixture import Mixture
from bayesbandit.curves.fitting.priors import MOVES, supports
from bayesbandit.curves.fitting.setup import OWN
from bayesbandit.curves.fitting.weighing import Weighed
from bayesbandit.inference.centring import LOG_PRIOR
from bayesbandit.inference.evidence import SUBSTANTIAL
from bayesbandit.inference.user_priors import COLUMNS, described
from bayesbandit.models import curves
from bayesbandit.models.earlier import CARRIED, HALF_LIFE_MOVED, MOVED
from bayesbandit.models.priors import Multiple
from bayesbandit.results.intervals import number

_APART = 0.1  # the chance that draws of two distributions are in the other order


def _multiple(prior: Multiple, of: str) -> str:
    return f"{of} × LogNormal(log {prior.median:g}, {prior.log_sd:g})".removeprefix("1 × ")


def _as_stated(mixture: Mixture) -> dict[str, str]:
    """The default priors that depend on other parameters, as `models/curves.py` has them."""
    pilot, rising = mixture.pilot, mixture.setup.axis.rising
    is_effect = pilot.is_effect and not rising
    level = "0, size" if is_effect else f"{number(pilot.mean)}, {number(pilot.level_sd)}"
    kept = "kept × start" if is_effect else "mean + kept × (start − mean)"
    surprise = "size" if is_effect else f"{curves.UNDIRECTED} × size"
    loose = f", × {shapes.SMOOTH.looseness:g} if smooth" * ("smooth" in mixture.setup.asked)
    stated = {
        "start": "Normal(typical_start, start_spread)",
        "lasting": f"Normal({kept} + typical_change, change_spread)",
        "misfit": _multiple(curves.MISFIT, "size") + loose,
        "size": _multiple(curves.SIZE, number(pilot.sd)),
        "start_spread": _multiple(curves.START_SPREAD, "size"),
        "change_spread": _multiple(curves.CHANGE_SPREAD, surprise),
        "change_size": _multiple(curves.CHANGE_SIZE, surprise),
        "kept": f"Normal({curves.KEPT if is_effect else 1:g}, {curves.KEPT_SD:g})",
        "typical_start": f"Normal({level})",
        "typical_change": "Normal(0, change_size)",
        "moved": _multiple(MOVED, "the earlier size"),
        "half_life_moved": _multiple(HALF_LIFE_MOVED, "1"),
    }
    if rising:
        stated["typical_change"] = _multiple(curves.RISE, "size")
        stated["change_spread"] = _multiple(curves.RISE_SPREAD, "typical_change")
    return stated


def prior_table(mixture: Mixture) -> pd.DataFrame:
    """Each parameter that a user can set, with the range that holds 90% of its prior. Where a prior
    depends on others, that range is from the prior's draws, over all arms and shapes."""
    setup, drawn = mixture.setup, mixture.parameters(mixture.fits.prior)
    chosen, stated = setup.chosen, _as_stated(mixture)
    exact: dict[str, Any] = {}
    if chosen.own is None:
        names = [name for name in (*supports(setup.axis, chosen.shapes), *MOVES) if name in drawn]
        for candidate in chosen.shapes.values():
            exact |= shapes.default_priors(candidate.kernel, setup.prepared.last_seen)
    else:
        sampled = mixture.parameters(mixture.fits.prior, LOG_PRIOR)
        drawn = {name.removeprefix(OWN): drawn[name] for name in sampled}
        names = list(drawn)
    rows: list[tuple] = []
    for name in names:
        ends = np.quantile(drawn[name][1], [0.05, 0.95])
        if name in chosen.given:
            rows.append((name, *described(chosen.given[name]), "given"))
        elif chosen.own is not None:
            rows.append((name, "as in your model", *ends, "your model"))
        elif chosen.earlier is not None and name in CARRIED:
            rows.append((name, "each arm's earlier posterior, widened", *ends, "earlier fit"))
        elif name in exact:
            rows.append((name, *described(exact[name]), "default"))
        else:
            rows.append((name, stated[name], *ends, "default"))
    return pd.DataFrame(rows, columns=COLUMNS)


def _ends(draws: np.ndarray) -> tuple[float, ...]:
    return tuple(np.quantile(draws, [0.05, 0.95]))


def _by_itself(alone: Weighed, site: str) -> np.ndarray:
    """[draw, ...]: a site's draws from the mixture of the short runs."""
    parts = []
    for name, weight in alone.weights.items():
        drawn = np.concatenate(alone.runs[name].sites[site].swapaxes(0, 1))
        parts.append(drawn[: round(weight * len(drawn))])
    return np.concatenate(parts)


def conflicts(mixture: Mixture, alone: Weighed) -> list[str]:
    """A warning if the log is likelier under the default priors, and puts a parameter where the
    given prior does not. It takes both, since any vague prior makes the log less likely, and a log
    that says nothing leaves the default prior, which may well differ from the user's."""
    chosen, log_odds = mixture.setup.chosen, alone.log_evidence - mixture.fits.log_evidence
    cases = []
    for name in dict.fromkeys([*chosen.given, *CARRIED * (chosen.earlier is not None)]):
        if name not in alone.runs["flat"].sites:
            continue
        before, after = np.concatenate(mixture.fits.prior.site(name)), _by_itself(alone, name)
        owners = [f" of {arm!r}" for arm in mixture.log.arms] if before.ndim == 2 else [""]
        for at, owner in enumerate(owners):
            prior, found = (x.reshape(len(x), -1)[:, at] for x in (before, after))
            above = np.searchsorted(np.sort(prior), found).mean() / len(prior)
            ends = described(chosen.given[name])[1:] if name in chosen.given else _ends(prior)
            cases.append((min(above, 1 - above), name + owner, _ends(found), ends))
    if log_odds < np.log(SUBSTANTIAL) or not cases or min(cases)[0] > _APART:
        return []
    _, subject, *intervals = min(cases)
    found_range, prior_range = (" to ".join(map(number, ends)) for ends in intervals)
    odds = "over 1,000" if log_odds > np.log(1000) else f"{np.exp(log_odds):,.0f}"
    return [
        f"The prior and the log conflict: the log is {odds} times as likely under the default "
        f"priors. By itself it puts {subject} at {found_range}, and the prior puts it at "
        f"{prior_range} (90% intervals). The fit is a compromise, and may be wrong about both. "
        "Check the prior's units, widen it, or fit without it."
    ]
