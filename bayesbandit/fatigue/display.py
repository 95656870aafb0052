"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.decisions.family import Display
from bayesbandit.inference.user_priors import shown_priors
from bayesbandit.results.display import BRACKETS, TextTable, text_table
from bayesbandit.results.fit import Fit

_SHOWN = 1, 2, 3, 4, 7, 14, 28  # cadences, beside the plan's


def _cadences(fit: Fit, most: int) -> TextTable:
    best, table = fit.summary.loc[fit.summary["gain"].idxmax()], fit.by_cadence
    shown = (table["arm"] == best["arm"]) & table["every"].isin([*_SHOWN, best["every"]])
    table = table[shown | table["every"].isna()].drop(columns=["sends", "prob_best"])
    note = (
        f"value is a person's total over {fit.settings['horizon']:,} rounds, with any cost, and "
        "gain is how much better that is than sending nothing."
    )
    if "left" in fit.settings["columns"]:
        note += " leavers is the share who have left by then."
    else:
        table = table.drop(columns=table.filter(like="leavers").columns)
    return text_table("Cadences", table, most, f"{note} {BRACKETS}")


def tables(fit: Fit, most: int) -> list[TextTable]:
    priors = shown_priors(fit, 4 * most)
    if fit.settings.get("prior_only"):
        return priors
    types = (
        "start is what a send adds after a long rest, and lasting what it adds if there is one in "
        "every round. every is the type's best cadence, and prob_best its chance of being in the "
        "best plan."
    )
    rule = "The dose is the share of a person's recent rounds that had a send. `next` follows this."
    return [
        _cadences(fit, most),
        text_table("Types", fit.summary.sort_values("gain", ascending=False), most, types),
        text_table("The best rule in the dose", fit.rule, most, rule).in_detail(),
        *(each.in_detail() for each in priors),
    ]


DISPLAY = Display(
    title="How often to send",
    tables=tables,
    plots=("cadences",),
    benchmark="the best rule in the dose",
    step="Dose: the share of recent rounds with a send",
    importance=("gain",),
    simulated_flags=" --control none",
)
