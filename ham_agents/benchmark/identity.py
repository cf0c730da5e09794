"""A description of a training function that changes when its code or its settings do."""

from __future__ import annotations

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from ham_agents.bridge.training import is_d3rlpy_config

_LIBRARIES = {"ham_env", "ham_agents", "d3rlpy", "torch", "numpy", "gymnasium", "builtins"}
_DEPTH = 12
_NOT_CODE = ("__module__", "__firstlineno__", "__slotnames__")  # pickling adds the last to a class


def describe(thing: Any) -> Any:
    """JSON values for a function's code, its defaults, and all of the user's code that it refers to."""
    return CodeWalker(thing).description


class CodeWalker:
    """Walks from a function or a config through the user's code.

    The thing's own package is described as a nested list, whose form stored keys depend on. What that list
    only names, such as base classes and the user's other modules, is deferred and described once each.

    Attributes:
        modules: The names of the user's modules that were reached.
        imported_late: Those that a function imports only when it is called.
    """

    def __init__(self, thing: Any) -> None:
        self.modules: set[str] = set()
        self.imported_late: dict[str, types.ModuleType] = {}
        self._nested: str | None = _package(getattr(thing, "func", thing))
        self._own_packages = {self._nested, "__main__"}
        self._deferred: list[Any] = []
        self._visited: set[int] = set()
        self.description = self._describe(thing, set())
        self._nested = None
        if others := [self._contents(other, set()) for other in self._deferred]:  # which grows meanwhile
            self.description = [self.description, sorted(others, key=str)]

    @staticmethod
    def is_users(module: str) -> bool:
        """Whether a module is neither installed nor Python's own. It is not imported to find out."""
        package = module.partition(".")[0]
        if package in _LIBRARIES or package in sys.stdlib_module_names or package == "__main__":
            return False
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            return False
        places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
        return bool(places) and not any("site-packages" in p or "dist-packages" in p for p in places)

    def _owns(self, thing: Any) -> bool:
        module = str(thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", ""))
        if self.is_users(module):
            self.modules |= {module} & sys.modules.keys()
            return True
        return module.partition(".")[0] in self._own_packages - _LIBRARIES - sys.stdlib_module_names

    def _defer(self, thing: Any) -> None:
        if id(thing) not in self._visited:
            self._visited.add(id(thing))
            self._deferred.append(thing)

    def _describe(self, thing: Any, seen: set[int]) -> Any:
        if isinstance(thing, str | bytes | int | float | PurePath | np.generic | None):
            return repr(thing)
        if id(thing) in seen:
            return "..."
        is_code = isinstance(thing, types.FunctionType | type | types.ModuleType)
        own = is_code and self._owns(thing)
        if len(seen) > _DEPTH:
            if own or isinstance(thing, list | tuple | dict | types.CodeType) or self._owns(type(thing)):
                self._defer(thing)
            return "..."
        if is_code and _package(thing) != self._nested:
            if own:
                self._defer(thing)
            return thing.__name__ if inspect.ismodule(thing) else _name(thing)
        return self._contents(thing, seen)

    def _contents(self, thing: Any, seen: set[int]) -> Any:
        def each(items: Any) -> list[Any]:
            return [self._describe(item, seen | {id(thing)}) for item in items]

        if isinstance(thing, np.ndarray):
            return hashlib.sha256(thing.tobytes()).hexdigest()
        if isinstance(thing, set | frozenset):
            return sorted(each(thing), key=str)
        if isinstance(thing, list | tuple | Mapping):
            return each(thing.items() if isinstance(thing, Mapping) else thing)
        if is_d3rlpy_config(thing):
            self._find_custom_parts(thing)
            return repr(thing)
        if isinstance(thing, functools.partial):
            return each([thing.func, thing.args, thing.keywords])
        if isinstance(thing, types.MethodType):
            return each([thing.__func__, thing.__self__])
        if isinstance(thing, types.CodeType):
            return each([thing.co_code, thing.co_consts, thing.co_names])
        if isinstance(thing, types.ModuleType):
            return each(v for k, v in list(vars(thing).items()) if not k.startswith("__"))
        if isinstance(thing, type):
            for base in filter(self._owns, thing.__bases__):
                self._defer(base)
            return each(v for k, v in list(vars(thing).items()) if k not in _NOT_CODE)
        if isinstance(thing, types.FunctionType):
            self._follow_imports(thing)
            names = [name for code in _codes(thing.__code__) for name in code.co_names]
            used = [thing.__globals__[name] for name in names if name in thing.__globals__]
            enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
            return each([thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, enclosed])
        for inner in filter(self._owns, _wrapped(thing)):
            self._defer(inner)
        if inspect.isroutine(thing):
            return _name(thing)
        fields = getattr(thing, "__dict__", {})
        if id(thing) not in self._visited and self._owns(type(thing)) and (hidden := _hidden_fields(thing)):
            self._visited.add(id(thing))
            self._defer(hidden)
        return each([type(thing), {k: v for k, v in fields.items() if not k.startswith("_")}])

    def _find_custom_parts(self, part: Any) -> None:
        """A d3rlpy config prints the settings of a user's encoder, scaler or optimizer, but not its code."""
        if isinstance(part, list | tuple):
            for entry in part:
                self._find_custom_parts(entry)
        elif isinstance(part, types.FunctionType | type):
            if self._owns(part):
                self._defer(part)
        elif _package(type(part)) == "d3rlpy" or is_d3rlpy_config(part):
            self._find_custom_parts([type(part), *getattr(part, "__dict__", {}).values()])
        elif _package(type(part)) not in _LIBRARIES:
            self._own_packages.add(_package(type(part)))
            self._defer(part)

    def _follow_imports(self, function: types.FunctionType) -> None:
        for code in _codes(function.__code__):
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
                if step.opname != "IMPORT_NAME":
                    continue
                with contextlib.suppress(Exception):  # the run will report an import that fails
                    package = function.__globals__.get("__package__")
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                    if self.is_users(name):
                        __import__(name, fromlist=names.argval or ())
                        self.modules.add(name)
                        self.imported_late[name] = sys.modules[name]
                        self._defer(sys.modules[name])


def _package(thing: Any) -> str:
    return str(thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", "")).split(".")[0]


def _name(thing: Any) -> str:
    return f"{_package(thing)}.{getattr(thing, '__qualname__', '')}"


def _wrapped(thing: Any) -> list[Any]:
    """The functions inside a property, a static or class method, or a decorator such as `lru_cache`."""
    if isinstance(thing, property):
        return [thing.fget, thing.fset]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    return [getattr(thing, "__dict__", {}).get("__wrapped__")]


def _hidden_fields(thing: Any) -> dict[str, Any]:
    private = [name for name in getattr(thing, "__dict__", {}) if name.startswith("_")]
    slots = [name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ())]
    return {name: getattr(thing, name, None) for name in private + slots if not name.startswith("__")}


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)
