"""The target policies of off-policy evaluation. Published results depend on every number here."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files

import numpy as np
from scipy.special import ndtri

from ham_env import checks
from ham_env.checks import Array
from ham_env.data import behaviors
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.economy.chain import Draws
from ham_env.economy.policies import RandomPolicy, one_or_many
from ham_env.economy.states import bracket
from ham_env.economy.task import Task

FAMILIES = ("aiyagari", "aiyagari-hours", "life-cycle")
SCALE = 32_767  # the files hold actions as 16-bit integers
_EDGE = 0.9999  # beyond it, an entry of a stochastic policy is on the edge of the box
_NODES = 7  # of the Gauss-Hermite rule, for each entry


@dataclass(frozen=True, eq=False, repr=False)
class FrozenPolicy(RandomPolicy):
    """A table of actions m(s), linear in assets, with squashed Gaussian noise in each entry:

        a = tanh(atanh(m(s)) + noise * ε),    ε ~ N(0, 1).

    An entry of m(s) at -1 or 1 stays there. `predict` draws actions, and returns m(s) if `noise` is 0.

    Attributes:
        task: What a learner may know: the spaces, the discount and the budget set.
        assets: The table's levels of assets.
        table: Actions, of shape (exogenous states, levels of assets, entries).
        noise: The standard deviation before squashing.
        seed: For the noise of `predict`.
    """

    task: Task
    assets: Array
    table: Array
    noise: float = 0.0
    seed: int | None = None

    @property
    def stochastic(self) -> bool:
        """Whether the policy has noise."""
        return self.noise > 0

    @property
    def z(self) -> tuple[float, ...]:
        """The market condition that the policy was made for."""
        return self.task.budget.z

    @one_or_many
    def median_action(self, observations: Array) -> Array:
        """The actions without their noise."""
        observations = self.task.observations(observations)
        state = self.task.states.index_of(self.task.entries(observations))
        node, above = bracket(self.assets, observations[:, 0])
        low, high = self.table[state, node], self.table[state, node + 1]
        actions = low + above[:, None] * (high - low)
        return np.asarray(
            np.where(abs(actions) > _EDGE, np.sign(actions), actions) if self.noise else actions
        )

    def sample(self, observations: Array, draws: Draws) -> Array:
        """An action for each observation, with noise from `draws`, such as a NumPy `Generator`."""
        median = self.median_action(observations)
        if not self.noise:
            return median
        return self._with_noise(median, ndtri(np.maximum(draws.random(median.shape), 1e-300)))

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        """A quadrature rule: actions of shape (n, nodes, entries), and probabilities of shape (n, nodes)."""
        median = self.median_action(observations)[:, None]
        if not self.noise:
            return median, np.ones((len(median), 1))
        nodes, weights = (
            np.array(list(itertools.product(each, repeat=median.shape[-1])))
            for each in np.polynomial.hermite_e.hermegauss(_NODES)
        )
        weights = weights.prod(axis=1)
        return self._with_noise(median, nodes), np.tile(weights / weights.sum(), (len(median), 1))

    @one_or_many
    def action_log_probs(self, observations: Array, actions: Array) -> Array:
        """The log density of these actions, in the measure of `Transitions.action_log_probs`.

        An entry at -1 or 1 contributes its probability, which is 1 or 0. A deterministic policy raises.
        """
        if not self.noise:
            raise ValueError("the policy is deterministic, so its actions have no density")
        self.task.decode(observations, actions)  # checks them
        median = self.median_action(observations)
        actions = np.clip(np.asarray(actions, float), -1, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shocks = (np.arctanh(actions) - np.arctanh(median)) / self.noise
            inside = -(shocks**2) / 2 - np.log(self.noise * math.sqrt(2 * math.pi) * (1 - actions**2))
        on_edge = (abs(median) == 1) | (abs(actions) == 1)
        return np.asarray(np.where(on_edge, np.where(actions == median, 0.0, -np.inf), inside).sum(axis=1))

    def _with_noise(self, median: Array, shocks: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.tanh(np.arctanh(median) + self.noise * shocks))

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def __repr__(self) -> str:
        return f"FrozenPolicy(noise={self.noise:g})"


def load_policies(family: str) -> dict[str, FrozenPolicy]:
    """A family's frozen policies by name, from nearly optimal to poor: the targets of `ham ope`.

    Args:
        family: "aiyagari", "aiyagari-hours" or "life-cycle".

    Example:
        >>> policy = load_policies("aiyagari")["bc-medium"]
        >>> policy.predict([[4.0, 1.0]]).shape
        (1, 1)
    """
    frozen = behaviors.frozen_tables()[checks.choice("family of frozen policies", family, FAMILIES)]
    task = make_economy(frozen["env_id"], frozen["arguments"]).task
    with (files(__package__) / "policies" / f"{family}-v0.npz").open("rb") as file, np.load(file) as stored:
        assets, tables = stored["assets"], stored["tables"]
        return {
            str(name): FrozenPolicy(task, assets.copy(), tables[index] / SCALE, float(noise))
            for name, index, noise in zip(stored["names"], stored["table"], stored["noise"], strict=True)
        }


def family_of(data: Transitions) -> str | None:
    """The family with frozen policies in whose economy these rows were logged, if there is one."""
    family = behaviors.family_of(make_economy(data.env_id, data.arguments))
    return family if family in FAMILIES else None


def fingerprint(policies: Mapping[str, FrozenPolicy]) -> str:
    """A hash of the policies' names and numbers."""
    digest = hashlib.sha256()
    for name, policy in policies.items():
        digest.update(f"{name} {policy.noise}".encode() + policy.assets.tobytes() + policy.table.tobytes())
    return digest.hexdigest()[:16]
