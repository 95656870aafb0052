"""A fit's advice and warnings in the log's own words, such as "patients" and "weeks"."""

import dataclasses
import re

from bayesbandit.results.fit import Fit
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


def in_own_words(fit: Fit, table: Table, dated: bool) -> Fit:
    """Replace "arm" and "round" by the log's nouns, except in labels, quotations and flags.

    `dated` says that the fit's rounds are periods of the log's dates. The advice opens with any
    sign that the log was misread, whose warning has the cure.
    """
    nouns = {"arm": _arm_noun(table.used["arm"]), "round": _round_noun(table, dated)}
    labels = [re.escape(each) for each in fit.arms if re.search("arm|round", each)]
    kept = "|".join([r"'[^' ][^']*'(?!\w)", *sorted(labels, key=len, reverse=True)])
    pattern = re.compile(
        rf"(?<!\w)(?:{kept})|\b(?P<article>[Aa]n? )?(?<!--)(?P<word>arm|round)(?P<many>s)?\b(?!=)"
    )

    def own(match: re.Match[str]) -> str:
        if not (noun := nouns.get(match["word"])):
            return match[0]
        word = _plural(noun) if match["many"] else noun
        if not match["article"]:
            return word
        a = match["article"][0]  # in its own letter case
        return f"{a}n {word}" if re.match("[aeio]|hour", noun) else f"{a} {word}"

    doubts = [f"Check the log before you act on this. {sign}" for sign in table.doubts]
    # The reader's notes are about what a round is, so they keep that word.
    return dataclasses.replace(
        fit,
        advice=[pattern.sub(own, line) for line in [*doubts, *fit.advice]],
        warnings=[line if line in table.notes else pattern.sub(own, line) for line in fit.warnings],
    )
