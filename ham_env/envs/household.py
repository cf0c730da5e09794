"""One household under a fixed market condition."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy import array, float32, ndarray

from ham_env import access, checks
from ham_env.checks import Array
from ham_env.economy.chain import Process
from ham_env.economy.economy import HORIZON, Economy
from ham_env.economy.start import start
from ham_env.envs import common


@dataclass(slots=True)
class _Household:
    """What a step changes. It is kept apart, since setting an environment's attributes is slow.

    `state` is the income process's, or None before a reset and after death. `entries` are what an
    observation shows of it.
    """

    holdings: list[float]
    state: Any = None
    entries: Sequence[float] = ()
    mortal: bool = False


class HouseholdEnv(common.HoldsEconomy, gym.Env[Array, Array]):
    """A household that saves against shocks to its labour, under prices `z = (wage, *rents)`.

    ## Observation
    `[*assets, labor]` as float32, with one entry for each kind of capital. The state inside is float64.
    A life cycle adds the age, from 0. Where states share a labour level, the state's index follows.
    With `observe_prices`, `z` comes last.

    ## Action
    `Box(-1, 1, (d,))`. The first entry maps linearly onto the feasible total savings,
    `[-borrowing_limit, min(cash, max_assets)]`, where

        cash = wage * labor + Σ (1 + rent_k - depreciation_k) b_k - cost_k b_k² / 2,

    less taxes, plus the transfer. The other entries split that total, so that uniform actions are uniform in
    the total and the shares. Where hours are chosen, a last entry maps linearly onto them, up to `max_hours`,
    and they multiply the wage. A finite action outside the box is clipped, and `info["clipped"]` says so.

    ## Reward
    `u(cash - savings + home_production)`: `log c` at risk aversion μ = 1, else `(c^(1-μ) - 1) / (1-μ)`.
    With `frisch`, hours h subtract `work_disutility * h^(1 + 1/frisch) / (1 + 1/frisch)`. With a
    `consumption_share` η, `c^η (1 - h)^(1-η)` takes the place of c. See docs/environments.md for the budget
    with a consumption tax or growth.

    ## Reset
    Total assets and their shares are uniform, and labour follows its long-run distribution.
    `options={"assets": 4.0, "labor": 1.0}` sets either or both, and `"state"` sets a state's index.
    A life cycle starts at birth, with no assets, and takes `"age"` too.

    ## End
    In a life cycle, death terminates the episode, and there is no time limit. The last observation holds the
    bequest, and the labour and the age at death. Elsewhere, `gym.make` truncates after 200 steps.

    ## Arguments
    `economy` is an environment id, and the others are its parameters: see docs/environments.md.
    """

    metadata = common.METADATA
    # Gymnasium's private field, which `reset` sets. Its public property would slow each step.
    _np_random: np.random.Generator

    def __init__(
        self, economy: str | Economy = "Aiyagari-v0", render_mode: str | None = None, **arguments: Any
    ) -> None:
        self.economy = common.economy_for(economy, arguments)
        self.render_mode = common.check_render_mode(render_mode)
        self.observation_space = common.observation_space(self.economy)
        self.action_space = common.action_space(self.economy)
        self._shape = (self.economy.task.action_size,)
        self._now = _Household([], mortal=bool(self.economy.task.states.lifespan))
        self._history: deque[list[float]] = deque(maxlen=HORIZON)

    @property
    def z(self) -> tuple[float, ...]:
        """The market condition: the wage and each asset's rent, or the law of motion of capital."""
        return self.economy.z

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Draw a new household, or place it at the `assets`, `labor`, `age` or `state` in `options`."""
        super().reset(seed=None if seed is None else checks.seed(seed))
        holdings, state = start(self.economy, self.np_random, 1, options)
        self._history.clear()
        return self._set_state(self.economy.income, [held.item() for held in holdings], state.item()), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Save as the action says, consume the rest, and draw next period's labour."""
        now = self._now
        if now.state is None:
            raise gym.error.ResetNeeded("call reset before the first step, and after the household dies")
        if access.records:
            access.note("step")
        # Python floats, because NumPy's overhead on one number is several times the arithmetic.
        given = action if type(action) is ndarray else np.asarray(action)
        if given.shape != self._shape or given.dtype.kind not in "fiu":
            raise ValueError(f"action must be numbers of shape {self._shape}, got {checks.shown(action)}")
        choice = given.tolist()
        clipped = False
        for entry in choice:
            if not -1.0 <= entry <= 1.0:
                checks.finite("action", given)
                choice = np.clip(given, -1.0, 1.0).tolist()
                clipped = True

        state = now.state
        income = self.economy.income
        draw = self._np_random.random()
        reward, holdings = self.economy.period.live(now.holdings, now.entries, choice)
        observation = self._set_state(income, holdings, income.step(state, draw))
        if now.mortal and income.dies(state, draw):
            now.state = None
        return observation, float(reward), now.state is None, False, {"clipped": clipped}

    def render(self) -> Any:
        """An RGB image of the episode's assets and labour, or None without a `render_mode`."""
        return common.render_history(self.economy, self._history) if self.render_mode else None

    def _set_state(self, income: Process, holdings: list[float], state: Any) -> Array:
        """Place the household, and return its observation."""
        now = self._now
        now.holdings = holdings
        now.state = state
        now.entries = entries = income.entries_of(state)
        observation = holdings + entries
        if self.render_mode:
            self._history.append(observation)
        return array(observation, float32)
