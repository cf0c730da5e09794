"""Concave Fitted Q-Iteration, with d3rlpy's interface. `iteration.py` has the algorithm itself."""

from __future__ import annotations

import importlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ham_agents.cfqi import policy_file
from ham_agents.cfqi.backups import known_backup, raw_backup
from ham_agents.cfqi.iteration import Step, euler_iteration, fitted_iteration
from ham_agents.cfqi.q_function import FittedQ
from ham_agents.cfqi.shared_backups import shared_iteration
from ham_agents.heads.base import Head
from ham_agents.heads.registry import HEADS, SHARED, head_class
from ham_agents.model_based.household_model import HouseholdModel
from ham_agents.model_based.transition_matrix import GRID_POINTS
from ham_agents.sample import Sample, read_sample, require_every_state
from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import one_or_many
from ham_env.economy.regularized import REGULARIZERS, RegularizedPolicy
from ham_env.economy.task import Task
from ham_env.economy.utility import Disutility, Separable, Utility
from ham_env.files import PathLike
from ham_env.household.best_response import EulerQ
from ham_env.unwrap import unwrapped_economy

Metrics = dict[str, float]
Evaluators = Mapping[str, Callable[[Any, Any], float]]


@checks.suggests_names
@dataclass(frozen=True)
class CFQIConfig:
    """Concave Fitted Q-Iteration, Algorithm 2 of Xu et al. (2023). From Q⁰ = 0, it repeats

        Qˡ = argmin over concave f of Σ (f(s, a) - r - γ max over Γ(s') of Qˡ⁻¹(s', ·))²,

    where the sum is over the logged transitions (s, a, r, s'), and Γ(s') is the budget set.

    Args:
        head: The function class: "max_affine", "icnn" or "convex". The first two fit one smooth function to
            all states, `SoftMaxAffine` or `PartialICNN`, unless `planes` is set. See `shares_head`.
        backup: "sampled" is the regression above. "factored" writes Q = r + γ W, fits r once, and fits W to
            the mean over all logged labour shocks.
        planes: Setting it gives each state a head of its own, as in the paper: `MaxAffine` with K planes, or
            `ICNN`. It is K, or "paper" for ⌈M^(d/(d+4))⌉.
        iterations: The most iterations, τ. By default, enough to reach `tolerance`.
        tolerance: Iteration stops once the error left is at most this share of Q's spread, or γ^τ is.
        regularizer: "entropy" or "quadratic", for `sample_action`.
        stay_in_support: Keep savings within the convex hull of the logged ones.
        device: Where the paper's `ICNN` trains. Other heads use the CPU.
        evaluate_every: Iterations between calls of `fit`'s evaluators.
        seed: For the heads and for `sample_action`.
        reward: "raw" learns the reward as a function of assets, labour and savings, with the `head`.
            "spending" is the model-based estimate, not fitted Q-iteration: it fits a utility of spending
            and a transition matrix, and solves that model.

    Example::

        cfqi = CFQIConfig(head="max_affine").create()
        cfqi.fit(ham_env.load_dataset("aiyagari/uniform-10k-v0"))
        cfqi.predict([[4.0, 1.0]])  # the action of an employed household with assets of 4
    """

    head: str = "max_affine"
    backup: str = "factored"
    planes: int | str | None = None
    iterations: int | None = None
    tolerance: float = 1e-2
    regularizer: str = "entropy"
    stay_in_support: bool = True
    device: str = "cpu"
    evaluate_every: int = 25
    seed: int = 0
    reward: str = "raw"

    def __post_init__(self) -> None:
        checks.choice("head", self.head, HEADS)
        checks.choice("backup", self.backup, ("factored", "sampled"))
        checks.choice("regularizer", self.regularizer, REGULARIZERS)
        checks.choice("reward", self.reward, ("raw", "spending"))
        if self.reward == "spending" and (self.head, self.backup, self.planes) != (
            "max_affine",
            "factored",
            None,
        ):
            raise ValueError('head, backup and planes are settings of reward="raw", but reward is "spending"')
        plain: dict[str, Any] = {
            "tolerance": checks.number("tolerance", self.tolerance, 0, 1, "()"),
            "stay_in_support": checks.flag("stay_in_support", self.stay_in_support),
            "evaluate_every": checks.integer("evaluate_every", self.evaluate_every, 1, 10**6),
            "device": str(self.device),
            "seed": checks.seed(self.seed),
        }
        if self.planes not in (None, "paper"):
            plain["planes"] = checks.integer('planes, unless it is "paper",', self.planes, 1, 4096)
        if self.iterations is not None:
            plain["iterations"] = checks.integer("iterations", self.iterations, 1, 10**6)
        vars(self).update(plain)

    def create(self) -> CFQI:
        """A learner with these settings, not yet fitted."""
        return CFQI(self)

    def train(self, dataset: Any, seed: int) -> CFQI:
        """A learner with this seed, fitted to the dataset."""
        learner = replace(self, seed=seed).create()
        learner.fit(dataset)
        return learner

    def require_extras(self) -> None:
        """Raise now, not in the middle of a run, if the head needs a package that is missing."""
        head_class(SHARED.get(self.head, self.head) if self.planes is None else self.head)

    def shares_head(self, task: Task) -> bool:
        """Whether one smooth head serves every state, or each state has a head of the paper's.

        With one asset, fixed hours and two states, as in the paper, sharp planes are as accurate and faster.
        """
        if self.planes is not None or self.head not in SHARED:
            return False
        small = task.action_size == 1 and len(task.states.levels) <= 2 and not any(task.budget.cost)
        return not (small and self.head == "max_affine")

    def present_head(self, task: Task, samples: int) -> Head:
        """A head of assets, continuous labour, chosen hours and savings: for the raw reward, or for the
        sampled Q.
        """
        assets, sampled = task.budget.assets, self.backup == "sampled"
        planes = self.planes or ("paper" if sampled else 128 * task.action_size)
        if planes == "paper":
            inputs = assets + task.action_size + 1  # the paper's d counts labour, discrete or not
            planes = min(math.ceil(samples ** (inputs / (inputs + 4)) - 1e-9), 4096)
        return self._head(planes, increasing=[assets] * task.states.inputs, warm_start=sampled)

    def future_head(self, task: Task) -> Head:
        """A head of continuous labour and savings, for the continuation value."""
        planes = GRID_POINTS if task.budget.assets + task.states.inputs == 1 else 96
        return self._head(planes, increasing=[0] * task.states.inputs, warm_start=True)

    def _head(self, planes: int | str, **settings: Any) -> Head:
        own: dict[str, dict[str, Any]] = {
            "max_affine": {"planes": planes},
            "icnn": {"device": self.device, "warm_steps": 2},
            "convex": {"subsample": True, "tolerance": 1e-3},
        }
        head: Head = head_class(self.head)(**own[self.head], **settings, seed=self.seed)
        return head


class CFQI:
    """A learner made by `CFQIConfig.create`, with d3rlpy's interface. Actions are those of the environment.

    After `fit`, `predict` is the greedy policy, and `sample_action` draws from the regularized one. With the
    entropy regularizer and the temperature T, these are

        a(s) = argmax over Γ(s) of Q(s, ·),    π(a | s) ∝ exp(Q(s, a) / T).

    Args:
        config: Its settings.
        q: A Q-function that was learned already.

    Example::

        cfqi = CFQIConfig().train(ham_env.load_dataset("aiyagari/uniform-10k-v0"), seed=0)
        ham_env.evaluate(cfqi, gym.make("Aiyagari-v0")).consumption_loss
    """

    # d3rlpy's evaluators ask for these.
    observation_scaler = action_scaler = reward_scaler = None

    def __init__(self, config: CFQIConfig, q: FittedQ | EulerQ | None = None) -> None:
        self.config = config
        self._built: Task | None = None
        self._q = q
        self._rng = np.random.default_rng(config.seed)

    def build_with_env(self, env: Any) -> None:
        """Take the spaces, the discount, the temperature and the budget set, and nothing else."""
        self._built = unwrapped_economy(env, "CFQI").task

    def fit(self, dataset: Any, evaluators: Evaluators | None = None) -> list[tuple[int, Metrics]]:
        """Learn Q, and return each iteration's number and metrics.

        Args:
            dataset: `Transitions` or, after `build_with_env`, a d3rlpy `ReplayBuffer`.
            evaluators: d3rlpy evaluators by name, whose values join the metrics. See `fitter`.
        """
        return list(self.fitter(dataset, evaluators))

    def fitter(self, dataset: Any, evaluators: Evaluators | None = None) -> Iterator[tuple[int, Metrics]]:
        """Yield each iteration's number and metrics.

        Evaluators are called as d3rlpy calls them, with the learner and a `ReplayBuffer`, every
        `config.evaluate_every` iterations and after the last. With `reward="spending"`, the last metrics hold
        `share_outside_data`: the share of the stationary population that spends outside the logged range.
        """
        sample = read_sample(dataset, self._built)
        buffer = dataset.to_d3rlpy() if evaluators and isinstance(dataset, Transitions) else dataset
        for iteration, metrics, last in self._learn(sample):
            if evaluators and (last or iteration % self.config.evaluate_every == 0):
                metrics |= {name: float(evaluator(self, buffer)) for name, evaluator in evaluators.items()}
            yield iteration, metrics

    def fit_shocks(
        self, moves: Any, utility: Utility, toil: Disutility | None = None
    ) -> list[tuple[int, Metrics]]:
        """Learn only the continuation value, after `build_with_env`, when the utility is known.

        Args:
            moves: Transition counts or probabilities, from labour level i (row) to level j (column).
            utility: The utility of spending.
            toil: The disutility of labour, where hours are chosen.
        """
        task, moves, config = self._built, checks.array("moves", moves, 2), self.config
        if (
            task is None
            or (config.reward == "raw" and task.states.inputs + task.action_size > 1)
            or config.backup != "factored"
        ):
            raise ValueError(
                "fit_shocks needs the factored backup, built with one asset and finite labor levels and "
                'fixed hours, or reward="spending"'
            )
        if (toil is None) == bool(task.budget.max_hours):
            raise ValueError("pass toil, the disutility of labour, if and only if hours are chosen")
        size = len(task.states.coarse.levels)
        if moves.shape != (size,) * 2 or moves.min() < 0 or not moves.sum(axis=1).all():
            raise ValueError(
                f"moves must count transitions out of each of {size} levels, got {checks.shown(moves)}"
            )
        if config.reward == "spending":
            states = task.table(moves / moves.sum(axis=1, keepdims=True))
            steps = euler_iteration(task, Separable(utility, toil), states, config.tolerance)
        else:
            steps = fitted_iteration(known_backup(task, utility, moves, config), config.tolerance)
        return [(iteration, metrics) for iteration, metrics, _ in self._iterate(steps)]

    def _learn(self, sample: Sample) -> Iterator[tuple[int, Metrics, bool]]:
        task, config = sample.task, self.config
        if config.reward == "raw":
            yield from self._iterate(_raw_iteration(sample, config))
            return
        model = HouseholdModel(sample)
        for each in model.notes:
            warnings.warn(each, stacklevel=4)
        steps = euler_iteration(task, model.fit.utility, model.states, config.tolerance)
        for iteration, metrics, last in self._iterate(steps):
            if last:
                metrics["share_outside_data"] = model.share_outside_data(self.q_function)
                if note := model.fit.range.note(metrics["share_outside_data"]):
                    warnings.warn(note, stacklevel=4)
            yield iteration, metrics, last

    def _iterate(self, steps: Iterator[Step]) -> Iterator[tuple[int, Metrics, bool]]:
        """Each iteration's number and metrics, and whether it is the last."""
        most = self.config.iterations
        for iteration, step in enumerate(steps, 1):
            self._q = step.q
            last = step.converged or (iteration == most if most else step.contracted)
            if last and not (step.converged or step.contracted):
                message = (
                    f"CFQI stopped at iterations={most}, before converging: its Bellman targets "
                    f"still changed by {step.change:.2g}"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=5)
            yield iteration, {"target_change": step.change}, last
            if last:
                return

    @one_or_many
    def predict(self, x: Any) -> Array:
        """The greedy actions."""
        return RegularizedPolicy(self.q_function, 0.0).sample(x, self._rng).astype(np.float32)

    @one_or_many
    def sample_action(self, x: Any) -> Array:
        """Actions drawn from the regularized policy."""
        return self.regularized_policy().sample(x, self._rng).astype(np.float32)

    @one_or_many
    def predict_value(self, x: Any, action: Any) -> Array:
        """Q at these observations and actions."""
        return self.q_function.predict_value(x, action)

    def regularized_policy(
        self, temperature: float | None = None, regularizer: str | None = None
    ) -> RegularizedPolicy:
        """The quantal response to Q, by default at the environment's temperature.

        Args:
            temperature: The noise in choices. 0 gives the greedy policy.
            regularizer: "entropy" or "quadratic". By default, the config's.
        """
        q = self.q_function
        temperature = q.task.temperature if temperature is None else temperature
        return RegularizedPolicy(q, temperature, regularizer or self.config.regularizer)

    @property
    def q_function(self) -> FittedQ | EulerQ:
        """The fitted Q-function, of savings in levels rather than of actions."""
        if self._q is None:
            raise RuntimeError("call fit before using this CFQI")
        return self._q

    @property
    def z(self) -> tuple[float, ...]:
        """The market condition under which the data was logged."""
        return self.q_function.task.budget.z

    @property
    def gamma(self) -> float:
        """The discount factor."""
        return self._task().discount

    @property
    def action_size(self) -> int:
        """The number of entries in an action."""
        return self._task().action_size

    def _task(self) -> Task:
        return self._built if self._built and not self._q else self.q_function.task

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the settings and the Q-function to an HDF5 file, which `ham_agents.load` reads."""
        policy_file.save(path, asdict(self.config), self.q_function, overwrite)

    def to_d3rlpy(self) -> Any:
        """A d3rlpy `QLearningAlgoBase` with the same predictions."""
        import_d3rlpy()
        # By name, as a plug-in: the bridge needs PyTorch, and is built on this package.
        return importlib.import_module("ham_agents.bridge.export").export(
            self.q_function, self.config.regularizer
        )


def _raw_iteration(sample: Sample, config: CFQIConfig) -> Iterator[Step]:
    require_every_state(sample, every_age=not config.shares_head(sample.task))
    if not config.shares_head(sample.task):
        return fitted_iteration(raw_backup(sample, config), config.tolerance)
    make_head = partial(head_class(SHARED[config.head]), seed=config.seed)
    sampled = config.backup == "sampled"
    return shared_iteration(sample, make_head, sampled, config.stay_in_support, config.tolerance)


def load(path: PathLike) -> CFQI:
    """The fitted learner that `CFQI.save` wrote to `path`. Nothing in the file is run as code."""
    with policy_file.read(path) as (config, q):
        return CFQI(CFQIConfig(**config), q)
