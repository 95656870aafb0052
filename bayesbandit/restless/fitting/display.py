"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.inference.display import BRACKETS, Shown, shown, shown_groups
from bayesbandit.inference.fit import Fit


def tables(fit: Fit, most: int) -> list[Shown]:
    today = fit.summary.query("current").sort_values("index", ascending=False, kind="stable")
    note = (
        "prob_top is the chance of belonging on the list, and borrowed how much of the "
        "estimate rests on the population."
    )
    how = (
        "Acting against resting, among moves of the same state and time; se is the standard error."
    )
    direct = (
        [shown("Direct estimates", fit.direct, most, how)]
        if len(fit.tables.get("direct", ()))
        else []
    )
    return [
        *direct,
        shown(
            "Arms, in the states last seen",
            today.drop(columns="current"),
            most,
            f"{note} {BRACKETS}",
        ),
        *([shown_groups(fit.groups, most)] if "groups" in fit.tables else []),
        shown("The population's transitions", fit.population, max(most, 32)),
    ]
