"""What counts as a policy, and how the library calls one."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import Choice
from ham_env.economy.chain import Draws
from ham_env.economy.task import Task


def _gauss_legendre(points: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


NODES, WEIGHTS = _gauss_legendre(48)
_EDGE = 1 + 1e-5  # beyond it, an action is outside the box by more than rounding


class Predictor(Protocol):
    """An object with a `predict` method, as in d3rlpy and Stable-Baselines3."""

    def predict(self, observations: Array, /) -> Array | tuple[Array, object]: ...


# From a batch of observations to a batch of Box actions.
Policy = Predictor | Callable[[Array], Array]
Method = TypeVar("Method", bound=Callable[..., Array])


def one_or_many(method: Method) -> Method:
    """Let a method of batches take one observation too, as `env.step` returns it."""
    first = list(inspect.signature(method).parameters)[1]

    @wraps(method)
    def either(self: object, *rows: Any, **named: Any) -> Array:
        observations = rows[0] if rows else named.get(first)
        if not (np.iterable(observations) and np.isscalar(next(iter(observations), None))):
            return method(self, *rows, **named)
        batches = {name: [row] for name, row in named.items()}
        return cast(Array, method(self, *([row] for row in rows), **batches)[0])

    return cast(Method, either)


class RandomPolicy:
    """A random policy that also gives its action distribution, so that solvers can integrate it.

    A subclass defines `sample` and `action_distribution` or, if households differ for life,
    `for_households` and `types`.
    """

    def sample(self, observations: Array, draws: Draws) -> Array:
        """One action for each observation."""
        return self.for_households(len(observations), draws).sample(observations, draws)

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        """With one asset: actions of shape (n, nodes, entries), and probabilities of shape (n, nodes)."""
        actions, probabilities = [], []
        for share, kind in self.types():
            nodes, weights = kind.action_distribution(observations)
            actions.append(nodes)
            probabilities.append(share * weights)
        return np.hstack(actions), np.hstack(probabilities)

    @one_or_many
    def predict(self, observations: Array) -> Array:
        """Sampled actions for a batch of observations or for one, from the policy's own generator."""
        return self.sample(np.asarray(observations), self._rng).astype(np.float32)

    def for_task(self, task: Task) -> RandomPolicy:
        """The policy, given what the observations do not show, such as the size of an action."""
        return self

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        """The policy of this many households, one a row, each with its permanent parameters drawn."""
        return self

    def types(self) -> list[tuple[float, RandomPolicy]]:
        """The population's share and the policy of each permanent type of household."""
        return [(1.0, self)]

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng()


class UniformPolicy(RandomPolicy):
    """The paper's π⁰: actions uniform on [-1, 1], and so savings uniform on the budget set.

    Args:
        actions: The length of an action. By default, one less than that of an observation. `evaluate` and
            `collect` set it from the environment.

    Example:
        >>> evaluate(UniformPolicy(), gym.make("Aiyagari-v0")).normalized
        0.0
    """

    _all_hours = False

    def __init__(self, actions: int | None = None) -> None:
        self.actions = actions

    def for_task(self, task: Task) -> RandomPolicy:
        if type(self) is not UniformPolicy:
            return self
        policy = UniformPolicy(task.action_size)
        policy._all_hours = task.budget.max_hours == 1  # it may work its whole time endowment
        return policy

    def sample(self, observations: Array, draws: Draws) -> Array:
        return np.asarray(
            2 * draws.random((len(observations), self.actions or observations.shape[1] - 1)) - 1
        )

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        nodes, weights = _edge_quadrature() if self._all_hours else quadrature(hours=self.actions == 2)
        return np.tile(2 * nodes.T - 1, (len(observations), 1, 1)), np.tile(weights, (len(observations), 1))


def quadrature(hours: bool) -> tuple[Array, Array]:
    """Gauss-Legendre nodes, a row for each uniform draw (two if hours are chosen), and their weights."""
    if not hours:
        return NODES[None], WEIGHTS
    savings, savings_weights = _gauss_legendre(24)
    work, work_weights = _gauss_legendre(8)
    return np.array([np.repeat(savings, 8), np.tile(work, 24)]), np.kron(savings_weights, work_weights)


def _edge_quadrature() -> tuple[Array, Array]:
    """`quadrature` for two draws, denser at the edges, where no leisure or no consumption is singular."""
    t, weights = quadrature(hours=True)
    return t**3 * (10 - 15 * t + 6 * t**2), weights * np.prod(30 * (t * (1 - t)) ** 2, axis=0)


def act(policy: Policy, task: Task, observations: Array, draws: Draws | None = None) -> Array:
    """The policy's actions, checked and clipped to the box. Our random policies use `draws`, if given."""
    if isinstance(policy, RandomPolicy):
        policy = policy.for_task(task)
        if draws is not None:
            return policy.sample(observations, draws)
    return np.clip(raw_actions(policy, task, observations.astype(np.float32)), -1.0, 1.0)


def raw_actions(policy: Policy, task: Task, batch: Array) -> Array:
    """The actions as the policy gives them, which may be outside the box."""
    function: Any = getattr(policy, "predict", policy)
    if not callable(function):
        raise ValueError(f"a policy must be a function or have a predict method, got {checks.shown(policy)}")
    # Stable-Baselines3 explores unless told not to, and returns its hidden state too.
    options = {"deterministic": True} if _takes_deterministic(function) else {}
    answer = _call(function, batch, **options)
    answer = to_numpy(answer[0] if isinstance(answer, tuple) else answer)
    try:
        actions = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"the policy must return an array of actions, got {checks.shown(answer)}") from None
    shape = (len(batch), task.action_size)
    if actions.shape != shape:
        raise ValueError(f"the policy must return actions of shape {shape}, got shape {actions.shape}")
    checks.finite("the policy's actions", actions)
    return actions


def count_outside(actions: Array) -> int:
    """The number of rows that are outside the box by more than rounding."""
    if actions.min() >= -_EDGE and actions.max() <= _EDGE:
        return 0
    return int((np.abs(actions) > _EDGE).any(axis=1).sum())


def outside_note(whose: str, share: float) -> str:
    """The warning that this share of someone's actions was clipped."""
    return (
        f"{100 * share:.3g}% of {whose} are outside the box [-1, 1], and count as its nearest edge. An "
        "action is not an amount: -1 saves the least that the budget set allows, and 1 the most"
    )


def action_distribution(policy: Policy, task: Task, observations: Array) -> tuple[Array, Array]:
    """The actions that a policy may take and their probabilities. Most policies have just one."""
    if isinstance(policy, RandomPolicy):
        return policy.for_task(task).action_distribution(observations)
    return act(policy, task, observations)[:, None, :], np.ones((len(observations), 1))


def choices(policy: Policy, task: Task, observations: Array) -> tuple[Choice, Array]:
    """The savings and hours that the policy may choose, a column for each, and their probabilities."""
    actions, probabilities = action_distribution(policy, task, observations)
    return task.actions.choice(observations[:, None], actions), probabilities


def household_types(policy: Policy) -> list[tuple[float, Policy]]:
    """The population's share and the policy of each permanent type. Most policies have one type."""
    return [*policy.types()] if isinstance(policy, RandomPolicy) else [(1.0, policy)]


def acting(policy: Policy) -> Policy:
    """The policy that households follow in equilibrium: its regularized form, if it has one."""
    return cast(Policy, policy.regularized_policy()) if hasattr(policy, "regularized_policy") else policy


def _takes_deterministic(function: Callable[..., object]) -> bool:
    try:
        return "deterministic" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # a built-in function may have no signature
        return False


def _call(function: Any, batch: Array, **options: Any) -> Any:
    """`function(batch)`, with the batch as a PyTorch tensor if the function needs one.

    A `torch.nn.Module` gets a tensor of its own dtype, on its device. Any other function gets the array and,
    if it cannot take one, a tensor. A module, or the owner of a method, is in evaluation mode meanwhile.
    """
    torch = sys.modules.get("torch")
    if torch is None:  # then the policy cannot be using it
        return function(batch, **options)
    owner = getattr(function, "__self__", function)
    module = owner if isinstance(owner, torch.nn.Module) else torch.nn.Identity()

    def tensor() -> Any:
        values = torch.from_numpy(batch.copy())
        weights = filter(torch.is_floating_point, [*module.parameters(), *module.buffers()])
        return values.to(next(weights, values))

    training = [layer for layer in module.modules() if getattr(layer, "training", False)]
    try:
        for layer in training:
            layer.training = False
        return function(tensor() if module is function else batch, **options)
    except (TypeError, AttributeError, RuntimeError) as error:
        if "ndarray" not in str(error):
            raise
        return function(tensor(), **options)
    finally:
        for layer in training:
            layer.training = True


def to_numpy(values: Any) -> Any:
    """A tensor's values as an array, whatever its device, dtype and gradient. Anything else is unchanged."""
    if isinstance(values, list):
        return list(map(to_numpy, values))
    return values.detach().cpu().double().numpy() if hasattr(values, "detach") else values
