"""A fit's advice and warnings in the log's own words, such as "patients" and "weeks"."""

import dataclasses
import re

from bayesbandit.results.fit import Fit
from bayesbandit.tables import times
from bayesbandit.tables.sources import header_key
from bayesbandit.tables.table import Table

_ROUNDS = "hour", "day", "week", "month", "quarter", "year", "visit", "wave"
_FILLERS = {"id", "name", "no", "nr", "number", "code", "label"}
_NOT_NOUNS = {"arm", "who", "what", "which", "x", "y", "key", "index"}
_PLURALS = {"person": "people", "child": "children", "woman": "women", "man": "men"}


def _plural(noun: str) -> str:
    if re.search("[^aeiou]y$", noun):
        return noun[:-1] + "ies"
    return _PLURALS.get(noun, noun + ("es" if re.search("(s|x|ch|sh)$", noun) else "s"))


def _noun(header: str) -> str | None:
    """Of a header such as "Patient ID". Abbreviations and plurals are no nouns to count with."""
    words = [word for word in header_key(header).split("_") if word not in _FILLERS]
    if len(words) != 1 or words[0] in _NOT_NOUNS:
        return None
    return (
        words[0]
        if re.fullmatch("[a-z]*[aeiou][a-z]*", words[0]) and not re.search("([^s]s|id)$", words[0])
        else None
    )


def _round(table: Table, dated: bool) -> str | None:
    if dated:
        length, unit = times.in_units(table.period or "1d")
        return unit if length == 1 else None
    header = next((table.used[role] for role in ("age", "delay", "time") if role in table.used), "")
    named = [word.removesuffix("s") for word in header_key(header).split("_")]
    units = [word for word in named if word in (*_ROUNDS, "half", "semi", "bi")]
    plain = len(units) == 1 and units[0] in _ROUNDS and table.step == 1 and table.period is None
    return units[0] if plain else None


def doubts_first(fit: Fit, table: Table) -> Fit:
    """Open the advice with any sign that the log was misread. Its warning has the cure."""
    doubts = [f"Check the log before you act on this. {sign}" for sign in table.doubts]
    return dataclasses.replace(fit, advice=[*doubts, *fit.advice])


def in_own_words(fit: Fit, table: Table, dated: bool) -> Fit:
    """`dated` says that the fit's rounds are periods of the log's dates."""
    nouns = {"arm": _noun(table.used["arm"]), "round": _round(table, dated)}
    labels = [re.escape(each) for each in fit.arms if re.search("arm|round", each)]
    kept = "|".join([r"'[^' ][^']*'(?!\w)", *sorted(labels, key=len, reverse=True)])
    pattern = re.compile(
        rf"(?<!\w)(?:{kept})|\b(?P<article>[Aa]n? )?(?<!--)(?P<word>arm|round)(?P<many>s)?\b(?!=)"
    )

    def own(found: re.Match[str]) -> str:
        if not (noun := nouns.get(found["word"])):
            return found[0]
        article = (
            found["article"]
            and found["article"][0] + "n" * bool(re.match("[aeio]|hour", noun)) + " "
        )
        return (article or "") + (_plural(noun) if found["many"] else noun)

    # The reader's notes are about what a round is, so they keep that word.
    return dataclasses.replace(
        fit,
        advice=[pattern.sub(own, line) for line in fit.advice],
        warnings=[line if line in table.notes else pattern.sub(own, line) for line in fit.warnings],
    )
