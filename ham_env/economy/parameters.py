"""The economies: each environment id's arguments, their defaults and their checks."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.firm import Firm
from ham_env.economy.income import BoundedAR1, Chain, rouwenhorst, scale_job_loss, tauchen
from ham_env.economy.task import Task
from ham_env.economy.utility import Utility

MAX_ASSET_KINDS = 16
HORIZON = 200

_COMMON: dict[str, Any] = {
    "z": [1.15187, 0.12664],
    "discount": 0.95,
    "capital_share": 0.36,
    "depreciation": 0.08,
    "risk_aversion": 1.0,
    "home_production": 0.1,
    "max_assets": 20.0,
    "temperature": 0.1,
}
_JOBS: dict[str, Any] = {
    "labor": [0.0, 1.0],
    "transition": [[0.5, 0.5], [0.1, 0.9]],
    "job_loss_elasticity": 0.0,
    "reference_wage": 1.0,
}
DEFAULTS: dict[str, dict[str, Any]] = {
    "Aiyagari-v0": {**_COMMON, **_JOBS, "borrowing_limit": 0.0},
    "Aiyagari1994-v0": {
        **_COMMON,
        "z": [1.25224, 0.10916],
        "discount": 0.96,
        "risk_aversion": 3.0,
        "home_production": 0.0,
        "max_assets": 150.0,
        "temperature": 0.0,
        "borrowing_limit": 0.0,
        "income_sd": 0.4,
        "income_persistence": 0.6,
        "income_states": 7,
        "income_method": "tauchen",
    },
    "AiyagariContinuous-v0": {
        **_COMMON,
        "z": [1.13138, 0.13075],
        "borrowing_limit": 0.0,
        "income_sd": 0.3,
        "income_persistence": 0.6,
    },
    # None stands for a default that depends on the number of assets.
    "MultiAsset-v0": {**_COMMON, **_JOBS, "z": None, "temperature": 0.0, "assets": 4, "cost": None},
}
_CHAINS = {"tauchen": tauchen, "rouwenhorst": rouwenhorst}
_bounded_ar1 = lru_cache(maxsize=8)(BoundedAR1)  # its fine chain is worth keeping across prices


@dataclass(frozen=True)
class Economy:
    """A checked economy under one market condition. `arguments` are plain JSON values that rebuild it."""

    id: str
    arguments: dict[str, Any]
    discount: float
    temperature: float
    utility: Utility
    budget: Budget
    income: Chain | BoundedAR1
    firm: Firm

    @property
    def z(self) -> tuple[float, ...]:
        return self.budget.z

    @property
    def task(self) -> Task:
        income = self.income
        labor = tuple(income.levels.tolist()) if isinstance(income, Chain) else (income.low, income.high)
        return Task(self.budget, labor, not isinstance(income, Chain), self.discount, self.temperature)

    @property
    def demand(self) -> Array:
        """The capital of each kind that the firm hires at these rents, when labour is at its mean."""
        return self.firm.demand(np.array(self.z[1:])) * self.income.chain.mean

    def replace(self, **arguments: Any) -> Economy:
        return make_economy(self.id, {**self.arguments, **arguments})

    def at_intensity(self, log_intensity: Array) -> Economy:
        """The economy at the firm's prices for this log capital per unit of labour."""
        return self.replace(z=self.firm.prices(np.exp(log_intensity)))

    def step_toward(self, start: Array, goal: Array) -> Array:
        """`goal`, or a log intensity on the way there if households could not honour their debts at it."""
        while True:
            try:
                self.at_intensity(goal)
                return goal
            except ValueError as error:
                if np.abs(goal - start).max() < 1e-6:
                    raise ValueError(f"no equilibrium: before prices clear the market, {error}") from error
                goal = (start + goal) / 2


def economy_of(env: Any) -> Economy:
    """The economy that an environment, however wrapped, simulates now."""
    economy = env if isinstance(env, Economy) else getattr(getattr(env, "unwrapped", None), "economy", None)
    if not isinstance(economy, Economy):
        raise ValueError(
            f'env must be a ham_env environment, such as gym.make("Aiyagari-v0"), got {checks.shown(env)}'
        )
    return economy


def make_economy(env_id: str, arguments: Mapping[str, Any]) -> Economy:
    defaults = DEFAULTS[checks.choice("environment", env_id, DEFAULTS)]
    for name in arguments:
        checks.choice(f"{env_id} parameter", name, defaults)
    given = {**defaults, **arguments}
    if "assets" in given:
        _fill_asset_defaults(given)
    budget = _budget(given)
    utility = Utility(
        checks.number("risk_aversion", given["risk_aversion"], 0, 20, "(]"),
        checks.number("home_production", given["home_production"], 0),
    )
    income = _income(env_id, given, wage=budget.z[0])
    _check_poorest(budget, utility, income.low)
    share = checks.number("capital_share", given["capital_share"], 0, 1, "()")
    weights = np.arange(1, budget.assets + 1) ** -1.5
    return Economy(
        id=env_id,
        discount=checks.number("discount", given["discount"], 0, 1, "()"),
        temperature=checks.number("temperature", given["temperature"], 0),
        utility=utility,
        budget=budget,
        income=income,
        firm=Firm(tuple((share * weights / weights.sum()).tolist())),
        arguments={name: np.asarray(value).tolist() for name, value in given.items()},
    )


def _fill_asset_defaults(given: dict[str, Any]) -> None:
    assets = checks.integer("assets", given["assets"], 1, MAX_ASSET_KINDS)
    if given["cost"] is None:
        given["cost"] = [round(0.03 * k / assets, 10) for k in range(1, assets + 1)]
    if given["z"] is None:
        given["z"] = json.loads((files(__package__) / "multi_asset_z.json").read_text())[str(assets)]


def _per_asset(name: str, value: Any, assets: int, high: float) -> tuple[float, ...]:
    values = (
        checks.array(name, value, 1).tolist() if np.iterable(value) and not isinstance(value, str) else None
    )
    if values is not None and len(values) != assets:
        raise ValueError(f"{name} must be a number or a list of {assets}, got {checks.shown(value)}")
    return tuple(checks.number(name, entry, 0, high) for entry in values or [value] * assets)


def _budget(given: Mapping[str, Any]) -> Budget:
    assets = int(given.get("assets", 1))
    z = checks.array("z", given["z"], 1)
    if len(z) != assets + 1 or z.min() <= 0:
        raise ValueError(
            f"z must be {assets + 1} positive numbers, the wage and each asset's rent, got {checks.shown(z)}"
        )
    budget = Budget(
        z=tuple(z.tolist()),
        depreciation=_per_asset("depreciation", given["depreciation"], assets, 1),
        cost=_per_asset("cost", given.get("cost", 0.0), assets, math.inf),
        min_assets=0.0 - checks.number("borrowing_limit", given.get("borrowing_limit", 0.0), 0, 1e12),
        max_assets=checks.number("max_assets", given["max_assets"], 0, 1e12, "(]"),
    )
    if assets > 1 and min(budget.cost) == 0:
        raise ValueError(f"cost must be above 0 when there are several assets, got {list(budget.cost)}")
    for index, (gross, cost) in enumerate(zip(budget.returns, budget.cost, strict=True)):
        if cost * budget.max_assets >= gross:
            raise ValueError(
                f"cost of asset {index} must be below {gross / budget.max_assets:.4g}, so that cash rises "
                f"with it up to max_assets={budget.max_assets:g}, got {cost:g}"
            )
    return budget


def _income(env_id: str, given: Mapping[str, Any], wage: float) -> Chain | BoundedAR1:
    if env_id == "AiyagariContinuous-v0":
        return _bounded_ar1(
            checks.number("income_sd", given["income_sd"], 0.01, 0.6),
            checks.number("income_persistence", given["income_persistence"], 0, 0.9),
        )
    if env_id == "Aiyagari1994-v0":
        discretize = _CHAINS[checks.choice("income_method", given["income_method"], _CHAINS)]
        return Chain(*discretize(given["income_states"], given["income_sd"], given["income_persistence"]))
    chain = Chain(given["labor"], given["transition"])
    elasticity = checks.number("job_loss_elasticity", given["job_loss_elasticity"], -10, 10)
    reference = checks.number("reference_wage", given["reference_wage"], 0, ends="(]")
    return scale_job_loss(chain, (wage / reference) ** elasticity) if elasticity else chain


def _check_poorest(budget: Budget, utility: Utility, least_labor: float) -> None:
    earnings, interest = budget.z[0] * least_labor, budget.returns[0] - 1
    debt = -budget.min_assets
    if debt > 0 and debt * interest >= earnings:
        raise ValueError(
            f"borrowing_limit must be 0 or below the natural limit {earnings / max(interest, 1e-300):.6g}, "
            f"the most that the poorest could ever repay (lowest earnings {earnings:.6g} over the interest "
            f"rate {interest:.6g}), got {debt:g}"
        )
    if utility.home_production == 0 and earnings - debt * interest == 0 and utility.risk_aversion >= 1:
        raise ValueError(
            "home_production must be above 0 when a labor level is 0, got 0: a household with no job and "
            "no assets would consume nothing, which brings infinite disutility"
        )
