"""Exploitability: the score of a policy in the market that it makes.

`_Market` finds the prices at which a stationary population with the policy clears the market. It scans the
market's coordinate x with a rough population, and refines each change of sign in excess supply with a precise
one. `_consumption_loss` then compares the policy with the best response to those prices.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from ham_env import checks, plotting
from ham_env.checks import Array, ConvergenceError
from ham_env.economy.budget import UnaffordableError
from ham_env.economy.economy import Economy
from ham_env.economy.market import Totals
from ham_env.economy.policies import Policy, RandomPolicy, action_distribution, household_types
from ham_env.economy.states import bracket
from ham_env.economy.task import Task
from ham_env.envs.translation import HistoryPolicy, SampledPolicy, translated
from ham_env.market import long_run
from ham_env.market.exact import optimum_of
from ham_env.market.forward import Distribution, grid_points
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.roots import RootFinder
from ham_env.market.unknowns import Unknowns
from ham_env.scores.episodes import discount_weights, episodes, stacked
from ham_env.scores.evaluation import check_scorable, optimal_lifetime, percent, simulated_households
from ham_env.scores.regret import affordable_points, scoring_grid, standard_error
from ham_env.unwrap import view_of

_REPLICATIONS = 8  # independent estimates, where the policy's actions or its population are sampled
_SCAN_POINTS = 100  # asset nodes of the scan's populations
_SCAN_TOLERANCE = 2e-3  # of the unknowns other than prices, there
_GRID_TOLERANCE = 1e-3  # in x. The grid is doubled until the clearing price moves by less
_SHORTEST_STEP = 0.05  # of the scan, in x. Two clearing prices that are closer than this may be missed
_GLUT = 4.0  # the scan toward higher rates ends at this residual, where supply is some 60 times demand


@dataclass(frozen=True, repr=False, eq=False)
class Exploitability:
    """What `exploitability` returns.

    Attributes:
        consumption_loss: The share λ such that the best response to `z`, with all its consumption scaled by
            1 - λ, is worth as much as the policy to a household drawn from the policy's population.
        standard_error: Of `consumption_loss`. It is 0 where nothing is sampled.
        z: The prices at which that population clears the market.
        interest_rate: The rent in `z`, less depreciation.
        capital: The population's mean assets, less the government's debt. It is 0 in a bond market.
        scan: The interest rates that the search tried, and the excess supply of assets at each, which is
            about the log of supply over demand. Shape (2, n).
        other_equilibria: The interest rates of the other clearing prices that were found.
    """

    consumption_loss: float
    standard_error: float
    z: tuple[float, ...]
    interest_rate: float
    capital: float
    scan: Array
    other_equilibria: tuple[float, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Exploitability(consumption_loss={percent(self.consumption_loss, self.standard_error)}, "
            f"capital={self.capital:.5g}, interest_rate={self.interest_rate:.3%})"
        )

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with one row: the loss, its standard error, the prices and capital."""
        names = ("consumption_loss", "standard_error", "interest_rate", "capital")
        row = {name: getattr(self, name) for name in names} | {"wage": self.z[0], "rent": self.z[1]}
        return checks.require("pandas", "pandas").DataFrame([row])

    def plot(self) -> Any:
        """A Matplotlib figure of excess supply against the interest rate, with the clearing rates marked."""
        figure, (ax,) = plotting.panels(1, 1, 5.5, 3.6)
        rates = 100 * np.array([self.interest_rate, *self.other_equilibria])
        nearby = self.scan[:, 100 * self.scan[0] < rates.max() + 15]
        ax.axhline(0, color="0.5", linewidth=1)
        ax.plot(100 * nearby[0], nearby[1], label="The policy's population", **plotting.series(0))
        ax.plot(rates, 0 * rates, "o", color=plotting.COLORS[1], label="The market clears")
        ax.set(
            title=f"Exploitability: {100 * self.consumption_loss:.3g}% of consumption",
            xlabel="Interest rate (%)",
            ylabel="Excess supply of assets",
        )
        ax.legend(frameon=False)
        return figure


def exploitability(
    policy: Policy, env: Any, *, households: int | None = None, seed: int = 0
) -> Exploitability:
    """Score a policy in the market that it makes.

    It finds the prices at which a stationary population with this policy clears the market, together with
    mean hours, bequests and the instrument that balances the government's budget. The loss is what a
    household drawn from that population gives up by following the policy, and not its best response to those
    prices. It is 0 only in an equilibrium. The policy is frozen: it responds to prices only if it observes
    them.

    Args:
        policy: Whatever `evaluate` takes. As there, its `predict` is scored, and not its regularized form.
            The best response adds no noise either, so the equilibrium at temperature 0 is what scores 0.
        env: A single or vector environment with one asset and no aggregate shocks. Its `z` is only where
            the search starts. The policy acts from outside its wrappers.
        households: How many to simulate, if the policy has a memory. By default as in `evaluate`.
        seed: For that simulation. It does not seed the policy's own noise.

    Raises `ConvergenceError` if no prices clear the market. If several do, it warns, and returns those at
    which the policy loses least.

    Example:
        >>> result = exploitability(lambda seen: np.full((len(seen), 1), 0.7), gym.make("Aiyagari-v0"))
        >>> result.consumption_loss, result.capital, result.z
    """
    view = view_of(env)
    economy = view.economy
    if economy.AGGREGATE_SHOCKS or economy.budget.assets > 1:
        raise ValueError(
            f"exploitability needs one asset and no aggregate shocks, unlike {economy.id}. Use evaluate, "
            "which holds prices fixed"
        )
    check_scorable(economy)
    households = simulated_households(policy, households)
    with translated(policy, view, history=True) as bare:
        least, *others = _Market(bare, economy, households, checks.seed(seed)).scores()
    if others:
        warnings.warn(
            "the market has several clearing prices under this policy. The result is that at which it loses "
            f"least, {least}. The others are {others}",
            stacklevel=2,
        )
    return replace(least, other_equilibria=tuple(each.interest_rate for each in others))


class _Population(NamedTuple):
    """Stationary households, as n states with k choices in each.

    `observations` has shape (n, entries). The others have shape (n, k), and `mass` is the share of all
    households who are in a state and make a choice.
    """

    observations: Array
    savings: Array
    hours: Array
    spending: Array
    mass: Array


Populate = Callable[[Economy], _Population]


class _Trial(NamedTuple):
    """A population at the prices of `economy`. `residual` is about the log of supply over demand."""

    economy: Economy
    population: _Population
    capital: float
    residual: float

    @property
    def interest_rate(self) -> float:
        return self.economy.z[1] - self.economy.budget.depreciation[0]


class _Market:
    """The search for the prices at which a policy's stationary population clears the market."""

    def __init__(self, policy: Any, economy: Economy, households: int, seed: int) -> None:
        self._policy = policy
        self._economy = economy
        self._households = households
        self._seeds = np.random.default_rng(seed)
        self._sampled = isinstance(policy, HistoryPolicy | SampledPolicy)
        self._unknowns = Unknowns.of([economy], economy.chooses_hours)
        self._finder = RootFinder()  # of the unknowns other than prices
        self._obstacle = ""  # why a trial failed, as a sentence for the error

    def scores(self) -> list[Exploitability]:
        """One for each clearing price, from the least loss to the greatest."""
        trials = self._scan()
        scan = np.array([(trial.interest_rate, trial.residual) for trial in trials]).T
        scores: list[Exploitability] = []
        for low, high in pairwise(trials):
            cleared = []
            if (low.residual > 0) != (high.residual > 0):
                with self._noting_failure():
                    cleared = self._clear(low, high)
            if cleared:
                figures = np.array(
                    [(_consumption_loss(t), t.interest_rate, t.capital, *t.economy.z) for t in cleared]
                )
                loss, rate, capital, *z = figures.mean(axis=0).tolist()
                error = float(standard_error(figures[:, 0]))
                if not any(np.allclose(z, each.z, rtol=3e-3, atol=1e-5) for each in scores):
                    scores.append(Exploitability(loss, error, tuple(z), rate, capital, scan))
        if not scores:
            signs = " and ".join(sorted({"exceeds" if t.residual > 0 else "falls short of" for t in trials}))
            seen = f" At the interest rates tried, the supply of assets {signs} demand." if trials else ""
            raise ConvergenceError(f"no prices clear the market under this policy.{seen}{self._obstacle}")
        return sorted(scores, key=lambda each: each.consumption_loss)

    def _scan(self) -> list[_Trial]:
        """Rough trials in order of x, over all the prices at which the market could clear."""
        populate = self._populations(_SCAN_POINTS, self._households // 5 + 1)
        for shift in (0, 0.5, -0.5, 2, -2):
            with self._noting_failure(UnaffordableError):  # any other error here is the policy's own
                first = self._trial(self._economy.x + shift, self._economy, populate, _SCAN_TOLERANCE)
                return [*self._walk(first, -1, populate)[::-1], first, *self._walk(first, 1, populate)]
        return []

    def _walk(self, last: _Trial, direction: int, populate: Populate) -> list[_Trial]:
        """Trials toward higher interest rates (-1) or lower ones (1), in steps that shrink near a root."""
        trials = []
        distance = 0.0
        limit = 2 * last.economy.market.REACH  # or the nearest distance at which a trial has failed
        while limit - distance > _SHORTEST_STEP / 5:
            beyond_cap = _demand(last.economy) > last.economy.budget.max_assets
            if beyond_cap if direction > 0 else last.residual > _GLUT:  # demand only moves further away
                break
            step = min(max(abs(last.residual) / 2, _SHORTEST_STEP + distance / 6), (limit - distance) / 2)
            known_limit = limit
            limit = distance + step  # unless this trial succeeds
            with self._noting_failure():
                last = self._trial(last.economy.x + direction * step, last.economy, populate, _SCAN_TOLERANCE)
                trials.append(last)
                distance += step
                limit = known_limit
        return trials

    def _clear(self, low: _Trial, high: _Trial) -> list[_Trial]:
        """The clearing trial on a grid that is fine enough or, for a sampled policy, its replications."""
        points = grid_points(self._economy.states)
        if self._sampled:
            return [self._refine(low, high, points) for _ in range(_REPLICATIONS)]
        trial = self._refine(low, high, points // 2)
        for factor in (1, 2, 4, 8):
            coarser, trial = trial, self._refine(low, high, factor * points)
            if abs(trial.economy.x - coarser.economy.x) < _GRID_TOLERANCE:
                return [trial]
        message = f"the clearing rate still moves with the grid, from {coarser.interest_rate:.4%}"
        warnings.warn(message, checks.ConvergenceWarning, stacklevel=4)
        return [trial]

    def _refine(self, low: _Trial, high: _Trial, points: int) -> _Trial:
        """A precise trial that clears the market, between or near two rough ones of opposite sign."""
        populate = self._populations(points, self._households)
        tolerance = 1e-4 if self._sampled else 1e-6
        slope = (high.residual - low.residual) / (high.economy.x - low.economy.x)
        latest = low

        def falling(x: Array) -> tuple[Array, _Trial]:
            nonlocal latest
            latest = self._trial(x, latest.economy, populate, _SCAN_TOLERANCE if self._sampled else 1e-7)
            return -np.sign(slope) * latest.residual, latest

        sides = RootFinder(slope).solve_falling(falling, low.economy.x - low.residual / slope, tolerance)
        closest = min(sides, key=lambda side: side.error)
        if closest.error > (0.05 if self._sampled else 1e-3):
            return self._mixture(*(side.result for side in sides))
        return closest.result

    def _mixture(self, one: _Trial, other: _Trial) -> _Trial:
        """Where supply jumps over demand, the mix of the two sides' populations that clears the market.

        Supply jumps where a range of assets becomes a trap. If households choose alike on both sides, both
        populations are stationary at that price, and so is any mix of them.
        """
        savings = one.population.savings, other.population.savings
        if self._sampled or not np.allclose(*savings, rtol=1e-4, atol=1e-4 * one.economy.unit):
            raise ConvergenceError(f"supply jumps over demand at the rate {one.interest_rate:.3%}")
        first, second = (each.capital - each.economy.aggregates.capital[0] for each in (one, other))
        weight = second / (second - first)
        mass = weight * one.population.mass + (1 - weight) * other.population.mass
        return self._trial(one.economy.x, one.economy, lambda _: one.population._replace(mass=mass), 1e-7)

    def _trial(self, x: Array, near: Economy, populate: Populate, tolerance: float) -> _Trial:
        """The population at x, with the other unknowns solved for, starting from their values in `near`."""

        def residuals(others: Array) -> tuple[Array, _Trial]:
            condition = self._unknowns.named(np.append(x, others))
            if "labor" in condition:
                condition["effective_hours"] = condition.pop("labor") / near.states.mean_labor
            economy = near.at(**condition)
            population = populate(economy)
            totals = _totals(economy, population)
            market, *rest = self._unknowns.residuals(economy, economy.aggregates, totals)
            capital = totals.assets[0] - economy.aggregates.debt
            return np.array(rest), _Trial(economy.working(totals.labor), population, capital, market)

        return self._finder.solve(residuals, self._unknowns.vector(near.aggregates)[1:], tolerance).result

    @contextlib.contextmanager
    def _noting_failure(self, refusal: type[ValueError] = ValueError) -> Iterator[None]:
        """Leave the block if households cannot live at its prices, or the government cannot balance."""
        try:
            yield
        except (refusal, ConvergenceError) as error:
            self._obstacle = f" At some prices, {error}"

    def _populations(self, points: int, households: int) -> Populate:
        """The stationary population as a function of the economy, with one draw of any random numbers.

        It is a histogram with up to `points` levels of assets or, for a policy with a memory, a simulation.
        """
        policy = self._policy
        if isinstance(policy, HistoryPolicy) or getattr(policy, "stateful", False):
            return partial(_simulated_population, policy, households, int(self._seeds.integers(2**63)))
        economy = self._economy
        points = affordable_points(policy, economy, points)
        types = [(share, _Remembered(member, economy.task)) for share, member in household_types(policy)]
        return partial(_grid_population, types, points)


class _Remembered(RandomPolicy):
    """A policy that is called again only when the observations change, as they do if they hold prices.

    That saves most of the calls, and keeps one sample of a noisy policy's actions for a whole search.
    """

    def __init__(self, policy: Policy, task: Task) -> None:
        self._policy = policy
        self._task = task
        self._observations = np.empty(0)

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        if not np.array_equal(observations, self._observations):
            self._distribution = action_distribution(self._policy, self._task, observations)
            self._observations = observations
        return self._distribution


def _grid_population(types: list[tuple[float, _Remembered]], points: int, economy: Economy) -> _Population:
    """The histogram that the reset distribution tends to, under each permanent type's share and policy."""
    start = Distribution.at_reset(economy.states, scoring_grid(economy, points))
    parts = []
    for share, policy in types:
        choices = GridPolicy.of(economy, start.assets, policy)
        mass = share * long_run.stationary(choices.operator(), start.mass)
        parts.append([choices.savings, choices.hours, choices.spending, choices.weights(mass)])
    return _Population(start.states, *np.concatenate(parts, axis=-1).reshape(4, start.mass.size, -1))


def _simulated_population(policy: Any, size: int, seed: int, economy: Economy) -> _Population:
    """Simulated households: at every age of a life cycle, or else in the second half of a long episode."""
    task = economy.task
    periods = len(discount_weights(task))
    burn_in = 0 if task.states.lifespan else periods
    sections = episodes(policy, economy, size, np.random.default_rng(seed), burn_in + periods)
    observations, actions, alive = stacked(islice(sections, burn_in, None))
    cohorts = economy.demography.population_factor ** -np.arange(
        float(periods)
    )  # older ones were born smaller
    mass = alive * np.repeat(cohorts, size)
    choice = task.actions.choice(observations[:, None], actions[:, None])
    return _Population(observations, choice.total, choice.hours, choice.spending, mass[:, None] / mass.sum())


def _demand(economy: Economy) -> float:
    """The assets that households must hold: the firm's capital and the government's debt."""
    return float(economy.aggregates.capital[0] + economy.aggregates.debt)


def _totals(economy: Economy, population: _Population) -> Totals:
    """The population's assets and labour, and its taxes and bequests if its wealth were scaled to demand.

    The scaling changes nothing where the market clears. Elsewhere it cuts the feedback from wealth to
    transfers and back, which would give the other unknowns several solutions or none.
    """
    observations, savings, hours, spending, mass = population
    budget = economy.budget
    assets, *entries = observations.T[..., None]
    deaths = economy.states.deaths
    dying = 0.0 if deaths is None else deaths[economy.task.states.index_of(observations[:, 1:]), None]
    bequests = np.sum(mass * dying * savings)
    supply = np.sum(mass * assets) + bequests
    scale = (_demand(economy) - budget.min_assets) / max(supply - budget.min_assets, 1e-9 * economy.unit)
    added = (scale - 1) * (assets - budget.min_assets)
    spending = spending + (budget.returns[0] - 1) * added
    return Totals(
        np.array([supply]),
        np.sum(mass * budget.efficiency(entries) * hours),
        np.sum(mass * budget.taxes([assets + added], entries, hours, spending)),
        scale * bequests,
    )


def _consumption_loss(trial: _Trial) -> float:
    """The regret of a household drawn from the population, as a share of its optimal consumption.

    The population is stationary, so the discounted distribution of its members' future states is the
    population itself, times a number of periods. That number is 1 / (1 - discount) if nobody dies. In a life
    cycle it depends on age: a household of age a could have been drawn from 0 to a periods ago.
    """
    economy = trial.economy
    task = economy.task
    optimum = optimum_of(economy)
    observations, savings, hours, _, mass = trial.population
    entries = task.entries(observations)
    if task.states.lifespan:
        weights = discount_weights(task) * economy.demography.population_factor ** np.arange(
            task.states.lifespan
        )
        periods = np.cumsum(weights)[entries[:, [task.states.names.index("age")]].astype(int)]
    else:
        periods = 1 / (1 - task.discount)
    regret = optimum.maximum(observations)[:, None] - optimum.q(observations, savings[..., None], hours)

    start = np.zeros((len(economy.states), len(optimum.grid)))  # the population, on the optimum's grid
    node, above = bracket(optimum.grid, observations[:, 0])
    for state, weight in task.states.interpolation_weights(entries):
        np.add.at(start, (state, [node, node + 1]), mass.sum(axis=1) * weight * [1 - above, above])
    return -optimal_lifetime(optimum, start).equivalent(-np.sum(periods * mass * regret, where=mass > 0))
