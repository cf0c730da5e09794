"""A user's function or config: a hash that changes when its code does, and how it reaches a worker.

The hash is part of a run's key, so an edit makes a new run. It is also how a worker knows that it has the
same code as the command.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from ham_agents.benchmark.jobs import WrongCodeError, digest
from ham_agents.bridge.training import is_d3rlpy_config
from ham_agents.cfqi.learner import CFQIConfig
from ham_env.economy.parts import Part

_LIBRARIES = {"ham_env", "ham_agents", "d3rlpy", "torch", "numpy", "gymnasium", "builtins"}
_NOT_USERS = _LIBRARIES | sys.stdlib_module_names
# Fields that CFQIConfig and the parts of an economy gained after a release, with their defaults. Stored runs
# were keyed without them, so they count only when they are set.
ADDED_FIELDS = {
    "gamma": None,
    "context": None,
    "observe_prices": False,
    "benefits": None,
    "held": (),
    "first_age": None,
    "age_step": 1.0,
}
_NOT_CODE = ("__module__", "__firstlineno__", "__slotnames__")  # pickling adds the last to a class
# For each "module:attribute": the folder that it was imported from, and the text of its modules then.
_imported: dict[str, tuple[str, dict[str, bytes | None]]] = {}


class Parcel:
    """A function or config with a hash of its code, in a form that can be sent to a worker.

    Args:
        name: For error messages.
        content: The function or config.
        spec: The "module:attribute" by which a worker imports it. By default it is unpickled.

    Attributes:
        identity: The hash.
    """

    def __init__(self, name: str, content: Any, spec: str | None = None) -> None:
        self.name = name
        self._content = content
        self._spec = spec
        self.code = CodeWalker(content)
        self.identity = digest(self.code.description)

    def open(self) -> Any:
        """The function or config itself."""
        return self._content

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a parcel has only `open`, so that its code is first imported inside the run."""
        return SimpleNamespace, (), {"open": self._opener}

    @functools.cached_property
    def _opener(self) -> Any:
        reference = self._spec or cloudpickle.dumps(self._content)
        copy = None  # with the code of the user's modules inside, unless they hold what cannot be pickled
        with contextlib.suppress(Exception), contextlib.ExitStack() as restore:
            for name in self.code.modules - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                restore.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            copy = cloudpickle.dumps((self._content, self.code.imported_late))
        return functools.partial(_open_on_worker, self.name, self.identity, os.getcwd(), reference, copy)


@functools.cache  # checked once a process, since a run may change its module's state
def _open_on_worker(name: str, identity: str, folder: str, reference: str | bytes, copy: bytes | None) -> Any:
    """The worker's own import comes first: it has run the module's set-up, and its classes pickle."""
    problem = "has other code or settings for it than this command has"
    search_folder(folder)
    try:
        content = _import(reference) if isinstance(reference, str) else cloudpickle.loads(reference)
        if Parcel(name, content).identity == identity:
            return content
    except Exception as error:
        problem = f"cannot import it ({error})"
    with contextlib.suppress(Exception):
        content, modules = cloudpickle.loads(copy)
        sys.modules.update(modules)
        return content
    raise WrongCodeError(
        f"{name} was not run, because a worker {problem}. Give the workers the same files, and "
        "restart Python if they were edited after it imported them"
    )


def imported(spec: str, name: str, kind: str) -> Parcel:
    """The algorithm or estimator that "module:attribute" names, imported afresh if its files were edited."""
    folder = os.getcwd()
    earlier = _imported.get(spec)
    if earlier and earlier != (folder, _texts(earlier[1])):
        for module in earlier[1]:
            _forget(module)
    search_folder(folder)
    try:
        content = _import(spec)
    except Exception as error:
        raise ValueError(f"cannot import the {kind} {spec!r}: {type(error).__name__}: {error}") from error
    parcel = Parcel(name, content, spec)
    _imported[spec] = folder, _texts(filter(_is_users, {*parcel.code.modules, spec.partition(":")[0]}))
    return parcel


def search_folder(folder: str) -> None:
    """Let imports find the modules in a folder, as `python -m` would. An installed script does not."""
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()


def _import(spec: str) -> Any:
    module, _, attribute = spec.partition(":")
    return getattr(importlib.import_module(module), attribute)


def _texts(modules: Iterable[str]) -> dict[str, bytes | None]:
    """What each module's file holds now, or None if it has none."""
    texts: dict[str, bytes | None] = dict.fromkeys(modules)
    for name in texts:
        with contextlib.suppress(KeyError, TypeError, OSError):
            texts[name] = Path(inspect.getfile(sys.modules[name])).read_bytes()
    return texts


def _forget(name: str) -> None:
    """Make the next import of a module read its file again."""
    parent, _, child = name.rpartition(".")
    with contextlib.suppress(KeyError, AttributeError):  # or `from parent import child` would still find it
        delattr(sys.modules[parent], child)
    # Bytecode passes for current after an edit within the same second.
    with contextlib.suppress(KeyError, AttributeError, TypeError, OSError):
        os.unlink(sys.modules.pop(name).__cached__)


def released_fields(instance: Any) -> dict[str, Any]:
    """An object's public attributes, without those of `ADDED_FIELDS` that are left at their defaults."""
    added = ADDED_FIELDS.items() if isinstance(instance, CFQIConfig | Part) else {}.items()
    return {
        name: value
        for name, value in getattr(instance, "__dict__", {}).items()
        if not name.startswith("_") and (name, value) not in added
    }


class CodeWalker:
    """Describes a function or a config by JSON values: its bytecode, and all that it refers to.

    The root's own package is described as a nested list. What that list only names, such as base classes and
    the user's other modules, is deferred and described once each. Installed libraries are only named.
    Stored runs are keyed by a hash of this description, so any change in its form makes them run again.

    Attributes:
        description: The JSON values.
        modules: The names of the user's modules that were reached.
        imported_late: Those that a function imports only when it is called.
    """

    def __init__(self, root: Any) -> None:
        self.modules: set[str] = set()
        self.imported_late: dict[str, ModuleType] = {}
        self._nested: str | None = _package(getattr(root, "func", root))
        self._packages = {self._nested, "__main__"}  # followed even if they are installed
        self._deferred: list[Any] = []
        self._visited: set[int] = set()
        self.description = self._describe(root, set())
        self._nested = None
        if others := [self._contents(other, set()) for other in self._deferred]:  # which grows meanwhile
            self.description = [self.description, sorted(others, key=str)]

    def _follows(self, item: Any) -> bool:
        """Whether a function, class or module belongs to the user."""
        module = _module(item)
        if _is_users(module):
            self.modules |= {module} & sys.modules.keys()
            return True
        return _package(item) in self._packages - _NOT_USERS

    def _defer(self, *items: Any) -> None:
        for item in items:
            if id(item) not in self._visited:
                self._visited.add(id(item))
                self._deferred.append(item)

    def _describe(self, item: Any, ancestors: set[int]) -> Any:
        """A value, a name or the contents. `ancestors` has the ids of the objects that led here."""
        if isinstance(item, str | bytes | int | float | PurePath | np.generic | None):
            return repr(item)
        if id(item) in ancestors:
            return "..."
        is_code = isinstance(item, FunctionType | type | ModuleType)
        followed = is_code and self._follows(item)
        if len(ancestors) > 12:
            if followed or isinstance(item, list | tuple | dict | CodeType) or self._follows(type(item)):
                self._defer(item)
            return "..."
        if is_code and _package(item) != self._nested:
            if followed:
                self._defer(item)
            return _name(item)
        return self._contents(item, ancestors)

    def _contents(self, item: Any, ancestors: set[int]) -> Any:
        def described(*parts: Any) -> list[Any]:
            return [self._describe(part, ancestors | {id(item)}) for part in parts]

        if is_d3rlpy_config(item):
            self._defer_custom_parts(item)
            return repr(item)
        match item:
            case np.ndarray():
                return hashlib.sha256(item.tobytes()).hexdigest()
            case set() | frozenset():
                return sorted(described(*item), key=str)
            case list() | tuple():
                return described(*item)
            case Mapping():
                return described(*item.items())
            case functools.partial():
                return described(item.func, item.args, item.keywords)
            case MethodType():
                return described(item.__func__, item.__self__)
            case CodeType():
                return described(item.co_code, item.co_consts, item.co_names)
            case ModuleType():
                return described(*(value for name, value in vars(item).items() if not name.startswith("__")))
            case type():
                self._defer(*filter(self._follows, item.__bases__))
                # CFQIConfig gained an abstract base after a release, which adds two names to its subclasses.
                skipped = _NOT_CODE + ("__abstractmethods__", "_abc_impl") * (CFQIConfig in item.__mro__)
                return described(*(value for name, value in vars(item).items() if name not in skipped))
            case FunctionType():
                used = []
                for code in _codes(item.__code__):
                    self._follow_imports(code, item.__globals__.get("__package__"))
                    used += [item.__globals__[name] for name in code.co_names if name in item.__globals__]
                enclosed = [cell.cell_contents for cell in item.__closure__ or ()]
                return described(item.__code__, item.__defaults__, item.__kwdefaults__, used, enclosed)
        self._defer(*filter(self._follows, _wrapped(item)))
        if inspect.isroutine(item):
            return _name(item)
        if id(item) not in self._visited and self._follows(type(item)) and (hidden := _hidden_fields(item)):
            self._visited.add(id(item))
            self._defer(hidden)
        return described(type(item), released_fields(item))

    def _defer_custom_parts(self, *parts: Any) -> None:
        """A d3rlpy config prints the settings of a user's encoder, scaler or optimizer, but not its code."""
        for part in parts:
            package = _package(type(part))
            if isinstance(part, list | tuple):
                self._defer_custom_parts(*part)
            elif isinstance(part, FunctionType | type):
                self._defer(*filter(self._follows, [part]))
            elif package == "d3rlpy" or is_d3rlpy_config(part):
                self._defer_custom_parts(type(part), *getattr(part, "__dict__", {}).values())
            elif package not in _LIBRARIES:
                self._packages.add(package)
                self._defer(part)

    def _follow_imports(self, code: CodeType, package: str | None) -> None:
        """Import and defer the user's modules that a function's body imports."""
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with contextlib.suppress(Exception):  # the run will report an import that fails
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                    if _is_users(name):
                        __import__(name, fromlist=names.argval)
                        self.modules.add(name)
                        self.imported_late[name] = sys.modules[name]
                        self._defer(sys.modules[name])


def _is_users(module: str) -> bool:
    """Whether a module is neither installed nor Python's own. It is not imported to find out."""
    package = module.partition(".")[0]
    with contextlib.suppress(ImportError, ValueError):
        if package not in {*_NOT_USERS, "__main__"} and (spec := importlib.util.find_spec(package)):
            places = f"{spec.origin} {spec.submodule_search_locations}"
            return "site-packages" not in places and "dist-packages" not in places
    return False


def _module(item: Any) -> str:
    return str(item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", ""))


def _package(item: Any) -> str:
    return _module(item).partition(".")[0]


def _name(item: Any) -> str:
    return (
        _module(item) if inspect.ismodule(item) else f"{_package(item)}.{getattr(item, '__qualname__', '')}"
    )


def _wrapped(item: Any) -> list[Any]:
    """The functions inside a property, a static or class method, or a decorator such as `lru_cache`."""
    if isinstance(item, property | functools.cached_property | staticmethod | classmethod):
        return [getattr(item, name, None) for name in ("fget", "fset", "func", "__func__")]
    return [getattr(item, "__dict__", {}).get("__wrapped__")]


def _hidden_fields(instance: Any) -> dict[str, Any]:
    """An object's private attributes and slots."""
    private = [name for name in getattr(instance, "__dict__", {}) if name.startswith("_")]
    slots = [name for kind in type(instance).__mro__ for name in vars(kind).get("__slots__", ())]
    return {name: getattr(instance, name, None) for name in private + slots if not name.startswith("__")}


def _codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _codes(constant)
