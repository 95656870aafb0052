"""python -m studies.tutorials [PAGE ...]: redo the manual's output and pictures from its own code.

Each page's snippets run in order, in a temporary folder. A ```text output fence gets what the
snippet above it printed. If the fence ends in a line of three dots, it keeps that line and gets only
the first paragraph. A picture is copied to docs/ if the page both makes it and shows it.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parent.parent
_FENCE = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.M | re.S)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
_OUTPUT = "```text output"
_WIDTH = 96


def rewrite(names: Sequence[str] = ()) -> None:
    """Redo the named pages, or else every page that has an output fence."""
    pages = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
    chosen = [Path(name).name for name in names]
    if unknown := set(chosen) - set(pages):
        raise SystemExit(f"No such page: {', '.join(unknown)}. Choose from {', '.join(pages)}.")
    matplotlib.use("Agg")
    for name, page in pages.items():
        if name in chosen or (not chosen and _OUTPUT in page.read_text("utf-8")):
            _rewrite_page(page)


def _rewrite_page(page: Path) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        matplotlib.rc_context({"figure.figsize": (6.4, 3.4)}),
    ):
        shutil.copytree(ROOT / "models", "models")
        text = _with_output(page.read_text("utf-8"))
        plt.close("all")
        page.write_text(text, "utf-8")
        for shown in _PICTURE.findall(text):
            if (made := Path(Path(shown).name)).exists():
                shutil.copyfile(made, page.parent / shown)


def _with_output(text: str) -> str:
    names: dict[str, Any] = {"__name__": "snippet"}
    printed = ""

    def filled(fence: re.Match[str]) -> str:
        nonlocal printed
        kind, file, body = fence.groups()
        if fence[0].startswith(_OUTPUT):
            return "\n".join([_OUTPUT, *_lines(printed, body.endswith("...\n")), "```"])
        if file and kind != "text":
            Path(file).write_text(body, "utf-8")
        elif kind == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stdout:
                exec(body, names)
            printed = stdout.getvalue()
        elif kind == "sh" and body.startswith("bayesbandit"):
            printed = "".join(map(_command, body.replace("\\\n", "").splitlines()))
        return fence[0]

    return _FENCE.sub(filled, text)


def _command(line: str) -> str:
    """Run one command, and return its standard output. Its warnings go to the terminal."""
    return subprocess.run(
        [sys.executable, "-m", *shlex.split(line, comments=True)],
        env=os.environ | {"PYTHONPATH": str(ROOT), "COLUMNS": str(_WIDTH)},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        check=True,
    ).stdout


def _lines(printed: str, abridged: bool) -> list[str]:
    """Wrap the sentences. A line with a run of spaces is a table's row, and stays whole."""
    printed = printed.strip("\n")
    if abridged:
        printed = printed.split("\n\n")[0] + "\n..."
    return [
        line.rstrip() if "  " in line else textwrap.fill(line, _WIDTH, subsequent_indent="  ")
        for line in printed.splitlines()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PAGE", help="such as size.md or README.md")
    rewrite(parser.parse_args().names)
