"""R's files. rdata parses them, and each column is converted here by its class, on its own."""

import bz2
import io
import lzma
import warnings
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError
from bayesbandit.tables.cells import NESTED, Grid, ValueLabels, numbered
from bayesbandit.tables.times import DAY, from_months, from_seconds

_MARKS = b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"
_LATIN1 = 1 << 2  # the flag of a string in that encoding (R Internals, section 1.1.2)

Node = Any  # one of rdata's parsed objects


def _resolved(node: Node) -> Node:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Node) -> Iterator[tuple[str, Node]]:
    """Yield the names and values of a pairlist, such as an object's attributes."""
    while node is not None and node.info.type.name == "LIST":
        yield _resolved(node.tag).value.value.decode(errors="replace"), _resolved(node.value[0])
        node = node.value[1]


class _Vector:
    """A vector has an R object's values and attributes. Text that is not UTF-8 is read in
    `code_page`."""

    def __init__(self, node: Node, code_page: str) -> None:
        self.node, self.code_page = node, code_page
        self.attributes = dict(_pairs(node.attributes))

    def __getitem__(self, attribute: str) -> "_Vector":
        return _Vector(self.attributes[attribute], self.code_page)

    def listed(self, attribute: str) -> list[Any]:
        return self[attribute].values().tolist() if attribute in self.attributes else []

    def parts(self) -> list[tuple[str, "_Vector"]]:
        """Return the names and the elements of a list."""
        elements = (_Vector(_resolved(each), self.code_page) for each in self.node.value)
        return list(zip(self.listed("names"), elements, strict=True))

    def _text(self, string: Node) -> str | None:
        if string.value is None:
            return None
        try:
            return string.value.decode("cp1252" if string.info.gp & _LATIN1 else "utf-8")
        except UnicodeDecodeError:
            return string.value.decode(self.code_page, errors="replace")

    def values(self) -> pd.Series:
        kind, values = self.node.info.type.name, self.node.value
        if kind == "STR":
            return pd.Series(list(map(self._text, values)), dtype=object)
        if kind not in ("LGL", "INT", "REAL") or any(size > 1 for size in self.listed("dim")[1:]):
            raise InputError(NESTED)
        numbers = np.ma.filled(values.astype(float), np.nan)
        # R's NA is a signalling NaN, which would make arithmetic warn.
        numbers = np.where(np.isnan(numbers), np.nan, numbers)
        return pd.Series(numbers, dtype="boolean" if kind == "LGL" else float)


def _instants(vector: _Vector) -> tuple[pd.Series, str | None]:
    """POSIXct counts seconds in UTC, and may name the zone whose clock R shows."""
    moments = from_seconds(vector.values().to_numpy())
    zone = next(iter(vector.listed("tzone")), "")
    try:
        return moments.dt.tz_localize("UTC").dt.tz_convert(zoneinfo.ZoneInfo(zone or "")), None
    except (KeyError, ValueError, OSError):
        named = f"the unknown time zone {zone!r}" if zone else "no time zone"
        return moments, (
            f"It has {named}, so its days were counted in UTC. If that is not the log's zone, set "
            "the column's tzone in R."
        )


def _clock_readings(vector: _Vector) -> pd.Series:
    """POSIXlt lists the fields of the local clock, with years from 1900 and months from 0."""
    fields = dict(vector.parts())
    year, month, day, hour, minute, second = (
        fields[name].values().to_numpy() for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    since_the_first = (day - 1) * DAY + hour * 3_600 + minute * 60 + second
    return from_months(12 * (1900 + year) + month, since_the_first)


def _without_declared_missing(vector: _Vector) -> pd.Series:
    """haven keeps SPSS's missing values as numbers, and lists them in two attributes."""
    values = vector.values()
    missing = values.isin(vector.listed("na_values"))
    if bounds := vector.listed("na_range"):
        missing |= values.between(*bounds)
    return values.mask(missing)


def _column(vector: _Vector) -> tuple[pd.Series, str | None]:
    """Return the values, and anything that was assumed of them."""
    classes = set(vector.listed("class"))
    if "POSIXct" in classes:
        return _instants(vector)
    if "POSIXlt" in classes:
        return _clock_readings(vector), None
    values = _without_declared_missing(vector)
    if "integer64" in classes:  # bit64 keeps an integer's bits in a double, and NA is the lowest
        whole = np.asarray(vector.node.value, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)), None
    if "factor" in classes:
        return values.map(dict(enumerate(vector.listed("levels"), 1))).astype("category"), None
    if "Date" in classes:
        return from_seconds(DAY * values.to_numpy()), None
    if classes & {"yearmon", "yearqtr"}:  # zoo counts them in years
        return from_months(np.round(12 * values.to_numpy())), None
    return values, None


def _value_labels(vector: _Vector) -> ValueLabels:
    if "labels" not in vector.attributes or not (names := vector["labels"].listed("names")):
        return {}
    # haven's tagged missing values have labels too, and stay missing.
    pairs = zip(vector.listed("labels"), names, strict=True)
    return {code: name for code, name in pairs if pd.notna(code)}


def _grid(frame: _Vector, name: str) -> Grid:
    headers, columns, labels, faults, cautions = [], [], {}, {}, {}
    for header, vector in frame.parts():
        try:
            values, caution = _column(vector)
            labels[header] = _value_labels(vector)
        except (ValueError, TypeError, KeyError) as error:
            values, caution = pd.Series(dtype=object), None
            faults[header] = str(error)
        if caution:
            cautions[header] = caution
        headers.append(header)
        columns.append(values)
    grid = numbered(pd.DataFrame(dict(enumerate(columns))).set_axis(headers, axis=1), name)
    grid.labels, grid.faults, grid.cautions = labels, faults, cautions
    return grid


def _data_frame(raw: bytes, name: str, encoding: str | None) -> _Vector:
    import rdata

    workspace = raw.startswith(b"RDX")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(raw, extension=".rda" if workspace else ".rds")
    native = parsed.extra.encoding or ""  # R names it from version 3.5
    code_page = encoding or (native if native.startswith(("CP", "ISO")) else "cp1252")
    nodes = [node for _, node in _pairs(parsed.object)] if workspace else [parsed.object]
    if not workspace and "data.frame" not in _Vector(nodes[0], code_page).listed("class"):
        nodes = list(map(_resolved, nodes[0].value)) if nodes[0].info.type.name == "VEC" else []
    objects = (_Vector(node, code_page) for node in nodes)
    frames = [each for each in objects if "data.frame" in each.listed("class")]
    if len(frames) != 1:
        raise InputError(f"{name} holds {len(frames)} data frames. Save one, with saveRDS.")
    return frames[0]


def read_r(raw: bytes, name: str, encoding: str | None) -> Grid | None:
    """Return None if the file is not R's. Beside gzip, R may pack a file with bzip2 or xz."""
    try:
        if raw.startswith((b"BZh91AY", b"\xfd7zXZ\0")):
            packing: Any = bz2 if raw[:1] == b"B" else lzma
            raw = packing.open(io.BytesIO(raw)).read(limits.FILE_BYTES)
        return _grid(_data_frame(raw, name, encoding), name) if raw.startswith(_MARKS) else None
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(
            f"{name} holds something that only R can read, such as a column of raw bytes "
            f"({error}). Drop that column, and save it again."
        ) from None
    except Exception as error:  # rdata raises all kinds for a damaged file
        raise InputError(
            f"Cannot read {name} as an R file ({error}). Export it again, or as CSV."
        ) from None
