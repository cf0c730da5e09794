"""Preferences: patience, the noise in choices, the utility of spending, and the disutility of work."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import POSITIVE, Number, Parameter, Part, parameter
from ham_env.economy.toil import Toil
from ham_env.economy.utility import LEAST_CONSUMPTION, Power, Tabulated, Utility

_TABLE_NODES = 6000


@dataclass(frozen=True)
class Preferences(Part):
    """For a utility of your own, subclass this and define `u` and `marginal`, which take arrays."""

    discount: float = parameter(0.95, "The weight of next period against this one", Number(0, 1, "()"))
    temperature: float = parameter(
        0.0, "The noise in choices, in units of utility. At 0, households take the best action", Number(0)
    )
    _: KW_ONLY
    frisch: float = parameter(
        0.0, "The Frisch elasticity of hours. At 0, hours are 1 and not chosen", Number(0, 100), optional=True
    )
    work_disutility: float = parameter(
        1.0, "Hours h cost this times h^(1 + 1/frisch) / (1 + 1/frisch)", POSITIVE, optional=True
    )
    max_hours: float = parameter(2.0, "The most hours that a household can work", POSITIVE, optional=True)

    # The parameters that leave the utility of a given life as it is, so that welfare can be compared.
    CIRCUMSTANCES = ("temperature", "max_hours", "home_production")

    @property
    def chooses_hours(self) -> bool:
        return self.frisch > 0

    def toil(self, unit: float) -> Toil | None:
        """The disutility of hours, if they are chosen."""
        if not self.chooses_hours:
            return None
        if math.log(self.max_hours) > 500 * self.frisch:
            raise ValueError(
                f"at frisch={self.frisch:g}, working max_hours={self.max_hours:g} has a disutility that no "
                "float can hold. Lower max_hours, or set frisch=0 for fixed hours"
            )
        return Toil.isoelastic(self.frisch, self.work_disutility * self.reward_scale(unit))

    def notes(self) -> list[str]:
        unused = {"work_disutility", "max_hours"} & self.values().keys() if not self.chooses_hours else ()
        return [
            f"{name} has no effect, because frisch is 0 and hours are not chosen" for name in sorted(unused)
        ]

    def u(self, spending: Any) -> Any:
        raise ValueError(f"{type(self).__name__} must define u(spending)")

    def marginal(self, spending: Any) -> Any:
        raise ValueError(f"{type(self).__name__} must define marginal(spending), the derivative of u")

    def utility(self, unit: float, most: float) -> Utility:
        """The utility of households who earn about `unit`, and can spend up to `most`."""
        return _tabulate(self, unit, most)

    def reward_scale(self, unit: float) -> float:
        """What `utility` multiplies utils by, so that rewards can carry them."""
        return 1.0

    def unit_notes(self, unit: float) -> list[str]:
        return []

    def check_destitution(self) -> None:
        """Raise if a household cannot be left with nothing to spend."""
        if not _bounded(self.u):
            raise ValueError(
                f"{type(self).__name__}.u is not finite at 0, so every labor level must be above 0: a "
                "household with no job and no assets would have infinite disutility"
            )


@dataclass(frozen=True)
class CRRA(Preferences):
    """`(c^(1-μ) - 1) / (1-μ)`, or `log c` at μ = 1, where c is spending plus home production."""

    risk_aversion: float = parameter(1.0, "Relative risk aversion, μ", Number(0, 20, "(]"))
    home_production: float = parameter(
        0.0, "Consumption that comes free each period, and cannot be saved", Number(0), money=True
    )

    def utility(self, unit: float, most: float) -> Utility:
        return Power(self.risk_aversion, self.home_production, unit if self._swallowed(unit) else 1.0)

    def reward_scale(self, unit: float) -> float:
        return float(unit ** (self.risk_aversion - 1)) if self._swallowed(unit) else 1.0

    def _swallowed(self, unit: float) -> bool:
        """Whether the formula's constant would take half of a reward's digits. Then c is counted in units."""
        return (1 - self.risk_aversion) * math.log10(unit) < -8 and self.risk_aversion > 1

    def unit_notes(self, unit: float) -> list[str]:
        factor = unit ** (1 - self.risk_aversion)
        in_utils = {
            "temperature": self.temperature,
            "work_disutility": self.work_disutility * self.chooses_hours,
        }
        return [
            f"{name} is in units of utility, which depend on the unit of money. With incomes of about "
            f"{unit:g}, {name}={value:g} acts as {value / factor:.3g} would with incomes of 1. Multiply it "
            f"by {factor:.3g} to undo that, if you have not"
            for name, value in in_utils.items()
            if value and not 0.9 < factor < 1.1
        ]

    def check_destitution(self) -> None:
        if self.home_production == 0 and self.risk_aversion >= 1:
            raise ValueError(
                "home_production must be above 0 when a labor level is 0, got 0: a household with no job and "
                "no assets would consume nothing, which brings infinite disutility"
            )


@dataclass(frozen=True, kw_only=True)
class GivenUtility(Preferences):
    """Preferences around a utility that is ready made, such as one fitted to rewards."""

    function: Utility
    disutility: Toil | None = None
    scale: float = 1.0

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        fitted = ("frisch", "work_disutility")
        return {name: declared for name, declared in super().parameters().items() if name not in fitted}

    @property
    def chooses_hours(self) -> bool:
        return self.disutility is not None

    def toil(self, unit: float) -> Toil | None:
        return self.disutility

    def reward_scale(self, unit: float) -> float:
        return self.scale

    def utility(self, unit: float, most: float) -> Utility:
        return self.function

    def check_destitution(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class _Supplied(Tabulated):
    """A user's utility. Rewards come from the function itself, and the solvers read the table."""

    u: Callable[[Any], Any]
    least: float

    def __call__(self, spending: Any) -> Any:
        return self.u(np.maximum(spending, self.least))


def _bounded(function: Callable[[Array], Any]) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(function(np.zeros(1))).all())


@lru_cache(maxsize=8)
def _tabulate(preferences: Preferences, unit: float, most: float) -> Utility:
    # Where marginal utility is finite at 0, the solvers ask what a household would like below it.
    shift = unit if _bounded(preferences.marginal) else 0.0
    nodes = np.linspace(math.log(shift or 1e-7 * unit), math.log(most + shift), _TABLE_NODES)
    spending = np.maximum(np.exp(nodes) - shift, 0.0)
    with np.errstate(all="ignore"):
        u, marginal = (f(spending) + 0 * spending for f in (preferences.u, preferences.marginal))
    held = ~((marginal >= 0) & (marginal < 1e-200) | (marginal > 1e200))  # the rest leave the range of floats
    nodes, spending, u, marginal = nodes[held], spending[held], u[held], marginal[held]
    _check_shape(type(preferences).__name__, spending, u, marginal)
    # A linear stretch gets a trace of curvature, so that marginal utility has an inverse.
    falls = np.minimum(np.diff(np.log(marginal)), -1e-6 * np.diff(nodes))
    log_marginal = math.log(marginal[0]) + np.append(0.0, np.cumsum(falls))
    least = 0.0 if _bounded(preferences.u) else LEAST_CONSUMPTION * unit
    return _Supplied(nodes, log_marginal, shift, float(u[-1]), preferences.u, least)


def _check_shape(name: str, spending: Array, u: Array, marginal: Array) -> None:
    if len(spending) < 2:
        raise ValueError(f"{name}.marginal must be above 0, and within the range of floats")
    width, rise = np.diff(spending), np.diff(u)
    rounding = 1e-13 * np.maximum(np.abs(u[1:]), np.abs(u).min() + 1e-2 * np.median(np.abs(u)))
    chord, blur = rise / width, rounding / width + 1e-9 * np.abs(marginal[1:])
    faults = {
        "u and marginal must be finite above 0, but are not": ~np.isfinite(u + marginal),
        "u must be increasing, but it falls": (marginal[1:] < 0) | (rise < -rounding),
        "u must be concave, but its slope rises": np.diff(chord) > blur[1:] + blur[:-1],
        "marginal must be the derivative of u, but is not": (chord > marginal[:-1] + blur)
        | (chord < marginal[1:] - blur),
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(f"{name}.{fault} at spending {spending[where.argmax()]:.4g}")
