"""R's .rds and .RData files.

rdata parses the file. Only the wanted columns are then expanded, since R stores 1:40000000 in a few bytes.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading import stored_dates
from ham_env.panel.reading.columns import Wanted
from ham_env.panel.reading.frames import from_frame, reading, with_metadata
from ham_env.panel.reading.stored_dates import UNIX_EPOCH, DateStorage
from ham_env.panel.reading.table import MAX_ROWS, Labels, Table, check_bytes, check_rows

SIGNATURE = rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n"

_PARSERS = {b"X": ("_xdr", "ParserXDR"), b"A": ("_ascii", "ParserASCII"), b"B": ("_binary", "ParserBinary")}
_OBJECT_BYTES = 100  # the least that a parsed element of a list takes
_LATIN1, _UTF8 = 4, 8  # flags of a string
_DAY_CLASSES = {"Date", "dates", "yearquarter", "yearmonth", "yearweek"}  # of base R, chron and tsibble


def r_tables(path: Path, wanted: Wanted, name: str, encoding: str | None) -> dict[str, Callable[[], Table]]:
    """A reader for each data frame in the file, by its name in R."""
    with reading(name, "an R file"):
        parsed = _parse(path, name)
        top = _Value.of(parsed.object, encoding or parsed.extra.encoding or "utf-8")
        members = top.members()
        frames = {key: columns for key, value in members.items() if (columns := value.members())}
        if "data.frame" in top.classes or (members and not frames):
            frames = {name: members}
        if not frames:
            check_rows(name, len(top))
    return {key: partial(_table, columns, wanted, name) for key, columns in frames.items()}


@dataclass(frozen=True)
class _Skipped:
    """In place of a vector of numbers that is too long to be a column."""

    length: int

    def __len__(self) -> int:
        return self.length


class _Limits:
    """Extends rdata's parsers, which have no limits of their own, to check each length before it is used."""

    # The parser's own.
    file: Any
    parse_int: Callable[[], int]
    parse_R_object: Callable[..., Any]
    _parse_array_values: Callable[[Any, int], Array]

    name = ""
    size = 0

    def _count(self, size: int) -> None:
        self.size += size
        check_bytes(self.name, self.size)

    def _parse_array(self, dtype: Any) -> Array | _Skipped:
        length, width = self.parse_int(), np.dtype(dtype).itemsize
        if length > MAX_ROWS and not isinstance(self.file, io.TextIOBase):
            self.file.seek(length * width, io.SEEK_CUR)  # a large matrix beside the panel does no harm
            return _Skipped(length)
        check_rows(self.name, length if length >= 0 else 2**31)  # -1 marks a length of over 31 bits
        self._count(length * width)
        return self._parse_array_values(dtype, length)

    def parse_nullable_int_array(self) -> Array | _Skipped:
        return self._parse_array(np.int32)

    parse_nullable_bool_array = parse_nullable_int_array

    def _parse_vector_value(self, *context: Any) -> list[Any]:
        length = self.parse_int()
        check_rows(self.name, length)
        self._count(8 * length)
        elements = []
        strings: dict[tuple[bytes, int], Any] = {}  # a repeated string is kept once
        for _ in range(length):
            element = kept = self.parse_R_object(*context)
            if element.info.type.name == "CHAR":
                kept = strings.setdefault((element.value, element.info.gp), element)
            if kept is element:
                self._count(_OBJECT_BYTES)
            elements.append(kept)
        return elements


def _parse(path: Path, name: str) -> Any:
    require("rdata", "surveys")
    with path.open("rb") as stream:
        start = re.match(rb"(?:RD...?\n)?([XAB])\r?\n", stream.read(16))
        if not start:
            raise ValueError("its header is damaged")
        module, title = _PARSERS[start[1]]
        limited = type(title, (_Limits, getattr(require(f"rdata.parser.{module}", "surveys"), title)), {})
        stream.seek(start.end())
        parser = limited(memoryview(stream.read(4)), expand_altrep=False, altrep_constructor_dict={})
        # The parser reads from the file itself, and not from a copy of it in memory.
        stream.seek(start.end())
        parser.file = io.TextIOWrapper(stream, encoding="ascii") if start[1] == b"A" else stream
        parser.name = name
        parsed = parser.parse_all()
        parser.check_complete()
        return parsed


def _resolved(node: Any) -> Any:
    while node.info.type.name == "REF":
        node = node.referenced_object
    return node


def _pairs(node: Any) -> Iterator[tuple[Any, Any]]:
    """The tags and values of one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        yield node.tag and _resolved(node.tag).value, node.value[0]
        node = node.value[1]


@dataclass(frozen=True)
class _Value:
    """An R object. A compact one, which R calls ALTREP, has the name of its class as its `kind`."""

    kind: str
    content: Any
    attributes: dict[str, Any]
    encoding: str

    @classmethod
    def of(cls, node: Any, encoding: str) -> _Value:
        node = _resolved(node)
        kind, content, attributes = node.info.type.name, node.value, node.attributes
        if kind == "LIST":
            content = node
        elif kind == "ALTREP":
            about, state, attributes = content
            kind, content = _resolved(about.value[0]).value.value.decode(), state.value
            if kind.startswith("wrap_"):
                wrapped = cls.of(content[0], encoding)
                kind, content = wrapped.kind, wrapped.content
        tagged = {tag.value.decode(errors="replace"): value for tag, value in _pairs(attributes)}
        return cls(kind, content, tagged, encoding)

    def __len__(self) -> int:
        if self.kind.startswith("compact_"):
            return int(self.content[0])
        if self.kind == "deferred_string":
            return len(_Value.of(self.content[0], self.encoding))
        if self.kind == "VEC":  # as a column, a list holds the fields of a POSIXlt
            return max((len(_Value.of(each, self.encoding)) for each in self.content), default=0)
        return len(self.content) if self.kind in ("LGL", "INT", "REAL", "STR") else 0

    def attribute(self, name: str) -> Array:
        return (
            _Value.of(self.attributes[name], self.encoding).array()
            if name in self.attributes
            else np.zeros(0)
        )

    @property
    def classes(self) -> set[str]:
        return set(self.attribute("class"))

    def members(self) -> dict[str, _Value]:
        """The objects of a workspace, or the elements of a named list such as a data frame."""
        pairs: Any = ()
        if self.kind == "LIST":
            pairs = ((self._text(tag), value) for tag, value in _pairs(self.content) if tag)
        elif self.kind == "VEC":
            pairs = zip(self.attribute("names"), self.content, strict=False)
        return {str(key): _Value.of(value, self.encoding) for key, value in pairs}

    def array(self) -> Array:
        """Floats with NaN for NA, or objects that are text or None."""
        check_rows("an R vector", len(self))
        if self.kind.startswith("compact_"):
            length, first, step = self.content
            return np.asarray(first + step * np.arange(int(length), dtype=float))
        if self.kind == "deferred_string":  # as.character of numbers
            numbers, codes = np.unique(_Value.of(self.content[0], self.encoding).array(), return_inverse=True)
            return np.array([None if np.isnan(x) else f"{x:.15g}" for x in numbers], dtype=object)[codes]
        if self.kind == "STR":
            distinct = {id(each): each for each in self.content}
            texts = {key: self._text(each) for key, each in distinct.items()}
            return np.array([texts[id(each)] for each in self.content], dtype=object)
        if self.kind in ("LGL", "INT"):
            return np.where(self.content == -(2**31), np.nan, self.content)
        if self.kind == "REAL":
            return np.asarray(self.content)
        raise ValueError(f"an object of type {self.kind} is neither numbers nor text")

    def _text(self, string: Any) -> str | None:
        flags = string.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        # Bytes that do not decode stay distinct, so that two ids never become one.
        return None if string.value is None else str(string.value.decode(encoding, "backslashreplace"))


def _table(columns: dict[str, _Value], wanted: Wanted, name: str) -> Table:
    pd = require("pandas", "pandas")
    header = list(columns)
    found = wanted.find(header, name)
    cells, labels, dates = {}, {}, {}
    with reading(name, "an R data frame"):
        lengths = {len(columns[key]) for key in found.among(header)}
        check_rows(name, max(lengths) * found.periods)
        for key in found.among(header):
            cells[key] = _column(columns[key], key)
            if cells[key].dtype.kind in "if":
                dates[key] = _date_storage(columns[key], cells[key])
                if "labels" in columns[key].attributes:
                    labels[key] = _labels(columns[key])
        if len({len(column) for column in cells.values()}) > 1:
            raise ValueError("its columns differ in length")
        return with_metadata(from_frame(pd.DataFrame(cells), wanted, name), labels, dates, UNIX_EPOCH)


def _column(column: _Value, key: str) -> Any:
    pd, classes = require("pandas", "pandas"), column.classes
    if "POSIXlt" in classes:
        year, month, day = (column.members()[field].array() for field in ("year", "mon", "mday"))
        return pd.to_datetime(pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day}))
    if column.kind == "VEC":
        raise ValueError(f"column {shown(key)} holds lists, not values")
    values = column.array()
    if "factor" in classes:
        values = np.array([None, *column.attribute("levels")], dtype=object)[
            np.nan_to_num(values).astype(int)
        ]
    if values.dtype == object:
        return pd.Series(values, dtype=object)
    if "integer64" in classes:
        return pd.Series(pd.arrays.IntegerArray(bits := values.view(np.int64), bits == -(2**63)))
    if "POSIXct" in classes:
        return _local_times(values, next(iter(column.attribute("tzone")), ""))
    if classes & {"yearqtr", "yearmon"}:  # zoo's years with a fraction, as months
        return pd.Series(np.round(12 * values))
    # haven keeps the codes that SPSS defines as missing.
    low, high = column.attribute("na_range") if "na_range" in column.attributes else (np.inf, -np.inf)
    absent = np.isin(values, column.attribute("na_values")) | ((values >= low) & (values <= high))
    whole = column.kind in ("LGL", "INT", "compact_intseq")
    return pd.Series(np.where(absent, np.nan, values), dtype="Int64" if whole else float)


def _local_times(seconds: Array, zone: str | None) -> Any:
    pd = require("pandas", "pandas")
    times = pd.Series(pd.to_datetime(seconds, unit="s", utc=True))
    if zone:
        return times.dt.tz_convert(zone)
    # The writer's time zone is not stored. Midnight on the first of a month may be the day before in UTC.
    nearest = (times + pd.Timedelta(hours=1)).dt.round("D")
    return nearest if (nearest.dropna().dt.day == 1).all() else times


def _date_storage(column: _Value, numbers: Any) -> DateStorage | None:
    if column.classes & _DAY_CLASSES:
        return DateStorage("day", UNIX_EPOCH)
    if column.classes & {"yearqtr", "yearmon"}:
        return DateStorage("month", None)
    # haven leaves as numbers the dates whose format it does not know, and records that format.
    for display in column.attribute("format.stata"):
        return stored_dates.stata_storage(display)
    for display in column.attribute("format.spss"):
        return stored_dates.spss_storage(display)
    for display in column.attribute("format.sas"):
        return stored_dates.sas_storage(display, numbers.to_numpy(dtype=float, na_value=np.nan))
    return None


def _labels(column: _Value) -> Labels:
    codes = _Value.of(column.attributes["labels"], column.encoding)
    pairs = zip(codes.array(), codes.attribute("names"), strict=False)
    return {float(code): str(text) for code, text in pairs if isinstance(code, float)}
