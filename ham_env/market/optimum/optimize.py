"""`optimize_policy`: the reform with the largest welfare gain over its path."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.economy.government import INSTRUMENTS
from ham_env.market.equilibrium import Outcome
from ham_env.market.optimum.candidates import Candidates
from ham_env.market.optimum.intervals import Uncertainty
from ham_env.market.optimum.result import OptimalPolicy
from ham_env.market.optimum.search import Point, Search
from ham_env.market.paths.reform import LONGEST, Reform, checked_values
from ham_env.market.paths.solve import DRAWS, first_equilibrium, model_of
from ham_env.market.paths.transition import Transition

NOISE = 1e-5  # in the gain, from the tolerance to which markets clear
POINTS = {1: 11, 2: 7}  # along each range, by the number of parameters


def optimize_policy(
    start: Any,
    over: Mapping[str, tuple[float, float]],
    change: Mapping[str, float | Sequence[float]] | None = None,
    decay: float | None = None,
    *,
    regularizer: str = "entropy",
    grid_points: int | None = None,
    phase_in: int = 1,
    points: int | None = None,
) -> OptimalPolicy:
    """The values of one or two parameters that maximise the welfare gain over the transition path.

    The gain is that of `solve_transition`: utilitarian, over the households that are alive at t = 0. The
    search scans the ranges, and then climbs the three highest peaks. It warns if the best value
    is at an edge, if the top is flat, and if a part of the range has no equilibrium or no path.

    Args:
        start: An environment, an exact equilibrium, or a learned one, whose estimates then give intervals.
        over: The lowest and highest value of each parameter.
        change: What else changes, in every reform alike.
        decay, regularizer, grid_points, phase_in: As in `solve_transition`.
        points: How many values of each parameter the scan tries: 11 for one parameter, and 7 for two. A
            peak that is narrower than their spacing can be missed.

    Example::

        result = optimize_policy(gym.make("Aiyagari1994-v0", frisch=0.5), {"labor_tax": (0, 0.4)})
        result.best["labor_tax"], result.welfare_gain, result.transition.welfare.by_decile

    Raises `ValueError` or `ConvergenceError`, with the cause, if no reform in the range has a path.
    """
    ranges = checked_ranges(over)
    common = _common_reform(change, decay, phase_in)
    names = [*ranges, *common.change]
    _check_parameters(model_of(start, names, "optimize_policy"), ranges, common)
    count = POINTS[len(ranges)] if points is None else checks.integer("points", points, 3, 1000)
    before = first_equilibrium(start, names, regularizer, grid_points)
    candidates = Candidates(start, before, list(ranges), common)
    search = Search(candidates.gain, list(ranges.values()), count, NOISE)
    best, transition = _best(search, candidates)

    rows = sorted(point for point in search.values if point in (*search.grid, best, candidates.status_quo))
    curve = dict(zip(ranges, np.transpose(rows), strict=True))
    curve |= {name: np.array([candidates.gains[each][name] for each in rows]) for name in candidates.columns}
    intervals: dict[str, tuple[float, float]] = {}
    notes = dict.fromkeys([*_shape_notes(search, candidates, best), *candidates.failure_notes()], UserWarning)
    said = notes | candidates.warnings_near(best)
    if isinstance(start, Outcome) and start.alternatives:
        uncertainty = Uncertainty(search, candidates, best, transition, start.alternatives[:DRAWS])
        curve |= uncertainty.bands(rows)
        transition, intervals = uncertainty.transition, uncertainty.intervals()
        said |= dict.fromkeys(uncertainty.notes, UserWarning)
    for note, category in said.items():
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
        notes=list(said),
        _common=common,
        _axes=search.axes,
    )


def checked_ranges(over: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
        raise ValueError(
            'over must give the range of one or two parameters, as in {"labor_tax": (0, 0.5)}, got '
            f"{checks.shown(over)}"
        )
    ranges = {}
    for name, given in over.items():
        ends = checks.array(f"the range of {name}", given, 1).tolist()
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(
                f"the range of {name} must be a low value and then a higher one, got {checks.shown(given)}"
            )
        ranges[name] = (ends[0], ends[1])
    return ranges


def _common_reform(change: Any, decay: float | None, phase_in: int) -> Reform:
    """Checked here, so that bad input is not taken for a reform that has no path."""
    if not isinstance(change, Mapping | None):
        raise ValueError(
            f'change must name parameters, as in {{"capital_tax": 0}}, got {checks.shown(change)}'
        )
    rate = None if decay is None else checks.number("decay", decay, 0, 1)
    values = {name: checked_values(name, value) for name, value in (change or {}).items()}
    return Reform(values, None if rate == 1 else rate, checks.integer("phase_in", phase_in, 1, LONGEST))


def _check_parameters(economy: Economy, ranges: Mapping[str, tuple[float, float]], common: Reform) -> None:
    if both := ranges.keys() & common.change.keys():
        raise ValueError(f"{min(both)} is both searched over and set by the change. Give one or the other")
    if balancing := ranges.keys() & INSTRUMENTS[economy.government.balance]:
        raise ValueError(
            f"{min(balancing)} cannot be searched over, because it balances the budget. Set balance to "
            "another instrument"
        )
    for name, values in {**ranges, **common.change}.items():
        _, allowed = economy.scalar(name, "be searched over" if name in ranges else "change along a path")
        if Reform({name: values}).tastes(economy):
            raise ValueError(
                f"{name} cannot be part of a search for the optimal policy: it changes preferences, so "
                "utility before and after cannot be compared"
            )
        if reason := economy.parameters[name].fixed:
            raise ValueError(f"{name} cannot change along a path, because {reason}")
        for value in np.ravel(values).tolist():
            allowed(f"each end of the range of {name}" if name in ranges else name, value)


def _best(search: Search, candidates: Candidates) -> tuple[Point, Transition | None]:
    """The best point, and its whole path. The status quo has none."""
    same = candidates.status_quo
    best = search.run(same if same and all(search.low <= same) and all(same <= search.high) else None)
    if best is None or not candidates.paths:
        bad_input = all(isinstance(each, ValueError) for each in candidates.errors.values())
        raise (ValueError if bad_input else ConvergenceError)(
            f"no reform in the range can be solved: {'. And '.join(candidates.failure_notes())}"
        )
    if best == same:
        return best, None
    if transition := candidates.solve(best):
        return best, transition
    raise ConvergenceError(  # the search's horizon, which is shorter, did not show this
        f"the gain seems largest, at {search.value(best):+.3%}, with {candidates.describe([best])}, but "
        f"that path could not be solved over the full horizon: {candidates.errors[best]}"
    )


def _shape_notes(search: Search, candidates: Candidates, best: Point) -> list[str]:
    """Flat tops, edges and other peaks."""
    notes, flats = [], [search.flat_range(k) for k in range(len(best))]
    for name, value, flat, axis in zip(candidates.names, best, flats, search.axes, strict=True):
        if flat:
            notes.append(
                f"the gain is flat near its maximum: it changes by under {100 * NOISE:g} percentage points "
                f"as {name} goes from {flat[0]:.4g} to {flat[1]:.4g}, so any of those values is as good"
            )
        elif value in (axis[0], axis[-1]):
            allowed = candidates.before.economy.scalar(name, "change")[1]
            side, limit = ("lower", allowed.low) if value == axis[0] else ("upper", allowed.high)
            advice = (
                "That is the limit of its allowed values" if value == limit else "A wider range may do better"
            )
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
