"""Smooth heads that are concave in some inputs, and depend freely on the others, the context."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ham_agents.heads.base import Expansion, Head, Objective
from ham_agents.heads.least_squares import FIRST_DAMPING, LeastSquares, Tail
from ham_env import checks
from ham_env.checks import Array

Data = tuple[Array, Array, Array]  # inputs, standardised targets and weights
_KNOTS = 6  # for each input of the context
_STEPS_A_ROUND = 20
_BATCH, _MOST_ROWS = 1500, 20_000  # rows in an early step, and in a last one
# Mean errors over the targets' spread: near the rounding of float32 inputs, and not worth another attempt.
_EXACT, _CLOSE = 5e-6, 2e-4


class Affine(NamedTuple):
    """Each unit's affine function of a few inputs, for rows whose other inputs are fixed."""

    intercepts: Array  # (units, rows)
    slopes: Array  # (inputs, units, rows)

    def take(self, rows: Array) -> Affine:
        return Affine(self.intercepts.take(rows, axis=1), self.slopes.take(rows, axis=2))

    def at(self, points: Array) -> Array:
        return np.asarray(self.intercepts + np.einsum("dun,nd->un", self.slopes, points))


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

    STEPS: ClassVar[int]  # by default, as are the attempts
    ATTEMPTS: ClassVar[int]
    STARTS: ClassVar[int]  # in each attempt. They get a few steps, and the best goes on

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
        self._damping, self._fits, self._spread = FIRST_DAMPING, 0, 0.0

    @abstractmethod
    def initial(self, trend: Array, start: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Weights on 1 and the standardised x, a row a unit, and g's own parameters.

        `trend` holds those of an affine function that rises with the targets, from 0 to about 1.
        """

    @abstractmethod
    def outer(self, sums: Array, shape: Array) -> Array:
        """g with the parameters `shape`, where `sums` has a row for each unit."""

    @abstractmethod
    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]:
        """g, and its derivatives in the sums and in the parameters."""

    @abstractmethod
    def outer_expansion(self, sums: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """g, and its gradient and Hessian in inputs that move the sums by `slopes`. Rows come last."""

    def sleeps(self) -> bool:
        """Whether some units start without effect, until the others have found the broad shape."""
        return False

    def wake(self, sums: Array, deltas: Array) -> None:
        """Give them some. `deltas` are the derivatives of the residuals in the sums, over their norm."""

    def value(self, X: Array) -> Array:
        blocks = np.array_split(X, len(X) // 4096 + 1)
        values = [self.outer(self.weights @ self._design(block, self.terms), self.shape) for block in blocks]
        return np.asarray(self.output[0] + self.output[1] * np.concatenate(values))

    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        return self.expand_at(self.given(X[:, :-last]), X[:, -last:])

    def restricted(self, fixed: Array) -> Objective:
        units = self.given(fixed)  # once, since a search comes back to the same rows many times
        return lambda rows, points, _: self.expand_at(units.take(rows), points)

    def given(self, first: Array, last: Array | None = None) -> Affine:
        """The units as functions of the inputs between the `first` ones and any `last` ones."""
        last = first[:, :0] if last is None else last
        free = range(first.shape[1], self._fitted_inputs() - last.shape[1])
        features = self._features(np.hstack([first, np.zeros((len(first), len(free))), last]))
        left, right = self.terms.T
        slopes = [
            self.weights[:, right == 1 + k] @ features[left[right == 1 + k]] / self.scale[k] for k in free
        ]
        return Affine(self.weights @ (features[left] * features[right]), np.array(slopes))

    def expand_at(self, affine: Affine, points: Array) -> Expansion:
        """The value, the gradient and the Hessian at these values of the inputs that were left free."""
        value, gradient, hessian = self.outer_expansion(affine.at(points), affine.slopes)
        level, size = self.output
        return level + size * value, size * gradient.T, size * hessian.transpose(2, 0, 1)

    def slope_on(self, extra: Array, X: Array, y: Array, weights: Array) -> tuple[float, float]:
        """The coefficient that one more linear term would get in the last fit, and its standard error."""
        size, rows = self.output[1] or 1.0, np.arange(min(len(y), _MOST_ROWS))
        problem = self._problem((X, (y - self.output[0]) / size, weights), rows)
        return problem.slope_on(extra[rows] / size, self.weights, self.shape)

    def describe(self) -> dict[str, Any]:
        names = ("context", "units", "steps", "attempts", "noisy", "warm_start", "seed")
        return {"kind": self.kind, "settings": {name: getattr(self, name) for name in names}}

    def arrays(self) -> dict[str, Array]:
        names = ("centre", "scale", "knots", "terms", "weights", "shape", "output")
        return {name: np.ravel(getattr(self, name)).astype(float) for name in names}

    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        flat = {name: np.asarray(values, float).ravel() for name, values in arrays.items()}
        self.centre, self.scale, self.shape, self.output = (
            checks.array(name, flat[name], 1) for name in ("centre", "scale", "shape", "output")
        )
        self.knots, self.terms = flat["knots"].reshape(-1, 2), flat["terms"].reshape(-1, 2).astype(np.intp)
        self.weights = checks.array("weights", flat["weights"].reshape(-1, len(self.terms)), 2)
        self.inputs = len(self.centre)
        weights, shape = self.initial(np.ones(1 + self.inputs - self.context), 0, np.random.default_rng(0))
        if (
            not set(map(tuple, self.terms.tolist())) <= set(self._possible_terms())
            or (len(weights), len(shape)) != (len(self.weights), len(self.shape))
            or self.output[1] < 0
        ):
            raise ValueError(f"the arrays are not those of a concave {self.kind} head")

    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        checks.integer(
            "context, which must leave an input to be concave in,", self.context, 0, X.shape[1] - 1
        )
        spread = float(np.std(y)) if np.ptp(y) else 0.0
        warm = (
            warm and self._spread / 10 < spread < 10 * self._spread
        )  # or the last fit was of something else
        self._spread = spread
        self._fits = self._fits + 1 if warm else 0
        rng = np.random.default_rng([self.seed, self._fits])
        if warm:
            self._rescale(X, y, weights)
        else:
            self._standardise(X, y, weights)
        y = (y - self.output[0]) / (self.output[1] or 1.0)
        self._tail = None if self.noisy else Tail.of(y)
        data = X, y, weights
        rows = rng.permutation(len(y))[:_MOST_ROWS]
        if warm:
            enough = 20 / len(rows) if self.noisy else 0.3  # a step that fits noise gains a few rows' worth
            self._improve(data, rows, 10, select=self._fits < 8 or self._fits % 8 == 0, enough=enough)
        elif self.output[1] == 0:
            self._initialise(np.zeros(1 + X.shape[1] - self.context), 0, rng)
        else:
            self._search(data, rng)
            self._improve(data, rows, 15, select=False, enough=0.05)

    def _standardise(self, X: Array, y: Array, weights: Array) -> None:
        """Set the units of the inputs and the output, the knots, and the first terms."""
        self.centre, spread = X.mean(axis=0), X.std(axis=0)
        self.scale = np.where(spread > 1e-9 * np.abs(self.centre), spread, 1.0)
        level = float(weights @ y / len(y))
        self.output = np.array([level, math.sqrt(weights @ (y - level) ** 2 / len(y)) if np.ptp(y) else 0.0])
        knots = []
        for k in range(self.context):
            inner = np.unique((X[:, k] - self.centre[k]) / self.scale[k])[1:-1]
            middles = (np.arange(_KNOTS) + 0.5) / _KNOTS * len(inner)
            knots += [(k, knot) for knot in np.unique(inner[middles.astype(int)] if len(inner) else [])]
        self.knots = np.reshape(knots, (-1, 2))
        context, concave = range(1, 1 + self.context), range(1 + self.context, 1 + X.shape[1])
        slopes = itertools.product(context, concave) if len(concave) <= 3 and not self.noisy else ()
        self.terms = np.array([*((0, j) for j in range(1 + X.shape[1])), *slopes])

    def _rescale(self, X: Array, y: Array, weights: Array) -> None:
        """Shift and stretch the last fit to the new targets."""
        old = self.value(X)
        before, after = np.average([old, y], axis=1, weights=weights)
        variation = weights @ (old - before) ** 2 + 1e-300
        gain = np.clip(weights @ ((old - before) * (y - after)) / variation, 0.1, 10.0)
        self.output = np.array([after + gain * (self.output[0] - before), gain * self.output[1]])

    def _search(self, data: Data, rng: np.random.Generator) -> None:
        """The loss has poor local minima, so a fit that is not close is attempted again."""
        first_terms, tried = self.terms, []
        # Without a log scale for errors, a head that dives at one outlying row could not recover from it.
        outlying = np.argsort(-np.abs((data[0] - self.centre) / self.scale).max(axis=1))[: 50 * self.noisy]
        for _ in range(self.attempts):
            self.terms, rows = first_terms, rng.permutation(len(data[1]))[:_BATCH]
            self._choose_start(data, np.append(rows[: _BATCH * 2 // 3], outlying), rng)
            if self.sleeps():
                self._train(data, 2 * _STEPS_A_ROUND, rng)
                self.wake(*self._problem(data, rows).sensitivities(self.weights, self.shape))
                self._damping = 1e-6
            self._train(data, self.steps, rng)
            tried.append((self._errors(data).mean(), self.terms, self.weights, self.shape, self._damping))
            if tried[-1][0] < _CLOSE:
                break
        _, self.terms, self.weights, self.shape, self._damping = min(tried, key=lambda each: each[0])

    def _choose_start(self, data: Data, rows: Array, rng: np.random.Generator) -> None:
        X, y, _ = data
        design, concave = self._design(X, self.terms), np.r_[0, 1 + self.context : 1 + X.shape[1]]
        ranks = np.argsort(np.argsort(y)) / len(y)
        trend = np.linalg.solve(design @ design.T + 1e-6 * len(y) * np.eye(len(design)), design @ ranks)
        heights = trend[concave] @ design[concave]
        trend[0] -= heights.min()
        tried = []
        for start in range(self.STARTS):
            self._initialise(trend[concave] / (np.ptp(heights) or 1.0), start, rng)
            self._improve(data, rows, min(self.steps, 30), select=False)
            tried.append((self._errors(data).mean(), self.weights, self.shape, self._damping))
        _, self.weights, self.shape, self._damping = min(tried, key=lambda each: each[0])

    def _initialise(self, trend: Array, start: int, rng: np.random.Generator) -> None:
        own, self.shape = self.initial(trend, start, rng)
        self.weights, self._damping = np.zeros((len(own), len(self.terms))), FIRST_DAMPING
        self.weights[:, np.r_[0, 1 + self.context : len(self.centre) + 1]] = own

    def _train(self, data: Data, steps: int, rng: np.random.Generator) -> None:
        """Rounds of steps, each on a new batch of rows, until the fit is exact or has stalled."""
        history: list[float] = []
        for done in range(0, steps, _STEPS_A_ROUND):
            errors = self._errors(data)
            history.append(errors.mean())
            if history[-1] < _EXACT or (len(history) > 4 and min(history[-3:]) > 0.75 * min(history[:-3])):
                break
            # Rows that fit badly are drawn more often, and count for less when they are.
            chance = 1 + np.minimum(errors / history[-1], 20)
            batch = _MOST_ROWS if self.noisy else max(_BATCH, 5 * self.weights.size)
            chance = np.minimum(chance * batch / chance.sum(), 1.0)
            rows = np.flatnonzero(rng.random(len(chance)) < chance)
            self._improve(data, rows, min(_STEPS_A_ROUND, steps - done), counts=1 / chance[rows])

    def _errors(self, data: Data) -> Array:
        blocks = np.array_split(np.arange(len(data[1])), len(data[1]) // 4096 + 1)
        return np.concatenate([self._problem(data, rows).errors(self.weights, self.shape) for rows in blocks])

    def _improve(
        self,
        data: Data,
        rows: Array,
        steps: int,
        select: bool = True,
        counts: Array | None = None,
        enough: float = 0.0,
    ) -> None:
        """Add any terms that these rows call for, and take steps on them."""
        unused = np.array(sorted(set(self._possible_terms()) - set(map(tuple, self.terms.tolist()))))
        if select and len(unused):
            candidates = self._design(data[0][rows], unused)
            chosen = self._problem(data, rows, counts).useful(self.weights, self.shape, candidates)
            self.terms = np.vstack([self.terms, unused[chosen]])
            self.weights = np.pad(self.weights, ((0, 0), (0, len(chosen))))
        self.weights, self.shape, self._damping = self._problem(data, rows, counts).descend(
            self.weights, self.shape, self._damping, steps, enough
        )

    def _problem(self, data: Data, rows: Array, counts: Array | None = None) -> LeastSquares:
        X, y, weights = (each[rows] for each in data)
        counts = np.ones(len(y)) if counts is None else counts
        return LeastSquares(self, self._design(X, self.terms), y, weights, counts, self._tail)

    def _possible_terms(self) -> list[tuple[int, int]]:
        """Pairs of features. The first depends on the context alone, so their product is affine in x."""
        inputs = len(self.centre)
        context, concave = range(1, 1 + self.context), range(1 + self.context, 1 + inputs)
        splines = range(1 + inputs, 1 + inputs + len(self.knots))
        return [
            *((0, j) for j in range(1 + inputs)),
            *itertools.combinations(context, 2),
            *itertools.product(context, concave),
            *itertools.product(splines, (0, *concave)),
        ]

    def _features(self, X: Array) -> Array:
        """A row for 1, one for each standardised input, and one for each knot's hinge."""
        inputs = ((X - self.centre) / self.scale).T
        hinges = np.maximum(inputs[self.knots[:, 0].astype(np.intp)] - self.knots[:, 1:], 0.0)
        return np.vstack([inputs[0] ** 0, inputs, hinges])

    def _design(self, X: Array, terms: Array) -> Array:
        features = self._features(X)
        return np.asarray(features[terms[:, 0]] * features[terms[:, 1]])
