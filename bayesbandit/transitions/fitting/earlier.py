"""An earlier restless fit as the prior of a later one, and the check that they share no rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, listing
from bayesbandit.models.earlier import MeanAndSd
from bayesbandit.models.panel import PARTS, Layout, Parts
from bayesbandit.models.population import Spreads
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import as_normal, counted, number
from bayesbandit.tables.covariates import features_of
from bayesbandit.tables.labels import label_key
from bayesbandit.transitions.log_odds import SLOPE
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.posterior import HierarchicalPosterior

_TELLING = 12  # moves in a round, or arms that could differ, for a match to be no accident


def round_checksums(log: MoveLog) -> np.ndarray:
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


def _places(earlier: Fit, log: MoveLog) -> np.ndarray:
    """Give each arm's place in the earlier fit, or -1."""
    return pd.Index(map(label_key, earlier.arms)).get_indexer(list(map(label_key, log.arms)))


def _shares_rows(earlier: Fit, log: MoveLog) -> bool:
    """Say whether a round recurs, or each arm's moves in one log are among those in the other."""
    if np.isin(round_checksums(log), stored_checksums(earlier)).any():
        return True
    at = _places(earlier, log)
    then, now = earlier.constant_data["count"].values[at[at >= 0]], log.counts[at >= 0]

    def among(part: np.ndarray, whole: np.ndarray) -> bool:
        """Say whether they are, and many would not be if each arm had its neighbour's moves."""
        outside = (part > whole).any((1, 2, 3))
        outside_by_chance = (part > np.roll(whole, 1, 0)).any((1, 2, 3))
        return not outside.any() and outside_by_chance.sum() >= _TELLING

    same = then.sum() >= _TELLING and np.array_equal(then, now)
    return same or among(then, now) or among(now, then)


def _features(scaling: dict[str, Any]) -> list[Any]:
    return [(each["column"], each["levels"]) for each in scaling["recipes"]]


def check_earlier(earlier: Fit, log: MoveLog) -> None:
    """Refuse an earlier fit that cannot be the prior of this log."""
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
    states = list(settings["state_reward"])
    renamed = list(map(label_key, states)) != list(map(label_key, log.states))
    if len(states) != len(log.states) or (len(states) > 2 and renamed):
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


class EarlierFit(NamedTuple):
    fit: Fit
    posterior: HierarchicalPosterior

    def people(self, log: MoveLog) -> Parts:
        """Give what it knows of each arm's parts. It knows nothing of a new arm."""
        at, known = _places(self.fit, log), self.posterior.parts()
        return Parts(
            np.where(at < 0, 0, known.mean[:, at]).astype(float),
            np.where(at < 0, 1, known.variance[:, at]).astype(float),
        )

    def population(self, log: MoveLog, layout: Layout) -> dict[str, MeanAndSd]:
        """Summarise its posterior of each parameter, in this log's terms."""
        variables, splits = self.posterior.variables, layout.splits

        # Put the weights on this log's splits, and on its scale of each covariate.
        first_use = np.unique(splits.of_state, return_index=True)[1]
        weights = variables["weights"][:, :, self.posterior.splits.of_state.ravel()[first_use]]
        then, now = self.fit.settings["covariates"], log.scaling
        slopes = weights[..., 1:] / np.array(then["spread"])
        typical = weights[..., 0] + slopes @ np.subtract(now["centre"], then["centre"])
        slopes = slopes * np.array(now["spread"])
        if layout.weighed_splits == 1:
            slopes = slopes.mean(2, keepdims=True)

        # Each step's baseline and trend are a line through its splits, as they last stood.
        in_step = 1.0 * (splits.step[:, None] == np.arange(splits.steps))
        least_squares = np.linalg.pinv(np.hstack([in_step, in_step * splits.band[:, None]]))
        coming = variables["coming"].reshape(len(weights), -1).mean(1, keepdims=True)
        baseline, trend = np.split((typical[:, 0] + coming) @ least_squares.T, 2, 1)
        lift = typical[:, 1] @ in_step / in_step.sum(0)

        variances = dict(zip(Spreads._fields, variables["traits"].T, strict=False))
        if layout.states == 2:  # a fit of format 2 had parts for each split as well
            for name in PARTS:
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


def new_arms(earlier: Fit | None, log: MoveLog) -> list[str]:
    """Warn of arms that the earlier fit did not have."""
    if earlier is None or not (new := int((_places(earlier, log) < 0).sum())):
        return []
    return [
        f"The earlier fit did not have {counted(new, 'arm')} of this log. The prior of a new arm "
        "is that it is like the earlier arms."
    ]


def changed_people(persistence: np.ndarray | None) -> list[Doubt]:
    """Warn if the draws of `persistence` say that the arms are little like their earlier selves."""
    if persistence is None or (upper := np.quantile(persistence, 0.95)) > 0.5:
        return []
    return [
        Doubt(
            Gravity.MODEL,
            "The arms are little like those of the same names in the earlier fit.",
            "Check that the names stand for the same people, or fit without the earlier fit.",
            f"The correlation is below {number(upper)}.",
        )
    ]
