"""`solve_transition`: a path's two steady states, its grid and horizon, and its intervals from data."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.market.clearing import clear_market, grid_size
from ham_env.market.equilibrium import Equilibrium, Outcome
from ham_env.market.paths.jacobian import SteadyState, stretched
from ham_env.market.paths.path import InverseJacobian, PathSolver
from ham_env.market.paths.reform import TOLERANCE, Reform
from ham_env.market.paths.transition import Transition
from ham_env.market.paths.welfare import settling_time
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.unwrap import unwrapped_economy

ARRIVED = 6e-5  # the distance from the final steady state, in log capital, over the last tenth of the horizon
NEARLY_ARRIVED = 1e-3  # the same, where the horizon can grow no longer. It passes with a warning
MOST_UNKNOWNS = 8000  # over all dates, because the Jacobian is dense
MOST_NODES = 40_000_000  # states times grid points times dates, on the default grid. They take 1 GB
FEWEST_POINTS = 40  # of the default grid, and of the draws that give intervals
NOISY_POINTS = 300  # noisy choices cost fifty times as much a node, and need fewer
DRAWS = 40
_MOST_FINAL_DEBTS = 12  # that are tried for a constant instrument. Four usually do
log = logging.getLogger("ham_env")

# How far each figure moves in one economy that could have given the data, or None if that has no path.
Shifts = dict[str, Any] | None


def solve_transition(
    start: Any,
    change: Mapping[str, Any],
    decay: float | None = None,
    *,
    regularizer: str = "entropy",
    grid_points: int | None = None,
    phase_in: int = 1,
    hold: Collection[str] = (),
    constant_instrument: bool = False,
) -> Transition:
    """The perfect-foresight path after an unexpected change, which comes at the start of t = 0.

    Args:
        start: An environment, an exact equilibrium, or a learned one, whose estimates then give intervals.
        change: The new values of parameters, such as `{"labor_tax": 0.2}`. A list gives a value for each
            period, and its last stays, so that a change can be announced ahead, or temporary. `benefits`
            and `age_profile` are lists themselves, so by period they take a list of lists.
        decay: The change fades: at t it is `decay**t` of its first size. By default it lasts.
        regularizer: As in `solve_equilibrium`.
        grid_points: The number of levels of assets. By default it is that of the equilibrium, or fewer if
            the path's policies would take over 1 GB.
        phase_in: At t, `min((t + 1) / phase_in, 1)` of the change applies.
        hold: Which of "spending", "transfer" and "debt" keep their level, and not their share of output.
        constant_instrument: The instrument that `balance` names jumps once, to the value that balances the
            budget over all time, and debt takes up the difference. By default it balances every date's.

    Example::

        result = solve_transition(gym.make("Aiyagari1994-v0"), {"labor_tax": [0, 0, 0.1, 0.2]})
        result.path["capital"], result.welfare.gain

    Raises `ConvergenceError` if no prices clear the markets, or if the path does not arrive. Raises
    `ValueError` if the reform has no equilibrium, or if the path would not fit in memory.
    """
    economy = model_of(start, change if isinstance(change, Mapping) else (), "solve_transition")
    reform = Reform.of(economy, change, decay, phase_in, hold, constant_instrument)
    reform.check(economy)
    before = reform.holding(first_equilibrium(start, economy, reform, regularizer, grid_points))
    result = path_between(start, before, last_equilibrium(before, reform), reform)
    if isinstance(start, Outcome) and start.alternatives:
        add_intervals(result, start.alternatives[:DRAWS])
    return result


def model_of(start: Any, names: Collection[str], caller: str) -> Economy:
    """The economy, true or estimated, in which these parameters are to change."""
    economy = start.model if isinstance(start, Outcome) else unwrapped_economy(start, caller)
    if economy.AGGREGATE_SHOCKS:
        raise ValueError(f"{economy.id} has aggregate shocks, so it has no perfect-foresight path")
    if isinstance(start, Outcome):
        estimated = start.economy.parameters.keys() - economy.parameters.keys()
        if refused := estimated.intersection(names):
            raise ValueError(f"{min(refused)} cannot change along this path: it is estimated from the data")
    return economy


def first_equilibrium(
    start: Any, economy: Economy, reform: Reform, regularizer: str, grid_points: int | None
) -> Equilibrium:
    """The equilibrium before the reform, on a grid at which the path fits in memory."""
    regularizer = start.regularizer if isinstance(start, Outcome) else regularizer
    usual = len(start.policy.grid) if isinstance(start, Equilibrium) else grid_size(economy, None)
    horizon = min(_first_horizon(economy, reform), MOST_UNKNOWNS)  # a longer one is refused for its length
    affordable = MOST_NODES // _nodes(economy, 1, horizon)
    if grid_points is None and affordable < FEWEST_POINTS:
        raise _too_large(economy, FEWEST_POINTS, horizon)
    if grid_points is None and (economy.temperature or "temperature" in reform.change):
        grid_points = min(max(2000 // len(economy.states), COARSE_POINTS), NOISY_POINTS, affordable)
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
    _check_memory(economy, grid_size(economy, usual if grid_points is None else grid_points), horizon)
    if isinstance(start, Equilibrium) and grid_points in (None, usual):
        return start
    return clear_market(economy, regularizer, grid_points)


def last_equilibrium(
    before: Equilibrium, reform: Reform, scan: bool = True, debt_to_output: float | None = None
) -> Equilibrium:
    """The equilibrium after the reform, on the same grid. With `scan`, it looks for other equilibria too."""
    final = reform.final(before.economy, debt_to_output)
    try:
        return clear_market(final, before.regularizer, len(before.policy.grid), scan) if final else before
    except (ConvergenceError, ValueError) as error:
        raise restated(error, f"in the economy after the reform, {error}") from error


def restated(error: Exception, message: str) -> Exception:
    """An error of the same kind, `ConvergenceError` or `ValueError`, with another message."""
    return ConvergenceError(message) if isinstance(error, ConvergenceError) else ValueError(message)


def path_between(
    start: Any, before: Equilibrium, after: Equilibrium, reform: Reform, gains_only: bool = False
) -> Transition:
    """The path between two equilibria, with every warning that solving `start` has not given already.

    With `gains_only`, the path may end once what is left no longer matters to those alive at t = 0.
    """
    first_notes = before.notes(before.regularizer)
    for note in reform.notes(before.economy) + first_notes * (not isinstance(start, Outcome)):
        warnings.warn(note, stacklevel=3)
    result = _solve_until_arrival(before, after, reform, gains_only)
    for note in result.after.notes(before.regularizer) + result.notes():
        if note not in first_notes:
            warnings.warn(note, stacklevel=3)
    if isinstance(start, Outcome):
        start.check_path(result.populations())
    return result


def _solve_until_arrival(
    before: Equilibrium, after: Equilibrium, reform: Reform, gains_only: bool
) -> Transition:
    """The path, over a horizon that grows until its last tenth is at the final steady state."""
    economy = before.economy
    first = SteadyState(before, economy.unit)
    last = first if after is before else SteadyState(after, economy.unit)
    horizon = _first_horizon(economy, reform, 0.6 if gains_only else 1.0)
    discount = 1.0  # of the distance that is still to go
    if gains_only:
        ages = len(economy.states.cohorts)
        discount = math.exp(-3 / ages) if ages else economy.states.discount.max()
    known = np.empty((0, 1))  # the first dates of the path at the previous horizon
    while True:
        solver = PathSolver(first, last, reform, min(horizon, MOST_UNKNOWNS))
        if horizon * len(solver.unknowns) > MOST_UNKNOWNS:
            raise ConvergenceError(
                f"the path would need {horizon:,} periods or more to converge, which is more than can be "
                "solved. Use longer periods, or a faster decay"
            )
        _check_memory(economy, len(before.policy.grid), horizon)
        coarse = _Neighbours(last.equilibrium, COARSE_POINTS, 1e-2).centre
        guess, inverse = solver.linearize(SteadyState(coarse, economy.unit))
        guess[: len(known)] = known
        # The wealth of very patient households can drift for thousands of periods, and prices with it.
        allowed = NEARLY_ARRIVED if 2 * guess.size > MOST_UNKNOWNS else ARRIVED
        distance = _final_distance(guess - solver.steady_guess, discount)
        # Even the guess has not arrived. With a constant instrument it cannot, until the final debt is known.
        if distance > 2 * allowed and not reform.constant_instrument:
            horizon *= 2
            continue
        last_with = partial(last_equilibrium, before, reform, not gains_only)
        result = _solve(solver, guess, inverse, reform.tolerance, last_with)
        distance = _final_distance(result.deviations, discount)
        if distance <= allowed:
            break
        known = result._trial.guess[: 3 * horizon // 4]
        last = result._solver.after
        horizon += horizon // 2 if distance <= 5 * allowed else horizon
        del result
    if distance > ARRIVED:
        message = (
            f"the path converges very slowly, and is cut off after {horizon:,} periods, about {distance:.3%} "
            "from the final steady state. Its last dates may be off by that much"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result


def _solve(
    solver: PathSolver,
    guess: Array,
    inverse: InverseJacobian,
    tolerance: float,
    last_with: Callable[[float], Equilibrium],
    reduction: float = 0.0,
) -> Transition:
    """The path over the solver's horizon.

    A constant instrument must also balance the budget of the final steady state, which `last_with` solves at
    any ratio of debt to output. The secant method finds the ratio at which it does.
    """
    if not solver.reform.constant_instrument:
        return Transition(solver, solver.solve(guess, inverse, tolerance, reduction))
    instrument = solver.before.economy.government.balance
    failure = f"found no constant {instrument} at which debt stays bounded"
    previous = None
    for attempt in range(_MOST_FINAL_DEBTS):
        last = solver.after.aggregates
        cost_of_debt = solver.after.economy.aggregates_at(last.x, last.labor, 0.0, debts=(1, 1)).debt_service
        if cost_of_debt <= 0:
            raise ValueError(
                "constant_instrument needs an interest rate above the economy's rate of growth, but it is "
                f"{solver.after.equilibrium.interest_rate:.2%} after the reform. Debt then need never be "
                "repaid, so no one value balances the budget over all time"
            )
        try:
            trial = solver.solve(guess, inverse, tolerance)
        except (ConvergenceError, ValueError) as error:
            raise restated(error, f"{failure}. At the values tried, {error}") from error
        gap = (trial.aggregates[0].instrument or 0.0) - (last.instrument or 0.0)
        # Where debt costs little, a small gap is a large error in it. But the steady state's own error may
        # keep the gap from closing further, so the demand eases with each attempt.
        if abs(gap) < tolerance * np.clip(20 * cost_of_debt, (attempt / _MOST_FINAL_DEBTS) ** 2, 1):
            return Transition(solver, trial)
        trial.policies.clear()
        guess = trial.guess
        debt = last.debt / last.output
        if previous:
            better = debt - gap * (debt - previous[0]) / (gap - previous[1])
        else:  # a wrong final debt bends only the end of the path
            middle = trial.aggregates[solver.horizon // 2]
            better = middle.debt / middle.output
        previous = debt, gap
        after = SteadyState(last_with(better), solver.before.economy.unit)
        # More debt must need a higher tax, or a lower outlay. Otherwise debt settles at any nearby value.
        rise = (after.aggregates.instrument or 0.0) - (last.instrument or 0.0)
        if abs(better - debt) > 0.01 and (rise * (better - debt) > 0) != instrument.endswith("tax"):
            raise ValueError(
                f"{failure}: debt heads for {better:.3g} times output, where less of it no longer eases the "
                "long-run budget, because the interest rate falls too far"
            )
        solver = PathSolver(solver.before, after, solver.reform, solver.horizon)
    raise ConvergenceError(failure)


def _final_distance(deviations: Array, discount: float) -> float:
    """The largest discounted deviation of an unknown from the steady state, over the last tenth of dates."""
    distances = np.abs(deviations).max(axis=1) * discount ** np.arange(len(deviations))
    return float(distances[-len(deviations) // 10 :].max())


def _first_horizon(economy: Economy, reform: Reform, share: float = 1.0) -> int:
    """The periods that the reform takes, and this share of the time that an economy usually needs to settle.

    That time is three lifetimes at least. Noisy choices mix the population, and so shorten it.
    """
    settling = round(share * max(120 if economy.temperature else 200, 3 * len(economy.states.cohorts)))
    changing = reform.length(ARRIVED)
    return max(settling + (0 if reform.decay else changing - 1), math.ceil(1.2 * changing))


def _nodes(economy: Economy, points: int, horizon: int) -> int:
    """The size of a path's policies, in nodes of 24 bytes. A node with noisy choices counts as 48."""
    return len(economy.states) * points * horizon * (48 if economy.temperature else 1)


def _check_memory(economy: Economy, points: int, horizon: int) -> None:
    """Raise now, and not after the work, if the system will not grant a path beyond `MOST_NODES`."""
    nodes = _nodes(economy, points, horizon)
    try:
        if nodes > MOST_NODES:
            np.empty(24 * nodes + 200 * horizon**2, np.uint8)  # the policies and the Jacobian
    except MemoryError:
        raise _too_large(economy, points, horizon) from None


def _too_large(economy: Economy, points: int, horizon: int) -> ValueError:
    return ValueError(
        f"the path needs too much memory: {24e-9 * _nodes(economy, points, horizon):.1f} GB, for "
        f"{len(economy.states):,} states on {points:,} grid points over {horizon:,} periods. Lower "
        "grid_points (--grid-points), the number of income states or, with longer periods, the number of "
        "ages. A grid_points that you set may use all the memory there is"
    )


class _Neighbours:
    """Steady states on a coarse grid, of a solved economy (the `centre`) and of economies close to it."""

    def __init__(self, near: Equilibrium, points: int, tolerance: float) -> None:
        self._grid = near.economy.task.grid(points)
        self._tolerance = tolerance
        self._solver = SteadyStateSolver(near.regularizer, near)
        self.centre = self._solver.solve(near.economy, self._grid, tolerance)

    def solve(self, economy: Economy) -> Equilibrium:
        start = economy.facing(self.centre.economy)
        return self._solver.fork().solve(start, stretched(self._grid, economy), self._tolerance)


def posterior_shifts(
    result: Transition, economies: Sequence[Economy], read: Callable[[Transition], dict[str, Any]]
) -> list[Shifts]:
    """How far the figures that `read` takes from a path move in each economy that could have given the data.

    These paths and the estimate's own are all solved on one coarse grid, whose error cancels in the shifts.
    """
    reform = result.reform
    estimate = result.before.economy
    first, last = (
        _Neighbours(end, FEWEST_POINTS, TOLERANCE / (30 if reform.constant_instrument else 3))
        for end in (result.before, result.after)
    )
    # These paths stop a lifetime after the estimate's has all but arrived.
    settled = max(settling_time([np.abs(result.deviations).max(axis=1)], 0.02), reform.length(0.01), 30)
    horizon = min(settled + len(estimate.states.cohorts), len(result.deviations))

    def solver_in(economy: Economy) -> PathSolver:
        own = reform.in_draw(estimate, economy)
        before = SteadyState(own.holding(first.solve(economy)), estimate.unit)
        final = own.final(before.economy, result.after.economy.government.debt_to_output)
        return PathSolver(
            before, SteadyState(last.solve(final), estimate.unit) if final else before, own, horizon
        )

    def solved(solver: PathSolver, deviations: Array, reduction: float) -> Transition:
        def last_with(debt_to_output: float) -> Equilibrium:
            return last.solve(solver.after.economy.replace(debt_to_output=debt_to_output))

        guess = solver.steady_guess + deviations[:horizon]
        return _solve(solver, guess, inverse, TOLERANCE / 10, last_with, reduction)

    solver = solver_in(estimate)
    _, inverse = solver.linearize(solver.after)
    centre = solved(solver, result.deviations, 0.0)
    figures = read(centre)
    centre.release_policies()
    shifts: list[Shifts] = []
    for number, economy in enumerate(economies, 1):
        log.info("Solving the path in draw %d of %d, for its intervals", number, len(economies))
        try:
            drawn = read(solved(solver_in(economy), centre.deviations, 0.1))  # a shift needs only two digits
        except (ConvergenceError, ValueError):
            shifts.append(None)
            continue
        # A draw may have other income groups.
        comparable = [name for name in figures if np.shape(drawn[name]) == np.shape(figures[name])]
        shifts.append({name: drawn[name] - figures[name] for name in comparable})
    return shifts


def add_intervals(result: Transition, economies: Sequence[Economy]) -> list[Shifts]:
    """Fill in the 95% `intervals` of a result, from its `posterior_shifts`, which are returned."""
    figures = result.figures
    result.release_policies()
    drawn = posterior_shifts(result, economies, lambda path: path.figures)
    draws = list(filter(None, drawn))
    if len(draws) < 0.95 * len(drawn):
        message = f"{len(drawn) - len(draws)} of {len(drawn)} draws had no path, and are left out"
        warnings.warn(f"{message} of the intervals, which may be too narrow", stacklevel=3)
    for name, value in figures.items():
        shifts = [draw[name] for draw in draws if name in draw]
        if name.startswith(("path.", "change.", "gain_by_birth")):  # a draw's last shift holds from then on
            shifts = [np.pad(shift, (0, len(value) - len(shift)), mode="edge") for shift in shifts]
        if len(shifts) > 1 and np.shape(shifts[0]) == np.shape(value):
            width = half_width(shifts)
            ends = (0, 1) if name == "share_gaining" else (-np.inf, np.inf)
            result.intervals[name] = (np.clip(value - width, *ends), np.clip(value + width, *ends))
    return drawn


def half_width(shifts: Any) -> Array:
    """Of a 95% interval: Student's t times the root mean square of the shifts, which have a row a draw."""
    return np.asarray(stdtrit(len(shifts), 0.975) * np.sqrt(np.mean(np.square(shifts), axis=0)))
