"""Every Python snippet and `bayesbandit` command in the manual runs, page by page, in order.

A fence with a file name, such as ```toml study.toml, is written to that file.
"""

import doctest
import importlib
import re
import shlex
import shutil

import pytest
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.M | re.S)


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


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in sorted(ROOT.glob("bayesbandit/*/**/*.py"))
        if ">>>" in path.read_text()
    ],
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert (failed, attempted > 0) == (0, True)
