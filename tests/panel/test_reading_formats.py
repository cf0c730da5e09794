"""Layouts and formats that surveys come in."""

import gzip
import io
import lzma
import struct
import tarfile
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
import xlwt
from rdata.conversion import to_r
from rdata.parser import RObjectType
from test_panel_files import COLUMNS, assert_same, survey

from ham_env.panel import read_panel
from ham_env.panel.reading import table as limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SURVEY = survey(40, 4)
CSV = SURVEY.to_csv(index=False)


def saved(tmp_path, content, name="panel"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "tar", "tar.gz"])
def test_compressed(tmp_path, suffix):
    SURVEY.to_csv(tmp_path / f"panel.csv.{suffix}")
    SURVEY.to_stata(tmp_path / f"panel.dta.{suffix}")
    for kind in ("csv", "dta"):
        assert_same((tmp_path / f"panel.{kind}.{suffix}").rename(tmp_path / kind), SURVEY)


def test_zstandard_and_feather(tmp_path):
    assert_same(saved(tmp_path, pa.compress(CSV.encode(), "zstd", asbytes=True)), SURVEY)
    SURVEY.to_feather(tmp_path / "panel")
    assert_same(tmp_path / "panel", SURVEY)


def test_an_archive_of_several_files(tmp_path):
    path = tmp_path / "download.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("codebook.pdf", b"%PDF\0\1")
        archive.writestr("readme.txt", "The columns are id, year and income.\nThanks.")
        archive.writestr("__MACOSX/._panel.csv", b"\0\5")
        archive.writestr("data/panel.csv", CSV)
    assert_same(path, SURVEY)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("data/old.csv", CSV + "1,2009,oops\n")
    with pytest.raises(ValueError, match=r"columns in both 'data/old.csv' and 'data/panel.csv'.*--sheet"):
        read_panel(path, **COLUMNS)
    assert_same(path, SURVEY, sheet="panel.csv")
    with pytest.raises(ValueError, match=r"file 'data/old.csv', line 162: 'oops'"):
        read_panel(path, **COLUMNS, sheet="old")


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.mark.parametrize(
    "other",
    [
        {"popis.txt": "Příliš žluťoučký kůň: id, year a income. Ťuk.".encode("cp1250") * 200},
        {"notes.txt": "説明、データ".encode("shift_jis")},
        {"docs.zip": zipped({"a.pdf": b"%PDF\0\1", "b.doc": b"\xd0\xcf\x11\xe0", "c.bin": b"\0\1\2"})},
        {"docs.zip": zipped({}), "empty.csv": b"", "index.dat": bytes(range(256))},
        {"README.txt": "The first lines are\n" + CSV[:60]},
        {"variables.csv": 'name,label\nid,"never closed\n' + "x" * 200_000},
    ],
    ids=range(6),
)
@pytest.mark.parametrize("name", ["panel.csv", "panel.csv.xz"])
def test_an_archives_other_files_do_no_harm(tmp_path, other, name):
    content = lzma.compress(CSV.encode()) if name.endswith("xz") else CSV
    assert_same(saved(tmp_path, zipped(other | {name: content})), SURVEY)


def test_a_file_that_may_be_the_panel_is_not_skipped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match=r"'panel.csv' was read.*skipped: cannot read .*'new.dta'"):
        assert_same(saved(tmp_path, zipped({"panel.csv": CSV, "new.dta": "<stata_dta>"})), SURVEY)
    czech = (CSV + "Ť").encode("cp1250")
    with pytest.raises(ValueError, match=r"'new.csv', line 162: this is not UTF-8"):
        read_panel(saved(tmp_path, zipped({"panel.csv": CSV, "new.csv": czech})), **COLUMNS)


def test_a_sheet_or_a_nameless_file_beside_a_readme(tmp_path):
    assert_same(saved(tmp_path, zipped({"about.txt": "Hello", "PANEL": CSV})), SURVEY)
    with pd.ExcelWriter("book.xlsx") as book:
        SURVEY.to_excel(book, sheet_name="Final")
        SURVEY[:8].to_excel(book, sheet_name="Draft")
    path = saved(tmp_path, zipped({"about.txt": "Hello", "book.xlsx": (tmp_path / "book.xlsx").read_bytes()}))
    assert_same(path, SURVEY, sheet="final")
    with pytest.raises(ValueError, match=r"'book.xlsx' has no table 'last'.*'Final', 'Draft'"):
        read_panel(path, **COLUMNS, sheet="last")


@pytest.mark.filterwarnings("ignore:.*Feather")
def test_older_versions_and_other_encodings_of_formats(tmp_path):
    table = pa.table(SURVEY.astype({"id": str}))
    pyarrow.feather.write_feather(SURVEY, "panel", version=1)
    assert_same("panel", SURVEY)
    with pa.ipc.new_stream("panel", table.schema) as writer:
        writer.write(table)
    assert_same("panel", SURVEY)
    for options in (
        {"version": "1.0"},
        {"use_dictionary": False, "column_encoding": {"id": "DELTA_BYTE_ARRAY"}},
    ):
        pq.write_table(table, "panel", row_group_size=50, **options)
        assert_same("panel", SURVEY)
    pyreadstat.write_dta(SURVEY, "panel", version=8)
    assert_same("panel", SURVEY)
    rdata.write_rda("panel", {"panel": SURVEY.astype("int32")}, format_version=2)
    assert_same("panel", SURVEY)
    assert_same(saved(tmp_path, lzma.compress(CSV.encode(), lzma.FORMAT_ALONE)), SURVEY)
    assert_same(saved(tmp_path, pa.compress(CSV.encode(), "lz4", asbytes=True)), SURVEY)


def test_a_sheet_of_excel_2(tmp_path):
    records = [(0x09, struct.pack("<HH", 2, 0x10))]
    records += [
        (0x04, struct.pack("<HH3xB", 0, i, len(name)) + name.encode()) for i, name in enumerate(SURVEY)
    ]
    records += [(0x03, struct.pack("<HH3xd", i + 1, j, x)) for (i, j), x in np.ndenumerate(SURVEY.to_numpy())]
    content = b"".join(struct.pack("<HH", code, len(data)) + data for code, data in [*records, (0x0A, b"")])
    assert_same(saved(tmp_path, content), SURVEY)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"RDX1\n\0\0", "before R 1.4"),
        (b"SAS     6.12    WIN", "SAS 6"),
        (b"\2" + bytes(259) + b"SPSS", r"SPSS/PC\+"),
        (b"\x1f\x9d\x90", r"compress \(.Z\)"),
        (b'<?xml version="1.0"?>\n<?mso-application progid="Excel.Sheet"?>', "Excel 2003 XML"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}), "xlsb"),
    ],
    ids=range(6),
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    with pytest.raises(ValueError, match=name):
        read_panel(saved(tmp_path, content), **COLUMNS)


def test_damaged_and_oversized_archives(tmp_path, monkeypatch):
    packed = gzip.compress(CSV.encode())
    with pytest.raises(ValueError, match=r"cannot read .* as a compressed file"):
        read_panel(saved(tmp_path, packed[:-50]), **COLUMNS)
    with tarfile.open(tmp_path / "folder.tar", "w") as archive:
        archive.add(tmp_path, "folder", recursive=False)
    with pytest.raises(ValueError, match="holds no table"):
        read_panel(tmp_path / "folder.tar", **COLUMNS)
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to over 1,000 bytes"):
        read_panel(saved(tmp_path, packed), **COLUMNS)


@pytest.mark.parametrize(
    "write",
    [
        pyreadstat.write_sav,
        partial(pyreadstat.write_sav, compress=True),
        pyreadstat.write_por,
        partial(pyreadstat.write_xport, file_format_version=5),
        partial(pyreadstat.write_xport, file_format_version=8),
        pyreadstat.write_dta,
    ],
)
def test_spss_and_sas(tmp_path, write):
    write(SURVEY.assign(note="x"), str(tmp_path / "panel"))
    assert_same(tmp_path / "panel", SURVEY)
    write(SURVEY.assign(year=pd.to_datetime(SURVEY.year.astype(str)).dt.date), str(tmp_path / "panel"))
    assert assert_same(tmp_path / "panel", SURVEY).report["first_period"] == "2001"


def test_values_that_spss_defines_as_missing(tmp_path):
    frame = SURVEY.assign(income=SURVEY.income.mask(SURVEY.index == 5, 12345))
    pyreadstat.write_sav(frame, str(tmp_path / "panel"), missing_ranges={"income": [12345]})
    assert_same(tmp_path / "panel", SURVEY.drop(5))


@pytest.mark.parametrize(
    "options", [{}, {"compression": None}, {"compression": "xz"}, {"file_format": "ascii"}]
)
def test_r(tmp_path, options):
    frame = SURVEY.astype({"id": "int32"}).assign(year=pd.Categorical(SURVEY.year.astype(str).tolist()))
    frame["income"] = frame.income.astype("Int32").mask(frame.index == 5)
    rdata.write_rds(tmp_path / "one", frame, **options)
    assert_same(tmp_path / "one", SURVEY.drop(5))
    rdata.write_rda(tmp_path / "all", {"n": 3, "panel": frame, "other": frame[["id"]]}, **options)
    assert_same(tmp_path / "all", SURVEY.drop(5))
    rdata.write_rda(tmp_path / "all", {"panel": frame, "draft": frame[:9]}, **options)
    with pytest.raises(ValueError, match=r"both 'panel' and 'draft'.*--sheet"):
        read_panel(tmp_path / "all", **COLUMNS)
    assert_same(tmp_path / "all", SURVEY.drop(5), sheet="panel")


class InR:
    """An R object with attributes."""

    def __init__(self, value, **attributes):
        self.value, self.attributes = value, {name.replace("_", "."): x for name, x in attributes.items()}

    def convert(self, converter):
        plain = converter.convert_to_r_object(self.value)
        attributes = converter.convert_to_r_attributes(self.attributes)
        kind, classed = RObjectType(plain.info.type), "class" in self.attributes
        return to_r.build_r_object(kind, value=plain.value, is_object=classed, attributes=attributes)


@pytest.mark.parametrize(("kind", "unit"), [(["Date"], "D"), (["POSIXct", "POSIXt"], "s")])
def test_a_tibble_with_dates_labels_and_long_ids(tmp_path, kind, unit):
    days = SURVEY.year.astype(str).to_numpy().astype(f"datetime64[{unit}]").astype(float)
    labels = InR(np.array([7.0]), names=np.array(["Refused"]))
    income = SURVEY.income.mask(SURVEY.index == 5, 7).to_numpy(dtype=float)
    columns = [
        InR((SURVEY.id.to_numpy() + 10**18).view(float), **{"class": "integer64"}),
        InR(days, **{"class": np.array(kind)}),
        InR(income, labels=labels, **{"class": np.array(["haven_labelled", "vctrs_vctr", "double"])}),
    ]
    classes = {"class": np.array(["tbl_df", "tbl", "data.frame"])}
    tibble = InR(columns, names=np.array(list(SURVEY)), row_names=np.arange(160, dtype="int32"), **classes)
    rdata.write_rds(tmp_path / "panel", tibble, constructor_dict={InR: InR.convert})
    with pytest.warns(UserWarning, match="'Refused'"):
        assert assert_same(tmp_path / "panel", SURVEY.drop(5)).report["first_period"] == "2001"


def test_xls(tmp_path):
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Nothing here")
    page = book.add_sheet("Data")
    page.write(0, 0, "A title")
    for column, name in enumerate(SURVEY):
        page.write(2, column, name)
    for row, (household, year, income) in enumerate(SURVEY.to_numpy().tolist(), start=3):
        page.write(row, 0, household)
        page.write(row, 1, pd.Timestamp(year, 6, 1), xlwt.easyxf(num_format_str="D-MMM-YY"))
        page.row(row).set_cell_error(2, "#N/A!") if row == 8 else page.write(row, 2, income)
    book.save(tmp_path / "panel")
    assert_same(tmp_path / "panel", SURVEY.drop(5))


GAPPED = SURVEY.assign(income=SURVEY.income.astype("string").mask(SURVEY.index == 5, ""), kids=2)
TOWNS = GAPPED.assign(town=["New York", "Rome", "", "Rio de Janeiro"] * 40)[["town", *GAPPED]]


@pytest.mark.parametrize(
    "text",
    [
        GAPPED.to_csv(index_label=False),
        GAPPED.to_csv(index_label=False, sep="\t", quoting=2),
        GAPPED.to_csv(index=False, sep=" "),
        GAPPED.to_string(index=False),
        TOWNS.to_string(),
        TOWNS.replace("", "NA").to_csv(index_label=False, sep=" ", quoting=1),
        GAPPED.replace("", ".").to_string().replace("\n", "\n----  ----\n", 1),
        "Table 1: income by id and year\n\n" + GAPPED.replace("", "NA").to_string(index=False) + "\n\n",
    ],
    ids=range(8),
)
def test_row_names_and_spaces(tmp_path, text):
    assert_same(saved(tmp_path, text), SURVEY.drop(5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("\n", ",50\n").replace("income,50", "income"), "line 2: .* has 4 cells"),
        (CSV.replace(",", " ") + "7 41000\n", "line 162: '7 41000' has 2 cells"),
        (CSV.replace(",", " ").replace("income", "pay"), "no column 'income'.* 'id', 'year', 'pay'"),
    ],
    ids=range(3),
)
def test_cells_are_never_shifted(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_panel(saved(tmp_path, text), **COLUMNS)


def widened(name, frame=SURVEY, values="income"):
    return frame.pivot(index="id", columns="year", values=values).rename(columns=name)


@pytest.mark.parametrize(
    ("name", "income"),
    [
        ("income{}".format, "income"),
        ("Income_{}".format, "income_"),
        ("income{}".format, "income2001"),
        ("Income ({})".format, "income"),
        ("{}.income".format, "income"),
        ("Q13-5_{}".format, "Q13-5"),
        ("X{}".format, "income"),
        (int, "anything"),
        (lambda year: f"i11101{(year - 3) % 100:02}", "i11101"),
        (lambda year: f"inc{(year - 3) % (100 if year < 2003 else 10_000)}", "inc"),
        (lambda year: f"r{year - 1993}iearn", "r*iearn"),
        (lambda year: f"r{year - 1993}iearn", "riearn"),
        (lambda year: f"{'abcd'[year - 2001]}_pay", "pay"),
        (lambda year: f"pay_w{year - 2000}", "pay"),
        (lambda year: f"pay_2001_{year - 2000:02}", "pay"),
        (lambda year: f"pay{year}q1", "pay"),
        (lambda year: f"ER{'9172'[year - 2001]}", "ER9,ER1,ER7,ER2"),
    ],
)
def test_wide(tmp_path, name, income):
    table = widened(name).iloc[:, ::-1].assign(income_source="x", income2=5, paid=1)
    table.to_csv(tmp_path / "panel")
    for source in (table, tmp_path / "panel"):
        assert_same(
            source,
            SURVEY,
            income=income,
            wide=True,
            time=None,
            periods_per_year=12 if "_2001_" in str(name(2001)) else 1,
        )


def test_wide_with_weights_controls_and_codes(tmp_path):
    frame = SURVEY.assign(w=SURVEY.index % 7 + 1, age=SURVEY.id % 3 + SURVEY.year % 2, sex=SURVEY.id % 2)
    frame.loc[5, "income"] = -9
    parts = [widened(f"{name}{{}}".format, frame, name) for name in ("income", "w", "age")]
    table = pd.concat(parts, axis=1).assign(sex=lambda x: x.index % 2)
    table.to_stata(tmp_path / "panel", value_labels={"income2002": {-9: "gone"}})
    options = COLUMNS | {"weight": "w", "control": ["age", "sex"]}
    expected = read_panel(frame, **options, missing=-9)
    pivot = frame.pivot(index=["id", "sex"], columns="year")
    for source, code in ((tmp_path / "panel", "gone"), (pivot, -9)):
        panel = read_panel(source, **options, missing=code, wide=True)
        assert panel.income == pytest.approx(expected.income) and panel.weight == pytest.approx(
            expected.weight
        )


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_the_index_and_the_column_levels_that_pandas_saves(save):
    wide = widened("income{}".format)
    for frame in (
        wide,
        wide.set_axis(pd.RangeIndex(1, 41, name="id")),  # only its ends are stored
        SURVEY.pivot(index="id", columns="year"),
        SURVEY.assign(other=1.0).astype({"year": str}).pivot(index="id", columns="year").reset_index(),
    ):
        save(frame, "panel")
        assert_same("panel", SURVEY, wide=True)
    save(SURVEY.assign(notes=[[1]] * 160).set_index(["year", "id"]), "panel")
    assert_same("panel", SURVEY)
    with pytest.raises(ValueError, match="'notes' holds lists"):
        read_panel("panel", **COLUMNS, control="notes")


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
@pytest.mark.parametrize(
    "encoding", ["latin-1", "latin_1", "utf_8", "utf-8-sig", "mac_roman", "euc_kr", "1250"]
)
def test_pythons_names_of_encodings(write, encoding):
    write(SURVEY, "panel")
    assert_same("panel", SURVEY, encoding=encoding)


def test_pandas_still_has_the_private_fields_that_the_stata_reader_uses():
    frame = SURVEY.assign(year=pd.to_datetime(SURVEY.year.astype(str)))
    frame.to_stata(
        "panel", write_index=False, convert_dates={"year": "tq"}, value_labels={"income": {1: "a"}}
    )
    with pd.read_stata("panel", iterator=True) as reader:
        reader.variable_labels()
        assert (reader._nobs, reader._fmtlist[1], reader._lbllist) == (160, "%tq", ["", "", "income"])


def test_a_row_of_totals_is_no_household():
    table = widened("income{}".format)
    table.loc["Total"] = table.sum()
    assert_same(table, SURVEY, wide=True)


def test_wide_errors():
    table = widened("income{}".format).astype(object)
    with pytest.raises(ValueError, match=r"column for each period, set wide \(--wide\)"):
        read_panel(table, **COLUMNS)
    with pytest.raises(ValueError, match=r"leave out wide \(--wide\)"):
        read_panel(SURVEY, **COLUMNS, wide=True)
    with pytest.raises(ValueError, match="are for the same period"):
        read_panel(table.assign(income_2002=1), **COLUMNS, wide=True)
    table.iloc[3, 2] = "lots"
    with pytest.raises(ValueError, match=r"row 3 \('income2003'\): 'lots'"):
        read_panel(table, **COLUMNS, wide=True)


def test_ids_in_several_columns():
    frame = SURVEY.assign(id=SURVEY.id // 12, pn=SURVEY.id % 12)  # so (1, 11) must differ from (11, 1)
    assert_same(frame.sample(frac=1, random_state=0), SURVEY, id=["id", "pn"])
    with pytest.raises(ValueError, match=r"appears twice.*--id"):
        read_panel(frame, **COLUMNS)


def test_long_ids_beside_a_null(tmp_path):
    ids = [None, *(10**17 + SURVEY.id[1:]).tolist()]
    pq.write_table(pa.table({"id": ids, "year": list(SURVEY.year), "income": list(SURVEY.income)}), "panel")
    assert_same("panel", SURVEY[1:])
    for dtype in (object, "Int64", "category"):
        assert_same(SURVEY.assign(id=pd.Series(ids, dtype=object).astype(dtype)), SURVEY[1:])
    with pytest.raises(ValueError, match="lost their last digits"):
        read_panel(SURVEY.assign(id=np.array(ids, dtype=float)), **COLUMNS)


@pytest.mark.parametrize("dtype", [None, object, pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))])
def test_time_zones(dtype):
    times = pd.to_datetime(SURVEY.year.astype(str)).dt.tz_localize("Asia/Tokyo")
    frame = SURVEY.assign(year=times.astype(dtype) if dtype else times)
    frame.to_parquet("panel")
    for source in (frame, "panel"):
        assert assert_same(source, SURVEY).report["first_period"] == "2001"


@pytest.mark.parametrize("zero", ["０", "٠", "०"])
def test_other_digits(tmp_path, zero):
    digits = {ord("0") + i: ord(zero) + i for i in range(10)}
    half = len(CSV) // 2
    assert_same(saved(tmp_path, CSV[:half] + CSV[half:].translate(digits)), SURVEY)
