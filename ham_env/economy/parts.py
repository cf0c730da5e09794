"""What every part of an economy shares: parameters declared once, with defaults, checks and meanings."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from functools import cache, partial
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from ham_env import checks

T = TypeVar("T")


class Check(Protocol):
    """Returns a value in a form that can be hashed, or raises. `str` says what it allows."""

    def __call__(self, name: str, value: Any) -> Any: ...


@dataclass(frozen=True)
class Number:
    """The check of a parameter that is a finite number between `low` and `high`.

    `ends` says which of the two bounds count: `Number(0, 1, "(]")` allows 1 and not 0.
    """

    low: float = -math.inf
    high: float = math.inf
    ends: str = "[]"

    def __call__(self, name: str, value: Any) -> float:
        return checks.number(name, value, self.low, self.high, self.ends)

    def __str__(self) -> str:
        return checks.interval(self.low, self.high, self.ends)


@dataclass(frozen=True)
class _Rule:
    """A check that is a function of a parameter's name and value, with the words for what it allows."""

    function: Callable[[str, Any], Any]
    allowed: str

    def __call__(self, name: str, value: Any) -> Any:
        return self.function(name, value)

    def __str__(self) -> str:
        return self.allowed


def whole_number(low: int, high: int) -> Check:
    return _Rule(partial(checks.integer, low=low, high=high), f"{low} to {high}")


def one_of(words: Collection[str]) -> Check:
    return _Rule(partial(checks.choice, allowed=words), " or ".join(words))


FLAG = _Rule(checks.flag, "true or false")
LIST = _Rule(lambda name, value: tuple(checks.array(name, value, 1).tolist()), "a list")
TABLE = _Rule(lambda name, value: tuple(map(tuple, checks.array(name, value, 2).tolist())), "a table")
POSITIVE = Number(0, ends="(]")


@dataclass(frozen=True)
class Parameter:
    """What `parameter` declares."""

    meaning: str
    check: Check
    money: bool = False
    optional: bool = False
    fixed: str = ""


def parameter(
    default: T,
    meaning: str,
    check: Check | None = None,
    *,
    money: bool = False,
    optional: bool = False,
    fixed: str = "",
) -> T:
    """Declare a field of a part as a parameter, which `gym.make`, `--set` and TOML files can then set.

    Args:
        default: None stands for a value that the part works out itself.
        meaning: One line, for the help and the manual.
        check: By default, any finite number passes.
        money: Its value depends on the unit of money.
        optional: It is left out of an economy's `arguments` while it has this default.
        fixed: Why it cannot change along a transition path, if it cannot.

    Example::

        rate: float = parameter(0.2, "The top marginal rate", Number(0, 1, "[)"))
    """
    declared = Parameter(meaning, check or Number(), money, optional, fixed)
    return field(default=default, metadata={"parameter": declared})


@dataclass(frozen=True)
class Part:
    """A frozen dataclass whose parameters are checked when it is made."""

    HOOKS: ClassVar[tuple[str, ...]] = ()  # the methods that a user's subclass may define

    def __post_init__(self) -> None:
        for name, declared in self.parameters().items():
            value = getattr(self, name)
            if value is not None or getattr(type(self), name) is not None:  # None passes if it is the default
                vars(self)[name] = declared.check(name, value)

    @classmethod
    @cache
    def parameters(cls) -> dict[str, Parameter]:
        """The fields that were declared with `parameter`."""
        return {each.name: each.metadata["parameter"] for each in fields(cls) if "parameter" in each.metadata}

    def set(self, arguments: Mapping[str, Any]) -> Self:
        """A copy with those of the arguments that are this part's parameters."""
        changes = {name: value for name, value in arguments.items() if name in self.parameters()}
        return replace(self, **changes) if changes else self

    def values(self) -> dict[str, Any]:
        """The arguments that rebuild this part, as JSON values."""
        return {
            name: plain(getattr(self, name))
            for name, declared in self.parameters().items()
            if not (declared.optional and getattr(self, name) == getattr(type(self), name))
        }

    def call_hook(self, name: str, *inputs: Any) -> Any:
        """A hook's result, broadcast to the shape of its last input. Any failure names the hook.

        NumPy's warnings are off, because tables reach beyond where households go. The callers refuse a
        result that is not finite where it matters.
        """
        hook = getattr(self, name)
        zeros = np.zeros(np.shape(inputs[-1]))
        try:
            with np.errstate(all="ignore"):
                result = hook(*inputs)
            return [each + zeros for each in result] if isinstance(result, tuple) else result + zeros
        except Exception as error:
            named = dict(zip(inspect.signature(hook).parameters, inputs, strict=False))
            raise ValueError(
                f"{type(self).__name__}.{name} failed on {_ranges(named)}: {error}. A hook gets NumPy "
                "arrays, and must return numbers for all their entries. Use np.maximum, np.minimum, np.where "
                "and np.log in place of max, min, if and math.log, and end with `return`"
            ) from error

    def check(self) -> None:
        """Raise if the parameters contradict each other."""

    def notes(self) -> list[str]:
        """What was done with the parameters that a user might not expect."""
        return []

    def unknowns(self) -> tuple[str, ...]:
        """The `Aggregates` that this part adds to the unknowns of an equilibrium."""
        return ()


def check_hook(owner: str, faults: Mapping[str, Any], remedy: str = "", **inputs: Any) -> None:
    """Raise at the first fault of a user's formula, with where it is and the range that was tried.

    `faults` maps each complaint to a mask of where it holds, in the shape of the named `inputs`.
    """
    for fault, where in faults.items():
        if np.any(where):
            at = " and ".join(
                f"{name} {np.take(each, np.argmax(where)):.4g}" for name, each in inputs.items()
            )
            raise ValueError(
                f"{owner}.{fault} at {at}. It was tried on {_ranges(inputs)}. Mend the formula there{remedy}"
            )


def _ranges(inputs: Mapping[str, Any]) -> str:
    return " and ".join(
        f"{name} from {np.min(each):.4g} to {np.max(each):.4g}" for name, each in inputs.items()
    )


def check_overrides(kind: Any) -> None:
    """Refuse a user's subclass of a part that changes what the solvers would not everywhere follow."""
    base = next(each for each in kind.__mro__ if each.__module__.startswith(("ham_env.", "ham_agents.")))
    for subclass in (each for each in kind.__mro__ if each not in base.__mro__):
        declared = inspect.get_annotations(subclass) if "__dataclass_fields__" in vars(subclass) else {}
        for name, value in vars(subclass).items():
            if name.startswith("__") or name in (*base.HOOKS, "notes", "check", "CIRCUMSTANCES", *declared):
                continue
            if isinstance(value, Field) or name in base.__dataclass_fields__:
                raise ValueError(
                    f"{subclass.__name__}.{name} would be ignored. Decorate the class with "
                    f"@dataclass(frozen=True), and declare it with a type, as in `{name}: float = "
                    "parameter(...)`"
                )
            if hasattr(base, name):
                raise ValueError(
                    f"{subclass.__name__} overrides {base.__name__}.{name}, which is not a hook. The hooks "
                    "are Government.tax, Preferences.u, LeisurePreferences.u, Firm.output and Shocks.process"
                )


def plain(value: Any) -> Any:
    """A number, or a list or table of them, as a JSON value."""
    return np.asarray(value).tolist()
