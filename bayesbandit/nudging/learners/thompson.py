"""The Bayesian nudging learners: the best cycle under a posterior draw or quantile."""

from functools import partial
from typing import Any

from bayesbandit.core.errors import InputError
from bayesbandit.core.protocol import Learner
from bayesbandit.core.refresh import Refresh
from bayesbandit.curves.beliefs import builtin_belief, choose_belief
from bayesbandit.curves.learning import from_posterior
from bayesbandit.inference.online import Belief, Rule, tempered, upper_quantile
from bayesbandit.nudging.learners.commitment import commit
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.nudging.problem import SHAPE, Known

TEMPERATURE = 0.65


def _bayesian(
    known: Known,
    rule: Rule,
    decay: str,
    features: bool,
    model: Any,
    refresh: Refresh,
) -> Learner:
    if decay == "known" and (model is not None or known.fitted is not None):
        raise InputError('A model or a fit is a prior over the decay. Leave out decay = "known".')

    def builtin() -> Belief:
        used = known.features if features else None
        kernels = known.kernels if decay == "known" else None
        return builtin_belief(known, known.max_life, SHAPE, False, kernels, used)

    belief, tally = choose_belief(known, known.max_life, builtin, model, refresh)
    scorer = partial(rule, belief, lambda curves: cycle_values(curves, known.costs))
    return commit(known, from_posterior(belief, tally, scorer), refresh)


def thompson(
    known: Known,
    *,
    temperature: float = TEMPERATURE,
    decay: str = "unknown",
    features: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """The best cycle under a posterior draw, scaled toward the mean by `temperature`."""
    return _bayesian(known, tempered(temperature), decay, features, model, refresh)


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
    """The cycle whose value has the highest posterior quantile."""
    return _bayesian(known, upper_quantile(quantile, exploration), decay, features, model, refresh)
