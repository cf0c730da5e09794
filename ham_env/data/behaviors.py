"""The behaviour policies of the standard datasets. Released datasets depend on every number here."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Actions, split
from ham_env.economy.budget import Budget, columns
from ham_env.economy.catalog import make_economy
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import RandomPolicy, UniformPolicy, quadrature
from ham_env.economy.states import bracket
from ham_env.envs.common import same_economy

TIERS = ("uniform", "random", "medium", "expert", "medium-expert", "rule-of-thumb")

# Log spending is off by `bias` plus a uniform draw within ± `noise`, and a share `portfolio_noise` of
# the portfolio is split at random.
EXPERT: dict[str, Any] = {"bias": 0.0, "noise": 0.1, "portfolio_noise": 0.1}
MEDIUM: dict[str, Any] = {"bias": 0.2, "noise": 0.7, "portfolio_noise": 0.6}


@cache
def frozen_tables() -> dict[str, Any]:
    """For each family of datasets: its economy, and a table of that economy's optimal policy."""
    return dict(json.loads((files(__package__) / "experts.json").read_text()))


@dataclass(frozen=True)
class TablePolicy(RandomPolicy):
    """Follows a table of the optimal policy with noise or, given a `share`, spends that share of its cash.

        log spending = log of the table's spending + bias + uniform(-noise, noise)

    Log hours get noise of the same size. If `max_hours` is the time `endowment`, the noise is in the log odds
    of hours, so that some leisure is always left, and nobody works for no pay. Each other parameter is one
    number, or one for each household.
    """

    budget: Budget
    table: dict[str, Array]
    bias: Any = 0.0
    noise: Any = 0.0
    portfolio_noise: Any = 1.0
    share: Any = None
    hours: Any = None
    endowment: bool = False

    def sample(self, observations: Array, draws: Draws) -> Array:
        assets = self.budget.assets
        draw = draws.random((assets + bool(self.budget.max_hours), len(observations)))
        total, hours = self._choose(observations, draw[0], draw[-1])
        if assets == 1:
            return Actions(self.budget).action(observations, total[:, None], hours)
        planned = np.array(
            [np.interp(total, self.table["total"], share) for share in self.table["portfolio"]]
        )
        shares = (1 - self.portfolio_noise) * planned + self.portfolio_noise * np.array(
            split(1.0, draw[1:assets])
        )
        return Actions(self.budget).action(observations, (total * shares / shares.sum(axis=0)).T, hours)

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        nodes, weights = quadrature(bool(self.budget.max_hours))
        if not self.noise:
            nodes, weights = np.full((1, 1), 0.5), np.ones(1)
        total, hours = self._choose(observations[:, None], nodes[0], nodes[-1])
        actions = Actions(self.budget).action(observations[:, None], total[..., None], hours)
        return actions, np.tile(weights, (len(observations), 1))

    def _choose(self, observations: Array, draw: Array, hours_draw: Array) -> tuple[Array, Any]:
        """Total savings and hours."""
        budget, state = self.budget, columns(observations)
        cash, entries = budget.cash_of(observations), state[budget.assets :]
        hours: Any = 1.0
        if budget.max_hours:
            planned = self.planned("hours", observations) if self.hours is None else self.hours
            hours = planned * np.exp(self.noise * (2 * hours_draw - 1))
            if self.endowment:
                hours = hours / (1 + (hours - planned) / budget.max_hours) * (budget.efficiency(entries) > 0)
            hours = np.minimum(hours, budget.max_hours)
            cash = np.maximum(cash - budget.leisure(state, entries, hours), budget.min_assets)
        if self.share is None:
            expenditure = budget.price * self.planned("spending", observations)
        else:
            expenditure = self.share * cash
        expenditure = expenditure * np.exp(self.bias + self.noise * (2 * draw - 1))
        return np.clip(cash - expenditure, budget.min_assets, budget.ceiling(cash)), hours

    def planned(self, name: str, observations: Array) -> Array:
        """The table's "spending" or "hours", interpolated."""
        table, entries = self.table[name], columns(observations)[self.budget.assets :]
        if "assets" in self.table:  # a life cycle's: by age, level of labour and assets
            column, right = bracket(self.table["assets"], observations[..., 0])
            age = np.rint(entries[1]).astype(int)
            row = np.abs(entries[0][..., None] - self.table["labor"]).argmin(axis=-1)
            return np.asarray((1 - right) * table[age, row, column] + right * table[age, row, column + 1])
        row, up = bracket(self.table["labor"], entries[0])
        column, right = bracket(self.table["cash"], self.budget.cash_of(observations))
        lower, upper = ((1 - right) * table[i, column] + right * table[i, column + 1] for i in (row, row + 1))
        return np.asarray((1 - up) * lower + up * upper)


@dataclass(frozen=True)
class MediumExpert(RandomPolicy):
    """A mixture: every other household follows the expert policy for life, and the rest the medium one."""

    medium: TablePolicy
    expert: TablePolicy

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        parameters: dict[str, Any] = {
            name: np.resize([MEDIUM[name], EXPERT[name]], households) for name in EXPERT
        }
        return replace(self.medium, **parameters)

    def types(self) -> list[tuple[float, RandomPolicy]]:
        return [(0.5, self.medium), (0.5, self.expert)]


@dataclass(frozen=True)
class RuleOfThumb(RandomPolicy):
    """Each household spends its own fixed share of cash, uniform between 5% and 60%.

    Where hours are chosen, it works its own fixed hours, from 0.6 for the thriftiest to 1.2 or, if
    `max_hours` is the time `endowment`, from 20% to 40% of it.
    """

    budget: Budget
    endowment: bool = False

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        return self._fixed_share(draws.random(households))

    def types(self) -> list[tuple[float, RandomPolicy]]:
        nodes, weights = np.polynomial.legendre.leggauss(16)
        return [
            (weight / 2, self._fixed_share((node + 1) / 2))
            for node, weight in zip(nodes, weights, strict=True)
        ]

    def _fixed_share(self, draw: Any) -> TablePolicy:
        assets = self.budget.assets
        equal = {"total": np.array([0.0, 1.0]), "portfolio": np.full((assets, 2), 1 / assets)}
        hours = self.budget.max_hours * (0.2 + 0.2 * draw) if self.endowment else 0.6 + 0.6 * draw
        return TablePolicy(
            self.budget, equal, share=0.05 + 0.55 * draw, hours=hours, endowment=self.endowment
        )


def behavior_policy(tier: str, economy: Economy) -> RandomPolicy:
    """The policy that logs a tier, one of `TIERS`, in this economy."""
    if tier in ("uniform", "random"):
        return UniformPolicy()
    endowment = economy.chooses_hours and economy.toil is None  # the utility is one of leisure
    if tier == "rule-of-thumb":
        return RuleOfThumb(economy.budget, endowment)
    table = {name: np.array(values) for name, values in _table_for(economy, tier).items()}
    optimal = TablePolicy(economy.budget, table, endowment=endowment)
    medium, expert = replace(optimal, **MEDIUM), replace(optimal, **EXPERT)
    return {"medium": medium, "expert": expert, "medium-expert": MediumExpert(medium, expert)}[tier]


def _table_for(economy: Economy, tier: str) -> dict[str, Any]:
    """The frozen table of a standard family, or a new one for an id at its defaults."""

    def matches(arguments: dict[str, Any]) -> bool:
        # The table holds the greedy policy, whatever the temperature.
        standard = make_economy(economy.id, {**arguments, "temperature": economy.temperature})
        return same_economy(standard, economy)

    for family in frozen_tables().values():
        if family["env_id"] == economy.id and matches(family["arguments"]):
            return dict(family["table"])
    if matches({"assets": economy.budget.assets} if "assets" in economy.parameters else {}):
        from ham_env.data.expert_table import expert_table

        return expert_table(economy)
    raise ValueError(
        f"behavior {tier!r} is defined for each id's default parameters, and this economy differs. "
        "Pass a policy instead, such as solve_household(env).regularized_policy(0.01)"
    )
