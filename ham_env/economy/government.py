"""The government: the part that stands between market prices and a household's budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ham_env.economy.budget import Budget, UnaffordableError
from ham_env.economy.market import Aggregates
from ham_env.economy.parts import LIST, Number, Part, one_of, parameter
from ham_env.economy.taxes import OwnSchedule, Progressive

_RATE = Number(-1, 1, "()")

# The parameters that each instrument sets.
INSTRUMENTS = {
    "transfer": ("transfer_to_output",),
    "labor_tax": ("labor_tax",),
    "capital_tax": ("capital_tax",),
    "income_tax": ("labor_tax", "capital_tax"),
    "consumption_tax": ("consumption_tax",),
    "spending": ("spending_to_output",),
}


@dataclass(frozen=True)
class Government(Part):
    """It taxes, buys goods that nobody values, pays a transfer and benefits, and borrows. Its budget is

        purchases + transfer + benefits + (1 + r) debt = revenue + (1 + growth) next period's debt,

    and the instrument that `balance` names makes that hold at every date. By default the revenue of two
    flat taxes comes back as the transfer.

    For a tax of your own, subclass this and define `tax`::

        @dataclass(frozen=True)
        class TwoBrackets(Government):
            def tax(self, earnings, interest):
                income = earnings + interest
                return 0.1 * income + 0.2 * np.maximum(income - 1.5, 0)
    """

    labor_tax: float = parameter(0.0, "The tax rate on earnings", _RATE, optional=True)
    capital_tax: float = parameter(
        0.0,
        "The tax rate on interest, net of depreciation. Interest paid is deductible",
        _RATE,
        optional=True,
    )
    _: KW_ONLY
    progressivity: float = parameter(
        0.0,
        "p in after-tax earnings, (1 - labor_tax) ȳ^p y^(1-p), where ȳ is mean earnings",
        Number(0, 1, "[)"),
        optional=True,
    )
    consumption_tax: float = parameter(
        0.0, "The tax rate on consumption", Number(-1, ends="(]"), optional=True
    )
    spending_to_output: float = parameter(
        0.0, "Government purchases, as a share of output", Number(0, 1, "[)"), optional=True
    )
    transfer_to_output: float = parameter(
        0.0, "The lump-sum transfer as a share of output, unless it balances the budget", _RATE, optional=True
    )
    debt_to_output: float = parameter(
        0.0, "The ratio of government debt to one period's output", Number(), optional=True
    )
    balance: str = parameter(
        "transfer", "The instrument that balances the budget", one_of(INSTRUMENTS), optional=True
    )
    debt_persistence: float = parameter(
        0.9,
        "The AR(1) coefficient with which debt approaches its new level",
        Number(0, 1, "[)"),
        optional=True,
    )
    benefits: tuple[float, ...] | None = parameter(
        None, "For each income state, an untaxed payment in multiples of the wage", LIST, optional=True
    )
    # In a reform, the levels at which "spending", "transfer" or "debt" stay, whatever output does.
    held: tuple[tuple[str, float], ...] = ()

    HOOKS: ClassVar[tuple[str, ...]] = ("tax",)

    def tax(self, earnings: Any, interest: Any) -> Any:
        """What a household pays on its earnings and its interest, which are arrays, before any transfer.

        A subclass's formula replaces `labor_tax`, `capital_tax` and `progressivity`, though it may read them.
        Its marginal rates must stay below 1, and that on interest must not fall. Where hours are chosen, it
        must be convex in earnings and interest together. It may have brackets.
        """
        return self.labor_tax * earnings + self.capital_tax * interest

    @cached_property
    def has_own_tax(self) -> bool:
        """Whether a user's subclass defines `tax`."""
        return type(self).tax is not Government.tax

    @cached_property
    def taxes(self) -> bool:
        """Whether it does anything at all."""
        return bool(self.labor_tax or self.capital_tax or self.unknowns())

    def unknowns(self) -> tuple[str, ...]:
        """The instrument, unless it only rebates flat taxes, whose revenue follows from prices and labour."""
        return () if self._only_rebates else ("instrument",)

    @cached_property
    def _only_rebates(self) -> bool:
        others = [self.progressivity, self.consumption_tax, self.spending_to_output, self.debt_to_output]
        others += [self.has_own_tax, *(self.benefits or ()), *dict(self.held).values()]
        return self.balance == "transfer" and not any(others)

    def settings(self, instrument: float | None) -> dict[str, float]:
        """Its rates and shares by name, with the instrument at this value."""
        return vars(self) | dict.fromkeys(INSTRUMENTS[self.balance], instrument or 0.0)

    def outlays(self, aggregates: Aggregates) -> dict[str, float]:
        """The transfer and purchases per head: their shares of output, unless they are `held`."""
        shares = self.settings(aggregates.instrument)
        held = dict(self.held)
        return {
            name: held.get(name, shares[f"{name}_to_output"] * aggregates.output)
            for name in ("transfer", "spending")
        }

    def apply(
        self, aggregates: Aggregates, payroll_tax: float, schedule_of: Callable[[Government], OwnSchedule]
    ) -> dict[str, Any]:
        """Its terms in a household's `Budget`. `schedule_of` makes a schedule of a government's own tax."""
        rates = self.settings(aggregates.instrument)
        labor_tax = rates["labor_tax"] + payroll_tax
        terms: dict[str, Any] = {
            "capital_tax": rates["capital_tax"],
            "consumption_tax": rates["consumption_tax"],
            "transfer": self.outlays(aggregates)["transfer"],
        }
        if self.has_own_tax:  # which may read the rate that balances the budget
            moved = {
                name: rates[name] for name in INSTRUMENTS[self.balance] if name in INSTRUMENTS["income_tax"]
            }
            schedule = schedule_of(self.set(moved))
            return terms | {"capital_tax": schedule.flat_on_interest or 0.0, "schedule": schedule}
        if self.progressivity:
            return terms | {"schedule": Progressive(labor_tax, self.progressivity, aggregates.earnings)}
        return terms | {"labor_tax": labor_tax}

    def surplus(self, aggregates: Aggregates, revenue: float) -> float:
        """Revenue less outlays and debt service, over output. `revenue` is net of benefits."""
        outlays = sum(self.outlays(aggregates).values())
        return (revenue - aggregates.debt_service - outlays) / aggregates.output

    def balancing(self, aggregates: Aggregates, revenue: Callable[[Aggregates], float]) -> float:
        """The value of the instrument that balances the budget, if households' choices stay as they are."""
        if self._only_rebates:
            rebate = self.labor_tax * aggregates.earnings + self.capital_tax * aggregates.interest
            return rebate / aggregates.output
        # The surplus is then a line in the instrument.
        trials = [aggregates._replace(instrument=value) for value in (0.0, 0.25)]
        low, high = (self.surplus(each, revenue(each)) for each in trials)
        if low == high:
            raise ValueError(
                f'balance="{self.balance}" cannot balance the budget, because that tax raises nothing here'
            )
        value = 0.25 * low / (low - high)
        if self.balance == "consumption_tax" and value > 0:  # unlike a tax on income, it may pass 100%
            return value
        return math.copysign(0.8, value) if self.balance.endswith("tax") and abs(value) > 0.95 else value

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        """Its outlays and its debt, and the instrument under its own name."""
        named = dict.fromkeys([self.balance, *INSTRUMENTS[self.balance]], aggregates.instrument or 0.0)
        return (
            ({} if self.balance == "transfer" else named)
            | self.outlays(aggregates)
            | {"debt": aggregates.debt}
        )

    def check_instrument(self, value: float | None, payroll_tax: float) -> None:
        """Raise if, with the instrument at this value, a tax would leave households nothing."""
        rates = self.settings(value)
        if max(rates["labor_tax"] + payroll_tax, rates["capital_tax"], -rates["consumption_tax"]) >= 1:
            raise UnaffordableError(f"at {self.balance}={value:.4g}, taxes would take all of an income")

    def check_budget(self, budget: Budget, most_earnings: float, time_preference: float) -> None:
        """Raise if its policy has no meaning for these households, or its own tax breaks an assumption."""
        schedule = budget.schedule
        if budget.assets > 1 and self.debt_to_output:
            raise ValueError(
                "debt_to_output must be 0 with several assets, because there is no single return for debt "
                "to pay"
            )
        if budget.assets > 1 and schedule and schedule.reads_interest:
            raise ValueError(
                f"with several assets, {type(self).__name__}.tax must have one flat rate on interest, or the "
                "best portfolio would depend on income"
            )
        on_earnings = schedule.rate if isinstance(schedule, Progressive) else budget.labor_tax
        if on_earnings >= 1 and "labor_tax" not in INSTRUMENTS[self.balance]:  # else it is only a first guess
            raise ValueError(f"labor_tax and the payroll tax add up to {on_earnings:.0%} of earnings")
        if isinstance(schedule, OwnSchedule):
            rate = max(budget.z[1] - budget.depreciation[0], time_preference, 1e-3)
            interest = rate * budget.min_assets, rate * budget.max_assets
            schedule.check(most_earnings, interest, budget.max_hours > 0)

    def check(self) -> None:
        added = [name for name in dir(type(self)) if not (name.startswith("_") or hasattr(Government, name))]
        if added and not (self.has_own_tax or "__post_init__" in vars(type(self))):
            raise ValueError(
                f"{type(self).__name__}.{added[0]} would be ignored, because the class does not define "
                "tax(earnings, interest), which is the hook of a Government"
            )

    def notes(self) -> list[str]:
        notes = [
            f"{name} has no effect, because it balances the budget. To hold it at your value, set balance "
            "to another instrument"
            for name in INSTRUMENTS[self.balance]
            if getattr(self, name)
        ]
        incomes = np.geomspace(1e-3, 1e9, 25)
        for name in ("labor_tax", "capital_tax", "progressivity"):
            if self.has_own_tax and getattr(self, name):
                paid = (each.call_hook("tax", incomes, incomes / 5) for each in (self, self.set({name: 0.0})))
                if np.array_equal(*paid):
                    notes.append(f"{name} has no effect, because {type(self).__name__}.tax does not read it")
        return notes
