"""A fit's priors as a table, and the warning that a given prior and the log conflict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.mixture import Mixture
from bayesbandit.curves.fitting.parameters import OF_AN_EARLIER_FIT, settable
from bayesbandit.curves.fitting.setup import USERS, Setup
from bayesbandit.curves.fitting.weighing import ShapeEvidence
from bayesbandit.inference.centring import LOG_PRIOR
from bayesbandit.inference.evidence import SUBSTANTIAL
from bayesbandit.inference.user_priors import COLUMNS, described
from bayesbandit.models.curves import KEPT, UNDIRECTED
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import number

_APART = 0.1  # the chance that draws of two distributions are in the other order


def _range(draws: np.ndarray) -> tuple[float, ...]:
    return tuple(np.quantile(draws, [0.05, 0.95]))


def _written_out(prior: str, setup: Setup) -> str:
    """Fill the gaps that a default prior's words have for what depends on the log."""
    pilot = setup.prepared.pilot
    is_effect = pilot.is_effect and not setup.axis.rising
    return prior.format(
        sd=number(pilot.sd),
        level="0, size" if is_effect else f"{number(pilot.mean)}, {number(pilot.level_sd)}",
        kept=KEPT if is_effect else 1,
        kept_start="kept × start" if is_effect else "mean + kept × (start − mean)",
        plus="−" if setup.axis.rising and setup.log.better < 0 else "+",
        surprise="size" if is_effect else f"{UNDIRECTED} × size",
        if_smooth=f", × {shapes.SMOOTH.looseness:g} if smooth" if "smooth" in setup.asked else "",
    )


def prior_table(mixture: Mixture) -> pd.DataFrame:
    """List each parameter that a user can set, with the range that holds 90% of its prior. Where a
    prior depends on others, that range is from the prior's draws, over all arms and shapes."""
    setup, spec = mixture.setup, mixture.setup.spec
    draws = mixture.parameters(mixture.fits.prior)
    parameters = settable(setup.axis, spec.shapes) | OF_AN_EARLIER_FIT
    of_kernels: dict[str, Distribution] = {}
    for candidate in spec.shapes.values():
        of_kernels |= shapes.default_priors(candidate.kernel, setup.prepared.last_seen)
    if spec.whole_prior is None:
        sites = {name: name for name in parameters if name in draws}
    else:
        sampled = mixture.parameters(mixture.fits.prior, LOG_PRIOR)
        sites = {site.removeprefix(USERS): site for site in sampled}

    rows: list[tuple] = []
    for name, site in sites.items():
        ends = _range(draws[site].values)
        if name in spec.given:
            rows.append((name, *described(spec.given[name]), "given"))
        elif spec.whole_prior is not None:
            rows.append((name, "as in your model", *ends, "your model"))
        elif name in spec.replaced:
            rows.append((name, "each arm's earlier posterior, widened", *ends, "earlier fit"))
        elif name in of_kernels:
            rows.append((name, *described(of_kernels[name]), "default"))
        else:
            rows.append((name, _written_out(parameters[name].prior, setup), *ends, "default"))
    return pd.DataFrame(rows, columns=COLUMNS)


class _Conflict(NamedTuple):
    overlap: float  # the chance that draws of the two distributions are in the other order
    subject: str
    by_the_log: Sequence[float]  # a 90% range
    by_the_prior: Sequence[float]


def conflicts(mixture: Mixture, by_default: ShapeEvidence) -> list[Doubt]:
    """Warn if the log is likelier under the default priors, and puts a parameter where the given
    prior does not. It takes both, since any vague prior makes the log less likely, and a log that
    says nothing leaves the default prior, which may well differ from the user's."""
    spec, cases = mixture.setup.spec, []
    for name in spec.replaced:
        if name not in by_default.runs["flat"].sites:
            continue
        prior_draws = np.concatenate(mixture.fits.prior.site(name))
        default_draws = by_default.pooled_draws(name)
        owners = [f" of {arm!r}" for arm in mixture.log.arms] if prior_draws.ndim == 2 else [""]
        for at, owner in enumerate(owners):
            prior, posterior = (x.reshape(len(x), -1)[:, at] for x in (prior_draws, default_draws))
            above = np.searchsorted(np.sort(prior), posterior).mean() / len(prior)
            stated = described(spec.given[name])[1:] if name in spec.given else _range(prior)
            cases.append(_Conflict(min(above, 1 - above), name + owner, _range(posterior), stated))
    log_odds = by_default.log_evidence - mixture.fits.log_evidence
    if log_odds < np.log(SUBSTANTIAL) or not cases or (worst := min(cases)).overlap > _APART:
        return []
    by_the_log = " to ".join(map(number, worst.by_the_log))
    by_the_prior = " to ".join(map(number, worst.by_the_prior))
    odds = "over 1,000" if log_odds > np.log(1000) else f"{np.exp(log_odds):,.0f}"
    return [
        Doubt(
            Gravity.MODEL,
            "The prior and the log conflict.",
            "Check the prior's units, widen it, or fit without it.",
            f"The log is {odds} times as likely under the default priors. By itself it puts "
            f"{worst.subject} at {by_the_log}, and the prior puts it at {by_the_prior} (90% "
            "intervals). The fit is a compromise, and may be wrong about both.",
        )
    ]
