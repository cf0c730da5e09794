"""Numba compilation, cached on disk wherever a cache can be written."""

from __future__ import annotations

import contextlib
import hashlib
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    compiled: Any = numba.njit(function, error_model="numpy")
    with contextlib.suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled._cache = _Cache(function)
    return cast(F, compiled)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba watches only a kernel's own file, yet compiles into it the kernels and constants of others."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        ingredients = repr(list(_ingredients(self._py_func, set())))
        return super()._index_key(sig, codegen), hashlib.sha256(ingredients.encode()).hexdigest()


def _ingredients(function: Any, seen: set[Any]) -> Iterator[Any]:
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
                yield from _ingredients(value.py_func, seen)
