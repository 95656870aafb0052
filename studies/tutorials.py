"""The tutorials' output and pictures, from their own code."""

import contextlib
import io
import re
import textwrap
from pathlib import Path
from typing import Any

import matplotlib

_FENCE = re.compile(r"^```(python|text output)\n(.*?)^```", re.M | re.S)


def rewrite(docs: Path) -> None:
    matplotlib.use("Agg")
    for page in sorted(docs.glob("tutorial-*.md")):
        with contextlib.chdir(docs), matplotlib.rc_context({"figure.figsize": (6.4, 3.4)}):
            page.write_text(_with_output(page.read_text("utf-8")), "utf-8")


def _with_output(text: str) -> str:
    names: dict[str, Any] = {}
    printed = io.StringIO()

    def filled(fence: re.Match[str]) -> str:
        if fence[1] == "python":
            with contextlib.redirect_stdout(printed):
                exec(fence[2], names)
            return fence[0]
        lines = [
            textwrap.fill(line, 96, subsequent_indent="  ")
            for line in printed.getvalue().splitlines()
        ]
        printed.seek(0)
        printed.truncate()
        return "\n".join(["```text output", *lines, "```"])

    return _FENCE.sub(filled, text)
