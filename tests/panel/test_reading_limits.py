"""A small file that unpacks to more than the limits is refused before the memory is spent."""

import gzip
import json
import re
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from test_panel_files import COLUMNS, assert_same, survey

from ham_env.panel import read_panel
from ham_env.panel.reading.table import MAX_ROWS

SURVEY = survey(10, 4)
LONG = "x" * 30_000  # in 100,000 rows, it takes 3 GB
READ_ALL = """
import json, re, sys
import openpyxl, pandas, pyarrow.parquet, pyreadstat, rdata
from ham_env import read_panel

def peak():
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024

start, outcomes = peak(), {}
for name in sys.argv[1:]:
    try:
        read_panel(name, id="id", time="year", income="income", wide="wide" in name)
    except ValueError as error:
        outcomes[name] = str(error), peak() - start
print(json.dumps(outcomes))
"""


# R's serialization, written out since rdata cannot write compact vectors.
def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def r_string(text):
    return ints(0x40009, len(text)) + text.encode()


def r_strings(*texts):
    return ints(16, len(texts)) + b"".join(map(r_string, texts))


def r_numbers(*values):
    return ints(14, len(values)) + struct.pack(f">{len(values)}d", *values)


def r_tagged(**values):
    return b"".join(ints(0x402, 1) + r_string(tag) + value for tag, value in values.items()) + ints(254)


def r_compact(kind, state):
    about = ints(2, 1) + r_string(kind) + ints(2, 1) + r_string("base") + ints(2, 13, 1, 13, 254)
    return ints(238) + about + state + ints(254)


def r_range(length):
    return r_compact("compact_intseq", r_numbers(length, 1, 1))


def r_as_character(numbers):
    return r_compact("deferred_string", ints(2) + numbers + ints(13, 1, 0))


def r_frame(**columns):
    attributes = r_tagged(names=r_strings(*columns), **{"class": r_strings("data.frame")})
    return ints(0x313, len(columns)) + b"".join(columns.values()) + attributes


RDS = b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8"


def packed(*parts):
    """gzip allows members end to end, so a part that is repeated is compressed once."""
    return b"".join(gzip.compress(content, 1) * times for content, times in parts)


def write_r_files():
    many = r_range(40_000_000)
    Path("frame.rds").write_bytes(RDS + r_frame(id=r_as_character(many), year=many, income=many))
    Path("frame.RData").write_bytes(b"RDX3\n" + RDS + r_tagged(p=r_frame(id=many, year=many, income=many)))
    Path("strings.rds").write_bytes(packed((RDS + ints(16, 21_000_000), 1), (r_string("") * 10**6, 21)))


def write_arrow_files():
    zeros = pa.table({name: np.zeros(10**6) for name in COLUMNS.values()})
    many, options = pa.concat_tables([zeros] * 21), pa.ipc.IpcWriteOptions(compression="zstd")
    pq.write_table(many, "rows.parquet")
    wide = pa.table({name: np.zeros(10**6) for name in ("id", *(f"income{2000 + i}" for i in range(40)))})
    repeated = pa.DictionaryArray.from_arrays(np.zeros(100_000, "int8"), [LONG])
    text = zeros[:100_000].set_column(0, "id", repeated)
    for name, table in {"rows": many, "wide": wide, "text": text}.items():
        with pa.ipc.new_file(f"{name}.feather", table.schema, options=options) as writer:
            writer.write(table)
    with pa.ipc.new_stream("rows.arrows", many.schema, options=options) as writer:
        writer.write(many)
    pq.write_table(text, "text.parquet", store_schema=False)
    plain = zeros[:1000].set_column(0, "id", pa.array([LONG] * 1000))
    with pa.ipc.new_file("plain.feather", plain.schema, options=options) as writer:
        writer.write(pa.concat_tables([plain] * 80))


def write_other_files():
    Path("zeros.rds").write_bytes(packed((RDS + ints(13, 540_000_000), 1), (bytes(4_000_000), 540)))
    Path("rows.csv.gz").write_bytes(packed((b"id,year,income\n", 1), (b"1,1,1\n" * 10**6, 60)))
    Path("line.csv.gz").write_bytes(packed((b"id,year,income", 1), (b"," * 10**6, 100)))
    # These two say in their headers how many rows they have.
    pyreadstat.write_sav(SURVEY, "rows.zsav", compress=True)
    with open("rows.zsav", "r+b") as file:
        file.seek(80)
        file.write(struct.pack("<i", 10**8))
    SURVEY.to_stata("rows.dta", version=114)
    with open("rows.dta", "r+b") as file:
        file.seek(6)
        file.write(struct.pack("<i", 10**8))
    # Stata stores a long text once, after its length, and rows point at it.
    pd.DataFrame({"id": ["short"] * 100_000, "year": 1, "income": 1}).to_stata(
        "text.dta", version=118, convert_strl=["id"]
    )
    content = Path("text.dta").read_bytes()
    long = content.replace(struct.pack("<I", 6) + b"short", struct.pack("<I", len(LONG) + 1) + LONG.encode())
    labels = content.index(b"<value_labels>")  # whose position the header records
    moved = (struct.pack("<Q", labels + shift) for shift in (0, len(long) - len(content)))
    Path("text.dta").write_bytes(long.replace(*moved, 1))
    SURVEY.to_excel("small.xlsx", index=False)
    sheets = {"rows.xlsx": b"<row/>" * (MAX_ROWS + 1), "cells.xlsx": b"<row>%b</row>" % (b"<c/>" * 10**7)}
    for name, rows in sheets.items():
        with zipfile.ZipFile("small.xlsx") as small, zipfile.ZipFile(name, "w", 8, compresslevel=1) as large:
            for part in small.namelist():
                large.writestr(part, small.read(part).replace(b"</sheetData>", rows + b"</sheetData>"))
    Path("small.xlsx").unlink()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize(
    "write", [write_r_files, write_arrow_files, pytest.param(write_other_files, marks=pytest.mark.slow)]
)
def test_the_limits_hold_before_the_memory_is_spent(python, write):
    write()
    names = sorted(path.name for path in Path().iterdir())
    outcomes = json.loads(python("-c", READ_ALL, *names).stdout)
    assert list(outcomes) == names
    for name, (message, megabytes) in outcomes.items():
        assert re.search(f"{name}.* which is the limit", message) and megabytes < 150, (name, megabytes)


def test_a_compact_vector_that_is_no_table_is_not_expanded():
    Path("range.rds").write_bytes(RDS + r_range(2 * 10**9))
    with pytest.raises(ValueError, match="holds no table"):
        read_panel("range.rds", **COLUMNS)


def test_large_objects_beside_the_panel_are_left_alone():
    columns = {name: r_numbers(*SURVEY[name]) for name in SURVEY}
    panel = r_frame(**columns | {"id": r_as_character(columns["id"]), "row": r_range(len(SURVEY))})
    matrix = ints(13, MAX_ROWS + 1) + bytes(4 * (MAX_ROWS + 1))
    Path("all").write_bytes(b"RDX3\n" + RDS + r_tagged(draws=matrix, steps=r_range(2 * 10**9), panel=panel))
    assert_same("all", SURVEY)
    assert read_panel("all", **COLUMNS, weight="row").weight == pytest.approx(np.arange(1, 41) / 20.5)


def test_spss_rows_are_counted_where_the_header_does_not(monkeypatch):
    pyreadstat.write_sav(SURVEY, "panel", row_compress=True)
    content = bytearray(Path("panel").read_bytes())
    content[80:84] = struct.pack("<i", -1)
    Path("panel").write_bytes(content)
    assert_same("panel", SURVEY)
    for module in ("table", "statistical"):
        monkeypatch.setattr(f"ham_env.panel.reading.{module}.MAX_ROWS", 39)
    with pytest.raises(ValueError, match="over 39 rows"):
        read_panel("panel", **COLUMNS)
