"""The spaces, the reset and the picture that the single and the vector environment share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ham_env import checks
from ham_env.catalog import announce, make_economy
from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.economy import HORIZON, Economy
from ham_env.economy.states import States

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 20}
_OPTIONS = ("assets", "labor", "state")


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


def economy_for(economy: str | Economy, arguments: Mapping[str, Any]) -> Economy:
    """An environment's economy, from its id and its arguments."""
    if isinstance(economy, Economy):
        return economy.replace(**arguments)
    made = announce(make_economy(economy, arguments))
    if made.income.states.levels.min() == 0:  # then no positive interest rate would make a debt bearable
        made.check_prices()
    return made


def observation_space(economy: Economy) -> Box:
    budget, states = economy.budget, economy.income.states
    most = [column.max() for column in states.show(np.arange(len(states.levels)))]
    low = np.array([budget.min_assets] * budget.assets + [0.0] * states.width, dtype=np.float32)
    high = np.array([budget.max_assets] * budget.assets + most, dtype=np.float32)
    return Box(low, high)


def action_space(economy: Economy) -> Box:
    return Box(-1.0, 1.0, (economy.task.action_size,), np.float32)


def check_render_mode(mode: str | None) -> str | None:
    return None if mode is None else checks.choice("render_mode", mode, METADATA["render_modes"])


def start(
    economy: Economy, draws: Draws, size: int, options: Mapping[str, Any] | None = None
) -> tuple[list[Array], Array]:
    """Holdings and income states of `size` households: from the reset distribution, or as `options` say."""
    economy.check_prices()
    budget, income = economy.budget, economy.income
    holdings = budget.spread(draws.random((budget.assets, size)))
    state = income.start(draws, size)
    options = {
        checks.choice("reset option", name, _OPTIONS): value for name, value in (options or {}).items()
    }
    if options.keys() - {"assets"}:
        state = income.state(np.tile(_entries(income.states, options), (size, 1)))
    if "assets" in options:
        assets = checks.array("assets", np.atleast_1d(options["assets"]), 1)
        if len(assets) != budget.assets:
            raise ValueError(f"assets must have {budget.assets} entries, got {checks.shown(assets)}")
        for amount in (*assets.tolist(), float(assets.sum())):
            checks.number("assets", amount, budget.min_assets, budget.max_assets)
        holdings = [np.full(size, amount) for amount in assets]
    return holdings, state


def _entries(states: States, options: Mapping[str, Any]) -> list[float]:
    """What an observation would show of the `labor` or the `state` that the options ask for."""
    given = {
        name: checks.number(name, _plain(options[name])) for name in ("labor", "state") if name in options
    }
    if states.width == 1:
        if "state" in given:
            raise ValueError("the reset option state is for economies whose states share a level. Set labor")
        return [given["labor"]]
    if "state" not in given:
        matches = np.flatnonzero(np.isclose(states.levels, given["labor"], rtol=1e-5, atol=0))
        if len(matches) > 1:
            raise ValueError(
                f"the states {matches.tolist()} share that labor level. Set the reset option state"
            )
        given["state"] = matches[0] if len(matches) else 0
    level = states.levels[int(np.clip(given["state"], 0, len(states.levels) - 1))]
    return [given.get("labor", level), given["state"]]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def picture(economy: Economy, history: Sequence[Sequence[float]]) -> Array:
    """A household's latest observations as bars: total assets above, in blue, and labour below."""
    frame = np.full((240, 2 * HORIZON, 3), 255, dtype=np.uint8)
    budget = economy.budget
    for period, observation in enumerate(history):
        holdings, labor = observation[: budget.assets], observation[budget.assets]
        wealth = (sum(holdings) - budget.min_assets) / (budget.max_assets - budget.min_assets)
        bar = slice(2 * period, 2 * period + 2)
        frame[190 - round(185 * wealth) : 190, bar] = (0, 114, 178)
        frame[238 - round(40 * labor / economy.income.states.levels.max()) : 238, bar] = (230, 159, 0)
    frame[[190, 238]] = 60
    return frame
