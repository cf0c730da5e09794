"""The spaces, the reset and the picture that the single and the vector environment share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.income import Draws
from ham_env.economy.parameters import HORIZON, Economy

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 20}


class PlainSpec:
    """Keeps the arguments in an environment's `spec` as JSON values, even if arrays were passed."""

    economy: Economy

    @property
    def spec(self) -> Any:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: Any) -> None:
        plain = self.economy.arguments
        self._spec = spec and replace(
            spec, kwargs={k: plain.get(k, given) for k, given in spec.kwargs.items()}
        )


def observation_space(economy: Economy) -> Box:
    budget = economy.budget
    low = np.array([budget.min_assets] * budget.assets + [0.0], dtype=np.float32)
    high = np.array([budget.max_assets] * budget.assets + [economy.income.high], dtype=np.float32)
    return Box(low, high)


def action_space(economy: Economy) -> Box:
    return Box(-1.0, 1.0, (economy.budget.assets,), np.float32)


def check_render_mode(mode: str | None) -> str | None:
    return None if mode is None else checks.choice("render_mode", mode, METADATA["render_modes"])


def start(
    economy: Economy, draws: Draws, size: int, options: Mapping[str, Any] | None = None
) -> tuple[list[Array], Array]:
    """Holdings and income states of `size` households: from the reset distribution, or as `options` say."""
    budget, income = economy.budget, economy.income
    holdings = budget.spread(draws.random((budget.assets, size)))
    state = income.start(draws, size)
    for name, value in (options or {}).items():
        if checks.choice("reset option", name, ("assets", "labor")) == "labor":
            state = income.state(np.full(size, checks.number("labor", _plain(value))))
            continue
        assets = checks.array("assets", np.atleast_1d(value), 1)
        if len(assets) != budget.assets:
            raise ValueError(f"assets must have {budget.assets} entries, got {checks.shown(value)}")
        for amount in (*assets.tolist(), float(assets.sum())):
            checks.number("assets", amount, budget.min_assets, budget.max_assets)
        holdings = [np.full(size, amount) for amount in assets]
    return holdings, state


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def picture(economy: Economy, history: Sequence[Sequence[float]]) -> Array:
    """A household's latest observations as bars: total assets above, in blue, and labour below."""
    frame = np.full((240, 2 * HORIZON, 3), 255, dtype=np.uint8)
    budget = economy.budget
    for period, (*holdings, labor) in enumerate(history):
        wealth = (sum(holdings) - budget.min_assets) / (budget.max_assets - budget.min_assets)
        bar = slice(2 * period, 2 * period + 2)
        frame[190 - round(185 * wealth) : 190, bar] = (0, 114, 178)
        frame[238 - round(40 * labor / economy.income.high) : 238, bar] = (230, 159, 0)
    frame[[190, 238]] = 60
    return frame
