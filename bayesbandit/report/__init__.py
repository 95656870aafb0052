"""Plots, and one self-contained HTML page."""

from bayesbandit.report.answers import plot_gain, plot_power
from bayesbandit.report.budget_plot import plot_budget
from bayesbandit.report.fatigue_plots import plot_cadences
from bayesbandit.report.page import write_report
from bayesbandit.report.plots import plot_curves, plot_indices, plot_regret, plot_schedule
from bayesbandit.report.trial_plots import plot_trial

__all__ = [
    "plot_budget",
    "plot_cadences",
    "plot_curves",
    "plot_gain",
    "plot_indices",
    "plot_power",
    "plot_regret",
    "plot_schedule",
    "plot_trial",
    "write_report",
]
