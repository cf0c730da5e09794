"""Numba compilation, cached on disk wherever a cache can be written."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import pickle
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile a function with Numba on its first call, or load it from the cache."""
    compiled: Any = numba.njit(function, error_model="numpy", **options)
    try:
        compiled._cache = _Cache(function)
    except (RuntimeError, OSError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _NoCache()
    return cast(F, compiled)


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger("ham_env").info(
        "Compiling numerical kernels. Later runs reuse them if they can be cached."
    )


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce_compilation()


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Stores each entry with its key and a checksum. Damaged machine code would crash the process.

    The key matters after a failed write, which can leave the index pointing at another entry's file.
    """

    def save(self, key: Any, data: Any) -> None:
        payload = self._dump(data)
        super().save(key, (key, hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None:
            return None
        stored_key, checksum, payload = entry
        intact = stored_key == key and checksum == hashlib.sha256(payload).digest()
        return pickle.loads(payload) if intact else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # unpickling damaged bytes can raise anything. The next save replaces the file
            return {}


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache in which any failure is a miss, and whose keys cover the kernels and constants of other files.

    Numba watches only a kernel's own file, yet compiles those into it.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            self._cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (compiled := super().load_overload(sig, target_context)) is not None:
                return compiled
        _announce_compilation()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # the disk is full, or no longer writable
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        dependencies = repr(list(_dependencies(self._py_func, set())))
        return super()._index_key(sig, codegen), hashlib.sha256(dependencies.encode()).hexdigest()


def _dependencies(function: Any, seen: set[Any]) -> Iterator[Any]:
    """A kernel's code, and that of the kernels that it calls, with the global constants that they read."""
    seen.add(function)
    codes, names = [function.__code__], []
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
