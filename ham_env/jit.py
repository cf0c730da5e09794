"""Numba compilation, cached on disk wherever a cache can be written."""

from __future__ import annotations

import functools
import logging
import pickle
import types
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from ham_env.files import write_atomically

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile a function with Numba on its first call, or load it from the cache."""
    compiled: Any = numba.njit(function, error_model="numpy", **options)
    with suppress(RuntimeError, OSError):  # no folder is writable, so each process compiles it
        compiled._cache = _Cache(function)
    return cast(F, compiled)


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger("ham_env").info("Compiling numerical kernels. Later runs reuse them.")


# Private to Numba, whose `cache=True` runs stale code after an edit to a kernel in another file.
# tests/test_jit.py fails if this interface changes.
class _Cache(FunctionCache):  # type: ignore[misc]
    """One file for each signature of a kernel. A file that is stale or damaged is a miss."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path, key = self._entry(sig, target_context.codegen())
        with suppress(Exception):  # zlib's checksum keeps damaged machine code from running
            stored_key, compiled = pickle.loads(zlib.decompress(path.read_bytes()))
            if stored_key == key:
                return self._impl.rebuild(target_context, compiled)
        _announce_compilation()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        path, key = self._entry(sig, data.codegen)
        if self._impl.check_cachable(data):
            with suppress(OSError):  # the disk is full, or no longer writable
                write_atomically(path, zlib.compress(dumps((key, self._impl.reduce(data)))))

    def _entry(self, sig: Any, codegen: Any) -> tuple[Path, Any]:
        """The file for this signature and processor, and all else that its machine code depends on."""
        target = self._index_key(sig, codegen)
        name = f"{self._impl.filename_base}.{zlib.crc32(repr(target[:2]).encode())}.nbc"
        source = self._impl.locator.get_source_stamp(), repr(list(_dependencies(self._py_func, set())))
        return Path(self._cache_path, name), (numba.__version__, target, source)


def _dependencies(function: Any, seen: set[Any]) -> Iterator[Any]:
    """A kernel's code, and that of the kernels that it calls, with the global constants that they read."""
    seen.add(function)
    codes = [function.__code__]
    names = []
    for code in codes:  # which grows by the functions nested in it
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
        names += code.co_names
        yield code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, types.CodeType)]
    yield function.__defaults__
    scopes = [function.__globals__]
    for scope in scopes:  # which grows by the modules that it names, as in `planes.heights`
        for value in (scope[name] for name in names if name in scope):
            if isinstance(value, types.ModuleType):
                if not value.__name__.startswith("numpy") and all(vars(value) is not s for s in scopes):
                    scopes.append(vars(value))
            elif isinstance(value, np.ndarray):
                yield value.tolist()
            elif isinstance(value, int | float | str | tuple | np.generic):
                yield value
            elif hasattr(value, "py_func") and value.py_func not in seen:
                yield from _dependencies(value.py_func, seen)
