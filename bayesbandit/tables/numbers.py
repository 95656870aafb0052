"""Numbers as people write them: 1,234.5 and 1.234,5, 12% and yes."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

TRUE = frozenset({"1", "1.0", "true", "t", "yes", "y"})
FALSE = frozenset({"0", "0.0", "false", "f", "no", "n"})
ERRORS = frozenset(  # a spreadsheet's
    {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
    | {"#n/a", "#error!"}
    | {"#wert!", "#bezug!", "#zahl!", "#nv"}  # German
    | {"#valeur!", "#nom?", "#nombre!"}  # French
    | {"#¡div/0!", "#¡valor!", "#¡ref!", "#¿nombre?", "#¡num!"}  # Spanish
    | {"#valor!", "#núm!", "#n/d"}  # Portuguese
)
MISSING = ERRORS | frozenset(
    {"", "na", "n/a", "--", "<na>", "nan", "nat", "null", "none", "-", "–", "—", ".", "?", "\\n"}
)
BLANK = MISSING - {"none"}  # among labels, "none" is an answer

_PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_THOUSANDS_GAP = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(\D|$))")
_DECORATION = re.compile(r"[$€£¥₹%]")
_EXPONENT = r"([eE][+-]?\d+)?"
_PATTERNS = {
    "point": re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}"
    ),
    "comma": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}"),
}


def _bare(text: str) -> str:
    """Strip currency signs and the gaps between thousands. An accountant's (3) becomes -3."""
    text = _THOUSANDS_GAP.sub("", _DECORATION.sub("", text)).replace("−", "-").strip()
    return "-" + text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text


def parse(text: str, decimal: str) -> float | None:
    """Return the value under a decimal "point" or "comma", or None if it is no such number."""
    word = text.casefold()
    if word.isalpha() and (word in TRUE or word in FALSE):
        return float(word in TRUE)
    if word.lstrip("+-−") in ("inf", "infinity", "∞"):
        return float("inf")
    bare = _bare(text)
    if not _PATTERNS[decimal].fullmatch(bare):
        return None
    plain = bare.replace(",", "") if decimal == "point" else bare.replace(".", "").replace(",", ".")
    if "%" in text and "e" not in plain.lower():
        return float(plain + "e-2")  # exact, where dividing by 100 is not
    return float(plain) / (100 if "%" in text else 1)


def marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Map each decimal mark that some value proves to the first such value."""
    shown: dict[str, str] = {}
    for text in texts:
        bare = _bare(text)
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(bare)]
        if len(fits) == 1:
            shown.setdefault(fits[0], text)
    return shown


def is_ambiguous(text: str) -> bool:
    point, comma = parse(text, "point"), parse(text, "comma")
    return point is not None and comma is not None and point != comma


def mark_of_counts(texts: Iterable[str]) -> str | None:
    """Return the one decimal mark under which values such as 1,234 are whole, if there is one."""
    ambiguous = list(filter(is_ambiguous, texts))
    fractional = {mark for mark in _PATTERNS for text in ambiguous if (parse(text, mark) or 0) % 1}
    return min(_PATTERNS.keys() - fractional) if len(fractional) == 1 else None


def parse_cell(cell: str | float, decimal: str) -> float | None:
    """Parse as `parse` does, but keep a number as it is, and give NaN for a missing value."""
    if not isinstance(cell, str):
        return cell
    return np.nan if cell.casefold() in MISSING else parse(cell, decimal)


def parse_plain(column: pd.Series) -> np.ndarray | None:
    """Convert text in one quick step, if every cell is blank or as a program would write it."""
    repetitive = len(column) > 20_000 and column.head(20_000).nunique() < 2_000
    at, texts = pd.factorize(column, use_na_sentinel=False) if repetitive else (slice(None), column)
    if not (texts.str.fullmatch(_PLAIN) | (texts == "")).all():
        return None
    return pd.Series(texts).replace("", None).to_numpy(float, na_value=np.nan)[at]
