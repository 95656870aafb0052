"""bayesbandit demo"""

from pathlib import Path
from typing import Annotated

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli import printing
from bayesbandit.core.files import check_outputs, make_folder, read_file, write_file

_FILES = ("pilot.csv", "fit.nc", "fit.html", "curves.png", "learners.html", "regret.png")
_README = "README.txt"
_ABOUT = (
    "Written by `bayesbandit demo`, from simulated data. Running it again replaces these files.\n"
)


def demo(
    out: Annotated[Path, o.flag("DIR", "Where to write. [default: bayesbandit-demo]")] = Path(
        "bayesbandit-demo"
    ),
) -> None:
    """Simulate a pilot, fit it, and compare learners on it."""
    from bayesbandit.report.style import new_axes, rendered
    from bayesbandit.tables.writing import write_csv

    make_folder(out)
    from_an_earlier_demo = (out / _README).is_file() and read_file(out / _README) == _ABOUT.encode()
    if not from_an_earlier_demo:
        for name in (*_FILES, _README):
            if (out / name).exists():
                raise bayesbandit.InputError(
                    f"{out} already has a {name} of yours. Choose another --out."
                )
    check_outputs(out / name for name in _FILES)
    write_file(out / _README, _ABOUT)

    log, truth = bayesbandit.nudging.simulate(arms=3, rounds=1500, noise=0.5)
    write_csv(log, out / "pilot.csv")
    printing.say(f"1. A simulated pilot of three types of nudge, over {len(log):,} rounds.", "")
    fit = bayesbandit.nudging.fit(
        out / "pilot.csv", cost=truth.groupby("arm")["cost"].first().to_dict()
    )
    fit.save(out / "fit.nc")
    printing.print_fit(fit)
    printing.warn(fit.warnings)

    printing.say("", "2. Which learner should take over from this pilot?", "")
    learners = [
        "thompson",
        {"name": "dragon", "exploration": [1, 0.15]},
        "myopic-thompson",
        "current-plan",
    ]
    comparison = bayesbandit.evaluate(fit, learners, rounds=5000, replicates=100, progress=True)
    printing.print_comparison(comparison)

    report = bayesbandit.report
    report.write_report(fit, out / "fit.html")
    report.write_report(comparison, out / "learners.html")
    write_file(out / "curves.png", rendered(report.plot_curves(fit, new_axes()), "png"))
    write_file(out / "regret.png", rendered(report.plot_regret(comparison, new_axes()), "png"))
    printing.say("", f"Wrote {', '.join(_FILES)} to {out}. Open fit.html first.")
