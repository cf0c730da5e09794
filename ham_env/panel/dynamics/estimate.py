"""A panel's income dynamics: which model, why, how well it fits, and its shocks for any resample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.panel.data import PanelData, variance
from ham_env.panel.dynamics.fit import Fit, plot_fit
from ham_env.panel.dynamics.groups import IncomeGroups, group_incomes
from ham_env.panel.dynamics.hidden import HiddenDynamics
from ham_env.panel.dynamics.markov import MarkovChain, stationary_distribution
from ham_env.panel.dynamics.pairs import Pairs, row_weights
from ham_env.panel.dynamics.variances import LAGS_FOR_TYPES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DYNAMICS = ("auto", "markov", "hidden")
_HIDDEN = "dynamics='hidden' (--dynamics hidden)"
_FEWEST_HOUSEHOLDS = 20  # seen more than once, for a hidden level
_LEAST_EFFECTIVE_SHARE = 0.05  # of the households. A smaller effective sample size gets a warning
_BATCHES = _FEWEST_HOUSEHOLDS  # of held-out households, whose spread gives the standard error of a log score
_UNIFORM_WEIGHT = 1e-3  # of a uniform distribution in each forecast, so that one outlier cannot decide


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """A panel's estimated income process. `shocks()` gives it as a Markov chain, for any solver.

    Attributes:
        pairs: The panel, with the lags at which its households are seen again.
        model: The first-order chain's groups, or the hidden model.
        reason: Why that model was chosen.
        groups: The first-order chain's groups, whichever model was chosen. None if they do not mix.
        measurement_error: The share of the transitory shock's variance that is left out of `shocks()`.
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
        """The model that was fitted: "markov" or "hidden"."""
        return "markov" if isinstance(self.model, IncomeGroups) else "hidden"

    def shocks(self, household_weights: Array | None = None) -> MarkovChain:
        """The risk that households face. `household_weights` counts each household that many times."""
        if isinstance(self.model, HiddenDynamics):
            return self.model.process(household_weights).without_error(self.measurement_error).chain()
        labor, transition = self.model.chain(household_weights)
        return MarkovChain(labor, transition, stationary_distribution(transition))

    @cached_property
    def fit(self) -> Fit:
        """The moments of the data and the model. Both include any measurement error."""
        return Fit.of(self.pairs, replace(self, measurement_error=0).shocks())

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The model, its fit and any age profile, as JSON values. `plot_fit` draws it."""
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
        if (effective := _effective_households(panel)) < _LEAST_EFFECTIVE_SHARE * panel.households:
            notes.append(
                f"The weights are so unequal that {panel.households:,} households have an effective sample "
                f"size of {effective:,.0f}. Check that weight (--weight) holds no missing-value codes."
            )
        if self.groups is None:
            notes.append(
                "The panel shows no mobility, or only one way, between some of its income groups. Check that "
                "income (--income) holds no missing-value codes, and that the sample is of one population."
            )
        if self.name == "hidden" and _drifts(self.pairs):
            notes.append(
                "Incomes drift over time, which the model leaves out. Check detrend (--detrend) and "
                "control (--control)."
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
        """For hidden dynamics, the variance of each component and the persistence of the level."""
        if not isinstance(self.model, HiddenDynamics):
            return {}
        process = self.model.process()
        values, shares = process.levels
        deviations = values - process.levels.mean
        shock = variance(
            np.clip(process.levels.mean + process.shocks.values, *process.bounds),
            process.shocks.probabilities,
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
            asked = "measurement_error (--measurement-error)" if measurement_error else _HIDDEN
            raise ValueError(f"{asked} cannot be used: {obstacle}. Leave it out for a first-order chain")
        reason = "as asked" if dynamics == "hidden" else "since only that model has measurement error"
        return Dynamics(pairs, HiddenDynamics(pairs), reason, _groups_if_any(panel), measurement_error)

    if dynamics == "markov" or levels is not None or obstacle:
        chain = group_incomes(panel, levels)
        cause = obstacle if levels is None else "a number of levels was given"
        return Dynamics(pairs, chain, "as asked" if dynamics == "markov" else f"since {cause}", chain)
    return _cross_validated(pairs)


def _cross_validated(pairs: Pairs) -> Dynamics:
    """The model that better predicts held-out households."""
    groups = _groups_if_any(pairs.panel)
    hidden = HiddenDynamics(pairs)
    if groups is None:
        return Dynamics(pairs, hidden, "since no first-order chain links all the income groups", None)
    difference, error = _log_score_difference(hidden, groups)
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
        raise ValueError("levels (--levels) is for a first-order chain, not for hidden dynamics")
    if share and (dynamics == "markov" or levels is not None):
        raise ValueError(
            "measurement_error (--measurement-error) needs hidden dynamics: a first-order chain has no "
            "transitory shock. Leave out levels (--levels) and dynamics (--dynamics)"
        )
    return share


def _obstacle_to_hidden(pairs: Pairs) -> str | None:
    """Why hidden dynamics cannot be fitted to this panel, or None if they can."""
    if len(pairs.lags) == 1:
        return "two periods cannot distinguish a persistent shock from a transitory one"
    if (seen := int((np.bincount(pairs.panel.household) > 1).sum())) < _FEWEST_HOUSEHOLDS:
        return (
            f"hidden dynamics need {_FEWEST_HOUSEHOLDS} households that are seen more than once, not {seen}"
        )
    return None


def _groups_if_any(panel: PanelData) -> IncomeGroups | None:
    """The income groups, or None if incomes change but never cross between some groups.

    Permanent types can keep the groups from mixing, and then only the first-order chain fails.
    """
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


def _log_score_difference(hidden: HiddenDynamics, groups: IncomeGroups) -> tuple[float, float]:
    """The hidden model's log score minus the first-order chain's, and the standard error of the difference.

    Each is fitted to half of the households, and forecasts the bin of one income from the bin of an earlier
    one in the other half, and then the halves swap. The score is the mean log predictive probability.
    """
    panel = hidden.panel
    # Only households that are seen twice are assigned to a batch, so that both folds have some.
    batch = np.full(panel.households, -1)
    repeated = np.flatnonzero(np.bincount(panel.household) > 1)
    batch[repeated] = np.random.default_rng(0).permutation(len(repeated)) % _BATCHES
    leads = []
    sizes = []
    for fold in range(2):
        training = (batch % 2 != fold).astype(float)
        lead = _log_forecasts(hidden.tables(training)) - _log_forecasts(
            _chain_tables(hidden, groups, training)
        )
        for number in range(fold, _BATCHES, 2):
            held_out = hidden.counts(row_weights(panel, 1.0 * (batch == number)))
            leads.append(np.vdot(held_out, lead))
            sizes.append(held_out.sum())
    mean = np.sum(leads) / np.sum(sizes)
    return float(mean), float(np.linalg.norm(leads - mean * np.array(sizes)) / np.sum(sizes))


def _chain_tables(hidden: HiddenDynamics, groups: IncomeGroups, household_weights: Array) -> Array:
    """The probability of each pair of the hidden model's bins under the chain, as `hidden.tables` gives."""
    _, flows = groups.count(household_weights)
    flows = flows + 1e-9 * flows.sum()  # half of the households may never leave some group
    transition = flows / flows.sum(axis=1, keepdims=True)
    # The joint distribution of group and bin. A row between two bins is split between them.
    weight = row_weights(hidden.panel, household_weights)
    bins = hidden.bins.count + 1
    cell = groups.group * bins + hidden.position.astype(int)
    upper = weight * (hidden.position % 1)
    cells = len(flows) * bins
    joint = np.bincount(cell, weight - upper, cells) + np.bincount(cell + 1, upper, cells)
    joint = joint.reshape(-1, bins)[:, :-1] + 1e-12
    emission = joint / joint.sum(axis=1, keepdims=True)
    return np.array(
        [joint.T @ np.linalg.matrix_power(transition, lag) @ emission for lag in hidden.pairs.lags]
    )


def _log_forecasts(tables: Array) -> Array:
    """The log probability of the later bin given the earlier, from tables of their joint probability."""
    forecasts = (tables + 1e-100) / (tables + 1e-100).sum(axis=2, keepdims=True)
    return np.asarray(np.log((1 - _UNIFORM_WEIGHT) * forecasts + _UNIFORM_WEIGHT / tables.shape[2]))
