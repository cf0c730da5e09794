"""The regularized policy of a concave Q-function: the density on Γ(s) that maximises E[Q] - H."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.policies import NODES, WEIGHTS, RandomPolicy
from ham_env.economy.task import Task


class QFunction(Protocol):
    """A Q-function that is concave in savings. The exact and the learned one both fit."""

    @property
    def task(self) -> Task: ...

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q, less a constant, at savings of shape (n, choices, assets). By default, at the best hours."""

    def best_savings(self, observations: Array) -> Array:
        """The savings that maximise Q, of shape (n, assets)."""

    def best_hours(self, observations: Array, savings: Array) -> Array:
        """The best hours for each choice of savings, of shape (n, choices). Fixed hours are 1."""

    def predict_value(self, observations: Array, actions: Array) -> Array: ...

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        """The least and the most total savings on offer."""


def entropy(advantage: Array, width: Array, temperature: float) -> Array:
    """H = τ ∫ π log π gives π ∝ exp(Q / τ). Tails below e^-18 of the peak are dropped."""
    return np.where(advantage > -18 * temperature, np.exp(advantage / temperature), 0.0)


def quadratic(advantage: Array, width: Array, temperature: float) -> Array:
    """H = (τ / 2) ∫ π² gives π = max(Q - λ, 0) / τ, with λ such that π integrates to 1."""
    order = np.argsort(-advantage, axis=1)
    weights = WEIGHTS[order]
    above = np.cumsum(weights * np.take_along_axis(advantage, order, axis=1), axis=1)
    level = ((above - temperature / np.maximum(width, 1e-12)) / np.cumsum(weights, axis=1)).max(axis=1)
    return np.asarray(np.maximum(advantage - level[:, None], 0.0))


REGULARIZERS = {"entropy": entropy, "quadratic": quadratic}


class RegularizedPolicy(RandomPolicy):
    """Equation (3) of the paper. At temperature 0 it is the greedy policy.

    The noise is in savings. Hours, where they are chosen, are the best ones for the savings drawn.
    """

    def __init__(self, q: QFunction, temperature: float, regularizer: str = "entropy") -> None:
        self._q = q
        self._budget = q.task.budget
        # A learned Q that observes prices serves all of them. The exact one names its own.
        self.z = getattr(q, "z", None) if q.task.observe_prices else self._budget.z
        self.temperature = checks.number("temperature", temperature, 0)
        self.regularizer = checks.choice("regularizer", regularizer, REGULARIZERS)
        if regularizer != "entropy" and self.temperature > 0 and self._budget.assets > 1:
            raise ValueError(f"with several assets regularizer must be 'entropy', got {regularizer!r}")

    def savings_distribution(self, observations: Array) -> tuple[Array, Array]:
        """Savings, of shape (n, nodes, assets), and their probabilities."""
        if self.temperature == 0:
            return self._q.best_savings(observations)[:, None, :], np.ones((len(observations), 1))
        if self._budget.assets > 1:
            raise ValueError("with several assets the regularized policy can be sampled, not integrated")
        low, width, probabilities = self._quadrature(observations)
        return (low + width * NODES)[..., None], probabilities

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        observations = self._q.task.observations(observations)
        savings, probabilities = self.savings_distribution(observations)
        return self._actions(observations, savings), probabilities

    def sample(self, observations: Array, draws: Draws) -> Array:
        observations = self._q.task.observations(observations)
        if self.temperature == 0 or not len(observations):
            savings = self._q.best_savings(observations)
        else:
            draw = self._invert if self._budget.assets == 1 else self._gibbs
            blocks = np.array_split(observations, len(observations) // 20_000 + 1)  # bounds the memory
            savings = np.concatenate([draw(block, draws) for block in blocks])
        return self._actions(observations, savings[:, None])[:, 0]

    def _actions(self, observations: Array, savings: Array) -> Array:
        return self._q.task.actions.action(
            observations[:, None], savings, self._q.best_hours(observations, savings)
        )

    def _quadrature(self, observations: Array) -> tuple[Array, Array, Array]:
        """The start and width of each row's interval of savings, and the probabilities of `NODES` in it.

        The interval zooms in on the mass, so that any temperature gets the same precision.
        """
        low, high = np.array(self._q.bounds(observations), float)[..., None]
        width = high - low
        density = np.empty((len(observations), len(NODES)))
        edges = np.r_[0.0, NODES, 1.0]
        rows = np.arange(len(observations))
        while len(rows):
            q = self._q.q(observations[rows], (low[rows] + width[rows] * NODES)[..., None])
            advantage = q - q.max(axis=1, keepdims=True)
            density[rows] = REGULARIZERS[self.regularizer](advantage, width[rows], self.temperature)
            inside = density[rows] > 0
            left = edges[inside.argmax(axis=1)]
            right = edges[-1 - inside[:, ::-1].argmax(axis=1)]
            zoom = (right - left < 0.7) & (width[rows, 0] > 1e-10 * self._q.task.unit)
            rows, left, right = rows[zoom], left[zoom, None], right[zoom, None]
            low[rows] += width[rows] * left
            width[rows] *= right - left
        mass = density * WEIGHTS
        return low, width, mass / mass.sum(axis=1, keepdims=True)

    def _invert(self, observations: Array, draws: Draws) -> Array:
        """Draw savings in one asset, by inverting their distribution function."""
        low, width, probabilities = self._quadrature(observations)
        draw = draws.random((len(observations), 1))
        below = np.cumsum(probabilities, axis=1) - probabilities
        covered = np.clip((draw - below) / np.maximum(probabilities, 1e-300), 0.0, 1.0)
        return np.asarray(low + width * (covered @ WEIGHTS)[:, None])

    def _gibbs(self, observations: Array, draws: Draws, sweeps: int = 12) -> Array:
        """Slice sampling from the mode along lines that change one holding, or swap two.

        Q bends far more in the total than in its split, so swaps are what lets the split mix.
        """
        savings = self._q.best_savings(observations)
        low, high = self._q.bounds(observations)
        assets = self._budget.assets
        axes = np.eye(assets)

        def log_density(rows: Array, points: Array) -> Array:
            return self._q.q(observations[rows], points[:, None, :])[:, 0] / self.temperature

        for sweep in range(sweeps):
            for k in range(assets):
                total = savings.sum(axis=1)
                other = (k + 1 + sweep % (assets - 1)) % assets
                reach = np.maximum(-savings[:, k], low - total), high - total
                savings = _slice_step(log_density, savings, axes[k], *reach, draws)
                reach = -savings[:, k], savings[:, other]
                savings = _slice_step(log_density, savings, axes[k] - axes[other], *reach, draws)
        return savings


def _slice_step(
    log_density: Callable[[Array, Array], Array],
    points: Array,
    direction: Array,
    back: Array,
    forth: Array,
    draws: Draws,
) -> Array:
    """Neal's (2003) shrinkage procedure, on the segment `points + [back, forth] * direction`."""
    rows = np.arange(len(points))
    height = log_density(rows, points) + np.log1p(-draws.random(len(rows)))
    moved = points.copy()
    while len(rows):
        step = back + (forth - back) * draws.random(len(rows))
        trial = points[rows] + step[:, None] * direction
        accepted = log_density(rows, trial) >= height[rows]
        moved[rows[accepted]] = trial[accepted]
        back, forth = np.where(step < 0, step, back), np.where(step < 0, forth, step)
        again = ~accepted & (forth - back > 1e-12 * points[rows].sum(axis=1) + 1e-300)
        rows, back, forth = rows[again], back[again], forth[again]
    return moved
