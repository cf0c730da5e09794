"""What `solve_transition` returns: the series of a path, and their figure."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates
from ham_env.market.forward import cap_note, near_cap, share_below
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.paths.jacobian import SteadyState
from ham_env.market.paths.path import PathSolver, Trial
from ham_env.market.paths.reform import brief, in_shares
from ham_env.market.paths.welfare import Intervals, Welfare, draw_line, settling_time
from ham_env.market.statistics import gini
from ham_env.plotting import COLORS, panels

PERCENTILES = (10, 25, 50, 75, 90, 99)
# The titles of the series that figures and tables show, in their order.
ECONOMY_SERIES = {
    "capital": "Capital",
    "interest_rate": "Interest rate",
    "consumption": "Consumption",
    "hours": "Hours",
    "wage": "Wage",
    "wealth_gini": "Wealth Gini",
    "share_in_debt": "In debt",
    "output": "Output",
}
GOVERNMENT_SERIES = {
    "income_tax": "Income tax",
    "labor_tax": "Labour tax",
    "capital_tax": "Capital tax",
    "consumption_tax": "Consumption tax",
    "debt": "Debt",
    "pension": "Pension",
    "benefits_paid": "Benefits",
    "transfer": "Transfer",
    "spending": "Purchases",
    "payroll_tax": "Payroll tax",
    "bequests": "Bequests",
}
RATES = ("_rate", "_tax", "share_in_debt")  # how the names of rates and shares end


class Transition:
    """The path between two equilibria, as `solve_transition` returns it.

    Attributes:
        before, after: The equilibria at the two ends. They are the same if the change fades, unless
            the instrument is constant. A held level appears in their arguments as its share of output.
        market_clearing_residual: The largest, over all dates.
        intervals: For a learned economy, the ends of a 95% interval for each of `figures`.
    """

    def __init__(self, solver: PathSolver, trial: Trial) -> None:
        self._solver = solver
        self._trial = trial
        self.reform = solver.reform
        self.before = in_shares(solver.before.equilibrium)
        self.after = self.before if solver.after is solver.before else in_shares(solver.after.equilibrium)
        self.market_clearing_residual = trial.worst
        self.intervals: Intervals = {}
        self._pays_benefits = "benefits" in self.reform.change or bool(self.before.economy.budget.benefits)
        self.deviations = trial.guess - solver.steady_guess  # of each date's unknowns, from their last values

    @cached_property
    def path(self) -> dict[str, Array]:
        """Prices, aggregates and wealth from t = 0. `capital[t]` is the capital used at t."""
        return _series(
            self._solver.economies,
            self._trial.aggregates,
            self.populations(),
            self._trial.sums,
            self._pays_benefits,
        )

    @cached_property
    def parameters(self) -> dict[str, Array]:
        """The value of each changed parameter at each date, after any phasing in or fading."""
        return self.reform.values(self.before.economy, self._solver.horizon)

    @cached_property
    def baseline(self) -> dict[str, float]:
        """The value of each series of `path`, had nothing changed."""
        first = self._solver.before
        sums = first.policy.sums(first.mass, taxes=False)[None]
        series = _series(
            [first.economy], [first.aggregates], [(first.policy, first.mass)], sums, self._pays_benefits
        )
        return {name: values.item() for name, values in series.items()}

    @cached_property
    def welfare(self) -> Welfare | None:
        """Who gains. It is None if preferences change, since utility before and after cannot be compared."""
        if self.reform.tastes(self.before.economy):
            return None
        return Welfare(self._solver.before, self._solver.after, self._trial, self.intervals)

    @property
    def figures(self) -> dict[str, Any]:
        """The path, its `change` from the baseline, and the gains, by name."""
        figures = {f"path.{name}": values for name, values in self.path.items()}
        figures |= {f"change.{name}": values - self.baseline[name] for name, values in self.path.items()}
        return figures | (self.welfare.figures if self.welfare else {})

    def populations(self) -> Iterator[tuple[GridPolicy, Array]]:
        """Each date's policy, with the population `[state, node]` as that date begins."""
        return self._solver.populations(self._trial.policies)

    def release_policies(self) -> None:
        """Free the memory of each date's policy. Read `path` and `welfare` first, if they are wanted."""
        self._trial.policies.clear()

    def notes(self) -> list[str]:
        """Warnings of what happens on the way, and so does not show in the two equilibria."""
        grids = [policy.problem.assets for policy in self._trial.policies]
        wealth = self._trial.wealth
        at_cap = [shares @ near_cap(grid) for grid, shares in zip(grids, wealth, strict=True)]
        t = int(np.argmax(at_cap))
        notes = [_coarse_grid_note(self._solver.before)]
        if not any(
            end.distribution.cap_note() and at_cap[t] < 1.5 * end.share_at_cap
            for end in (self.before, self.after)
        ):
            notes.append(
                cap_note(grids[t], at_cap[t], wealth[t] @ grids[t], f" on the path, most at t = {t}")
            )
        if (
            self.before.economy.government.balance == "spending"
            and min(spending := self.path["spending"]) < 0
        ):
            notes.append(
                f"the government's purchases are below 0 on the path: {spending.min():.4g} at t = "
                f"{spending.argmin()}"
            )
        return list(filter(None, notes))

    def columns(self) -> dict[str, Array]:
        """The columns of `to_frame()`, as arrays, after the date `t`."""
        columns = {"t": np.arange(self._solver.horizon), **self.path}
        for name in self.path:
            if ends := self.intervals.get(f"path.{name}"):
                columns[f"{name}_low"], columns[f"{name}_high"] = ends
        scalars = {name: values for name, values in self.parameters.items() if values.ndim == 1}
        return columns | {name: values for name, values in scalars.items() if name not in columns}

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each date: the `path`, and those `parameters` that are numbers.

        From data, columns such as `capital_low` and `capital_high` are the ends of a 95% interval.
        """
        return checks.require("pandas", "pandas").DataFrame(self.columns()).set_index("t")

    def plot(self) -> Any:
        """A Matplotlib figure of the changes from the first equilibrium. `welfare.plot()` draws the gains."""
        figures = self.figures
        names = self._moving(ECONOMY_SERIES)[:5] + self._moving(GOVERNMENT_SERIES)[:3]
        dates = np.arange(settling_time([self.path[name] for name in names or ["interest_rate"]]))
        columns = 2 if len(names) in (1, 3) else min(len(names) + 1, 3 + (len(names) in (6, 7)))
        figure, axes = panels(math.ceil((len(names) + 1) / columns), columns, 3.4, 2.7)

        def draw(ax: Any, name: str, scale: float, **style: Any) -> None:
            draw_line(ax, dates, f"change.{name}", figures, self.intervals, scale, **style)
            ax.set_xlabel("Periods since the change")

        for ax, name in zip(axes, names, strict=False):
            base, unit = self._unit_of(name)
            draw(ax, name, 100 / base, color=COLORS[0])
            ax.set(title=(ECONOMY_SERIES | GOVERNMENT_SERIES)[name], ylabel=f"Change ({unit})")
        ax, *unused = axes[len(names) :]
        for color, percentile in zip(COLORS[1:], (10, 50, 90), strict=False):
            draw(ax, f"wealth_p{percentile}", 1.0, color=color, label=f"{percentile}th")
        ax.set(title="Wealth percentiles", ylabel="Change in assets")
        ax.legend(edgecolor="none", fontsize="small")
        for ax in unused:
            ax.remove()
        return figure

    def __repr__(self) -> str:
        words = [
            f"{name}={brief(value)}" for name, value in self.reform.change.items()
        ] + self.reform.keywords()
        return f"Transition({', '.join(words)}, {self._solver.horizon} periods)"

    def _unit_of(self, name: str) -> tuple[float, str]:
        """What a series' change is divided by in the figure, and the name of the result's unit."""
        if name.endswith((*RATES, "_gini")):
            return 1.0, "percentage points"
        consumption = self.baseline["consumption"]
        if name in GOVERNMENT_SERIES and abs(self.baseline[name]) < 1e-3 * consumption:  # it starts from 0
            return consumption, "% of consumption"
        return abs(self.baseline[name]), "%"

    def _moving(self, names: Iterable[str]) -> list[str]:
        """Which of these series the reform moves. An income tax stands for the two taxes that it sets."""
        hidden = ("labor_tax", "capital_tax") * ("income_tax" in self.path)
        return [
            name
            for name in names
            if name in self.path.keys() - hidden
            and np.abs(self.path[name] - self.baseline[name]).max() > 1e-5 * self._unit_of(name)[0]
        ]


def _coarse_grid_note(steady: SteadyState) -> str | None:
    """A warning if, where it matters for welfare, marginal utility falls steeply from one node to the next.

    A lottery between two such nodes is worth much less than the savings that it stands for.
    """
    policy = steady.policy
    weights = steady.mass * steady.Va * (policy.problem.cash - policy.mean(policy.savings))
    falls = (1 - steady.Va[:, 1:] / steady.Va[:, :-1]) * (steady.mass[:, 1:] > 0)
    # The mean squared fall is usually below 1 / points, and shrinks with the square of the points.
    if np.vdot(weights[:, :-1], falls**2) > 10 / len(policy.problem.grid) * weights.sum():
        return (
            "the welfare gains are unreliable: some households consume almost nothing, and the grid is too "
            "coarse to value their savings. Raise grid_points, lower max_assets, or give them some income"
        )
    return None


def _series(
    economies: Sequence[Economy],
    aggregates: Sequence[Aggregates],
    populations: Iterable[tuple[GridPolicy, Array]],
    sums: Array,
    with_benefits: bool,
) -> dict[str, Array]:
    """The series of a path. Capital, debt and wealth are those that households bring into each period."""
    rows = []
    grids = []
    wealth = []
    for economy, given, (policy, mass) in zip(economies, aggregates, populations, strict=True):
        weights = policy.weights(mass)
        home_production = policy.problem.period.utility.of_spending.home_production
        rows.append(
            {
                "consumption": np.vdot(weights, policy.spending) + home_production,
                "hours": np.vdot(weights, policy.hours) if economy.chooses_hours else 1.0,
                **economy.policy_statistics(given),
            }
        )
        if with_benefits:
            rows[-1]["benefits_paid"] = np.sum(
                mass * policy.problem.budget.benefit(policy.problem.states.entries)
            )
        grids.append(policy.problem.assets)
        wealth.append(mass.sum(axis=0))
    series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    prices = np.array([given.z for given in aggregates])
    wage = prices[:, 0]
    rents = prices[:, 1:]
    labor = sums[:, -3]
    capital = sums[:, :-3] + (sums[:, -1] - series["debt"])[:, None]  # `[date, asset]`, with the bequests
    rates = rents - [economy.budget_set.terms["depreciation"] for economy in economies]
    series |= {"labor": labor, "wealth": capital.sum(axis=1) + series["debt"]}
    if aggregates[0].capital.any():
        series = {
            "capital": capital.sum(axis=1),
            "wage": wage,
            "output": wage * labor + (rents * capital).sum(axis=1),  # a competitive firm pays all of it out
            "interest_rate": np.average(rates, 1, capital),
            **series,
            "wealth_gini": gini(np.array(grids), np.array(wealth)),
        }
    else:
        in_debt = [share_below(0.0, *date) * (date[0][0] < 0) for date in zip(grids, wealth, strict=True)]
        series = {"interest_rate": rates[:, 0], **series, "share_in_debt": np.array(in_debt)}
    levels = np.transpose(list(map(_percentiles, grids, wealth)))
    return series | {f"wealth_p{share}": level for share, level in zip(PERCENTILES, levels, strict=True)}


def _percentiles(grid: Array, wealth: Array) -> Array:
    """The first node is a true atom. Any other's mass counts as spread halfway to its neighbours."""
    edges = np.concatenate([grid[:1], (grid[2:] + grid[1:-1]) / 2, grid[-1:]])
    return np.asarray(np.interp(PERCENTILES, 100 * wealth.cumsum(), edges))
