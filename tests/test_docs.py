"""Every Python snippet and `bayesbandit` command in the manual runs, page by page, in order.

A fence with a file name, such as ```toml study.toml, is written to that file.
"""

import doctest
import importlib
import inspect
import re
import shlex
import shutil

import pytest
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.M | re.S)
SOURCES = sorted(ROOT.glob("bayesbandit/**/*.py"))
SAMPLES_A_POSTERIOR = re.compile(r"^ *(>>>|\.\.\.) .*\b(fit|backtest|size)\(", re.M)


def runnable(page):
    return any(
        kind == "python" or (kind == "sh" and text.startswith("bayesbandit"))
        for kind, _, text in FENCE.findall(page.read_text())
    )


def as_case(page):
    slow = page.stem != "README"
    return pytest.param(page, id=page.name, marks=[pytest.mark.thorough] * slow)


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if runnable(page)])
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "models", tmp_path / "models")
    names = {"__name__": "snippet"}
    for kind, file, text in FENCE.findall(page.read_text()):
        if file and kind != "text":
            (tmp_path / file).write_text(text)
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "sh" and text.startswith("bayesbandit"):
            for line in text.replace("\\\n", "").splitlines():
                done = run(*shlex.split(line, comments=True)[1:])
                assert done.returncode == 0, f"{line}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [each for each in targets if not (page.parent / each).exists()] == []


def as_module_case(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    slow = SAMPLES_A_POSTERIOR.search(path.read_text())
    return pytest.param(name, marks=[pytest.mark.thorough] if slow else [])


@pytest.mark.parametrize(
    "name", [as_module_case(path) for path in SOURCES if ">>>" in path.read_text()]
)
def test_docstring_examples(name, tmp_path, monkeypatch):
    """An example sees its module's functions and classes, and imports any library that it uses."""
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    names = {key: value for key, value in vars(module).items() if not inspect.ismodule(value)}
    failed, attempted = doctest.testmod(module, globs=names)
    assert (failed, attempted > 0) == (0, True)
