"""The files of statistical packages: Stata, SPSS, SAS and R.

They store categories and dates as numbers. Those are left as they are, beside the labels and the display
formats that explain them, until the user's missing-value codes have been removed.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.columns import Source
from ham_env.panel.reading.dates import SAS_EPOCH, SPSS_EPOCH, UNIX_EPOCH, DateStorage
from ham_env.panel.reading.frames import from_frame
from ham_env.panel.reading.table import (
    BLOCK_BYTES,
    MAX_BYTES,
    MAX_ROWS,
    Table,
    check_bytes,
    check_rows,
    choose,
)

# By the letter after %t. Stata counts from the same day as SAS.
_STATA_DATES = {
    "c": DateStorage(SAS_EPOCH, "ms"),
    "d": DateStorage(SAS_EPOCH, "D"),
    "w": DateStorage("1960", "week"),
    "m": DateStorage("1960", "M"),
    "q": DateStorage("1960", "3M"),
    "h": DateStorage("1960", "6M"),
    "y": DateStorage("0000", "Y"),
    "b": DateStorage(SAS_EPOCH, "business day"),
}
_SPSS_DATES = r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS"
_SAS_TIMES = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATES = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|MONYY|YYMON|(YY)?WEEK[UVW]|(WEEK|WORD)DAT[EX]"
    r"|JULIAN|PDJUL[GI]|([BE]|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)|MINGUO|NENGO|H(EB)?DATE"
)
_SAS_DATE_PARTS = r"YEAR|QTRR?|MONTH|MONNAME|DAY|JULDAY|WEEKDAY|DOWNAME"

_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}  # where Python's differ by more than a dash

_R_DAY_CLASSES = {"Date", "dates", "yearquarter", "yearmonth", "yearweek"}  # of base R, chron and tsibble
_R_YEAR_CLASSES = {"yearqtr", "yearmon"}  # of zoo: years with a fraction
_R_STRING = b"\0\x04\0\x09"  # the flags that start each ASCII string
_R_LATIN1 = 4  # among a string's flags
_R_UTF8 = 8


def read_stata(source: Source) -> Table:
    """Read with pandas, which is many times faster than pyreadstat for this format."""
    with pd.read_stata(source.path, iterator=True) as reader:
        header = list(reader.variable_labels())
        found = source.wanted.find(header, source.name)
        # pandas has no public way to ask for the number of rows, or for a column's format and set of labels.
        rows, formats, label_sets = reader._nobs, reader._fmtlist, reader._lbllist
        check_rows(source.name, rows * found.periods)
        labels = dict(zip(header, map(reader.value_labels().get, label_sets), strict=True))
    if not rows:
        raise ValueError(f"{source.name} has no rows")
    dates = dict(zip(header, map(_stata_storage, formats), strict=True))
    options = {"convert_categoricals": False, "convert_dates": False, "chunksize": 50_000}
    # pandas 3 would give each row its own copy of a long text that rows share.
    shared = pd.option_context("future.infer_string", False) if pd.__version__[0] == "3" else nullcontext()
    with shared, pd.read_stata(source.path, columns=found.among(header), **options) as reader:
        frame = pd.concat(reader, ignore_index=True)
        return from_frame(frame, source.wanted, source.name, labels=labels, dates=dates, epoch=SAS_EPOCH)


def read_spss_or_sas(suffix: str, source: Source) -> Table:
    """Read with pyreadstat's function for `suffix`. Values that the file defines as missing are empty."""
    read = partial(getattr(require("pyreadstat", "surveys"), f"read_{suffix}"), str(source.path))
    if source.encoding and suffix != "por":
        read = partial(read, encoding=_iconv_name(source.encoding))
    _, metadata = read(metadataonly=True)
    found = source.wanted.find(metadata.column_names, source.name)
    columns = found.among(metadata.column_names)
    width = sum(metadata.variable_storage_width.get(column) or 8 for column in columns)
    check_rows(source.name, (metadata.number_rows or 0) * found.periods)

    # Not every header counts the rows, so reading stops just past the limits.
    most = min(MAX_ROWS // found.periods, MAX_BYTES // width)
    frame, metadata = read(usecols=columns, disable_datetime_conversion=True, row_limit=most + 1)
    check_bytes(source.name, len(frame) * width)
    spss = suffix in ("sav", "por")
    dates = {
        column: _spss_storage(display) if spss else _sas_storage(display, frame[column])
        for column, display in metadata.original_variable_types.items()
        if display
    }
    labels = metadata.variable_value_labels
    epoch = None if spss else SAS_EPOCH  # SPSS counts seconds, which are known by their size
    return from_frame(frame, source.wanted, source.name, labels=labels, dates=dates, epoch=epoch)


def _iconv_name(encoding: str) -> str:
    """pyreadstat takes iconv's names of encodings, and refuses many of Python's, such as latin-1."""
    with suppress(LookupError):  # it may be a name that only iconv knows
        encoding = codecs.lookup(encoding).name.replace("_", "-")
    return _ICONV_NAMES.get(encoding, encoding)


def _stata_storage(display: str) -> DateStorage | None:
    """What the numbers count under a display format such as %tq, %-tdCCYY-NN-DD or the older %d."""
    found = re.match(r"%-?(?:t(?=[cCwmqhyb])|t?(?=d))(.)", display)
    return _STATA_DATES[found[1].lower()] if found else None


def _spss_storage(display: str) -> DateStorage | None:
    """Every date format of SPSS counts seconds, whatever it shows."""
    return DateStorage(SPSS_EPOCH, "s") if _is_format(_SPSS_DATES, display) else None


def _sas_storage(display: str, column: pd.Series) -> DateStorage | None:
    """SAS counts seconds under a datetime format, and days under a date format."""
    if _is_format(_SAS_TIMES, display):
        return DateStorage(SAS_EPOCH, "s")
    is_date = _is_format(_SAS_DATES, display)
    if _is_format(_SAS_DATE_PARTS, display):
        # YEAR4. is often put on plain years by mistake. As dates, they would all be days of 1965.
        known = column[column > 0]
        is_date = known.empty or known.max() > min(2200, known.min() + 199)
    return DateStorage(SAS_EPOCH, "D") if is_date else None


def _is_format(names: str, display: str) -> bool:
    """Whether a display format is one of the pattern `names`, with any width, as YYQ6. is YYQ."""
    return bool(re.fullmatch(rf"(?i)({names})[\d.]*", display.strip()))


def read_r(source: Source) -> Table:
    """Read a data frame from an .rds file or a workspace."""
    # The parser makes an object of every text cell in the file, which costs as much as a row.
    with source.path.open("rb") as stream:
        blocks = iter(partial(stream.read, BLOCK_BYTES), b"")
        check_rows(
            f"{source.name}, counting each text cell as a row,",
            sum(block.count(_R_STRING) for block in blocks),
        )
    # R stores 1:40000000 in a few bytes, so only the wanted columns are expanded.
    parsed = require("rdata.parser", "surveys").parse_file(source.path, expand_altrep=False)
    top = _RObject.of(parsed.object, replace(source, encoding=source.encoding or parsed.extra.encoding))
    members = top.members()
    frames = {key: columns for key, value in members.items() if (columns := value.members())}
    if "data.frame" in top.classes or (members and not frames):
        frames = {source.name: members}
    readers = {key: partial(_read_r_frame, source, columns) for key, columns in frames.items()}
    return choose(readers, source.name, source.sheet)


def _read_r_frame(source: Source, columns: dict[str, _RObject]) -> Table:
    header = list(columns)
    cells = {}
    labels = {}
    dates = {}
    for key in source.wanted.find(header, source.name).among(header):
        cells[key] = _r_column(columns[key])
        labels[key] = columns[key].labels()
        dates[key] = _r_storage(columns[key], cells[key])
    if len(set(map(len, cells.values()))) > 1:
        raise ValueError(f"{source.name}: the columns differ in length")
    frame = pd.DataFrame(cells)
    return from_frame(frame, source.wanted, source.name, labels=labels, dates=dates, epoch=UNIX_EPOCH)


def _r_column(column: _RObject) -> pd.Series:
    """A column's values, as its R class defines them."""
    classes = column.classes
    if "POSIXlt" in classes:
        year, month, day = (column.members()[field].array() for field in ("year", "mon", "mday"))
        return pd.to_datetime({"year": year + 1900, "month": month + 1, "day": day})
    values = column.array()
    if "factor" in classes:
        values = np.array([None, *column.attribute("levels")])[np.nan_to_num(values).astype(int)]
    if values.dtype == object:
        return pd.Series(values, dtype=object)
    if "integer64" in classes:
        bits = values.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == -(2**63)))
    if "POSIXct" in classes:
        times = pd.Series(pd.to_datetime(values, unit="s", utc=True))
        for zone in filter(None, column.attribute("tzone")):
            return times.dt.tz_convert(zone)
        # The writer's time zone is not stored. Midnight on the first of a month may be the day before in UTC.
        nearest = (times + pd.Timedelta(hours=1)).dt.round("D")
        return nearest if (nearest.dropna().dt.day == 1).all() else times
    if classes & _R_YEAR_CLASSES:
        return pd.Series(np.round(12 * values))  # months since the year 0
    numbers = pd.Series(values)
    # haven keeps the codes that SPSS defines as missing.
    absent = numbers.isin(column.attribute("na_values"))
    if "na_range" in column.attributes:
        absent |= numbers.between(*column.attribute("na_range"))
    return numbers.mask(absent).astype(float if column.kind in ("REAL", "compact_realseq") else "Int64")


def _r_storage(column: _RObject, values: pd.Series) -> DateStorage | None:
    """What the numbers from `_r_column` count, if they are dates."""
    if column.classes & _R_DAY_CLASSES:
        return DateStorage(UNIX_EPOCH, "D")
    if column.classes & _R_YEAR_CLASSES:
        return DateStorage("0000", "M")
    # haven leaves as numbers the dates whose format it does not know, and records that format.
    stata, spss, sas = ("".join(column.attribute(f"format.{name}")) for name in ("stata", "spss", "sas"))
    return _stata_storage(stata) or _spss_storage(spss) or _sas_storage(sas, values)


@dataclass(frozen=True)
class _RObject:
    """A node of rdata's syntax tree. rdata's own conversion would drop labels, and expand every column.

    Attributes:
        kind: Its type in R, such as "REAL" or "VEC". A compact vector (ALTREP) has the name of its class.
        content: The node's value: an array, a list of nodes, or a compact vector's state.
        attributes: The nodes of its R attributes, by name.
    """

    kind: str
    content: Any
    attributes: dict[str, Any]
    source: Source

    @classmethod
    def of(cls, node: Any, source: Source) -> _RObject:
        node = _resolved(node)
        kind = node.info.type.name
        content = node if kind == "LIST" else node.value
        attributes = node.attributes
        if kind == "ALTREP":
            description, state, attributes = content
            kind = _resolved(description.value[0]).value.value.decode()
            content = state.value
            if kind.startswith("wrap_"):
                return replace(cls.of(content[0], source), attributes=dict(_pairs(attributes, source)))
        return cls(kind, content, dict(_pairs(attributes, source)), source)

    def attribute(self, name: str) -> Any:
        """The attribute's values, or none if it is absent."""
        return _RObject.of(self.attributes[name], self.source).array() if name in self.attributes else ()

    @property
    def classes(self) -> set[str]:
        return set(self.attribute("class"))

    def members(self) -> dict[str, _RObject]:
        """The objects of a workspace, or the elements of a named list such as a data frame."""
        pairs: Any = ()
        if self.kind == "LIST":
            pairs = _pairs(self.content, self.source)
        elif self.kind == "VEC":
            pairs = zip(self.attribute("names"), self.content, strict=False)
        return {str(key): _RObject.of(value, self.source) for key, value in pairs}

    def labels(self) -> dict[float, str]:
        """The value labels that haven keeps."""
        if "labels" not in self.attributes:
            return {}
        codes = _RObject.of(self.attributes["labels"], self.source)
        return dict(zip(codes.array(), codes.attribute("names"), strict=False))

    def array(self) -> Array:
        """The vector as floats, with NaN for NA, or as objects that are text or None."""
        if self.kind.startswith("compact_"):
            length, first, step = self.content
            check_rows(self.source.name, length)
            return np.asarray(first + step * np.arange(length))
        if self.kind == "deferred_string":  # as.character of numbers
            numbers = pd.Series(_RObject.of(self.content[0], self.source).array())
            return np.array(numbers.map("{:.15g}".format, na_action="ignore"), dtype=object)
        if self.kind == "STR":
            return np.array([_r_text(string, self.source) for string in self.content], dtype=object)
        if self.kind in ("LGL", "INT", "REAL"):
            return np.asarray(np.ma.filled(self.content.astype(float), np.nan))
        raise ValueError(
            f"{self.source.name}: a column holds objects of R's type {shown(self.kind)}, not values"
        )


def _resolved(node: Any) -> Any:
    """The node itself, or the one that it refers to."""
    return node.referenced_object or node


def _pairs(node: Any, source: Source) -> Iterator[tuple[Any, Any]]:
    """The names and nodes in one of R's linked lists."""
    while node and node.info.type.name == "LIST":
        yield node.tag and _r_text(_resolved(node.tag).value, source), node.value[0]
        node = node.value[1]


def _r_text(string: Any, source: Source) -> Any:
    """A string node's text, or None for NA. Bytes that do not decode stay distinct, so two ids stay two."""
    flags = string.info.gp
    encoding = "utf-8" if flags & _R_UTF8 else "cp1252" if flags & _R_LATIN1 else source.encoding or "utf-8"
    return None if string.value is None else string.value.decode(encoding, "backslashreplace")
