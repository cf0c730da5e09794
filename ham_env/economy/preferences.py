"""Preferences: patience, the noise in choices, and the utility of consumption and hours."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import POSITIVE, Number, Part, parameter, whole_number
from ham_env.economy.tabulation import finite_at_zero, tabulate_leisure, tabulate_spending
from ham_env.economy.utility import CobbDouglasLeisure, Disutility, PeriodUtility, Power, Separable, Utility


@dataclass(frozen=True)
class BasePreferences(Part):
    """What all preferences share: households maximise E Σ discount^t u(c_t, h_t)."""

    discount: float = parameter(
        0.95,
        "The discount factor: β in economics, γ in RL. It must be below 1, except with a life cycle",
        Number(0, 2, "()"),
    )
    temperature: float = parameter(
        0.0,
        "The scale of logit choice noise (entropy regularization), in units of utility. At 0, choices "
        "are optimal",
        Number(0),
    )
    _: KW_ONLY
    discount_types: int = parameter(
        1,
        "The number of permanent types, of equal mass, that differ in their discount factor",
        whole_number(1, 25),
        optional=True,
    )
    discount_spread: float = parameter(
        0.0,
        "The types' discount factors are evenly spaced from discount - spread to discount + spread",
        Number(0, 0.5, "[)"),
        optional=True,
    )
    max_hours: float = parameter(2.0, "The most hours that a household can work", POSITIVE, optional=True)

    # The parameters that leave the utility of a given life as it is, so that welfare can be compared.
    CIRCUMSTANCES = ("temperature", "max_hours", "home_production")

    @property
    def discounts(self) -> Array:
        """Each permanent type's discount factor."""
        spread = np.linspace(-1, 1, self.discount_types) if self.discount_types > 1 else np.zeros(1)
        return self.discount + self.discount_spread * spread

    @property
    def hours_limit(self) -> float:
        """The most hours, or 0 if they are not chosen."""
        return self.max_hours

    def period_utility(self, unit: float, most: float) -> PeriodUtility:
        """The utility of households who earn about `unit`, and can spend up to `most`."""
        raise NotImplementedError

    def reward_scale(self, unit: float) -> float:
        """The factor by which rewards are scaled, so that floats can hold them."""
        return 1.0

    def homogeneity(self, unit: float, most: float) -> float:
        """The degree at which u(λc, h) = λ^degree u(c, h) + a constant, as balanced growth needs."""
        utility = self.period_utility(unit, most)
        spending, hours = np.meshgrid(
            unit * np.array([0.3, 1.0, 3.0]), self.hours_limit * np.array([0.2, 0.5])
        )
        doubled = 2 * spending + utility.of_spending.home_production  # which doubles consumption
        degrees = [1 + np.log2(utility.marginal(doubled, hours) / utility.marginal(spending, hours))]
        if self.hours_limit:
            before, after = (
                utility.level(c, hours) - utility.level(c, hours / 2) for c in (spending, doubled)
            )
            degrees.append(np.log2(after / before))
        if not np.ptp(degrees) < 1e-4:
            raise ValueError(
                "growth needs a utility that is homogeneous in consumption, or there is no balanced growth "
                f"path, and that of {type(self).__name__} is not. CRRA is with fixed hours, with "
                "consumption_share, or with frisch and risk_aversion=1"
            )
        return round(float(np.mean(degrees)), 7)

    def check(self) -> None:
        if self.discount_spread and self.discount_types == 1:
            raise ValueError("discount_spread needs discount_types of 2 or more, such as discount_types=3")
        if self.discounts[0] <= 0:
            raise ValueError(
                f"discount_spread must be below discount={self.discount:g}, got {self.discount_spread:g}"
            )

    def check_zero_consumption(self, who: str) -> None:
        """Raise if the utility of spending nothing is infinite. `who` describes those who would."""

    def unit_notes(self, unit: float) -> list[str]:
        """Warnings for parameters in utils, where incomes are about `unit` and far from 1."""
        return []


@dataclass(frozen=True)
class Preferences(BasePreferences):
    """A utility of your own: subclass this, and define `u` and `marginal`, which take arrays.

    The reward is `u(spending)`. With `frisch` above 0, hours are chosen, and it is

        u(spending) - work_disutility * h^(1 + 1/frisch) / (1 + 1/frisch).

    For any other utility of hours, subclass `LeisurePreferences`.

    Example::

        @dataclass(frozen=True)
        class Exponential(Preferences):
            def u(self, spending):
                return -np.exp(-spending)

            def marginal(self, spending):
                return np.exp(-spending)
    """

    _: KW_ONLY
    frisch: float = parameter(
        0.0, "The Frisch elasticity of hours. At 0, hours are 1 and not chosen", Number(0, 100), optional=True
    )
    work_disutility: float = parameter(
        1.0, "χ in the disutility of hours, χ h^(1 + 1/frisch) / (1 + 1/frisch)", POSITIVE, optional=True
    )

    HOOKS: ClassVar[tuple[str, ...]] = ("u", "marginal")

    def u(self, spending: Any) -> Any:
        """The utility of spending, which must be increasing and concave."""
        raise ValueError(f"{type(self).__name__} must define u(spending)")

    def marginal(self, spending: Any) -> Any:
        """The derivative of `u`."""
        raise ValueError(f"{type(self).__name__} must define marginal(spending), the derivative of u")

    @property
    def hours_limit(self) -> float:
        return self.max_hours if self.frisch else 0.0

    def period_utility(self, unit: float, most: float) -> PeriodUtility:
        return Separable(self.utility(unit, most), self.disutility(unit))

    @lru_cache(maxsize=8)  # noqa: B019  The solvers rebuild equal preferences at each trial.
    def utility(self, unit: float, most: float) -> Utility:
        """`u`, checked and tabulated."""
        return tabulate_spending(
            type(self).__name__, partial(self.call_hook, "u"), partial(self.call_hook, "marginal"), unit, most
        )

    def disutility(self, unit: float) -> Disutility | None:
        """The disutility of hours, or None if they are not chosen."""
        if not self.frisch:
            return None
        if math.log(self.max_hours) > 500 * self.frisch:
            raise ValueError(
                f"at frisch={self.frisch:g}, working max_hours={self.max_hours:g} has a disutility that "
                "overflows floating point. Lower max_hours, or set frisch=0 for fixed hours"
            )
        return Disutility.isoelastic(self.frisch, self.work_disutility * self.reward_scale(unit))

    def notes(self) -> list[str]:
        unused = ["max_hours"] * (not self.hours_limit) + ["work_disutility"] * (not self.frisch)
        return [f"{name} has no effect, because frisch is 0" for name in unused if name in self.values()]

    def check_zero_consumption(self, who: str) -> None:
        if not finite_at_zero(partial(self.call_hook, "u")):
            raise ValueError(_ZERO_CONSUMPTION.format(type(self).__name__, who))


@dataclass(frozen=True)
class LeisurePreferences(BasePreferences):
    """Any concave utility of consumption and hours: subclass this, and define `u`, which takes arrays.

    Hours are chosen, between 0 and `max_hours`. The utility need not be separable. It must rise with
    consumption, fall with hours, and be concave in the two together, all of which is checked.

    Example::

        @dataclass(frozen=True)
        class LogLog(LeisurePreferences):
            def u(self, consumption, hours):
                return np.log(consumption) + 1.5 * np.log(1 - hours)

        ham_env.register("LogLog-v0", preferences=LogLog(max_hours=1), shocks=DiscreteAR1())
    """

    HOOKS: ClassVar[tuple[str, ...]] = ("u", "marginal")

    def u(self, consumption: Any, hours: Any) -> Any:
        """The utility of a period."""
        raise ValueError(f"{type(self).__name__} must define u(consumption, hours)")

    def marginal(self, consumption: Any, hours: Any) -> tuple[Any, Any]:
        """Optional: the derivatives of `u` in consumption and in hours. By default they are numerical."""
        raise NotImplementedError

    @lru_cache(maxsize=8)  # noqa: B019  The solvers rebuild equal preferences at each trial.
    def period_utility(self, unit: float, most: float) -> PeriodUtility:
        defined = type(self).marginal is not LeisurePreferences.marginal
        marginals = partial(self.call_hook, "marginal") if defined else None
        return tabulate_leisure(
            type(self).__name__, partial(self.call_hook, "u"), marginals, unit, most, self.max_hours
        )

    def check_zero_consumption(self, who: str) -> None:
        if not finite_at_zero(lambda zero: self.call_hook("u", zero, zero)):
            raise ValueError(_ZERO_CONSUMPTION.format(type(self).__name__, who))


@dataclass(frozen=True)
class CRRA(Preferences):
    """Constant relative risk aversion: `(c^(1-μ) - 1) / (1-μ)`, or `log c` at μ = 1.

    c is spending plus `home_production`. Hours are chosen in one of two ways: with `frisch`, as in
    `Preferences`, or with a `consumption_share` η below 1, which puts `c^η (1 - h)^(1-η)` in the place of c.
    """

    risk_aversion: float = parameter(1.0, "Relative risk aversion, μ", Number(0, 20, "(]"))
    home_production: float = parameter(
        0.0, "An endowment of consumption each period, which cannot be saved", Number(0), money=True
    )
    _: KW_ONLY
    consumption_share: float = parameter(
        1.0,
        "η in Cobb-Douglas utility, u(c^η (1 - h)^(1-η)). Below 1, hours h are chosen",
        Number(0, 1, "(]"),
        optional=True,
    )

    HOOKS = ()

    @property
    def hours_limit(self) -> float:
        return min(self.max_hours, 1.0) if self.consumption_share < 1 else super().hours_limit

    def period_utility(self, unit: float, most: float) -> PeriodUtility:
        if self.consumption_share == 1:
            return super().period_utility(unit, most)
        return _cobb_douglas(
            self.risk_aversion, self.consumption_share, self.home_production, self._unit(unit)
        )

    def utility(self, unit: float, most: float) -> Utility:  # type: ignore[override]
        return Power(self.risk_aversion, self.home_production, self._unit(unit))

    def reward_scale(self, unit: float) -> float:
        return float(self._unit(unit) ** -self._degree)

    def check(self) -> None:
        super().check()
        if self.frisch and self.consumption_share < 1:
            raise ValueError(
                "frisch and consumption_share select different utility functions, so set only one. To use "
                "consumption_share, set frisch=0"
            )

    def check_zero_consumption(self, who: str) -> None:
        if self.home_production == 0 and self.risk_aversion >= 1:
            raise ValueError(
                f"home_production must be above 0, got 0: {who} would consume nothing, which brings "
                "infinite disutility"
            )

    def unit_notes(self, unit: float) -> list[str]:
        factor = unit**self._degree
        in_utils = {
            "temperature": self.temperature,
            "work_disutility": self.work_disutility * bool(self.frisch),
        }
        return [
            f"{name} is in units of utility, which depend on the unit of money. With incomes of about "
            f"{unit:g}, {name}={value:g} acts as {value / factor:.3g} would with incomes of 1. Multiply it "
            f"by {factor:.3g} to undo that, if you have not"
            for name, value in in_utils.items()
            if value and not 0.9 < factor < 1.1
        ]

    @property
    def _degree(self) -> float:
        """The degree of homogeneity in consumption."""
        return self.consumption_share * (1 - self.risk_aversion)

    def _unit(self, unit: float) -> float:
        """The unit of consumption: 1, or `unit` where the formula's constant would swamp the rewards."""
        return unit if self._degree * math.log10(unit) < -8 and self.risk_aversion > 1 else 1.0


@dataclass(frozen=True, kw_only=True)
class GivenUtility(BasePreferences):
    """Preferences around a utility that is ready made, such as one fitted to rewards.

    `scale` is its `reward_scale`, and `degree` its `homogeneity`, if that was estimated with it.
    """

    function: PeriodUtility
    endowment: float  # of time, which caps max_hours. It is 0 if hours are not chosen
    scale: float = 1.0
    degree: float | None = None

    @classmethod
    def replacing(
        cls, other: BasePreferences, function: PeriodUtility, unit: float, degree: float | None
    ) -> GivenUtility:
        """Preferences with this utility, and the discount, temperature and hours limit of `other`."""
        shared = {name: getattr(other, name) for name in BasePreferences.parameters()}
        endowment = replace(other, max_hours=1e6).hours_limit
        return cls(
            **shared, function=function, endowment=endowment, scale=other.reward_scale(unit), degree=degree
        )

    @property
    def hours_limit(self) -> float:
        return min(self.endowment, self.max_hours)

    def period_utility(self, unit: float, most: float) -> PeriodUtility:
        return self.function

    def reward_scale(self, unit: float) -> float:
        return self.scale

    def homogeneity(self, unit: float, most: float) -> float:
        return super().homogeneity(unit, most) if self.degree is None else self.degree


_ZERO_CONSUMPTION = "{}.u is not finite at 0, so every labor level must be above 0: {} would consume nothing"
_cobb_douglas = lru_cache(maxsize=8)(CobbDouglasLeisure)  # so that its table is made once
