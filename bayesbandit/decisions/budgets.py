"""How many arms may be chosen in a round: as given, as in the fit, or as in the log."""

from typing import Any

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.results.fit import Fit


def check_budget(budget: Any) -> int:
    return check_whole("--budget", budget, 1, limits.ARMS)


def default_budget(given: int | None, usual: float | None) -> tuple[int, list[str]]:
    """Give the budget, and a line of advice if it had to be assumed."""
    if given is not None:
        return check_budget(given), []
    budget = max(1, round(usual or 1))
    source = "as in the log's average round" if usual else "for want of another"
    return budget, [f"The budget is taken to be {budget:,}, {source}. Set it with --budget."]


def budget_of(fit: Fit | None, given: int | None) -> int:
    if given is None and fit is None:
        raise InputError("Say how many arms may be chosen in a round, with budget=.")
    return check_budget(fit.settings["budget"] if fit and given is None else given)
