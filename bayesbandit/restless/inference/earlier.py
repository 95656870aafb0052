"""An earlier restless fit as the prior of a later one, and the check that they share no rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.errors import InputError, listing
from bayesbandit.models.earlier import MeanAndSd
from bayesbandit.models.panel import Layout, Parts
from bayesbandit.models.population import Spreads
from bayesbandit.models.transitions import weight_rows
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import as_normal, counted, number
from bayesbandit.tables.covariates import features_of
from bayesbandit.tables.labels import label_key
from bayesbandit.transitions.binding import unknown_parts
from bayesbandit.transitions.log_odds import SLOPE

_TELLING = 12  # moves in a round, or arms that could differ, for a match to be no accident


def round_checksums(log: RestlessLog) -> np.ndarray:
    """Sum a hash of each round's moves, which does not depend on the round's number."""
    moves, states = log.moves, len(log.states)
    names = pd.util.hash_array(np.array(list(map(label_key, log.arms)), object))
    move = (moves.state * states + moves.reached) * 2 + moves.action
    hashed = pd.util.hash_array(names[moves.arm] + move.astype(np.uint64)) >> np.uint64(36)
    round = pd.factorize(moves.round)[0]
    size, calls = np.bincount(round), np.bincount(round, moves.action)
    changes = np.bincount(round, moves.state != moves.reached)
    return np.bincount(round, hashed.astype(float))[(size >= _TELLING) & (calls + changes >= 5)]


def stored_checksums(fit: Fit | None) -> np.ndarray:
    data: Any = {} if fit is None else fit.constant_data
    return data["checksums"].values if "checksums" in data else np.empty(0)


def _places(earlier: Fit, log: RestlessLog) -> np.ndarray:
    """[arm]: its place in the earlier fit, or -1."""
    return pd.Index(map(label_key, earlier.arms)).get_indexer(list(map(label_key, log.arms)))


def _shares_rows(earlier: Fit, log: RestlessLog) -> bool:
    """Either a round recurs, or every arm's moves in one log are among its moves in the other."""
    if np.isin(round_checksums(log), stored_checksums(earlier)).any():
        return True
    at = _places(earlier, log)
    then, now = earlier.constant_data["count"].values[at[at >= 0]], log.counts[at >= 0]

    def misfits(part: np.ndarray, whole: np.ndarray) -> int:
        return int((part > whole).any((1, 2, 3)).sum())

    return (then.sum() >= _TELLING and np.array_equal(then, now)) or any(
        not misfits(part, whole) and misfits(part, np.roll(whole, 1, 0)) >= _TELLING
        for part, whole in ((then, now), (now, then))
    )


def _features(scaling: dict[str, Any]) -> list[Any]:
    return [(each["column"], each["levels"]) for each in scaling["recipes"]]


def check_earlier(earlier: Fit, log: RestlessLog) -> None:
    settings = earlier.settings
    if earlier.family != "restless":
        raise InputError(f"The prior is a {earlier.family} fit. Give a restless fit.")
    if settings["prior"] != "hierarchical":
        raise InputError(
            "Only a fit of the default model has a population to carry over. Fit the earlier log "
            "again, with neither --prior independent nor --model."
        )
    if settings.get("prior_only"):
        raise InputError(
            "The earlier fit was made with --prior-only, so it knows nothing of any log. Give its "
            "ranges with --prior NAME=LOW..HIGH instead."
        )
    if len(states := list(settings["state_reward"])) != len(log.states) or (
        len(states) > 2 and list(map(label_key, states)) != list(map(label_key, log.states))
    ):
        raise InputError(
            f"The earlier fit's states are {listing(states)}, and this log's are "
            f"{listing(log.states)}. Give both the same --state-reward."
        )
    if _features(settings["covariates"]) != _features(log.scaling):
        then, now = (
            listing(name for _, name in features_of(each["recipes"])) or "none"
            for each in (settings["covariates"], log.scaling)
        )
        raise InputError(
            f"The earlier fit's covariates are {then}, and this log's are {now}. Give both the "
            "same --covariate, with the same levels."
        )
    if _shares_rows(earlier, log):
        raise InputError(
            "The earlier fit has already seen rows of this log, and they would count twice. Give "
            "only the new rows with that prior, or fit the whole log without it."
        )


class Before(NamedTuple):
    """An earlier fit, with its posterior and its data as today's model has them."""

    fit: Fit
    posterior: xr.Dataset
    data: xr.Dataset

    def people(self, log: RestlessLog) -> Parts:
        """Give what it knows of each arm's parts. It knows nothing of a new arm."""
        found, at = ArmPosterior(self.posterior, self.data).parts(), _places(self.fit, log)
        pairs = zip(found, unknown_parts(len(at)), strict=True)
        return Parts(*(np.where(at < 0, new, np.array(known)[:, at]) for known, new in pairs))

    def population(self, log: RestlessLog, layout: Layout) -> dict[str, MeanAndSd]:
        """Summarise its posterior of each parameter, in this log's terms."""
        drawn, splits = ArmPosterior(self.posterior, self.data), layout.splits
        variables, then, now = drawn.variables, self.fit.settings["covariates"], log.scaling
        # Put the weights on this log's splits, and on its scale of each covariate.
        own = np.unique(splits.of, return_index=True)[1]
        weights = variables["weights"][:, :, drawn.splits.of.ravel()[own]]
        slopes = weights[..., 1:] / np.array(then["spread"])
        typical = weights[..., 0] + slopes @ np.subtract(now["centre"], then["centre"])
        slopes = slopes * np.array(now["spread"])
        if weight_rows(layout) == 1:
            slopes = slopes.mean(2, keepdims=True)
        steps = 1.0 * (splits.step[:, None] == np.arange(len(splits.even)))
        by_step = np.linalg.pinv(np.hstack([steps, steps * splits.position[:, None]]))
        coming = variables["coming"].reshape(len(weights), -1).mean(1, keepdims=True)
        baseline, trend = np.split((typical[:, 0] + coming) @ by_step.T, 2, 1)
        lift = typical[:, 1] @ steps / steps.sum(0)
        variances = dict(zip(Spreads._fields, variables["traits"].T, strict=False))
        if layout.states == 2:  # a fit of format 2 had parts for each split as well
            for name in ("level", "stickiness", "response", "sticky_response"):
                split = variances["split_response" if "response" in name else "split"]
                variances[name] = variances[name] + split / 2
        draws = {
            "baseline": baseline,
            "trend": trend,
            "lift": lift.mean(1),
            "effect_by_state": lift @ layout.contrasts,
            "slope": variables["traits"][:, SLOPE],
            "baseline_weights": slopes[:, 0],
            "effect_weights": slopes[:, 1],
            **{f"{name}_spread": np.log(each) / 2 for name, each in variances.items()},
        }
        return {name: MeanAndSd(*as_normal(each)) for name, each in draws.items() if each.size}


def new_arms(earlier: Fit | None, log: RestlessLog) -> list[str]:
    if earlier is None or not (new := int((_places(earlier, log) < 0).sum())):
        return []
    return [
        f"The earlier fit did not have {counted(new, 'arm')} of this log. The prior of a new arm "
        "is that it is like the earlier arms."
    ]


def changed_people(persistence: np.ndarray | None) -> list[str]:
    """Warn if the draws of `persistence` say that the arms are little like their earlier selves."""
    if persistence is None or (upper := np.quantile(persistence, 0.95)) > 0.5:
        return []
    return [
        "The arms are little like those of the same names in the earlier fit: the correlation is "
        f"below {number(upper)}. Check that the names stand for the same people. If they do, so "
        "much has changed that it is safer to fit without the earlier fit."
    ]
