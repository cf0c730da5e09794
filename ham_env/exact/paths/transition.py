"""`solve_transition`: the path that follows a change, in a true economy or in a learned one."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.envs.wrappers import unwrapped_economy
from ham_env.exact.paths.path import Pass, Path
from ham_env.exact.paths.period import Rest
from ham_env.exact.paths.reform import Reform
from ham_env.exact.paths.series import series
from ham_env.exact.paths.welfare import Welfare
from ham_env.population.clearing import clear_market
from ham_env.population.outcome import Outcome
from ham_env.population.price_search import search_for
from ham_env.population.supply import COARSE_POINTS, Equilibrium, Supply

TOLERANCE = 3e-5  # of supply over demand, at every date. The grid's own error is about as large
ARRIVED = 6e-5  # the distance from the last equilibrium, in log capital, over the last tenth of the horizon
MOST_UNKNOWNS = 8000  # the Jacobian is dense
NOISY_POINTS = 300  # noisy choices cost fifty times as much a node, and need fewer
DRAW_POINTS = 60
DRAWS = 40


@dataclass(frozen=True, repr=False)
class Transition:
    """
    Attributes:
        before, after: The equilibria at the two ends. They are the same if the change fades.
        intervals: For a learned economy, the ends of a 95% interval for each of `figures`.
    """

    reform: Reform
    _ends: tuple[Rest, Rest]
    _cleared: Pass
    intervals: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)

    @property
    def before(self) -> Equilibrium:
        return self._ends[0].equilibrium

    @property
    def after(self) -> Equilibrium:
        return self._ends[1].equilibrium

    @property
    def market_clearing_residual(self) -> float:
        """The largest, over all dates."""
        return self._cleared.worst

    @cached_property
    def path(self) -> dict[str, Array]:
        """Prices, aggregates and wealth from t = 0. `capital[t]` is the capital used at t."""
        return series(self._cleared.plans, self._cleared.masses, self._cleared.supplied)

    @cached_property
    def baseline(self) -> dict[str, float]:
        """The same figures, had nothing changed."""
        plan, mass = self._ends[0].plan, self._ends[0].mass
        return {
            name: float(each[0]) for name, each in series([plan], [mass], plan.supplied(mass)[None]).items()
        }

    @cached_property
    def welfare(self) -> Welfare | None:
        """None if the change is in preferences, since utility before and after cannot then be compared."""
        return None if self.reform.tastes(self.before.economy) else Welfare(*self._ends, self._cleared)

    @property
    def figures(self) -> dict[str, Any]:
        """The path, its `change` from the baseline, and the gains."""
        figures: dict[str, Any] = {f"path.{name}": each for name, each in self.path.items()}
        figures |= {f"change.{name}": each - self.baseline[name] for name, each in self.path.items()}
        if welfare := self.welfare:
            figures |= {"welfare_gain": welfare.gain, "steady_state_gain": welfare.steady_state_gain}
            figures |= {"share_gaining": welfare.share_gaining, "gain_by_decile": welfare.by_decile}
            figures["gain_by_income"] = welfare.by_income
        return figures

    def __repr__(self) -> str:
        reform, periods = self.reform, len(self._cleared.plans)
        return f"Transition({dict(reform.change)}, decay={reform.decay}, {periods} periods)"


def solve_transition(
    start: Any,
    change: Mapping[str, float],
    decay: float | None = None,
    *,
    regularizer: str = "entropy",
    grid_points: int | None = None,
) -> Transition:
    """The perfect-foresight path after an unexpected change, which comes at the start of t = 0.

    Args:
        start: An environment, an exact equilibrium, or a learned one, whose estimates then give intervals.
        change: The new values of parameters, such as `{"labor_tax": 0.2}`.
        decay: The change fades: at t it is `decay**t` of its first size. By default it lasts.

    Raises `ConvergenceError` if no prices clear the markets, or if the path does not arrive.
    """
    economy = start.model if isinstance(start, Outcome) else unwrapped_economy(start, "solve_transition")
    if economy.FLUCTUATES:
        raise ValueError(f"{economy.id} has aggregate shocks, so households cannot foresee a path")
    if isinstance(start, Outcome):
        regularizer = start.regularizer
        learned = start.economy.parameters.keys() - economy.parameters.keys()
        if isinstance(change, Mapping) and (refused := learned & change.keys()):
            raise ValueError(
                f"{min(refused)} cannot change along this path: what it sets was learned from the data"
            )
    reform = Reform.of(economy, change, decay)
    if grid_points is None and (economy.temperature or reform.change.get("temperature")):
        grid_points = max(min(NOISY_POINTS, 2000 // len(economy.task.states.levels)), COARSE_POINTS)
    ready = isinstance(start, Equilibrium) and grid_points in (None, len(start.policy.grid))
    before = start if ready else clear_market(economy, regularizer, grid_points)
    after = before
    if reform.decay is None:
        after = clear_market(before.economy.replace(**reform.change), regularizer, len(before.policy.grid))
    said = before.notes(regularizer) if isinstance(start, Outcome) else []
    notes = dict.fromkeys([*reform.notes(economy), *before.notes(regularizer), *after.notes(regularizer)])
    for note in (each for each in notes if each not in said):
        warnings.warn(note, stacklevel=2)
    result = follow(before, after, reform)
    alternatives = start.alternatives if isinstance(start, Outcome) else ()
    return replace(result, intervals=_intervals(result, alternatives[:DRAWS])) if alternatives else result


def follow(before: Equilibrium, after: Equilibrium, reform: Reform) -> Transition:
    """The path between two equilibria, over a horizon that doubles until it has arrived."""
    first = Rest.of(before, before.economy.unit)
    last = first if after is before else Rest.of(after, before.economy.unit)
    rough = Rest.of(_on_grid(after, after.economy, COARSE_POINTS, 1e-2), before.economy.unit)
    horizon, earlier = 120 if first.plan.chances is not None else 200, np.empty((0, 1))
    if reform.decay:
        horizon = max(horizon, math.ceil(1.2 * math.log(ARRIVED) / math.log(reform.decay)))
    while True:
        if horizon * (before.economy.budget.assets + before.economy.government.taxes) > MOST_UNKNOWNS:
            raise ConvergenceError(
                f"the path would need {horizon:,} periods or more to arrive, which is more than can be "
                "solved. Use longer periods, or a faster decay"
            )
        path = Path(first, last, reform, horizon)
        guess = path.start()
        guess[: len(earlier)] = earlier
        cleared = path.clear(guess, path.inverse_jacobian(rough), TOLERANCE)
        if _arrival(path, cleared) <= 0.9 * horizon:
            return Transition(reform, (first, last), cleared)
        horizon, earlier = 2 * horizon, cleared.guess


def _arrival(path: Path, cleared: Pass) -> int:
    """The date from which prices stay at the last equilibrium's."""
    return int(np.flatnonzero(np.abs(cleared.guess - path.end).max(axis=1) > ARRIVED).max(initial=0)) + 1


def _on_grid(
    near: Equilibrium, economy: Economy, points: int, tolerance: float = TOLERANCE / 3
) -> Equilibrium:
    """An economy that is close to a solved one, cleared on a coarse grid."""
    economy, grid = economy.facing(near.economy), near.economy.task.grid(points)
    grid = np.interp(grid, grid[[0, -1]], [economy.budget.min_assets, economy.budget.max_assets])
    alike = len(economy.task.states.levels) == len(near.distribution.labor)
    supply = Supply(economy, grid, near.regularizer, near if alike else None, tolerance)
    return supply.clear(search_for(economy))


def _intervals(result: Transition, economies: Sequence[Economy]) -> dict[str, tuple[Any, Any]]:
    """From the paths of other economies that could have given the data. A coarse grid's error cancels."""
    reform, horizon, unit = result.reform, len(result._cleared.plans), result.before.economy.unit
    moves, inverse = result._cleared.guess - result._cleared.guess[-1], None

    def figures(economy: Economy) -> dict[str, Any]:
        nonlocal inverse
        first = last = Rest.of(_on_grid(result.before, economy, DRAW_POINTS), unit)
        if reform.decay is None:
            last = Rest.of(_on_grid(result.after, economy.replace(**reform.change), DRAW_POINTS), unit)
        path = Path(first, last, reform, horizon)
        inverse = inverse or path.inverse_jacobian(last)
        return Transition(reform, (first, last), path.clear(path.end + moves, inverse, 3 * TOLERANCE)).figures

    centre, draws = figures(result.before.economy), []
    for economy in economies:
        with contextlib.suppress(ConvergenceError, ValueError):
            draws.append(figures(economy))
    if len(draws) < 0.95 * len(economies):
        message = f"{len(economies) - len(draws)} of {len(economies)} draws had no path, and are left out"
        warnings.warn(f"{message} of the intervals, which may be too narrow", stacklevel=3)
    intervals = {}
    for name, value in result.figures.items():
        shifts = [each[name] - centre[name] for each in draws if np.shape(each[name]) == np.shape(value)]
        if len(shifts) > 1:
            width = stdtrit(len(shifts), 0.975) * np.sqrt(np.mean(np.square(shifts), axis=0))
            low, high = np.clip(
                [value - width, value + width], *(0, 1) if name == "share_gaining" else (-np.inf, np.inf)
            )
            intervals[name] = (low, high)
    return intervals
