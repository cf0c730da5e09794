"""A learner's greedy policy as TorchScript, which runs with PyTorch alone.

The Q-function and the feasible set are traced from the learner's own code. Only the search is written for
PyTorch, because a trace cannot hold the loop of `cfqi.maximize`, whose length depends on the data.
"""

import math
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ham_agents.bridge.tracing import Traced, trace
from ham_agents.cfqi.q_function import FittedQ
from ham_agents.heads.by_state import Curves, HeadsByState
from ham_agents.heads.icnn import ICNN, forward
from ham_agents.heads.planes import Planes
from ham_agents.learner import Learner
from ham_agents.model_based.learner import AtObservedPrices
from ham_env.checks import Array
from ham_env.economy.budget import best_portfolio
from ham_env.economy.task import Task
from ham_env.economy.taxes import OwnSchedule
from ham_env.files import PathLike
from ham_env.household.best_response import EulerQ

EXAMPLES = 64  # observations on which a trace is tested


def save_policy(learner: Learner, path: PathLike) -> None:
    """Write a module that maps a batch of observations to the greedy actions."""
    if not str(path).endswith(".pt"):
        raise ValueError(f"the policy exports as TorchScript, so the name must end in .pt, got {path}")
    if sys.version_info >= (3, 14):
        raise RuntimeError("TorchScript does not support Python 3.14 or later. Use save() instead")
    q, rng = learner.q_function, np.random.default_rng(0)
    if isinstance(q, FittedQ):
        examples = rng.normal(size=(EXAMPLES, *learner.observation_shape))
    else:
        examples = _household_examples(q, rng)
    policy = Table(q, examples) if isinstance(q, EulerQ) else Search(getattr(q, "fitted", q), examples)
    torch.jit.script(policy).save(str(path))


def _household_examples(q: Any, rng: np.random.Generator) -> Array:
    task: Task = q.task
    budget = task.budget
    solves_again = isinstance(q, AtObservedPrices) or getattr(budget, "economy", None)
    if solves_again or isinstance(budget.schedule, OwnSchedule):
        raise ValueError(
            "a policy does not export as TorchScript under a custom tax schedule, or if it observes prices "
            "that move a transfer, a pension or a model-based solution. Use save() instead"
        )
    holdings = rng.choice(task.grid(EXAMPLES), (EXAMPLES, budget.assets)) / budget.assets
    return task.observe(holdings, rng.integers(len(task.states.levels), size=EXAMPLES))


class Search(nn.Module):
    """The maximum of a fitted Q, by a fixed number of steps of the ellipsoid method.

    Each step cuts the ellipsoid through its centre, and keeps the half in which Q rises or, if the centre is
    not feasible, the half that is more so. With one entry in a choice, that is bisection.
    """

    def __init__(self, q: FittedQ, examples: Array) -> None:
        super().__init__()
        problem, choices = q.problem, q.best_choices(examples)
        q = replace(q, present=list(map(_traceable, q.present)), future=_traceable(q.future))
        everyone: Any = ...

        def box(x: Array) -> Array:
            feasible = problem.feasible(x)
            return np.stack([feasible.low, feasible.high, feasible.scale])

        def value_and_slack(x: Array, points: Array) -> Array:
            return np.column_stack(
                [q.value(x, points), problem.feasible(x).slack(everyone, points).min(axis=1)]
            )

        def action(x: Array, points: Array) -> Array:
            return problem.actions(x, problem.feasible(x).project(everyone, points))

        self.box = trace(box, examples)
        self.value_and_slack = trace(value_and_slack, examples, choices)
        self.action = trace(action, examples, choices)
        d = problem.action_size
        self.steps = 40 if d == 1 else math.ceil(2 * d * (d + 1) * math.log(1e6))
        # The centre, and then a small step up and down in each entry, for central differences.
        self.probes = nn.Buffer(torch.tensor(1e-5 * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])))

    def forward(self, observations: Tensor) -> Tensor:
        x = observations.double()
        low, high, scale = self.box(x).unbind()
        n, d = low.shape
        repeated = x.repeat_interleave(2 * d + 1, 0)
        centre = (low + high) / 2
        axes = torch.diag_embed((high - low) / 2 * math.sqrt(d))
        stretch = d / math.sqrt(d * d - 1) if d > 1 else 1.0
        for _ in range(self.steps):
            points = centre[:, None] + self.probes * scale[:, None]
            found = self.value_and_slack(repeated, points.flatten(0, 1)).reshape(n, 2 * d + 1, 2)
            slopes = (found[:, 1 : d + 1] - found[:, d + 1 :]) / scale[:, :, None]
            # Within a probe's step of the set counts as inside, or a set with no width could never be met.
            slack = found[:, :, 1]
            outside = slack[:, 0] + (slack - slack[:, :1]).abs().amax(1) < 0
            gradient = torch.where(outside[:, None], slopes[:, :, 1], slopes[:, :, 0])
            direction = nn.functional.normalize(gradient[:, None, :] @ axes, dim=2, eps=1e-300)
            step = axes @ direction.transpose(1, 2)
            centre = centre + step[:, :, 0] / (d + 1)
            axes = stretch * axes + (d / (d + 1) - stretch) * step @ direction
        actions: Tensor = self.action(x, centre)
        return actions.float()


def _traceable(head: Any) -> Any:
    """The paper's heads split rows by their state, and run kernels. A trace runs every piece on every row."""
    if not isinstance(head, HeadsByState):
        return head

    def value(X: Array) -> Any:
        inputs, state = head.scaled(X), head.state_of(X)
        return head.size * sum((state == k) * _value(each, inputs) for k, each in enumerate(head.pieces))

    return SimpleNamespace(value=value)


def _value(piece: Any, inputs: Any) -> Any:
    if isinstance(piece, Planes):
        return (inputs @ piece.slopes.T + piece.intercepts).min(axis=1)
    if isinstance(piece, ICNN) and isinstance(inputs, Traced):
        return Traced(-forward([each.cpu() for each in piece.layers], inputs.tensor, piece.sharpness)[0])
    return piece.value(inputs)


class Table(nn.Module):
    """A model-based policy, which needs no search: each state's savings and hours are a table in cash."""

    def __init__(self, q: EulerQ, examples: Array) -> None:
        super().__init__()
        task, budget = q.task, q.task.budget
        tables = []
        for state, chosen in enumerate(q.cash_endogenous):
            # Below the first node a household saves the least, but its hours still change.
            cash = np.union1d(np.linspace(min(budget.min_assets, chosen[0]), chosen[0], 200), chosen)
            savings = np.interp(cash, chosen, q.grid)
            penniless = task.observe(np.zeros((1, budget.assets)), np.array([state]))
            same_spending = budget.cash_of(penniless) - (cash - savings)
            tables.append(np.array([cash, savings, q.best_hours(penniless, same_spending[None, :, None])[0]]))
        portfolios = Curves([np.vstack([q.grid, best_portfolio(budget, q.grid).T])])
        self.action = trace(partial(_look_up, task, Curves(tables), portfolios), examples)

    def forward(self, observations: Tensor) -> Tensor:
        actions: Tensor = self.action(observations.double())
        return actions.float()


def _look_up(task: Task, choices: Curves, portfolios: Curves, x: Array) -> Array:
    cash, total, hours = task.budget.cash_of(x), 0.0, 0.0
    for state, weight in task.states.interpolation_weights(task.entries(x)):
        saved, worked = choices.at(state, cash)
        total, hours = total + weight * saved, hours + weight * worked
    return task.actions.action(x, np.column_stack(portfolios.at(0, total)), hours)
