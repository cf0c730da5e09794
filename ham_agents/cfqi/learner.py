"""Concave Fitted Q-Iteration: Algorithm 2 of Xu et al. (2023)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ham_agents.cfqi import policy_file
from ham_agents.cfqi.backups import FactoredBackup, SampledBackup, fit_rewards
from ham_agents.cfqi.config import CFQIConfig
from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.q_function import LearnedQ, Piece
from ham_agents.cfqi.sample import Sample, read_sample
from ham_agents.cfqi.shocks import pool_counts, pool_shocks
from ham_agents.cfqi.support import Support
from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.data.files import PathLike
from ham_env.data.transitions import Transitions
from ham_env.economy.parameters import economy_of
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.economy.task import Task
from ham_env.economy.utility import Utility

Metrics = dict[str, float]


class CFQI:
    """A learner made by `CFQIConfig.create`. It has d3rlpy's interface, and speaks in Box actions."""

    # d3rlpy's evaluators ask for these.
    observation_scaler = action_scaler = reward_scaler = None

    def __init__(self, config: CFQIConfig) -> None:
        self.config = config
        self._built: Task | None = None
        self._q: LearnedQ | None = None
        self._rng = np.random.default_rng(config.seed)

    def build_with_env(self, env: Any) -> None:
        """Take the spaces, the discount, the temperature and the budget set, and nothing else."""
        self._built = economy_of(env).task

    def fit(
        self, dataset: Any, evaluators: Mapping[str, Callable[[Any, Any], float]] | None = None
    ) -> list[tuple[int, Metrics]]:
        """Learn from `Transitions`, or from a `ReplayBuffer` after `build_with_env`. See `fitter`."""
        return list(self.fitter(dataset, evaluators))

    def fitter(
        self, dataset: Any, evaluators: Mapping[str, Callable[[Any, Any], float]] | None = None
    ) -> Iterator[tuple[int, Metrics]]:
        """Yield each iteration's number and metrics.

        Evaluators are called as d3rlpy calls them, with the learner and a `ReplayBuffer`, every
        `config.evaluate_every` iterations and after the last.
        """
        sample = read_sample(dataset, self._built)
        buffer = dataset.to_d3rlpy() if evaluators and isinstance(dataset, Transitions) else dataset
        for iteration, metrics, last in self._iterate(self._prepare(sample)):
            if evaluators and (last or iteration % self.config.evaluate_every == 0):
                metrics |= {name: float(evaluator(self, buffer)) for name, evaluator in evaluators.items()}
            yield iteration, metrics

    def fit_shocks(self, moves: Any, utility: Utility) -> list[tuple[int, Metrics]]:
        """Learn only the continuation value, after `build_with_env`, when the utility is known.

        `moves[i, j]` is the weight of the observed moves from labour level i to level j.
        """
        task, moves = self._built, checks.array("moves", moves, 2)
        if task is None or task.continuous or task.budget.assets > 1 or self.config.backup != "factored":
            raise ValueError(
                "fit_shocks needs the factored backup, built with one asset and finite labor levels"
            )
        if moves.shape != (len(task.labor),) * 2 or moves.min() < 0 or not moves.sum(axis=1).all():
            raise ValueError(
                f"moves must count moves out of each of {len(task.labor)} levels, got {checks.shown(moves)}"
            )
        rewards = [KnownReward(utility, task.budget, labor) for labor in task.labor]
        q = LearnedQ(task, [Piece(reward, self.config.future_head(task)) for reward in rewards])
        backup = FactoredBackup(q, pool_counts(task, moves, self.config.seed))
        return [(iteration, metrics) for iteration, metrics, _ in self._iterate(backup)]

    def _iterate(self, backup: FactoredBackup | SampledBackup) -> Iterator[tuple[int, Metrics, bool]]:
        """Algorithm 2."""
        q, tolerance = backup.q, self.config.tolerance
        discount = q.task.discount
        enough = math.ceil(math.log(tolerance) / math.log(discount))  # γ^τ of the first error remains
        values = np.zeros(backup.next_states.size)  # Q⁰ = 0
        previous: Any = np.inf
        for iteration in range(1, (self.config.iterations or enough) + 1):
            targets, level = backup.regress(values)  # Qˡ ← LSE(F, D, TQˡ⁻¹)
            values = q.maximum(backup.next_states)
            q.offset = level / (1 - discount)
            self._q = q

            change, previous = float(np.abs(targets - previous).max()), targets
            settled = change <= tolerance * (1 - discount) * np.median(np.abs(targets))
            last = settled or iteration == (self.config.iterations or enough)
            if last and not settled and iteration < enough:
                message = (
                    f"CFQI stopped at iterations={iteration}, while its targets still moved by {change:.2g}"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=4)
            yield iteration, {"target_change": change}, last
            if last:
                return

    def _prepare(self, sample: Sample) -> FactoredBackup | SampledBackup:
        task, config = sample.task, self.config
        factored = config.backup == "factored"
        q = LearnedQ(task)
        for _ in range(1 if task.continuous else len(task.labor)):
            future = config.future_head(task) if factored else None
            q.pieces.append(Piece(config.present_head(task, len(sample.rewards)), future))
        if config.stay_in_support:
            cash, total = task.budget.cash_of(sample.observations), sample.savings.sum(axis=1)
            for piece, rows, _ in q.split(sample.observations):
                labor = np.array(task.labor) if task.continuous else sample.observations[rows[:1], -1]
                piece.support = Support.around(cash[rows], total[rows], task.budget, labor)
        if not factored:
            return SampledBackup(q, sample)
        fit_rewards(q, sample)
        moves = sample.observations[:, -1], sample.next_observations[:, -1]
        return FactoredBackup(q, pool_shocks(task, *moves, config.seed))

    def predict(self, x: Any) -> Array:
        """The greedy actions."""
        return RegularizedPolicy(self.q_function, 0.0).sample(x, self._rng).astype(np.float32)

    def sample_action(self, x: Any) -> Array:
        """Actions drawn from the regularized policy."""
        return self.regularized_policy().sample(x, self._rng).astype(np.float32)

    def predict_value(self, x: Any, action: Any) -> Array:
        """Q at these observations and actions."""
        return self.q_function.predict_value(x, action)

    def regularized_policy(
        self, temperature: float | None = None, regularizer: str | None = None
    ) -> RegularizedPolicy:
        """The quantal response to Q, by default at the environment's temperature."""
        q = self.q_function
        temperature = q.task.temperature if temperature is None else temperature
        return RegularizedPolicy(q, temperature, regularizer or self.config.regularizer)

    @property
    def q_function(self) -> LearnedQ:
        if self._q is None:
            raise RuntimeError("call fit before using this CFQI")
        return self._q

    @property
    def z(self) -> tuple[float, ...]:
        """The market condition under which the data was logged."""
        return self.q_function.task.budget.z

    @property
    def gamma(self) -> float:
        return self._task().discount

    @property
    def action_size(self) -> int:
        return self._task().budget.assets

    def _task(self) -> Task:
        return self._built if self._built and not self._q else self.q_function.task

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        policy_file.save(path, asdict(self.config), self.q_function, overwrite)

    def to_d3rlpy(self) -> Any:
        """A d3rlpy `QLearningAlgoBase` with the same predictions."""
        from ham_env.data.exports import import_d3rlpy

        import_d3rlpy()
        from ham_agents.bridge.export import export

        return export(self.q_function, self.config.regularizer)


def load(path: PathLike) -> CFQI:
    """A learner that `CFQI.save` wrote."""
    with policy_file.read(path) as (config, q):
        learner = CFQI(CFQIConfig(**config))
    learner._q = q
    return learner
