"""python -m studies [FOLDER]: run every study, then rewrite the tables and figures in the docs.

Finished work is kept in FOLDER, which by default is named after the code that it came from.
"""

import hashlib
import logging
import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

import bayesbandit
from bayesbandit.report import plot_curves, plot_regret
from bayesbandit.report.style import new_axes, rendered
from studies import calibration, nudging, ours, recharging, restless
from studies.evidence import HERE, Results, table

DOCS = HERE.parent / "docs"


def default_folder() -> Path:
    sources = sorted(
        [
            *(HERE.parent / "bayesbandit").rglob("*.py"),
            *HERE.glob("*.toml"),
            HERE / "calibration.py",
        ]
    )
    return (
        HERE / "results" / hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    )


def draw_figures(results: Results) -> None:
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
    log = bayesbandit.nudging.simulate(arms=3, rounds=1500, noise=0.5).log
    ax = plot_curves(bayesbandit.nudging.fit(log, cost=0.5), new_axes(6.4, 3.2))
    ax.set_title("Decay curves from a simulated pilot, with 90% bands")
    (DOCS / "curves.png").write_bytes(rendered(ax, "png"))


def main(folder: Path) -> None:
    logging.getLogger("bayesbandit").setLevel(logging.ERROR)  # hundreds of fits would each warn
    folder.mkdir(parents=True, exist_ok=True)
    results = Results(folder)
    claims = {
        "our claims": ours.claims,
        "nudging claims": nudging.claims,
        "recharging claims": recharging.claims,
        "ucwhittle claims": restless.ucwhittle_claims,
        "thresholding claims": restless.thresholding_claims,
    }
    parts = {
        name: table(["claim", "our figure", "verdict"], each(results))
        for name, each in claims.items()
    }
    parts |= {
        "nudging regrets": nudging.regrets(results),
        "recharging shares": recharging.shares(results),
        "restless regrets": restless.regrets(results),
        "wrong priors": ours.wrong_priors(results),
        "calibration": calibration.calibration(folder),
        "shuffles": f"Shuffles that claim recovery: {calibration.false_recoveries(folder)}.",
    }
    page = DOCS / "studies.md"
    marked = re.compile(r"(<!-- (.+?) -->\n).*?(<!-- end -->)", re.S)
    page.write_text(
        marked.sub(
            lambda found: f"{found[1]}\n{parts[found[2]]}\n\n{found[3]}", page.read_text("utf-8")
        ),
        "utf-8",
    )
    draw_figures(results)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else default_folder())
