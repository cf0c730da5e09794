"""A panel's income dynamics: which model, why, how well it fits, and its shocks for any resample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.panel.dynamics.fit import Fit
from ham_env.panel.dynamics.groups import IncomeGroups, group_incomes
from ham_env.panel.dynamics.held_out import advantage
from ham_env.panel.dynamics.hidden import HiddenDynamics
from ham_env.panel.dynamics.markov import MarkovChain, stationary_distribution, variance
from ham_env.panel.dynamics.pairs import Pairs, row_weights
from ham_env.panel.dynamics.variances import LAGS_FOR_TYPES
from ham_env.panel.reading.clean import Panel
from ham_env.panel.reading.table import option

DYNAMICS = ("auto", "markov", "hidden")
_HIDDEN = "dynamics='hidden' (--dynamics hidden)"
_FEWEST_HOUSEHOLDS = 20  # seen more than once, for a hidden level
_UNEQUAL = 0.05  # weights that leave a smaller share of the households, in effect, are questioned


@dataclass(frozen=True, eq=False)
class Dynamics:
    """
    Attributes:
        model: The first-order chain's groups, or the hidden model.
        reason: Why that model.
        groups: The first-order chain's groups, whichever model was chosen. None if they do not mix.
        held_out: The hidden model's lead in forecasts and its standard error, if the two were compared.
    """

    pairs: Pairs
    model: IncomeGroups | HiddenDynamics
    reason: str
    groups: IncomeGroups | None
    measurement_error: float = 0.0
    held_out: tuple[float, float] | None = None

    @property
    def name(self) -> str:
        return "markov" if isinstance(self.model, IncomeGroups) else "hidden"

    def shocks(self, household_weights: Array | None = None) -> MarkovChain:
        """The risk that households face. `household_weights` counts each household that many times."""
        if isinstance(self.model, HiddenDynamics):
            return self.model.process(household_weights).without_error(self.measurement_error).chain()
        labor, transition = self.model.chain(household_weights)
        return MarkovChain(labor, transition, stationary_distribution(transition))

    @cached_property
    def fit(self) -> Fit:
        """Of incomes as they are reported, with their measurement error."""
        hidden = isinstance(self.model, HiddenDynamics) and self.model
        return Fit.of(self.pairs, hidden.process().chain() if hidden else self.shocks())

    @cached_property
    def summary(self) -> dict[str, Any]:
        lead, error = self.held_out or (None, None)
        dynamics = {
            "model": self.name,
            "reason": self.reason,
            "held_out_lead": lead,
            "held_out_error": error,
            "measurement_error": self.measurement_error,
            "states": len(self.shocks().labor),
            **self._parts(),
            "notes": self.notes,
        }
        groups = self.groups.summary if self.groups else None
        return {"dynamics": dynamics, "groups": groups, **self.fit.to_dict()}

    @cached_property
    def notes(self) -> list[str]:
        """Reasons to doubt the result."""
        panel = self.pairs.panel
        notes = list(self.model.summary["notes"]) if isinstance(self.model, IncomeGroups) else []
        if len(self.pairs.lags) == 1:
            notes.append(
                "Two periods cannot tell a first-order chain from hidden dynamics, so permanent differences "
                "and measurement error count as risk. That takes three periods, and better four or more."
            )
        elif self.name == "hidden" and len(self.pairs.lags) < LAGS_FOR_TYPES:
            notes.append("Three periods cannot show permanent types, so permanent differences count as risk.")
        if isinstance(self.model, HiddenDynamics) and self.model.only_types_last:
            notes.append(
                "Incomes change no more over many periods than over one, so every lasting difference counts "
                "as permanent, and not as risk. In a small or short panel, noise can hide a slow level."
            )
        if (effective := _effective_households(panel)) < _UNEQUAL * panel.households:
            notes.append(
                f"The weights are so unequal that {panel.households:,} households count for only "
                f"{effective:,.0f}. Check that {option('weight')} holds no codes."
            )
        if self.groups is None:
            notes.append(
                "The panel shows no mobility, or only one way, between some of its income groups. Check that "
                f"{option('income')} holds no codes, and that these households belong in one economy."
            )
        if self.name == "hidden" and _drifts(self.pairs):
            notes.append(
                f"Incomes drift over time, which the model leaves out. Check {option('detrend')} and "
                f"{option('control')}."
            )
        if misses := self.fit.describe_misses():
            hint = f" Compare with {_HIDDEN}." if self.name == "markov" and not _obstacle(self.pairs) else ""
            notes.append(f"The model misses the data by more than noise: its {'; its '.join(misses)}.{hint}")
        return notes

    def _parts(self) -> dict[str, Any]:
        if not isinstance(self.model, HiddenDynamics):
            return {}
        process = self.model.process()
        values, shares = process.levels
        gaps = values - shares @ values
        shock = variance(
            np.clip(shares @ values + process.shocks.values, *process.bounds), process.shocks.chances
        )
        variances = {
            "types": variance(*process.types),
            "level": variance(values, shares),
            "shock": shock * (1 - self.measurement_error),
            "measurement_error": shock * self.measurement_error,
        }
        lasting = float((shares * gaps) @ process.transition @ gaps)
        persistence = lasting / variances["level"] if len(values) > 1 else None
        return {"variances": variances, "types_range": self.model.types_range, "persistence": persistence}


def estimate_dynamics(
    panel: Panel, dynamics: str = "auto", levels: int | None = None, measurement_error: float = 0.0
) -> Dynamics:
    """Fit a first-order chain between `levels` income groups, or hidden dynamics, or the better of the two.

    `measurement_error` is the share of the independent shock's variance that is no risk.
    """
    measurement_error = check_options(dynamics, levels, measurement_error)
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must come from read_panel, got {type(panel).__name__}")
    pairs = Pairs.of(panel)
    obstacle = _obstacle(pairs)
    if dynamics == "hidden" or measurement_error:
        if obstacle:
            asked = option("measurement_error") if measurement_error else _HIDDEN
            raise ValueError(f"{asked} cannot be used: {obstacle}. Leave it out for a first-order chain")
        reason = "as asked" if dynamics == "hidden" else "since only it can set measurement error aside"
        return Dynamics(pairs, HiddenDynamics(pairs), reason, _groups_if_any(panel), measurement_error)

    if dynamics == "markov" or levels is not None or obstacle:
        chain = group_incomes(panel, levels)
        cause = obstacle if levels is None else "a number of levels was given"
        return Dynamics(pairs, chain, "as asked" if dynamics == "markov" else f"since {cause}", chain)
    return _better(pairs)


def _better(pairs: Pairs) -> Dynamics:
    groups, hidden = _groups_if_any(pairs.panel), HiddenDynamics(pairs)
    if groups is None:
        return Dynamics(pairs, hidden, "since no first-order chain links all the income groups", None)
    lead, error = advantage(hidden, groups)
    score = f"the hidden model's lead in log score is {lead:.4f}, with a standard error of {error:.4f}"
    if lead > 0:
        reason = f"since it predicts held-out households better than a first-order chain ({score})"
    else:
        reason = f"since the hidden model predicts held-out households no better ({score})"
    return Dynamics(pairs, hidden if lead > 0 else groups, reason, groups, held_out=(lead, error))


def check_options(dynamics: str, levels: int | None, measurement_error: float) -> float:
    """Refuse options that contradict each other, and return the share of measurement error."""
    checks.choice("dynamics", dynamics, DYNAMICS)
    share = checks.number(
        "measurement_error (a share of the independent shock's variance)", measurement_error, 0, 1
    )
    if dynamics == "hidden" and levels is not None:
        raise ValueError(f"{option('levels')} counts the groups of a first-order chain, not hidden levels")
    if share and (dynamics == "markov" or levels is not None):
        raise ValueError(
            f"{option('measurement_error')} needs hidden dynamics: a first-order chain has no independent "
            f"shock. Leave out {option('dynamics' if levels is None else 'levels')}"
        )
    return share


def _obstacle(pairs: Pairs) -> str | None:
    """What keeps a hidden level from being fitted."""
    if len(pairs.lags) == 1:
        return "two periods cannot tell a lasting change from a passing one"
    if (seen := int((np.bincount(pairs.panel.household) > 1).sum())) < _FEWEST_HOUSEHOLDS:
        return (
            f"a hidden level takes {_FEWEST_HOUSEHOLDS} households that are seen more than once, not {seen}"
        )
    return None


def _groups_if_any(panel: Panel) -> IncomeGroups | None:
    """Permanent types can keep the groups from mixing, and then only the first-order chain fails."""
    try:
        return group_incomes(panel)
    except ValueError:
        growth = np.diff(panel.logs)[np.diff(panel.household) == 0]
        if (np.abs(growth - np.median(growth)) > 1e-6).sum() < _FEWEST_HOUSEHOLDS:
            raise
        return None


def _effective_households(panel: Panel) -> float:
    """How many households of equal weight would give as precise a mean."""
    weights = np.bincount(panel.household, panel.weight) / np.bincount(panel.household)
    return float(weights.sum() ** 2 / (weights @ weights))


def _drifts(pairs: Pairs) -> bool:
    """Whether mean growth over the longest common lag passes half the spread of log income."""
    count, earlier, later = pairs.sums(row_weights(pairs.panel, None)).sum(axis=0).T[:3]
    drift = (np.abs(later - earlier) / count)[count > 0.1 * count.max()][-1]
    return bool(drift > 0.5 * np.sqrt(variance(pairs.panel.logs, pairs.panel.weight)))
