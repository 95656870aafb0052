"""The text below each command's flags. A line that is only \\b keeps its paragraph unwrapped."""

import re
import textwrap


def block(title: str, *lines: str, continuation: str = "") -> str:
    """Set lines under a title, wrapped anywhere but between a flag and its value."""
    wrapped = []
    for line in lines:
        glued = re.sub(r"(--\S+) ", "\\1\xa0", line)
        parts = textwrap.wrap(glued, 72, break_on_hyphens=False)
        wrapped.append("  " + f"{continuation}\n    ".join(parts).replace("\xa0", " "))
    return "\n".join([f"\b\n{title}:", *wrapped])


def examples(*lines: str) -> str:
    return block("Examples", *(f"bayesbandit {line}" for line in lines), continuation=" \\")
