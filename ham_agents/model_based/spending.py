"""The reward as a concave function of spending and any chosen hours, learned from logged rewards.

`FittedUtility` chooses between `SeparableFit` and `nonseparable.py`, and tests the fit.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import BSpline

from ham_agents.model_based.nonseparable import NonseparableFit
from ham_agents.model_based.power_spline import Curve, PowerSpline
from ham_agents.sample import Sample
from ham_env.checks import Array
from ham_env.economy.regularized import QFunction
from ham_env.economy.task import Task
from ham_env.economy.utility import Disutility, PeriodUtility, Separable, Tabulated

NOTABLE = 0.01  # a share of the population that is worth a warning
MOST_OUTSIDE = 0.25  # and one that, beyond the logged spending, leaves no answer
_EXACT = 1e-4  # a residual that this share of spending and of hours would explain counts as none
_TESTED_ROWS = 40_000


@dataclass(frozen=True)
class Rewards:
    """What a log shows about the utility.

    `table` has a column for each transition. Its rows are spending, hours, the reward, and then the
    `covariates`, on which the reward should not depend.
    """

    table: Array
    covariates: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample, most: int | None = None) -> Rewards:
        """From the first `most` rows of the sample, or all, less those that spend nothing."""
        task = sample.task
        choice = sample.choice
        holdings = sample.observations[:, : task.budget.assets]
        covariates = {"assets": holdings.sum(axis=1), "savings": choice.total}
        covariates |= zip(task.states.names, task.entries(sample.observations).T, strict=True)
        for asset in range(task.budget.assets):
            covariates[f"holdings of asset {asset}"] = holdings[:, asset]
            covariates[f"savings in asset {asset}"] = choice.savings[:, asset]
        # Float32 cannot tell a tiny remainder of the cash from nothing.
        spends = choice.spending > 1e-6 * (np.abs(choice.total) + choice.spending - task.budget.min_assets)
        rows = np.flatnonzero(spends[:most])
        columns = choice.spending, choice.hours, sample.rewards, *covariates.values()
        return cls(np.array([each[rows] for each in columns]), tuple(covariates))

    def __len__(self) -> int:
        return int(self.table.shape[1])

    def __add__(self, more: Rewards) -> Rewards:
        return replace(self, table=np.hstack([self.table, more.table]))

    def distinct(self, step: int = 1) -> Rewards:
        """Every `step`-th row, less those that repeat another's spending and reward, and so its noise."""
        table = self.table[:, ::step]
        first = np.unique(table[0] + 1j * table[2], return_index=True)[1]
        return replace(self, table=table.take(np.sort(first), axis=1))


@dataclass(frozen=True)
class DataRange:
    """The least and the most spending in the data, and the same for hours where they are chosen.

    Beyond them the utility is extrapolated. `shift` is the constant that the fitted utility adds to spending.
    A utility that is not separable is known only over the spending seen at each number of hours, and
    `by_hours` then has three rows: hours, and the least and the most spending.
    """

    spending: tuple[float, float]
    hours: tuple[float, float] | None
    shift: float
    max_hours: float
    by_hours: Array | None = field(repr=False, compare=False)

    def outside(self, spending: Array, hours: Array | None = None) -> Array:
        """Which households are more than 1% outside. Hours of NaN mark those with no labour to sell."""
        least, most = self.spending
        spending = np.ravel(spending)
        outside = np.zeros(len(spending), bool)
        if self.hours and hours is not None:
            hours = np.ravel(hours)
            if self.by_hours is not None:  # not working then changes the marginal utility of spending
                hours = np.nan_to_num(hours)
                least, most = (np.interp(hours, self.by_hours[0], each) for each in self.by_hours[1:])
            outside = np.abs(hours - np.clip(hours, *self.hours)) > 0.01 * self.max_hours
        return outside | (spending < least - 0.01 * (least + self.shift)) | (spending > 1.01 * most)

    def share_outside(self, spending: Array, weights: Array, hours: Array | None = None) -> float:
        """The total weight of the households that are `outside`."""
        return float(np.ravel(weights) @ self.outside(spending, hours))

    def note(self, share: float) -> str | None:
        """The warning for this share of households outside the range, if it is notable."""
        if share <= NOTABLE:
            return None
        return (
            f"{share:.1%} of households spend{' or work' * bool(self.hours)} outside the logged range, "
            f"spending {self.spending[0]:.4g} to {self.spending[1]:.4g}, where the utility is extrapolated. "
            "Collect more transitions, or concentrate them at typical assets, as with a lower max_assets"
        )


def greedy_choices(q: QFunction, observations: Array) -> tuple[Array, Array | None]:
    """The spending and any hours that maximise Q. Hours are NaN for a household with no labour to sell."""
    task = q.task
    savings = q.best_savings(observations)
    hours = q.best_hours(observations, savings[:, None])[:, 0]
    choice = task.actions.choice(observations, task.actions.action(observations, savings, hours))
    employed = task.budget.efficiency(task.entries(observations).T) > 0
    return choice.spending, np.where(employed, hours, np.nan) if task.budget.max_hours else None


class FittedUtility:
    """The utility that logged rewards show, with its posterior.

    It is u(spending) - v(hours), which needs fewer rows and extrapolates better, unless a surface in the two
    fits clearly better.

    Attributes:
        utility: The estimate.
        range: The spending and hours beyond which it is extrapolated.
    """

    def __init__(self, logged: Rewards, task: Task) -> None:
        self._unit = task.unit
        self._max_hours = task.budget.max_hours
        self._tested = logged.distinct(len(logged) // _TESTED_ROWS + 1)
        try:
            self._fit = self._choose(logged, task)
        except ValueError as error:
            choices = "spending and hours" if self._max_hours else "spending"
            raise ValueError(
                f"the rewards cannot be learned as a function of {choices}: {error}. If they were rounded, "
                "or logged by an earlier release in a large unit of money, log them again"
            ) from error
        self.utility: PeriodUtility = self._fit.utility
        by_hours = self._fit.spending_by_hours
        seen = logged.table[:2] if by_hours is None else (by_hours[1:], by_hours[0])
        spending, hours = ((float(each.min()), float(each.max())) for each in seen)
        shift = self.utility.of_spending.shift
        self.range = DataRange(spending, hours if self._max_hours else None, shift, self._max_hours, by_hours)

    def draw(self, rng: np.random.Generator) -> PeriodUtility:
        """Another utility that the rewards would allow."""
        return self._fit.draw(rng)

    def homogeneity(self, utility: PeriodUtility) -> tuple[float, float]:
        """The degree at which u(λc, h) = λ^degree u(c, h) + a constant, and how much it varies over the data.

        `utility` is the estimate or a draw.
        """
        spending, hours = self._tested.table[:2, :: len(self._tested) // 300 + 1].copy()
        scaled = 1.2 * spending + 0.2 * utility.of_spending.home_production
        with np.errstate(all="ignore"):
            ratios = [1.2 * utility.marginal(scaled, hours) / utility.marginal(spending, hours)]
            if self._max_hours:
                costs = [
                    utility.level(each, hours) - utility.level(each, 0.8 * hours)
                    for each in (scaled, spending)
                ]
                ratios.append(np.divide(*costs))
            degrees = np.log(ratios) / np.log(1.2)
            return float(np.nanmedian(degrees[0])), float(np.ptp(np.nanquantile(degrees, [0.2, 0.8])))

    def misspecification(self) -> str | None:
        """How the rewards differ from a concave utility of spending and hours, if they do."""
        if fault := self._fit.shape_fault:
            return f"the rewards {fault}: distrust the policy"
        table = self._tested.table
        utility = self.utility
        table = table[:, ~self.range.outside(*table[:2])]
        # Neighbours in spending should have the same residual, however well the curve fits.
        pairs = np.argsort(table[0])[: table.shape[1] // 2 * 2].reshape(-1, 2).T
        spending, hours, rewards, *covariates = table.take(pairs, axis=1)
        differences = np.subtract(*(rewards - utility(spending, hours)))
        # Differences that 0.1% of spending, or of hours, would explain are rounding, whatever they follow.
        rounding = 1e-3 * self._sensitivity(utility, spending[0], hours.max(axis=0), self._unit)
        typical = np.array([[self._unit], [np.median(hours)]])
        rounding += 1e-6 * (abs(utility.of_spending.offset) + self._unit * utility.marginal(*typical))
        signs = np.sign(differences) * (np.abs(differences) > rounding)
        suspects = dict(zip(self._tested.covariates, covariates, strict=True))
        suspects["spending times hours"] = hours * (spending[0] - np.median(spending))
        for name, values in suspects.items():
            if abs(np.mean(np.sign(np.subtract(*values)) * signs)) > max(0.05, 5 / np.sqrt(len(signs))):
                return (
                    f"the rewards depend on {name}, beyond the utility that was fitted to them, so the "
                    'model-based estimate may be inaccurate. CFQI, with reward="raw", assumes no such utility'
                )
        return None

    def _choose(self, logged: Rewards, task: Task) -> SeparableFit | NonseparableFit:
        """The separable fit or, if hours are chosen and that fails or fits clearly worse, a surface."""
        if not self._max_hours:
            return SeparableFit(logged.table, task)
        spending, hours, rewards = self._tested.table[:3]
        with np.errstate(all="ignore"):
            try:
                separable = SeparableFit(self._tested.table, task)
            except ValueError:
                return NonseparableFit(logged.table, task)
            squares = (rewards - separable.utility(spending, hours)) ** 2
            floor = (_EXACT * self._sensitivity(separable.utility, spending, hours, 0.0)) ** 2
            if np.mean(squares < floor) < 0.9:
                with suppress(ValueError):  # a paired t-test, with each pair on its own scale
                    surface = NonseparableFit(logged.table, task)
                    others = (rewards - surface.utility(spending, hours)) ** 2
                    gains = np.nan_to_num((squares - others) / (squares + others + floor))
                    if gains.mean() * np.sqrt(len(gains)) > 4 * gains.std():
                        return surface
        return separable if len(rewards) == len(logged) else SeparableFit(logged.table, task)

    def _sensitivity(self, utility: PeriodUtility, spending: Array, hours: Array, more: float) -> Array:
        """u_c (spending + more) - u_h max_hours: what relative errors in a choice do to its reward."""
        size = utility.marginal(spending, hours) * (spending + more + utility.of_spending.shift)
        cost = (utility.level(spending, 0.999 * hours) - utility.level(spending, hours)) / (
            1e-3 * hours + 1e-300
        )
        return np.asarray(np.abs(size) + np.abs(cost) * self._max_hours)


class SeparableFit:
    """u(spending) - v(hours), as `utility`, with its posterior. Where `max_hours` is 0, there is no v.

    The two terms are fitted in turn, each to the rewards less the other.
    """

    shape_fault: str | None = None  # how the rewards are clearly not those of a utility
    spending_by_hours = None  # the utility of spending holds at any hours

    def __init__(self, table: Array, task: Task) -> None:
        """The first three rows of the table are spending, hours and rewards."""
        spending, hours, rewards = table[:3]
        self._unit = unit = task.unit
        max_hours = task.budget.max_hours
        cost = -second_term(spending, hours, rewards) if max_hours else 0.0
        self._splines = {"spending": PowerSpline(spending / unit, rewards + cost)}
        # Where spending is least, the utility is steepest, and its errors would swamp the disutility.
        usable = (spending > np.quantile(spending, 0.2)) & (hours > 1e-6 * max_hours)
        for _ in range(2 if max_hours else 0):
            cost = self._of_spending(self._splines["spending"].curve)(spending) - rewards
            self._splines["hours"] = spline = PowerSpline(hours[usable], cost[usable], convex=True)
            self._splines["spending"] = PowerSpline(
                spending / unit, rewards + _disutility(spline.curve)(hours)
            )
        self.utility = self._utility(*(each.curve for each in self._splines.values()))
        for name, spline in self._splines.items():
            if spline.shape_violation > 0.3:
                self.shape_fault = f"are not concave in {name}"

    def draw(self, rng: np.random.Generator) -> Separable:
        return self._utility(*(each.draw(rng) for each in self._splines.values()))

    def _utility(self, of_spending: Curve, of_hours: Curve | None = None) -> Separable:
        return Separable(self._of_spending(of_spending), _disutility(of_hours) if of_hours else None)

    def _of_spending(self, curve: Curve) -> Tabulated:
        """The utility with this curve, which is of spending over the unit of money."""
        # Where rewards are a power of spending plus a modest constant, that constant is consumption too.
        estimate = self._splines["spending"].curve
        line = np.interp(estimate.nodes, estimate.nodes[[0, -1]], estimate.log_slope[[0, -1]])
        is_power = np.abs(estimate.log_slope - line).max() < 1e-3 and estimate.shift < 10
        curve = curve.thinned()
        log_unit = np.log(self._unit)
        return Tabulated(
            curve.nodes + log_unit,
            curve.log_slope - log_unit,
            float(curve.shift * self._unit),
            float(curve.top),
            home_production=float(is_power * estimate.shift * self._unit),
        )


def _disutility(curve: Curve) -> Disutility:
    """The convex disutility with this curve's slopes, tabulated in the log of hours themselves."""
    hours = np.exp(curve.nodes) - curve.shift
    curve = (
        Curve(np.log(hours[hours > 0]), curve.log_slope[hours > 0], 0.0, 0.0).shaped(convex=True).thinned()
    )
    return Disutility(curve.nodes, curve.log_slope)


def second_term(x: Array, t: Array, y: Array) -> Array:
    """g(t) at each row of `y = f(x) + g(t)`, up to a constant, by differencing (Yatchew, 1997).

    Among four neighbours in x, f is about a parabola. A combination of their rows that cancels every parabola
    leaves only g, which is fitted by a cubic spline, and noise.
    """
    knots = np.pad(np.unique(np.quantile(t, np.linspace(0, 1, min(12, len(t) // 30 + 2)))), 3, "edge")
    groups = np.argsort(x)[: len(x) // 4 * 4].reshape(-1, 4)[:: len(x) // 20_000 + 1]
    offsets = x[groups] - x[groups[:, :1]]
    contrast = np.linalg.qr(offsets[..., None] ** np.arange(3), "complete")[0][..., -1]
    design = np.einsum("gn,gnk->gk", contrast, BSpline(knots, np.eye(len(knots) - 4), 3)(t[groups]))
    target = residuals = (contrast * y[groups]).sum(axis=1)
    for _ in range(12):  # reweighted, since f is no parabola where it is steep and rows are few
        weights = 1 / np.hypot(residuals, 2 * np.median(np.abs(residuals)) + 1e-300)
        weights /= weights.max()
        coefficients = np.linalg.lstsq(weights[:, None] * design, weights * target, rcond=1e-10)[0]
        residuals = target - design @ coefficients
    return np.asarray(BSpline(knots, coefficients, 3)(t))
