"""The parts that say what households can save in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.economy.parts import Number, Part, Whole, parameter

_LARGEST = 1e15


@dataclass(frozen=True)
class PerAsset:
    """One number for all assets, or a list with one for each."""

    each: Number

    def __call__(self, name: str, value: Any) -> float | tuple[float, ...]:
        if np.iterable(value) and not isinstance(value, str):
            return tuple(self.each(name, entry) for entry in checks.array(name, value, 1).tolist())
        return self.each(name, value)

    def __str__(self) -> str:
        return str(self.each)


def _for_each(name: str, value: float | tuple[float, ...], assets: int) -> tuple[float, ...]:
    if isinstance(value, tuple) and len(value) != assets:
        raise ValueError(f"{name} must be a number or a list of {assets}, got {checks.shown(list(value))}")
    return value if isinstance(value, tuple) else (value,) * assets


@dataclass(frozen=True)
class BudgetSet(Part):
    max_assets: float = parameter(
        20.0, "The upper bound on a household's total assets", Number(0, _LARGEST, "(]"), money=True
    )

    @cached_property
    def terms(self) -> dict[str, Any]:
        """Its terms in a household's `Budget`."""
        return dict(
            zip(("depreciation", "cost", "min_assets"), self.budget(), strict=True),
            max_assets=self.max_assets,
        )

    def budget(self) -> tuple[tuple[float, ...], tuple[float, ...], float]:
        """Each asset's depreciation and holding cost, and the least that a household may hold in total."""
        raise NotImplementedError


@dataclass(frozen=True)
class Bond(BudgetSet):
    """One asset that does not depreciate, so that its rent is the interest rate: b' ≥ -borrowing_limit."""

    borrowing_limit: float = parameter(
        0.0, "The most that a household may borrow", Number(0, _LARGEST), money=True
    )

    def budget(self) -> tuple[tuple[float, ...], tuple[float, ...], float]:
        return (0.0,), (0.0,), 0.0 - self.borrowing_limit


@dataclass(frozen=True)
class _Capital(BudgetSet):
    depreciation: float | tuple[float, ...] = parameter(
        0.08, "The depreciation rate of capital per period, δ", PerAsset(Number(0, 1))
    )


@dataclass(frozen=True)
class OneAsset(Bond, _Capital):
    """One kind of capital, which returns `1 + rent - depreciation`, and which households may also borrow.

    The budget is `spending + a' = wage * labor + (1 + rent - depreciation) a`, before taxes, with a' between
    `-borrowing_limit` and `max_assets`.

    Example::

        OneAsset(max_assets=100, depreciation=0.08, borrowing_limit=1)
    """

    def budget(self) -> tuple[tuple[float, ...], tuple[float, ...], float]:
        return _for_each("depreciation", self.depreciation, 1), (0.0,), 0.0 - self.borrowing_limit


@dataclass(frozen=True)
class SeveralAssets(_Capital):
    """Kinds of capital with holding costs, which make households spread their wealth. Nobody may borrow.

    Holding b of an asset returns `(1 + rent - depreciation) b - cost b² / 2`.
    """

    assets: int = parameter(4, "The number of kinds of capital, d", Whole(1, 16))
    cost: float | tuple[float, ...] | None = parameter(
        None,
        "Holding b of an asset costs cost × b² / 2. By default, 0.03 k / d for asset k",
        PerAsset(Number(0)),
        money=True,
    )

    def values(self) -> dict[str, Any]:
        return super().values() | ({"cost": list(self._costs)} if self.cost is None else {})

    def budget(self) -> tuple[tuple[float, ...], tuple[float, ...], float]:
        if self.assets > 1 and min(self._costs) == 0:
            raise ValueError(f"cost must be above 0 when there are several assets, got {list(self._costs)}")
        return _for_each("depreciation", self.depreciation, self.assets), self._costs, 0.0

    @property
    def _costs(self) -> tuple[float, ...]:
        if self.cost is None:
            return tuple(round(0.03 * k / self.assets, 10) for k in range(1, self.assets + 1))
        return _for_each("cost", self.cost, self.assets)
