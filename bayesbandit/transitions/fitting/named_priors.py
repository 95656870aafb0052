"""The built-in model's priors by name: which a user can set, and how a fit shows them."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import Distribution, Normal, constraints

from bayesbandit.core.errors import InputError, unknown_name
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.inference.centring import unwrapped
from bayesbandit.inference.user_priors import COLUMNS, as_prior, described, named
from bayesbandit.models import transitions
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Layout
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import number

_APART = 0.02  # the chance that draws of two distributions are in the other order
_SHAPE = "responder_share", "separation"
_SHARES = *_SHAPE, "persistence"
_POSITIVE = "differences", "drift", "shock", "tenure_drift", "moved"
# These default priors are multiples of differences².
_MULTIPLES = (
    "response_spread",
    "split_response_spread",
    "sticky_response_spread",
    "effect_spread",
    "effect_weight_spread",
)
# These too depend on other parameters, and are described in words.
_DEPENDENT = {
    "effect": "as follows from lift",
    "lift": "Normal({mean}, {sd}), widened by effect_spread",
    "baseline": "Normal(even odds, {sd})",
    "slope": "Normal(1, {sd} × differences²)",
}
_NOT_SETTABLE = "effect_by_state", "effect_weights", "baseline_weights", "waves", "choice_weights"


@jax.jit
def _defaults(layout: Layout, earlier: Any) -> tuple[dict[str, Distribution], dict[str, int]]:
    """Give each site's prior, and its place in the model. Those that depend on others are for
    `differences` of 1 and next to no `effect_spread`."""
    with MODELS, handlers.trace() as trace, handlers.seed(rng_seed=0):
        Priors({}, earlier).replacing()  # draws the site `moved`, if there is an earlier fit
        with handlers.substitute(data={"differences": 1.0, "effect_spread": 1e-9}):
            transitions.population(layout)
            transitions.response_shape(parallel_groups=False)
    sites = [name for name in trace if name not in _NOT_SETTABLE]
    return {x: unwrapped(trace[x]["fn"]) for x in sites}, {x: at for at, x in enumerate(sites)}


@float64
def _default_priors(layout: Layout, earlier: Any) -> dict[str, Distribution]:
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
    allowed = list(dict.fromkeys(["effect", "lift", *_default_priors(layout, earlier)]))
    for name in stated:
        if name not in allowed:
            raise unknown_name("prior", name, allowed)
    given = {name: as_prior(name, each, _support(name)) for name, each in stated.items()}
    if "effect" in given:
        _, low, high = described(given["effect"])
        most = np.ptp(layout.rewards)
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
    defaults = _default_priors(layout, priors.earlier)
    first = ["effect", "lift"] if "lift" in defaults else ["effect"]
    rows: list[tuple] = []
    for name in dict.fromkeys([*first, *defaults]):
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
            rows.append((name, f"differences² × {named(defaults[name])}", *ends, source))
        else:
            rows.append((name, *described(defaults[name]), source))
    return pd.DataFrame(rows, columns=COLUMNS)


def _range(draws: np.ndarray) -> str:
    return " to ".join(map(number, np.quantile(draws, [0.05, 0.95])))


def conflicts(
    names: Iterable[str], prior: Mapping[str, np.ndarray], by_default: Mapping[str, np.ndarray]
) -> list[Doubt]:
    """Warn where the posterior under the default priors hardly overlaps a named `prior`."""
    warnings = []
    for name in names:
        site = "_effect" if name == "effect" else name
        if site not in by_default or name in _SHAPE:
            continue
        expected = np.sort(prior.get(name, prior[site]).ravel())
        logged = by_default[site].ravel()
        above = np.searchsorted(expected, logged).mean() / len(expected)
        if min(above, 1 - above) < _APART:
            warnings.append(
                Doubt(
                    Gravity.MODEL,
                    "The prior and the log conflict.",
                    "Check the prior's units, widen it, or fit without it.",
                    f"Under the default priors the log puts {name} at {_range(logged)}, and the "
                    f"prior puts it at {_range(expected)} (90% intervals). The fit is a "
                    "compromise, and may be wrong about both.",
                )
            )
    return warnings
