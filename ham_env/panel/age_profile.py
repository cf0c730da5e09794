"""The age profile of income: a smoothed regression of log income on age."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array

OLDEST = 120  # years. A greater age is taken as an error
FEWEST_ROWS = 10  # at an age that counts as covered, unless most ages have as few
_ORDER = 3  # of the penalised differences, so that a quadratic hump is not flattened
_ROUGHNESS = np.geomspace(3e-4, 0.3, 13)  # the standard deviations of those differences that are tried


@dataclass(frozen=True, eq=False, repr=False)
class AgeProfile:
    """The effects `f` of each year of age, in the weighted regression

        log y[i, t] = f(age[i, t]) + others[i, t] @ b + residual

    The third differences of `f` are penalised (Whittaker-Henderson smoothing), so that thin ages borrow from
    their neighbours. The size of the penalty maximises the marginal likelihood.

    Attributes:
        age: Each row's age, in whole years.
        weight: Each row's weight, which is 0 for a row that is left out.
        others: A sparse matrix of the other regressors, which span a constant.
        working_ages: The youngest and the oldest age whose rows were kept.
    """

    age: Array
    logs: Array
    weight: Array
    household: Array
    others: Any
    working_ages: tuple[int, int]

    @cached_property
    def ages(self) -> Array:
        """Every age from the youngest row's to the oldest's."""
        return np.arange(self.age.min(), self.age.max() + 1)

    @cached_property
    def covered(self) -> Array:
        """Whether each of `ages` has enough rows to be estimated."""
        rows = self._rows
        return np.asarray(rows >= min(FEWEST_ROWS, np.median(rows[rows > 0]) / 2))

    def effects(self, household_weights: Array | None = None) -> Array:
        """At each of `ages`, with a mean of 0 over the rows. A bootstrap counts each household so often."""
        if household_weights is None:
            gram, target = self._full_sample
        else:
            gram, target = self._normal_equations(self.weight * household_weights[self.household])
        return self._solve(gram + self._smoothing * self._penalty, target)

    @property
    def trend_variation(self) -> float:
        """The share of the variance of age that the other regressors leave, to tell its effect by."""
        deviations = self.ages - np.average(self.age, weights=self.weight)
        total = self.weight @ deviations[self._index] ** 2
        return float(deviations @ self._full_sample[0] @ deviations / total) if total > 1e-9 else 0.0

    def summary(self) -> dict[str, Any]:
        """At the covered ages: the rows, and the profile before smoothing (`data`) and after (`fitted`)."""
        gram, target = self._full_sample
        raw, covered = self._solve(gram + 1e-6 * self._smoothing * self._penalty, target), self.covered
        return {
            "ages": self.ages[covered].tolist(),
            "rows": self._rows[covered].tolist(),
            "data": np.exp(raw[covered]).tolist(),
            "fitted": np.exp(self.effects()[covered]).tolist(),
        }

    @cached_property
    def _index(self) -> Array:
        return np.asarray(self.age - self.age.min())

    @cached_property
    def _rows(self) -> Array:
        return np.bincount(self._index[self.weight > 0], minlength=len(self.ages))

    @cached_property
    def _full_sample(self) -> tuple[Array, Array]:
        return self._normal_equations(self.weight)

    @cached_property
    def _penalty(self) -> Array:
        differences = np.diff(np.eye(len(self.ages)), _ORDER, axis=0)
        return np.asarray(differences.T @ differences)

    @cached_property
    def _smoothing(self) -> float:
        gram, target = self._full_sample
        # Unequal weights leave fewer rows, in effect.
        variance = max(np.cov(self.logs, aweights=self.weight, ddof=0).item(), 1e-6)
        variance *= self.weight @ self.weight / self.weight.sum()

        def log_likelihood(smoothing: float) -> float:
            precision = gram + smoothing * self._penalty
            determinant = np.linalg.slogdet(self._anchored(precision))[1]
            free = max(len(target) - _ORDER, 0)
            return float(
                target @ self._solve(precision, target) / variance + free * np.log(smoothing) - determinant
            )

        return float(max(variance / _ROUGHNESS**2, key=log_likelihood))

    def _normal_equations(self, weight: Array) -> tuple[Array, Array]:
        """Those of the ages' effects, with the other regressors partialled out."""
        from scipy import linalg, sparse

        rows, size = len(weight), len(self.ages)
        weighted = self.others.T.multiply(weight).tocsr()
        dummies = sparse.csr_array((np.ones(rows), self._index, np.arange(rows + 1)), shape=(rows, size))
        cross = np.column_stack([(weighted @ dummies).toarray(), weighted @ self.logs])
        gram = (weighted @ self.others).toarray()
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
        fitted = linalg.lstsq(gram / scale / scale.T, cross / scale, cond=1e-10)[0] / scale
        explained = cross[:, :-1].T @ fitted
        mass, totals = (np.bincount(self._index, each, size) for each in (weight, weight * self.logs))
        return np.diag(mass) - explained[:, :-1], totals - explained[:, -1]

    def _anchored(self, precision: Array) -> Array:
        """The other regressors hold a constant, so the effects' mean is set to 0."""
        mass = np.bincount(self._index, self.weight, len(self.ages))
        return np.asarray(precision + np.outer(mass, mass) / mass.sum() + 1e-6 * np.eye(len(mass)))

    def _solve(self, precision: Array, target: Array) -> Array:
        return np.asarray(np.linalg.solve(self._anchored(precision), target))
