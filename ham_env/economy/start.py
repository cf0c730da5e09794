"""Where households start."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import uniform_holdings
from ham_env.economy.budget import Budget
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy

_FLOAT32 = 2.0**-23


def start(
    economy: Economy, draws: Draws, size: int, options: Mapping[str, Any] | None = None
) -> tuple[list[Array], Array]:
    """Holdings and income states of `size` households: from the reset distribution, or as `options` say.

    Households who can die start at birth, with no assets. The options are `assets` and the states' own.
    """
    income, states = economy.income, economy.income.states
    holdings, state = _draw(economy, draws, size)
    given = {
        checks.choice("reset option", name, ("assets", *states.options)): value
        for name, value in (options or {}).items()
    }
    if "assets" in given:
        holdings = [np.full(size, amount) for amount in _holdings(economy.budget, given.pop("assets"))]
    elif states.lifespan:
        holdings = [np.zeros(size) for _ in holdings]
    if given:
        entries = np.column_stack(income.entries_of(state)).astype(float)
        state = income.state(states.with_options(entries, {k: _plain(value) for k, value in given.items()}))
    return holdings, state


def uniform_start(economy: Economy, draws: Draws, size: int) -> tuple[list[Array], Array]:
    """Holdings and income states that are uniform over the whole state space, at every age."""
    holdings, _ = _draw(economy, draws, size)  # released datasets depend on the unused draws
    return holdings, economy.income.spread(draws.random(size))


def _draw(economy: Economy, draws: Draws, size: int) -> tuple[list[Array], Array]:
    economy.check_one_discount("run")
    economy.check_prices()
    holdings = uniform_holdings(economy.budget, draws.random((economy.budget.assets, size)))
    return holdings, economy.income.start(draws, size)


def _holdings(budget: Budget, given: Any) -> Array:
    """The assets asked for. A float32 observation may lie just past a limit, and is put on it."""
    assets = checks.array("assets", np.atleast_1d(given), 1)
    if len(assets) != budget.assets:
        raise ValueError(f"assets must have {budget.assets} entries, got {checks.shown(assets)}")
    low, high = budget.min_assets, budget.max_assets
    for amount in (*assets.tolist(), float(assets.sum())):
        if not low * (1 + _FLOAT32) <= amount <= high * (1 + _FLOAT32):
            checks.number("assets", amount, low, high)
    assets = np.clip(assets, low, high)
    return np.asarray(assets * (high / assets.sum()) if assets.sum() > high else assets)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
