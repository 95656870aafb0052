"""python -m studies [FOLDER] [--only PART ...]: run the studies, and rewrite their parts of the docs.

Finished work is kept in FOLDER, which by default is named after the code that it came from.
"""

import argparse
import hashlib
import logging
import re
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import bayesbandit
from bayesbandit.report import plot_curves, plot_regret
from bayesbandit.report.style import new_axes, rendered
from studies import (
    adaptive,
    budgets,
    cadences,
    calibration,
    clicks,
    deploying,
    exploring,
    hindsight,
    moderators,
    noticing,
    nudging,
    ours,
    policy_trials,
    recharging,
    replacing,
    restless,
    rules,
    sizes,
    thresholding,
    trust,
    tutorials,
    ucwhittle_theorems,
    untuned,
    verdicts,
)
from studies.evidence import HERE, Results
from studies.yardstick import claims_table

DOCS = HERE.parent / "docs"
_COMPUTING = [
    "adaptive",
    "bcor",
    "budgets",
    "cadences",
    "calibration",
    "clicks",
    "deploying",
    "exploring",
    "knowledge_gradient",
    "told",
    "hindsight",
    "moderators",
    "noticing",
    "playing",
    "policy_trials",
    "programmes",
    "recovering",
    "replacing",
    "rules",
    "sizes",
    "tiring",
    "trust",
    "untidy",
    "untuned",
    "verdicts",
]


def default_folder() -> Path:
    sources = sorted(
        [
            *(HERE.parent / "bayesbandit").rglob("*.py"),
            *HERE.glob("*.toml"),
            *(HERE / f"{name}.py" for name in _COMPUTING),
        ]
    )
    return (
        HERE / "results" / hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    )


def draw_regrets(results: Results) -> None:
    axes = Figure((13, 3.9), layout="constrained").subplots(1, 3)
    panels = {
        "nudging-unknown": "generator=exponential",
        "recharging-learners": "generator=concave",
        "ucwhittle-margins": "generator=wide-margin",
    }
    for ax, (study, problem) in zip(axes, panels.items(), strict=True):
        plot_regret(results.study(study), ax, problem=problem)
        ax.set_ylim(0, 1.45 * ax.get_ylim()[1])
    (DOCS / "regret.png").write_bytes(rendered(axes[0], "png"))


def draw_curves() -> None:
    log = bayesbandit.nudging.simulate(arms=3, rounds=1500, noise=0.5).log
    ax = plot_curves(bayesbandit.nudging.fit(log, cost=0.5), new_axes(6.4, 3.2))
    ax.set_title("Decay curves from a simulated pilot, with 90% bands")
    (DOCS / "curves.png").write_bytes(rendered(ax, "png"))


def main(folder: Path, only: list[str] | None) -> None:
    logging.getLogger("bayesbandit").setLevel(logging.ERROR)  # hundreds of fits would each warn
    folder.mkdir(parents=True, exist_ok=True)
    results = Results(folder)
    claims = {
        "our claims": ours.claims,
        "nudging claims": nudging.claims,
        "recharging claims": recharging.claims,
        "ucwhittle claims": restless.claims,
        "ucwhittle theorems": lambda results: ucwhittle_theorems.claims(),
        "thresholding claims": thresholding.claims,
    }
    parts = {name: lambda each=each: claims_table(each(results)) for name, each in claims.items()}
    parts |= {
        "nudging regrets": partial(nudging.regrets, results),
        "recharging shares": partial(recharging.shares, results),
        "restless regrets": partial(restless.regrets, results),
        "wrong priors": partial(ours.wrong_priors, results),
        "untidy nudging": partial(trust.trust, folder, "nudging"),
        "untidy recharging": partial(trust.trust, folder, "recharging"),
        "hard logs": partial(trust.hard_logs, folder),
        "slight changes": partial(trust.slight_changes, folder),
        "untidy restless": partial(calibration.call_lists, folder),
        "verdicts": partial(verdicts.verdicts, folder),
        "cadences": partial(cadences.cadences, folder),
        "fatigue learners": partial(cadences.learners, results),
        "fatigue sizes": partial(
            sizes.recommended, folder, sizes.FATIGUE_CASES, sizes.FATIGUE_PILOTS
        ),
        "noticing": partial(noticing.notices, folder),
        "trials": partial(policy_trials.coverage, folder),
        "adaptive": partial(adaptive.coverage, folder),
        "budgets": partial(budgets.coverage, folder),
        "next": partial(deploying.against_the_advice, folder),
        "restoration": partial(replacing.restoration, folder),
        "by person": partial(moderators.by_person, folder),
        "rules": partial(rules.against_filtering, folder),
        "backtests": partial(hindsight.backtests, folder),
        "sizes": partial(sizes.recommended, folder),
        "the prior's cost": partial(exploring.what_the_prior_costs, folder),
        "other rules": partial(exploring.other_rules, folder),
        "clicks": partial(clicks.against_kl_ucb, folder),
        "floors": partial(deploying.floors, results),
        "units": partial(untuned.units, folder),
        "noises": partial(untuned.noises, results),
        "outside": partial(untuned.outside, folder),
        "shuffles": lambda: (
            f"Shuffles that claim recovery: {calibration.false_recoveries(folder)}."
        ),
        "regret.png": partial(draw_regrets, results),
        "tutorials": tutorials.rewrite,
        "curves.png": draw_curves,
    }
    if unknown := set(only or ()) - set(parts):
        raise SystemExit(f"No such part: {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    page = DOCS / "studies.md"
    for name in only or parts:
        if text := parts[name]():
            marked = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.S)
            page.write_text(marked.sub(f"\n{text}\n\n", page.read_text("utf-8"), count=1), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=default_folder())
    parser.add_argument("--only", nargs="+", metavar="PART")
    main(**vars(parser.parse_args()))
