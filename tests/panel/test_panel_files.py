"""Every way of saving a panel gives the clean file's answer, or an error that names the place."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ham_env.panel import read_panel
from ham_env.panel.reading.table import MAX_BYTES, MAX_ROWS

COLUMNS = {"id": "id", "time": "year", "income": "income"}
CLEAN = pd.DataFrame(
    {
        "id": np.repeat([2, 9, 10], 3),
        "name": "Müller",
        "year": np.tile([2001, 2002, 2003], 3),
        "income": [950.5, 1200, 31000.25, 1234567.75, 800, 15000, 42000, 7000.5, 2500],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = str.maketrans(",.", ".,")


def survey(households=300, waves=8, seed=3):
    """Yearly from 2001, with persistent incomes in whole dollars."""
    rng = np.random.default_rng(seed)
    logs = lfilter([0.26], [1, -0.85], rng.normal(size=(households, 30 + waves)))[:, 30:]
    household, wave = np.indices(logs.shape).reshape(2, -1)
    return pd.DataFrame(
        {"id": household, "year": 2001 + wave, "income": (4e4 * np.exp(logs.ravel())).astype(int)}
    )


def assert_same(source, frame, **options):
    """`source` reads as the clean, yearly `frame` does."""
    panel = read_panel(source, **(COLUMNS | options))
    np.testing.assert_allclose(
        panel.income, frame.income / frame.groupby("year").income.transform("mean"), 1e-6
    )
    assert np.array_equal(panel.time, frame.year - frame.year.min())
    assert np.array_equal(panel.household, pd.factorize(frame.id)[0])
    return panel


@pytest.fixture
def read(tmp_path):
    def read_text(text, saved_as="utf-8", **options):
        path = tmp_path / "panel.csv"
        path.write_bytes(text.encode(saved_as))
        return read_panel(path, **(COLUMNS | options))

    return read_text


def assert_clean(panel):
    income = CLEAN.income / CLEAN.groupby("year").income.transform("mean")
    unfloored = CLEAN.year != 2001  # the millionaire puts one income of 2001 under the floor
    np.testing.assert_allclose(panel.income[unfloored], income[unfloored], rtol=1e-12)
    np.testing.assert_allclose(panel.income[~unfloored], [0.05, 2.852945, 0.097057], atol=1e-5)
    assert panel.moves.tolist() == [[0, 1], [1, 2], [3, 4], [4, 5], [6, 7], [7, 8]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_encodings_and_separators(read, encoding, separator):
    assert_clean(read(CSV.replace(",", separator).replace("\n", "\r\n"), encoding))


@pytest.mark.parametrize(
    "text",
    [
        'Income; by year, "final\n\nid: household\n' + CSV,
        "sep=,\n" + CSV.replace("\n", "\n\n,,,\n"),
        CSV.replace("id,name,year,income", " ID ,Name,YEAR\u00a0, Income"),
        CSV.replace(",", ", ").rstrip(),
        CSV.replace("Müller", '"Müller,\nHans"'),
        CSV.replace("Müller", "5'11\""),
        CSV.replace("\n", ",\n").replace("income,", "income"),
        CSV.replace("\n2,", "\n002,").replace("\n9,", "\n9.0,", 1),
        CSV.replace("\n2,", "\n999,").replace("\n9,", '\n"1,000",').replace("\n10,", "\n1001,"),
        CSV + "\nSource: a survey\n",
        CSV + "id,name,year,income\n",
        CLEAN.to_csv(quoting=1).replace('","', '", "'),
        CLEAN.to_csv(sep=";", decimal=","),
    ],
)
def test_layouts(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "write",
    [
        "${:,.2f}".format,
        "USD {:,}".format,
        "{:.9E}".format,
        "+{}".format,
        '="{}"'.format,
        lambda x: f"{x:,.2f} €".translate(EUROPEAN),
        lambda x: f"{x:,.2f} kr.".replace(",", "\u202f").replace(".", ",", 1),
        lambda x: f"CHF {x:,.2f}".replace(",", "'"),
    ],
)
def test_numbers(read, write, separator):
    assert_clean(read(CLEAN.assign(income=CLEAN.income.map(write)).to_csv(sep=separator)))


@pytest.mark.parametrize("cell", ["-5", "($5.00)", "−5", "5-", "-$5", "$ -", "0"])
@pytest.mark.filterwarnings("ignore:.*declare them with missing")
def test_losses_and_zeros(read, cell):
    assert_clean(read(CSV.replace("950.5", cell)))


@pytest.mark.parametrize("cell", ["", "NA", ".", ".a", " n/a ", "#N/A", "NaN"])
def test_missing(read, cell):
    panel = read(f"{CSV}2,,2004,{cell}\n{cell},,2004,5\n9,,{cell},5\n")
    assert_clean(panel)
    assert panel.report["dropped"] == {"missing id": 1, "missing period": 1, "missing income": 1}
    assert (panel.report["rows_read"], panel.report["rows_used"]) == (12, 9)


@pytest.mark.parametrize(
    ("labels", "period"),
    [
        ("1999|2001|2003", "2 years"),
        ("2001.0|2,002|FY2003", "1 year"),
        ("1999/00|2000/01|2001/02", "1 year"),
        ("wave 9|wave 10|wave 11", "1 wave"),
        ("2001Q4|2002-q1|Q2 2002", "1 quarter"),
        ("2001.75|2002|2002.25", "1 quarter"),
        ("20014|20021|20022", "1 quarter"),
        ("2001H2|2002H1|2002H2", "2 quarters"),
        ("200111|200112|200201", "1 month"),
        ("2001m11|2001-12|Jan 2002", "1 month"),
        ("2001-12-31|2002-12-31 00:00:00|2003-12-31T00:00:00Z", "1 year"),
        ("20010315|20020502|20030120", "1 year"),
        ("31.12.2001|31.03.2002|30.06.2002", "1 quarter"),
        ("12/31/99|1/31/00|2/29/00", "1 month"),
        ("01/07/2001|01/07/2002|01/07/2003", "1 year"),
        ("01/10/2001|01/01/2002|01/04/2002", "1 quarter"),
        ("31dec2001|March 31st, 2002|30-Jun-02", "1 quarter"),
        ("36892|37257|37622", "1 year"),
        ("2001-12-24|2001-12-31|2002-01-07", "7 days"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*numbers the waves", "ignore:Dates were read")
def test_periods(read, labels, period):
    panel = read(CLEAN.assign(year=labels.split("|") * 3).to_csv())
    assert_clean(panel)
    assert panel.report["period"] == period


def test_ambiguous_dates(read):
    text = CLEAN.assign(year=["01/02/2001", "01/03/2001", "01/04/2001"] * 3).to_csv(index=False)
    with pytest.raises(ValueError, match=r"line 2: .*2001-02-01 or 2001-01-02.*--day-first"):
        read(text)
    assert read(text, day_first=True).report["period"] == "1 month"
    assert read(text, day_first=False).report["period"] == "1 day"


@pytest.mark.filterwarnings("ignore:.*numbers the waves")
def test_ambiguous_numbers(read):
    text = "id;year;income\n1;1;500\n1;2;500\n2;1;1.500\n2;2;1.500\n"
    with pytest.raises(ValueError, match=r"line 4: '1\.500' .* could be 1\.5 or 1500.*--decimal"):
        read(text)
    assert read(text, decimal=",").income == pytest.approx([0.5, 0.5, 1.5, 1.5])
    assert read(text, decimal=".", floor=0).income[2] == pytest.approx(3 / 501.5)
    assert read(text.replace(";500", ";4.500")).income == pytest.approx([1.5, 1.5, 0.5, 0.5])
    logs = read(text.replace(";500", ";2").replace(".", ","), log_income=True).income
    assert np.log(logs[0] / logs[2]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Title\n\n" + CSV + "\n9,,2002,5\n",
            "line 8 and line 14: household '9' appears twice in period 2002",
        ),
        (CSV.replace("800.0", "8oo"), "line 6: '8oo' in column 'income' is not a number"),
        (CSV.replace("Müller", '"a\nb"').replace("800.0", "45k"), "line 10: '45k'"),
        (CSV.replace("800.0", "\x1b[2J"), r"'\\x1b\[2J'"),
        (CSV.replace("800.0", "inf"), "line 6: .* not a finite number"),
        (CSV.replace("800.0", '"800,5"'), "line 6: .* a different decimal mark from '950.5' in line 2"),
        (CSV.replace("800.0", "$800").replace("2500.0", "€2500"), "line 10: .* a different currency"),
        (CSV.replace("1200.0", "1,200.0"), "line 3: .* has 5 cells and the header has 4"),
        (CSV.replace("800.0", '"800'), "line 6: a quote is never closed"),
        (CSV.replace("2002", "soon"), "line 3: 'soon' in column 'year' is not a period"),
        (CSV.replace("2002", "2002Q1"), "line 2: .* other rows hold dates"),
        ("Title\n" + CSV.replace("income", "pay"), "no column 'income'.* are: 'id', 'name', 'year', 'pay'"),
        (CSV.replace("name", "income"), "columns 2 and 4 are both called 'income'"),
        ("", "is empty"),
        ("id,year,income\n", "no rows"),
        ("id,year,income\n1,2001,NA\n", r"no usable rows \(missing income: 1\)"),
        ("id,year,income\n1,2001,5\n2,2002,5\n", "no household with an income in two periods"),
    ],
)
def test_errors(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_excel(tmp_path):
    path = tmp_path / "panel.xlsx"
    typed = CLEAN.astype(object).assign(year=pd.to_datetime(CLEAN.year.astype(str)))
    typed.loc[1, ["id", "income"]] = ["2", "$1,200.00"]
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About")
        typed.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "A title"
    assert_clean(read_panel(path, **COLUMNS))

    with pd.ExcelWriter(path, mode="a") as book:
        typed.replace(800, "none given").to_excel(book, sheet_name="Draft", index=False)
    with pytest.raises(ValueError, match=r"both 'Data' and 'Draft'.*--sheet"):
        read_panel(path, **COLUMNS)
    with pytest.raises(ValueError, match="sheet 'Draft', row 6: 'none given'"):
        read_panel(path, **COLUMNS, sheet="draft")
    with pytest.raises(ValueError, match="Its tables are: 'About', 'Data', 'Draft'"):
        read_panel(path, **COLUMNS, sheet="Sheet1")


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    path, options = tmp_path / "panel.dta", {"version": version, "write_index": False}
    CLEAN.to_stata(path, value_labels={"income": {-9: "refused"}}, **options)
    assert_clean(read_panel(path, **COLUMNS))

    quarters = pd.to_datetime(["2001-10-01", "2002-01-01", "2002-04-01"] * 3)
    CLEAN.assign(year=quarters).to_stata(path, convert_dates={"year": "tq"}, **options)
    assert read_panel(path, **COLUMNS).report["period"] == "1 quarter"

    CLEAN.assign(year=pd.Categorical(["2001", "2002", "2005"] * 3)).to_stata(path, **options)
    assert read_panel(path, **COLUMNS).report["gaps"] == 3


FRAMES = [
    CLEAN,
    CLEAN.set_index(["id", "year"]),
    CLEAN.set_index("id", drop=False),
    CLEAN.astype("category"),
    CLEAN.astype(str),
    CLEAN.astype(str).astype("category"),
    CLEAN.astype({"id": float, "year": float}),
    CLEAN.convert_dtypes(),
    CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    CLEAN.assign(year=pd.PeriodIndex(["2001Q4", "2002Q1", "2002Q2"] * 3, freq="Q")),
    CLEAN.assign(year=pd.to_datetime(CLEAN.year.astype(str)).dt.tz_localize("Asia/Tokyo")),
    CLEAN.assign(year=pd.to_datetime(CLEAN.year.astype(str)).dt.date),
    CLEAN.assign(year=pd.to_datetime(CLEAN.year.astype(str)).astype("date32[pyarrow]")),
]


@pytest.mark.parametrize("frame", FRAMES)
def test_frames_and_parquet(tmp_path, frame):
    before = frame.copy()
    assert_clean(read_panel(frame, **COLUMNS))
    pd.testing.assert_frame_equal(frame, before)
    frame.to_parquet(tmp_path / "panel.parquet")
    assert_clean(read_panel(tmp_path / "panel.parquet", **COLUMNS))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"\xd0\xcf\x11\xe0", r"Save it as \.xlsx"),
        (b"PK\x03\x04", "as an Excel workbook"),
        (b"PAR1", "as a Parquet file"),
        (b"<stata_dta>", "as a Stata file"),
    ],
)
def test_old_and_damaged_files(tmp_path, start, message):
    (tmp_path / "panel").write_bytes(start + b"rubbish" * 20)
    with pytest.raises(ValueError, match=message):
        read_panel(tmp_path / "panel", **COLUMNS)


def test_size_limits(tmp_path):
    with (tmp_path / "panel.csv").open("wb") as stream:
        stream.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is"):
        read_panel(tmp_path / "panel.csv", **COLUMNS)
    with pytest.raises(ValueError, match="over 20,000,000 rows"):
        read_panel(pd.DataFrame(index=range(MAX_ROWS + 1)), **COLUMNS)


def test_importing_the_reader_loads_no_heavy_library():
    heavy = "{'pandas', 'pyarrow', 'scipy', 'numba'} & set(sys.modules)"
    code = f"import sys, ham_env; ham_env.read_panel; assert not {heavy}, {heavy}"
    subprocess.run([sys.executable, "-c", code], check=True)
