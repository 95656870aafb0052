"""Reading a user's own rule for a backtest, and checking that it knew only the past."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, listing
from bayesbandit.core.usercode import describe_failure
from bayesbandit.decisions.gains import Clusters
from bayesbandit.decisions.scoring import Decisions, Scorer, people_or_rounds
from bayesbandit.tables import numbers
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import label_key
from bayesbandit.tables.table import Table

Rule = str | Callable[[pd.DataFrame], Any]  # a column's name, or a function that makes a column
_ROLE = "rule"
_UNNAMED = "your rule"
_CLEAR = 4  # standard errors, which chance passes in under one log in 10,000
_SLIGHT, _STRONG = 0.05, 0.7  # correlations


class OwnRule(NamedTuple):
    """A user's rule has been read for each of the scorer's rows."""

    scores: np.ndarray  # [row] for a list of people, and else [row, option]: 1 for its choice
    refusal: str  # why it cannot be scored, if so
    caution: str  # why its gain may be too good, if so


def by_name(rule: Rule | Sequence[Rule] | Mapping[str, Rule] | None) -> dict[str, Rule]:
    """Name each rule by its key, its column or its function."""

    def name_of(each: Any) -> str:
        name = each if isinstance(each, str) else getattr(each, "__name__", _UNNAMED)
        return _UNNAMED if name == "<lambda>" else name

    if isinstance(rule, Mapping):
        pairs = [(str(name), each) for name, each in rule.items()]
    else:
        several: Sequence[Any] = (
            [] if rule is None else rule if isinstance(rule, list | tuple) else [rule]
        )
        pairs = [(name_of(each), each) for each in several]
    rules: dict[str, Rule] = {}
    for name, each in pairs:
        if not (isinstance(each, str) or callable(each)):
            raise InputError(
                "A rule is the name of a column, or a function of the log's rows, not "
                f"{type(each).__name__}. Add your values to the log as a column, and name that."
            )
        if not name.strip():
            raise InputError("A rule's name is blank. Name a column with --rule.")
        if name in rules:
            raise InputError(f"Two rules are called {name!r}. Give each once, under its own name.")
        rules[name] = each
    return rules


def _as_frame(table: Table, data: Any) -> pd.DataFrame:
    """Give all the log's rows, with a frame's own index, or with a file's numbers as numbers."""
    rows = table.all_cells.reset_index(drop=True)
    if isinstance(data, pd.DataFrame):
        return rows.set_axis(data.index) if len(data) == len(rows) else rows
    for at in range(rows.shape[1]):
        if (values := table.as_numbers(rows.iloc[:, at])) is not None:
            rows.isetitem(at, values)
    return rows


def _computed(name: str, function: Callable[..., Any], rows: pd.DataFrame) -> np.ndarray:
    """Call a user's function. A Series is matched to the rows by its index, as pandas would."""
    try:
        values = function(rows.copy())
    except Exception as error:
        raise InputError(
            f"The rule {name!r} failed. Fix this: {describe_failure(error)}"
        ) from error
    if np.shape(values) != (len(rows),):
        raise InputError(
            f"The rule {name!r} must return one value for each of the log's {len(rows):,} rows, "
            f"but it returned {type(values).__name__} of shape {np.shape(values)}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(rows.index):
        if not (values.index.is_unique and values.index.isin(rows.index).all()):
            raise InputError(
                f"The rule {name!r} returned a Series whose index cannot be matched to the log's. "
                "Keep the rows' index, and make it unique if you reorder them."
            )
        values = values.reindex(rows.index)
    return pd.Series(values).to_numpy()


def _marked(table: Table, rows: np.ndarray) -> np.ndarray:
    return np.bincount(rows, minlength=len(table)) > 0


def _counted(table: Table, rows: np.ndarray) -> str:
    return f"{len(rows):,} of the scored rows (the first is row {table.row(rows.min())})"


def _priorities(table: Table, scorer: Scorer, later: np.ndarray) -> np.ndarray:
    """Read a score for each person and round. A yes is 1, a no is 0, and a blank comes last."""
    source, name = scorer.decisions.source, table.used[_ROLE]
    scores = table.numbers(_ROLE)[source]
    blank = np.isnan(scores)
    if blank[later].all():
        raise InputError(f"The rule {name!r} is blank in all the scored rows. Fill it in.")
    if (blank & later).any():
        table.note(
            f"The rule {name!r} is blank in {_counted(table, source[blank & later])}. Those people "
            "were ranked last."
        )
    by_round = pd.Series(scores[later]).groupby(scorer.clock[later])
    if (by_round.nunique(dropna=False) == 1).all():
        table.note(f"The rule {name!r} ranks everyone in a round alike, so its list is random.")
    elif np.isin(scores[~blank], (0, 1)).all() and (by_round.sum() != scorer.budgets[0]).any():
        table.note(
            f"The rule {name!r} says yes to {by_round.sum().mean():,.1f} people in an average "
            f"round. Each round's list was cut or filled at random to the budget of "
            f"{scorer.budgets[0]:,}, so that all lists cost the same."
        )
    return np.where(blank, -np.inf, scores)


def _choices(table: Table, decisions: Decisions, later: np.ndarray) -> np.ndarray:
    """Mark what each row's label or yes/no stands for [row, option]. Sending nothing is last."""
    assert decisions.arms is not None
    arms, source, name = decisions.arms, decisions.source, table.used[_ROLE]
    codes, texts = table.distinct(_ROLE)
    keys, options = [label_key(text) for text in texts], np.eye(len(arms) + 1, dtype=bool)
    labels = [*arms, *([] if decisions.control is None else [decisions.control])]
    meanings = dict(zip(map(label_key, labels), options, strict=False))
    blanks = numbers.BLANK - set(meanings)
    blank = np.array([key in blanks for key in keys])[codes[source]]
    if blank[later].all():
        raise InputError(f"The rule {name!r} is blank in all the scored rows. Fill it in.")

    given = {keys[code] for code in np.unique(codes[source])} - blanks
    if not given <= set(meanings) and given <= numbers.TRUE | numbers.FALSE:
        meanings = dict.fromkeys(numbers.TRUE, ~options[-1])
        meanings |= dict.fromkeys(numbers.FALSE, options[-1])
        if len(arms) > 1:
            table.note(
                f"The rule {name!r} says only whether to send, so a yes was scored as a random one "
                f"of {listing(arms)}. Give labels to say which."
            )
    unknown = np.array([key not in meanings and key not in blanks for key in keys])[codes]
    table.refuse(
        _ROLE,
        unknown & _marked(table, source),
        f"A rule gives the option that it would choose, from {listing(labels, 16)}, or else yes or "
        "no throughout. If that label means sending nothing, name it with --control.",
    )
    if (blank & later).any():
        table.note(
            f"The rule {name!r} is blank in {_counted(table, source[blank & later])}. That was "
            "read as sending nothing."
        )
    return np.array([meanings.get(key, options[-1]) for key in keys])[codes[source]]


def _by_occasion(table: Table, choices: np.ndarray, of_row: np.ndarray) -> np.ndarray:
    """Where a round shows several items, the rule's choice is all that its rows name."""
    named = pd.DataFrame(choices).groupby(of_row).transform("max").to_numpy()
    if (short := named.sum(1) < np.bincount(of_row)[of_row]).any():
        table.note(
            f"In {len(np.unique(of_row[short])):,} rounds, the rule {table.used[_ROLE]!r} names "
            "fewer items than the log showed. The other places were filled at random."
        )
    return named


def _centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return values - pd.Series(values).groupby(groups).transform("mean").to_numpy()


def _foresees_the_choice(leaning: np.ndarray, scorer: Scorer, later: np.ndarray) -> bool:
    """Say whether a rule leans to the logged options more or less than their chances allow.

    `leaning` [row] is for the logged option, and adds up to 0 over a row's options. Divided by the
    propensity, it therefore averages 0 for any rule that was fixed before the choice was drawn.
    """
    decisions, clock = scorer.decisions, scorer.clock[later]
    terms = leaning / decisions.propensity[later]
    round = np.unique(clock, return_inverse=True)[1]
    clusters = Clusters.of(people_or_rounds(decisions.unit[later], clock), round)
    se = np.sqrt((clusters.sums(terms - terms.mean()) ** 2).sum(1).max())
    slight = _SLIGHT * np.sqrt(len(terms) * (terms @ terms))
    return bool(abs(terms.sum()) > max(_CLEAR * se, slight, 1e-6))


def _foresees_the_outcome(features: np.ndarray, decisions: Decisions, later: np.ndarray) -> bool:
    """Say whether any of `features` [feature, row] moves closely with the row's own outcome, among
    rows of one person in one situation."""
    situations = decisions.situation.max() + 1
    cell = (decisions.unit.astype(np.int64) * situations + decisions.situation)[later]
    freedom = len(cell) - len(np.unique(cell))
    outcome = _centred(decisions.outcome[later], cell)
    least = max(_STRONG, _CLEAR / np.sqrt(max(freedom, 1)))
    return any(
        abs(each @ outcome) > least * np.sqrt((each @ each) * (outcome @ outcome)) + 1e-9
        for each in (_centred(feature, cell) for feature in features)
    )


def _checked(table: Table, scorer: Scorer, later: np.ndarray) -> OwnRule:
    """Read the rule in a table's column, and look for signs that it knew what came after it."""
    decisions, refusal = scorer.decisions, ""
    logged = np.arange(later.sum()), decisions.option[later]
    if decisions.arms is None:
        scores = _priorities(table, scorer, later)
        copies = np.array_equal(scores[later], logged[1])
        rank = pd.Series(scores[later]).groupby(scorer.clock[later]).rank(pct=True).to_numpy()
        rank = _centred(rank, scorer.clock[later])
        leanings, features = np.column_stack([-rank, rank]), [rank]
    else:
        scores = _choices(table, decisions, later)
        if scorer.without_nothing:
            if (nothing := scores[:, -1] & later).any():
                rows = _counted(table, decisions.source[nothing])
                refusal = f"It sends nothing in {rows}. {scorer.without_nothing}"
            scores = scores[:, :-1]
        if decisions.occasion is not None and not refusal:
            scores[later] = _by_occasion(table, scores[later], decisions.occasion[later])
        copies = scores[later][logged].all() and not scores[later].all()
        scores = 1.0 * scores
        leanings = scores[later] - scores[later].mean(1, keepdims=True)
        features = list(leanings.T)

    if copies and not refusal:
        refusal = (
            "It is the logged choice in every scored row, so it holds the luck of the log's own "
            "draws. Give what the rule would have chosen before anything was drawn."
        )
    elif not refusal and _foresees_the_choice(leanings[logged], scorer, later):
        refusal = "It follows the logged choices more closely than their propensities allow. " + (
            "Work it out only from what was known before each choice, and check the propensities."
            if scorer.propensities_logged
            else "If the log's choices went by it, every gain here is biased: give --propensity."
        )
    caution = ""
    if _foresees_the_outcome(np.array([*features, leanings[logged]]), decisions, later):
        caution = (
            "It follows each row's own outcome so closely that it may have been worked out from "
            "it. If so, its gain means nothing: use only what was known before the choice."
        )
    return OwnRule(scores, refusal, caution)


def read_rules(
    rules: Mapping[str, Rule], data: Any, table: Table, scorer: Scorer, later: np.ndarray
) -> dict[str, OwnRule]:
    """Read each rule for the scorer's rows, of which those marked `later` will be scored."""
    read = {}
    for name, rule in rules.items():
        if header_key(name) in map(header_key, scorer.policies):
            raise InputError(
                f"The backtest has its own policy called {name!r}. Rename your rule or its column."
            )
        if isinstance(rule, str):
            own = table.with_role(_ROLE, rule)
            header = table.used[f"{_ROLE} {name}"] = own.used[_ROLE]
            if header in (table.used.get("reward"), table.used.get("next_state")):
                raise InputError(
                    f"Column {header!r} is the outcome, which no rule could have known. Give "
                    "--rule "
                    "a column that was known before the choice."
                )
        else:
            own = table.with_role(_ROLE, name, _computed(name, rule, _as_frame(table, data)))
        checked = read[name] = _checked(own, scorer, later)
        if checked.refusal:
            table.note(f"The rule {name!r} was not scored. {checked.refusal}")
        if checked.caution:
            table.note(f"The rule {name!r} may peek at the outcome. {checked.caution}")
    return read
