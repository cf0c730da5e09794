"""Checks on what users pass in. Each error names the parameter, the value and what is allowed."""

from __future__ import annotations

import difflib
import functools
import importlib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")


class ConvergenceError(RuntimeError):
    """A solver stopped without reaching its tolerance."""


class ConvergenceWarning(UserWarning):
    """A result was returned although it had not converged."""


def shown(value: object) -> str:
    """A short form of a value for a message, with control characters escaped."""
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = 80
    return brief.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> float:
    """A finite number between `low` and `high`; `ends` says which of them count, as in "(]"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = math.nan if isinstance(value, int) and abs(value) > 1e300 else float(value)
        above = x >= low if ends[0] == "[" else x > low
        below = x <= high if ends[1] == "]" else x < high
        if above and below and math.isfinite(x):
            return x
    raise ValueError(f"{name} must be a finite number in {interval(low, high, ends)}, got {shown(value)}")


def interval(low: float, high: float, ends: str) -> str:
    """An interval in the usual notation, as in "(0, 1]"."""
    return f"{'(' if low == -math.inf else ends[0]}{low:g}, {high:g}{')' if high == math.inf else ends[1]}"


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number from `low` to `high`, both included."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, got {shown(value)}")


def flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False, got {shown(value)}")


def seed(value: Any) -> int:
    """The seed as a plain integer. `None` draws a fresh one, so that it can still be recorded."""
    if value is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    return integer("seed", value, 0, 2**63 - 1)


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """One of the allowed words. The error suggests the nearest."""
    allowed = list(allowed)
    if isinstance(value, str) and value in allowed:
        return value
    hint = suggestion(str(value), allowed)
    raise ValueError(f"unknown {name} {shown(value)}.{hint} Choose from: {', '.join(allowed)}")


def suggestion(word: str, allowed: Iterable[str]) -> str:
    """A sentence that suggests the nearest allowed word, or nothing if none is near."""
    close = difflib.get_close_matches(word, list(allowed), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def suggests_names(cls: type[T]) -> type[T]:
    """Make a dataclass answer a misspelt argument with the right name."""
    construct = cls.__init__

    @functools.wraps(construct)
    def checked(self: T, *args: Any, **kwargs: Any) -> None:
        for name in kwargs:
            choice(f"{cls.__name__} argument", name, cls.__dataclass_fields__)  # type: ignore[attr-defined]
        construct(self, *args, **kwargs)

    cls.__init__ = checked  # type: ignore[assignment,method-assign]
    return cls


def array(name: str, value: Any, ndim: int) -> Array:
    """A finite float64 array with `ndim` axes."""
    kind = "a list of numbers" if ndim == 1 else "a table of numbers with rows of equal length"
    try:
        raw = np.asarray(value)
    except ValueError:
        raw = np.asarray(None)
    if raw.dtype.kind not in "biuf" or raw.ndim != ndim:
        got = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else shown(value)
        raise ValueError(f"{name} must be {kind}, got {got}")
    finite(name, raw)
    return raw.astype(float, copy=False)


def finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        bad = "NaN" if np.isnan(values[place]) else values[place]
        raise ValueError(f"{name} must be finite, got {bad} in row {place[0]}")


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this feature needs {module}, which is not installed. Install it with: "
            f'pip install "concave-ham[{extra}]" (from a clone: pip install ".[{extra}]")'
        ) from error
