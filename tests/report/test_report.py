import base64
import dataclasses
import re
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import FAMILIES, FIXTURES

import bayesbandit
from bayesbandit import InputError, report, restless

AWKWARD = ["<b>bold</b>", r"$\frac{$", "_first", "日本語", "नमस्ते", "a & b"]


def page_of(result, tmp_path):
    report.write_report(result, tmp_path / "page.html")
    return (tmp_path / "page.html").read_text("utf-8")


def plot_texts(page):
    images = re.findall(r'base64,([^"]+)', page)
    return {text for image in images for text in ET.fromstring(base64.b64decode(image)).itertext()}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_page_is_self_contained_and_leads_with_the_advice(family, fits, tmp_path):
    page = page_of(fits[family], tmp_path)
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[0] == "Advice"
    assert headings[-4:] == ["Predictive checks", "Diagnostics", "Assumptions", "Settings"]
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page


@pytest.mark.filterwarnings("error")
def test_labels_stay_text(tmp_path):
    fit = restless.fit(
        restless.simulate(arms=6, rounds=5).log.assign(arm=AWKWARD * 5), prior="independent"
    )
    page = page_of(fit, tmp_path)
    assert "<b>" not in page
    assert "&lt;b&gt;bold" in page
    assert set(AWKWARD) <= plot_texts(page)


def test_awkward_labels_reach_a_legend(fits):
    fit = fits["nudging"]
    names = dict(zip(fit.arms, AWKWARD[1:3], strict=True))
    renamed = dataclasses.replace(
        fit,
        tables={name: table.replace({"arm": names}) for name, table in fit.tables.items()},
        constant_data=fit.constant_data.assign_coords(arm=AWKWARD[1:3]),
    )
    ax = report.plot_curves(renamed, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == AWKWARD[1:3]


def test_a_page_stays_small_with_many_arms(tmp_path):
    fit = restless.fit(restless.simulate(arms=3000, rounds=3).log, prior="independent", budget=100)
    page = page_of(fit, tmp_path)
    assert len(page) < 200_000
    assert "Top 100 boundary" in plot_texts(page)


def test_plots_draw_the_results_on_the_axes_given(fits):
    comparison = bayesbandit.load(FIXTURES / "comparison.nc")
    for plot, result in (
        (report.plot_curves, fits["recharging"]),
        (report.plot_indices, fits["nudging"]),
        (report.plot_schedule, fits["recharging"]),
        (report.plot_regret, comparison),
    ):
        ax = Figure().subplots()
        assert plot(result, ax) is ax
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    assert {line.get_ydata()[-1] for line in ax.lines} == set(comparison.results["regret"])
    drawn = report.plot_curves(fits["nudging"], arms=["nudge-2"]).lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, fits["nudging"].curves.query("arm == 'nudge-2'")["mean"])
    with pytest.raises(InputError, match="needs a recharging fit"):
        report.plot_schedule(fits["nudging"])
