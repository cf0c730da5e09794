"""The behaviour policies of the standard datasets, the tables that they follow, and their densities.

Released datasets depend on every number in the policies.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.special import log_expit

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.exports import episode_ends
from ham_env.economy.actions import Actions, split
from ham_env.economy.budget import Budget, best_portfolio, columns
from ham_env.economy.catalog import make_economy
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import RandomPolicy, UniformPolicy, quadrature
from ham_env.economy.states import bracket
from ham_env.unwrap import same_economy

TIERS = ("uniform", "random", "medium", "expert", "medium-expert", "rule-of-thumb")

# Log spending is off by `bias` plus a uniform draw within ± `noise`, and a share `portfolio_noise` of
# the portfolio is split at random.
EXPERT: dict[str, Any] = {"bias": 0.0, "noise": 0.1, "portfolio_noise": 0.1}
MEDIUM: dict[str, Any] = {"bias": 0.2, "noise": 0.7, "portfolio_noise": 0.6}

_ROUNDING = 1e-6  # of an action's entry. It is several times that of float32
_IMPOSSIBLE = -1e4  # stands for the log of 0 in sums


@cache
def frozen_tables() -> dict[str, Any]:
    """For each family of datasets: its economy, and a table of that economy's optimal policy.

    A family that is logged at several prices has an entry for each, named "FAMILY@1", "FAMILY@2" and so on.
    """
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
        """Total savings and hours, given the uniform draws behind the noise in spending and in hours."""
        budget = self.budget
        state = columns(observations)
        entries = state[budget.assets :]
        cash = budget.cash_of(observations)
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
        """The table's "spending" or "hours" at each observation, interpolated."""
        table = self.table[name]
        entries = columns(observations)[self.budget.assets :]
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


def family_of(economy: Economy) -> str | None:
    """The standard family whose economy this is, at any temperature, if there is one."""
    for family, frozen in frozen_tables().items():
        if frozen["env_id"] == economy.id and _has_arguments(economy, frozen["arguments"]):
            return family
    return None


def _has_arguments(economy: Economy, arguments: dict[str, Any]) -> bool:
    """Whether the economy is its id's with these arguments. Tables are greedy, whatever the temperature."""
    return same_economy(make_economy(economy.id, arguments | {"temperature": economy.temperature}), economy)


def _table_for(economy: Economy, tier: str) -> dict[str, Any]:
    """The frozen table of a standard family, or a new one for an id at its defaults."""
    if family := family_of(economy):
        return dict(frozen_tables()[family]["table"])
    if _has_arguments(economy, {"assets": economy.budget.assets} if "assets" in economy.parameters else {}):
        return expert_table(economy)
    raise ValueError(
        f"behavior {tier!r} is defined for each id's default parameters, and this economy differs. "
        "Pass a policy instead, such as solve_household(env).regularized_policy(0.01)"
    )


# The tables


def expert_table(economy: Economy) -> dict[str, Any]:
    """The optimal spending and hours, which "medium" and "expert" interpolate, as lists for JSON."""
    from ham_env.market.exact import optimum_of

    table = (_by_age if economy.task.states.lifespan else _by_cash)(economy, optimum_of(economy))
    return {name: np.round(values, 5).tolist() for name, values in table.items()}


def _by_age(economy: Economy, optimum: Any) -> dict[str, Array]:
    """Spending and hours of shape (ages, levels of labour, levels of assets), and the last two axes."""
    task = economy.task
    chain = economy.income.chain
    labor, first = np.unique(chain.levels, return_index=True)
    states = np.arange(task.states.size).reshape(-1, len(chain.levels))[:, first]
    assets = task.grid(32)
    observations = task.observe(np.tile(assets, states.size), states.repeat(len(assets)))
    choice = task.actions.choice(observations, optimum.predict(observations))
    spending, hours = (each.reshape(*states.shape, -1) for each in (choice.spending, choice.hours))
    return {"labor": labor, "assets": assets, "spending": spending, "hours": hours}


def _by_cash(economy: Economy, optimum: Any) -> dict[str, Array]:
    """Spending and hours of shape (levels of labour, levels of cash), and portfolio shares by savings."""
    budget = economy.budget
    levels = economy.income.chain.levels
    # One state for each labour level. With aggregate shocks, that is the one in a recession.
    states = np.unique(levels, return_index=True)[1][:: 6 if economy.task.continuous else 1]
    cash = budget.min_assets + np.linspace(0, 1, 96) ** 2 * 1.25 * (budget.max_assets - budget.min_assets)
    spending, hours = [], []
    for state in states:
        observations = economy.task.observe_coarse(
            best_portfolio(budget, optimum.grid), np.full(len(optimum.grid), state)
        )
        known = budget.cash_of(observations)
        actions = optimum.regularized_policy(0.0).sample(observations, np.random.default_rng(0))
        choice = economy.task.actions.choice(observations, actions)
        spent = choice.spending
        hours.append(np.interp(cash, known, choice.hours))
        # Below the least cash at this labour level, the first segment is extrapolated.
        below = spent[0] + (cash - known[0]) * (spent[1] - spent[0]) / (known[1] - known[0])
        spending.append(np.where(cash < known[0], below, np.interp(cash, known, spent)))
    table = {"labor": levels[states], "cash": cash, "spending": np.array(spending)}
    if budget.max_hours:
        table["hours"] = np.array(hours)
    if budget.assets > 1:
        total = np.linspace(0.01, 1, 48) ** 2 * budget.max_assets
        table |= {"total": total, "portfolio": best_portfolio(budget, total).T / total}
    return table


# The densities of logged actions


def action_log_probs(behavior: str, economy: Economy, rows: Mapping[str, Array]) -> Array:
    """The log density of each logged action under a tier's policy: see `Transitions.action_log_probs`."""
    if behavior == "rule-of-thumb":
        raise ValueError("rule-of-thumb households act deterministically, so their actions have no density")
    if behavior not in TIERS:
        raise ValueError(
            f"action probabilities are known only for one of the tiers, and the behavior is "
            f"{checks.shown(behavior)}"
        )
    observations, actions = rows["observations"].astype(float), rows["actions"].astype(float)
    prices = observations[:, observations.shape[1] - len(economy.task.states.prices) :]
    ends, logs = episode_ends(rows), np.empty(len(actions))
    for z in np.unique(prices, axis=0):  # with `observe_prices`, each z has its own policy
        at = (prices == z).all(axis=1)
        policy = behavior_policy(behavior, economy.under(tuple(z) or economy.z))
        logs[at] = _tier_log_density(policy, observations[at], actions[at], ends[at])
    if (impossible := logs < _IMPOSSIBLE / 2).any():
        raise ValueError(
            f"the {behavior} policy never takes the action of row {impossible.argmax()}. Was it changed?"
        )
    return logs


def _tier_log_density(policy: RandomPolicy, observations: Array, actions: Array, ends: Array) -> Array:
    """The log density of each action. `ends` marks the last row of each episode."""
    if isinstance(policy, TablePolicy):
        return _log_density(policy, observations, actions)
    if isinstance(policy, MediumExpert):
        medium, expert = (
            _log_density(each, observations, actions) for each in (policy.medium, policy.expert)
        )
        odds = _sum_of_earlier_rows(expert - medium, ends)  # Bayes' rule, from even odds
        return np.asarray(np.logaddexp(log_expit(odds) + expert, log_expit(-odds) + medium))
    return np.full(len(actions), -math.log(2) * actions.shape[1])


def _log_density(policy: TablePolicy, observations: Array, actions: Array) -> Array:
    """The log density of each action: of its hours, of its total given those, and of its split given that."""
    budget = policy.budget
    decoder = Actions(budget)
    if budget.max_hours and budget.min_assets < 0:
        raise ValueError("action probabilities are not available if households both borrow and choose hours")

    def noise_below(level: Array, planned: Array) -> Array:
        """The probability that planned * exp(noise) is at most the level."""
        log_ratio = np.log(np.maximum(level, 1e-300)) - np.log(np.maximum(planned, 1e-200))
        return np.asarray(np.clip(0.5 + log_ratio / (2 * policy.noise), 0.0, 1.0))

    cash = decoder.cash_after_work(observations, actions)
    expenditure = budget.price * policy.planned("spending", observations) * math.exp(policy.bias)
    density = _censored_density(
        lambda entry: 1 - noise_below(cash - decoder.savings(cash, [entry])[0], expenditure), actions[:, 0]
    )
    if budget.max_hours:
        planned = policy.planned("hours", observations) / budget.max_hours
        if policy.endowment:
            planned = planned * (budget.efficiency(columns(observations)[budget.assets :]) > 0)

        def noisy(share: Array) -> Array:
            """What the noise multiplies: hours, or their ratio to leisure."""
            return np.asarray(share / np.maximum(1 - share, 1e-100)) if policy.endowment else share

        density *= _censored_density(
            lambda entry: noise_below(noisy((entry + 1) / 2), noisy(planned)), actions[:, -1]
        )
    if budget.assets > 1:
        # The random part is uniform on a smaller simplex, and uniform shares are uniform entries.
        choice = decoder.choice(observations, actions)
        table = np.transpose(
            [np.interp(choice.total, policy.table["total"], row) for row in policy.table["portfolio"]]
        )
        least = ((1 - policy.portfolio_noise) * table - 1e-4) * choice.total[:, None]
        split = (choice.savings >= least).all(axis=1) * (2 * policy.portfolio_noise) ** (1 - budget.assets)
        density *= np.where(choice.total > 0, split, 1.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(np.log(density), _IMPOSSIBLE))


def _censored_density(cdf: Callable[[Array], Array], entry: Array) -> Array:
    """The density of an entry inside (-1, 1), and at either end the probability of being clipped to it."""
    low, high = entry - _ROUNDING, entry + _ROUNDING
    mass = np.where(high >= 1, 1.0, cdf(high)) - np.where(low <= -1, 0.0, cdf(low))
    return np.asarray(np.where((low <= -1) | (high >= 1), mass, mass / (2 * _ROUNDING)))


def _sum_of_earlier_rows(values: Array, ends: Array) -> Array:
    """For each row, the sum over the earlier rows of its episode."""
    before = np.cumsum(values) - values
    firsts = np.flatnonzero(np.append(True, ends[:-1]))
    return np.asarray(before - np.repeat(before[firsts], np.diff(firsts, append=len(values))))
