"""Compressed files and archives."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

from ham_env.checks import require
from ham_env.panel.reading.table import check_bytes

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x5d\0\0...\xff{7}|\x5d\0\0.{7}\0{3}": lzma.open,  # xz's forerunner
    rb"\x04\x22\x4d\x18": lambda path: require("pyarrow", "pandas").input_stream(path, compression="lz4"),
    rb"\x28\xb5\x2f\xfd": lambda path: require("pyarrow", "pandas").input_stream(path, compression="zstd"),
}
_DATA = (
    r"\.(csv|tsv|tab|txt|dat|asc|xls[xm]?|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata|parquet|feather|arrows?"
    r"|gz|bz2|xz|zst|zip|tar|tgz)"
)
_DOCUMENT = r"\.(pdf|docx?|odt|rtf|pptx?|html?|xml|png|jpe?g|gif|svg|do|sas|sps|r|py)"
_ABOUT = r"read_?me|codebook|licen[cs]e|changelog"


def is_packed(head: bytes) -> bool:
    return _is_zip(head) or _is_tar(head) or any(re.match(start, head, re.DOTALL) for start in _STREAMS)


def _is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _is_tar(head: bytes) -> bool:
    """By the header's checksum, since the oldest version has no signature."""
    try:
        tarfile.TarInfo.frombuf(head, "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def members(path: Path, head: bytes) -> list[str]:
    """The files that may hold data, largest first. A compressed file has one, without a name."""
    if _is_zip(head):
        with zipfile.ZipFile(path) as zipped:
            sizes = {entry.filename: entry.file_size for entry in zipped.infolist() if not entry.is_dir()}
    elif _is_tar(head):
        with tarfile.open(path) as tar:
            sizes = {entry.name: entry.size for entry in tar if entry.isfile()}
    else:
        return [""]
    names = sorted(sizes, key=sizes.__getitem__, reverse=True)
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]  # macOS adds these
    return [name for name in names if not re.fullmatch(_DOCUMENT, PurePosixPath(name).suffix.lower())]


def looks_like_data(member: str) -> bool:
    file = PurePosixPath(member.lower())
    return bool(re.fullmatch(_DATA, file.suffix)) and not re.search(_ABOUT, file.name)


def unpack(path: Path, head: bytes, member: str, target: Path, name: str) -> None:
    with ExitStack() as stack:
        stream: Any
        if _is_zip(head):
            zipped = stack.enter_context(zipfile.ZipFile(path))
            check_bytes(name, zipped.getinfo(member).file_size)
            stream = zipped.open(member)
        elif _is_tar(head):
            tar = stack.enter_context(tarfile.open(path))
            check_bytes(name, tar.getmember(member).size)
            stream = tar.extractfile(member)
        else:
            stream = next(
                open_(path) for start, open_ in _STREAMS.items() if re.match(start, head, re.DOTALL)
            )
        stack.enter_context(stream)
        copy = stack.enter_context(target.open("wb"))
        while block := stream.read(2**22):
            check_bytes(name, copy.tell() + len(block))
            copy.write(block)
