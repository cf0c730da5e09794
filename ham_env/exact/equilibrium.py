"""The exact stationary equilibrium: the capital per worker that households supply at its own prices."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.parameters import Economy, economy_of
from ham_env.economy.portfolio import best_portfolio
from ham_env.exact.household import Household, asset_grid
from ham_env.population.histogram import Distribution, Motion
from ham_env.population.outcome import Outcome
from ham_env.population.statistics import statistics

TOLERANCE = 1e-6


@dataclass(frozen=True, repr=False)
class Equilibrium(Outcome):
    """An `Outcome` that clears the market, with the optimal `policy` at its prices."""

    policy: Household
    iterations: int
    regularizer: str
    converged: bool = field(default=True, init=False)  # the solver raises otherwise

    @cached_property
    def statistics(self) -> dict[str, float]:
        return statistics(self, self.policy, self.regularizer)


class Supply:
    """The stationary population of optimal households as a function of prices, on one grid."""

    def __init__(
        self, economy: Economy, grid: Array, regularizer: str, guess: Equilibrium | None = None
    ) -> None:
        self.economy, self.grid, self.regularizer = economy, grid, regularizer
        self.calls = 0
        self._guess = guess.policy if guess else None
        uniform = Distribution.uniform(grid, economy.income.chain, grid[-1])
        self._distribution = guess.distribution.on(grid) if guess else uniform

    def at(self, log_intensity: Array) -> Equilibrium:
        economy = self.economy.at_intensity(log_intensity)
        chain, states = economy.income.chain, self._distribution.states
        self._guess = household = Household(economy, self.grid, self._guess)
        policy = household.regularized_policy(regularizer=self.regularizer)
        observations = np.column_stack([best_portfolio(economy.budget, states[:, 0]), states[:, 1]])
        savings, probabilities = policy.savings_distribution(observations)
        motion = Motion(self.grid, chain, savings.sum(axis=-1), probabilities)
        self._distribution = replace(self._distribution, mass=motion.long_run(self._distribution.mass))
        supply = self._distribution.wealth @ best_portfolio(economy.budget, self.grid)
        self.calls += 1
        self.latest = Equilibrium(
            economy, supply, self._distribution, household, self.calls, self.regularizer
        )
        return self.latest

    def excess(self, log_intensity: Array) -> Array:
        """Supply less demand, scaled to stay in [-1, 1]."""
        outcome = self.at(np.atleast_1d(log_intensity))
        demand = outcome.economy.demand
        return np.asarray((outcome.supply - demand) / (np.abs(outcome.supply) + demand))

    def slope(self, point: Array, excess: Array) -> Array:
        return np.column_stack([(self.excess(point + h) - excess) / 1e-5 for h in 1e-5 * np.eye(len(point))])


def solve_equilibrium(
    env: Any, temperature: float | None = None, regularizer: str = "entropy", grid_points: int | None = None
) -> Equilibrium:
    """The quantal response equilibrium at `temperature`, by default the environment's.

    Raises `ConvergenceError` if no prices clear the market, and warns if `max_assets` binds.
    """
    economy = economy_of(env)
    if temperature is not None:
        economy = economy.replace(temperature=temperature)
    if economy.budget.assets > 1 and economy.temperature > 0:
        raise ValueError(
            f"with several assets the exact solver needs temperature 0, got {economy.temperature}"
        )
    grid = asset_grid(economy, grid_points)

    # A coarse grid finds the neighbourhood and the slope, so that the fine one needs few evaluations.
    coarse = Supply(economy, economy.budget.grid(min(len(grid), 100)), regularizer)
    guess = _search(coarse, np.log(economy.firm.demand(np.array(economy.z[1:]))), step=0.05)
    slope = coarse.slope(guess, coarse.excess(guess))
    fine = Supply(economy, grid, regularizer, coarse.latest)
    if not _polish(fine, guess, slope):
        excess = np.abs(fine.excess(_search(fine, guess, step=1e-3))).max()
        if excess > 100 * TOLERANCE:
            raise ConvergenceError(
                "found no prices that clear the capital market: the search did not converge, and supply "
                f"misses demand by {fine.latest.residual:.2%} at z={fine.latest.z}"
            )
    fine.latest.warn_if_cap_binds()
    return fine.latest


def market_curves(economy: Economy, regularizer: str = "entropy") -> list[Equilibrium]:
    """Outcomes at prices around the economy's own, which trace out the supply of capital and the demand."""
    supply, curves = Supply(economy, economy.budget.grid(200), regularizer), []
    centre = np.log(economy.demand / economy.income.chain.mean)
    for shift in 0.01 * np.sinh(np.linspace(4.8, -4.4, 41)):
        with contextlib.suppress(ValueError):  # at this rate the borrowing limit passes the natural one
            curves.append(supply.at(centre + shift))
    return curves


def _search(supply: Supply, start: Array, step: float) -> Array:
    """A root of excess supply: bracketed with one asset, by Newton's method with several."""
    if len(start) > 1:
        return _newton(supply, start)
    known: dict[float, float] = {}

    def excess(x: float) -> float:
        if x not in known:
            known[x] = float(supply.excess(np.array([x]))[0])
        return known[x]

    near, direction = start, np.sign(excess(start[0])) or 1.0
    for _ in range(60):
        far = supply.economy.step_toward(near, near + direction * step)
        if excess(far[0]) * direction <= 0:
            return np.array([brentq(excess, near[0], far[0], xtol=step * 1e-5)])
        near, step = far, min(2 * step, 0.5)
    raise ConvergenceError("found no prices that clear the capital market: excess supply never changes sign")


def _newton(supply: Supply, point: Array) -> Array:
    excess = supply.excess(point)
    for _ in range(200):
        if np.abs(excess).max() < TOLERANCE:
            break
        step = -np.linalg.lstsq(supply.slope(point, excess), excess, rcond=None)[0]
        step *= min(1.0, 0.2 / np.abs(step).max())
        for _ in range(12):
            trial = supply.economy.step_toward(point, point + step)
            trial_excess = supply.excess(trial)
            if trial_excess @ trial_excess < excess @ excess:
                break
            step /= 2
        point, excess = trial, trial_excess
    return point


def _polish(supply: Supply, point: Array, slope: Array) -> bool:
    """Broyden's method from a nearby point. Says whether it reached the tolerance."""
    excess = supply.excess(point)
    for _ in range(8):
        step = -np.linalg.lstsq(slope, excess, rcond=None)[0]
        if np.abs(excess).max() < TOLERANCE or not 0 < np.abs(step).max() < 0.05:
            break
        point = supply.economy.step_toward(point, point + step)
        excess = supply.excess(point)
        slope = slope + np.outer(excess, step) / (step @ step)
    return bool(np.abs(excess).max() < TOLERANCE)
