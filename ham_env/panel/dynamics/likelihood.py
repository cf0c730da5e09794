"""The pairwise likelihood of log income as type + persistent level + transitory shock, and its maximisation.

Each component takes whole bins, so their sum is a convolution, and the cost does not grow with the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsv
from scipy.optimize import minimize

from ham_env.checks import Array
from ham_env.jit import kernel
from ham_env.panel.dynamics.variances import Variances

# A Dirichlet prior centred on the starting values. It keeps the chain irreducible.
_PRIOR_TRANSITIONS = 10.0  # pseudo-counts
_PRIOR_DRAWS = 1.0  # of a type, and of a shock
# Weights of the roughness penalty on the log probabilities of transitions, types and shocks.
_SMOOTHING = 10.0, 100.0, 0.01
# An unrestricted transition matrix can mimic types, so the likelihood identifies their variance only weakly.
# A penalty holds it within about this share of its moment estimate.
_TYPES_TOLERANCE = 0.01
_GRADIENT_TOLERANCE = 0.03  # in units of log-likelihood per standard error
_FLOOR_PERSISTENCE = 0.15  # P(floor | floor) must exceed P(floor | above) by this much to count as persistent
_MIN_VARIANCE = 0.25  # the least variance, in bins, that a discretised normal distribution can have


@dataclass(frozen=True, eq=False)
class Components:
    """The persistent level's transition matrix, and histograms of types and shocks, centred on 0 bins."""

    transition: Array
    types: Array
    shocks: Array

    @cached_property
    def shares(self) -> Array:
        """The levels' stationary distribution."""
        return np.asarray(np.maximum(self.fundamental.sum(axis=0), 0))

    @cached_property
    def fundamental(self) -> Array:
        """The chain's fundamental matrix, which gives the stationary distribution and its gradient."""
        return np.linalg.inv(np.eye(len(self.transition)) - self.transition + 1)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Log income on evenly spaced bins. `levels` of them, from `first` on, are the persistent level's values.

    A sum beyond either end counts for that end, as incomes below the floor do. The model's parameters are
    logits, in one vector: the rows of the transition matrix, then the types, then the shocks.

    Attributes:
        types: The number of bins in the histogram of types, which is odd.
        lags: Those at which pairs are counted.
    """

    bins: int
    first: int
    levels: int
    types: int
    lags: Array

    @property
    def shocks(self) -> int:
        """The number of bins in the histogram of shocks, which can reach any bin from any other."""
        return 2 * self.bins - 1

    def pack(self, transition: Array, types: Array, shocks: Array) -> Array:
        """One vector, in the order of the logits."""
        return np.concatenate([transition.ravel(), types, shocks])

    def unpack(self, logits: Array) -> Components:
        """The probabilities that these logits stand for."""
        transition, types, shocks = np.split(logits, [self.levels**2, self.levels**2 + self.types])
        return Components(softmax(transition.reshape(self.levels, -1)), softmax(types), softmax(shocks))

    def tables(self, components: Components) -> Array:
        """The probability of each pair, at [lag, earlier bin, later bin]."""
        emission = self._emission(components)
        return np.asarray(
            emission.T @ _add_types(self._level_pairs(components)[self.lags], components.types) @ emission
        )

    def likelihood(self, logits: Array, counts: Array, pseudo_counts: Array) -> tuple[float, Array]:
        """The log-likelihood of the pairs plus the log density of the Dirichlet prior, and its gradient."""
        components = self.unpack(logits)
        paths = self._level_pairs(components)
        emission = self._emission(components)
        joint = paths[self.lags]
        with_types = _add_types(joint, components.types)
        forward = with_types @ emission
        backward = with_types.transpose(0, 2, 1) @ emission
        tables = emission.T @ forward + 1e-100
        probabilities = self.pack(components.transition, components.types, components.shocks)
        value = np.vdot(counts, np.log(tables)) + pseudo_counts @ np.log(probabilities + 1e-100)

        # Reverse-mode differentiation of the steps above. d_x is the derivative of the value by x.
        d_tables = counts / tables
        d_emission = (forward @ d_tables.transpose(0, 2, 1) + backward @ d_tables).sum(axis=0)
        d_shocks = d_emission.ravel()[self._emission_index].sum(axis=0)
        d_paths = np.zeros_like(paths)
        d_paths[self.lags], d_types = _add_types_backward(
            joint, components.types, emission @ d_tables @ emission.T
        )
        for lag in range(len(paths) - 1, 0, -1):
            d_paths[lag - 1] += d_paths[lag] @ components.transition.T
        d_transition = paths[:-1].reshape(-1, self.levels).T @ d_paths[1:].reshape(-1, self.levels)
        d_transition += np.outer(components.shares, components.fundamental @ d_paths[0].diagonal())
        expected = self.pack(d_transition, d_types, d_shocks) * probabilities + pseudo_counts
        totals = np.bincount(self.distribution, expected)  # for the derivative of each distribution's softmax
        return float(value), expected - probabilities * totals[self.distribution]

    @cached_property
    def distribution(self) -> Array:
        """Which distribution each logit belongs to: a row of the transition matrix, types or shocks."""
        return np.repeat(np.arange(self.levels + 2), [*[self.levels] * self.levels, self.types, self.shocks])

    def _level_pairs(self, components: Components) -> Array:
        """The probability of two levels, at [lag, earlier level, later level], for every lag from 0."""
        paths = np.empty((self.lags[-1] + 1, self.levels, self.levels))
        paths[0] = np.diag(components.shares)
        for lag in range(1, len(paths)):
            paths[lag] = paths[lag - 1] @ components.transition
        return paths

    def _emission(self, components: Components) -> Array:
        """The probability of each bin (column), given the sum of type and level (row)."""
        rows = len(self._emission_index)
        probabilities = np.bincount(
            self._emission_index.ravel(), np.tile(components.shocks, rows), rows * self.bins
        )
        return probabilities.reshape(rows, self.bins)

    @cached_property
    def _emission_index(self) -> Array:
        """The bin of each type + level after each shock, as an index into the flattened emission matrix."""
        row = np.arange(self.levels + self.types - 1)[:, None]
        bins = self.first + row - self.types // 2 + offsets(self.shocks)
        return np.asarray(row * self.bins + np.clip(bins, 0, self.bins - 1))


def offsets(count: int) -> Array:
    """The shifts, in bins, that a histogram of types or shocks stands for."""
    return np.arange(count) - count // 2


def softmax(logits: Array) -> Array:
    """Probabilities along the last axis, none of them exactly 0."""
    probabilities = np.exp(np.maximum(logits - logits.max(axis=-1, keepdims=True), -60))
    return np.asarray(probabilities / probabilities.sum(axis=-1, keepdims=True))


@kernel
def _add_types(joint: Array, types: Array) -> Array:
    """From pairs of levels to pairs of type + level, by lag. A type shifts both of a pair alike."""
    lags, levels, _ = joint.shape
    result = np.zeros((lags, levels + len(types) - 1, levels + len(types) - 1))
    for lag in range(lags):
        for shift in range(len(types)):
            for i in range(levels):
                row = result[lag, shift + i, shift:]
                share = types[shift]
                for j in range(levels):
                    row[j] += share * joint[lag, i, j]
    return result


@kernel
def _add_types_backward(joint: Array, types: Array, d_result: Array) -> tuple[Array, Array]:
    """The derivatives by the arguments of `_add_types`, given the derivative by its result."""
    lags, levels, _ = joint.shape
    d_joint = np.zeros(joint.shape)
    d_types = np.zeros(len(types))
    for lag in range(lags):
        for shift in range(len(types)):
            for i in range(levels):
                row = d_result[lag, shift + i, shift:]
                share = types[shift]
                total = 0.0
                for j in range(levels):
                    d_joint[lag, i, j] += share * row[j]
                    total += joint[lag, i, j] * row[j]
                d_types[shift] += total
    return d_joint, d_types


@dataclass(frozen=True, eq=False)
class PenalizedLikelihood:
    """The objective of the hidden model: a pairwise likelihood with a prior and two penalties.

    Attributes:
        counts: The tables of pairs, scaled to sum to the rows, since the pairs share their rows.
        initial: The moment estimates of the variances, in bins.
    """

    lattice: Lattice
    counts: Array
    initial: Variances

    def maximize(self, origin: Array, steps: int) -> Array:
        """L-BFGS from these logits, preconditioned with an approximate Hessian."""
        factor = cholesky(self._hessian(origin), check_finite=False)

        def objective(step: Array) -> tuple[float, Array]:
            value, gradient = self._loss(origin + dtrsv(factor, step))
            return value, dtrsv(factor, gradient, trans=1)

        options = {"maxiter": steps, "ftol": 0, "gtol": _GRADIENT_TOLERANCE}
        found = minimize(objective, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=options)
        return np.asarray(origin + dtrsv(factor, found.x))

    @cached_property
    def start(self) -> Array:
        """Starting values: the logits of nearly normal components with the moment estimates' variances."""
        lattice = self.lattice
        initial = self.initial
        marginal = self.counts.sum(axis=(0, 1))
        if lattice.first < 0:  # incomes at the floor would pull the mean down
            marginal[0] *= 1e-6
        level = (
            lattice.first + np.arange(lattice.levels) - marginal @ np.arange(lattice.bins) / marginal.sum()
        )
        # Symmetric jumps, tilted toward the mean. This form keeps the variance however rare jumps are.
        rho = initial.persistence
        variance = max(initial.level, _MIN_VARIANCE)
        transition = _normal_logits(level - level[:, None], variance * (1 - rho**2) / rho)
        transition -= (level**2 - level[:, None] ** 2) / (2 * variance * (1 + rho))
        types = -(offsets(lattice.types) ** 2) / (2 * max(initial.types, _MIN_VARIANCE))
        shocks = _normal_logits(offsets(lattice.shocks), initial.shock)
        if lattice.first < 0:
            table = self.counts[self.counts.any(axis=(1, 2))][0]
            transition, shocks = _with_floor(softmax(transition), softmax(shocks), table, -lattice.first)
        return lattice.pack(transition, types, shocks)

    def _loss(self, logits: Array) -> tuple[float, Array]:
        """The penalties minus the log-likelihood, and the gradient."""
        value, gradient = self.lattice.likelihood(logits, self.counts, self._pseudo_counts)
        rough = self._roughness @ logits
        residual, slope = self._variance_residual(logits)
        return (logits @ rough + residual**2) / 2 - value, rough + residual * slope - gradient

    def _variance_residual(self, logits: Array) -> tuple[float, Array]:
        """The scaled distance of the types' variance from its moment estimate, and its gradient."""
        is_type = self.lattice.distribution == self.lattice.levels
        shares = softmax(logits[is_type])
        shifts = offsets(self.lattice.types)
        squares = (shifts - shares @ shifts) ** 2
        scale = _TYPES_TOLERANCE * max(self.initial.types, _MIN_VARIANCE)
        slope = np.zeros_like(logits)
        slope[is_type] = shares * (squares - shares @ squares) / scale
        return (shares @ squares - self.initial.types) / scale, slope

    def _hessian(self, logits: Array) -> Array:
        """An approximate Hessian, which gives the data a third of the complete-data information."""
        components = self.lattice.unpack(logits)
        draws = self.lattice.pack(
            components.shares[:, None] * components.transition, components.types, components.shocks
        )
        information = np.diag(self.counts.sum() * draws / 3 + self._pseudo_counts + 0.01)
        slope = self._variance_residual(logits)[1]
        return np.asarray(information + np.outer(slope, slope) + self._roughness)

    @cached_property
    def _roughness(self) -> sparse.csr_array:
        return _roughness(
            self.lattice.levels, self.lattice.types, self.lattice.shocks, self.lattice.first < 0
        )

    @cached_property
    def _pseudo_counts(self) -> Array:
        """The parameters of the Dirichlet prior, one for each logit."""
        components = self.lattice.unpack(self.start)
        transition = _PRIOR_TRANSITIONS * components.transition / self.lattice.levels
        return self.lattice.pack(
            transition, _PRIOR_DRAWS * components.types, _PRIOR_DRAWS * components.shocks
        )


def _normal_logits(deviations: Array, variance: float) -> Array:
    """Log probabilities of a normal distribution, with exponential tails so that the fit can find jumps."""
    if variance < _MIN_VARIANCE:  # nearly all of it then comes from steps of one bin
        variance = 1 / (2 * np.log(2 / max(variance, 0.01)))
    squares = deviations**2 / variance
    return np.asarray(np.logaddexp(-squares / 2, -np.sqrt(squares) - 5))


def _with_floor(transition: Array, shocks: Array, table: Array, below: int) -> tuple[Array, Array]:
    """Logits of transitions and shocks that reach the floor about as often as the pairs in `table` do.

    They do so by a shock or, if the floor is persistent, by a spell at the lowest level. `below` is the
    number of levels under the floor.
    """
    table = table + 1e-8 * table.sum()
    stay = table[0, 0] / table[0].sum()
    enter = table[1:, 0].sum() / table[1:].sum()
    if stay < enter + _FLOOR_PERSISTENCE:
        shocks[:3] += enter / 3
    else:
        exits = np.append(np.zeros(below + 1), table[0, 1:])[: len(transition)] + 1e-3 * table[0].sum()
        transition[0] = (1 - stay) * exits / exits.sum()
        transition[:, 0] = np.append(stay, np.full(len(transition) - 1, enter))
    return np.log(transition), np.log(shocks)


@cache
def _roughness(levels: int, types: int, shocks: int, spells: bool) -> sparse.csr_array:
    """The roughness penalty, as a quadratic form in the logits.

    It asks that the histograms be smooth, and that a jump's probability vary smoothly with the level. With
    `spells` at the floor, the lowest level is exempt.
    """
    before, at, after = (sparse.eye(levels - 2 - spells, levels, spells + k) for k in range(3))
    differences = [sparse.kron(before, before) - 2 * sparse.kron(at, at) + sparse.kron(after, after)]
    differences += [sparse.csr_array(np.diff(np.eye(count), 3, axis=0)) for count in (types, shocks)]
    forms = [weight * each.T @ each for weight, each in zip(_SMOOTHING, differences, strict=True)]
    return sparse.csr_array(sparse.block_diag(forms))
