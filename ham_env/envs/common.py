"""The spaces and the rendering that the single and the vector environment share."""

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
from ham_env.economy.task import same_z

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 20}


class HoldsEconomy:
    """Keeps an environment's `spec` true to its economy, in JSON values, and its parameters fixed."""

    economy: Economy

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`, from which `gym.make` builds the same environment."""
        return getattr(self, "_spec", None)

    @spec.setter
    def spec(self, spec: Any) -> None:
        plain = {**self.economy.arguments, "autoreset_mode": getattr(self, "_autoreset", None)}
        self._spec = spec and replace(
            spec, kwargs={k: plain.get(k, given) for k, given in spec.kwargs.items()}
        )

    def __setattr__(self, name: str, value: Any) -> None:
        before = getattr(self, "economy", None)
        if before is not None and (refusal := fixed_parameter(before, name, value)):
            raise AttributeError(refusal)
        super().__setattr__(name, value)
        if name == "economy" and before is not None and self.spec:
            moved = {k: now for k, now in value.arguments.items() if now != before.arguments.get(k)}
            self._spec = replace(self.spec, kwargs={**self.spec.kwargs, **moved})

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Gymnasium 1.1 and later ask here first, and put what nobody claims on the outermost wrapper."""
        claimed = force or hasattr(self, name) or name in self.economy.parameters
        if claimed:
            setattr(self, name, value)
        return claimed


def fixed_parameter(economy: Economy, name: str, value: Any) -> str | None:
    """Why setting this attribute would not do what it seems to, if it names a parameter of the economy."""
    if (
        name.startswith("_")
        or name not in economy.parameters
        or np.array_equal(value, economy.arguments.get(name, ()))
    ):
        return None
    way = f'gym.make("{economy.id}", {name}={checks.shown(value)})'
    way += ", or set z on an EquilibriumWrapper" if name == "z" else ""
    return f"{name} is fixed once an environment is made. Make another with {way}"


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
    if made.income.states.levels.min() == 0:  # then no positive interest rate would make a debt bearable
        made.check_prices()
    return made


def same_economy(one: Economy, other: Economy) -> bool:
    """Whether two economies differ at most in how their arguments were written.

    A default may be left out or spelled out, one number may stand for a list of equal ones, and `z` may
    differ by rounding.
    """
    if one.id != other.id or not same_z(one.z, other.z):
        return False
    if one == replace(other, z=one.z):
        return True
    other = other.under(one.z)
    # What the budget set's arguments come to is its budget.
    return one.budget == other.budget and one == replace(other, budget_set=one.budget_set)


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
    """A default that can be told from the same number, given on purpose."""


DEFAULT_LIMIT = _Default(HORIZON)  # which a life cycle does without


def default_horizon(economy: Economy) -> int:
    """The longest episode, unless a time limit is asked for."""
    return economy.income.states.lifespan or HORIZON


def check_render_mode(mode: str | None) -> str | None:
    """The mode, if it is None or "rgb_array"."""
    return None if mode is None else checks.choice("render_mode", mode, METADATA["render_modes"])


def render_history(economy: Economy, history: Sequence[Sequence[float]]) -> Array:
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
