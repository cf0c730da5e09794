"""What `solve_transition` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.forward import cap_note, near_cap
from ham_env.market.paths.dates import SteadyState
from ham_env.market.paths.figures import plot_path
from ham_env.market.paths.path import Pass
from ham_env.market.paths.reform import Reform
from ham_env.market.paths.series import series
from ham_env.market.paths.welfare import Welfare


@dataclass(frozen=True, repr=False)
class Transition:
    """The path between two equilibria, as `solve_transition` returns it.

    Attributes:
        before, after: The equilibria at the two ends. They are the same if the change fades.
        intervals: For a learned economy, the ends of a 95% interval for each of `figures`.
    """

    reform: Reform
    _ends: tuple[SteadyState, SteadyState]
    _economies: Sequence[Economy]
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
        found = self._cleared
        return series(self._economies, found.aggregates, found.policies, found.masses, found.sums)

    @cached_property
    def parameters(self) -> dict[str, Array]:
        """The value of each changed parameter at each date, after any phasing in or fading."""
        return {
            name: np.array([each.scalar(name, "change")[0] for each in self._economies])
            for name in self.reform.change
        }

    @cached_property
    def baseline(self) -> dict[str, float]:
        """The same figures, had nothing changed."""
        first = self._ends[0]
        sums = first.policy.sums(first.mass, taxes=False)[None]
        found = series([self.before.economy], [first.solved.aggregates], [first.policy], [first.mass], sums)
        return {name: float(each[0]) for name, each in found.items()}

    @cached_property
    def welfare(self) -> Welfare | None:
        """None if the change is in preferences, since utility before and after cannot then be compared."""
        if self.reform.tastes(self.before.economy):
            return None
        return Welfare(*self._ends, self._cleared, self.intervals)

    @property
    def figures(self) -> dict[str, Any]:
        """The path, its `change` from the baseline, and the gains."""
        figures: dict[str, Any] = {f"path.{name}": each for name, each in self.path.items()}
        figures |= {f"change.{name}": each - self.baseline[name] for name, each in self.path.items()}
        if welfare := self.welfare:
            figures |= {"welfare_gain": welfare.gain, "steady_state_gain": welfare.steady_state_gain}
            figures |= {"share_gaining": welfare.share_gaining, "gain_by_decile": welfare.by_decile}
            figures["gain_by_income"] = welfare.by_income
            by_cohort = {
                "gain_by_age": welfare.by_age,
                "gain_by_birth": welfare.by_birth,
                "newborn_gain": welfare.newborn_gain,
            }
            figures |= {name: gain for name, gain in by_cohort.items() if gain is not None}
        return figures

    def notes(self) -> list[str]:
        """What went unseen at the two ends, because it holds only on the way."""
        pairs = list(
            zip((each.problem.assets for each in self._cleared.policies), self._cleared.masses, strict=True)
        )
        shares = [mass[:, near_cap(assets)].sum() for assets, mass in pairs]
        assets, mass = pairs[date := int(np.argmax(shares))]
        notes = [cap_note(assets, shares[date], (mass @ assets).sum(), f" on the path, most at t = {date}")]
        if any(
            end.distribution.cap_note() and shares[date] < 1.5 * end.share_at_cap
            for end in (self.before, self.after)
        ):
            notes = []  # that end has said as much
        if (
            self.before.economy.government.balance == "spending"
            and (spending := self.path["spending"]).min() < 0
        ):
            notes.append(
                f"the government's purchases are below 0 on the path: {spending.min():.4g} at t = "
                f"{spending.argmin()}"
            )
        return [note for note in notes if note]

    def columns(self) -> dict[str, Array]:
        """The columns of `to_frame()`, as arrays, after the date `t`."""
        columns = {"t": np.arange(len(self._cleared.guess)), **self.path}
        for name in self.path:
            if ends := self.intervals.get(f"path.{name}"):
                columns[f"{name}_low"], columns[f"{name}_high"] = ends
        return columns | {name: each for name, each in self.parameters.items() if name not in columns}

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each date: the `path`, and the changed `parameters`.

        From data, columns such as `capital_low` and `capital_high` are the ends of a 95% interval.
        """
        return checks.require("pandas", "pandas").DataFrame(self.columns()).set_index("t")

    def plot(self) -> Any:
        """A Matplotlib figure of the changes from the first equilibrium. `welfare.plot()` draws the gains."""
        return plot_path(self.path, self.baseline, self.intervals)

    def __repr__(self) -> str:
        reform = self.reform
        words = [f"{name}={brief(value)}" for name, value in reform.change.items()]
        words += [f"phase_in={reform.phase_in}"] * (reform.phase_in > 1)
        words += [f"decay={reform.decay}"] * (reform.decay is not None)
        return f"Transition({', '.join(words)}, {len(self._cleared.guess)} periods)"


def brief(value: float | list[float]) -> str:
    """A parameter's new value, or its values by period without the middle of a long list."""
    if not isinstance(value, list):
        return f"{value:g}"
    words = [f"{each:g}" for each in value]
    return f"[{', '.join(words if len(words) <= 8 else [*words[:4], '...', *words[-2:]])}]"
