"""Who gains from a path and by how much, in numbers and in a figure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.household.labor_supply import best_hours
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.lifetime import Lifetime
from ham_env.market.long_run import occupancy, present_value
from ham_env.market.paths.jacobian import SteadyState
from ham_env.market.paths.path import Trial
from ham_env.plotting import COLORS, panels

Intervals = dict[str, tuple[Any, Any]]

NOISE = 1e-5  # the least gain, as a share of consumption, that is more than the solver's error
GAIN_LABEL = "Gain (% of consumption)"
_MOST_GROUPS = 9  # of income. More levels than this are grouped into fifths


class Welfare:
    """Gains from a path, as consumption equivalents.

    A group's gain is the g at which multiplying its members' consumption by 1 + g, at every date of the first
    steady state and with hours as they were, raises their mean lifetime utility as much as the path does.
    Groups are as they stand at t = 0. A household whose gain is within the solver's error is indifferent,
    and does not count as gaining.

    Attributes:
        intervals: Those of the `Transition`.
    """

    def __init__(self, before: SteadyState, after: SteadyState, trial: Trial, intervals: Intervals) -> None:
        self.intervals = intervals
        self._mass = before.mass
        self._after = after
        self._states = before.economy.states
        self._demography = before.economy.demography
        self._noise = max(NOISE, 2 * trial.worst)
        little = 0.1 * np.vdot(before.policy.weights(before.mass), before.policy.spending)
        self._policy = _with_exact_hours(before.policy, little)
        self._operator = self._policy.operator()
        self._occupancy = occupancy(self._operator)
        # Values are expected lifetime utilities, less their constant, `[state, node]`.
        self._old_values = present_value(self._operator, self._policy.rewards)
        self._final_values = values = self._old_values
        if after is not before:
            rewards = _with_exact_hours(after.policy, little).rewards
            self._final_values = values = present_value(after.policy.operator(), rewards)
        self._newborn_values: list[Any] = []
        for policy in reversed(trial.policies):
            states = policy.problem.states
            rewards = _with_exact_hours(policy, little).rewards
            values = rewards + policy.operator().expectation(values, states.discounted)
            self._newborn_values.insert(0, values[:, 0] @ states.starting_shares)
        self._rise = values - self._old_values

    @cached_property
    def gain(self) -> float:
        """The gain of everybody who is alive at t = 0."""
        return self._gain(self._mass)

    @cached_property
    def steady_state_gain(self) -> float:
        """The gain from comparing the two stationary populations, which leaves out the transition."""
        rise = self._after.mass * self._final_values - self._mass * self._old_values
        return self._lifetime(self._mass).equivalent(rise.sum())

    @cached_property
    def share_gaining(self) -> float:
        """The share of households whose own lifetime utility rises."""
        return self._share(self._mass)

    @cached_property
    def by_decile(self) -> Array:
        """The gain of each tenth by wealth, from the poorest to the richest."""
        return np.array(list(map(self._gain, self._deciles)))

    @cached_property
    def by_income(self) -> Array:
        """The gain of each of the `income_groups`."""
        return np.array(list(map(self._gain, self._mass * self._incomes)))

    @cached_property
    def table(self) -> Array:
        """Gains, with a row for each decile and a column for each income group. NaN where there is nobody."""
        return np.array([list(map(self._gain, decile * self._incomes)) for decile in self._deciles])

    @property
    def gaining_by_decile(self) -> Array:
        """The share of each decile that gains."""
        return np.array(list(map(self._share, self._deciles)))

    @property
    def gaining_by_income(self) -> Array:
        """The share of each of the `income_groups` that gains."""
        return np.array(list(map(self._share, self._mass * self._incomes)))

    @property
    def income_groups(self) -> Array:
        """Each group's mean labour. A group is one level of labour, unless there are many."""
        shares = (self._mass * self._incomes).sum(axis=2)
        return np.asarray(shares @ self._states.labor / shares.sum(axis=1))

    @cached_property
    def by_age(self) -> Array | None:
        """With a life cycle, the gain of each age that is alive at t = 0."""
        return np.array(list(map(self._gain, self._ages()))) if self._states.cohorts else None

    @cached_property
    def gaining_by_age(self) -> Array | None:
        """With a life cycle, the share of each age that gains."""
        return np.array(list(map(self._share, self._ages()))) if self._states.cohorts else None

    @cached_property
    def by_birth(self) -> Array | None:
        """With a life cycle, the gain of those born at each date of the path, from t = 0."""
        return self._newborn_gains(self._newborn_values) if self._states.cohorts else None

    @cached_property
    def newborn_gain(self) -> float | None:
        """With a life cycle, the gain of being born into the last steady state and not the first."""
        values = self._after.economy.states.starting_shares @ self._final_values[:, :1]
        return self._newborn_gains(values).item() if self._states.cohorts else None

    @property
    def figures(self) -> dict[str, Any]:
        """The gains that apply to this economy, under their names in `Transition.figures`."""
        figures = {
            "welfare_gain": self.gain,
            "share_gaining": self.share_gaining,
            "newborn_gain": self.newborn_gain,
            "steady_state_gain": self.steady_state_gain,
            "gain_by_decile": self.by_decile,
            "gain_by_income": self.by_income,
            "gain_by_age": self.by_age,
            "gain_by_birth": self.by_birth,
        }
        return {name: value for name, value in figures.items() if value is not None}

    def rows(self) -> list[dict[str, Any]]:
        """The rows of `to_frame()`, as dictionaries."""
        groups = {
            "welfare_gain": ("all", np.nan, [self.share_gaining]),
            "gain_by_decile": ("wealth_decile", range(1, 11), self.gaining_by_decile),
            "gain_by_income": ("labor", self.income_groups, self.gaining_by_income),
            "gain_by_age": ("age", range(len(self._states.cohorts)), self.gaining_by_age),
            "gain_by_birth": ("birth_date", range(len(self._newborn_values)), np.nan),
        }
        rows = []
        for name, gains in self.figures.items():
            if name not in groups:
                continue
            by, labels, gaining = groups[name]
            columns = {"by": by, "group": labels, "gain": gains, "share_gaining": gaining}
            if self.intervals:
                columns["gain_low"], columns["gain_high"] = self.intervals.get(name, (np.nan, np.nan))
            if self._demography.age_unit == "years":
                columns["age_in_years"] = self._demography.ages if by == "age" else np.nan
            cells = zip(*(column.tolist() for column in np.broadcast_arrays(*columns.values())), strict=True)
            rows += [dict(zip(columns, row, strict=True)) for row in cells]
        return rows

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each group: its `gain` and its `share_gaining`.

        The column `by` is "all", "wealth_decile", "labor" or, with a life cycle, "age" or "birth_date", and
        `group` is the decile, the mean labour, the age in periods from 0, or the date. From data, `gain_low`
        and `gain_high` are the ends of a 95% interval. A survey's ages are in `age_in_years`.
        """
        return checks.require("pandas", "pandas").DataFrame(self.rows())

    def plot(self) -> Any:
        """A Matplotlib figure of the gains by wealth and by income and, with a life cycle, by cohort."""
        figure, axes = panels(2 if self._states.cohorts else 1, 3, 3.9, 3.4)
        by_wealth, by_income, both = axes[-3:]
        deciles = list(map(str, range(1, 11)))
        groups = [f"{level:.2g}" if level < 10 else f"{level:.3g}" for level in self.income_groups]
        self._draw_bars(by_wealth, "gain_by_decile", deciles)
        by_wealth.set(title="By wealth", xlabel="Wealth decile at the change")
        self._draw_bars(by_income, "gain_by_income", groups)
        by_income.set(title="By income", xlabel="Labour at the change")
        by_income.legend(fontsize="small")
        reach = 100 * np.abs(self.table[np.isfinite(self.table)]).max(initial=1e-12)
        image = both.imshow(
            100 * self.table.T, "RdBu", aspect="auto", origin="lower", vmin=-reach, vmax=reach
        )
        both.set_xticks(range(10), deciles)
        both.set_yticks(range(len(groups)), groups)
        both.set(xlabel="Wealth decile", ylabel="Labour", title="By both", facecolor="0.85")
        both.grid(False)
        figure.colorbar(image, ax=both, label="Gain (%)")
        if self._states.cohorts:
            self._draw_cohorts(*axes[:3])
        return figure

    def __repr__(self) -> str:
        return f"Welfare(gain={self.gain:+.4%}, share_gaining={self.share_gaining:.1%})"

    def _gain(self, mass: Array) -> float:
        """The consumption equivalent of a group, given as its mass at each `[state, node]`."""
        if mass.sum() < 1e-9:
            return np.nan
        shares = mass / mass.sum()
        return self._lifetime(shares).equivalent(float(np.vdot(shares, self._rise)))

    def _share(self, mass: Array) -> float:
        """The share of a group that gains."""
        return float(min(np.vdot(mass, self._gaining) / mass.sum(), 1.0))

    def _lifetime(self, mass: Array) -> Lifetime:
        """The life that a group would have led without the reform."""
        return Lifetime.of(self._policy, self._occupancy(mass))

    def _newborn_gains(self, values: Iterable[Any]) -> Array:
        """The consumption equivalents of these lifetime utilities at birth."""
        newborns = np.zeros_like(self._mass)
        newborns[:, 0] = self._states.starting_shares
        lifetime = self._lifetime(newborns)
        old = np.vdot(newborns, self._old_values)
        return np.array([lifetime.equivalent(float(value - old)) for value in values])

    @cached_property
    def _gaining(self) -> Array:
        """The share of the households at each `[state, node]` who gain."""
        policy = self._policy
        utility = policy.problem.period.utility
        consumption = policy.spending + utility.of_spending.home_production
        marginal = policy.mean(consumption * utility.marginal(policy.spending, policy.hours))
        noise = self._noise * present_value(self._operator, marginal)  # in lifetime utility
        gains = self._rise > noise
        # Where a state has both clear winners and clear losers, those between are not indifferent: they are
        # near the break-even level of wealth. A node next to that level counts in part, unless it is an atom.
        divided = gains.any(axis=1, keepdims=True) & (self._rise < -noise).any(axis=1, keepdims=True)
        part = np.clip(0.5 + self._rise / (np.abs(np.gradient(self._rise, axis=1)) + 1e-300), 0.0, 1.0)
        part[:, 0] = gains[:, 0]
        return np.where(divided, part, gains)

    def _ages(self) -> Iterable[Array]:
        """Each age's own distribution over `[state, node]`."""
        ages = self._states.columns["age"][:, None]
        for age in np.unique(ages):
            mass = self._mass * (ages == age)
            yield mass / mass.sum()

    @property
    def _deciles(self) -> Array:
        """The mass of each decile of wealth, `[decile, state, node]`."""
        return np.asarray(self._mass * _quantile_groups(self._mass.sum(axis=0), 10)[:, None])

    @cached_property
    def _incomes(self) -> Array:
        """The share of each state's households that is in each income group, `[group, state, 1]`."""
        shares = self._mass.sum(axis=1)
        labor = self._states.labor
        levels = np.unique(labor[shares > 1e-9])
        if len(labor) <= _MOST_GROUPS and not np.ptp(self._states.discount):  # no ages or types repeat states
            order = np.argsort(labor, kind="stable")
            groups = np.eye(len(labor))[order[shares[order] > 1e-9]]
        elif len(levels) <= _MOST_GROUPS:
            groups = labor == levels[:, None]
        else:
            _, level = np.unique(labor, return_inverse=True)
            groups = _quantile_groups(np.bincount(level, shares), 5)[:, level]
        return np.asarray(groups[..., None])

    def _draw_bars(self, ax: Any, name: str, labels: list[str]) -> None:
        gains = 100 * self.figures[name]
        errors = np.abs(100 * np.array(self.intervals[name]) - gains) if name in self.intervals else None
        colors = np.where(gains < 0, COLORS[1], COLORS[0])
        ax.bar(range(len(gains)), gains, color=colors, yerr=errors, tick_label=labels)
        ax.axhline(0, color="0.4", linewidth=0.8)
        _draw_level(ax, self.gain, "All households")
        ax.set_ylabel(GAIN_LABEL)

    def _draw_cohorts(self, alive: Any, unborn: Any, votes: Any) -> None:
        figures = self.figures
        ages = self._demography.ages
        age_label = f"Age at the change, in {self._demography.age_unit}"
        draw_line(alive, ages, "gain_by_age", figures, self.intervals, 100, color=COLORS[0])
        alive.set(title="Those alive at the change", xlabel=age_label, ylabel=GAIN_LABEL)
        dates = np.arange(settling_time([figures["gain_by_birth"]]))
        draw_line(unborn, dates, "gain_by_birth", figures, self.intervals, 100, color=COLORS[0])
        _draw_level(unborn, figures["newborn_gain"], "Born into the final steady state")
        unborn.set(title="Those born later", xlabel="Date of birth", ylabel=GAIN_LABEL)
        unborn.legend(fontsize="small")
        votes.bar(ages, 100 * np.asarray(self.gaining_by_age), width=ages[1] - ages[0], color=COLORS[0])
        _draw_level(votes, self.share_gaining, "All households")
        votes.set(title="Who gains", xlabel=age_label, ylabel="Share that gains (%)", ylim=(0, 102))
        votes.legend(fontsize="small")


def _with_exact_hours(policy: GridPolicy, little: float) -> GridPolicy:
    """The policy, with hours solved exactly at the nodes where households spend less than `little`.

    The backward step interpolates hours. That is harmless, except where utility is very steep in what is left
    to spend.
    """
    problem = policy.problem
    if not problem.budget.max_hours or policy.probabilities is not None:
        return policy
    state, node = np.nonzero(policy.spending[..., 0] < little)
    if not len(state):
        return policy
    entries = [column[state] for column in problem.states.columns.values()]
    expenditure = problem.cash[state, node] - policy.savings[state, node, 0]
    hours = policy.hours.copy()
    hours[state, node, 0] = best_hours(problem.period, problem.holdings[node].T, entries, expenditure)
    return replace(policy, hours=hours)


def _quantile_groups(shares: Array, count: int) -> Array:
    """`[group, node]`: the part of each node's share that falls in each of `count` equal, ordered groups."""
    above = np.cumsum(shares)
    edges = np.linspace(0, 1, count + 1)[:, None]
    overlap = np.minimum(above, edges[1:]) - np.maximum(above - shares, edges[:-1])
    return np.asarray(np.clip(overlap / np.maximum(shares, 1e-300), 0.0, 1.0))


def settling_time(series: list[Array], share: float = 0.03) -> int:
    """The number of dates until each series is within this share of its largest distance from its end."""
    distances = np.abs(np.nan_to_num([values - values[-1] for values in series], posinf=0, neginf=0))
    moving = (distances > share * distances.max(axis=1, keepdims=True)).any(axis=0)
    return int(min(np.flatnonzero(moving).max(initial=16) + 4, len(moving)))


def draw_line(
    ax: Any, x: Array, name: str, figures: Mapping[str, Any], intervals: Intervals, scale: float, **style: Any
) -> None:
    """Draw the first `len(x)` values of one of the figures, times `scale`, with its interval as a band."""
    ax.plot(x, scale * figures[name][: len(x)], linewidth=1.8, **style)
    if name in intervals:
        low, high = scale * np.array(intervals[name])[:, : len(x)]
        ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlim(x[0], x[-1])


def _draw_level(ax: Any, share: float, label: str) -> None:
    ax.axhline(100 * share, color="black", linestyle="--", linewidth=1.1, label=label)
