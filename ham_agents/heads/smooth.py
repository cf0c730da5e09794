"""Smooth heads that are concave in some inputs, and depend freely on the others, the context.

A feature is 1, a standardised input, or a hinge max(c - knot, 0) in an input c of the context. A term is the
product of two features, and a unit is a weighted sum of terms. Only one factor of a term may be an input
outside the context, so each unit is affine in those inputs.
"""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ham_agents.heads.base import Expansion, Head, Objective, mean_and_spread
from ham_agents.heads.least_squares import FIRST_DAMPING, LeastSquares, Tail
from ham_env import checks
from ham_env.checks import Array

Data = tuple[Array, Array, Array]  # inputs, standardised targets and weights
STEPS_A_ROUND = 20  # the steps taken on one batch of rows
_KNOTS = 6  # for each input of the context
_BATCH = 1500  # the rows in an early step
_MOST_ROWS = 20_000  # the rows in a last step
# Two levels of the mean error, over the targets' spread.
_EXACT = 5e-6  # near the rounding of float32 inputs, so training stops
_CLOSE = 2e-4  # not worth another attempt


class SmoothHead(Head):
    """A concave function g of units that are affine in x, with coefficients that depend on a context c:

        f(c, x) = g(A(c) x + b(c)).

    It is concave in x whatever its weights. A subclass supplies g. The coefficients start as constants, and
    the intercepts as linear in c. The fit then adds, by forward selection, the terms that the residuals
    call for: slopes that vary with c, products of its inputs, and linear splines in each.

    Args:
        context: How many of the first inputs are the context.
        units: The size of g. By default it grows with the number of inputs.
        steps: The most Levenberg-Marquardt steps in an attempt, after those that choose its start.
        attempts: The most fits from new starting points, of which the best is kept.
        noisy: Whether the targets have noise, whose mean is wanted. The loss is then the square, with a ridge
            penalty. Otherwise it is Huber's, which fits most rows closely and lets a few go.
        warm_start: Start each `fit` from the last one, and stop when a step gains little.
        seed: For the random choices in fitting.
    """

    STEPS: ClassVar[int]  # the default of `steps`
    ATTEMPTS: ClassVar[int]  # the default of `attempts`
    STARTS: ClassVar[int]  # the starting points in each attempt. Each gets a few steps, and the best goes on

    # A fit sets these, which files store:
    #   centre, scale  (inputs,)       the mean and the spread that standardise each input
    #   knots          (knots, 2)      each hinge's input of the context, and its standardised knot
    #   terms          (terms, 2)      the indices of each term's two features
    #   weights        (units, terms)
    #   shape          (parameters,)   the shape parameters of g
    #   output         (2,)            the level and the size in f = level + size * g

    def __init__(
        self,
        context: int = 0,
        units: int | None = None,
        steps: int | None = None,
        attempts: int | None = None,
        noisy: bool = False,
        warm_start: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(warm_start=warm_start, seed=seed)
        self.context = checks.integer("context", context, 0, 100)
        self.units = None if units is None else checks.integer("units", units, 1, 256)
        self.steps = self.STEPS if steps is None else checks.integer("steps", steps, 1, 10**6)
        self.attempts = self.ATTEMPTS if attempts is None else checks.integer("attempts", attempts, 1, 1000)
        self.noisy = checks.flag("noisy", noisy)
        self._warm_fits = 0  # since the last fit from scratch
        self._spread = 0.0  # of the last targets

    @abstractmethod
    def initial(self, trend: Array, start: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Starting point number `start`: the units' weights on 1 and the standardised x, and g's shape.

        The weights have shape (units, len(trend)). `trend` holds the weights of an affine function that rises
        with the targets, from 0 to about 1.
        """

    @abstractmethod
    def outer(self, sums: Array, shape: Array) -> Array:
        """g with the parameters `shape`, at the units' values `sums`, of shape (units, rows)."""

    @abstractmethod
    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]:
        """g, its derivatives in the sums (units, rows), and those in `shape` (parameters, rows)."""

    @abstractmethod
    def outer_expansion(self, sums: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """g, with its gradient (d, rows) and its Hessian (d, d, rows) in d inputs.

        `slopes` are the derivatives of the sums in those inputs, of shape (d, units, rows).
        """

    def value(self, X: Array) -> Array:
        blocks = np.array_split(X, len(X) // 4096 + 1)
        values = [self.outer(self.weights @ self._design(block, self.terms), self.shape) for block in blocks]
        return np.asarray(self.output[0] + self.output[1] * np.concatenate(values))

    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        return self.restricted(X[:, :-last])(np.arange(len(X)), X[:, -last:], smoothing)

    def restricted(self, fixed: Array) -> Objective:
        """For each row of `fixed`, which holds the first inputs, the function of the other inputs."""
        # The units are affine in the free inputs. Their coefficients are found once, since a search comes
        # back to the same rows many times.
        free = range(fixed.shape[1], self._fitted_inputs())
        features = self._features(np.pad(fixed, ((0, 0), (0, len(free)))))
        left, right = self.terms.T
        intercepts = self.weights @ (features[left] * features[right])
        slopes = np.array(
            [self.weights[:, right == 1 + k] @ features[left[right == 1 + k]] / self.scale[k] for k in free]
        )
        level, size = self.output

        def expand(rows: Array, points: Array, _: float) -> Expansion:
            row_slopes = slopes.take(rows, axis=2)
            sums = intercepts.take(rows, axis=1) + np.einsum("dun,nd->un", row_slopes, points)
            value, gradient, hessian = self.outer_expansion(sums, row_slopes)
            return level + size * value, size * gradient.T, size * hessian.transpose(2, 0, 1)

        return expand

    def coefficient(self, regressor: Array, X: Array, y: Array, weights: Array) -> tuple[float, float]:
        """The coefficient of `regressor` if it joined the last fit, of `y` on `X`, and its standard error."""
        size = self.output[1] or 1.0
        rows = slice(_MOST_ROWS)
        problem = self._problem((X, (y - self.output[0]) / size, weights), rows)
        return problem.coefficient(regressor[rows] / size)

    def arrays(self) -> dict[str, Array]:
        names = ("centre", "scale", "knots", "terms", "weights", "shape", "output")
        return {name: np.ravel(getattr(self, name)).astype(float) for name in names}

    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        flat = {name: np.asarray(values, float).ravel() for name, values in arrays.items()}
        self.centre, self.scale, self.shape, self.output = (
            checks.array(name, flat[name], 1) for name in ("centre", "scale", "shape", "output")
        )
        self.knots = flat["knots"].reshape(-1, 2)
        self.terms = flat["terms"].reshape(-1, 2).astype(np.intp)
        self.weights = checks.array("weights", flat["weights"].reshape(-1, len(self.terms)), 2)
        self.inputs = len(self.centre)
        weights, shape = self.initial(np.ones(1 + self.inputs - self.context), 0, np.random.default_rng(0))
        if (
            not self._possible_terms().issuperset(map(tuple, self.terms))
            or (len(weights), len(shape)) != (len(self.weights), len(self.shape))
            or self.output[1] < 0
        ):
            raise ValueError(f"the arrays are not those of a concave {self.kind} head")

    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        checks.integer(
            "context, which must leave an input to be concave in,", self.context, 0, X.shape[1] - 1
        )
        spread: Any = y.std() if np.ptp(y) else 0.0
        warm = warm and self._spread / 10 < spread < 10 * self._spread  # else the last fit is no guide
        self._spread = spread
        self._warm_fits = self._warm_fits + 1 if warm else 0
        rng = np.random.default_rng([self.seed, self._warm_fits])
        if warm:
            self._rescale(X, y, weights)
        else:
            self._standardise(X, y, weights)
        y = (y - self.output[0]) / (self.output[1] or 1.0)
        self._tail = None if self.noisy else Tail(y)
        data = X, y, weights
        rows = rng.permutation(len(y))[:_MOST_ROWS]
        if warm:
            if self._warm_fits < 8 or self._warm_fits % 8 == 0:  # the terms settle early
                self._add_terms(data, rows)
            # A step that fits noise gains a few rows' worth of the loss.
            self._problem(data, rows).descend(10, 20 / len(rows) if self.noisy else 0.3)
        elif self.output[1] == 0:  # constant targets, which any weights fit
            self._initialise(np.zeros(1 + X.shape[1] - self.context), 0, rng)
        else:
            self._search(data, rng)
            self._problem(data, rows).descend(15, 0.05)

    def _standardise(self, X: Array, y: Array, weights: Array) -> None:
        """Set the units of the inputs and the output, the knots, and the first terms."""
        self.centre = X.mean(axis=0)
        spread = X.std(axis=0)
        self.scale = np.where(spread > 1e-9 * np.abs(self.centre), spread, 1.0)
        self.output = np.array(mean_and_spread(y, weights))
        knots = []  # at evenly spaced ranks of the distinct values, without the two ends
        for k in range(self.context):
            inner = np.unique((X[:, k] - self.centre[k]) / self.scale[k])[1:-1]
            middles = (np.arange(_KNOTS) + 0.5) / _KNOTS * len(inner)
            knots += [(k, knot) for knot in np.unique(inner[middles.astype(int)] if len(inner) else [])]
        self.knots = np.reshape(knots, (-1, 2))
        context, concave, _ = self._feature_groups()
        slopes = itertools.product(context, concave) if len(concave) <= 3 and not self.noisy else ()
        self.terms = np.array([*itertools.product([0], (0, *context, *concave)), *slopes])

    def _rescale(self, X: Array, y: Array, weights: Array) -> None:
        """Shift and stretch the last fit, by a regression of the new targets on it."""
        old = self.value(X)
        before, after = np.average([old, y], axis=1, weights=weights)
        variation = weights @ (old - before) ** 2 + 1e-300
        gain = np.clip(weights @ ((old - before) * (y - after)) / variation, 0.1, 10.0)
        self.output = np.array([after + gain * (self.output[0] - before), gain * self.output[1]])

    def _search(self, data: Data, rng: np.random.Generator) -> None:
        """Fit from scratch. The loss has poor local minima, so a fit that is not close is attempted again."""
        X, y, _ = data
        # With noise, errors are not on a log scale, and a head that dives at one outlying row could not
        # recover. So the starts then see the rows that lie furthest out.
        outlying = np.argsort(-np.abs((X - self.centre) / self.scale).max(axis=1))[: 50 * self.noisy]
        trend = self._trend(X, y)
        first_terms = self.terms
        attempts = []
        for _ in range(self.attempts):
            self.terms = first_terms
            rows = rng.permutation(len(y))[:_BATCH]
            problem = self._problem(data, np.append(rows[: _BATCH * 2 // 3], outlying))
            starts = []
            for start in range(self.STARTS):
                self._initialise(trend, start, rng)
                problem.descend(min(self.steps, 30))
                starts.append(self._snapshot(data))
            self._keep_best(starts)
            self._pretrain(data, rows, rng)
            self._train(data, self.steps, rng)
            attempts.append(self._snapshot(data))
            if attempts[-1][0] < _CLOSE:
                break
        self._keep_best(attempts)

    def _snapshot(self, data: Data) -> tuple[Any, ...]:
        """The mean error, and then all that training changes."""
        return self._errors(data).mean(), self.terms, self.weights, self.shape, self.damping

    def _keep_best(self, snapshots: list[tuple[Any, ...]]) -> None:
        _, self.terms, self.weights, self.shape, self.damping = min(snapshots, key=lambda each: each[0])

    def _trend(self, X: Array, y: Array) -> Array:
        """The `trend` of `initial`, from a linear regression of the targets' ranks on the terms."""
        design = self._design(X, self.terms)
        ranks = np.argsort(np.argsort(y)) / len(y)
        trend = np.linalg.solve(design @ design.T + 1e-6 * len(y) * np.eye(len(design)), design @ ranks)
        affine = self._affine_terms()
        heights = trend[affine] @ design[affine]
        trend[0] -= heights.min()
        return np.asarray(trend[affine] / (np.ptp(heights) or 1.0))

    def _initialise(self, trend: Array, start: int, rng: np.random.Generator) -> None:
        """Go to a starting point of `initial`, in which the context has no effect."""
        weights, self.shape = self.initial(trend, start, rng)
        self.weights = np.zeros((len(weights), len(self.terms)))
        self.weights[:, self._affine_terms()] = weights
        self.damping = FIRST_DAMPING

    def _pretrain(self, data: Data, rows: Array, rng: np.random.Generator) -> None:
        """Any stage that a subclass needs between its start and `_train`. `rows` are a random batch."""

    def _train(self, data: Data, steps: int, rng: np.random.Generator) -> None:
        """Rounds of steps, each on a new batch of rows, until the fit is exact or has stalled."""
        history: list[float] = []
        for done in range(0, steps, STEPS_A_ROUND):
            errors = self._errors(data)
            history.append(errors.mean())
            if history[-1] < _EXACT or (len(history) > 4 and min(history[-3:]) > 0.75 * min(history[:-3])):
                break
            # Rows that fit badly are drawn more often, and count for less when they are.
            chance = 1 + np.minimum(errors / history[-1], 20)
            batch = _MOST_ROWS if self.noisy else max(_BATCH, 5 * self.weights.size)
            chance = np.minimum(chance * batch / chance.sum(), 1.0)
            rows = np.flatnonzero(rng.random(len(chance)) < chance)
            counts = 1 / chance[rows]
            self._add_terms(data, rows, counts)
            self._problem(data, rows, counts).descend(min(STEPS_A_ROUND, steps - done))

    def _add_terms(self, data: Data, rows: Array, counts: Array | float = 1.0) -> None:
        """Add any terms that the residuals in these rows call for, with weights of 0."""
        unused = np.array(sorted(self._possible_terms().difference(map(tuple, self.terms))))
        if len(unused):
            chosen = self._problem(data, rows, counts).useful_terms(self._design(data[0][rows], unused))
            self.terms = np.vstack([self.terms, unused[chosen]])
            self.weights = np.pad(self.weights, ((0, 0), (0, len(chosen))))

    def _errors(self, data: Data) -> Array:
        """The size of every row's weighted residual."""
        blocks = np.array_split(np.arange(len(data[1])), len(data[1]) // 4096 + 1)
        return np.concatenate([self._problem(data, rows).errors() for rows in blocks])

    def _problem(self, data: Data, rows: Array | slice, counts: Array | float = 1.0) -> LeastSquares:
        """The fit of the present terms to these rows, each of which stands for `counts` rows."""
        X, y, weights = (each[rows] for each in data)
        return LeastSquares(
            self, self._design(X, self.terms), y, weights, np.full(len(y), counts), self._tail
        )

    def _feature_groups(self) -> list[Array]:
        """The indices of the features that are the context, the concave inputs, and the hinges."""
        inputs = len(self.centre)
        return np.split(1 + np.arange(inputs + len(self.knots)), [self.context, inputs])

    def _affine_terms(self) -> Array:
        """The indices of the terms that are 1 and the concave inputs. The first terms follow the features."""
        return np.append(0, self._feature_groups()[1])

    def _possible_terms(self) -> set[tuple[int, int]]:
        """Pairs of features. The first depends on the context alone, so their product is affine in x."""
        context, concave, hinges = self._feature_groups()
        return {
            *itertools.product([0], context),
            *itertools.combinations(context, 2),
            *itertools.product(context, concave),
            *itertools.product((0, *hinges), (0, *concave)),
        }

    def _features(self, X: Array) -> Array:
        """A row for 1, one for each standardised input, and one for each knot's hinge."""
        inputs = ((X - self.centre) / self.scale).T
        hinges = np.maximum(inputs[self.knots[:, 0].astype(np.intp)] - self.knots[:, 1:], 0.0)
        return np.vstack([inputs[0] ** 0, inputs, hinges])

    def _design(self, X: Array, terms: Array) -> Array:
        """The value of each of these terms at each row of `X`, of shape (terms, rows)."""
        features = self._features(X)
        return np.asarray(features[terms[:, 0]] * features[terms[:, 1]])
