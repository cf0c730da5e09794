"""Any concave utility of spending and hours, learned from logged rewards and tabulated for the solvers.

The rewards are fitted by a spline in the log of spending and the log odds of hours. Where the data determine
its two marginals, they are tabulated. Elsewhere they are continued as powers of spending and of hours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.optimize import isotonic_regression

from ham_agents.model_based.tensor_spline import Surface, TensorSpline
from ham_env.checks import Array
from ham_env.economy.tabulation import GeneralUtility, continued, end_slopes
from ham_env.economy.utility import LEAST_CONSUMPTION, FrischTable, Tabulated

_LEAST_SPENDING = 2e-3  # over typical earnings. Rows with less are left out of the fit
_LEAST_LEISURE = 0.01  # the same, as a share of the time endowment
_HOURS_SHIFT = 0.1  # keeps the log odds finite for those who do not work
_SPARE_TIME = 1.5  # the time endowment over max_hours, where the utility is smooth at max_hours
_SPENDING_NODES, _HOURS_NODES = 300, 140
_ERRORS = 0.03, 0.25  # the relative standard error at which a marginal counts as unknown lies between these
_LEAST_CURVATURE = 1e-3  # so that each marginal has an inverse
_FEWEST_NODES = 12  # in each direction, over which the marginals must be known


@dataclass(frozen=True, eq=False)
class RewardSurface:
    """The fitted reward, as a function of vectors of spending and hours."""

    surface: Surface
    endowment: float

    def __call__(self, spending: Array, hours: Array) -> Array:
        return self.surface(np.log(spending), _log_odds(hours / self.endowment))


def _log_odds(share: Array) -> Array:
    return np.asarray(np.log((share + _HOURS_SHIFT) / (1 - share)))


class NonseparableFit:
    """u(spending, hours), as `utility`, with its posterior.

    Where max_hours is the whole time endowment, the last hours cost ever more, and log odds straighten that.
    Where it is only a cap, households may work exactly so much, and the fit is made again to include it.
    """

    def __init__(self, spending: Array, hours: Array, rewards: Array, unit: float, max_hours: float) -> None:
        self._unit, self._max_hours = unit, max_hours
        # The least reward may be a floor, which stands for choices where u is not defined.
        usable = (spending > _LEAST_SPENDING * unit) & (rewards > rewards.min())
        self._fit(spending[usable], hours[usable], rewards[usable], max_hours)
        if self._smooth_at_cap():
            self._fit(spending[usable], hours[usable], rewards[usable], _SPARE_TIME * max_hours)
        self._home_production = self._find_home_production()
        self._shift = self._home_production or unit * self._bounded_at_zero()
        self.utility = self._tabulate(self._spline.surface)

    def _fit(self, spending: Array, hours: Array, rewards: Array, endowment: float) -> None:
        """Fit the spline, and find where it determines the marginals."""
        usable = hours < (1 - _LEAST_LEISURE) * endowment
        x, t = np.log(spending[usable]), _log_odds(hours[usable] / endowment)
        self._spline, self._endowment = TensorSpline.fit(x, t, rewards[usable]), endowment
        surface, rng = self._spline.surface, np.random.default_rng(0)
        self._x, self._t = map(np.linspace, *surface.box.T, (_SPENDING_NODES, _HOURS_NODES))
        odds = np.exp(self._t)
        self._hours = endowment * np.maximum((odds - _HOURS_SHIFT) / (1 + odds), 1e-4)
        self._estimate = self._marginals(surface)
        # The cells that hold rows, unless the rewards have levelled off there as far as their digits show.
        self._logged = np.histogram2d(t, x, (_HOURS_NODES, _SPENDING_NODES))[0] > 0
        self._logged &= np.abs(self._estimate[0]) * np.exp(self._x) > 1e-6 * abs(surface.link.scale)
        self._draws = np.array([self._marginals(self._spline.draw(rng)) for _ in range(16)])
        self._errors = np.sqrt(np.mean((self._draws / self._estimate - 1) ** 2, axis=0)) + 1e-6
        # Where most of the fit is precise, its imprecise edge is a worse guide than extrapolation.
        worst = np.clip(30 * np.median(self._errors[:, self._logged], axis=1), *_ERRORS)
        known = (self._errors < worst[:, None, None]) & (self._estimate > 0)
        # At each number of hours, the stretch of spending over which each marginal is known.
        stretches = [(_longest(one), _longest(one & other)) for one, other in zip(*known, strict=True)]
        self._known = {
            j: each for j, each in enumerate(stretches) if each[1].stop - each[1].start > _FEWEST_NODES
        }
        if len(self._known) < _FEWEST_NODES:
            raise ValueError("they do not rise with spending, and fall with hours, by more than their noise")

    def _smooth_at_cap(self) -> bool:
        """Whether the marginal disutility levels off near max_hours, as a power of leisure would not."""
        top = [j for j in self._known if self._hours[j] > 0.9 * self._max_hours][-30:]
        if len(top) < 5:
            return False
        ends = self._estimate[1, [top[0], top[-1]]][:, self._known[top[-1]][1]]
        return bool(np.median(np.log(np.abs(ends[1] / ends[0]))) < 0.25 * np.ptp(self._t[top]))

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
        precise = (self._errors < _ERRORS[1]).all(axis=0) & self._logged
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
        share = self._hours / self._endowment
        stretch = (1 / (share + _HOURS_SHIFT) + 1 / (1 - share)) / self._endowment
        return np.array([in_x.T / np.exp(self._x), -(in_t * stretch).T]) + 1e-300

    def _curvatures(self, marginals: Array) -> Array:
        """Relative risk aversion and the Hessian's scaled determinant, which concavity keeps positive."""
        (c_t, c_x), (h_t, h_x) = (np.gradient(np.log(np.abs(each)), self._t, self._x) for each in marginals)
        return np.array([-c_x, (h_x * c_t - c_x * h_t) / (np.abs(h_x * c_t) + np.abs(c_x * h_t) + 0.1)])

    def _risk_aversion(self) -> tuple[Array, Array]:
        """Spending, and relative risk aversion there, at a typical number of hours."""
        j = list(self._known)[len(self._known) // 3]
        rows = self._known[j][0]
        return np.exp(self._x[rows]), -np.gradient(np.log(self._estimate[0, j, rows]), self._x[rows])

    def _bounded_at_zero(self) -> bool:
        """Whether marginal utility levels off as spending falls."""
        spending, aversion = self._risk_aversion()
        return bool(np.median(aversion[spending < 3 * spending[0]]) < 0.1)

    def _find_home_production(self) -> float:
        """Where u_c is a power of spending plus a modest constant, that constant is consumption too."""
        spending, aversion = self._risk_aversion()
        tolerance = spending / np.maximum(aversion, 1e-9)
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
        spent, rates = [], []  # log consumption and log(-u_h / u_c), against -log u_c, for each of the hours
        for j, (rows, both) in self._known.items():
            tilt, weights = _LEAST_CURVATURE * nodes[rows], self._errors[0, j, rows] ** -2
            log_wealth = isotonic_regression(-logs[0, j, rows] - tilt, weights=weights).x + tilt
            inner = log_wealth[both.start - rows.start : both.stop - rows.start]
            spent.append((log_wealth, nodes[rows]))
            rates.append((inner, logs[1, j, both] + inner))
        spent_slopes, rate_slopes = np.clip(end_slopes(spent), 0.02, 5), np.clip(end_slopes(rates), 0, 5)

        # The fewest hours stand for none. Any other column would do, since it only sets a scale.
        own, beyond = spent[0][0], np.geomspace(0.03, 12, 50)
        grid = np.concatenate([own[0] - beyond[::-1], own, own[-1] + beyond])
        idle, least = continued(grid, *spent[0], spent_slopes), np.log([shift or 1e-300])
        substitution, ratio = np.empty((2, len(grid), len(spent)))
        for k, (consumption, rate) in enumerate(zip(spent, rates, strict=True)):
            reached = np.maximum(grid, continued(least, *consumption[::-1], 1 / spent_slopes))
            substitution[:, k] = continued(reached, *rate, rate_slopes) - reached
            ratio[:, k] = continued(grid, *consumption, spent_slopes) - idle
        substitution, ratio = _smoothed(substitution, grid, rates), _smoothed(ratio, grid, spent)
        # Hours would jump where their marginal disutility is flat, as noise can make it.
        rise = 0.1 + min(5 * np.median(self._errors[1, self._logged]), 0.7)
        hours = self._hours[list(self._known)]
        tilt = _LEAST_CURVATURE * np.log(hours) + rise * hours / self._max_hours
        reward = RewardSurface(surface, self._endowment)
        of_spending = Tabulated(idle, -grid, shift, 0.0, home_production=self._home_production)
        return GeneralUtility(
            reward,
            replace(of_spending, offset=float(reward(np.exp(idle[-1:]), np.zeros(1))[0])),
            FrischTable(grid, np.log(hours), _rising(substitution - tilt) + tilt, ratio),
            least=LEAST_CONSUMPTION * self._unit,
            most_hours=self._max_hours * (1 - LEAST_CONSUMPTION),
            lowest=-1e100,
        )


def _longest(mask: Array) -> slice:
    """The longest run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()].tolist()) if len(edges) else slice(0, 0)


def _smoothed(table: Array, grid: Array, curves: list[tuple[Array, Array]]) -> Array:
    """Smoothed across its columns where they were continued, since each is continued from its own ends."""
    beyond = np.array([(grid < nodes[0]) | (grid > nodes[-1]) for nodes, _ in curves], float).T
    padded = np.pad(table, [(0, 0), (12, 12)], "reflect", reflect_type="odd")  # a line stays as it is
    change = gaussian_filter1d(padded, 3)[:, 12:-12] - table
    return np.asarray(table + np.minimum(3 * gaussian_filter(beyond, 3), 1) * change)


def _rising(table: Array) -> Array:
    """At a constant marginal utility, concavity makes hours ever more costly. The middle is best known."""
    middle = table.shape[1] // 3
    table[:, middle::-1] = np.minimum.accumulate(table[:, middle::-1], axis=1)
    table[:, middle:] = np.maximum.accumulate(table[:, middle:], axis=1)
    return table
