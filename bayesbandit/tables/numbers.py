"""Numbers as people write them: 1,234.5 and 1.234,5, 12% and yes."""

import re
from collections.abc import Iterable

TRUE = frozenset({"1", "1.0", "true", "t", "yes", "y"})
FALSE = frozenset({"0", "0.0", "false", "f", "no", "n"})
# A spreadsheet's, in English, German, French, Spanish and Portuguese.
ERRORS = frozenset(
    [
        "#div/0!",
        "#value!",
        "#ref!",
        "#name?",
        "#num!",
        "#null!",
        "#spill!",
        "#calc!",
        "#n/a",
        "#error!",
        "#wert!",
        "#bezug!",
        "#zahl!",
        "#nv",
        "#valeur!",
        "#nom?",
        "#nombre!",
        "#¡div/0!",
        "#¡valor!",
        "#¡ref!",
        "#¿nombre?",
        "#¡num!",
        "#valor!",
        "#núm!",
        "#n/d",
    ]
)
MISSING = ERRORS | frozenset(
    {"", "na", "n/a", "--", "<na>", "nan", "nat", "null", "none", "-", "–", "—", ".", "?", "\\n"}
)

_GROUPERS = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(\D|$))")
_DECORATION = re.compile(r"[$€£¥₹%]")
_EXPONENT = r"([eE][+-]?\d+)?"
_FORMS = {
    "point": re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}"
    ),
    "comma": re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}"),
}


def _bare(text: str) -> str:
    text = _GROUPERS.sub("", _DECORATION.sub("", text)).replace("−", "-").strip()
    return "-" + text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text


def parse(text: str, decimal: str) -> float | None:
    """The value under a decimal "point" or "comma", or None if it is no such number."""
    word = text.casefold()
    if word.isalpha() and (word in TRUE or word in FALSE):
        return float(word in TRUE)
    if word.lstrip("+-−") in ("inf", "infinity", "∞"):
        return float("inf")
    bare = _bare(text)
    if not _FORMS[decimal].fullmatch(bare):
        return None
    plain = bare.replace(",", "") if decimal == "point" else bare.replace(".", "").replace(",", ".")
    if "%" in text and "e" not in plain.lower():
        return float(plain + "e-2")  # exact, where dividing by 100 is not
    return float(plain) / (100 if "%" in text else 1)


def marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark that some value proves, the first such value."""
    shown: dict[str, str] = {}
    for text in texts:
        bare = _bare(text)
        fits = [mark for mark, form in _FORMS.items() if form.fullmatch(bare)]
        if len(fits) == 1:
            shown.setdefault(fits[0], text)
    return shown


def two_readings(text: str) -> bool:
    point, comma = parse(text, "point"), parse(text, "comma")
    return point is not None and comma is not None and point != comma


def mark_of_counts(texts: Iterable[str]) -> str | None:
    """The one decimal mark under which values such as 1,234 are whole, if there is one."""
    torn = [text for text in texts if two_readings(text)]
    fits = [
        mark for mark in _FORMS if torn and not any((parse(text, mark) or 0) % 1 for text in torn)
    ]
    return fits[0] if len(fits) == 1 else None
