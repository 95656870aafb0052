"""Which of a fit's tables to show, and how to read them."""

import numpy as np

from bayesbandit.inference.user_priors import shown_priors
from bayesbandit.results.display import BRACKETS, TextTable, groups_table, text_table
from bayesbandit.results.fit import Fit

_ALL = 32  # rows, up to which a table is shown whole
_MULTIPLES = 0.5, 1, 2, 4  # of the fit's budget, near which other budgets are shown


def _by_budget(fit: Fit) -> list[TextTable]:
    """Show a few budgets around the fit's own. A fit of an older release has none."""
    if "by_budget" not in fit.tables or not fit.by_budget["calls"].any():
        return []
    table = fit.by_budget[1:]
    wanted = fit.settings["budget"] * np.array(_MULTIPLES)
    nearest = np.unique(abs(table["budget"].to_numpy()[:, None] - wanted).argmin(0))
    rows = table.iloc[nearest]
    note = "gain is what the list adds to the next round's reward, over no calls, and "
    if "net_gain" in table:
        hidden = "lasting_gain|marginal_lasting"
        note += "net_gain counts later rounds too, less the cost. "
    else:
        hidden = "calls|marginal_lasting"
        note += "lasting_gain counts later rounds too. "
    note += "marginal_gain is what one more call adds to gain. --json has more budgets."
    shown = rows.loc[:, ~rows.columns.str.match(hidden)]
    return [text_table("What each budget adds", shown, len(shown), note)]


def tables(fit: Fit, most: int) -> list[TextTable]:
    if fit.settings.get("prior_only"):
        return shown_priors(fit, max(most, _ALL))
    today = fit.summary.query("current").sort_values("index", ascending=False, kind="stable")
    hidden = ["current", "prob_indexable"] if (today["prob_indexable"] == 1).all() else ["current"]
    arms = (
        "index is what acting now is worth, later rounds included. prob_top is the chance of "
        "belonging on the list. borrowed is how much of the estimate comes from similar arms: 1 is "
        "all, and 0 none. "
    )
    if "if_acted" in today:
        arms += (
            "if_rested and if_acted are the expected next reward, and prob_harm is the chance that "
            "acting lowers it. "
        )
    direct = (
        "Acting against resting, among moves of the same state and time; se is the standard error."
    )
    covariates = (
        "Between people who are otherwise alike, baseline is the difference in the next reward at "
        f"rest, and response the difference in what acting adds. {BRACKETS}"
    )

    def if_any(name: str, title: str, note: str) -> list[TextTable]:
        table = fit.tables.get(name)
        return [] if table is None or table.empty else [text_table(title, table, most, note)]

    details = [
        *(
            each._replace(cells=each.cells.drop(columns="arm"))
            for each in if_any("direct", "Direct estimates", direct)
        ),
        text_table("The population's transitions", fit.population, max(most, _ALL)),
        *shown_priors(fit, most),
    ]
    return [
        text_table(
            "Arms, in the states last seen", today.drop(columns=hidden), most, arms + BRACKETS
        ),
        *if_any("covariates", "Who does better, and who responds more", covariates),
        *([groups_table(fit.groups, most)] if "groups" in fit.tables else []),
        *_by_budget(fit),
        *(each.in_detail() for each in details),
    ]
