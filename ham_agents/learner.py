"""What CFQI and the model-based estimate share: d3rlpy's interface, without needing d3rlpy or PyTorch."""

from __future__ import annotations

import importlib
import itertools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import wraps
from numbers import Integral
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
from rich.progress import track

from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.data.exports import import_d3rlpy, rows_of, to_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import one_or_many
from ham_env.economy.regularized import REGULARIZERS, RegularizedPolicy
from ham_env.economy.task import Task
from ham_env.economy.utility import Disutility, Utility
from ham_env.files import PathLike
from ham_env.unwrap import unwrapped_economy

Metrics = dict[str, float]
Evaluators = Mapping[str, Callable[[Any, Any], float]]
Callback = Callable[[Any, int, int], object]  # of the learner, the epoch and the steps so far
Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Iteration:
    """The Q-function after one Bellman backup.

    Attributes:
        q: The Q-function.
        change: By how much the backup moved its targets.
        converged: Whether so small a change leaves an error within the tolerance.
        contracted: Whether the number of backups alone guarantees that.
        conclude: Checks the Q-function against the data, if it is the last, and returns further metrics.
    """

    q: Any
    change: float
    converged: bool
    contracted: bool = False
    conclude: Callable[[], Metrics] = dict


class LearnerConfig(ABC):
    """The settings that `CFQIConfig` and `ModelBasedConfig` have in common. Both are frozen dataclasses."""

    iterations: int | None
    tolerance: float
    regularizer: str
    evaluate_every: int
    seed: int
    reward: str

    def __post_init__(self) -> None:
        checks.choice("regularizer", self.regularizer, REGULARIZERS)
        # As plain Python numbers, which JSON can hold.
        vars(self).update(
            tolerance=checks.number("tolerance", self.tolerance, 0, 1, "()"),
            evaluate_every=checks.integer("evaluate_every", self.evaluate_every, 1, 10**6),
            seed=checks.seed(self.seed),
        )
        if self.iterations is not None:
            vars(self).update(iterations=checks.integer("iterations", self.iterations, 1, 10**6))

    @abstractmethod
    def create(self, device: Any = None, enable_ddp: bool = False) -> Learner:
        """A learner with these settings, not yet fitted."""

    def train(self, dataset: Any, seed: int) -> Learner:
        """A learner with this seed, fitted to the dataset."""
        learner: Learner = replace(cast(Any, self), seed=seed).create()
        learner.fit(dataset)
        return learner

    def require_extras(self) -> None:  # noqa: B027
        """Raise now, not in the middle of a run, if the learner needs a package that is missing."""


def _steps_by_position(method: Method) -> Method:
    """Let `n_steps` follow the dataset, as in d3rlpy, where `evaluators` may also stand."""

    @wraps(method)
    def either(self: Learner, dataset: Any, *rest: Any, **named: Any) -> Any:
        if rest and isinstance(rest[0], Integral):
            named.update(zip(("n_steps", "n_steps_per_epoch", "experiment_name"), rest, strict=False))
            rest = ()
        return method(self, dataset, *rest, **named)

    return cast(Method, either)


class Learner(ABC):
    """An offline learner of a Q-function. Observations and actions are those of the environment.

    Args:
        config: Its settings.
        q: A Q-function that was learned already.
    """

    # d3rlpy's evaluators ask for these. Nothing needs scaling.
    observation_scaler = action_scaler = reward_scaler = None

    def __init__(self, config: Any, q: Any = None) -> None:
        self.config = config
        self.grad_step = 0  # d3rlpy's name for the number of steps in the last fit
        self._built: Task | None = None
        self._q = q
        self.draws: Any = np.random.default_rng(config.seed)

    @abstractmethod
    def _iterate(self, dataset: Any) -> Iterator[Iteration]:
        """Learn from a dataset."""

    @abstractmethod
    def _iterate_known(
        self, task: Task, transition: Array, utility: Utility, toil: Disutility | None
    ) -> Iterator[Iteration]:
        """Learn from a transition matrix and a known utility."""

    @abstractmethod
    def _greedy(self, observations: Array) -> Array:
        """The greedy actions, at checked observations."""

    def build_with_env(self, env: Any) -> None:
        """Take a household's spaces, discount, temperature and budget set, and nothing else."""
        self._built = unwrapped_economy(env, "CFQI").task

    def build_with_dataset(self, dataset: Any) -> None:
        """Take the same from `Transitions`. Other datasets do not record them."""
        if isinstance(dataset, Transitions):
            self._built = dataset.task

    @_steps_by_position
    def fit(self, dataset: Any, evaluators: Evaluators | None = None, **options: Any) -> list[Any]:
        """Learn Q, and return each epoch's number and metrics. `fitter` describes the arguments."""
        return list(self.fitter(dataset, evaluators, **options))

    @_steps_by_position
    def fitter(
        self,
        dataset: Any,
        evaluators: Evaluators | None = None,
        *,
        n_steps: int | None = None,
        n_steps_per_epoch: int = 10_000,
        experiment_name: str | None = None,
        with_timestamp: bool = True,
        logging_steps: int = 500,
        logging_strategy: Any = None,
        logger_adapter: Any = None,
        show_progress: bool = False,
        save_interval: int = 1,
        callback: Callback | None = None,
        epoch_callback: Callback | None = None,
    ) -> Iterator[tuple[int, Metrics]]:
        """Learn Q from scratch, and yield each epoch's number and metrics.

        A step is one Bellman backup over the whole dataset, so a few dozen are usually enough.

        Args:
            dataset: `Transitions`, a d3rlpy `ReplayBuffer` or a Minari dataset.
            evaluators: d3rlpy evaluators by name, whose values join the metrics. They get the learner and a
                `ReplayBuffer` after each epoch or, without `n_steps`, every `config.evaluate_every` steps.
            n_steps: The number of steps. Those after convergence change nothing and take no time, and too few
                give a warning. By default, the fit ends at convergence, and each step is an epoch.
            n_steps_per_epoch: With `n_steps`. A last, shorter epoch counts too.
            experiment_name: The name of the log. Without it or a `logger_adapter`, nothing is written.
            with_timestamp: Whether that name ends with the time.
            logging_steps: Ignored: metrics are logged once an epoch.
            logging_strategy: Ignored too.
            logger_adapter: A d3rlpy logger adapter factory. By default, files in `d3rlpy_logs/`.
            show_progress: Whether to draw a progress bar.
            save_interval: Epochs between saves of the model in the log.
            callback: Called with the learner, the epoch and the steps so far, after each step.
            epoch_callback: The same, after each epoch.
        """
        epoch_length, evaluate_every, logger = 1, self.config.evaluate_every, None
        steps = self._converge(self._iterate(dataset), self.config.iterations, n_steps)
        if n_steps is not None:
            epoch_length, evaluate_every = (
                checks.integer("n_steps_per_epoch", n_steps_per_epoch, 1, 10**12),
                1,
            )
            checks.integer("n_steps", n_steps, 1, 10**12)
        buffer = dataset
        if evaluators and not hasattr(dataset, "transition_picker"):
            buffer = to_d3rlpy(vars(dataset) if isinstance(dataset, Transitions) else rows_of(dataset))
        if show_progress:
            steps = iter(track(steps, type(self).__name__, n_steps))

        for step, (metrics, last) in enumerate(steps, 1):
            self.grad_step, epoch = step, -(-step // epoch_length)
            if callback:
                callback(self, epoch, step)
            if step % epoch_length and not last:
                continue
            if epoch_callback:
                epoch_callback(self, epoch, step)
            if evaluators and (last or epoch % evaluate_every == 0):
                metrics = metrics | {name: float(each(self, buffer)) for name, each in evaluators.items()}
            if experiment_name or logger_adapter:
                logger = logger or self._logger(logger_adapter, experiment_name, epoch_length, with_timestamp)
                for name, value in metrics.items():
                    logger.add_metric(name, value)
                logger.commit(epoch, step)
                if epoch % save_interval == 0:
                    logger.save_model(step, self)
            yield epoch, dict(metrics)
        if logger:
            logger.close()

    def fit_shocks(self, moves: Any, utility: Utility, toil: Disutility | None = None) -> list[Any]:
        """Learn only the continuation value, after `build_with_env`, when the utility is known.

        Args:
            moves: Transition counts or probabilities, from labour level i (row) to level j (column).
            utility: The utility of spending.
            toil: The disutility of labour, where hours are chosen.
        """
        task, moves = self._built, checks.array("moves", moves, 2)
        if task is None:
            raise ValueError("fit_shocks needs a household's budget. Call build_with_env first")
        if (toil is None) == bool(task.budget.max_hours):
            raise ValueError("pass toil, the disutility of labour, if and only if hours are chosen")
        size = len(task.states.coarse.levels)
        if moves.shape != (size, size) or moves.min() < 0 or not moves.sum(axis=1).all():
            raise ValueError(
                f"moves must count transitions out of each of {size} levels, got {checks.shown(moves)}"
            )
        iterations = self._iterate_known(task, moves / moves.sum(axis=1, keepdims=True), utility, toil)
        steps = self._converge(iterations, self.config.iterations, None)
        return [(step, metrics) for step, (metrics, _) in enumerate(steps, 1)]

    def fit_online(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available, and neither is `update`: each step is a regression on the whole dataset."""
        raise NotImplementedError(
            f"{type(self).__name__} is a batch method, so it cannot learn online or from one minibatch. "
            "Log the transitions, and call fit"
        )

    update = fit_online

    def _converge(
        self, iterations: Iterator[Iteration], most: int | None, n_steps: int | None
    ) -> Iterator[tuple[Metrics, bool]]:
        """Each step's metrics, and whether it is the last. `most` is the setting `iterations`."""
        for step, each in enumerate(iterations, 1):
            self._q = each.q
            metrics = {"target_change": each.change}
            if each.converged or step in (most, n_steps) or (each.contracted and not most):
                break
            yield metrics, False
        if not (each.converged or each.contracted):
            message = (
                f"{type(self).__name__} stopped at {'iterations' if step == most else 'n_steps'}={step}, "
                f"before converging: its Bellman targets still changed by {each.change:.2g}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        metrics |= each.conclude()
        yield from itertools.repeat((metrics, False), (n_steps or step) - step)
        yield metrics, True

    def _logger(self, adapter: Any, name: str | None, epoch_length: int, with_timestamp: bool) -> Any:
        logging = import_d3rlpy().logging
        adapter = adapter or logging.FileAdapterFactory()
        logger = logging.D3RLPyLogger(
            self, adapter, name or type(self).__name__, epoch_length, with_timestamp
        )
        logger.add_params(asdict(self.config))
        return logger

    @one_or_many
    def predict(self, x: Any) -> Array:
        """The greedy actions."""
        return self._greedy(self._observations(x)[0]).astype(np.float32)

    @one_or_many
    def sample_action(self, x: Any) -> Array:
        """Actions drawn from a household's regularized policy. In other problems, the greedy ones."""
        if not self._household:
            return self.predict(x)
        return self.regularized_policy().sample(self._observations(x)[0], self.draws).astype(np.float32)

    @one_or_many
    def predict_value(self, x: Any, action: Any) -> Array:
        """Q at these observations and actions."""
        observations, alive = self._observations(x)
        actions, shape = checks.array("actions", action, 2), (len(observations), self.action_size)
        if actions.shape != shape:
            raise ValueError(f"actions must have shape {shape}, got {actions.shape}")
        return np.asarray(self.q_function.predict_value(observations, actions) * alive)

    def _observations(self, batch: Any) -> tuple[Array, Array]:
        """Checked observations, and which of them are states.

        d3rlpy asks about a row of zeros after each death. A real state stands in for it, and its value is 0.
        """
        batch, task = checks.array("observations", batch, 2), self._household
        if batch.shape[1:] != self.observation_shape:
            raise ValueError(
                f"observations must have shape (n, {self.observation_shape[0]}), got {batch.shape}"
            )
        if not (task and task.states.lifespan):
            return batch, np.ones(len(batch), bool)
        stand_in = task.observe(np.zeros((1, 1)), np.zeros(1, np.intp))
        alive = batch.any(axis=1) | ~stand_in.any()
        return np.where(alive[:, None], batch, stand_in), alive

    def regularized_policy(
        self, temperature: float | None = None, regularizer: str | None = None
    ) -> RegularizedPolicy:
        """A household's quantal response to Q, by default at the environment's temperature.

        Args:
            temperature: The noise in choices. 0 gives the greedy policy.
            regularizer: "entropy" or "quadratic". By default, the config's.
        """
        q, task = self.q_function, self._household
        if not task:
            raise ValueError("only a policy that knows a household's budget has a regularized form")
        temperature = task.temperature if temperature is None else temperature
        return RegularizedPolicy(q, temperature, regularizer or self.config.regularizer)

    @property
    def q_function(self) -> Any:
        """The fitted Q-function. A household's is of savings in levels, rather than of actions."""
        if self._q is None:
            raise RuntimeError(f"call fit before using this {type(self).__name__}")
        return self._q

    @property
    def z(self) -> tuple[float, ...] | None:
        """The market condition for which a household's policy holds. None if it observes prices."""
        task = getattr(self.q_function, "task", None)
        return task.budget.z if task and not task.observe_prices else None

    @property
    def gamma(self) -> float:
        """The discount factor."""
        return float(getattr(self.config, "gamma", None) or self._problem.discount)

    @property
    def action_size(self) -> int:
        """The number of entries in an action."""
        return int(self._problem.action_size)

    @property
    def observation_shape(self) -> tuple[int]:
        """The shape of one observation."""
        return (self._problem.observation_size,)

    @property
    def _household(self) -> Task | None:
        return self._built if self._q is None else getattr(self._q, "task", None)

    @property
    def _problem(self) -> Any:
        return self._household or self.q_function.problem

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write an HDF5 file, which `ham_agents.load` reads.

        A name that ends in `.d3` gets d3rlpy's format instead, which `d3rlpy.load_learnable` reads. As in
        d3rlpy, it replaces an existing file.
        """
        if Path(path).suffix == ".d3":
            self.to_d3rlpy().save(path)
        else:
            _later("policy_file").save(self, path, overwrite)

    def save_model(self, fname: PathLike) -> None:
        """Write the HDF5 file, whatever its name, for `load_model`."""
        _later("policy_file").save(self, fname, overwrite=True)

    def load_model(self, fname: PathLike) -> None:
        """Replace the Q-function with one that `save_model` wrote."""
        self._q = _later("policy_file").load(fname)._q

    def save_policy(self, fname: PathLike) -> None:
        """Write the greedy policy to a `.pt` file, as TorchScript that runs with PyTorch alone."""
        checks.require("torch", "torch")
        _later("bridge.torchscript").save_policy(self, fname)

    def to_d3rlpy(self) -> Any:
        """A d3rlpy `QLearningAlgoBase` with the same predictions."""
        import_d3rlpy()
        return _later("bridge.export").export(self)

    @property
    def impl(self) -> Any:
        """The `impl` of `to_d3rlpy()`, for d3rlpy's loggers and its FQE. It is None before `fit`."""
        return self._q and self.to_d3rlpy().impl


def _later(module: str) -> Any:
    """A module that is built on the learners, and so can be imported only once they are defined."""
    return importlib.import_module(f"ham_agents.{module}")
