"""The parts that say what households can save in. Under given prices, each makes a `Budget`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.economy.budget import Budget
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
        20.0, "The cap on a household's total assets", Number(0, _LARGEST, "(]"), money=True
    )

    def budget(self, z: tuple[float, ...]) -> Budget:
        raise ValueError(f"{type(self).__name__} must define budget(z)")


@dataclass(frozen=True)
class Bond(BudgetSet):
    """One asset that does not wear out. Its rent is the interest rate."""

    borrowing_limit: float = parameter(
        0.0, "The most that a household may borrow", Number(0, _LARGEST), money=True
    )

    def budget(self, z: tuple[float, ...]) -> Budget:
        return Budget(z, (0.0,), (0.0,), 0.0 - self.borrowing_limit, self.max_assets)


@dataclass(frozen=True)
class _Capital(BudgetSet):
    depreciation: float | tuple[float, ...] = parameter(
        0.08, "The share of capital that wears out in a period", PerAsset(Number(0, 1))
    )


@dataclass(frozen=True)
class OneAsset(Bond, _Capital):
    """One kind of capital, which households may also borrow."""

    def budget(self, z: tuple[float, ...]) -> Budget:
        wear = _for_each("depreciation", self.depreciation, 1)
        return Budget(z, wear, (0.0,), 0.0 - self.borrowing_limit, self.max_assets)


@dataclass(frozen=True)
class SeveralAssets(_Capital):
    """Kinds of capital with holding costs, which make households spread their wealth."""

    assets: int = parameter(4, "The number of kinds of capital, d", Whole(1, 16))
    cost: float | tuple[float, ...] | None = parameter(
        None,
        "Holding b of an asset costs cost × b² / 2. By default, 0.03 k / d for asset k",
        PerAsset(Number(0)),
        money=True,
    )

    def values(self) -> dict[str, Any]:
        return super().values() | ({"cost": list(self._costs)} if self.cost is None else {})

    def budget(self, z: tuple[float, ...]) -> Budget:
        if self.assets > 1 and min(self._costs) == 0:
            raise ValueError(f"cost must be above 0 when there are several assets, got {list(self._costs)}")
        wear = _for_each("depreciation", self.depreciation, self.assets)
        return Budget(z, wear, self._costs, 0.0, self.max_assets)

    @property
    def _costs(self) -> tuple[float, ...]:
        if self.cost is None:
            return tuple(round(0.03 * k / self.assets, 10) for k in range(1, self.assets + 1))
        return _for_each("cost", self.cost, self.assets)
