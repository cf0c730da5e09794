"""Any concave utility of spending and hours, learned from logged rewards and tabulated for the solvers.

The rewards are fitted by a spline in the log of spending and the log odds of hours. Where the data determine
its two marginals, they are tabulated. Elsewhere they are continued as powers of spending and of hours.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.optimize import isotonic_regression

from ham_agents.model_based.power_spline import LEAST_CURVATURE
from ham_agents.model_based.tensor_spline import Surface, TensorSpline
from ham_env.checks import Array
from ham_env.economy.tabulation import GeneralUtility, continued, end_slopes, rising_from
from ham_env.economy.task import Task
from ham_env.economy.utility import LEAST_CONSUMPTION, FrischTable, Tabulated

_LEAST_SPENDING = 2e-3  # over typical earnings. Rows with less are left out of the fit
_LEAST_LEISURE = 0.01  # the same, as a share of the time endowment
_HOURS_SHIFT = 0.1  # keeps the log odds finite for those who do not work
_SPARE_TIME = 1.5  # the time endowment over max_hours, where the utility is smooth at max_hours
_SPENDING_NODES, _HOURS_NODES = 300, 140
_ERRORS = 0.03, 0.25  # the relative standard error at which a marginal counts as unknown lies between these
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

    def __init__(self, table: Array, task: Task) -> None:
        """The first three rows of the table are spending, hours and rewards."""
        self._unit = task.unit
        self._max_hours = max_hours = task.budget.max_hours
        # The least reward may be a floor, which stands for choices where u is not defined.
        rows = table[:3, (table[0] > _LEAST_SPENDING * task.unit) & (table[2] > table[2].min())]
        self._fit(rows, max_hours)
        if self._smooth_at_cap():
            self._fit(rows, _SPARE_TIME * max_hours)
        self._home_production, self._shift = self._constants()
        self.utility = self._tabulate(self._spline.surface)

    def _fit(self, rows: Array, endowment: float) -> None:
        """Fit the spline to rows of spending, hours and rewards, and find where it determines the marginals.

        `_x` and `_t` are grids of the spline's two inputs, and `_hours` the hours at each t. `_estimate` and
        its relative `_errors` are shaped as `_marginals`. `_known` maps each index of hours at which the
        marginals are known to two slices of `_x`: where u_c is known, and where both are.
        """
        spending, hours, rewards = rows[:, rows[1] < (1 - _LEAST_LEISURE) * endowment]
        x = np.log(spending)
        t = _log_odds(hours / endowment)
        self._spline = TensorSpline(x, t, rewards)
        self._endowment = endowment
        surface = self._spline.surface
        rng = np.random.default_rng(0)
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
        """Another utility that the rewards would allow."""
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
        estimate, *draws = map(self._curvatures, [self._estimate, *self._draws])
        violated = estimate + 3 * np.std(draws, axis=0) < -0.03
        faults = {
            "do not rise with spending": self._estimate[0] < 0,
            "do not fall with hours": self._estimate[1] < 0,
            "are not concave in spending": violated[0],
            "are not concave in spending and hours together": violated[1],
        }
        return next((fault for fault, where in faults.items() if where[precise].mean() > 0.05), None)

    def _marginals(self, surface: Surface) -> Array:
        """u_c and -u_h, of shape (2, nodes of hours, nodes of spending)."""
        in_x, in_t = surface.gradient(self._x, self._t)
        share = self._hours / self._endowment
        stretch = (1 / (share + _HOURS_SHIFT) + 1 / (1 - share)) / self._endowment
        return np.array([in_x.T / np.exp(self._x) + 1e-300, 1e-300 - (in_t * stretch).T])

    def _curvatures(self, marginals: Array) -> Array:
        """Relative risk aversion and the Hessian's scaled determinant, which concavity keeps positive."""
        (c_t, c_x), (h_t, h_x) = (np.gradient(np.log(np.abs(each)), self._t, self._x) for each in marginals)
        return np.array([-c_x, (h_x * c_t - c_x * h_t) / (np.abs(h_x * c_t) + np.abs(c_x * h_t) + 0.1)])

    def _constants(self) -> tuple[float, float]:
        """Home production, and the constant that is added to spending so that u_c extrapolates as a power.

        Where u_c is a power of spending plus a modest constant, that constant is both. Otherwise, it is a
        unit of money if u_c levels off as spending falls.
        """
        hours = list(self._known)[len(self._known) // 3]  # typical ones
        rows = self._known[hours][0]
        spending = np.exp(self._x[rows])
        risk_aversion = self._curvatures(self._estimate)[0, hours, rows]
        tolerance = spending / np.maximum(risk_aversion, 1e-9)
        weights = np.sqrt(spending) / (spending + self._unit) ** 1.5
        slope, intercept = np.polyfit(spending, tolerance, 1, w=weights)
        on_line = np.quantile(np.abs((slope * spending + intercept) / tolerance - 1), 0.75) < 0.02
        if on_line and slope > 0 and 5e-3 < intercept / slope / self._unit < 10:
            return (float(intercept / slope),) * 2
        return 0.0, self._unit * bool(np.median(risk_aversion[spending < 3 * spending[0]]) < 0.1)

    def _tabulate(self, surface: Surface) -> GeneralUtility:
        """From marginals by spending and hours to a table by marginal utility and hours."""
        shift = self._shift
        nodes = np.log(np.exp(self._x) + shift)
        logs = np.log(np.maximum(self._marginals(surface), np.abs(self._estimate) / 4))
        spent, rates = [], []  # log consumption and log(-u_h / u_c), against -log u_c, for each of the hours
        for j, (rows, both) in self._known.items():
            tilt = LEAST_CURVATURE * nodes[rows]
            weights = self._errors[0, j, rows] ** -2
            log_wealth = isotonic_regression(-logs[0, j, rows] - tilt, weights=weights).x + tilt
            inner = log_wealth[both.start - rows.start : both.stop - rows.start]
            spent.append((log_wealth, nodes[rows]))
            rates.append((inner, logs[1, j, both] + inner))
        spent_slopes = np.clip(end_slopes(spent), 0.02, 5)
        rate_slopes = np.clip(end_slopes(rates), 0, 5)

        # The fewest hours stand for none. Any other column would do, since it only sets a scale.
        measured = spent[0][0]
        beyond = np.geomspace(0.03, 12, 50)
        grid = np.r_[measured[0] - beyond[::-1], measured, measured[-1] + beyond]  # of -log u_c
        idle = continued(grid, *spent[0], spent_slopes)
        least = np.log([shift or 1e-300])  # log consumption, for those who spend nothing
        substitution, ratio = np.empty((2, len(grid), len(spent)))
        for k, (consumption, rate) in enumerate(zip(spent, rates, strict=True)):
            reached = np.maximum(grid, continued(least, *consumption[::-1], 1 / spent_slopes))
            substitution[:, k] = continued(reached, *rate, rate_slopes) - reached
            ratio[:, k] = continued(grid, *consumption, spent_slopes) - idle
        # Hours would jump where their marginal disutility is flat, as noise can make it.
        rise = 0.1 + min(5 * np.median(self._errors[1, self._logged]), 0.7)
        hours = self._hours[list(self._known)]
        tilt = LEAST_CURVATURE * np.log(hours) + rise * hours / self._max_hours
        reward = RewardSurface(surface, self._endowment)
        offset = float(reward(np.exp(idle[-1:]), np.zeros(1))[0])
        # Concavity makes hours ever more costly. They are best known a third of the way up.
        substitution = rising_from(len(hours) // 3, _smoothed(substitution, grid, rates) - tilt) + tilt
        return GeneralUtility(
            reward,
            Tabulated(idle, -grid, shift, offset, home_production=self._home_production),
            FrischTable(grid, np.log(hours), substitution, _smoothed(ratio, grid, spent)),
            least=LEAST_CONSUMPTION * self._unit,
            most_hours=self._max_hours * (1 - LEAST_CONSUMPTION),
            lowest=-1e100,
        )


def _longest(mask: Array) -> slice:
    """The longest run of True in the mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()].tolist()) if len(edges) else slice(0, 0)


def _smoothed(table: Array, grid: Array, curves: list[tuple[Array, Array]]) -> Array:
    """The table by `grid` and hours, smoothed across hours where each hour's curve was extrapolated."""
    beyond = np.array([(grid < nodes[0]) | (grid > nodes[-1]) for nodes, _ in curves], float).T
    padded = np.pad(table, [(0, 0), (12, 12)], "reflect", reflect_type="odd")  # a line stays as it is
    change = gaussian_filter1d(padded, 3)[:, 12:-12] - table
    return np.asarray(table + np.minimum(3 * gaussian_filter(beyond, 3), 1) * change)
