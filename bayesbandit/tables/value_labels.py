"""Value labels, as Stata, SPSS and R keep them: a column shows its labels, and keeps its codes."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from bayesbandit.core.errors import InputError
from bayesbandit.tables.cells import ValueLabels
from bayesbandit.tables.labels import as_text


def with_labels(
    cells: pd.DataFrame, labels: Mapping[str, ValueLabels], variables: Iterable[Sequence[int]]
) -> tuple[pd.DataFrame, set[int]]:
    """Show labels for codes, in each column whose every value has one.

    Also return the positions of the columns in which only some have. Each of `variables` lists
    the columns that hold one variable's rounds in a wide table. They lend each other their
    labels, since a file often labels only the first.
    """
    shown = cells.copy(deep=False)
    partly: set[int] = set()
    own = [labels.get(str(header), {}) for header in shown.columns]
    groups = list(variables)
    groups += [[at] for at in set(range(len(own))).difference(*groups)]
    for group in groups:
        lent = {code: label for at in group for code, label in own[at].items()}
        if not lent:
            continue
        known = pd.concat([shown.iloc[:, at].dropna() for at in group]).isin(list(lent))
        if known.all():
            for at in group:
                shown.isetitem(at, shown.iloc[:, at].map({**lent, **own[at]}))
        elif known.any():
            partly.update(group)
    return shown, partly


def codes_note(name: str, labels: pd.Series, codes: pd.Series, outcome: bool) -> str:
    """Say that a column's codes stand in for its labels. Refuse an outcome with a questionnaire's
    codes, such as 1 for yes and 2 for no, where more is not better."""
    known = codes.notna().to_numpy()
    meanings = sorted(set(zip(codes[known], map(as_text, labels[known]), strict=True)))
    meaning = dict(meanings)
    pairs = ", ".join(f"{code:g} for {label!r}" for code, label in meanings[:8])
    if len(meanings) > 8:
        pairs += ", ..."
    if len(meaning) < len(meanings):
        raise InputError(
            f"Column {name!r} needs numbers, but its codes change their meaning between rounds: "
            f"{pairs}. Code every round alike."
        )
    answers = {label.casefold() for label in meaning.values()} & {"yes", "no", "true", "false"}
    if outcome and set(meaning) != {0, 1} and (len(meaning) == 2 or answers):
        raise InputError(
            f"Column {name!r} has the codes {pairs}, which do not say what is better. Recode it as "
            "1 for a success and 0 for a failure, and leave other answers blank."
        )
    more = " A higher code counts as better." if outcome else ""
    return f"Column {name!r} needs numbers, so its codes were used: {pairs}.{more}"
