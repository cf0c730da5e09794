"""`diagnose`: an algorithm's critic, actor and data, each compared with the exact solution."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ham_env import checks, plotting
from ham_env.checks import Array
from ham_env.data.exports import rows_of
from ham_env.data.standard import load_dataset
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.scores.critic import Critic, critic_of, greedy_actions
from ham_env.scores.evaluation import percent, reference_of
from ham_env.scores.policy_values import PolicyValues, solve_policy
from ham_env.scores.regret import Occupancy, states_on_grid
from ham_env.unwrap import bare_economy, same_economy

_SAMPLE = 4000  # rows at which the critic or the coverage is measured
_SIMULATED_SAMPLE = 200  # the same with several assets, where each Q takes `_ROLLOUTS` episodes
_ROLLOUTS = 4
# The greedy policy is scored on few states, since each of its actions is a search.
_GREEDY_NODES = 1600  # in all
_GREEDY_POINTS = 100  # but at least these for each income state
_GREEDY_HOUSEHOLDS = 50
_ASSET_BINS = 24
_RADIUS = 0.05  # of each coordinate's range, within which a logged row covers a point

# Each measure's label.
MEASURES = {
    "consumption_loss": "Loss of the actor",
    "greedy_loss": "Loss of the policy that is greedy on the critic",
    "overestimation": "Critic minus exact Q, at the actor's actions (mean)",
    "error_on_data": "Critic's absolute error on the data (median)",
    "error_off_data": "The same, at random actions",
    "advantage_error": "Error in advantages on the data (median)",
    "uncovered_states": "Optimal policy's states not covered by the data",
    "uncovered": "Its state-action pairs not covered",
}
_SHARES = ("consumption_loss", "greedy_loss", "uncovered_states", "uncovered")  # the others are in reward
_COLORS = {"Random actions": "0.65", "Data": plotting.COLORS[2], "Actor's actions": plotting.COLORS[0]}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosis:
    """Where an algorithm's loss comes from. `print` shows the table.

    Q is the exact Q-function of the algorithm's own policy, and errors are in units of reward. A measure is
    NaN if it needs a critic or a dataset, and there is none.

    Attributes:
        consumption_loss: That of the algorithm's policy, as in `Score`.
        greedy_loss: That of the policy which maximises the critic over all actions.
        overestimation: The mean of critic - Q, at the policy's actions, over its discounted occupancy.
        error_on_data: The median absolute difference of the critic and Q, at logged states and actions.
        error_off_data: The same, at logged states and uniformly random actions.
        advantage_error: The median absolute error of the critic's advantages, at logged states and actions.
            An advantage is an action's value less that of the policy's own action, so an error that is the
            same for all actions in a state adds nothing to it.
        uncovered: The share of the optimal policy's state-action occupancy that is far from all logged rows.
        uncovered_states: The same, for its states alone.
        standard_errors: Of the first three, by name. They are 0 where nothing is sampled.
        by_state: For "assets", and for "labor" or "age", columns that `pandas.DataFrame` takes as they are:
            each bin's `low` and `high` end, its part of the `loss`, and its share of the `policy`'s
            occupancy, of the `optimal` one's and of the `data`.
        values: Samples of Q and of the critic at the same points, by where those are.
    """

    consumption_loss: float
    greedy_loss: float = math.nan
    overestimation: float = math.nan
    error_on_data: float = math.nan
    error_off_data: float = math.nan
    advantage_error: float = math.nan
    uncovered: float = math.nan
    uncovered_states: float = math.nan
    standard_errors: dict[str, float]
    by_state: dict[str, dict[str, Array]]
    values: dict[str, tuple[Array, Array]]

    @property
    def measures(self) -> dict[str, float]:
        """The table's figures, by name."""
        return {name: getattr(self, name) for name in MEASURES}

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with one row, and a column for each measure."""
        return checks.require("pandas", "pandas").DataFrame([self.measures])

    def __str__(self) -> str:
        return "\n".join(f"{label:51}  {self._shown(name)}" for name, label in MEASURES.items())

    def __repr__(self) -> str:
        names = ("consumption_loss", "greedy_loss", "overestimation", "uncovered")
        return f"Diagnosis({', '.join(f'{name}={self._shown(name)}' for name in names)})"

    def plot(self) -> Any:
        """A Matplotlib figure: the critic against Q, the two losses, and the loss by state over the data."""
        figure, axes = plotting.panels(2, 2, 4.6, 3.3)
        self._plot_critic(axes[0])
        losses = {"Actor": "consumption_loss", "Greedy on\nthe critic": "greedy_loss"}
        heights = np.nan_to_num([100 * getattr(self, name) for name in losses.values()])
        bars = axes[1].barh(list(losses), heights, 0.5, color=list(plotting.COLORS[:2]))
        axes[1].bar_label(bars, [self._shown(name) for name in losses.values()], padding=3)
        axes[1].set(title="Actor or critic?", xlabel="Consumption loss (%)", ylim=(1.7, -0.7))
        axes[1].margins(x=0.3)
        for ax, name in zip(axes[2:], self.by_state, strict=True):
            self._plot_states(ax, name)
        figure.legend(
            *axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
        return figure

    def _plot_critic(self, ax: Any) -> None:
        """Scatter the critic against the exact Q."""
        ax.set(title="The critic against the exact Q", xlabel="Exact Q", ylabel="Critic")
        if not self.values:
            ax.text(0.5, 0.5, "No critic", ha="center", transform=ax.transAxes)
            return
        for name, pair in self.values.items():
            ax.scatter(*pair, s=5, color=_COLORS[name], alpha=0.6, linewidths=0, label=name)
        for limit, side in zip((ax.set_xlim, ax.set_ylim), np.hstack([*self.values.values()]), strict=True):
            low, high = np.percentile(side, [5, 100])  # Q has a long lower tail
            margin = 0.05 * (high - low or abs(high) or 1.0)
            limit(low - 2 * margin, high + margin)
        ax.axline((ax.get_xlim()[1],) * 2, slope=1, color="black", linewidth=0.8, label="No error")
        ax.legend(frameon=False, fontsize=8, markerscale=2)

    def _plot_states(self, ax: Any, name: str) -> None:
        """Draw the columns of `by_state[name]` as steps."""
        columns = self.by_state[name]
        edges = np.arange(len(columns["low"]) + 1) - 0.5 * (name != "assets")
        if not np.isnan(columns["data"]).any():
            ax.stairs(100 * columns["data"], edges, fill=True, color="0.82", label="Data")
        ax.stairs(100 * columns["optimal"], edges, color="black", linestyle="--", label="Optimal occupancy")
        ax.stairs(100 * columns["policy"], edges, color=plotting.COLORS[0], label="Actor's occupancy")
        if self.consumption_loss > 1e-7:  # a smaller loss is rounding
            shares = 100 * columns["loss"] / self.consumption_loss
            ax.stairs(shares, edges, color=plotting.COLORS[1], linewidth=2, label="Actor's loss")
        every = math.ceil(len(columns["low"]) / 7)
        labels = [f"{low if name == 'age' else float(f'{low:.2g}'):g}" for low in columns["low"][::every]]
        ax.set_xticks(range(0, len(columns["low"]), every), labels)
        xlabel = {"assets": "Assets (log scale)", "labor": "Labour", "age": "Age"}[name]
        ax.set(title=f"Loss and coverage by {xlabel.split()[0].lower()}", xlabel=xlabel, ylabel="Share (%)")

    def _shown(self, name: str) -> str:
        """A measure as text, with its standard error."""
        value = getattr(self, name)
        error = self.standard_errors.get(name)
        if math.isnan(value):
            return "n/a"
        return (
            percent(value, error)
            if name in _SHARES
            else f"{value:.3g}" + (f" ± {error:.2g}" if error else "")
        )


def diagnose(algorithm: Any, env: Any, dataset: Any = None, *, seed: int = 0) -> Diagnosis:
    """Find where an algorithm's loss comes from, by comparing its critic with its own policy's exact Q.

    The greedy policy is found by a compass search, from the best of the actor's action and 33 evenly spaced
    ones, or 64 if the action has several entries. It is scored on a coarser grid, of at least 100 levels of
    assets. Errors use up to 4,000 logged rows. With several assets they use 200 rows with 4 rollouts each,
    whose noise adds to the errors, and the greedy policy runs 50 episodes. With `observe_prices`, logged rows
    are measured at the environment's prices.

    Args:
        algorithm: CFQI, a d3rlpy algorithm, whose scalers are undone, or any object with
            `predict(observations)` and `predict_value(observations, actions)`. A policy with no critic gets
            the measures that need none.
        env: An environment with no wrapper that changes observations, actions or rewards.
        dataset: The training data: `Transitions`, whatever `load_dataset` takes, or a d3rlpy `ReplayBuffer`.
        seed: For the sample of logged rows and, with several assets, for the simulations.

    Example:
        >>> data = load_dataset("aiyagari/medium-10k-v0")
        >>> result = diagnose(CFQIConfig().train(data, seed=0), data.make_env(), data)
        >>> print(result)
        >>> result.plot().savefig("diagnosis.png")
    """
    economy = bare_economy(env, "diagnose")
    logged = None if dataset is None else _logged_rows(dataset, economy)
    exact = solve_policy(algorithm, economy, rollouts=_ROLLOUTS, seed=seed)
    optimal = _optimal_occupancy(economy)
    measures = {"consumption_loss": exact.consumption_loss}
    errors = {"consumption_loss": exact.loss_standard_error}
    values = {}
    if logged:
        measures["uncovered"], measures["uncovered_states"] = _uncovered(economy, optimal, *logged)
    if critic := critic_of(algorithm, economy):
        if logged:
            rng = np.random.default_rng([seed, 1])  # not the stream of the simulated shocks
            size = _SAMPLE if economy.budget.assets == 1 else _SIMULATED_SAMPLE
            rows = rng.choice(len(logged[0]), min(size, len(logged[0])), replace=False)
            observations, actions = (each[rows] for each in logged)
            for name, label, where in (
                ("error_off_data", "Random actions", rng.uniform(-1, 1, actions.shape)),
                ("error_on_data", "Data", actions),
            ):
                values[label] = exact.predict_value(observations, where), critic(observations, where)
                measures[name] = float(np.median(np.abs(np.subtract(*values[label]))))
            own_actions = exact.predict(observations)
            own_error = exact.predict_value(observations, own_actions) - critic(observations, own_actions)
            measures["advantage_error"] = float(np.median(np.abs(np.subtract(*values["Data"]) - own_error)))
        overestimation = _overestimation(critic, exact)
        measures["overestimation"], errors["overestimation"], values["Actor's actions"] = overestimation
        greedy = _greedy_values(critic, exact, economy, seed)
        measures["greedy_loss"] = greedy.consumption_loss
        errors["greedy_loss"] = greedy.loss_standard_error
    by_state = {
        name: _by_state(name, economy, exact, optimal, logged)
        for name in ("assets", "age" if economy.task.states.lifespan else "labor")
    }
    return Diagnosis(**measures, standard_errors=errors, by_state=by_state, values=values)


def exact_evaluators(env: Any) -> dict[str, Callable[[Any, Any], float]]:
    """Evaluators for `fit`, in d3rlpy or CFQI, that log `diagnose`'s `consumption_loss` and `overestimation`.

    The second is NaN for an algorithm with no critic.

    Example::

        algorithm.fit(data.to_d3rlpy(), n_steps=4000, n_steps_per_epoch=500, evaluators=exact_evaluators(env))
    """
    bare_economy(env, "exact_evaluators")  # refuses a wrapper before training starts

    def consumption_loss(algo: Any, dataset: Any = None) -> float:
        return solve_policy(algo, env).consumption_loss

    def overestimation(algo: Any, dataset: Any = None) -> float:
        critic = critic_of(algo, bare_economy(env, "exact_evaluators"))
        return _overestimation(critic, solve_policy(algo, env, rollouts=_ROLLOUTS))[0] if critic else math.nan

    return {"consumption_loss": consumption_loss, "overestimation": overestimation}


def _overestimation(critic: Critic, exact: PolicyValues) -> tuple[float, float, tuple[Array, Array]]:
    """The mean of the critic less Q over the policy's occupancy, its standard error, and a sample of both."""
    occupancy = exact.occupancy
    if exact.task.budget.assets > 1:  # each Q takes rollouts of its own, so a sample stands for the whole
        ones = np.ones(_SIMULATED_SAMPLE)
        occupancy = Occupancy.of(occupancy.sample(_SIMULATED_SAMPLE), ones, ones)
    observations = occupancy.observations
    actions = exact.predict(observations)
    q = exact.predict_value(observations, actions)
    estimate = critic(observations, actions)
    mean = float(occupancy.weights @ (estimate - q))
    sampled = exact.stochastic or not exact.exact
    error = float(np.linalg.norm(occupancy.weights * (estimate - q - mean))) * sampled
    rows = occupancy.quantile_rows(_SIMULATED_SAMPLE)
    return mean, error, (q[rows], estimate[rows])


def _greedy_values(critic: Critic, exact: PolicyValues, economy: Economy, seed: int) -> PolicyValues:
    """The values of the policy that maximises the critic."""

    def greedy(observations: Array) -> Array:
        return greedy_actions(critic, observations, exact.predict(observations))

    points = max(_GREEDY_NODES // len(states_on_grid(economy)), _GREEDY_POINTS)
    return PolicyValues(greedy, reference_of(economy), points, _GREEDY_HOUSEHOLDS, seed=seed)


@lru_cache(maxsize=8)
def _optimal_occupancy(economy: Economy) -> Occupancy:
    reference = reference_of(economy)
    return PolicyValues(reference.optimum, reference).occupancy


def _uncovered(economy: Economy, optimal: Occupancy, observations: Array, actions: Array) -> list[float]:
    """The shares of the optimal policy's state-action pairs, and of its states, with no logged row nearby.

    Each entry is measured by its position on the solvers' grid, from 0 to 1. So assets count in logs, as
    policies change with them, and levels of labour by their rank.
    """
    grids = [economy.task.grid(200)] * economy.budget.assets
    grids += [np.unique(column) for column in economy.states.columns.values()]
    grids += [np.array([-1.0, 1.0])] * actions.shape[1]

    def positions(*rows: Array) -> Array:
        entries = zip(np.hstack(rows).T, grids, strict=True)
        return np.column_stack(
            [np.interp(entry, grid, np.linspace(0, 1, len(grid))) for entry, grid in entries]
        )

    visited = optimal.sample(_SAMPLE)
    wanted = positions(visited, reference_of(economy).optimum.predict(visited))
    logged = positions(observations, actions)
    shares = []
    for width in (len(grids), observations.shape[1]):
        tree = KDTree(logged[:, :width], balanced_tree=False, compact_nodes=False)
        distances = tree.query(wanted[:, :width], p=np.inf, distance_upper_bound=_RADIUS)[0]
        shares.append(float(np.isinf(distances).mean()))
    return shares


def _by_state(
    name: str, economy: Economy, exact: PolicyValues, optimal: Occupancy, logged: tuple[Array, Array] | None
) -> dict[str, Array]:
    """Bins of total assets, or the levels of labour or age, with each one's loss and shares."""
    task = economy.task
    if name == "assets":
        edges = task.grid(_ASSET_BINS + 1)
        low, high = edges[:-1], edges[1:]
        columns = [*range(task.budget.assets)]
    else:
        low = high = np.unique(economy.states.columns[name])
        columns = [task.budget.assets + task.states.names.index(name)]

    def shares(observations: Array, weights: Array | None = None) -> Array:
        bins = np.searchsorted((low[1:] + high[:-1]) / 2, observations[:, columns].sum(axis=1))
        totals = np.bincount(bins, weights, len(low))
        return np.asarray(totals / (totals.sum() or 1.0))

    visited = exact.occupancy
    return {
        "low": low,
        "high": high,
        "loss": exact.consumption_loss * shares(visited.observations, visited.weights * visited.regret),
        "policy": shares(visited.observations, visited.weights),
        "optimal": shares(optimal.observations, optimal.weights),
        "data": shares(logged[0]) if logged else low * np.nan,
    }


def _logged_rows(dataset: Any, economy: Economy) -> tuple[Array, Array]:
    """The checked observations and actions of any dataset that `diagnose` takes."""
    if hasattr(dataset, "episodes"):
        rows = rows_of(dataset)
    else:
        if not isinstance(dataset, Transitions | str) and not hasattr(dataset, "__fspath__"):
            raise ValueError(
                f"dataset must be Transitions, a name, a file or a ReplayBuffer, got {checks.shown(dataset)}"
            )
        data = dataset if isinstance(dataset, Transitions) else load_dataset(dataset)
        rows = vars(data)
        if not same_economy(make_economy(data.env_id, data.arguments), economy):
            warnings.warn(
                "the dataset was logged in another economy, or at another z, than env", stacklevel=3
            )
    observations = economy.task.decode(rows["observations"], rows["actions"])[0]
    if prices := economy.task.states.prices:  # the exact values are at the environment's prices alone
        observations = np.hstack([observations[:, : -len(prices)], np.tile(prices, (len(observations), 1))])
    return observations, np.clip(rows["actions"].astype(float), -1.0, 1.0)
