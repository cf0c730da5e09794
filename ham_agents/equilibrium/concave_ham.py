"""The Concave Heterogeneous Agent Model of Xu et al. (2023). `rounds.py` has Algorithm 1 itself."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.equilibrium.diagnostics import conclude
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.equilibrium.rounds import model_based, price_iteration
from ham_agents.equilibrium.search import Iteration, LawSecant, Secant
from ham_agents.equilibrium.settings import Settings
from ham_agents.equilibrium.sources import Fixed, Simulator, Source
from ham_env import checks
from ham_env.checks import ConvergenceWarning
from ham_env.data.transitions import Transitions
from ham_env.economy.economy import Economy
from ham_env.market.calibration import Calibrated, Calibration, Pairs, Statistics
from ham_env.market.equilibrium import describe
from ham_env.market.unknowns import time_preference
from ham_env.unwrap import unwrapped_economy

Callback = Callable[[Round], None]


@checks.suggests_names
@dataclass(frozen=True)
class ConcaveHAMConfig(Settings):
    """The settings of `ConcaveHAM`, which finds an equilibrium z = Φ(Ψ(z, π)) from logged transitions.

    z is the market condition, π the households' policy under it, Ψ the wealth distribution that π leads to,
    and Φ the prices that the market then sets. The default `learner` gives a model-based estimate.
    `ConcaveHAMConfig(CFQIConfig())` runs fitted Q-iteration with a concave head in every round.

    Args:
        learner: A `CFQIConfig`, a continuous-action d3rlpy config, or a function `train(dataset, seed)`. The
            default, `CFQIConfig(reward="spending")`, pools every round's data. Others see the latest.
        samples: The number of transitions in each round, M.
        rounds: The number of price updates, T.
        update: "secant" finds the root of stationary excess supply. "paper" starts from the uniform policy,
            moves the population `periods` periods a round, and sets z ← Φ(Ψ(z, π)).
        periods: For the paper's update.
        start_capital: Where the search starts. By default, at the environment's `z`.
        learner_steps: Gradient steps a round, for a d3rlpy learner.
        seed: The same seed gives the same result.
    """

    @classmethod
    def paper(
        cls, head: str = "max_affine", regularizer: str = "entropy", **settings: Any
    ) -> ConcaveHAMConfig:
        """Algorithms 1 and 2 of Xu et al. (2023) as written.

        Args:
            head: "max_affine", "icnn" or "convex".
            regularizer: "entropy" or "quadratic".
            settings: Any of the config's own, except `learner` and `update`.
        """
        learner = CFQIConfig(head, "sampled", planes="paper", regularizer=regularizer, stay_in_support=False)
        return cls(learner, update="paper", **settings)

    def create(self) -> ConcaveHAM:
        """A solver with these settings."""
        return ConcaveHAM(self)


class ConcaveHAM:
    """Learns an equilibrium from data, without the true utility or income process.

    Its default is a model-based estimate, not fitted Q-iteration. It fits the utility u of spending to the
    rewards, counts the transition matrix P of labour, and solves the economy whose households have

        V(b, n) = max over b' of u(cash(b, n) - b') + γ Σ P(n' | n) V(b', n').

    No head is trained. With any other learner it is Algorithm 1 of Xu et al. (2023): each round logs data
    under z, learns a policy from them, updates the wealth distribution, and moves z. The model-based estimate
    then only checks the answer. Intervals come from solving economies drawn from the posterior of u and P.

    Args:
        config: Its settings. `ConcaveHAMConfig.create` passes them.

    Example::

        result = ConcaveHAMConfig().create().fit(ham_env.load_dataset("aiyagari/uniform-10k-v0"))
        result.interest_rate, result.intervals["interest_rate"], result.converged
    """

    def __init__(self, config: ConcaveHAMConfig) -> None:
        self.config = config

    def fit(
        self,
        env: Any,
        callback: Callback | None = None,
        *,
        economy: Mapping[str, Any] | None = None,
        calibrate: Pairs | None = None,
    ) -> LearnedEquilibrium:
        """Learn the equilibrium from an environment, which is left as it is, or from `Transitions` alone.

        Warns if the answer cannot be trusted, or if `max_assets` binds.

        Args:
            env: An environment, in which each round logs new data, or a fixed dataset.
            callback: Called with each round's result.
            economy: Parameters that differ from those of the environment or the dataset, such as a tax.
            calibrate: Parameters to calibrate, as in `{"discount": ("capital_to_output", 3)}`.
        """
        if isinstance(env, Transitions):
            return self.run(Fixed.from_log(env, self.config, economy or {}), callback, calibrate)
        source = Simulator(unwrapped_economy(env, "ConcaveHAM").replace(**economy or {}), self.config)
        return self.run(source, callback, calibrate)

    def run(
        self, source: Source, callback: Callback | None = None, calibrate: Pairs | None = None
    ) -> LearnedEquilibrium:
        """`fit`, for any source of data."""
        calibrated = self._calibrate(source, calibrate) if calibrate else None
        source = source.changed(calibrated.values) if calibrated else source
        search, rounds = self._search(source), []
        for each in (
            price_iteration(source, self.config, search) if search else model_based(source, self.config)
        ):
            rounds.append(each)
            if callback:
                callback(each)
        result = conclude(rounds, search, source, self.config, calibrated)
        if not result.converged:
            warnings.warn(f"ConcaveHAM did not converge: {result.trouble}", ConvergenceWarning, stacklevel=3)
        for note in result.notes(self.config.regularizer):
            warnings.warn(note, stacklevel=3)
        return result

    def _calibrate(self, source: Source, pairs: Pairs) -> Calibrated:
        """On the economy that the data estimate. Every trial has the same seed, and so the same noise."""
        regularizer = self.config.regularizer
        settings = replace(self.config, learner=CFQIConfig(regularizer=regularizer, reward="spending"))

        def statistics(values: Statistics) -> Statistics:
            *_, last = model_based(source.changed(values), settings)
            return last.prices | describe(last, last.policy, regularizer)

        calibration = Calibration(source.economy, pairs)
        return calibration.linearized(statistics, calibration.search(statistics))

    def _search(self, source: Source) -> Iteration | None:
        """How prices move where supply is noisy. None where the estimated economy can be solved outright."""
        config, economy = self.config, source.economy
        precise = config.learns_spending or (config.cfqi and config.cfqi.shares_head(economy.task))
        if economy.AGGREGATE_SHOCKS and (config.update == "paper" or not precise):
            raise ValueError(
                f'{economy.id} needs the default update, and reward="spending" or the "icnn" or "max_affine" '
                "head without planes: its capital is too sensitive to the errors of other learners"
            )
        if economy.preferences.discount_types > 1 and (
            config.update == "paper" or not config.learns_spending
        ):
            raise ValueError(
                "discount_types needs the model-based estimate: the other learners assume a single "
                "discount factor"
            )
        if config.update == "paper":
            return Iteration()
        if config.learns_spending and not economy.needs_simulation:
            return None
        # Sampling noise alone moves a converged search by a small multiple of 1 / √M.
        noisy = source.fresh or economy.needs_simulation
        tolerance = max(3 / math.sqrt(config.samples), 0.02) if noisy else 0.0
        return (
            LawSecant(tolerance, 0.0) if economy.AGGREGATE_SHOCKS else Secant(tolerance, _asymptote(economy))
        )


def _asymptote(economy: Economy) -> float:
    found = time_preference(economy, economy.aggregates.instrument)
    return float(np.logaddexp.reduce(economy.x)) if found is None else found
