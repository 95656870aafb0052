import inspect
import json
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest
import typer
from support import FAMILIES, FIXTURES, run

import bayesbandit
from bayesbandit import families
from bayesbandit.cli import app, logs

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
@pytest.mark.thorough(after=1)
def test_from_a_log_to_a_list_and_a_report(family, fits, tmp_path):
    succeed(*f"simulate {family} --out log.csv --truth truth.csv --arms 4 --rounds 200".split())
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
    released = fits[family]
    assert released.to_dict().keys() <= fit.keys()
    for name, table in released.tables.items():
        assert set(table) <= fit[name][0].keys()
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
        ("simulate nudging --out log.csv", "not simulated here"),
        ("simulate nudging --out new.xlsx", "Call it new.csv"),
        ("simulate nudging --out new.csv --budget 2", "nudging has no --budget"),
        ("simulate restless --out new.csv --noise 1", "has no noise"),
        ("fit log.csv", "Choose from 'nudging'"),
        ("fit nudging log.csv --report page.pdf", "Call it page.html"),
        ("fit nudging fit.nc", "Give the log"),
        ("compare log.csv", "run fit on it"),
        ("next fit.nc --out log.csv", "holds a log"),
        ("next fit.nc --current other.csv", "Name that column 'arm'"),
        ("demo --out log.csv", "Cannot make the folder"),
    ],
)
def test_a_mistake_exits_2_with_one_message(arguments, message, tmp_path):
    (tmp_path / "log.csv").write_text("arm,age,reward\na,0,1\n")
    (tmp_path / "other.csv").write_text("kind,age\na,0\n")
    (tmp_path / "fit.nc").write_bytes((FIXTURES / "nudging.nc").read_bytes())
    done = run(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    [line] = done.stderr.splitlines()
    assert message in line
    assert (tmp_path / "log.csv").read_text() == "arm,age,reward\na,0,1\n"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough(after=1)
def test_commands_replace_their_own_output(family, tmp_path):
    logs = []
    for seed in (0, 1):
        succeed("simulate", family, "--out", "log.csv", "--truth", "truth.csv", "--seed", seed)
        warnings = succeed(
            "next", FIXTURES / f"{family}.nc", "--out", "list.csv"
        ).stderr.splitlines()
        assert len(warnings) == len(set(warnings))
        logs.append((tmp_path / "log.csv").read_text())
    assert logs[0] != logs[1]


@pytest.mark.parametrize("command", ["", "next", "compare", *(f"fit {each}" for each in FAMILIES)])
def test_the_examples_in_the_help_parse(command):
    text = succeed(*command.split(), "--help").stdout.replace("\\\n", "")
    examples = re.findall(r"^ +bayesbandit (.*)", text, re.M)
    assert examples
    for example in examples:
        words, found = shlex.split(example), typer.main.get_command(app)
        while hasattr(found, "commands"):
            found = found.commands[words.pop(0)]
        found.make_context("example", words)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_the_help_lists_the_learners_and_the_simulators_defaults(family, tmp_path):
    table = families.FAMILIES[family]
    learners, simulators = (
        set(re.findall(r"[\w-]+", succeed(command, "--help").stdout))
        for command in ("compare", "simulate")
    )
    assert set(table.learners.table) <= learners
    assert set(getattr(bayesbandit, family).problem.GENERATORS) <= simulators
    text = " ".join(succeed("simulate", "--help").stdout.split())
    succeed("simulate", family, "--out", "plain.csv")
    defaults = re.search(rf"{family}: (--.*?) \(", text)[1].split()
    succeed("simulate", family, "--out", "spelled.csv", *defaults)
    assert (tmp_path / "plain.csv").read_text() == (tmp_path / "spelled.csv").read_text()


@pytest.mark.parametrize("family", FAMILIES)
def test_flags_and_keywords_are_the_same(family):
    flags = logs.FLAGS[family]("log.csv").keywords().keys()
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
