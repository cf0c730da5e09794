"""Stored files: written atomically, and read without running anything that they name.

Datasets and policies share one container: HDF5 with plain numeric arrays, and the attributes `format`,
`format_version` and `header`, which is JSON.
"""

from __future__ import annotations

import io
import json
import os
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ham_env import checks
from ham_env.checks import Array

FORMAT_VERSION = 1
MAX_BYTES = 8 * 2**30
PathLike = str | os.PathLike[str]


def refuse_to_overwrite(path: PathLike, overwrite: bool) -> None:
    """Raise if `path` is a folder or, unless `overwrite`, a file that is not empty."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not overwrite and path.is_file() and path.stat().st_size:
        raise FileExistsError(
            f"{path} exists. To replace it, pass overwrite=True (command line: --overwrite)"
        )


def write_atomically(path: PathLike, content: bytes | memoryview | str, overwrite: bool = True) -> None:
    """Readers see the old file or the whole new one, whatever interrupts the write."""
    refuse_to_overwrite(path, overwrite)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _write_whole(partial, content.encode() if isinstance(content, str) else content)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error
    finally:
        with suppress(OSError):  # it is gone, or its folder could not be made
            partial.unlink()


def _write_whole(path: Path, content: bytes | memoryview) -> None:
    """On Linux the file gets its name only once it is whole, so that not even a kill leaves a stub."""

    def fill(file: BinaryIO) -> None:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())

    with suppress(AttributeError, OSError):  # another system, or a file system without O_TMPFILE
        with open(os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb") as file:
            fill(file)
            # Naming a folder makes Python call linkat, which follows this link. An absolute path ignores it.
            os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno(), follow_symlinks=True)
        return
    with path.open("wb") as file:
        fill(file)


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Deliver Ctrl-C after the block. Inside h5py's clean-up callbacks, Python would swallow it."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


def write_container(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array], overwrite: bool
) -> None:
    """Write an HDF5 file atomically. `kind` names its format, as in "dataset", and `header` is JSON."""
    import h5py

    refuse_to_overwrite(path, overwrite)
    buffer = io.BytesIO()  # HDF5 itself recovers badly from a full disk
    with _holding_ctrl_c():
        with h5py.File(buffer, "w") as file:
            file.attrs["format"] = f"concave-ham {kind}"
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["header"] = json.dumps(header)
            for name, values in arrays.items():
                file.create_dataset(name, data=values, fletcher32=bool(values.ndim and values.size))
        del file  # which runs its own clean-up callback while Ctrl-C is held
    write_atomically(path, buffer.getbuffer(), overwrite)


@contextmanager
def read_container(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """The header and the arrays. Errors in reading them, or in building on them, name the file."""
    import h5py

    open(path, "rb").close()  # a missing or forbidden file gets the system's own message
    try:
        if not h5py.is_hdf5(path):
            raise ValueError(f"it is not a concave-ham {kind} file: it is not HDF5")
        with _holding_ctrl_c():
            with h5py.File(path, "r") as file:
                _check_format(file.attrs, kind)
                header = json.loads(file.attrs["header"])
                arrays = _read_arrays(file)
            del file
        yield header, arrays
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except (OSError, RuntimeError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"cannot load {path}: it is truncated or damaged ({error!r})") from error


def _check_format(attributes: Mapping[str, Any], kind: str) -> None:
    found = attributes.get("format")
    if not isinstance(found, str) or found != f"concave-ham {kind}":
        raise ValueError(f"it is not a concave-ham {kind} file: its format is {checks.shown(found)}")
    version = checks.integer("format_version", attributes["format_version"], 1, 2**31)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"its format version {version} is newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade concave-ham."
        )


def _read_arrays(file: Any) -> dict[str, Array]:
    import h5py

    require_self_contained(file)
    for name, entry in file.items():
        if not (isinstance(entry, h5py.Dataset) and entry.dtype.kind in "biuf"):
            raise _not_plain(name)
    return {name: np.asarray(entry[()]) for name, entry in file.items()}


def require_self_contained(file: Any) -> None:
    """Refuse an open HDF5 file that is too large, or would make HDF5 open or load something that it names.

    Links, external storage, virtual datasets and filter plug-ins would all do that.
    """
    import h5py

    built_in = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
    links: dict[bytes, int] = {}
    file.id.links.visit(lambda name, info: links.update({name: info.type}), info=True)
    size = 0
    for name, kind in links.items():
        if kind != h5py.h5l.TYPE_HARD:
            raise _not_plain(name.decode(errors="replace"))
        if isinstance(entry := file[name], h5py.Dataset):
            layout = entry.id.get_create_plist()
            filters = {layout.get_filter(i)[0] for i in range(layout.get_nfilters())}
            if filters - built_in or entry.external or entry.is_virtual:
                raise _not_plain(name.decode(errors="replace"))
            size += entry.nbytes
    if size > MAX_BYTES:
        raise ValueError(f"its arrays exceed the limit of {MAX_BYTES // 2**30} GiB")


def _not_plain(name: str) -> ValueError:
    return ValueError(f"{checks.shown(name)} is not a plain numeric array stored in the file itself")
