"""The Bayesian nudging learners: the best type under a posterior draw or quantile."""

from typing import Any

from bayesbandit.core.errors import InputError
from bayesbandit.curves.learning.estimators import default_rule, from_posterior
from bayesbandit.curves.learning.posteriors import builtin_belief, choose_belief, usual_refresh
from bayesbandit.decisions.posterior import Belief, Outlook, Rule, tempered, upper_quantile
from bayesbandit.decisions.protocol import Learner
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.tally import Tally
from bayesbandit.nudging.learners.commitment import commit, on_the_mean
from bayesbandit.nudging.planning.cycles import cycle_values, running_mean
from bayesbandit.nudging.problem import PRIOR, Known

OUTLOOK = Outlook(0.3, 0.25, upward=True)
# From a fit. Up to 0.65 the regret is alike, but this earns sooner.
TEMPERATURE = 0.3


def belief_of(
    known: Known, decay: str, features: bool, model: Any, refresh: Refresh
) -> tuple[Belief, Tally]:
    if decay == "known" and (model is not None or known.fitted is not None):
        raise InputError('A model or a fit is a prior over the decay. Leave out decay = "known".')

    def builtin() -> Belief:
        used = known.features if features else None
        kernels = known.kernels if decay == "known" else None
        return builtin_belief(known, PRIOR, known.max_life, kernels, used)

    return choose_belief(known, known.max_life, builtin, model, refresh)


def _bayesian(
    known: Known, rule: Rule, reach: Any, decay: str, features: bool, model: Any, refresh: Refresh
) -> Learner:
    """`reach` is how many standard deviations the rule's scores may lie from the mean's."""
    belief, tally = belief_of(known, decay, features, model, refresh)

    def scorer(*given: Any) -> tuple[Any, Any]:
        state, scores, mean = rule(belief, lambda each: cycle_values(each, known.costs), *given)
        return state, (scores, mean)

    doubt = 0
    if known.fitted is not None:
        doubt = reach * (running_mean(known.fitted.basis) ** 2).sum(1) ** 0.5
    estimator = from_posterior(known, belief, tally, scorer, anchored=decay == "known")
    return commit(known, estimator, usual_refresh(known, refresh), on_the_mean(known, doubt))


def thompson(
    known: Known,
    *,
    temperature: float | None = None,
    decay: str = "unknown",
    features: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """The best type under a posterior draw, scaled toward the mean by `temperature`."""
    if temperature is None:
        # Among many types, a nearly greedy learner soon finds a good one (Bayati et al. 2020).
        outlook = OUTLOOK._replace(eagerness=OUTLOOK.eagerness * min(1, 5 / known.arms) ** 0.3)
        rule, temperature = default_rule(known, outlook, TEMPERATURE, True), TEMPERATURE
    else:
        rule = tempered(temperature)
    return _bayesian(known, rule, 3 * temperature, decay, features, model, refresh)


def bayes_ucb(
    known: Known,
    *,
    quantile: float = 0.95,
    exploration: float = 1.0,
    decay: str = "unknown",
    features: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """The type whose value has the highest posterior quantile."""
    rule = upper_quantile(quantile, exploration)
    return _bayesian(known, rule, 3 * exploration, decay, features, model, refresh)
