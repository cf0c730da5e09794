"""TOML files as Windows editors save them."""

import codecs

import pytest

from ham_env.data.text import MAX_TOML_BYTES, decode, read_toml

TEXT = '# Économie, in €\ndiscount = 0.96\nname = "José"\nlabor = [\n  0.5,\n  1.5,\n]\n'
SETTINGS = {"discount": 0.96, "name": "José", "labor": [0.5, 1.5]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "economy.toml"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(path, encoding, newline):
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_toml(path) == SETTINGS


def test_invisible_characters(path):
    path.write_bytes(TEXT.replace(" = ", "\u00a0=\u00a0").encode() + b"\x1a")
    assert read_toml(str(path)) == SETTINGS


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("discount = 0,96", "decimal point"),
        ("discount = .96", "digit before"),
        ("name = “José”", "straight quotes"),
        ("paper = True", "lower case"),
        ('panel = "C:\\Users\\me"', "single quotes"),
        ("first = 2", "overwrite"),
        ("labor = [1, 2", "Unclosed array"),
        ("\x1b[31m = 1", r"\\x1b"),
    ],
)
def test_errors_name_file_line_and_cause(path, line, advice):
    path.write_bytes(f"first = 1\r\n{line}\r\n".encode("utf-16"))
    with pytest.raises(ValueError, match=rf"economy\.toml', line 2: .*{advice}"):
        read_toml(path)


def test_files_that_cannot_be_read(path):
    with pytest.raises(ValueError, match=r"cannot read .*economy\.toml"):
        read_toml(path)
    with pytest.raises(ValueError, match="folder"):
        read_toml(path.parent)
    path.write_text("a = " + "[" * 5000)
    with pytest.raises(ValueError, match="nested too deeply"):
        read_toml(path)
    with path.open("wb") as stream:
        stream.truncate(MAX_TOML_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        read_toml(path)


def test_decoding():
    assert decode("José\n".encode() + "José €".encode("cp1252"), "f") == "José\nJosé €"
    assert decode("zł".encode("cp1250"), "f", "cp1250") == "zł"
    with pytest.raises(ValueError, match="line 2: this is not utf-8"):
        decode(codecs.BOM_UTF8 + b"a\n\xe9\n", "f")
    with pytest.raises(ValueError, match="unknown encoding 'klingon'"):
        decode(b"a", "f", "klingon")
    with pytest.raises(ValueError, match="not a text file"):
        decode(b"\0\0\x01\x02" * 10, "f")
