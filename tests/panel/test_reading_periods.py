"""The model's period, and interviews that lie on no grid."""

import numpy as np
import pandas as pd
import pytest
from test_panel_files import COLUMNS, assert_same, survey

from ham_env.panel import read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SURVEY = survey()
WAVE = SURVEY.year.to_numpy() - 2001


def timed(labels, **options):
    return read_panel(SURVEY.assign(year=np.array(labels)[WAVE]), **COLUMNS, **options)


@pytest.mark.parametrize(
    ("labels", "time", "per_year"),
    [
        (range(2001, 2017, 2), range(8), 0.5),
        ([1995, 1996, 1997, 1999, 2001, 2003, 2005, 2007], [0, 1, 2, 4, 6, 8, 10, 12], 1),
        ([1989, 1991, 1993, 1995, 1998, 2000, 2002, 2004], [0, 2, 4, 6, 9, 11, 13, 15], 1),
        ([1990, 1992, 1994, 1998, 2002, 2006, 2010, 2020], [0, 1, 2, 4, 6, 8, 10, 15], 0.5),
        ([68, 69, 70, 71, 73, 75, 77, 78], [0, 1, 2, 3, 5, 7, 9, 10], 1),
        ([95, 97, 99, 1, 3, 5, 7, 9], range(8), 0.5),
        ([f"{2001 + i // 4}Q{i % 4 + 1}" for i in range(8)], range(8), 4),
        ([f"2001-{month:02}" for month in (1, 2, 3, 4, 5, 6, 9, 12)], [0, 1, 2, 3, 4, 5, 8, 11], 12),
    ],
)
def test_rhythms_lose_no_moves(labels, time, per_year):
    panel = timed(labels)
    assert np.array_equal(panel.time, np.array(time)[WAVE])
    assert (panel.periods_per_year, panel.report["moves"]) == (per_year, 2100)
    assert len(panel.moves) == 2100 - panel.report["gaps"] == 300 * (np.diff(time) == 1).sum()


def test_one_short_step_among_many_long_ones():
    frame = survey(50, 30)
    frame["year"] = np.maximum(2 * frame.year - 2002, 2001)
    assert read_panel(frame, **COLUMNS).report["moves"] == 50 * 29


def test_a_given_period():
    with pytest.warns(UserWarning, match="--periods-per-year"):
        assert timed(range(8)).periods_per_year == 1
    assert timed(range(8), periods_per_year=0.5).report["periods_per_year"] == 0.5
    assert timed(range(2001, 2017, 2), periods_per_year=1).time[:3].tolist() == [0, 2, 4]
    with pytest.warns(UserWarning, match="says that a period is 1 year, but"):
        assert_same(SURVEY, SURVEY, periods_per_year=4)
    with pytest.warns(UserWarning, match=r"between two periods \(300\)"):
        assert timed([1996, *range(1997, 2011, 2)], periods_per_year=0.5).report["moves"] == 1800
    for bad in (0, -1, "4", np.nan):
        with pytest.raises(ValueError, match="--periods-per-year"):
            timed(range(8), periods_per_year=bad)


@pytest.mark.parametrize(
    ("days", "start", "seasons", "jitter"),
    [
        (365.25, "2001-01-02", 0, 360),  # any day of the calendar year
        (365.25, "2001-09-01", 0, 270),  # autumn to spring
        (365.25, "2001-12-15", 0, 30),
        (365.25, "2001-01-01", 330, 60),  # all year, each household in its own season
        (730.5, "2001-03-01", 0, 340),
        (182.6, "2001-03-01", 0, 70),
        (121.75, "2001-01-15", 0, 40),
        (91.3, "2001-03-15", 0, 35),
        (30.44, "2001-01-27", 0, 8),
        (7, "2001-01-01", 0, 3),
    ],
)
def test_interview_dates(days, start, seasons, jitter):
    rng = np.random.default_rng(0)
    offsets = days * WAVE + seasons * rng.random(300)[SURVEY.id] + jitter * rng.random(len(WAVE))
    frame = SURVEY.assign(year=(pd.Timestamp(start) + pd.to_timedelta(offsets, "D")).strftime("%Y-%m-%d"))
    serial = frame.assign(year=(pd.to_datetime(frame.year) - pd.Timestamp("1899-12-30")).dt.days)
    assert np.array_equal(read_panel(serial, **COLUMNS).time, read_panel(frame, **COLUMNS).time)
    kept = rng.random(len(WAVE)) < 0.9
    for rows in (slice(None), kept):
        panel = read_panel(frame[rows], **COLUMNS)
        assert panel.periods_per_year == pytest.approx(365.25 / days, rel=0.01)
        assert (panel.time == WAVE[rows]).mean() > (0.99 if seasons else 0.9999)


def test_two_interviews_in_one_wave():
    frame = SURVEY.assign(year=SURVEY.year.astype(str) + "-06-01")
    frame.loc[1, "year"] = "2001-06-08"
    with pytest.raises(ValueError, match="appears twice in period 2001"):
        read_panel(frame, **COLUMNS)
