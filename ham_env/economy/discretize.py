"""Finite chains for an AR(1) in log labour."""

from __future__ import annotations

import math

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import Number, Whole

STATES, SD, PERSISTENCE = Whole(2, 100), Number(0, 2), Number(-1, 1, "()")


def tauchen(states: int, sd: float, persistence: float) -> tuple[Array, Array]:
    """`labor` and `transition` for an AR(1) in logs, over ±3 `sd`, its long-run standard deviation.

    This is Tauchen's (1986) chain for `log e' = persistence * log e + ε`, with normal ε.

    Example::

        labor, transition = tauchen(7, sd=0.4, persistence=0.6)
        gym.make("Aiyagari-v0", labor=labor, transition=transition)
    """
    states, sd, persistence = _checked(states, sd, persistence)
    nodes = np.linspace(-3, 3, states)
    edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
    standardized = (edges - persistence * nodes[:, None]) / math.sqrt(2 * (1 - persistence**2))
    below, above = (0.5 * np.vectorize(math.erfc)(side * standardized) for side in (-1, 1))
    # Each tail from its own side, so that rounding loses neither.
    transition = np.where(standardized[:, :-1] > 0, -np.diff(above, axis=1), np.diff(below, axis=1))
    return np.exp(np.linspace(-3 * sd, 3 * sd, states)), transition


def rouwenhorst(states: int, sd: float, persistence: float) -> tuple[Array, Array]:
    """`labor` and `transition` that match the long-run `sd` and the persistence of log labour exactly.

    This is Rouwenhorst's (1995) chain for `log e' = persistence * log e + ε`. It suits a high persistence.

    Example::

        labor, transition = rouwenhorst(7, sd=0.5, persistence=0.97)
        gym.make("Aiyagari-v0", labor=labor, transition=transition)
    """
    states, sd, persistence = _checked(states, sd, persistence)
    # The state counts how many of `states - 1` independent switches are on.
    stay = (1 + persistence) / 2
    transition = np.empty((states, states))
    for on in range(states):
        row = np.ones(1)
        for switch in range(states - 1):
            row = np.convolve(row, [1 - stay, stay] if switch < on else [stay, 1 - stay])
        transition[on] = row
    return np.exp(np.linspace(-1, 1, states) * sd * math.sqrt(states - 1)), transition


def _checked(states: int, sd: float, persistence: float) -> tuple[int, float, float]:
    return (
        STATES("income_states", states),
        SD("income_sd", sd),
        PERSISTENCE("income_persistence", persistence),
    )
