"""A panel's income dynamics: which model, why, how well it fits, and its shocks for any resample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.panel.data import PanelData
from ham_env.panel.dynamics.cross_validation import log_score_difference
from ham_env.panel.dynamics.fit import Fit, plot_fit
from ham_env.panel.dynamics.groups import IncomeGroups, group_incomes
from ham_env.panel.dynamics.hidden import HiddenDynamics
from ham_env.panel.dynamics.markov import MarkovChain, stationary_distribution, variance
from ham_env.panel.dynamics.pairs import Pairs, row_weights
from ham_env.panel.dynamics.variances import LAGS_FOR_TYPES
from ham_env.panel.reading.table import option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DYNAMICS = ("auto", "markov", "hidden")
_HIDDEN = "dynamics='hidden' (--dynamics hidden)"
_FEWEST_HOUSEHOLDS = 20  # seen more than once, for a hidden level
_UNEQUAL = 0.05  # weights that leave a smaller share of the households, in effect, are questioned


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """A panel's estimated income process. `shocks()` gives it as a Markov chain, for any solver.

    Attributes:
        model: The first-order chain's groups, or the hidden model.
        reason: Why that model was chosen.
        groups: The first-order chain's groups, whichever model was chosen. None if they do not mix.
        held_out: The hidden model's cross-validated log score less the chain's, and its standard error.
    """

    pairs: Pairs
    model: IncomeGroups | HiddenDynamics
    reason: str
    groups: IncomeGroups | None
    measurement_error: float = 0.0
    held_out: tuple[float, float] | None = None

    def __repr__(self) -> str:
        return f"Dynamics({self.name}, {len(self.shocks().labor)} states)"

    def to_frame(self) -> Any:
        """The fit as a pandas DataFrame, by moment and lag: `data`, `standard_error`, `model`, `differs`."""
        pd = checks.require("pandas", "pandas")
        lags = pd.RangeIndex(1, self.fit.data.shape[1] + 1, name="lag")
        moments = {key: pd.DataFrame(columns, index=lags) for key, columns in self.fit.to_dict().items()}
        return pd.concat(moments, names=["moment"]).astype({"data": float, "standard_error": float})

    def plot(self) -> Figure:
        """The autocorrelation of log income and the moments of its growth, in the data and the model."""
        return plot_fit(self.summary)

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
        difference, error = self.held_out or (None, None)
        dynamics = {
            "model": self.name,
            "reason": self.reason,
            "held_out_lead": difference,
            "held_out_error": error,
            "measurement_error": self.measurement_error,
            "states": len(self.shocks().labor),
            **self._components(),
            "notes": self.notes,
        }
        groups = self.groups.summary if self.groups else None
        age = {key: value for key, value in self.pairs.panel.report.items() if key == "age"}
        return {"dynamics": dynamics, "groups": groups, **self.fit.to_dict(), **age}

    @cached_property
    def notes(self) -> list[str]:
        """Warnings about the estimate."""
        panel = self.pairs.panel
        notes = list(self.model.summary["notes"]) if isinstance(self.model, IncomeGroups) else []
        if len(self.pairs.lags) == 1:
            notes.append(
                "Two periods cannot distinguish a first-order chain from hidden dynamics, so permanent "
                "differences and measurement error count as risk. Separating them needs three periods, and "
                "preferably four or more."
            )
        elif self.name == "hidden" and len(self.pairs.lags) < LAGS_FOR_TYPES:
            notes.append("Three periods do not identify permanent types, which therefore count as risk.")
        if isinstance(self.model, HiddenDynamics) and self.model.has_no_persistent_level:
            notes.append(
                "Incomes change no more over many periods than over one, so every lasting difference counts "
                "as permanent, and not as risk. A small or short panel can hide a persistent component."
            )
        if (effective := _effective_households(panel)) < _UNEQUAL * panel.households:
            notes.append(
                f"The weights are so unequal that {panel.households:,} households have an effective sample "
                f"size of {effective:,.0f}. Check that {option('weight')} holds no missing-value codes."
            )
        if self.groups is None:
            notes.append(
                "The panel shows no mobility, or only one way, between some of its income groups. Check that "
                f"{option('income')} holds no missing-value codes, and that the sample is of one population."
            )
        if self.name == "hidden" and _drifts(self.pairs):
            notes.append(
                f"Incomes drift over time, which the model leaves out. Check {option('detrend')} and "
                f"{option('control')}."
            )
        if differences := self.fit.describe_differences():
            hint = (
                f" Compare with {_HIDDEN}."
                if self.name == "markov" and not _obstacle_to_hidden(self.pairs)
                else ""
            )
            listed = "; its ".join(differences)
            notes.append(f"The model differs from the data by more than sampling error: its {listed}.{hint}")
        return notes

    def _components(self) -> dict[str, Any]:
        if not isinstance(self.model, HiddenDynamics):
            return {}
        process = self.model.process()
        values, shares = process.levels
        deviations = values - shares @ values
        shock = variance(
            np.clip(shares @ values + process.shocks.values, *process.bounds), process.shocks.probabilities
        )
        variances = {
            "types": variance(*process.types),
            "level": variance(values, shares),
            "shock": shock * (1 - self.measurement_error),
            "measurement_error": shock * self.measurement_error,
        }
        autocovariance = float((shares * deviations) @ process.transition @ deviations)
        persistence = autocovariance / variances["level"] if len(values) > 1 else None
        return {"variances": variances, "types_range": self.model.types_range, "persistence": persistence}


def estimate_dynamics(
    panel: PanelData, dynamics: str = "auto", levels: int | None = None, measurement_error: float = 0.0
) -> Dynamics:
    """Estimate the income process of a panel.

    The model "markov" is a first-order chain between income groups. The model "hidden" is::

        log y[i, t] = a[i] + z[i, t] + e[i, t]

    where `a` is a permanent type, `z` a persistent Markov chain and `e` an i.i.d. transitory shock, none of
    them assumed normal. Their variances are estimated by minimum distance, and their shapes by a penalised
    pairwise likelihood.

    Args:
        panel: What `read_panel` returned.
        dynamics: "markov", "hidden", or "auto" for the one with the better cross-validated log score.
        levels: The number of income groups, from 2 to 50. Giving it selects "markov".
        measurement_error: The share of the variance of `e` that is not risk. Giving it selects "hidden".

    Example::

        chain = estimate_dynamics(panel, "hidden", measurement_error=0.5).shocks()
        print(chain.labor, chain.transition, chain.shares)
    """
    measurement_error = check_options(dynamics, levels, measurement_error)
    if not isinstance(panel, PanelData):
        raise ValueError(f"panel must come from read_panel, got {type(panel).__name__}")
    pairs = Pairs.of(panel)
    obstacle = _obstacle_to_hidden(pairs)
    if dynamics == "hidden" or measurement_error:
        if obstacle:
            asked = option("measurement_error") if measurement_error else _HIDDEN
            raise ValueError(f"{asked} cannot be used: {obstacle}. Leave it out for a first-order chain")
        reason = "as asked" if dynamics == "hidden" else "since only that model has measurement error"
        return Dynamics(pairs, HiddenDynamics(pairs), reason, _groups_if_any(panel), measurement_error)

    if dynamics == "markov" or levels is not None or obstacle:
        chain = group_incomes(panel, levels)
        cause = obstacle if levels is None else "a number of levels was given"
        return Dynamics(pairs, chain, "as asked" if dynamics == "markov" else f"since {cause}", chain)
    return _cross_validated(pairs)


def _cross_validated(pairs: Pairs) -> Dynamics:
    groups, hidden = _groups_if_any(pairs.panel), HiddenDynamics(pairs)
    if groups is None:
        return Dynamics(pairs, hidden, "since no first-order chain links all the income groups", None)
    difference, error = log_score_difference(hidden, groups)
    score = f"log score, hidden minus first-order: {difference:.4f}, standard error {error:.4f}"
    if difference > 0:
        reason = f"since it predicts held-out households better than a first-order chain ({score})"
    else:
        reason = f"since the hidden model predicts held-out households no better ({score})"
    return Dynamics(pairs, hidden if difference > 0 else groups, reason, groups, held_out=(difference, error))


def check_options(dynamics: str, levels: int | None, measurement_error: float) -> float:
    """Refuse options that contradict each other, and return the share of measurement error."""
    checks.choice("dynamics", dynamics, DYNAMICS)
    share = checks.number(
        "measurement_error (a share of the transitory shock's variance)", measurement_error, 0, 1
    )
    if dynamics == "hidden" and levels is not None:
        raise ValueError(f"{option('levels')} is for a first-order chain, not for hidden dynamics")
    if share and (dynamics == "markov" or levels is not None):
        raise ValueError(
            f"{option('measurement_error')} needs hidden dynamics: a first-order chain has no transitory "
            f"shock. Leave out {option('dynamics' if levels is None else 'levels')}"
        )
    return share


def _obstacle_to_hidden(pairs: Pairs) -> str | None:
    """What keeps a hidden level from being fitted."""
    if len(pairs.lags) == 1:
        return "two periods cannot distinguish a persistent shock from a transitory one"
    if (seen := int((np.bincount(pairs.panel.household) > 1).sum())) < _FEWEST_HOUSEHOLDS:
        return (
            f"hidden dynamics need {_FEWEST_HOUSEHOLDS} households that are seen more than once, not {seen}"
        )
    return None


def _groups_if_any(panel: PanelData) -> IncomeGroups | None:
    """Permanent types can keep the groups from mixing, and then only the first-order chain fails."""
    try:
        return group_incomes(panel)
    except ValueError:
        growth = np.diff(panel.logs)[np.diff(panel.household) == 0]
        if (np.abs(growth - np.median(growth)) > 1e-6).sum() < _FEWEST_HOUSEHOLDS:
            raise
        return None


def _effective_households(panel: PanelData) -> float:
    """How many households of equal weight would give as precise a mean."""
    weights = np.bincount(panel.household, panel.weight) / np.bincount(panel.household)
    return float(weights.sum() ** 2 / (weights @ weights))


def _drifts(pairs: Pairs) -> bool:
    """Whether mean growth over the longest common lag passes half the spread of log income."""
    count, earlier, later = pairs.sums(row_weights(pairs.panel, None)).sum(axis=0).T[:3]
    drift = (np.abs(later - earlier) / count)[count > 0.1 * count.max()][-1]
    return bool(drift > 0.5 * np.sqrt(variance(pairs.panel.logs, pairs.panel.weight)))
