import numpy as np
import pytest

from studies.evidence import Figure, estimated, exact
from studies.yardstick import Check, Claim, claims_table, tally

UNDER, NEAR, OVER = (Check("x", estimated(each, 0.1), "≤", 1) for each in (0.79, 0.81, 1.21))


@pytest.mark.parametrize(
    ("checks", "verdict"),
    [
        ([UNDER], "holds"),
        ([UNDER, NEAR], "too close to call"),
        ([Check("x", estimated(1.19, 0.1), "≤", 1)], "too close to call"),
        ([NEAR, OVER], "fails"),
        ([UNDER, OVER], "holds in part"),
        ([OVER._replace(sign="≥"), OVER._replace(sign="")], "holds"),
        ([Check("x", exact(1), "≤", 1)], "holds"),
        ([Check("x", exact(1.0001), "≤", 1)], "fails"),
    ],
)
def test_a_verdict_takes_two_standard_errors_either_way(checks, verdict):
    assert Claim("claim", checks).verdict == f"**{verdict}**"
    assert Claim("claim", checks, "private data").verdict.startswith("**not testable**")


def test_a_cell_has_one_figure():
    lines = claims_table([Claim("claim", [UNDER, OVER])]).splitlines()
    assert lines[2:] == [
        "| claim | **holds in part** | x | 0.79 ± 0.10 | ≤ 1 |",
        "|  |  | x | 1.21 ± 0.10 | ≤ 1 |",
    ]
    figures = [each.figure for each in (UNDER, UNDER, NEAR)]
    assert tally(figures, "≤", 1).endswith("2 met, 1 too close to call, 0 missed.")


def test_the_error_of_a_ratio_is_its_spread_over_repeats():
    rng = np.random.default_rng(0)
    shared, own = rng.normal(5, 1, (2000, 50)), rng.normal(0, 0.5, (2000, 50))
    ratios = [Figure(a + b).over(Figure(a + 2)) for a, b in zip(shared, own, strict=True)]
    spread = np.std([each.mean for each in ratios])
    assert np.mean([each.se for each in ratios]) == pytest.approx(spread, rel=0.1)
