"""A description of a training function that changes when its code or its settings do."""

from __future__ import annotations

import functools
import hashlib
import inspect
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from ham_agents.bridge.training import is_d3rlpy_config


def describe(thing: Any) -> Any:
    """JSON values for a function's code, its defaults, and what it refers to in its own package."""
    return _describe(thing, _package(getattr(thing, "func", thing)), set())


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def _describe(thing: Any, home: str, seen: set[int]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_describe(item, home, seen | {id(thing)}) for item in items]

    if isinstance(thing, str | bytes | int | float | PurePath | np.generic | None):
        return repr(thing)
    if id(thing) in seen or len(seen) > 12:
        return "..."
    if isinstance(thing, np.ndarray):
        return hashlib.sha256(thing.tobytes()).hexdigest()
    if isinstance(thing, set | frozenset):
        return sorted(each(thing), key=str)
    if isinstance(thing, list | tuple | Mapping):
        return each(thing.items() if isinstance(thing, Mapping) else thing)
    if is_d3rlpy_config(thing):
        return repr(thing)
    if isinstance(thing, functools.partial):
        return each([thing.func, thing.args, thing.keywords])
    if isinstance(thing, types.MethodType):
        return each([thing.__func__, thing.__self__])
    if isinstance(thing, types.CodeType):
        return each([thing.co_code, thing.co_consts, thing.co_names])
    if isinstance(thing, types.ModuleType):
        own = thing.__name__.partition(".")[0] == home
        return each(v for k, v in vars(thing).items() if not k.startswith("__")) if own else thing.__name__
    if inspect.isroutine(thing) or isinstance(thing, type):
        if _package(thing) != home or not isinstance(thing, types.FunctionType | type):
            return f"{_package(thing)}.{getattr(thing, '__qualname__', '')}"
        if isinstance(thing, type):
            return each(v for k, v in vars(thing).items() if k not in ("__module__", "__firstlineno__"))
        used = [thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__]
        enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
        return each([thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, enclosed])
    fields = {k: v for k, v in getattr(thing, "__dict__", {}).items() if not k.startswith("_")}
    return each([type(thing), fields])


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
