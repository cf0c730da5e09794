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
from ham_env.panel.reading.table import MAX_BYTES

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda path: require("pyarrow", "pandas").input_stream(path, compression="zstd"),
}
_DATA = r"\.(csv|tsv|tab|txt|dat|asc|xlsx?|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata|parquet|feather|gz|zip)"


def is_packed(head: bytes) -> bool:
    return _is_zip(head) or _is_tar(head) or any(re.match(start, head) for start in _STREAMS)


def _is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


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
    return [name for name in names if re.fullmatch(_DATA, PurePosixPath(name).suffix.lower())] or names


def unpack(path: Path, head: bytes, member: str, target: Path, name: str) -> None:
    with ExitStack() as stack:
        stream: Any
        if _is_zip(head):
            stream = stack.enter_context(zipfile.ZipFile(path)).open(member)
        elif _is_tar(head):
            stream = stack.enter_context(tarfile.open(path)).extractfile(member)
        else:
            stream = next(opener(path) for start, opener in _STREAMS.items() if re.match(start, head))
        stack.enter_context(stream)
        copy = stack.enter_context(target.open("wb"))
        while block := stream.read(2**22):
            if copy.tell() + len(block) > MAX_BYTES:
                raise ValueError(f"{name} unpacks to over {MAX_BYTES:,} bytes, which is the limit")
            copy.write(block)
