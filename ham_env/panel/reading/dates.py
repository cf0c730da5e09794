"""What one label or stored number says about its date. Labels are in lower case, with single spaces."""

from __future__ import annotations

import re
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ham_env.checks import Array

# The days from which programs count.
SPSS_EPOCH = "1582-10-14"
EXCEL_EPOCH = "1899-12-30"
SAS_EPOCH = "1960-01-01"  # and Stata's
UNIX_EPOCH = "1970-01-01"  # and R's

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = r"[t ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?$"
_MONTHS_IN = {"q": 3, "t": 3, "h": 6, "s": 6, "m": 1}  # a quarter or trimestre, a half or semester, a month


class DateStorage(NamedTuple):
    """How a program stores dates: as the number of `unit`s since `epoch`.

    The unit is one of NumPy's, such as "s", "D" or "3M", or else Stata's "week".
    """

    epoch: str
    unit: str

    def dates(self, stored: ArrayLike) -> Array:
        """The days that these numbers stand for, as `datetime64`. NaN gives NaT."""
        numbers = np.asarray(stored)
        if numbers.dtype == np.float32:
            # Single precision is off by up to a minute, which would put midnight on the day before.
            numbers = numbers.astype(float) + np.abs(np.spacing(numbers)) / 2
        numbers = np.floor(numbers)
        if self.unit == "week":  # Stata's year has 52 weeks, of which the last is longer
            years, weeks = np.divmod(numbers, 52)
            return np.asarray(DateStorage(self.epoch, "Y").dates(years) + weeks.astype("timedelta64[W]"))
        times = np.datetime64(self.epoch) + numbers.astype(f"timedelta64[{self.unit}]")
        return np.asarray(times, "datetime64[D]")


def as_number(label: str) -> float | None:
    """The number in a label such as "2001", "2001.0", "2,001", "wave 3" or "fy2001"."""
    label = re.sub(r"^([12])(?:[,' ](\d{3})(?:\.0+)?|\.(\d{3})(?:,0+)?)$", r"\1\2\3", label)
    found = re.fullmatch(r"(?:(?:wave|round|year|period|fy|w|y|t)[ _]?)?(-?\d{1,15}(?:[.,]\d+)?)", label)
    return float(found[1].replace(",", ".")) if found else None


def as_split_year(label: str) -> int | None:
    """The first year of a tax year such as "2001/02" or "2001-2002"."""
    found = re.fullmatch(r"(?:fy ?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})", label)
    return int(found[1]) if found and (int(found[2]) - int(found[1])) % 100 == 1 else None


def as_date(label: str, day_first: bool) -> date | None:
    """The first day of the date, month, quarter or half-year that a label names."""
    try:
        return _parse_date(re.sub(_CLOCK, "", label), day_first)
    except ValueError:
        return None


def as_waves(labels: list[str]) -> list[int] | None:
    """The years or numbers in a column of distinct names, such as "wave 3 (2005)", "3. welle 3" or "c"."""
    if all(re.fullmatch("(wave )?[a-z]", label) for label in labels):
        return [ord(label[-1]) - ord("a") + 1 for label in labels]
    if len({re.sub(r"\d+(st|nd|rd|th)?", "0", label) for label in labels}) > 1:
        return None  # the names differ in more than their numbers
    numbers = np.array(
        [re.findall(r"\d+", label) for label in labels], dtype=float
    )  # (labels, numbers in one)
    # Without a word for a wave, a name with several numbers is more likely a date that was not understood.
    if (numbers != numbers[:, :1]).any() and not re.search("wave|welle|round|sweep|survey", labels[0]):
        return None
    varying = [column.astype(int).tolist() for column in numbers.T if len(set(column)) == len(labels)]
    return max(varying, key=lambda column: is_year(column).all(), default=None)


def is_year(numbers: ArrayLike) -> Array:
    """Whether each number could be a calendar year, from 1800 to 2200."""
    return np.asarray(np.abs(np.subtract(numbers, 2000)) <= 200)


def are_periods(labels: list[str]) -> bool:
    """Whether each label is a number or a date, or together they name waves."""
    return bool(as_waves(labels)) or all(
        as_number(label) is not None or as_split_year(label) or as_date(label, True) or as_date(label, False)
        for label in labels
    )


def _parse_date(label: str, day_first: bool) -> date:
    """Raises ValueError if the label is no date."""
    label = re.sub("[年月]", "-", label).rstrip("-日")
    day_and_month = (
        r"(?P<day>\d\d?)[-/.] ?(?P<part>\d\d?)" if day_first else r"(?P<part>\d\d?)[-/.] ?(?P<day>\d\d?)"
    )
    for pattern in (  # a part is a month, unless there is a unit
        r"(?P<year>\d{4})[-/. ](?P<part>\d\d?)(?:[-/. ](?P<day>\d\d?))?",
        day_and_month + r"[-/.] ?(?P<year>\d{4}|\d\d)",
        r"(?P<part>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<year>\d{4}|\d\d)[-/:._ ]?(?P<unit>[qthsm])(?P<part>\d\d?)",
        r"(?P<unit>[qthsm])(?P<part>\d)[-/:._ ']*(?P<year>\d{4}|\d\d)",
        r"(?P<part>\d)(?P<unit>[qh])[-/ ]?(?P<year>\d{4}|\d\d)",
    ):
        if found := re.fullmatch(pattern, label):
            fields = found.groupdict()
            month = (int(fields["part"]) - 1) * _MONTHS_IN[fields.get("unit", "m")] + 1
            return date(full_year(fields["year"]), month, int(fields.get("day") or 1))

    # "Jan 2001", "31jan2001", "January 31st, 2001", "Monday, 1 January 2001", "2001-Jan-31"
    label = re.sub(r"^[a-z]+day,? |(?<=\d)(st|nd|rd|th)\b", "", label)
    (word,) = re.findall(r"[^\W\d_]+", label)
    (month,) = (number for number, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word))
    *days, year = sorted(re.findall(r"\d+", label), key=len)
    if len(days) > 1 or len(year) not in (2, 4):
        raise ValueError(label)
    return date(full_year(year), month, int(days[0]) if days else 1)


def full_year(digits: str) -> int:
    """A year of four digits, or one of two from 1950 to 2049."""
    return int(digits) if len(digits) == 4 else 1950 + (int(digits) - 50) % 100


def unpack_dates(numbers: Array) -> list[date] | None:
    """The dates in a column of numbers such as 20011231, 200112, 20014, 2001.4 or 2001.75."""
    labels = [f"{number:.4f}".rstrip("0").rstrip(".") for number in numbers]
    for pattern, form in (
        (r"(19\d\d|20\d\d)(\d\d)(\d\d)(?:\d{4}|\d{6})?", r"\1-\2-\3"),
        (r"(19\d\d|20\d\d)(\d\d)", r"\1-\2"),
        (r"(19\d\d|20\d\d)\.?([1-4])", r"\1q\2"),
    ):
        matches = filter(None, (re.fullmatch(pattern, label) for label in labels))
        dates = [day for found in matches if (day := as_date(found.expand(form), False))]
        if len(dates) == len(labels):
            return dates
    months = np.round(12 * numbers)
    if (numbers % 1).any() and is_year(numbers).all() and np.abs(12 * numbers - months).max() < 0.05:
        return list(DateStorage("0000", "M").dates(months).tolist())
    return None


def lost_storage(numbers: Array, epoch: str | None) -> DateStorage | None:
    """How a column of numbers counts days or seconds, if they are dates that have lost their format.

    `epoch` is that of the program that wrote the numbers, if it is known.
    """
    largest = np.abs(numbers).max()
    if np.ptp(numbers) >= 86_400 and 1e8 < largest < 5e12:
        if 1e10 < numbers.min() <= largest < 1.7e10:  # from 1900 to 2120
            return DateStorage(SPSS_EPOCH, "s")
        return DateStorage(epoch or UNIX_EPOCH, "ms" if largest > 5e9 else "s")
    if not -20_000 < numbers.min() <= numbers.max() - 28 < 60_000:
        return None
    storage = DateStorage(epoch or EXCEL_EPOCH, "D")
    # Smaller counts could be wave numbers, unless they all fall on the first of a month.
    firsts = len(numbers) > 2 and all(day.day == 1 for day in storage.dates(numbers).tolist())
    return storage if numbers.min() > 10_000 or firsts else None
