"""The spec, the spaces and the rendering that the single and the vector environment share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.catalog import announce, make_economy
from ham_env.economy.economy import HORIZON, Economy
from ham_env.unwrap import parameter_refusal

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 20}


class HoldsEconomy:
    """Keeps an environment's `spec` true to its economy, in JSON values, and its parameters fixed."""

    economy: Economy
    _spec: Any = None

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`, from which `gym.make` builds the same environment at its current prices."""
        if self._spec is None:
            return None
        given = self._spec.kwargs
        current = {
            name: value
            for name, value in self.economy.arguments.items()
            if name in given or value != self._first_arguments.get(name)
        }
        plain = {name: getattr(value, "value", value) for name, value in given.items()}  # an enum's value
        return replace(self._spec, kwargs=plain | current)

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._spec = spec
        self._first_arguments = self.economy.arguments

    def __setattr__(self, name: str, value: Any) -> None:
        made = name != "economy" and hasattr(self, "economy")
        if made and (refusal := parameter_refusal(self.economy, name, value)):
            raise AttributeError(refusal)
        super().__setattr__(name, value)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Gymnasium 1.1 and later ask here first, and put what nobody claims on the outermost wrapper."""
        claimed = force or hasattr(self, name) or name in self.economy.parameters
        if claimed:
            setattr(self, name, value)
        return claimed


def economy_for(economy: str | Economy, arguments: Mapping[str, Any]) -> Economy:
    """An environment's economy, from its id and its arguments."""
    if isinstance(economy, Economy):
        return economy.replace(**arguments)
    if "autoreset_mode" in arguments:
        raise ValueError(
            "autoreset_mode is for vector environments. Where vectorization_mode is sync or async, pass it "
            'as vector_kwargs={"autoreset_mode": ...}'
        )
    made = announce(make_economy(economy, arguments))
    # Other faults of z wait, since a solver may move it. But without income, no rate makes debt bearable.
    if made.income.states.levels.min() == 0:
        made.check_prices()
    return made


def observation_space(economy: Economy) -> Box:
    """A `Box` of each asset's holding, followed by the observed shocks. It is the same at all prices."""
    budget = economy.budget
    states = economy.income.states
    low = [budget.min_assets] * budget.assets + [0.0] * states.width
    high = [budget.max_assets] * budget.assets
    high += [column.max() for column in states.entries_of(np.arange(len(states.levels)))]
    if "capital" in states.names:  # aggregate capital's bound must hold under every law of motion
        high[budget.assets + states.names.index("capital")] = 3 * budget.max_assets
    for column in range(-len(states.prices), 0):
        low[column] = -1.0  # a bond's interest rate may be negative
        high[column] = np.inf
    return Box(np.array(low, np.float32), np.array(high, np.float32))


def action_space(economy: Economy) -> Box:
    """`Box(-1, 1)`, with an entry for each asset and one for hours, if they are chosen."""
    return Box(-1.0, 1.0, (economy.task.action_size,), np.float32)


class _Default(int):
    """A default value that `is` can distinguish from the same number, given on purpose."""


DEFAULT_LIMIT = _Default(HORIZON)  # stands for no limit in a life cycle


def default_horizon(economy: Economy) -> int:
    """The longest episode, unless a time limit is asked for."""
    return economy.income.states.lifespan or HORIZON


def check_render_mode(mode: str | None) -> str | None:
    """The mode, if it is None or "rgb_array"."""
    return None if mode is None else checks.choice("render_mode", mode, METADATA["render_modes"])


def render_history(economy: Economy, history: Sequence[Sequence[float]]) -> Array:
    """A household's latest observations as bars: total assets above, in blue, and labour below, in orange.

    The image has shape (240, 400, 3).
    """
    frame = np.full((240, 2 * HORIZON, 3), 255, dtype=np.uint8)
    budget = economy.budget
    for period, observation in enumerate(history):
        assets = sum(observation[: budget.assets])
        wealth = np.interp(assets, (budget.min_assets, budget.max_assets), (0, 185))
        labor = 40 * observation[budget.assets] / economy.income.states.levels.max()
        bar = slice(2 * period, 2 * period + 2)
        frame[190 - round(wealth) : 190, bar] = (0, 114, 178)
        frame[238 - round(labor) : 238, bar] = (230, 159, 0)
    frame[[190, 238]] = 60  # the two baselines
    return frame
