"""Which of a fit's tables to show, and how to read them."""

from bayesbandit.curves.fitting.moderation import moderation_tables
from bayesbandit.inference.user_priors import shown_priors
from bayesbandit.results.display import BRACKETS, Shown, shown
from bayesbandit.results.fit import Fit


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
