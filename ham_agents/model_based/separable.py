"""A utility of spending, less any disutility of hours, learned from logged rewards."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ham_agents.model_based.additive import second_term
from ham_agents.model_based.power_spline import Curve, PowerSpline
from ham_env.checks import Array
from ham_env.economy.utility import Disutility, Separable, Tabulated


class SeparableFit:
    """u(spending) - v(hours), as `utility`, with its posterior. Where `max_hours` is 0, there is no v."""

    def __init__(self, spending: Array, hours: Array, rewards: Array, unit: float, max_hours: float) -> None:
        self._spending, self._unit = spending, unit
        self._hours_spline: PowerSpline | None = None
        if not max_hours:
            self.utility = Separable(self._fit_spending(rewards))
            return
        with learning("hours"):
            cost = -second_term(spending, hours, rewards)
        of_spending = self._fit_spending(rewards + cost)
        # Where spending is least, the utility is steepest, and its errors would swamp the disutility.
        usable = (spending > np.quantile(spending, 0.2)) & (hours > 1e-6 * max_hours)
        for _ in range(2):
            with learning("hours"):
                cost = of_spending(spending[usable]) - rewards[usable]
                self._hours_spline = PowerSpline.fit(hours[usable], cost, convex=True)
            disutility = _as_disutility(self._hours_spline.curve)
            of_spending = self._fit_spending(rewards + disutility(hours))
        self.utility = Separable(of_spending, disutility)

    def draw(self, rng: np.random.Generator) -> Separable:
        of_spending = self._tabulate(self._spline.draw(rng))
        hours = self._hours_spline
        return Separable(of_spending, _as_disutility(hours.draw(rng)) if hours else None)

    @property
    def shape_fault(self) -> str | None:
        """How the rewards are clearly not those of a utility, if they are not."""
        if self._spline.shape_violation > 0.3:
            return "are not concave in spending"
        if self._hours_spline and self._hours_spline.shape_violation > 0.3:
            return "are not concave in hours"
        return None

    def _fit_spending(self, rewards: Array) -> Tabulated:
        with learning("spending"):
            if len(rewards) < 20:
                raise ValueError(f"only {len(rewards)} rows spend anything")
            self._spline = PowerSpline.fit(self._spending / self._unit, rewards)
        return self._tabulate(self._spline.curve)

    def _tabulate(self, curve: Curve) -> Tabulated:
        log_unit, curve = np.log(self._unit), curve.thinned()
        table = curve.nodes + log_unit, curve.log_slope - log_unit
        return Tabulated(
            *table, curve.shift * self._unit, curve.top, home_production=self._home_production * self._unit
        )

    @property
    def _home_production(self) -> float:
        """Where rewards are a power of spending plus a modest constant, that constant is consumption too."""
        curve = self._spline.curve
        line = np.interp(curve.nodes, curve.nodes[[0, -1]], curve.log_slope[[0, -1]])
        return curve.shift if np.abs(curve.log_slope - line).max() < 1e-3 and curve.shift < 10 else 0.0


def _as_disutility(curve: Curve) -> Disutility:
    hours = np.exp(curve.nodes) - curve.shift
    own = Curve(np.log(hours[hours > 0]), curve.log_slope[hours > 0], 0.0, curve.top)
    own = own.shaped(convex=True).thinned()
    return Disutility(own.nodes, own.log_slope)


@contextmanager
def learning(argument: str) -> Iterator[None]:
    """Says what could not be learned."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"the rewards cannot be learned as a function of {argument}: {error}. If they were rounded, or "
            "logged by an earlier release in a large unit of money, log them again"
        ) from error
