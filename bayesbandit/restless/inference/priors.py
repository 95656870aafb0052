"""What a user chooses about a restless model's priors, and how a fit shows them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import Distribution, Normal, constraints

from bayesbandit.core.errors import InputError, check_choice, unknown
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.inference.centring import unwrapped
from bayesbandit.inference.user_priors import COLUMNS, Prior, as_prior, described, named, sorted_out
from bayesbandit.models import transitions
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Layout
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import number

PRIORS = ("hierarchical", "independent")
_APART = 0.02  # the chance that draws of two distributions are in the other order
_SHARES = "responder_share", "separation", "persistence"
_POSITIVE = "differences", "drift", "shock", "tenure_drift", "moved"
# The default priors that are multiples of another parameter.
_MULTIPLES = dict.fromkeys(
    ["response_spread", "split_response_spread", "sticky_response_spread", "effect_spread"],
    "differences²",
) | {"effect_weight_spread": "differences²"}
_DEPENDENT = {
    "effect": "as follows from lift",
    "lift": "Normal({mean}, {sd}), widened by effect_spread",
    "baseline": "Normal(even odds, {sd})",
    "slope": "Normal(1, {sd} × differences²)",
}
_UNSET = "effect_by_state", "effect_weights", "baseline_weights", "waves", "choice_weights"


class Chosen(NamedTuple):
    kind: str  # one of PRIORS, or "custom"
    stated: dict[str, Any]  # by name, as the user gave them
    earlier: Fit | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The keywords that say what the states and actions mean, and which priors to use."""

    state_reward: Mapping[Any, float] | None = None
    active: str | Sequence[str] | None = None
    absorbing: str | Sequence[str] | None = None
    prior: Prior = None
    prior_only: bool = False
    acting_helps: bool = False
    model: Code | None = None


def choose(asked: ModelOptions, has_covariates: bool) -> Chosen:
    """Sort out the keywords `prior`, `model` and `acting_helps`, before the log is read."""
    prior: Any = asked.prior
    own = asked.model is not None
    entries = prior if isinstance(prior, list | tuple) else [prior] * (prior is not None)
    kinds = [each for each in entries if isinstance(each, str) and not set("=.") & set(each)]
    for kind in kinds:
        check_choice("prior", kind, PRIORS)
    stated, earlier = sorted_out([x for x in entries if not (isinstance(x, str) and x in kinds)])
    if own and (entries or asked.acting_helps):
        raise InputError(
            "--model replaces the built-in priors. Leave out --prior and --acting-helps."
        )
    if "independent" in kinds and len(entries) > 1:
        raise InputError("The independent prior has nothing to set. Give it as the only --prior.")
    if "independent" in kinds and has_covariates:
        raise InputError("The independent prior cannot use covariates. Leave out one or the other.")
    if len(both := [x for x in ("effect", "lift") if x in stated]) + asked.acting_helps > 1:
        raise InputError(
            f"The prior of {both[0]!r} already says how much acting helps. Give only one of "
            "--prior effect=LOW..HIGH, --prior lift=LOW..HIGH and --acting-helps."
        )
    return Chosen("custom" if own else next(iter(kinds), PRIORS[0]), stated, earlier)


@jax.jit
def _defaults(layout: Layout, earlier: Any) -> tuple[dict[str, Distribution], dict[str, int]]:
    """Give each site's prior, and its place in the model. Those that depend on others are for
    `differences` of 1 and next to no `effect_spread`."""
    with MODELS, handlers.trace() as trace, handlers.seed(rng_seed=0):
        Priors({}, earlier).replacing()  # draws the site `moved`, if there is an earlier fit
        with handlers.substitute(data={"differences": 1.0, "effect_spread": 1e-9}):
            transitions.population(layout)
            transitions.response_shape(in_groups=False)
    sites = [name for name in trace if name not in _UNSET]
    return {x: unwrapped(trace[x]["fn"]) for x in sites}, {x: at for at, x in enumerate(sites)}


@float64
def default_priors(layout: Layout, earlier: Any) -> dict[str, Distribution]:
    """List the parameters that a user can set, in the model's order."""
    priors, places = jax.device_get(_defaults(layout, earlier))
    return {name: priors[name] for name in sorted(places, key=places.get)}


def _support(name: str) -> Any:
    if name in _SHARES:
        return constraints.unit_interval
    positive = name in _POSITIVE or name.endswith("_spread")
    return constraints.positive if positive else constraints.real


@float64
def given_priors(
    stated: Mapping[str, Any], layout: Layout, earlier: Any
) -> dict[str, Distribution]:
    """Check the user's priors against the log."""
    if not stated:
        return {}
    allowed = list(dict.fromkeys(["effect", "lift", *default_priors(layout, earlier)]))
    for name in stated:
        if name not in allowed:
            raise unknown("prior", name, allowed)
    given = {name: as_prior(name, each, _support(name)) for name, each in stated.items()}
    if "effect" in given:
        (low, high), most = described(given["effect"])[1:], np.ptp(layout.rewards)
        if abs(low + high) / 2 >= most:
            raise InputError(
                f"The prior of 'effect' is centred on {number((low + high) / 2)}, but no action "
                f"can change the reward by more than {most:g}. Give it in the units of the states' "
                "rewards, with a chance as a share of 1."
            )
    return given


def prior_table(layout: Layout, priors: Priors, drawn: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """List each parameter that a user can set, with the range that holds 90% of its prior. Where a
    prior depends on others, that range is from the prior's draws."""
    defaults, rows = default_priors(layout, priors.earlier), list[tuple]()
    for name in dict.fromkeys(["effect", *["lift"] * ("lift" in defaults), *defaults]):
        ends = np.quantile(drawn["_effect" if name == "effect" else name], [0.05, 0.95])
        carried = ("lift" if name == "effect" else name) in priors.earlier
        source = "earlier fit" if carried else "default"
        if name in priors.given:
            rows.append((name, *described(priors.given[name]), "given"))
        elif name in priors.earlier:
            rows.append((name, "the earlier posterior, widened", *ends, source))
        elif name in _DEPENDENT:
            normal: Any = defaults.get(name, Normal())
            mean, sd = (number(np.ravel(each)[0]) for each in (normal.loc, normal.scale))
            rows.append((name, _DEPENDENT[name].format(mean=mean, sd=sd), *ends, source))
        elif name in _MULTIPLES:
            rows.append((name, f"{_MULTIPLES[name]} × {named(defaults[name])}", *ends, source))
        else:
            rows.append((name, *described(defaults[name]), source))
    return pd.DataFrame(rows, columns=COLUMNS)


def conflicts(
    names: Iterable[str],
    prior: Mapping[str, np.ndarray],
    alone: Mapping[str, np.ndarray],
) -> list[str]:
    """Warn where the posterior under the default priors, `alone`, hardly overlaps a named prior."""
    warnings = []
    for name in names:
        site = "_effect" if name == "effect" else name
        if site not in alone or name in _SHARES[:2]:
            continue
        before, found = np.sort(prior.get(name, prior[site]).ravel()), alone[site].ravel()
        above = np.searchsorted(before, found).mean() / len(before)
        if min(above, 1 - above) < _APART:
            logged, expected = (
                " to ".join(map(number, np.quantile(each, [0.05, 0.95])))
                for each in (found, before)
            )
            warnings.append(
                f"The prior and the log conflict. Under the default priors the log puts {name} at "
                f"{logged}, and the prior puts it at {expected} (90% intervals). The fit is a "
                "compromise, and may be wrong about both. Check the prior's units, widen it, or "
                "fit without it."
            )
    return warnings
