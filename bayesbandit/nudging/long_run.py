"""The curves to plan on: what a nudge earns by its age once a person has had many like it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesbandit.curves.direction import as_rewards
from bayesbandit.results.fit import Fit


def restored_share(fit: Fit) -> np.ndarray | None:
    """Give the ρ [chain, draw] that plans use, or None if the curves are planned on as they are."""
    given = fit.settings.get("restoration")
    if given is None:
        return fit.posterior["restoration"].values if fit.settings.get("by_exposure") else None
    return None if given == 1 else np.full(fit.posterior["curve"].shape[:2], float(given))


def shortest_cycle(settings: Mapping[str, Any]) -> int:
    """A limit such as 0.33 is taken for one in three rounds."""
    renewals = settings.get("renewals")
    return 1 if renewals is None else max(math.ceil(1 / renewals - 0.05), 1)


def worn(curves: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """The part that is not restored stays where the curve ends."""
    return curves + (1 - share) * (curves[..., -1:] - curves)


def in_the_long_run(fit: Fit) -> Fit:
    """Recast a fit as one of rewards in which a new nudge restores everything, over the cycles to
    consider. Its `novelty` is how much more a type pays someone to whom it is still new."""
    fit = as_rewards(fit)
    posterior, data = fit.posterior, fit.constant_data
    replaces = (fit.findings.get("plan") or {}).get("replace", True)
    if (share := restored_share(fit)) is not None:
        curves, new = posterior["curve"], posterior["new_curve"]
        posterior = posterior.assign(
            curve=curves.copy(data=worn(curves.values, share[..., None, None])),
            new_curve=new.copy(data=worn(new.values, share[..., None])),
        )
        moved = (posterior["curve"] - curves).mean(["chain", "draw"])
        data = data.assign(estimate=data["estimate"] + moved.values)
        if "moderator_profile" in data:
            profile = data["moderator_profile"]
            profile = profile.copy(data=worn(profile.values, share.mean()))
            data = data.assign(moderator_profile=profile)
        novelty = (curves.values - worn(curves.values, 0.0)).mean((0, 1)) * (1 - share.mean())
        data = data.assign(novelty=(("arm", "exposure"), novelty))
    elif not replaces and "novelty" not in data:
        data = data.assign(novelty=(("arm", "exposure"), np.zeros((len(fit.arms), 1))))
    life = {"step": slice(fit.settings["max_life"])}
    return dataclasses.replace(
        fit,
        posterior=posterior.isel(life),
        constant_data=data.isel(life),
        settings=fit.settings | {"restoration": None, "by_exposure": False},
    )


def with_control_arm(fit: Fit) -> Fit:
    """Add the control group as one more arm, whose effect is known to be 0."""
    idle = fit.settings["control"]
    if idle is None or "idle" in fit.settings:
        return fit
    arms, data = {"arm": [*fit.arms, idle]}, fit.constant_data
    blank = {name: -1 if name in ("current", "unit_step", "unit_exposure") else 0 for name in data}
    return dataclasses.replace(
        fit,
        posterior=fit.posterior.reindex(arms, fill_value=0),
        constant_data=data.reindex(arms, fill_value=blank),
        settings=fit.settings | {"idle": idle},
    )
