"""A household's problem, as CFQI sees it: the budget set, and nothing of the utility or the shocks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ham_agents.cfqi.maximize import Box, maximize
from ham_agents.cfqi.q_function import BLOCK, FittedQ
from ham_agents.heads.base import Expansion
from ham_agents.heads.by_state import Curves, HeadsByState
from ham_env.bisection import bisect
from ham_env.checks import Array
from ham_env.economy.ages import LifeCycleBudget
from ham_env.economy.cycle.states import Cycle
from ham_env.economy.states import bracket, typical_level
from ham_env.economy.task import Task
from ham_env.economy.utility import Power


@dataclass(frozen=True)
class HouseholdProblem:
    """A `Problem` whose choice is `[hours, *savings]`, without the hours if they are fixed.

    The context is all that an observation shows but its assets.

    Attributes:
        task: The spaces, the discount and the budget set.
        groups: For each state, which table of each support it keeps to.
        savings_support: The least and the most total savings that the data support, by cash.
        hours_support: The same for chosen hours, and for the spending that goes with them.
        money: The unit in which the paper's heads see assets and savings.
        labor: The unit in which they see continuous labour.
    """

    task: Task
    groups: Array
    savings_support: Curves | None
    hours_support: Curves | None
    money: float
    labor: float

    @classmethod
    def of(cls, task: Task, *support: Any) -> HouseholdProblem:
        """The problem in units of typical earnings. Without `logged_support`, all of Γ(s) is supported."""
        groups, savings, hours = support or (np.zeros(task.states.size, np.intp), None, None)
        return cls(task, groups, savings, hours, task.unit, typical_level(task.states.levels))

    @property
    def discount(self) -> float:
        return self.task.discount

    @property
    def observation_size(self) -> int:
        return self.task.observation_size

    @property
    def action_size(self) -> int:
        return self.task.action_size

    @property
    def static(self) -> int:
        return self.action_size - self.task.budget.assets

    @cached_property
    def context_size(self) -> int:
        return self.task.states.width + 2 * bool(self.task.states.lifespan)

    def state_inputs(self, observations: Array) -> Array:
        """A life cycle's context also has what age implies: efficiency units of labour, and retirement."""
        entries, budget = self.task.entries(observations), self.task.budget
        implied = []
        if isinstance(budget, LifeCycleBudget):
            implied = [budget.efficiency(entries.T), entries[:, 1] >= budget.working_years]
        return np.column_stack([entries, *implied, observations[:, : budget.assets]])

    def feasible(self, observations: Array) -> Box:
        budget_set = BudgetSet(self, observations)
        if self.action_size > 1:
            return budget_set
        return Box(budget_set.low, budget_set.high, budget_set.scale)  # which is faster

    def guess(self, observations: Array, feasible: Box) -> Array:
        """Middling hours, and savings that keep the assets as they are, but leave something to spend."""
        rows, assets = np.arange(len(observations)), self.task.budget.assets
        hours = (feasible.low + feasible.high)[:, : self.static] / 2
        held = np.tile(observations[:, :assets].mean(axis=1, keepdims=True), assets)
        least, most, kept = (
            feasible.project(rows, np.hstack([hours, held + far])) for far in (-np.inf, np.inf, 0)
        )
        return np.asarray(np.minimum(kept, least + 0.95 * (most - least)))

    def choices(self, observations: Array, actions: Array) -> Array:
        self.state_of(self.task.entries(observations))  # which refuses a state that does not exist
        choice = self.task.actions.choice(observations, actions)
        return self.join(choice.hours, choice.savings)

    def actions(self, observations: Array, choices: Array) -> Array:
        return self.task.actions.action(observations, choices[:, self.static :], choices[:, 0])

    def join(self, hours: Array, savings: Array) -> Array:
        """Choices, from hours of shape (n,) and savings of shape (n, assets)."""
        return np.column_stack([hours, savings]) if self.static else savings

    def by_state(self, pieces: list[Any], size: float, future: bool = False) -> HeadsByState:
        """A piece reads assets, continuous labour and the choice. One of the `future` reads the last two."""
        assets, context = self.task.budget.assets, self.context_size
        labor = np.arange(self.task.states.inputs)
        held = np.arange(context, context + assets)
        units = [self.labor] * context + [self.money] * assets
        if future:
            return HeadsByState(pieces, self.state_of, np.append(labor, held), np.array(units), size)
        columns = np.r_[held, labor, len(units) : len(units) + self.action_size]
        units += [self.task.budget.max_hours / 2] * self.static + [self.money] * assets
        return HeadsByState(pieces, self.state_of, columns, np.array(units), size)

    def state_of(self, context: Array) -> Array:
        """The index of each row's state. Aggregate capital and continuous labour do not count."""
        return self.task.states.index_of(context[:, : self.task.states.width])

    def neighbours(self, context: Array) -> list[tuple[Array, Array]]:
        """The solvers' states that stand for each row, and their weights, none of which is negative."""
        states = self.task.states
        if not isinstance(states, Cycle):
            return states.interpolation_weights(context[:, : states.width])
        below, above = bracket(states.entries_of(np.arange(states.nodes))[2], context[:, 2])
        state = self.state_of(context) * states.nodes + below
        return [(state, 1 - above), (state + 1, above)]


class BudgetSet(Box):
    """Γ(s): a box of hours and of savings in each asset, and limits on total savings that move with hours."""

    def __init__(self, problem: HouseholdProblem, observations: Array) -> None:
        task, budget = problem.task, problem.task.budget
        self.problem = problem
        self.observations = observations
        self.groups = np.take(problem.groups, problem.state_of(task.entries(observations)))
        self.cash = budget.cash_of(observations)  # at the most hours

        hours = [self.cash, self.cash]  # never read, unless they are chosen
        if problem.static:
            state, entries = observations.T, task.entries(observations).T
            hours = [task.actions.work(state, entries, self.cash, end)[0] for end in (-1.0, 1.0)]
        self.spending: list[Array] = []  # the rest of that table, which older policies lack
        if problem.hours_support:
            fewest, longest, *self.spending = problem.hours_support.at(self.groups, self.cash)
            hours = [np.clip(fewest, *hours), np.clip(longest, *hours)]
        least, most = 0 * self.cash + budget.min_assets, np.maximum(self.cash, budget.min_assets)
        if problem.action_size == 1:  # or else the box only encloses the set, and `totals` does the rest
            least, most = self.totals(..., self.cash)
        width = np.clip(most - least, 1e-9 * task.unit, task.unit)
        corners = (hours[0], least), (hours[1], most), (0 * most + budget.max_hours / 2, width)
        super().__init__(*(problem.join(h, np.column_stack([s] * budget.assets)) for h, s in corners))

    def totals(self, rows: Any, hours: Array) -> list[Array]:
        """The least and the most total savings at these hours."""
        budget, cash = self.problem.task.budget, self.cash[rows]
        if self.problem.static:
            state = self.observations[rows].T
            cash = cash - budget.leisure(state, state[budget.assets :], hours)
        limits = [0 * cash + budget.min_assets, cash]
        if self.spending:
            least, most, tilt, floor = (each[rows] for each in self.spending)
            limits = [cash - tilt * hours - most, cash - np.maximum(tilt * hours + least, floor)]
        elif self.problem.savings_support:
            limits = self.problem.savings_support.at(self.groups[rows], cash)
        affordable = np.clip(cash, budget.min_assets, budget.max_assets)
        return [np.clip(each, budget.min_assets, affordable) for each in limits]

    def project(self, rows: Array, points: Array) -> Array:
        points = super().project(rows, points)
        hours, savings = points[:, 0], points[:, self.problem.static :]
        total = np.clip(savings.sum(axis=1), *self.totals(rows, hours))[:, None]
        shares = np.maximum(savings, 1e-100)
        return self.problem.join(hours, total * (shares / shares.sum(axis=1)[:, None]))

    def slack(self, rows: Array, points: Array) -> Array:
        least, most = self.totals(rows, np.maximum(points[:, 0], 0.0))  # a tax is not defined below 0
        total = points[:, self.problem.static :].sum(axis=1)
        return np.column_stack([most - total, total - least, super().slack(rows, points)])

    def normals(self, rows: Array, points: Array) -> Array:
        of_total = np.ones((len(rows), 2, points.shape[1]))
        if step := 1e-7 * self.problem.task.budget.max_hours:  # more hours move the limits on savings
            now, after = (np.array(self.totals(rows, points[:, 0] + more)) for more in (0, step))
            of_total[:, :, 0] = (now - after)[::-1].T / step
        of_total[:, 1] *= -1
        return np.hstack([of_total, super().normals(rows, points)])

    def bounds(self) -> tuple[Array, Array]:
        """The least and the most total savings, at any hours."""
        hours = np.linspace(self.low[:, 0], self.high[:, 0], 1 + 8 * self.problem.static)
        limits = np.array([self.totals(..., each) for each in hours])
        return limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)

    def hours_for(self, total: Array) -> Box:
        """The hours at which these total savings are feasible or, if there are none, the nearest."""

        def excess(rows: Any, hours: Array) -> Array:  # it is convex in hours
            least, most = self.totals(rows, hours)
            return np.asarray(np.maximum(total[rows] - most, least - total[rows]))

        def before(rows: Array, if_feasible: bool, hours: Array) -> Array:
            now = excess(rows, hours)
            return np.where(now > 0, excess(rows, hours + 1e-7 * self.scale[rows, 0]) <= now, if_feasible)

        ends = np.array([self.low[:, 0], self.high[:, 0]])
        for side, end in enumerate(ends):
            rows = np.flatnonzero(excess(..., end) > 0)
            end[rows] = bisect(partial(before, rows, bool(side)), ends[0, rows], ends[1, rows], 30)[1 - side]
        return Box(ends[0, :, None], ends[1, :, None], self.scale[:, :1])


@dataclass(frozen=True)
class InSavings:
    """A household's `fitted` Q, seen as the `QFunction` of savings and hours that its solvers' Q also is."""

    fitted: FittedQ
    problem: HouseholdProblem

    @property
    def task(self) -> Task:
        return self.problem.task

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q less its offset, at savings of shape (n, choices, assets). By default, at the best hours."""
        hours = self.best_hours(observations, savings) if hours is None else hours
        choices = self.problem.join(hours.ravel(), savings.reshape(-1, savings.shape[2]))
        values = self.fitted.value(np.repeat(observations, savings.shape[1], axis=0), choices)
        return values.reshape(savings.shape[:2])

    def predict_value(self, observations: Array, actions: Array) -> Array:
        return self.fitted.predict_value(observations, actions)

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        return BudgetSet(self.problem, observations).bounds()

    def best_savings(self, observations: Array) -> Array:
        return self.fitted.best_choices(observations)[:, self.problem.static :]

    def best_hours(self, observations: Array, savings: Array) -> Array:
        if not self.problem.static:
            return np.ones(savings.shape[:2])
        pairs = np.repeat(observations, savings.shape[1], axis=0), savings.reshape(-1, savings.shape[2])
        blocks = (np.array_split(each, len(each) // BLOCK + 1) for each in pairs)
        return np.concatenate(list(map(self._best_hours, *blocks))).reshape(savings.shape[:2])

    def _best_hours(self, observations: Array, savings: Array) -> Array:
        whole = self.fitted.objective(self.problem.state_inputs(observations))

        def in_hours(rows: Array, hours: Array, smoothing: float) -> Expansion:
            value, gradient, hessian = whole(rows, np.hstack([hours, savings[rows]]), smoothing)
            return value, gradient[:, :1], hessian[:, :1, :1]

        region = BudgetSet(self.problem, observations).hours_for(savings.sum(axis=1))
        return maximize(in_hours, region, (region.low + region.high) / 2, self.fitted.present[0].kinked)[0]


@dataclass(frozen=True)
class KnownReward:
    """u(cash - savings) at one labour level, as a function of rows `[assets, savings]`.

    It stands where a piece of the fitted reward would, when the user supplies the utility.
    """

    utility: Power
    task: Task
    labor: float
    inputs = 2
    kinked = False

    def value(self, X: Array) -> Array:
        return np.asarray(self.utility(self._spending(X)))

    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        """With fixed hours and one asset, the search needs no Hessian."""
        return self.value(X), -self.utility.marginal(self._spending(X))[:, None], np.zeros((len(X), 1, 1))

    def _spending(self, X: Array) -> Array:
        return np.asarray(self.task.budget.cash([X[:, 0]], self.labor) - X[:, 1])
