"""Sending a user's code to a worker, which must run exactly the code that the run's key describes."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import cloudpickle

from ham_agents.benchmark.identity import CodeWalker, describe
from ham_agents.benchmark.jobs import WrongCodeError, digest

_sources: dict[str, tuple[str, dict[str, bytes | None]]] = {}  # by spec: the folder, and each module's text
_confirmed: set[tuple[str, str]] = set()  # checked once a process, since a run may change its module's state


class Parcel:
    """A user's function or config, with a hash of its code, in a form that can be sent to a worker.

    When pickled, it holds a way to import the object and a copy, in case the worker's import differs.

    Args:
        name: For error messages.
        thing: The function or config.
        fetch: Imports it on a worker. By default it is unpickled.
    """

    def __init__(self, name: str, thing: Any, fetch: Callable[[], Any] | None = None) -> None:
        self._name, self._thing, self._fetch = name, thing, fetch
        self._walker, self._folder = CodeWalker(thing), os.getcwd()
        self.identity = digest(self._walker.description)

    def open(self) -> Any:
        """The function or config itself."""
        return self._thing

    def __reduce__(self) -> tuple[Any, ...]:
        return _ReceivedParcel, self._packed

    @cached_property
    def _packed(self) -> tuple[Any, ...]:
        fetch = self._fetch or partial(cloudpickle.loads, cloudpickle.dumps(self._thing))
        return self._name, self.identity, self._folder, fetch, self._copy()

    def _copy(self) -> bytes | None:
        """The thing with the code of the user's modules inside, unless they hold what cannot be pickled."""
        already = cloudpickle.list_registry_pickle_by_value()
        try:
            with contextlib.ExitStack() as restore:
                for name in self._walker.modules - already:
                    cloudpickle.register_pickle_by_value(sys.modules[name])
                    restore.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
                return bytes(cloudpickle.dumps((self._thing, self._walker.imported_late)))
        except Exception:
            return None


@dataclass(frozen=True)
class _ReceivedParcel:
    name: str
    identity: str
    folder: str
    fetch: Callable[[], Any]
    copy: bytes | None

    def open(self) -> Any:
        """The worker's own import comes first: it has run the module's set-up, and its classes pickle."""
        _search(self.folder)
        try:
            thing = self.fetch()
            if (self.name, self.identity) in _confirmed or digest(describe(thing)) == self.identity:
                _confirmed.add((self.name, self.identity))
                return thing
            problem = "has other code or settings for it than this command has"
        except Exception as error:
            problem = f"cannot import it ({error})"
        with contextlib.suppress(Exception):
            if self.copy:
                thing, modules = cloudpickle.loads(self.copy)
                sys.modules.update(modules)
                return thing
        raise WrongCodeError(
            f"{self.name} was not run, because a worker {problem}. Give the workers the same files, and "
            "restart Python if they were edited after it imported them"
        )


def imported(spec: str, kind: str = "algorithm") -> Parcel:
    """What `"module:attribute"` names, imported afresh if its files were edited since the last call."""
    folder = os.getcwd()
    before, texts = _sources.get(spec, (folder, {}))
    if before != folder or any(_text(name) != text for name, text in texts.items()):
        for name in texts:
            _forget(name)
    thing = _import(spec, folder, kind)
    names = CodeWalker(thing).modules | {spec.partition(":")[0]}
    _sources[spec] = folder, {name: _text(name) for name in names if CodeWalker.is_users(name)}
    return Parcel(spec, thing, partial(_import, spec, folder, kind))


def import_module(name: str) -> None:
    """Import a user's module for what it registers."""
    _search(os.getcwd())
    importlib.import_module(name)


def _text(module: str) -> bytes | None:
    try:
        return Path(sys.modules[module].__file__ or "").read_bytes()
    except (KeyError, AttributeError, OSError):
        return None


def _forget(name: str) -> None:
    module = sys.modules.pop(name, None)
    parent, _, child = name.rpartition(".")
    with contextlib.suppress(KeyError, AttributeError):  # or `from parent import child` would still find it
        if getattr(sys.modules[parent], child) is module:
            delattr(sys.modules[parent], child)
    with contextlib.suppress(OSError):  # bytecode passes for current after an edit within the same second
        os.unlink(getattr(module, "__cached__", None) or "")


def _search(folder: str) -> None:
    if folder not in sys.path:  # as `python -m` would; an installed script does not look here
        sys.path.insert(0, folder)
    importlib.invalidate_caches()


def _import(spec: str, folder: str, kind: str) -> Any:
    module, _, attribute = spec.partition(":")
    _search(folder)
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise ValueError(f"cannot import the {kind} {spec!r}: {type(error).__name__}: {error}") from error
