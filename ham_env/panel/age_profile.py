"""The predictable part of log income: a smoothed regression on age, and one on controls such as education.

SciPy is imported where it is used, so that a panel without either does not load it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array

OLDEST = 120  # years. A greater age is taken as an error
MAX_CATEGORIES = 2000  # of a control
FEW_NUMBERS = 12  # up to so many distinct values of a control, each has its own effect
_SPLINE_PIECES = 6
_FEWEST_ROWS = 10  # at an age that counts as covered, unless most ages have as few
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
        logs: Each row's log income.
        weight: Each row's weight, which is 0 for a row that is left out.
        household: Each row's household, for the bootstrap.
        others: The other regressors, as a sparse matrix of shape (rows, regressors),
            which span a constant.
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
        return self._rows >= min(_FEWEST_ROWS, np.median(self._rows[self._rows > 0]) / 2)

    def effects(self, household_weights: Array | None = None) -> Array:
        """`f` at each of `ages`, with a mean of 0 over the rows.

        `household_weights` counts each household that many times, for a bootstrap.
        """
        gram, target = self._full_sample
        if household_weights is not None:
            gram, target = self._normal_equations(self.weight * household_weights[self.household])
        return np.linalg.solve(gram + self._penalty(self._smoothing), target)

    @property
    def trend_variation(self) -> float:
        """The share of the variance of age that the other regressors leave, to identify `f` by."""
        deviations = self.ages - np.average(self.age, weights=self.weight)
        total = self._mass @ deviations**2
        return float(deviations @ self._full_sample[0] @ deviations / total) if total > 1e-9 else 0.0

    def summary(self) -> dict[str, Any]:
        """At the covered ages: the rows, and the profile before smoothing (`data`) and after (`fitted`)."""
        gram, target = self._full_sample
        unsmoothed = np.linalg.solve(gram + self._penalty(1e-6 * self._smoothing), target)
        columns = {
            "ages": self.ages,
            "rows": self._rows,
            "data": np.exp(unsmoothed),
            "fitted": np.exp(self.effects()),
        }
        return {name: values[self.covered].tolist() for name, values in columns.items()}

    @cached_property
    def _index(self) -> Array:
        """Each row's position in `ages`."""
        return np.asarray(self.age - self.ages[0])

    @cached_property
    def _rows(self) -> Array:
        """The number of rows that count, at each of `ages`."""
        return np.bincount(self._index, self.weight > 0).astype(int)

    @cached_property
    def _mass(self) -> Array:
        """The rows' total weight at each of `ages`."""
        return np.bincount(self._index, self.weight)

    @cached_property
    def _full_sample(self) -> tuple[Array, Array]:
        return self._normal_equations(self.weight)

    def _penalty(self, smoothing: float) -> Array:
        """The quadratic form that penalises the roughness of `f`, of shape (ages, ages).

        It also holds the mean of `f` at 0, since the other regressors have a constant.
        """
        identity = np.eye(len(self.ages))
        differences = np.diff(identity, _ORDER, axis=0)
        anchor = np.outer(self._mass, self._mass) / self._mass.sum() + 1e-6 * identity
        return np.asarray(smoothing * differences.T @ differences + anchor)

    @cached_property
    def _smoothing(self) -> float:
        """The weight of the roughness penalty with the highest marginal likelihood."""
        gram, target = self._full_sample
        noise = max(np.cov(self.logs, aweights=self.weight, ddof=0).item(), 1e-6)
        noise *= self.weight @ self.weight / self.weight.sum()  # unequal weights leave fewer rows, in effect

        def log_likelihood(smoothing: float) -> Any:
            precision = gram + self._penalty(smoothing)
            fit = target @ np.linalg.solve(precision, target) / noise
            return fit + max(len(target) - _ORDER, 0) * np.log(smoothing) - np.linalg.slogdet(precision)[1]

        return float(max(noise / _ROUGHNESS**2, key=log_likelihood))

    def _normal_equations(self, weight: Array) -> tuple[Array, Array]:
        """X'WX and X'Wy for the dummies X of the ages, with the other regressors partialled out."""
        weighted = self.others.T.multiply(weight).tocsr()
        cross = np.column_stack([(weighted @ _dummies(self._index)).toarray(), weighted @ self.logs])
        explained = cross[:, :-1].T @ _least_squares(weighted @ self.others, cross)
        gram = np.diag(np.bincount(self._index, weight)) - explained[:, :-1]
        return gram, np.bincount(self._index, weight * self.logs) - explained[:, -1]


def control_effects(
    controls: list[Array], logs: Array, weight: Array, group: Array, households: int
) -> Array:
    """Each row's fitted effect of the controls, in a weighted regression with a constant for each `group`."""
    design, width = regressors(controls, group, households)
    weighted = design.T.multiply(weight).tocsr()
    target = weighted @ (logs - np.average(logs, weights=weight))
    # The blocks overlap, since each holds a constant. Any solution gives the same incomes after scaling.
    coefficients = _least_squares(weighted @ design, target[:, None])
    return np.ravel(design[:, :width] @ coefficients[:width])


def regressors(controls: list[Array], group: Array, households: int) -> tuple[Any, int]:
    """The sparse design matrix, and how many of its columns are the controls'. The groups' constants follow.

    A control of integers holds categories. One of floats gets a cubic spline, unless it has few values.
    """
    from scipy import sparse
    from scipy.interpolate import BSpline

    blocks = []
    for values in controls:
        distinct, codes = np.unique(values, return_inverse=True)
        # A large panel can afford an effect for each year of age, or for each numbered region.
        if values.dtype.kind != "f" or len(distinct) <= np.clip(households // 100, FEW_NUMBERS, 200):
            blocks.append(_dummies(codes))
        else:
            knots = np.unique(np.quantile(values, np.linspace(0, 1, _SPLINE_PIECES + 1)))
            blocks.append(BSpline.design_matrix(values, np.pad(knots, 3, mode="edge"), 3))
    constants = _dummies(group if group.max() < MAX_CATEGORIES else 0 * group)
    return sparse.hstack([*blocks, constants], format="csr"), sum(block.shape[1] for block in blocks)


def _dummies(codes: Array) -> Any:
    """A sparse matrix of shape (rows, codes), with a 1 in the column of each row's code."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _least_squares(gram: Any, targets: Array) -> Array:
    """Solve normal equations that may be singular, for each column of `targets`. `gram` is sparse."""
    from scipy import linalg

    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
    return np.asarray(linalg.lstsq(gram.toarray() / scale / scale.T, targets / scale, cond=1e-10)[0] / scale)
