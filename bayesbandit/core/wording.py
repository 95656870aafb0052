"""Messages are written with the command line's flags. In Python they name keywords instead."""

import contextlib
import re
from collections.abc import Iterator

# A flag, and any value after it: a number, a known word, NAME=X or a quotation.
_CHOICES = "once|mean|thompson|smooth|monotone|step|flat|saturating|independent|dmy|mdy|point|comma"
_FLAG = re.compile(
    r"(?<![\w'\"-])--(?!json|verbose|out\b|report|help|candidates|preload)(?P<name>[a-z]+(?:-[a-z]+)*)"
    rf"(?: (?:(?P<number>\d+(?:\.\d+)?)\b(?!\.?\w)|(?P<word>(?:{_CHOICES}|\d+[a-z]+)\b)"
    r"|(?P<pair>'[^']*=X'|\w+=X)|(?P<quoted>'[^']*')))?"
)
_SWITCHES = {
    "cumulative": "cumulative=True",
    "no-cumulative": "cumulative=False",
    "prior-only": "prior_only=True",
    "minimise": "minimise=True",
    "keep-totals": "keep_totals=True",
}
_command_line = False


@contextlib.contextmanager
def on_the_command_line() -> Iterator[None]:
    global _command_line
    _command_line = True
    try:
        yield
    finally:
        _command_line = False


def _keyword(flag: re.Match[str]) -> str:
    if flag["name"] in _SWITCHES:
        return _SWITCHES[flag["name"]]
    value = flag["number"] or flag["quoted"] or (repr(flag["word"]) if flag["word"] else "")
    if flag["pair"]:
        label = flag["pair"].strip("'").removesuffix("=X")
        value = f"{{{label!r}: X}}"
    return f"{flag['name'].replace('-', '_')}={value}"


def as_typed(message: str) -> str:
    """Reword a message as the caller would type it.

    >>> as_typed("Give --max-life 20, or --shape step, with --cost.")
    "Give max_life=20, or shape='step', with cost=."
    """
    if _command_line:
        return message
    message = re.sub(r"--prior (\w+)=(\w+)\.\.(\w+)", r"prior={'\1': (\2, \3)}", message)
    message = _FLAG.sub(_keyword, message)
    return re.sub(r"X\} \w+=\{", "X, ", message)  # a repeated flag becomes one dictionary


def printable(text: str) -> str:
    """Drop control characters, by which a label could garble a terminal or a plot."""
    return "".join(each for each in text if each.isprintable())
