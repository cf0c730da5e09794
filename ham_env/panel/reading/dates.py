"""One period label at a time: a number, or the date on which the period falls."""

from __future__ import annotations

import re
from datetime import date, timedelta
from functools import partial

import numpy as np

from ham_env.panel.reading.stored_dates import SPSS_EPOCH, UNIX_EPOCH, DateStorage

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?$")
_EXCEL_EPOCH = date(1899, 12, 30)
_WAVE = "wave|welle|round|sweep|survey"
_MONTHS_IN = {"q": 3, "t": 3, "h": 6, "s": 6, "m": 1}


def as_number(label: str) -> float | None:
    """2001, "2001.0", "2,001", "wave 3" and "FY2001" are numbers."""
    if re.fullmatch(r"[12][,' ]\d{3}(\.0+)?|[12]\.\d{3}(,0+)?", label):
        return float(label[0] + label[2:5])
    found = re.fullmatch(r"(?:(?:wave|round|year|period|fy|w|y|t)[ _]?)?(-?\d{1,15}(?:[.,]\d+)?)", label)
    return float(found[1].replace(",", ".")) if found else None


def as_split_year(label: str) -> int | None:
    """The first year of a tax year such as "2001/02" or "2001-2002"."""
    found = re.fullmatch(r"(?:fy ?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})", label)
    return int(found[1]) if found and (int(found[2]) - int(found[1])) % 100 == 1 else None


def as_date(label: str, day_first: bool) -> date | None:
    try:
        return date(*_year_month_day(_CLOCK.sub("", label), day_first))
    except ValueError:
        return None


def as_waves(labels: list[str]) -> list[int] | None:
    """The years or numbers in a column of names such as "Wave 3 (2005)", "3. Welle 3" or "c"."""
    if all(re.fullmatch("(wave )?[a-z]", label) for label in labels):
        return [ord(label[-1]) - ord("a") + 1 for label in labels]
    if len({re.sub(r"\d+(st|nd|rd|th)?", "0", label) for label in labels}) > 1:
        return None
    found = [[int(digits) for digits in re.findall(r"\d{1,9}", label)] for label in labels]
    if any(len(set(numbers)) != 1 for numbers in found) and not re.search(_WAVE, labels[0]):
        return None
    varying = [list(place) for place in zip(*found, strict=False) if len(set(place)) == len(labels)]
    years = [place for place in varying if 1800 <= min(place) <= max(place) <= 2200]
    return next(iter(years or varying), None)


def are_periods(labels: list[str]) -> bool:
    readers = (as_number, as_split_year, partial(as_date, day_first=True), partial(as_date, day_first=False))
    return any(None not in map(read, labels) for read in readers) or as_waves(labels) is not None


def _year_month_day(label: str, day_first: bool) -> tuple[int, int, int]:
    label = re.sub("[年月]", "-", label).rstrip("-日")
    if found := re.fullmatch(r"(\d{4})[-/. ](\d\d?)(?:[-/. ](\d\d?))?", label):
        return int(found[1]), int(found[2]), int(found[3] or 1)
    if found := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)", label):
        day, month = (found[1], found[2]) if day_first else (found[2], found[1])
        return full_year(found[3]), int(month), int(day)
    if found := re.fullmatch(r"(\d\d?)[-/.](\d{4})", label):
        return int(found[2]), int(found[1]), 1
    for pattern in (
        r"(?P<year>\d{4}|\d\d)[-/:._ ]?(?P<unit>[qthsm])(?P<part>\d\d?)",
        r"(?P<unit>[qthsm])(?P<part>\d)[-/:._ ']*(?P<year>\d{4}|\d\d)",
        r"(?P<part>\d)(?P<unit>[qh])[-/ ]?(?P<year>\d{4}|\d\d)",
    ):
        if found := re.fullmatch(pattern, label):
            return full_year(found["year"]), (int(found["part"]) - 1) * _MONTHS_IN[found["unit"]] + 1, 1

    # "Jan 2001", "31jan2001", "January 31st, 2001", "Monday, 1 January 2001", "2001-Jan-31"
    label = re.sub(r"^[a-z]+day,? |(?<=\d)(st|nd|rd|th)\b", "", label)
    (word,) = re.findall(r"[^\W\d_]+", label)
    (number,) = (i + 1 for i, full in enumerate(_MONTHS) if len(word) >= 3 and full.startswith(word))
    *days, year = sorted(re.findall(r"\d+", label), key=len)
    if len(days) > 1 or len(year) not in (2, 4):
        raise ValueError(label)
    return full_year(year), number, int(days[0]) if days else 1


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= 50 else 2000)


def unpack_dates(numbers: list[float], epoch: date | None) -> list[date] | None:
    """The dates behind a column of numbers such as 20011231, 200112, 20014, 2001.4 or 2001.75.

    `epoch` is day 0 in the program that wrote the numbers, if that is known.
    """
    labels = [f"{number:.4f}".rstrip("0").rstrip(".") for number in numbers]
    year = r"((?:19|20)\d\d)"
    for pattern, form in (
        (year + r"(\d\d)(\d\d)(?:\d{4}|\d{6})?", r"\1-\2-\3"),
        (year + r"(\d\d)", r"\1-\2"),
        (year + r"\.?([1-4])", r"\1q\2"),
    ):
        if all(re.fullmatch(pattern, label) for label in labels):
            dates = [as_date(re.sub(pattern, form, label), False) for label in labels]
            if None not in dates:
                return [day for day in dates if day]
    months = [12 * number for number in numbers]
    if any(number % 1 for number in numbers) and all(
        12_000 < month < 36_000 and abs(month - round(month)) < 0.05 for month in months
    ):
        return [date(round(month) // 12, round(month) % 12 + 1, 1) for month in months]
    # Dates that have lost their format are counts of days.
    if not -20_000 < min(numbers) <= max(numbers) - 28 < 60_000:
        return None
    origin = epoch if epoch and epoch != SPSS_EPOCH else _EXCEL_EPOCH
    days = [origin + timedelta(int(number)) for number in numbers]
    # Smaller counts could be wave numbers, unless they all fall on the first of a month.
    return days if min(numbers) > 10_000 or (len(days) > 2 and all(day.day == 1 for day in days)) else None


def unpack_timestamps(numbers: list[float], epoch: date | None) -> tuple[list[date], str] | None:
    """The dates behind a column of large numbers that count seconds or milliseconds, and how they count."""
    if max(numbers) - min(numbers) < 86_400 or not 1e8 < (largest := max(map(abs, numbers))) < 5e12:
        return None
    unit, origin = "second", epoch if epoch and epoch != SPSS_EPOCH else UNIX_EPOCH
    if 1e10 < min(numbers) <= largest < 1.7e10:  # from 1900 to 2120
        origin = SPSS_EPOCH
    elif largest > 5e9:
        unit = "millisecond"
    days = DateStorage(unit, origin).days(np.array(numbers))
    return [UNIX_EPOCH + timedelta(day) for day in days.tolist()], f"{unit}s since {origin}"
