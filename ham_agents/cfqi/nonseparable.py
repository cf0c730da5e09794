"""Any concave utility of spending and hours, learned from logged rewards and tabulated for the solvers.

The rewards are fitted by a spline in the log of spending and the log odds of hours. Where the data determine
its two marginals, they are tabulated. Elsewhere they are continued as powers of spending and of hours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from ham_agents.heads.tensor_spline import Surface, TensorSpline
from ham_env.checks import Array
from ham_env.economy.leisure import FrischTable
from ham_env.economy.tabulation import GeneralUtility
from ham_env.economy.utility import LEAST_CONSUMPTION, Tabulated

_LEAST_SPENDING = 2e-3  # over typical earnings. Rows with less are left out of the fit
_LEAST_LEISURE = 0.01  # the same, as a share of the most hours
_HOURS_SHIFT = 0.1  # keeps the log odds finite for those who do not work
_SPENDING_NODES, _HOURS_NODES = 300, 140
_WORST_ERROR = 0.25  # the relative standard error beyond which a marginal counts as unknown
_LEAST_CURVATURE = 1e-3  # so that each marginal has an inverse
_END = 6  # the nodes over which the slope at a table's end is measured


@dataclass(frozen=True, eq=False)
class RewardSurface:
    """The fitted reward, as a function of vectors of spending and hours."""

    surface: Surface
    max_hours: float

    def __call__(self, spending: Array, hours: Array) -> Array:
        return self.surface(np.log(spending), _log_odds(hours / self.max_hours))


def _log_odds(share: Array) -> Array:
    return np.asarray(np.log((share + _HOURS_SHIFT) / (1 - share)))


class NonseparableFit:
    """u(spending, hours), as `utility`, with its posterior."""

    def __init__(self, spending: Array, hours: Array, rewards: Array, unit: float, max_hours: float) -> None:
        self._unit, self._max_hours = unit, max_hours
        usable = (spending > _LEAST_SPENDING * unit) & (hours < (1 - _LEAST_LEISURE) * max_hours)
        usable &= rewards > rewards.min()  # a floor, which stands for choices where u is not defined
        self._spline = TensorSpline.fit(
            np.log(spending[usable]), _log_odds(hours[usable] / max_hours), rewards[usable]
        )
        surface, rng = self._spline.surface, np.random.default_rng(0)
        self._x, self._t = map(np.linspace, *surface.box.T, (_SPENDING_NODES, _HOURS_NODES))
        odds = np.exp(self._t)
        self._hours = max_hours * np.maximum((odds - _HOURS_SHIFT) / (1 + odds), 1e-4)
        self._estimate = self._marginals(surface)
        self._draws = np.array([self._marginals(self._spline.draw(rng)) for _ in range(16)])
        self._errors = np.sqrt(np.mean((self._draws / self._estimate - 1) ** 2, axis=0)) + 1e-6
        known = (self._errors < _WORST_ERROR) & (self._estimate > 0)
        # At each number of hours, the stretch of spending over which each marginal is known.
        stretches = [(_longest(one), _longest(one & other)) for one, other in zip(*known, strict=True)]
        self._known = {j: each for j, each in enumerate(stretches) if each[1].stop - each[1].start > 2 * _END}
        if len(self._known) < 2 * _END:
            raise ValueError("they do not rise with spending, and fall with hours, by more than their noise")
        self._shift = self._home_production()
        self.utility = self._tabulate(surface)

    def draw(self, rng: np.random.Generator) -> GeneralUtility:
        return self._tabulate(self._spline.draw(rng))

    @property
    def spending_by_hours(self) -> Array:
        """Hours, and at each the least and the most spending, beyond which the utility is extrapolated."""
        ends = [(rows.start, rows.stop - 1) for rows, _ in self._known.values()]
        return np.vstack([self._hours[list(self._known)], np.exp(self._x[np.transpose(ends)])])

    @cached_property
    def shape_fault(self) -> str | None:
        """How the fit is clearly not that of a utility, over more than a twentieth of the data's range."""
        precise = (self._errors < _WORST_ERROR).all(axis=0)
        estimate, draws = self._curvatures(self._estimate), [self._curvatures(each) for each in self._draws]
        violated = estimate + 3 * np.std(draws, axis=0) < -0.03
        faults = {
            "do not rise with spending": self._estimate[0] < 0,
            "do not fall with hours": self._estimate[1] < 0,
            "are not concave in spending": violated[0],
            "are not concave in spending and hours together": violated[1],
        }
        return next((fault for fault, where in faults.items() if where[precise].mean() > 0.05), None)

    def _marginals(self, surface: Surface) -> Array:
        """u_c and -u_h, each with a row for each number of hours."""
        in_x, in_t = surface.gradient(self._x, self._t)
        share = self._hours / self._max_hours
        stretch = (1 / (share + _HOURS_SHIFT) + 1 / (1 - share)) / self._max_hours
        return np.array([in_x.T / np.exp(self._x), -(in_t * stretch).T]) + 1e-300

    def _curvatures(self, marginals: Array) -> Array:
        """Relative risk aversion and the Hessian's scaled determinant, which concavity keeps positive."""
        (c_t, c_x), (h_t, h_x) = (np.gradient(np.log(np.abs(each)), self._t, self._x) for each in marginals)
        return np.array([-c_x, (h_x * c_t - c_x * h_t) / (np.abs(h_x * c_t) + np.abs(c_x * h_t) + 0.1)])

    def _home_production(self) -> float:
        """Where u_c is a power of spending plus a modest constant, that constant is consumption too."""
        j = list(self._known)[len(self._known) // 3]
        rows = self._known[j][0]
        spending = np.exp(self._x[rows])
        tolerance = -spending / np.minimum(
            np.gradient(np.log(self._estimate[0, j, rows]), self._x[rows]), -1e-9
        )
        slope, intercept = np.polyfit(
            spending, tolerance, 1, w=np.sqrt(spending) / (spending + self._unit) ** 1.5
        )
        on_line = np.quantile(np.abs(slope * spending + intercept - tolerance) / tolerance, 0.75) < 0.02
        modest = 5e-3 * self._unit * slope < intercept < 10 * self._unit * slope
        return float(intercept / slope) if on_line and modest else 0.0

    def _tabulate(self, surface: Surface) -> GeneralUtility:
        """From marginals by spending and hours to a table by marginal utility and hours."""
        shift, nodes = self._shift, np.log(np.exp(self._x) + self._shift)
        logs = np.log(np.maximum(self._marginals(surface), np.abs(self._estimate) / 4))
        columns = []
        for j, (rows, both) in self._known.items():
            tilt, weights = _LEAST_CURVATURE * nodes[rows], self._errors[0, j, rows] ** -2
            log_wealth = isotonic_regression(-logs[0, j, rows] - tilt, weights=weights).x + tilt
            inner = log_wealth[both.start - rows.start : both.stop - rows.start]
            columns.append((log_wealth, nodes[rows], inner, logs[1, j, both] + inner))

        # The fewest hours stand for none. Any other column would do, since it only sets a scale.
        own, spent = columns[0][:2]
        below = np.geomspace(12, 0.05, 20)
        grid = np.concatenate([own[0] - below, own, own[-1] + below[::-1]])
        idle, least = _continued(grid, own, spent, (0.02, 5)), np.log(shift or 1e-300)
        substitution, ratio = np.empty((2, len(grid), len(columns)))
        for k, (own, spent, inner, log_rate) in enumerate(columns):
            consumption = _continued(grid, own, spent, (0.02, 5))
            reached = np.maximum(grid, _continued(np.array([least]), spent, own, (0.2, 50)))
            substitution[:, k] = _continued(reached, inner, log_rate, (0, 5)) - reached
            ratio[:, k] = np.maximum(consumption, least) - idle
        log_hours = np.log(self._hours[list(self._known)])
        reward = RewardSurface(surface, self._max_hours)
        of_spending = Tabulated(idle, -grid, shift, 0.0, home_production=shift)
        return GeneralUtility(
            reward,
            replace(of_spending, offset=float(reward(np.exp(idle[-1:]), np.zeros(1))[0])),
            FrischTable(grid, log_hours, _rising(substitution, log_hours), ratio),
            least=LEAST_CONSUMPTION * self._unit,
            most_hours=self._max_hours * (1 - LEAST_CONSUMPTION),
            lowest=-1e100,
        )


def _longest(mask: Array) -> slice:
    """The longest run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()].tolist()) if len(edges) else slice(0, 0)


def _continued(x: Array, nodes: Array, heights: Array, slopes: tuple[float, float]) -> Array:
    """Linear interpolation, continued beyond each end at its slope there, but within `slopes`."""
    below, above = (
        min(max((heights[i] - heights[j]) / (nodes[i] - nodes[j]), slopes[0]), slopes[1])
        for i, j in ((0, _END), (-1, -1 - _END))
    )
    beyond = below * np.minimum(x - nodes[0], 0) + above * np.maximum(x - nodes[-1], 0)
    return np.asarray(np.interp(x, nodes, heights) + beyond)


def _rising(log_disutility: Array, log_hours: Array) -> Array:
    """At a constant marginal utility, concavity makes hours ever more costly. The middle is best known."""
    tilt, middle = _LEAST_CURVATURE * log_hours, len(log_hours) // 3
    table = log_disutility - tilt
    table[:, middle::-1] = np.minimum.accumulate(table[:, middle::-1], axis=1)
    table[:, middle:] = np.maximum.accumulate(table[:, middle:], axis=1)
    return np.asarray(table + tilt)
