"""`optimize_policy`: the reform with the largest welfare gain over its path, and its result and figures."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market.equilibrium import Outcome
from ham_env.market.optimum.candidates import Candidates, Uncertainty
from ham_env.market.optimum.search import Point, Search
from ham_env.market.paths.reform import Reform
from ham_env.market.paths.solve import DRAWS, first_equilibrium, model_of
from ham_env.market.paths.transition import Transition
from ham_env.market.paths.welfare import GAIN_LABEL, NOISE
from ham_env.plotting import COLORS, panels

POINTS = {1: 11, 2: 7}  # along each range, by the number of parameters
_CURVES = {
    "welfare_gain": ("Over the path", "-"),
    "steady_state_gain": ("Steady states compared", "--"),
    "newborn_gain": ("Long-run newborn", "-."),
}


def optimize_policy(
    start: Any,
    over: Mapping[str, tuple[float, float]],
    change: Mapping[str, Any] | None = None,
    decay: float | None = None,
    *,
    regularizer: str = "entropy",
    grid_points: int | None = None,
    phase_in: int = 1,
    points: int | None = None,
    hold: Collection[str] = (),
    constant_instrument: bool = False,
) -> OptimalPolicy:
    """The values of one or two parameters that maximise the welfare gain over the transition path.

    The gain is that of `solve_transition`: utilitarian, over the households that are alive at t = 0. The
    search scans the ranges, and then climbs the three highest peaks. It warns if the best value
    is at an edge, if the top is flat, and if a part of the range has no equilibrium or no path.

    Args:
        start: An environment, an exact equilibrium, or a learned one, whose estimates then give intervals.
        over: The lowest and highest value of each parameter.
        change: What else changes, in every reform alike.
        decay, regularizer, grid_points, phase_in, hold, constant_instrument: As in `solve_transition`.
        points: How many values of each parameter the scan tries: 11 for one parameter, and 7 for two. A
            peak that is narrower than their spacing can be missed.

    Example::

        result = optimize_policy(gym.make("Aiyagari1994-v0", frisch=0.5), {"labor_tax": (0, 0.4)})
        result.best["labor_tax"], result.welfare_gain, result.transition.welfare.by_decile

    Raises `ValueError` or `ConvergenceError`, with the cause, if no reform in the range has a path.
    """
    ranges = checked_ranges(over)
    if not isinstance(change := change or {}, Mapping):
        raise ValueError(
            f'change must name parameters, as in {{"capital_tax": 0}}, got {checks.shown(change)}'
        )
    if both := ranges.keys() & change.keys():
        raise ValueError(f"{min(both)} is both searched over and set by the change. Give one or the other")
    economy = model_of(start, [*ranges, *change], "optimize_policy")
    # Checked now, so that bad input is not taken for a reform that has no path.
    reform = Reform.of(economy, {**ranges, **change}, decay, phase_in, hold, constant_instrument)
    _check_values(economy, reform, ranges)
    count = POINTS[len(ranges)] if points is None else checks.integer("points", points, 3, 1000)
    before = reform.holding(first_equilibrium(start, economy, reform, regularizer, grid_points))
    common = replace(reform, change={name: reform.change[name] for name in change})
    candidates = Candidates(start, before, list(ranges), common)
    search = Search(candidates.gain, list(ranges.values()), count, NOISE)
    best, transition = _best(search, candidates)

    rows = sorted(search.values.keys() & {*search.grid, best, candidates.status_quo})
    curve = dict(zip(ranges, np.transpose(rows), strict=True))
    curve |= {name: np.array([candidates.gains[row][name] for row in rows]) for name in candidates.columns}
    intervals = {}
    notes = _shape_notes(economy, search, candidates, best)
    if isinstance(start, Outcome) and start.alternatives:
        uncertainty = Uncertainty(search, candidates, best, transition, start.alternatives[:DRAWS])
        notes += uncertainty.notes
        if uncertainty.usable:
            curve |= uncertainty.bands(curve, rows)
            intervals = uncertainty.intervals()
    categories = dict.fromkeys(notes, UserWarning) | candidates.notes(best)
    for note, category in categories.items():
        warnings.warn(note, category, stacklevel=2)
    return OptimalPolicy(
        best=dict(zip(ranges, best, strict=True)),
        **candidates.gains[best],
        curve=curve,
        over=ranges,
        status_quo=dict(zip(ranges, candidates.today, strict=True)),
        transition=transition,
        intervals=intervals,
        failures=dict(sorted(candidates.failures.items())),
        notes=list(categories),
        _common=common,
        _axes=search.axes,
    )


def checked_ranges(over: Any) -> dict[str, tuple[float, float]]:
    """The argument `over`, as a low and a high float for each name."""
    if not isinstance(over, Mapping) or len(over) not in POINTS:
        raise ValueError(
            'over must give the range of one or two parameters, as in {"labor_tax": (0, 0.5)}, got '
            f"{checks.shown(over)}"
        )
    ranges = {}
    for name, given in over.items():
        ranges[name] = ends = tuple(checks.array(f"the range of {name}", given, 1).tolist())
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(
                f"the range of {name} must be a low value and then a higher one, got {checks.shown(given)}"
            )
    return ranges


def _check_values(economy: Economy, reform: Reform, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Raise if a parameter is one of preferences, or if a value is outside those that it allows."""
    if tastes := reform.tastes(economy):
        raise ValueError(
            f"{tastes[0]} cannot be part of a search for the optimal policy: it changes preferences, so "
            "utility before and after cannot be compared"
        )
    for name, ends in ranges.items():
        _, allowed = economy.scalar(name, "be searched over")
        for end in ends:
            allowed(f"each end of the range of {name}", end)


def _best(search: Search, candidates: Candidates) -> tuple[Point, Transition | None]:
    """The best point, and its whole path. The status quo has none."""
    best = search.run(candidates.status_quo)
    if best is None or not candidates.paths:
        bad_input = all(isinstance(error, ValueError) for error in candidates.errors.values())
        raise (ValueError if bad_input else ConvergenceError)(
            f"no reform in the range can be solved: {'. And '.join(candidates.notes(candidates.today))}"
        )
    if best == candidates.status_quo:
        return best, None
    if transition := candidates.solve(best):
        return best, transition
    raise ConvergenceError(  # the search's horizon, which is shorter, did not show this
        f"the gain seems largest, at {search.value(best):+.3%}, with {candidates.describe([best])}, but "
        f"that path could not be solved over the full horizon: {candidates.errors[best]}"
    )


def _shape_notes(economy: Economy, search: Search, candidates: Candidates, best: Point) -> list[str]:
    """Warnings of a flat top, of a best value at an edge, and of other peaks."""
    notes = []
    flats = list(map(search.flat_range, range(len(best))))
    for name, value, flat, axis in zip(candidates.names, best, flats, search.axes, strict=True):
        if flat:
            notes.append(
                f"the gain is flat near its maximum: it changes by under {100 * NOISE:g} percentage points "
                f"as {name} goes from {flat[0]:.4g} to {flat[1]:.4g}, so any of those values is as good"
            )
        elif value in (axis[0], axis[-1]):
            _, allowed = economy.scalar(name, "change")
            side = "lower" if value == axis[0] else "upper"
            at_limit = value in (allowed.low, allowed.high)
            advice = "That is the limit of its allowed values" if at_limit else "A wider range may do better"
            notes.append(f"the best {name}, {value:g}, is at the {side} edge of its range. {advice}")
    if search.borders_failure(best):
        notes.append(
            f"the best reform, {candidates.describe([best])}, is at the edge of those that can be solved, "
            "and the gain may still be rising there"
        )
    others = [] if any(flats) else search.apart([best, *search.peaks], 1 / (len(search.axes[0]) - 1))[1:]
    return notes + [
        f"the gain has another peak, of {search.value(peak):+z.3%}, at {candidates.describe([peak])}"
        for peak in others
    ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OptimalPolicy:
    """The reform with the largest welfare gain over its path, and the gains of the others that were scanned.

    Attributes:
        best: The best value of each parameter, by name.
        welfare_gain, share_gaining, steady_state_gain, newborn_gain: At the best values, as in `Welfare`.
            `newborn_gain` is None without a life cycle.
        curve: Columns, with a row for each point of the scan, the best and the status quo: the parameters
            and the gains, which are NaN where there is no path. From data, columns such as
            `welfare_gain_low` and `welfare_gain_high` are the ends of a 95% band.
        over, status_quo: Each parameter's range, and its value before the reform.
        transition: The best reform's path, with the gains of each group. None if no change is best.
        intervals: From data, the ends of a 95% interval for each best value, and for the gains there.
        failures: "no equilibrium" or "no path", for each tuple of values at which that was found.
        notes: The warnings that the search gave, which include the causes of failures.
    """

    best: dict[str, float]
    welfare_gain: float
    share_gaining: float
    steady_state_gain: float
    newborn_gain: float | None = None
    curve: dict[str, Array]
    over: Mapping[str, tuple[float, float]]
    status_quo: dict[str, float]
    transition: Transition | None
    intervals: dict[str, tuple[float, float]]
    failures: Mapping[tuple[float, ...], str]
    notes: list[str]
    _common: Reform
    _axes: Sequence[Sequence[float]]

    @property
    def at_edge(self) -> list[str]:
        """The parameters whose best value is an end of their range."""
        return [name for name, value in self.best.items() if value in self.over[name]]

    def to_frame(self) -> Any:
        """The `curve` as a pandas `DataFrame`."""
        return checks.require("pandas", "pandas").DataFrame(self.curve)

    def plot(self) -> Any:
        """A Matplotlib figure of the gain, the share who gain, and the comparison of steady states.

        They are curves for one parameter, and contours for two. `transition.plot()` draws the best path.
        """
        # The share is not drawn at the status quo, where winners and losers change places.
        shares = np.where(self.curve["welfare_gain"] == 0, np.nan, self.curve["share_gaining"])
        figure, ax = self._draw_curves(shares) if len(self.best) == 1 else self._draw_contours(shares)
        entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        figure.legend(entries.values(), entries, ncols=5, loc="outside lower center", fontsize="small")
        return figure

    def __repr__(self) -> str:
        words = [f"{name}={value:.4g}" for name, value in self.best.items()] + self._common.keywords()
        return f"OptimalPolicy({', '.join(words)}, welfare_gain={self.welfare_gain:+.4%})"

    def _draw_curves(self, shares: Array) -> tuple[Any, Any]:
        """The figure for one parameter, and the panel whose labels make its legend."""
        ((name, best),) = self.best.items()
        curve = self.curve
        values = curve[name]
        figure, (gains, votes) = panels(1, 2, 4.8, 3.7)
        for (key, (label, line)), color in zip(_CURVES.items(), COLORS, strict=False):
            if key in curve:
                gains.plot(values, 100 * curve[key], f".{line}", color=color, label=label)
            if f"{key}_low" in curve:
                gains.fill_between(
                    values, 100 * curve[f"{key}_low"], 100 * curve[f"{key}_high"], fc=color, alpha=0.2
                )
        gains.plot(best, 100 * self.welfare_gain, "k*", markersize=11, label=f"Best: {best:.3g}")
        gains.set(title="Welfare gain", ylabel=GAIN_LABEL)
        votes.plot(values, 100 * shares, ".-", color=COLORS[0])
        votes.plot(best, 100 * shares[values == best], "k*", markersize=11)
        votes.set(title="Households that gain", ylabel="Share (%)", ylim=(-2, 102))
        for ax, even in ((gains, 0), (votes, 50)):
            ax.axhline(even, color="0.4", linewidth=0.8)
            if name in self.intervals:
                ax.axvspan(*self.intervals[name], fc=COLORS[4], alpha=0.25, label="Its 95% interval")
            for (value,), cause in self.failures.items():
                ax.axvline(value, color="0.85", linewidth=8, label=cause.capitalize())
            ax.set(xlabel=name, xlim=ax.get_xlim())  # fixed, in case the status quo is far outside the range
            ax.axvline(self.status_quo[name], color="0.3", linestyle=":", label="Before the reform")
        return figure, gains

    def _draw_contours(self, shares: Array) -> tuple[Any, Any]:
        """The figure for two parameters, and a panel whose labels make its legend."""
        from matplotlib.colors import CenteredNorm

        curve = self.curve
        x, y = self.best
        scanned = np.isin(curve[x], self._axes[0]) & np.isin(curve[y], self._axes[1])
        figure, axes = panels(1, 3, 4.3, 3.9)
        layers = (
            ("Welfare gain over the path", curve["welfare_gain"], GAIN_LABEL, 0),
            ("Households that gain", shares, "Share (%)", 50),
            ("Steady states compared", curve["steady_state_gain"], GAIN_LABEL, 0),
        )
        mark = {"mec": "black", "zorder": 4, "clip_on": False}
        for ax, (title, column, unit, even) in zip(axes, layers, strict=True):
            table = 100 * column[scanned].reshape(len(self._axes[0]), -1).T
            levels = np.linspace(0, 100, 11) if even else _levels(100 * column)
            contours = ax.contourf(
                *self._axes, table, levels, cmap="RdBu", norm=CenteredNorm(even), extend="min"
            )
            figure.colorbar(contours, ax=ax, label=unit)
            if x in self.intervals:
                ax.fill_between(
                    self.intervals[x], *self.intervals[y], fc="none", ec="k", label="Its 95% intervals"
                )
            if all(low <= self.status_quo[name] <= high for name, (low, high) in self.over.items()):
                ax.plot(*self.status_quo.values(), "wo", label="Before the reform", **mark)
            ax.plot(*self.best.values(), "*", color="gold", markersize=14, label="Best", **mark)
            for point, cause in self.failures.items():
                ax.plot(*point, "kx", clip_on=False, label=cause.capitalize())
            ax.set(title=title, xlabel=x, ylabel=y, xlim=self.over[x], ylim=self.over[y], facecolor="0.85")
            ax.grid(False)
        return figure, ax


def _levels(gains: Array) -> Any:
    """The contours of gains. The deepest losses share one colour, so that the top keeps its detail."""
    from matplotlib.ticker import MaxNLocator

    top = np.nanmax(gains)
    return MaxNLocator(14).tick_values(min(np.nanmedian(gains), -abs(top)), top + 1e-3)
