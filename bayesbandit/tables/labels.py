"""Labels of arms, people and states: always text, in one spelling and a natural order."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, unknown_name

# Full-width letters and digits become ASCII, and zero-width spaces go.
_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys([0x200B, 0xFEFF])
_ESCAPED = re.compile(r'="(.*)"')
# A whole number as a program writes it from a column of floats. 1.000 may be a thousand.
_AS_FLOAT = re.compile(r"^(-?[0-9]+)[.,](?:00?|00000*)$")
ROUNDED_ID = re.compile(r"[1-9]([.,][0-9]+)?[eE]\+(1[1-9]|[2-9][0-9])")


class Labels(NamedTuple):
    codes: np.ndarray  # [row], positions in `names`; -1 where blank
    names: list[str]


def tidy(text: object) -> str:
    """Return text without stray spaces, or invisible or full-width characters."""
    plain = str(text)
    if not plain.isascii():
        plain = unicodedata.normalize("NFC", plain).translate(_ASCII)
    return " ".join(plain.split())


def as_text(value: Any) -> str:
    """Return a cell as text. A whole number has no ".0", and `write_csv`'s escape is undone."""
    if isinstance(value, float | np.floating):
        real = float(value)
        return str(int(real)) if real.is_integer() and abs(real) < 1e16 else repr(real)
    text = tidy(value)
    escaped = _ESCAPED.fullmatch(text)
    return escaped[1].replace('""', '"') if escaped else text


def label_key(value: Any) -> str:
    """Return what the spellings of one label share: A and a are one, as are 1001 and 1001.0."""
    return text_key(as_text(value))


def text_key(text: str) -> str:
    """Return the key of a label that is tidy text already."""
    whole = _AS_FLOAT.match(text)
    return whole[1] if whole else text.casefold()


def label_keys(texts: Any) -> pd.Index:
    """Return the keys of many labels that are tidy text already."""
    keys = pd.Index(texts, dtype=str).str.casefold()
    return keys.str.replace(_AS_FLOAT.pattern, r"\1", regex=True)


def known_keys(names: Any) -> pd.Index:
    """Return distinct keys by which to look up labels. A saved file may hold both 1001 and 1001.0,
    and then either spelling finds the first."""
    keys = label_keys(names)
    return keys if keys.is_unique else keys.where(~keys.duplicated(), "\t" + pd.Index(names, str))


def natural_order(text: str) -> tuple[list[Any], str]:
    """Return a sort key that puts arm2 before arm10."""
    parts = re.split(r"([0-9]{1,18})", text.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def find_label(value: Any, names: Sequence[str], kind: str, where: str = "") -> int:
    if as_text(value) in names:
        return names.index(as_text(value))
    keys = list(map(text_key, names))
    if label_key(value) not in keys:
        raise unknown_name(kind, as_text(value), names, where)
    return keys.index(label_key(value))


def by_label(given: Mapping[Any, Any], names: Sequence[str], kind: str, flag: str) -> list[Any]:
    """List one value for each name, from a mapping that must cover them all."""
    values = {
        find_label(label, names, kind, f" for {flag}"): value for label, value in given.items()
    }
    for position, name in enumerate(names):
        if position not in values:
            raise InputError(f"{flag} gives nothing for {kind} {name!r}. Add {flag} '{name}=X'.")
    return [values[position] for position in range(len(names))]
