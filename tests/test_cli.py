import inspect
import json
import subprocess
import sys

import pandas as pd
import pytest
from support import FAMILIES, FIXTURES, run

import bayesbandit
from bayesbandit.cli import fit as fit_commands

SUMMARY = {
    "nudging": {"arm", "index", "index_lower", "index_upper", "cycle", "prob_best"},
    "recharging": {"arm", "delay", "prob_played"},
    "restless": {
        "arm",
        "state",
        "index",
        "index_lower",
        "index_upper",
        "prob_top",
        "prob_indexable",
    },
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def succeed(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("family", FAMILIES)
def test_from_a_log_to_a_list_and_a_report(family, tmp_path):
    succeed(
        "simulate",
        family,
        "--out",
        "log.csv",
        "--truth",
        "truth.csv",
        "--arms",
        4,
        "--rounds",
        200,
    )
    flags = {
        "nudging": ["--cost", 0.5],
        "recharging": ["--max-delay", 4],
        "restless": ["--budget", 2],
    }[family]
    piped = (tmp_path / "log.csv").read_text()
    fit = json.loads(
        succeed("fit", family, "-", *flags, "--out", "fit.nc", "--json", stdin=piped).stdout
    )
    assert fit["family"] == family
    assert fit["diagnostics"].keys() == {"max_rhat", "min_ess", "divergences"}
    assert SUMMARY[family] <= fit["summary"][0].keys()
    if family == "restless":
        assert fit["population"][0].keys() == {
            "state",
            "action",
            "next_state",
            "count",
            "mean",
            "lower",
            "upper",
        }
    else:
        assert fit["curves"][0]["step"] == (family == "recharging")
        assert "flat" in fit["shape_weights"]
    decisions = json.loads(succeed("next", "fit.nc", "--out", "list.csv", "--json").stdout)[
        "decisions"
    ]
    assert pd.read_csv(tmp_path / "list.csv")["arm"].tolist() == [each["arm"] for each in decisions]
    succeed("report", "fit.nc", "--out", "fit.html")
    assert {each.name for each in tmp_path.iterdir()} == {
        "log.csv",
        "truth.csv",
        "fit.nc",
        "list.csv",
        "fit.html",
    }


def test_compare_a_fit_and_report_its_folder(tmp_path):
    learners = ["--learner", "current-plan", "--learner", "extreme-whittle:exploration=0.1"]
    done = succeed(
        "compare",
        FIXTURES / "restless.nc",
        *learners,
        "--rounds",
        10,
        "--replicates",
        5,
        "--budget",
        1,
        "--out",
        tmp_path,
    )
    assert "extreme-whittle (exploration=0.1)" in done.stdout
    succeed("report", tmp_path, "--out", tmp_path / "page.html")
    assert "Ranking" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nudging absent.csv", "Cannot read absent.csv"),
        ("fit nudging log.csv --reward rewad", "Did you mean 'reward'"),
        ("fit nudging log.csv --out log.csv", "is an input"),
        ("fit nudging log.csv --report nowhere/page.html", "does not exist"),
        ("fit nudging log.csv --cost cheap", "needs a number"),
        ("fit restless log.csv --state-reward good", "NAME=X"),
        ("next log.csv", "not a saved bayesbandit fit"),
        ("simulate nudge --out new.csv", "Did you mean 'nudging'"),
        ("demo --out log.csv", "Cannot make the folder"),
    ],
)
def test_a_mistake_exits_2_with_one_message(arguments, message, tmp_path):
    (tmp_path / "log.csv").write_text("arm,age,reward\na,0,1\n")
    done = run(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    [line] = done.stderr.splitlines()
    assert message in line


@pytest.mark.parametrize("family", FAMILIES)
def test_flags_and_keywords_are_the_same(family):
    flags = inspect.signature(getattr(fit_commands, family)).parameters.keys() - {
        "log",
        "out",
        "report",
        "json",
    }
    assert flags == inspect.signature(getattr(bayesbandit, family).fit).parameters.keys() - {"data"}


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayesbandit", "fit", "restless", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "arviz", "numpy", "pandas"}
