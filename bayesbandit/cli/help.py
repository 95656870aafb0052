"""The text below each command's flags. A line that is only \\b keeps its paragraph unwrapped."""

import re
import textwrap

LEARNERS = {
    "every family": "thompson, bayes-ucb, oracle, random, and with a fit current-plan",
    "nudging": "dragon, drawon, dragon-features, drawon-features, myopic-ucb, myopic-thompson",
    "recharging": "ucb, explore-commit, index, interleave, greedy",
    "restless": "ucwhittle-value, ucwhittle-penalty, extreme-whittle, wiql, thresholding, "
    "thresholding-thompson, rmab-ucb, logistic-greedy, omr, oracle-greedy",
}


def block(title: str, *lines: str, joint: str = "") -> str:
    """Lines that wrap anywhere but between a flag and its value."""
    wrapped = []
    for line in lines:
        glued = re.sub(r"(--\S+) ", "\\1\xa0", line)
        parts = textwrap.wrap(glued, 72, break_on_hyphens=False)
        wrapped.append("  " + f"{joint}\n    ".join(parts).replace("\xa0", " "))
    return "\n".join([f"\b\n{title}:", *wrapped])


def examples(*lines: str) -> str:
    return block("Examples", *(f"bayesbandit {line}" for line in lines), joint=" \\")


def learners() -> str:
    return block("Learners", *(f"{family}: {names}" for family, names in LEARNERS.items()))
