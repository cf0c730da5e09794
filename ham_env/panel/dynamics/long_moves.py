"""Moves that span several periods, as evidence on the moves of one."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array

_ROUNDS, _TOLERANCE = 300, 1e-6


def spread_out(lengths: Array, moves: Array) -> Array:
    """The expected one-period moves behind `moves[i]`, which span `lengths[i]` periods.

    Expectation-maximisation finds the most likely transition matrix, taking the periods between as unseen.
    """
    if lengths.tolist() == [1]:
        return np.asarray(moves[0])
    # A move of k periods starts as one move and k - 1 stays, so that no move is invented that nobody made.
    stays = np.tensordot(lengths - 1, moves, 1)
    flows = moves.sum(axis=0) + np.diag(stays.sum(axis=0) + stays.sum(axis=1)) / 2
    for _ in range(_ROUNDS):
        transition = flows / np.maximum(flows.sum(axis=1, keepdims=True), 1e-300)
        powers = [np.eye(len(flows))]
        for _ in range(lengths[-1]):
            powers.append(powers[-1] @ transition)
        surprise = {k: seen / np.maximum(powers[k], 1e-200) for k, seen in zip(lengths, moves, strict=True)}
        ahead, slope = np.zeros_like(flows), np.zeros_like(flows)
        for k in range(lengths[-1], 0, -1):
            ahead = ahead @ transition.T + surprise.get(k, 0)
            slope += powers[k - 1].T @ ahead
        flows, before = transition * slope, flows
        if np.abs(flows - before).sum() <= _TOLERANCE * flows.sum():
            break
    return np.asarray(flows)
