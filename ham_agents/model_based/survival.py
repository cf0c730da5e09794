"""Estimating the probability of surviving each age, from the rows that end in death.

A few deaths an age are noisy, so each age's frequency is shrunk toward a smooth curve:

    mortality[j] = (deaths[j] + κ curve[j]) / (rows[j] + κ).

The curve is a logistic regression on a linear spline in age. The weight κ maximises the beta-binomial
likelihood, so a schedule with jumps keeps its frequencies. An age with no rows gets the curve alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import betaln, expit

from ham_agents.sample import Sample
from ham_env.checks import Array

PSEUDO_DEATHS = 0.5  # Jeffreys's prior, for all ages together: one for each would overstate mortality
_KNOTS = 6  # of the spline in age
_MOST_MORTALITY = 0.999  # every age must be reached


@dataclass(frozen=True)
class Lives:
    """At each age, the number of rows in which the household `survived`, and the number in which it `died`.

    The last age is left out, since the task says that nobody survives it.
    """

    survived: Array
    died: Array

    @classmethod
    def of(cls, sample: Sample, rows: Array | slice = slice(None)) -> Lives | None:
        """The counts in these rows of the sample, or None if households live for ever."""
        task = sample.task
        if not (ages := task.states.lifespan):
            return None
        age = task.entries(sample.observations[rows])[:, task.states.names.index("age")].astype(np.intp)
        counts = np.bincount(2 * age + sample.terminals[rows], minlength=2 * ages)
        return cls(*counts.reshape(ages, 2)[:-1].T.astype(float))

    def __add__(self, more: Lives) -> Lives:
        return Lives(self.survived + more.survived, self.died + more.died)

    @cached_property
    def survival(self) -> Array:
        """The estimated probability of surviving each age. It is 0 at the last."""
        return self._shrunk(*self._counts)

    def draw(self, rng: np.random.Generator) -> Array:
        """The same estimate, from a Bayesian bootstrap of the rows."""
        return self._shrunk(*rng.gamma(self._counts))

    @cached_property
    def unseen(self) -> Array:
        """The ages with no rows."""
        return np.flatnonzero(self.survived + self.died == 0)

    def note(self) -> str | None:
        """A warning that names the ages with no rows, or None if there are none."""
        if not len(self.unseen):
            return None
        runs = np.split(self.unseen, np.flatnonzero(np.diff(self.unseen) > 1) + 1)
        ages = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
        return (
            f"the data have no rows at age {ages}. Survival there is assumed to follow a smooth curve "
            "through the other ages' log odds of death"
        )

    @cached_property
    def _counts(self) -> Array:
        """`survived` and `died`, of shape (2, ages), with the prior spread over the ages like the rows."""
        rows = self.survived + self.died
        if np.count_nonzero(rows) < min(2, len(rows)):
            raise ValueError("survival cannot be estimated: the data need rows at two ages before the last")
        return np.asarray(np.array([self.survived, self.died]) + PSEUDO_DEATHS * rows / rows.sum())

    def _shrunk(self, survived: Array, died: Array) -> Array:
        """Survival at every age, from frequencies that are shrunk toward the curve."""
        mortality = (died + self._weight * self._curve(survived, died)) / (survived + died + self._weight)
        return np.append(1 - np.minimum(mortality, _MOST_MORTALITY), 0.0)

    @cached_property
    def _weight(self) -> float:
        """κ, from a grid. It is at most ten times the rows of an age, so the data can outweigh the curve."""
        curve = np.clip(self._curve(*self._counts), 1e-12, _MOST_MORTALITY)
        weights = np.geomspace(1e-3, 10, 40)[:, None] * np.max(self.survived + self.died)
        deaths = weights * curve  # the beta prior's two parameters, for each κ and age
        survivals = weights - deaths
        likelihood = betaln(deaths + self.died, survivals + self.survived) - betaln(deaths, survivals)
        return float(weights[likelihood.sum(axis=1).argmax(), 0])

    def _curve(self, survived: Array, died: Array) -> Array:
        """Mortality by age from the logistic regression. A light penalty holds back changes of slope."""
        basis = self._basis
        rows = survived + died
        size = basis.shape[1]
        bends, slopes = (np.diff(np.eye(size), order, axis=0) for order in (2, 1))
        penalty = bends.T @ bends + 0.01 * slopes.T @ slopes + 1e-9 * np.eye(size)
        theta = np.full(size, np.log((died.sum() + 1e-9) / (survived.sum() + 1e-9)))
        for _ in range(100):  # Newton's method
            mortality = expit(basis @ theta)
            hessian = (basis.T * rows * mortality * (1 - mortality)) @ basis + penalty
            step = np.linalg.solve(hessian, basis.T @ (died - rows * mortality) - penalty @ theta)
            theta += step / max(np.abs(step).max(), 1.0)
            if np.abs(step).max() < 1e-6:
                break
        return np.asarray(expit(basis @ theta))

    @cached_property
    def _basis(self) -> Array:
        """Hat functions over the ages that were seen, continued as lines beyond them."""
        ages = np.arange(len(self.died), dtype=float)
        seen = np.delete(ages, self.unseen)
        if len(seen) < 2:
            return np.ones((len(ages), 1))
        knots = np.pad(np.linspace(seen[0], seen[-1], min(_KNOTS, len(seen))), 1, mode="edge")
        return np.asarray(BSpline(knots, np.eye(len(knots) - 2), 1)(ages))
