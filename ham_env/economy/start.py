"""Where households start: the reset distribution, and the reset options."""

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

_ROUNDING = 1 + 2.0**-23  # the factor by which float32 may move a limit


def start(
    economy: Economy, draws: Draws, size: int, options: Mapping[str, Any] | None = None
) -> tuple[list[Array], Array]:
    """Holdings and income states of `size` households: from the reset distribution, or as `options` say.

    Households who can die start at birth, with no assets. The options are `assets` and `States.options`.
    """
    income = economy.income
    states = income.states
    holdings, state = _draw(economy, draws, size)
    if states.lifespan:
        holdings = [np.zeros(size)]
    given = {}
    for name, value in (options or {}).items():
        if checks.choice("reset option", name, ("assets", *states.options)) == "assets":
            holdings = [np.full(size, amount) for amount in _checked_holdings(economy.budget, value)]
        else:
            given[name] = checks.number(name, np.squeeze(value).tolist())
    if given:
        entries = dict(zip(states.names, income.entries_of(state), strict=True)) | states.implied(given)
        state = income.state(np.column_stack([np.full(size, entries[name], float) for name in states.names]))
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


def _checked_holdings(budget: Budget, given: Any) -> Array:
    """The assets asked for. A float32 observation may lie just past a limit, and is put on it."""
    assets = checks.array("assets", np.atleast_1d(given), 1)
    if len(assets) != budget.assets:
        raise ValueError(f"assets must have {budget.assets} entries, got {checks.shown(assets)}")
    low, high = budget.min_assets, budget.max_assets
    for amount in (*assets, assets.sum()):
        checks.number("assets", amount, low * _ROUNDING, high * _ROUNDING)
    assets = np.clip(assets, low, high)
    return assets * (high / max(assets.sum(), high))
