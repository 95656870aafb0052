"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.curves.moderation import moderation_tables
from bayesbandit.inference.display import BRACKETS, Shown, shown
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.stated import shown_priors


def tables(fit: Fit, most: int) -> list[Shown]:
    if fit.settings.get("prior_only"):
        return shown_priors(fit, most)
    summary = fit.summary.sort_values(["rate", "prob_played"], ascending=False)
    note = (
        "Delay and rate (plays a round) are the plan's aims, and recovery is the delay at "
        "which 90% of the rise is done."
    )
    items = shown("Items", summary, most, f"{note} {BRACKETS}")
    return [items, *moderation_tables(fit, most), *shown_priors(fit, most)]
