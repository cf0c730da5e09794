"""When CFQI's iteration may end, and whether it has diverged."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ham_agents.cfqi.backups import Log
from ham_agents.cfqi.iteration import Backup, fitted_q_iteration
from ham_agents.cfqi.q_function import FittedQ
from ham_agents.learner import Iteration, Metrics
from ham_env.checks import Array, ConvergenceWarning


def until_converged(
    q: FittedQ,
    public: Any,
    log: Log | None,
    backups: Iterable[Backup],
    tolerance: float,
    horizon: int | None = None,
) -> Iterator[Iteration]:
    """Run Algorithm 2 on `q`, and say after each iteration whether it may end.

    `public` is the form of Q that the learner holds. A finite `horizon` is the most iterations.
    """
    discount = q.problem.discount
    conclude = partial(check_divergence, q, log) if log else dict
    # Only the sampled backup with smooth heads has two of them.
    floor = NoiseFloor(discount * (1 - log.terminals.mean()), tolerance) if log and q.present[1:] else None
    previous: Array | float = np.inf
    for count, targets in enumerate(fitted_q_iteration(q, backups), 1):
        change = float(np.abs(targets - previous).max())
        previous = targets
        converged = count >= horizon if horizon else change <= tolerance * (1 - discount) * spread(targets)
        converged = bool(converged or (floor and floor.reached(targets)))
        yield Iteration(public, change, converged, not horizon and discount**count <= tolerance, conclude)


def spread(targets: Array) -> float:
    """The median distance of the targets from their median."""
    return float(np.median(np.abs(targets - np.median(targets))))


class NoiseFloor:
    """Tells when the sampled backup's targets move only as each refit follows other noise.

    They never stop doing that. But over half an effective horizon, the contraction shrinks any real change by
    over a third. So iteration may end when the mean change over such a span is small, or no longer shrinks.
    """

    def __init__(self, discount: float, tolerance: float) -> None:
        self.span = max(math.ceil(0.5 / (1 - discount)), 5)
        self.tolerance = tolerance
        self.count = 0
        self.targets: Array | float = np.inf  # at the end of the last span
        self.change = np.inf  # over that span

    def reached(self, targets: Array) -> bool:
        """Take one iteration's targets."""
        self.count += 1
        if self.count % self.span:
            return False
        before, self.change = self.change, float(np.abs(targets - self.targets).mean())
        self.targets = targets
        allowed = self.tolerance * spread(targets)
        return self.change <= 2 * allowed or 0.8 * before < self.change <= 20 * allowed


def check_divergence(q: FittedQ, log: Log) -> Metrics:
    """Warn if Q has values that no policy could earn, or predicts its own targets worse than a constant."""
    some = np.random.default_rng(0).permutation(len(log.rewards))[:300]
    discount = q.problem.discount
    values = q.maximum(q.states(log.next_observations[some])) + q.offset
    targets = log.rewards[some] + discount * values * ~log.terminals[some]
    residuals = targets - q.value_at(log.inputs[some]) - q.offset
    fits = np.median(np.abs(residuals)) <= np.ptp(np.quantile(targets, [0.1, 0.9])) + 1e-6 * abs(targets[0])
    # A value is an average reward over 1 - γ. After a terminal state, the reward is 0.
    earned = np.append(log.rewards, [0.0] * log.mortal)
    margin = np.ptp(np.quantile(earned, [0.1, 1])) + 1e-6 * abs(earned[0])
    average = np.median(values) * max(1 - discount, 1 / len(earned))
    if not (fits and earned.min() - margin <= average <= earned.max() + margin):
        warnings.warn(
            "CFQI has diverged: Q does not fit its own Bellman targets, or is beyond what the logged rewards "
            "could add up to, so the policy may be inaccurate. Try more data or another head, and check that "
            "the problem is concave",
            ConvergenceWarning,
            stacklevel=6,
        )
    return {}
