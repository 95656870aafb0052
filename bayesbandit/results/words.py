"""A fit's sentences, tables and plots in the log's own words, such as "patients" and "weeks"."""

import dataclasses
import re
from typing import Any

from bayesbandit.core.wording import as_typed
from bayesbandit.results.display import TextTable
from bayesbandit.results.fit import Fit, extended
from bayesbandit.tables import times
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.table import Table

_ROUNDS = "hour", "day", "week", "month", "quarter", "year", "visit", "wave"
_FILLERS = {"id", "name", "no", "nr", "number", "code", "label"}
_NOT_NOUNS = {"arm", "who", "what", "which", "x", "y", "key", "index"}
_PLURALS = {"person": "people", "child": "children", "woman": "women", "man": "men"}


def _plural(noun: str) -> str:
    if re.search("[^aeiou]y$", noun):
        return noun[:-1] + "ies"
    return _PLURALS.get(noun, noun + ("es" if re.search("(s|x|ch|sh)$", noun) else "s"))


def _arm_noun(header: str) -> str | None:
    """Find the noun in a header such as "Patient ID". Abbreviations and plurals will not do."""
    words = [word for word in header_key(header).split("_") if word not in _FILLERS]
    if len(words) != 1 or words[0] in _NOT_NOUNS:
        return None
    has_a_vowel = re.fullmatch("[a-z]*[aeiou][a-z]*", words[0])
    plural_or_id = re.search("([^s]s|id)$", words[0])
    return words[0] if has_a_vowel and not plural_or_id else None


def _round_noun(table: Table, dated: bool) -> str | None:
    """Find the unit of time, such as "week", of which a round is exactly one."""
    if dated:
        length, unit = times.in_units(table.period or "1d")
        return unit if length == 1 else None
    header = next((table.used[role] for role in ("age", "delay", "time") if role in table.used), "")
    named = [word.removesuffix("s") for word in header_key(header).split("_")]
    units = [word for word in named if word in (*_ROUNDS, "half", "semi", "bi")]
    plain = len(units) == 1 and units[0] in _ROUNDS and table.step == 1 and table.period is None
    return units[0] if plain else None


def reworded(fit: Fit, text: str) -> str:
    """Replace "arm" and "round" by the fit's own nouns, except in labels, quotations and flags."""
    nouns = fit.settings.get("nouns", {})
    labels = [re.escape(each) for each in fit.arms if re.search("[Aa]rm|[Rr]ound", each)]
    kept = "|".join([r"'[^' ][^']*'(?!\w)", *sorted(labels, key=len, reverse=True)])
    word = r"\b(?P<article>[Aa]n? )?(?<!--)(?P<word>[Aa]rm|[Rr]ound)(?P<many>s)?\b(?!=)"

    def own(match: re.Match[str]) -> str:
        if not (noun := nouns.get((match["word"] or "").lower())):
            return match[0]
        word = _plural(noun) if match["many"] else noun
        if not match["article"]:
            return word.capitalize() if match["word"].istitle() else word
        a = match["article"][0]  # in its own letter case
        return f"{a}n {word}" if re.match("[aeio]|hour", noun) else f"{a} {word}"

    return re.sub(rf"(?<!\w)(?:{kept})|{word}", own, text)


def reworded_table(fit: Fit, table: TextTable) -> TextTable:
    """Head the column of arms with the fit's own noun too, unless another column has it."""
    noun = reworded(fit, "arm")
    cells = table.cells if noun in table.cells else table.cells.rename(columns={"arm": noun})
    title, note = reworded(fit, table.title), reworded(fit, table.note)
    return table._replace(title=title, cells=cells, note=note)


def in_own_words(fit: Fit, table: Table, dated: bool) -> Fit:
    """Keep the log's nouns in the fit's settings, and put its sentences in them.

    `dated` says that the fit's rounds are periods of the log's dates.
    """
    nouns = {"arm": _arm_noun(table.used["arm"]), "round": _round_noun(table, dated)}
    fit = extended(fit, settings={"nouns": {word: own for word, own in nouns.items() if own}})

    notes = " ".join(table.notes)

    def own(line: str) -> str:
        # The reader's notes are about what a round is, so they keep that word.
        quotes_one = line in notes or any(sign[1:] in line for sign in table.doubts)
        return line if quotes_one else reworded(fit, line)

    lists: dict[str, Any] = {
        name: [own(line) for line in getattr(fit, name)]
        for name in ("advice", "details", "warnings", "assumptions")
    }
    reason = {"reason": as_typed(own(fit.reason))}
    return extended(dataclasses.replace(fit, **lists), findings=reason)
