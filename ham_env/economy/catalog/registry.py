"""Economies by id: `register` adds one, and `make_economy` builds it with a user's arguments."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ham_env import checks
from ham_env.economy.budget import BudgetSet, OneAsset
from ham_env.economy.demography import Demography
from ham_env.economy.economy import HORIZON, Economy
from ham_env.economy.government import Government
from ham_env.economy.market import CobbDouglas, Market
from ham_env.economy.parts import check_overrides
from ham_env.economy.preferences import BasePreferences
from ham_env.economy.shocks import Shocks
from ham_env.economy.specification import MARKET_CONDITION, PARTS

Prices = tuple[float, ...]


@dataclass(frozen=True)
class Entry:
    """An id's parts with their defaults, and the `module` that registered it."""

    defaults: Economy
    prices: Callable[[Economy], Prices]
    module: str


CATALOG: dict[str, Entry] = {}


def register(
    env_id: str,
    *,
    preferences: BasePreferences,
    shocks: Shocks,
    budget_set: BudgetSet | None = None,
    government: Government | None = None,
    market: Market | None = None,
    z: Prices | Callable[[Economy], Prices] | None = None,
    effective_hours: float = 1.0,
    kind: type[Economy] = Economy,
    demography: Demography | None = None,
    bequests_to_output: float = 0.0,
) -> None:
    """Make an economy known to Gymnasium, the solvers and the command line. Its parts hold its defaults.

    Args:
        env_id: Such as "MyEconomy-v0".
        budget_set: By default, `OneAsset()`.
        market: By default, `CobbDouglas()`.
        z: The default market condition, or a function from the economy to it. By default, the market's prices
            at an interest rate of three quarters of the rate of time preference.
        effective_hours: Where hours are chosen, their default mean, weighted by labour.
        kind: The class of the economy. Aggregate shocks need `CycleEconomy`, and its parts.
        demography: A `LifeCycle`. By default households live for ever.
        bequests_to_output: With a life cycle, the environment's default.

    Example::

        register("Mine-v0", preferences=CRRA(risk_aversion=2), shocks=DiscreteAR1(), government=MyTax())
    """
    caller = inspect.stack(0)[1]
    module = caller.frame.f_globals.get("__name__", "__main__")
    module = Path(caller.filename).stem if module == "__main__" else module
    if env_id in CATALOG and CATALOG[env_id].module.startswith(__package__):
        raise ValueError(f"{env_id} is one of the library's own ids. Choose another")
    defaults = kind(
        env_id,
        preferences,
        budget_set or OneAsset(),
        shocks,
        government or Government(),
        market or CobbDouglas(),
        (),
        effective_hours,
        demography=demography or Demography(),
        bequests_to_output=bequests_to_output,
    )
    names = [*MARKET_CONDITION, "economy", "render_mode"]
    for role, part in defaults.parts.items():
        if not isinstance(part, PARTS[role]):
            raise ValueError(
                f"{role} must be an instance of {PARTS[role].__name__}, got {checks.shown(part)}"
            )
        names += part.parameters()
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{env_id} has two parameters called {twice[0]!r}")
    prices = z if callable(z) else _patient_prices if z is None else lambda _: tuple(z)
    CATALOG[env_id] = Entry(defaults, prices, module)
    gym.registry.pop(env_id, None)
    gym.register(
        env_id,
        entry_point="ham_env.envs.household:HouseholdEnv",
        vector_entry_point="ham_env.envs.vector:HouseholdVectorEnv",
        max_episode_steps=None if defaults.demography.MORTAL else HORIZON,  # a life ends by itself
        kwargs={"economy": full_id(env_id)},
    )


def _patient_prices(economy: Economy) -> Prices:
    """The market's prices at three quarters of the rate of time preference."""
    rents = 0.75 * max(1 / economy.discount - 1, 0.0) + np.array(economy.budget_set.terms["depreciation"])
    return economy.market.prices_at(economy.market.point(rents))


def full_id(env_id: str) -> str:
    """The id as files record it: `module:Id-v0`, unless it is one of ours."""
    module = CATALOG[env_id].module
    return env_id if module.startswith(__package__) else f"{module}:{env_id}"


def _entry(env_id: str) -> Entry:
    """The entry of `Id-v0` or `module:Id-v0`. The module is never imported: a file may have named it."""
    module, _, name = str(env_id).rpartition(":")
    if name not in CATALOG and module not in ("", "ham_env"):
        raise ValueError(
            f"unknown economy {checks.shown(name)}. It is registered by the module "
            f"{checks.shown(module)}: import that first"
        )
    return CATALOG[checks.choice("environment", name, CATALOG)]


def defaults_of(env_id: str) -> Economy:
    """The parts that an id registered, unchecked and without prices."""
    return _entry(env_id).defaults


def make_economy(env_id: str, arguments: Mapping[str, Any]) -> Economy:
    """The economy of an id, with these arguments."""
    entry = _entry(env_id)
    for part in entry.defaults.parts.values():
        check_overrides(type(part))
    economy = entry.defaults.with_arguments(arguments)
    if not economy.z:
        economy = replace(economy, z=entry.prices(economy))
    return economy.replace(**arguments)


def announce(economy: Economy) -> Economy:
    """Warn of whatever the user who just described this economy might not expect."""
    for note in economy.notes():
        warnings.warn(note, stacklevel=3)
    return economy
