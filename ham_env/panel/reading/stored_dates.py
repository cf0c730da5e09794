"""Dates that Stata, SPSS, SAS and R store as numbers. Only a column's format says what the numbers count."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from ham_env.checks import Array

SPSS_EPOCH = date(1582, 10, 14)
SAS_EPOCH = STATA_EPOCH = date(1960, 1, 1)
UNIX_EPOCH = date(1970, 1, 1)

_IN_A_DAY = {"day": 1, "second": 86_400, "millisecond": 86_400_000}
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_STATA_UNITS = {
    **{"c": "millisecond", "C": "millisecond", "d": "day", "w": "week", "m": "month"},
    **{"q": "quarter", "h": "half", "b": "business day"},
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


@dataclass(frozen=True)
class DateStorage:
    """The numbers count `unit`s from `epoch`. With no epoch, they count from January of the year 0."""

    unit: str
    epoch: date | None

    def days(self, numbers: Array) -> Array:
        """Days since 1970, as floats. NaN stays NaN, and a number that is no date becomes infinite."""
        if self.unit == "millisecond" and numbers.dtype == np.float32:
            # Single precision is off by up to a minute, which would put midnight on the day before.
            numbers = numbers.astype(float) + np.abs(np.spacing(numbers)) / 2
        numbers = numbers.astype(float)
        if self.unit in _IN_A_DAY and self.epoch:
            days = np.floor(numbers / _IN_A_DAY[self.unit]) + (self.epoch - UNIX_EPOCH).days
        else:
            count = np.floor(np.nan_to_num(numbers).clip(-1e7, 1e7)).astype(np.int64)
            # Stata's year has 52 weeks, of which the last is longer.
            weekly = self.unit == "week"
            months = count // 52 * 12 if weekly else count * _MONTHS_IN[self.unit]
            months += 12 * ((self.epoch.year if self.epoch else 0) - UNIX_EPOCH.year)
            first = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
            days = np.where(np.isnan(numbers), np.nan, first + weekly * 7 * (count % 52))
        outside = (days < (date.min - UNIX_EPOCH).days) | (days > (date.max - UNIX_EPOCH).days)
        return np.asarray(np.where(outside, np.inf, days))


def stata_storage(display: str) -> DateStorage | None:
    """For a display format such as %tq, %-tdCCYY-NN-DD or the older %d."""
    found = re.match(r"%-?(?:t([cCdwmqhyb])|d)", display)
    if not found:
        return None
    if found[1] == "y":
        return DateStorage("year", None)
    return DateStorage(_STATA_UNITS[found[1] or "d"], STATA_EPOCH)


def spss_storage(display: str) -> DateStorage | None:
    """Every date format of SPSS counts seconds, whatever it shows."""
    return DateStorage("second", SPSS_EPOCH) if re.fullmatch(_SPSS_DATES, _name(display)) else None


def sas_storage(display: str, numbers: Array) -> DateStorage | None:
    name = _name(display)
    if re.fullmatch(_SAS_TIMES, name):
        return DateStorage("second", SAS_EPOCH)
    if re.fullmatch(_SAS_DATE_PARTS, name):
        # YEAR4. is often put on plain years by mistake. As dates, they would all be days of 1965.
        known = numbers[numbers > 0]
        plain = len(known) and known.max() <= 2200 and np.ptp(known) < 200
        return None if plain else DateStorage("day", SAS_EPOCH)
    return DateStorage("day", SAS_EPOCH) if re.fullmatch(_SAS_DATES, name) else None


def _name(display: str) -> str:
    """A format without its width: YYQ for YYQ6. and E8601DT for E8601DT19.3."""
    return display.strip().upper().rstrip("0123456789.")
