"""From the keywords of a fit to the kind of prior that they ask for."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.core.fingerprint import Code
from bayesbandit.inference.user_priors import Prior, split_priors
from bayesbandit.transitions.fitting.hierarchical import HierarchicalPrior
from bayesbandit.transitions.fitting.independent import IndependentPrior
from bayesbandit.transitions.fitting.own_prior import OwnPrior
from bayesbandit.transitions.fitting.prior import TransitionPrior

PRIORS = (HierarchicalPrior.kind, IndependentPrior.kind)


@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """These keywords say what the states and actions mean, and which priors to use."""

    state_reward: Mapping[Any, float] | None = None
    active: str | Sequence[str] | None = None
    absorbing: str | Sequence[str] | None = None
    prior: Prior = None
    prior_only: bool = False
    acting_helps: bool = False
    model: Code | None = None
    minimise: bool = False


def _names_a_kind(entry: Any) -> bool:
    """Tell a kind of prior from a range such as "effect=0..0.2" or a file such as "fit.nc"."""
    return isinstance(entry, str) and "=" not in entry and "." not in entry


def choose_prior(asked: ModelOptions, has_covariates: bool) -> TransitionPrior:
    """Check the keywords `prior`, `model` and `acting_helps`, before the log is read."""
    entries: Any = [] if asked.prior is None else asked.prior
    if not isinstance(entries, list | tuple):
        entries = [entries]
    kinds = [each for each in entries if _names_a_kind(each)]
    for kind in kinds:
        check_choice("prior", kind, PRIORS)
    stated, earlier = split_priors([each for each in entries if not _names_a_kind(each)])
    acting_helps = bool(asked.acting_helps)

    if asked.model is not None:
        if entries or acting_helps:
            raise InputError(
                "--model replaces the built-in priors. Leave out --prior and --acting-helps."
            )
        return OwnPrior(asked.model)
    if IndependentPrior.kind in kinds:
        if len(entries) > 1:
            raise InputError(
                "The independent prior has nothing to set. Give it as the only --prior."
            )
        if has_covariates:
            raise InputError(
                "The independent prior cannot use covariates. Leave out one or the other."
            )
        return IndependentPrior(acting_helps)
    of_acting = [name for name in ("effect", "lift") if name in stated]
    if len(of_acting) + acting_helps > 1:
        raise InputError(
            f"The prior of {of_acting[0]!r} already says how much acting helps. Give only one of "
            "--prior effect=LOW..HIGH, --prior lift=LOW..HIGH and --acting-helps."
        )
    return HierarchicalPrior(acting_helps, stated, earlier)
