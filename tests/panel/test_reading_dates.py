"""A panel gives the same periods however its file stores the dates."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from openpyxl import Workbook
from test_panel_files import COLUMNS, survey
from test_reading_formats import InR

from ham_env.panel import read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SURVEY = survey(12, 8)
WAVE = (SURVEY.year - 2001).to_numpy()
# The months in a period, and what the report says of 8 such periods from 2001.
FREQUENCIES = {
    1: ("1 month", "2001-01", "2001-08"),
    3: ("1 quarter", "2001Q1", "2002Q4"),
    6: ("2 quarters", "2001Q1", "2004Q3"),
    12: ("1 year", "2001", "2008"),
}


def dates(months):
    return (np.datetime64("2001-01") + months * WAVE).astype("datetime64[s]")


def since(epoch, months, unit):
    return (dates(months) - np.datetime64(epoch)) / np.timedelta64(1, unit)


def assert_periods(source, months, **options):
    panel = read_panel(source, **COLUMNS, **options)
    report = panel.report
    assert (report["period"], report["first_period"], report["last_period"]) == FREQUENCIES[months]
    assert panel.periods_per_year == pytest.approx(12 / months) and np.array_equal(panel.time, WAVE)


def write(writer, numbers, display):
    frame = SURVEY.assign(year=numbers).rename(columns=str.upper)  # as portable files have them
    writer(frame, "panel", variable_format={"YEAR": display} if display else None)
    return "panel"


@pytest.mark.parametrize("writer", [pyreadstat.write_sav, pyreadstat.write_por])
@pytest.mark.parametrize(
    "display", ["QYR8", "MOYR8", "WKYR10", "ADATE10", "EDATE10", "JDATE7", "SDATE10", "DATE11", "DATETIME20"]
)
def test_spss(writer, display):
    assert_periods(write(writer, since("1582-10-14", 3, "s"), display), 3)


@pytest.mark.parametrize(
    ("display", "months", "unit"),
    [
        *((display, 12, "D") for display in ("YEAR4.", "YEAR2.", "DATE9.", "WORDDATE18.", "JULIAN7.", None)),
        *((display, 3, "D") for display in ("YYQ6.", "YYQC6.", "YYQR8.", "QTR1.", "E8601DA10.")),
        *((display, 1, "D") for display in ("MONYY7.", "YYMMN6.", "MMYYS7.", "YYMON7.", "NLDATE20.")),
        *((display, 3, "s") for display in ("DATETIME20.", "DTYYQC6.", "DTMONYY7.", "E8601DT19.")),
    ],
)
def test_sas(display, months, unit):
    assert_periods(write(pyreadstat.write_xport, since("1960-01-01", months, unit), display), months)


def test_plain_years_with_a_date_format():
    assert_periods(write(pyreadstat.write_xport, SURVEY.year, "YEAR4."), 12)


@pytest.mark.parametrize("align", ["%", "%-"])
@pytest.mark.parametrize(
    ("display", "months", "numbers"),
    [
        ("ty", 12, 2001 + WAVE),
        ("th", 6, 82 + WAVE),
        ("tq", 3, 164 + WAVE),
        ("tqCCYY!qq", 3, 164 + WAVE),
        ("tm", 1, 492 + WAVE),
        ("tw", 3, 41 * 52 + 13 * WAVE),
        ("td", 3, since("1960-01-01", 3, "D")),
        ("dD_m_Y", 3, since("1960-01-01", 3, "D")),
        ("tc", 3, since("1960-01-01", 3, "ms")),
        ("tC", 3, since("1960-01-01", 3, "ms") + 22_000),
    ],
)
def test_stata(align, display, months, numbers):
    assert_periods(write(pyreadstat.write_dta, numbers, align + display), months)


def test_stata_times_in_single_precision():
    SURVEY.assign(year=since("1960-01-01", 1, "ms").astype("float32")).to_stata("panel", write_index=False)
    with open("panel", "r+b") as file:
        content = file.read().replace(b"%9.0g", b"%tc\0\0")
        file.seek(0)
        file.write(content)
    assert_periods("panel", 1)


@pytest.mark.parametrize("weeks", [8, 330])
def test_stata_weeks_across_new_year(weeks):
    frame = survey(3, weeks).assign(year=lambda x: x.year - 2001 + 41 * 52 - 4)
    pyreadstat.write_dta(frame, "panel", variable_format={"year": "%tw"})
    panel = read_panel("panel", **COLUMNS)
    assert panel.report["period"] == "7 days" and np.array_equal(panel.time, frame.year - frame.year.min())


def test_codes_and_business_days_are_not_dates():
    frame = pd.concat([SURVEY.assign(year=164 + WAVE), SURVEY[:1].assign(year=-9)])
    pyreadstat.write_dta(frame, "panel", variable_format={"year": "%tq"})
    assert_periods("panel", 3, missing=-9)
    pyreadstat.write_dta(frame.replace(-9, 999_999), "panel", variable_format={"year": "%tq"})
    with pytest.raises(ValueError, match=r"row 97: .* is not a date.*--missing"):
        read_panel("panel", **COLUMNS)
    with pytest.raises(ValueError, match="business calendar"):
        read_panel(write(pyreadstat.write_dta, 2000 + WAVE, "%tbsimple"), **COLUMNS)


def classed(values, *classes, **attributes):
    return InR(values, **{"class": np.array(classes)}, **attributes)


def in_zone(zone):
    return pd.DatetimeIndex(dates(3)).tz_localize(zone).as_unit("s").asi8.astype(float)


def fields(**values):
    return classed(list(values.values()), "POSIXlt", "POSIXt", names=np.array(list(values)))


@pytest.mark.parametrize(
    ("column", "months"),
    [
        (classed(since("1970-01-01", 3, "D"), "Date"), 3),
        (classed(since("1970-01-01", 3, "D").astype("int32"), "IDate", "Date"), 3),
        (classed(since("1970-01-01", 3, "D"), "yearquarter", "vctrs_vctr"), 3),
        (classed(in_zone("Asia/Tokyo"), "POSIXct", "POSIXt", tzone="Asia/Tokyo"), 3),
        (classed(in_zone("Europe/London"), "POSIXct", "POSIXt", tzone=""), 3),
        (classed(in_zone("Europe/Berlin"), "POSIXct", "POSIXt"), 3),
        (fields(mday=1.0 + 0 * WAVE, mon=1.0 * WAVE, year=101.0 + 0 * WAVE), 1),
        (classed(2001 + WAVE / 4, "yearqtr"), 3),
        (classed(2001 + WAVE / 12, "yearmon"), 1),
        (InR(164.0 + WAVE, format_stata="%tq"), 3),
        (InR(since("1582-10-14", 3, "s"), format_spss="QYR8"), 3),
        (InR(since("1960-01-01", 12, "D"), format_sas="YEAR4"), 12),
    ],
)
def test_r(column, months):
    columns = [SURVEY.id.to_numpy(dtype="int32"), column, SURVEY.income.to_numpy(dtype=float)]
    frame = classed(columns, "data.frame", names=np.array(list(SURVEY)))
    rdata.write_rds("panel", frame, constructor_dict={InR: InR.convert})
    assert_periods("panel", months)


@pytest.mark.parametrize("save", [pq.write_table, pyarrow.feather.write_feather])
def test_arrow(save):
    times = pa.array(dates(3))
    columns = [times.cast(kind) for kind in (pa.date32(), pa.date64(), pa.timestamp("ns"))]
    for column in (*columns, columns[0].dictionary_encode()):
        save(pa.table({"id": SURVEY.id, "year": column, "income": SURVEY.income}), "panel")
        assert_periods("panel", 3)
    for months, unit in ((1, "M"), (3, "Q"), (12, "Y")):
        save(pa.table(SURVEY.assign(year=pd.DatetimeIndex(dates(months)).to_period(unit))), "panel")
        assert_periods("panel", months)


@pytest.mark.parametrize("epoch", ["1899-12-30", "1904-01-01"])
@pytest.mark.parametrize("display", ["yyyy", "mmm-yy", "[$-409]mmmm\\ yyyy;@"])
def test_excel(epoch, display):
    book = Workbook()
    book.epoch = pd.Timestamp(epoch).to_pydatetime()
    book.active.append(list(SURVEY))
    for number, row in enumerate(SURVEY.assign(year=since(epoch, 3, "D")).to_numpy().tolist(), start=2):
        book.active.append(row)
        book.active.cell(number, 2).number_format = display
    book.save("panel")
    assert_periods("panel", 3)


def test_dates_and_times_as_one_number():
    stamps = pd.DatetimeIndex(dates(12)).strftime("%Y%m%d0930").astype(int)
    assert_periods(SURVEY.assign(year=stamps), 12)


@pytest.mark.parametrize(("epoch", "unit"), [("1582-10-14", "s"), ("1970-01-01", "s"), ("1970-01-01", "ms")])
def test_timestamps_that_lost_their_format(epoch, unit):
    SURVEY.assign(year=since(epoch, 3, unit).astype(int)).to_csv("panel")
    with pytest.warns(UserWarning, match=f"seconds since {epoch}"):
        assert_periods("panel", 3)
