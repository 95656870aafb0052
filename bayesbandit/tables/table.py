"""A user's table, read one column at a time as labels, numbers or rounds."""

import copy
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow

from bayesbandit.core.errors import InputError, check_choice, listing, unknown_name
from bayesbandit.tables import numbers, times, wide
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import (
    ROUNDED_ID,
    Labels,
    as_text,
    label_keys,
    natural_order,
    text_key,
)
from bayesbandit.tables.layout import CLOCKS, lay_out
from bayesbandit.tables.sources import read_grid
from bayesbandit.tables.value_labels import codes_note

T = TypeVar("T")


class Table:
    """A table gives its columns by role, such as "arm", and keeps notes on how they were read.

    `roles` maps each role to the column that the user named, or to None for the role's own name.
    `hints` are other names by which to recognise the header.
    """

    def __init__(
        self,
        data: Any,
        roles: Mapping[str, str | None],
        *,
        covariates: str | Sequence[str] | None = None,
        moderators: str | Sequence[str] | None = None,
        period: str | None = None,
        date_order: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        hints: Iterable[str] = (),
    ) -> None:
        if date_order is not None:
            check_choice("--date-order", date_order, ("dmy", "mdy"))
        if decimal is not None:
            check_choice("--decimal", decimal, ("point", "comma"))
        times.parse_period(period or "1d")
        self.period = period
        self.date_order = date_order
        self.decimal = decimal
        self.roles = dict(roles)
        for role, name in roles.items():
            if not isinstance(name, Hashable):
                raise InputError(f"Give {role}= the name of a column, not {type(name).__name__}.")
        self.moderators = self.name_columns("moderator", moderators)
        self.covariates = self.name_columns("covariate", covariates)
        wanted = [*(name or role for role, name in self.roles.items()), *hints]
        grid = lay_out(read_grid(data, wanted, encoding), self.roles, wanted)
        self.name = grid.name
        self.path = os.path.abspath(data) if isinstance(data, str | os.PathLike) else None
        self.cells = self.all_cells = grid.cells
        self._kept = np.ones(len(grid.cells), bool)  # which of all the rows are still in `cells`
        self.headers = [as_text(header) for header in self.cells.columns]
        self._delimiter = grid.delimiter
        self._codes = grid.codes
        self._faults = grid.faults
        self._cautions = grid.cautions

        # These fill as the columns are read.
        self.notes = grid.notes  # what the user should be told
        self.doubts: list[str] = []  # signs that the whole log may have been misread
        self.used: dict[str, str] = {}  # the header of each role
        self.dated = False  # whether the times are dates
        self.step = 1.0  # a round's length, if the times are numbers
        self.layout: dict[str, Any] = {}  # what an agent needs, to write rows like these

        if self.cells.empty:
            raise InputError(f"{self.name} is empty: it has no rows of data. Add some.")
        for role, name in self.roles.items():
            if name is not None:
                self.column(role)

    def keep(self, rows: np.ndarray) -> None:
        """Drop all other rows."""
        if not rows.all():
            self.cells = self.cells[rows]
            self._kept[np.flatnonzero(self._kept)] = rows
            self._codes = None if self._codes is None else self._codes[rows]

    def note(self, note: str) -> None:
        """Tell the user, once however often a column is read."""
        if note not in self.notes:
            self.notes.append(note)

    def doubt(self, sign: str, cure: str) -> None:
        """Warn of a misreading that would make all the advice wrong."""
        if sign not in self.doubts:
            self.doubts.append(sign)
            self.notes.append(f"{sign} {cure}")

    def name_columns(self, flag: str, names: str | Iterable[str] | None) -> list[str]:
        """Give a role to each column that a repeatable flag names, and return those roles."""
        names = [names] if isinstance(names, str) else names or ()
        roles = {f"{flag} {name}": name for name in names}
        self.roles |= roles
        return list(roles)

    def with_role(self, role: str, name: str, values: np.ndarray | None = None) -> "Table":
        """Give a view that shares the notes and has one role: the column `name`, or else `values`,
        of which there is one for each row of `all_cells`."""
        view = copy.copy(self)
        view.roles, view.used = {role: name}, {}
        if values is not None:
            view.cells = pd.DataFrame({name: values[self._kept]}, self.cells.index)
            view.headers, view._codes, view._faults, view._cautions = [name], None, {}, {}
        view.position(role)
        return view

    def as_numbers(self, cells: pd.Series) -> np.ndarray | None:
        """Read cells of text as numbers, if all that are not missing are numbers in digits."""
        codes, values = pd.factorize(cells)
        if not all(isinstance(value, str) for value in values):
            return None
        texts = [*map(as_text, values), ""]
        written = [text for text in texts if text.casefold() not in numbers.BLANK]
        if not all(any(map(str.isdigit, text)) for text in written):
            return None
        mark = self.decimal or next(iter(numbers.marks_shown(texts)), "point")
        parsed = [numbers.parse_cell(text, mark) for text in texts]
        return None if None in parsed else np.array(parsed, float)[codes]

    def __len__(self) -> int:
        return len(self.cells)

    def row(self, position: Any) -> int:
        """Return the number by which the user knows the row at a position."""
        return int(self.cells.index[int(position)])

    def release(self) -> None:
        """Free the cells, once every column has been read."""
        self.cells = self.all_cells = pd.DataFrame()
        self._codes = None
        pyarrow.default_memory_pool().release_unused()

    def has(self, role: str) -> bool:
        """Tell whether a role was named, or has a column of its own name that no flag has taken."""
        if self.roles[role] is not None:
            return True
        taken = {header_key(name) for name in self.roles.values() if name is not None}
        return header_key(role) in {header_key(header) for header in self.headers} - taken

    def optional(self, role: str, read: Callable[["Table"], T]) -> T | None:
        """Return what `read` makes of a column that the log can do without.

        If no flag named it and it cannot be read, it may be something else of the same name. Then a
        note says that it is unused.
        """
        if not self.has(role):
            return None
        try:
            return read(self)
        except InputError as error:
            if self.roles[role] is not None:
                raise
            self.notes.append(f"Column {self.used.pop(role, role)!r} was not used. {error}")
            return None

    def position(self, role: str) -> int:
        """Find a role's column, and record that it was used."""
        name = str(self.roles[role] or role)
        key = header_key(name)
        exact = [at for at, header in enumerate(self.headers) if header == name]
        matches = exact or [
            at for at, header in enumerate(self.headers) if header_key(header) == key
        ]
        if not matches:
            error = unknown_name("column", name, filter(None, self.headers), f" in {self.name}")
            flag = role.split()[0].replace("_", "-")
            raise InputError(f"{error} Name the right one with --{flag}.{self.wide_hint}")
        if len(matches) > 1:
            raise InputError(f"{self.name} has {len(matches)} columns called {name!r}. Rename one.")
        header = self.used[role] = self.headers[matches[0]]
        if header in self._faults:
            raise InputError(
                f"Column {header!r} of {self.name} cannot be read. {self._faults[header]}"
            )
        if header in self._cautions:
            self.note(f"Column {header!r}: {self._cautions[header]}")
        return matches[0]

    def column(self, role: str) -> pd.Series:
        return self.cells.iloc[:, self.position(role)]

    def texts(self, role: str) -> pd.Series:
        """Return each cell as text in lower case, indexed by position."""
        codes, texts = self.distinct(role)
        return pd.Series(np.array([text.casefold() for text in texts], object)[codes])

    def coded(self, role: str) -> bool:
        """Tell whether the column shows value labels, behind which are numbers."""
        if self._codes is None or pd.api.types.is_numeric_dtype(self.column(role)):
            return False
        return pd.api.types.is_numeric_dtype(self._codes_of(role))

    def _codes_of(self, role: str) -> pd.Series:
        assert self._codes is not None
        return (
            self._codes.iloc[:, self.position(role)].astype(object).fillna(np.nan).infer_objects()
        )

    @property
    def wide_hint(self) -> str:
        timed = any(role in self.roles and self.has(role) for role in CLOCKS)
        return "" if timed or "time" not in self.roles else wide.hint(self.headers)

    def refuse(self, role: str, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row where `bad` holds, if there is one."""
        if bad.any():
            at, count = int(bad.argmax()), int(bad.sum())
            value = self.column(role).iloc[at]
            shown = "nothing" if pd.isna(value) or value == "" else repr(as_text(value))
            others = f" ({count:,} rows are affected.)" if count > 1 else ""
            raise InputError(
                f"Row {self.row(at)} of {self.name} has {shown} in column {self.used[role]!r}. "
                f"{problem}{others}"
            )

    def leave_out(self, rows: np.ndarray, reason: str) -> None:
        """Tell the user of rows that the fit cannot use."""
        if count := int(rows.sum()):
            noun = "row" if count == 1 else "rows"
            first = self.row(rows.argmax())
            self.notes.append(f"Left out {count:,} {noun} {reason} (the first is row {first}).")

    def distinct(self, role: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's position in a list of distinct texts, and the list. It ends in "",
        which a missing cell's position of -1 picks."""
        codes, values = pd.factorize(self.column(role))
        return codes, [*(as_text(value) for value in values.tolist()), ""]

    def labels(self, role: str, blank: bool = False) -> Labels:
        """Read labels, in their natural order. Blank cells are refused unless `blank` allows them.

        Spellings that differ only in case, spacing or a closing .0 are one label. It takes the
        shortest of them, and among those the commonest.
        """
        codes, texts = self.distinct(role)
        counts = np.bincount(codes % len(texts), minlength=len(texts))
        keys = list(map(text_key, texts))
        spelling: dict[str, str] = {}
        for i in sorted(range(len(texts)), key=lambda i: (len(texts[i]), -counts[i], texts[i])):
            spelling.setdefault(keys[i], texts[i])
        if others := sorted(set(texts) - set(spelling.values())):
            self.note(
                f"In column {self.used[role]!r}, labels that differ only in letter case or a "
                f"closing .0 were read as one: {listing(others, 3)}."
            )
        names = sorted(filter(None, spelling.values()), key=natural_order)
        slips = [name for name in names if name[-1] in ".,;:" and text_key(name[:-1]) in spelling]
        if slips:
            self.note(
                f"In column {self.used[role]!r}, {listing(slips, 3)} differ from other labels only "
                "by a last mark, and were kept apart. Correct them if they are slips."
            )
        self._doubt_rounded(role, names)
        position = {text_key(name): i for i, name in enumerate(names)}
        codes = np.array([position.get(key, -1) for key in keys])[codes]
        if not blank:
            self.refuse(role, codes < 0, "Fill it in, or remove the row.")
        return Labels(codes, names)

    def _doubt_rounded(self, role: str, names: Iterable[str]) -> None:
        rounded = next(filter(ROUNDED_ID.fullmatch, names), None)
        column = self.column(role)
        if pd.api.types.is_float_dtype(column) and column.notna().any():
            largest = column.abs().max()
            rounded = as_text(largest) if np.spacing(largest) > 1 else rounded
        if rounded:
            self.doubt(
                f"Column {self.used[role]!r} has ids such as {rounded} that have lost their last "
                "digits, so different ones may have been read as one.",
                "Export that column as text.",
            )

    def identifiers(self, role: str) -> tuple[np.ndarray, pd.Index]:
        """Read labels as `labels` does, but in order of appearance, and quickly for millions."""
        codes, values = pd.factorize(self.column(role))
        texts = pd.Series(values).astype(str)
        untidy = ~texts.str.fullmatch(r"[A-Za-z0-9_@:-]+").to_numpy(bool)
        texts[untidy] = [as_text(value) for value in values[untidy].tolist()]
        self._doubt_rounded(role, texts[untidy])
        self.refuse(role, np.append(texts == "", True)[codes], "Fill it in, or remove the row.")
        merged = pd.factorize(label_keys(texts))[0]
        return merged[codes], pd.Index(texts[~pd.Index(merged).duplicated()])

    def numbers(self, role: str) -> np.ndarray:
        """Read finite values, with NaN where the cell is blank or says NA."""
        values, unread = self._values(role)
        self.refuse(role, unread, "That is not a number. Correct it, or leave the cell blank.")
        self.refuse(role, np.isinf(values), "That is infinite. Correct it, or leave it blank.")
        return values

    def is_numeric(self, role: str) -> bool:
        """Tell whether most cells are numbers, so that the others are slips rather than labels."""
        values, unread = self._parse(role)
        if not unread.any():
            return True
        # F and N read as "no", but beside other words they are labels.
        digits = self.column(role)[~np.isnan(values)].astype(str).str.contains("[0-9]")
        return bool(unread.sum() <= digits.sum())

    def _values(self, role: str, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Read a column that must hold numbers, as `_parse` does, or by its value labels' codes."""
        values, unread = self._parse(role, whole)
        column = self.column(role)
        name = self.used[role]
        blanks = column[np.isnan(values)].astype(str).str.strip().str.casefold()
        # In a text file None is Python's missing value, but as a value label it is an answer.
        if (unread.any() or (blanks == "none").any()) and self.coded(role):
            codes = self._codes_of(role)
            self.note(codes_note(name, column, codes, role == "reward"))
            return codes.to_numpy(float), np.zeros(len(codes), bool)
        if errors := int(blanks.isin(numbers.ERRORS).sum()):
            self.note(
                f"Column {name!r} has {errors:,} spreadsheet errors, which were taken as missing."
            )
        return values, unread

    def _parse(self, role: str, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and mark the cells that hold neither a number nor a missing one."""
        column = self.column(role)
        none_unread = np.zeros(len(column), bool)
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(float, na_value=np.nan), none_unread
        may_be_plain = self._delimiter != ";" and self.decimal != "comma"
        is_text = isinstance(column.dtype, pd.StringDtype)
        if is_text and may_be_plain and (plain := numbers.parse_plain(column)) is not None:
            return plain, none_unread

        codes, distinct = pd.factorize(column)
        cells = [v if isinstance(v, int | float) else as_text(v) for v in distinct.tolist()] + [""]
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        if whole and not self.decimal:  # that also settles the columns that are read later
            self.decimal = numbers.mark_of_counts(texts)
        mark = self.decimal or self._decimal_mark(role, codes, texts)
        parsed = [numbers.parse_cell(cell, mark) for cell in cells]
        values = np.array(parsed, float)
        percent = np.array(["%" in text for text in texts]) & ~np.isnan(values)
        if percent.any():
            mixed = ~percent & (np.abs(values) > 1)
            self.refuse(role, mixed[codes], "Others there are percentages. Give it a % sign too.")
        return values[codes], np.array([value is None for value in parsed])[codes]

    def _decimal_mark(self, role: str, codes: np.ndarray, texts: list[str]) -> str:
        """Go by the column's distinct texts or, if they leave it open, by the other columns."""
        shown = numbers.marks_shown(texts)
        if len(shown) == 2:
            self.refuse(
                role,
                np.array([text == shown["comma"] for text in texts])[codes],
                f"That has a decimal comma, but {shown['point']!r} has a point. Use one of them.",
            )
        ambiguous = np.array(list(map(numbers.is_ambiguous, texts)))
        if not shown and ambiguous.any():
            sample = self.cells.head(2_000).to_numpy().ravel()
            shown = numbers.marks_shown(cell for cell in sample if isinstance(cell, str))
            if len(shown) != 1:
                if self._delimiter != ";" and not any("," in text for text in texts):
                    return "point"
                self.refuse(
                    role,
                    ambiguous[codes],
                    "That is ambiguous: the mark could separate thousands or decimals. "
                    "Name the decimal mark with --decimal point or --decimal comma.",
                )
        return next(iter(shown), "point")

    def whole(self, role: str, low: int, high: int, hint: str = "") -> np.ndarray:
        """Read whole numbers in a range, as floats, with NaN where missing."""
        values, unread = self._values(role, whole=True)
        bad = unread | (values < low) | (values > high) | (np.floor(values) < values)
        self.refuse(role, bad, f"It must be a whole number from {low:,} to {high:,}.{hint}")
        return values

    def repeats(
        self, keys: Sequence[np.ndarray], values: Sequence[np.ndarray], fix: str
    ) -> np.ndarray:
        """Mark the rows that repeat an earlier one. Refuse rows that share only their keys."""
        again = repeated(keys)
        if not again.any():
            return again
        conflict = again & ~repeated([*keys, *values])
        if conflict.any():
            at = conflict.argmax()
            first = np.logical_and.reduce([each == each[at] for each in keys]).argmax()
            raise InputError(
                f"Rows {self.row(first)} and {self.row(at)} of {self.name} are conflicting "
                f"duplicates: {fix}"
            )
        self.leave_out(again, "that duplicated an earlier row")
        return again


def repeated(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Mark the rows whose keys are all those of an earlier row."""
    return pd.DataFrame(dict(enumerate(keys)), copy=False).duplicated().to_numpy()
