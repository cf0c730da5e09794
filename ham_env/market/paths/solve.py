"""`solve_transition`: the path that follows a change, in a true economy or in a learned one."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.market.clearing import clear_market, grid_size
from ham_env.market.equilibrium import Equilibrium, Outcome
from ham_env.market.paths.dates import SteadyState
from ham_env.market.paths.jacobian import Linearization
from ham_env.market.paths.path import Path
from ham_env.market.paths.reform import Reform
from ham_env.market.paths.transition import Transition
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.unwrap import unwrapped_economy

TOLERANCE = 3e-5  # of supply over demand, at every date. The grid's own error is about as large
ARRIVED = 6e-5  # the distance from the final steady state, in log capital, over the last tenth of the horizon
NEARLY_ARRIVED = 1e-3  # the same, where the horizon can grow no longer. It passes with a warning
MOST_UNKNOWNS = 8000  # the Jacobian is dense
NOISY_POINTS = 300  # noisy choices cost fifty times as much a node, and need fewer
MOST_NODES = 50_000_000  # states times grid points times dates, which take about 2 GB
DRAW_POINTS = 40
DRAWS = 40
log = logging.getLogger("ham_env")


def solve_transition(
    start: Any,
    change: Mapping[str, float | Sequence[float]],
    decay: float | None = None,
    *,
    regularizer: str = "entropy",
    grid_points: int | None = None,
    phase_in: int = 1,
) -> Transition:
    """The perfect-foresight path after an unexpected change, which comes at the start of t = 0.

    Args:
        start: An environment, an exact equilibrium, or a learned one, whose estimates then give intervals.
        change: The new values of parameters, such as `{"labor_tax": 0.2}`. A list gives a value for each
            period, and its last stays, so that a change can be announced ahead, or temporary.
        decay: The change fades: at t it is `decay**t` of its first size. By default it lasts.
        regularizer, grid_points: As in `solve_equilibrium`.
        phase_in: At t, `min((t + 1) / phase_in, 1)` of the change applies.

    Example::

        result = solve_transition(gym.make("Aiyagari1994-v0"), {"labor_tax": [0, 0, 0.1, 0.2]})
        result.path["capital"], result.welfare.gain

    Raises `ConvergenceError` if no prices clear the markets, or if the path does not arrive.
    """
    names = list(change) if isinstance(change, Mapping) else []
    reform = Reform.of(model_of(start, names, "solve_transition"), change, decay, phase_in)
    before = first_equilibrium(start, names, regularizer, grid_points)
    result = checked_path(start, before, last_equilibrium(before, reform), reform)
    alternatives = start.alternatives[:DRAWS] if isinstance(start, Outcome) else ()
    if not alternatives:
        return result
    return with_intervals(result, posterior_shifts(result, alternatives, lambda each: each.figures))


def model_of(start: Any, names: Collection[str], caller: str) -> Economy:
    """The economy, true or estimated, in which these parameters are to change."""
    economy = start.model if isinstance(start, Outcome) else unwrapped_economy(start, caller)
    if economy.AGGREGATE_SHOCKS:
        raise ValueError(f"{economy.id} has aggregate shocks, so it has no perfect-foresight path")
    if isinstance(start, Outcome):
        learned = start.economy.parameters.keys() - economy.parameters.keys()
        if refused := learned.intersection(names):
            raise ValueError(f"{min(refused)} cannot change along this path: it is estimated from the data")
    return economy


def first_equilibrium(
    start: Any, names: Collection[str], regularizer: str, grid_points: int | None
) -> Equilibrium:
    """On a grid that suits a change of these parameters."""
    economy = model_of(start, names, "solve_transition")
    if grid_points is None and (economy.temperature or "temperature" in names):
        grid_points = max(min(NOISY_POINTS, 2000 // len(economy.task.states.levels)), COARSE_POINTS)
    regularizer = start.regularizer if isinstance(start, Outcome) else regularizer
    usual = len(start.policy.grid) if isinstance(start, Equilibrium) else grid_size(economy, None)
    affordable = max(MOST_NODES // (len(economy.states) * _least_horizon(economy, 200)), COARSE_POINTS)
    if grid_points is None and affordable < usual:  # as with a quarterly life cycle, or a survey's
        coarse = clear_market(economy, regularizer, affordable)
        fine = start if isinstance(start, Outcome) else clear_market(economy, regularizer, scan=False)
        if (error := abs(coarse.interest_rate - fine.interest_rate)) > 3 * SteadyStateSolver.GRID_ERROR:
            warnings.warn(
                f"to save memory, the path uses {affordable} grid points and not {usual}, which moves the "
                f"first interest rate by {100 * error:.2g} points. Set grid_points to use more",
                stacklevel=3,
            )
        return coarse
    if isinstance(start, Equilibrium) and grid_points in (None, usual):
        return start
    return clear_market(economy, regularizer, grid_points)


def _least_horizon(economy: Economy, periods: int) -> int:
    """So many periods, or three lifetimes if that is more."""
    return max(periods, 3 * len(economy.states.cohorts))


def last_equilibrium(before: Equilibrium, reform: Reform, scan: bool = True) -> Equilibrium:
    final = reform.final(before.economy)
    return clear_market(final, before.regularizer, len(before.policy.grid), scan) if final else before


def checked_path(
    start: Any, before: Equilibrium, after: Equilibrium, reform: Reform, gains_only: bool = False
) -> Transition:
    """`follow`, with a warning for whatever the maker of `start` has not said already."""
    regularizer = before.regularizer
    said = before.notes(regularizer) if isinstance(start, Outcome) else []
    notes = [*reform.notes(before.economy), *before.notes(regularizer), *after.notes(regularizer)]
    for note in (each for each in dict.fromkeys(notes) if each not in said):
        warnings.warn(note, stacklevel=3)
    result = follow(before, after, reform, gains_only)
    for note in result.notes():
        warnings.warn(note, stacklevel=3)
    if isinstance(start, Outcome):
        start.check_path(zip(result._cleared.policies, result._cleared.masses, strict=True))
    return result


def follow(before: Equilibrium, after: Equilibrium, reform: Reform, gains_only: bool = False) -> Transition:
    """The path between two equilibria, over a horizon that grows until it has arrived.

    With `gains_only`, the distance still to go is discounted, as in the welfare of those alive at t = 0.
    """
    first = SteadyState.of(before, before.economy.unit)
    last = first if after is before else SteadyState.of(after, before.economy.unit)
    rough = _Neighbours(after, COARSE_POINTS, 1e-2, before.economy.unit).centre
    settling = _least_horizon(before.economy, 120 if first.policy.probabilities is not None else 200)
    moving, discount = reform.length(ARRIVED), 1.0
    if gains_only:
        states, settling = before.economy.states, round(0.6 * settling)
        discount = math.exp(-3 / len(states.cohorts)) if states.cohorts else float(np.max(states.discount))
    horizon, earlier = (
        max(settling + (0 if reform.decay else moving - 1), math.ceil(1.2 * moving)),
        np.empty((0, 1)),
    )
    while True:
        path = Path(first, last, reform, min(horizon, MOST_UNKNOWNS))
        if horizon * len(path.unknowns) > MOST_UNKNOWNS:
            raise ConvergenceError(
                f"the path would need {horizon:,} periods or more to converge, which is more than can be "
                "solved. Use longer periods, or a faster decay"
            )
        linear = Linearization(rough, path.unknowns, horizon)
        inverse = path.inverse_jacobian(linear)
        guess = path.first_guess(linear, inverse)
        guess[: len(earlier)] = earlier
        # The wealth of very patient households can drift for thousands of periods, and prices with it.
        within = NEARLY_ARRIVED if 2 * guess.size > MOST_UNKNOWNS else ARRIVED
        if _arrival(guess - path.end, discount, 2 * within) <= 0.9 * horizon:  # or even the guess has not
            cleared = path.clear(guess, inverse, TOLERANCE)
            if _arrival(distances := cleared.guess - path.end, discount, within) <= 0.9 * horizon:
                if _arrival(distances, discount, ARRIVED) > 0.9 * horizon:
                    message = (
                        f"the path converges very slowly, and is cut off after {horizon:,} periods, about "
                        f"{np.abs(distances[-horizon // 10 :]).max():.3%} from the final steady state. Its "
                        "last dates may be off by that much"
                    )
                    warnings.warn(message, ConvergenceWarning, stacklevel=4)
                return Transition(reform, (first, last), path.economies, cleared)
            earlier = cleared.guess[: 3 * horizon // 4]
            if _arrival(distances, discount, 5 * within) <= 0.9 * horizon:  # it has almost arrived
                horizon += horizon // 2
                continue
        horizon *= 2


def _arrival(distances: Array, discount: float, within: float) -> int:
    """The date from which the unknowns stay so close to those of the last steady state."""
    distance = np.abs(distances).max(axis=1) * discount ** np.arange(len(distances))
    return int(np.flatnonzero(distance > within).max(initial=0)) + 1


class _Neighbours:
    """Steady states of economies that are close to a solved one, on a coarse grid."""

    def __init__(self, near: Equilibrium, points: int, tolerance: float, unit: float) -> None:
        self._grid, self._tolerance, self._unit = near.economy.task.grid(points), tolerance, unit
        self._solver = SteadyStateSolver(near.regularizer, near)
        self.centre = SteadyState.of(self._solver.solve(near.economy, self._grid, tolerance), unit)

    def solve(self, economy: Economy) -> SteadyState:
        grid = np.interp(
            self._grid, self._grid[[0, -1]], [-economy.borrowing_limit, economy.budget.max_assets]
        )
        start = economy.facing(self.centre.equilibrium.economy)
        return SteadyState.of(self._solver.fork().solve(start, grid, self._tolerance), self._unit)


def posterior_shifts(
    result: Transition, economies: Sequence[Economy], read: Callable[[Transition], dict[str, Any]]
) -> list[dict[str, Any] | None]:
    """How far what is `read` off the path moves in other economies that could have given the data.

    An economy that has no path gets None. All are solved on a coarse grid, whose error cancels.
    """
    reform, unit = result.reform, result.before.economy.unit
    first, last = (
        _Neighbours(end, DRAW_POINTS, TOLERANCE / 3, unit) for end in (result.before, result.after)
    )
    course = result._cleared.guess - result._cleared.guess[-1]
    # Draws stop once the path has all but arrived. Their shifts after that are those of their last date.
    settled = max(_arrival(course, 1.0, 0.02 * np.abs(course).max()), reform.length(0.01), 30)
    horizon = min(settled + len(result.before.economy.states.cohorts), len(course))

    path = Path(
        first.centre, last.centre if result.after is not result.before else first.centre, reform, horizon
    )
    inverse = path.inverse_jacobian(Linearization(last.centre, path.unknowns, horizon))
    cleared = path.clear(path.end + course[:horizon], inverse, TOLERANCE / 10)
    centre, course = (
        read(Transition(reform, (path.before, path.after), path.economies, cleared)),
        cleared.guess - path.end,
    )

    def solved(economy: Economy) -> Transition:
        before = first.solve(economy)
        ends = before, last.solve(final) if (final := reform.final(economy)) else before
        path = Path(*ends, reform, horizon)
        # A shift needs only two digits.
        return Transition(
            reform, ends, path.economies, path.clear(path.end + course, inverse, TOLERANCE / 10, 0.1)
        )

    shifts: list[dict[str, Any] | None] = []
    for number, economy in enumerate(economies, 1):
        log.info("Solving the path in draw %d of %d, for its intervals", number, len(economies))
        try:
            drawn = read(solved(economy))
            shifts.append(
                {
                    name: drawn[name] - value
                    for name, value in centre.items()
                    if np.shape(drawn[name]) == np.shape(value)
                }
            )
        except (ConvergenceError, ValueError):
            shifts.append(None)
    return shifts


def with_intervals(result: Transition, drawn: Sequence[dict[str, Any] | None]) -> Transition:
    """The result with 95% intervals, from the `posterior_shifts` of its figures."""
    draws = list(filter(None, drawn))
    if len(draws) < 0.95 * len(drawn):
        message = f"{len(drawn) - len(draws)} of {len(drawn)} draws had no path, and are left out"
        warnings.warn(f"{message} of the intervals, which may be too narrow", stacklevel=3)
    intervals = {}
    for name, value in result.figures.items():
        shifts = [each[name] for each in draws if name in each]
        if name.startswith(("path.", "change.", "gain_by_birth")):
            shifts = [np.pad(each, (0, len(value) - len(each)), mode="edge") for each in shifts]
        shifts = [each for each in shifts if np.shape(each) == np.shape(value)]
        if len(shifts) > 1:
            width = stdtrit(len(shifts), 0.975) * np.sqrt(np.mean(np.square(shifts), axis=0))
            ends = (0, 1) if name == "share_gaining" else (-np.inf, np.inf)
            intervals[name] = (np.clip(value - width, *ends), np.clip(value + width, *ends))
    return replace(result, intervals=intervals)
