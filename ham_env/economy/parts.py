"""What every part of an economy shares: parameters declared once, with defaults, checks and meanings."""

from __future__ import annotations

import inspect
import math
from collections.abc import Hashable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast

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
class Whole:
    low: int
    high: int

    def __call__(self, name: str, value: Any) -> int:
        return checks.integer(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"{self.low} to {self.high}"


@dataclass(frozen=True)
class Choice:
    words: tuple[str, ...]

    def __call__(self, name: str, value: Any) -> str:
        return checks.choice(name, value, self.words)

    def __str__(self) -> str:
        return " or ".join(self.words)


class Flag:
    """The check of a parameter that is True or False."""

    __call__ = staticmethod(checks.flag)

    def __str__(self) -> str:
        return "true or false"


@dataclass(frozen=True)
class Numbers:
    """A list of numbers or, with two axes, a table."""

    axes: int = 1

    def __call__(self, name: str, value: Any) -> tuple[Any, ...]:
        rows = checks.array(name, value, self.axes).tolist()
        return tuple(rows if self.axes == 1 else map(tuple, rows))

    def __str__(self) -> str:
        return "a list" if self.axes == 1 else "a table"


POSITIVE = Number(0, ends="(]")


@dataclass(frozen=True)
class Parameter:
    meaning: str
    check: Check
    money: bool
    optional: bool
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
            if not (getattr(self, name) is None and getattr(type(self), name) is None):
                vars(self)[name] = declared.check(name, getattr(self, name))

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        return _declared(cast(Hashable, cls))

    def set(self, arguments: Mapping[str, Any]) -> Self:
        """This part, with those of the arguments that are its own."""
        own = {name: value for name, value in arguments.items() if name in self.parameters()}
        return replace(self, **own) if own else self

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
            ranges = " and ".join(
                f"{argument} from {np.min(values):.4g} to {np.max(values):.4g}"
                for argument, values in zip(inspect.signature(hook).parameters, inputs, strict=False)
            )
            raise ValueError(
                f"{type(self).__name__}.{name} failed on {ranges}: {error}. A hook gets NumPy arrays, and "
                "must return numbers for all their entries. Use np.maximum, np.minimum, np.where and np.log "
                "in place of max, min, if and math.log, and end with `return`"
            ) from error

    def check_overrides(self) -> None:
        """Refuse a user's subclass that changes what the solvers would not, or not everywhere, follow."""
        _check_overrides(cast(Hashable, type(self)))

    def check(self) -> None:
        """Raise if the parameters contradict each other."""

    def notes(self) -> list[str]:
        """What was done with the parameters that a user might not expect."""
        return []

    def unknowns(self) -> tuple[str, ...]:
        """The `Aggregates` that this part adds to the unknowns of an equilibrium."""
        return ()


@cache
def _check_overrides(kind: Any) -> None:
    own = [each for each in kind.__mro__[:-1] if not each.__module__.startswith(("ham_env.", "ham_agents."))]
    base = next(each for each in kind.__mro__ if each not in own)
    allowed = {*base.HOOKS, "notes", "check", "CIRCUMSTANCES"}
    hooks = f"It may define {' and '.join(base.HOOKS)}" if base.HOOKS else f"{base.__name__} has no hooks"
    for each in own:
        declared = vars(each).get("__annotations__", {}) if "__dataclass_fields__" in vars(each) else {}
        for name, value in vars(each).items():
            if name.startswith("__") or name in allowed or name in declared:
                continue
            if isinstance(value, Field) or name in base.__dataclass_fields__:
                raise ValueError(
                    f"{each.__name__}.{name} would be ignored. Decorate the class with "
                    f"@dataclass(frozen=True), and declare it with a type, as in `{name}: float = "
                    "parameter(...)`"
                )
            if hasattr(base, name):
                raise ValueError(
                    f"{each.__name__} overrides {base.__name__}.{name}, which is not a hook. {hooks}. The "
                    "hooks are Government.tax, Preferences.u, LeisurePreferences.u, Firm.output and "
                    "Shocks.process"
                )


@cache
def _declared(kind: Any) -> dict[str, Parameter]:
    return {each.name: each.metadata["parameter"] for each in fields(kind) if "parameter" in each.metadata}


def plain(value: Any) -> Any:
    return np.asarray(value).tolist()
