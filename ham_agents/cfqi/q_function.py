"""What CFQI asks of a problem, and the Q-function that it learns."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ham_agents.cfqi.maximize import Box, maximize
from ham_agents.heads.base import Concave, Expansion, Objective
from ham_agents.heads.by_state import HeadsByState
from ham_env.checks import Array

BLOCK = 8192  # states that are maximised over at a time, which bounds the memory


class Problem(Protocol):
    """A decision problem whose Q-function is concave. `box.py` and `household.py` each have one.

    A *choice* is what an action stands for, in the coordinates in which Q is concave. The heads' inputs are
    `[context, the rest of the state, choice]`. Q need not be concave in the *context*.
    """

    @property
    def discount(self) -> float: ...

    @property
    def observation_size(self) -> int: ...

    @property
    def action_size(self) -> int: ...

    @property
    def context_size(self) -> int: ...

    @property
    def static(self) -> int:
        """How many of a choice's first entries have no effect on the next state, such as hours of work."""

    def state_inputs(self, observations: Array) -> Array:
        """The heads' inputs that come before the choice."""

    def feasible(self, observations: Array) -> Box:
        """The paper's Γ(s): the choices that are allowed in each state, and that the data support."""

    def guess(self, observations: Array, feasible: Box) -> Array:
        """A choice in each state, from which to search for the best."""

    def choices(self, observations: Array, actions: Array) -> Array:
        """What these actions stand for."""

    def actions(self, observations: Array, choices: Array) -> Array:
        """The inverse of `choices`."""

    def by_state(self, pieces: list[Any], size: float) -> HeadsByState:
        """The paper's heads, as one head of this problem's inputs. `size` is that of a typical reward."""


@dataclass
class States:
    """States over which Q is maximised again and again. Each search starts from the last one's `best`."""

    inputs: Array
    feasible: Box
    best: Array


@dataclass
class FittedQ:
    """Q(s, a) = Σ present(context, rest of the state, choice) + future(context, choice) + offset.

    With the sampled backup, the `present` heads are all of Q. With the factored backup they are the reward,
    and `future` is the discounted value of what the choice leaves for the next period. Only `predict_value`
    includes the `offset`, a constant that changes no choice and would swamp the digits that do.
    """

    problem: Problem
    present: list[Concave]
    future: Concave | None = None
    offset: float = 0.0

    def value(self, observations: Array, choices: Array) -> Array:
        """Q at each pair of an observation and a choice."""
        return self.value_at(np.hstack([self.problem.state_inputs(observations), choices]))

    def value_at(self, inputs: Array) -> Array:
        """Q at each row of the heads' inputs."""
        values = [head.value(inputs) for head in self.present]
        if self.future:
            context = inputs[:, : self.problem.context_size]
            carried = inputs[:, self.problem.static - self.problem.action_size :]
            values.append(self.future.value(np.hstack([context, carried])))
        return np.asarray(sum(values))

    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q, with its offset, at each pair of an observation and an action."""
        return np.asarray(self.value(observations, self.problem.choices(observations, actions)) + self.offset)

    def states(self, observations: Array) -> States:
        """These observations, prepared for `maximum`."""
        feasible = self.problem.feasible(observations)
        inputs = self.problem.state_inputs(observations)
        return States(inputs, feasible, self.problem.guess(observations, feasible))

    def maximum(self, states: States) -> Array:
        """The paper's JQ: the maximum of Q over Γ(s). The maximisers go into `states.best`."""
        kinked = any(head and head.kinked for head in (*self.present, self.future))
        states.best, values = maximize(self.objective(states.inputs), states.feasible, states.best, kinked)
        return values

    def best_choices(self, observations: Array) -> Array:
        """The greedy choice in each state."""
        found = []
        for block in np.array_split(observations, len(observations) // BLOCK + 1):
            states = self.states(block)
            self.maximum(states)
            found.append(states.best)
        return np.concatenate(found)

    def objective(self, state_inputs: Array) -> Objective:
        """Q and its derivatives, as a function of the choice in each of these states."""
        static = self.problem.static
        present = [head.restricted(state_inputs) for head in self.present]
        future = self.future and self.future.restricted(state_inputs[:, : self.problem.context_size])

        def expand(rows: Array, choices: Array, smoothing: float) -> Expansion:
            parts = zip(*(head(rows, choices, smoothing) for head in present), strict=True)
            value, gradient, hessian = (functools.reduce(np.add, part) for part in parts)
            if future:
                more = future(rows, choices[:, static:], smoothing)
                value += more[0]
                gradient[:, static:] += more[1]
                hessian[:, static:, static:] += more[2]
            return value, gradient, hessian

        return expand
