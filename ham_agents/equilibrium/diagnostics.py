"""A run's result, with its intervals and the checks that decide whether it converged.

The reference is the model-based estimate: the equilibrium of the economy that all the logged data estimate.
The default learner's answer is that equilibrium, so only the data can fail it. Any other learner's answer is
compared with it.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ham_agents.equilibrium.intervals import Draw, Nearby, Uncertainty, alternatives
from ham_agents.equilibrium.model import ModelEstimator
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.equilibrium.search import Iteration
from ham_agents.equilibrium.settings import Settings
from ham_agents.equilibrium.sources import Source
from ham_agents.model_based.spending import MOST_OUTSIDE, NOTABLE, greedy_choices
from ham_env.checks import Array, ConvergenceError, shown
from ham_env.economy.economy import Economy
from ham_env.economy.regularized import QFunction, RegularizedPolicy
from ham_env.market.calibration import Calibrated, Statistics
from ham_env.market.clearing import clear_market
from ham_env.market.equilibrium import Equilibrium, Outcome, describe
from ham_env.market.history import live_through, stratified_history
from ham_env.market.statistics import EulerTest

DRAWS, DRAWS_WITH_MANY_STATES = 119, 79  # one less than a multiple of 40, so that 2.5% falls on a draw
NEGLIGIBLE = 5e-4  # in the interest rate. A difference below this passes, however precise the data
LARGE = 2.5e-3  # one above this fails, however noisy the rounds, unless the method is the paper's
WORST_EULER_ERROR = 0.25
MOST_UNSEEN = 0.1  # of the population, at ages whose survival no row shows
_OTHER_WAGE = "shocks depend on the wage, and too few rounds were logged near the final wage. Raise rounds"
_REMEDY = (
    'Use the model-based estimate (reward="spending"), raise samples, or lower max_assets if no household '
    "comes near it"
)


@dataclass(frozen=True)
class _Diagnosis:
    uncertainty: Uncertainty
    outside: float = 0.0
    trouble: str | None = None
    alternatives: Sequence[Economy] = ()


def conclude(
    rounds: Sequence[Round],
    search: Iteration | None,
    source: Source,
    settings: Settings,
    calibrated: Calibrated | None,
) -> LearnedEquilibrium:
    """`search` is None if the last round cleared the market of the estimated economy."""
    answer = rounds[-1]
    if search:
        weights = search.weights()
        mass = np.tensordot(weights, [each.distribution.mass for each in rounds], 1)
        supply = weights @ [each.supply for each in rounds]
        answer = replace(answer, supply=supply, distribution=replace(answer.distribution, mass=mass))
        if answer.history:
            # Every round lived through the same aggregate shocks. As in a steady state, the level of capital
            # is the one that the last market condition implies: it is more precise than the rounds' mean.
            capital = weights @ [each.history.capital for each in rounds if each.history]
            capital *= replace(answer.history, capital=capital).forecast.mean() / capital.mean()
            history = replace(answer.history, capital=capital, distribution=answer.distribution)
            answer = replace(answer, history=history)
        labor = float(weights @ [each.model.labor for each in rounds])
        model = answer.model.working(labor)
        answer = replace(answer, economy=answer.economy.facing(model), estimate=model)
    euler = EulerTest.of(answer.model.task, answer.distribution, answer.policy)
    estimates = answer.prices | describe(answer, answer.policy, settings.regularizer)
    estimates |= answer.residuals
    estimates |= (found := calibrated.values if calibrated else {})
    diagnosis = _Diagnosis(Uncertainty.of(estimates, []))
    review, data_range = source.estimator.review if source.estimator else None, None
    assumptions = list(review.assumptions if review else ())
    if source.estimator and source.estimator.lives and (note := source.estimator.lives.note()):
        assumptions.append(note)
    try:
        model = source.estimator.estimate() if source.estimator else source.economy
        estimates |= euler.summary(model.facing(answer.model))
        if source.estimator:
            data_range = source.estimator.fit.range
            diagnostics = _Diagnostics(
                source.estimator, model.facing(answer.model), settings, not source.fresh, calibrated
            )
            diagnosis = diagnostics.examine(answer, estimates, euler, search, rounds)
    except (ConvergenceError, ValueError) as error:
        rejection = review.rejection if review else None
        diagnosis = replace(
            diagnosis,
            trouble=rejection or f"the answer could not be checked against the model-based estimate: {error}",
        )
    return LearnedEquilibrium(
        **vars(replace(answer, regularizer=settings.regularizer, alternatives=diagnosis.alternatives)),
        **vars(diagnosis.uncertainty),
        rounds=list(rounds),
        statistics={name: value for name, value in estimates.items() if name not in answer.prices | found},
        share_outside_data=diagnosis.outside,
        trouble=(search.trouble() if search else None) or diagnosis.trouble,
        calibrated=calibrated,
        assumptions=tuple(assumptions),
        data_range=data_range,
    )


@dataclass(frozen=True)
class _Diagnostics:
    estimator: ModelEstimator
    model: Economy
    settings: Settings
    one_log: bool
    calibrated: Calibrated | None

    def examine(
        self,
        answer: Round,
        estimates: Statistics,
        euler: EulerTest,
        search: Iteration | None,
        rounds: Sequence[Round],
    ) -> _Diagnosis:
        model = self._solvable(self.model)
        reference = clear_market(model, self.settings.regularizer) if search else None
        q = reference.policy if reference else answer.policy.q_function  # type: ignore[union-attr]
        outside = self._share_outside_data(reference or answer, q)
        failures = [self._check_data(outside)]
        draws = self._draws(model, estimates, euler)
        shifts, centre = [each for _, each in draws], dict(estimates)
        if search and reference:
            between_rounds = _errors_between_rounds(
                search, rounds, self.settings.regularizer if model is not self.model else None
            )
            if model is self.model:
                centre |= reference.prices | describe(reference, reference.policy, self.settings.regularizer)
                noise = Uncertainty.of(centre, shifts).standard_errors["interest_rate"]
                failures.append(
                    self._check_learner(answer, reference, estimates, noise, between_rounds["interest_rate"])
                )
            else:  # there is no reference, so the noise of the rounds joins that of the data
                rng = np.random.default_rng(self.settings.seed)
                for each in filter(None, shifts):
                    noise = rng.standard_t(max(len(rounds) // 2 - 2, 3))
                    each |= {
                        name: each[name] + noise * np.nan_to_num(error)
                        for name, error in between_rounds.items()
                    }
        trouble = next(filter(None, failures), None)
        return _Diagnosis(
            Uncertainty.of(estimates, shifts, centre), outside, trouble, alternatives(draws, self.calibrated)
        )

    def _solvable(self, economy: Economy) -> Economy:
        """With several assets, noisy choices can only be simulated, and the greedy economy stands in."""
        return economy.replace(temperature=0.0) if economy.needs_simulation else economy

    def _draws(self, model: Economy, estimates: Statistics, euler: EulerTest) -> list[Draw]:
        nearby = Nearby(model, self.settings.regularizer, self.calibrated)
        rng, draws = np.random.default_rng([self.settings.seed, 1]), []
        for _ in range(DRAWS if len(model.states) <= 4 else DRAWS_WITH_MANY_STATES):
            other = self.estimator.draw(rng).facing(model)
            if each := nearby.shifts(self._solvable(other)):
                each |= {name: error - estimates[name] for name, error in euler.summary(other).items()}
            draws.append((other, each))
        return draws

    def _share_outside_data(self, outcome: Outcome, q: QFunction) -> float:
        """In the steady state or, over a cycle, at the date where it is largest."""
        data_range, population = self.estimator.fit.range, outcome.distribution

        def outside(observations: Array) -> Array:
            return data_range.outside(*greedy_choices(q, observations))

        if outcome.history is None:
            return float(population.mass.ravel() @ outside(population.observations(q.task.budget)))
        # A history keeps only its mean population, so it is run again.
        economy, policy = (
            outcome.history.economy,
            RegularizedPolicy(q, q.task.temperature, self.settings.regularizer),
        )
        return float(
            live_through(economy, policy, population, stratified_history(economy), mark=outside).marked.max()
        )

    def _check_data(self, outside: float) -> str | None:
        """The first fault of the data that fails the run. It warns of the lesser ones."""
        fit, review = self.estimator.fit, self.estimator.review
        findings = [
            (review.rejection if review else None, True),
            (fit.misspecification(), True),
            (None if self.estimator.covers(self.model.z[0]) else _OTHER_WAGE, True),
        ]
        if unidentified := self.estimator.chain.unidentified(self.one_log):
            remedy = "Log more transitions" if self.one_log else "Raise samples"
            findings.append(
                (f"{unidentified[0]}. {remedy}, or set shares if it is a permanent type", unidentified[1])
            )
        findings.append((fit.range.note(outside), outside > MOST_OUTSIDE))
        findings += [(note, False) for note in (review.warnings if review else ())]
        findings += _life_cycle_findings(self.estimator, self.model)
        for note, fatal in findings:
            if note and not fatal:
                warnings.warn(note, stacklevel=5)
        return next((note for note, fatal in findings if note and fatal), None)

    def _check_learner(
        self,
        answer: Round,
        reference: Equilibrium,
        estimates: Statistics,
        noise: float,
        between_rounds: float,
    ) -> str | None:
        paper = self.settings.update == "paper"
        allowed = max(
            NEGLIGIBLE, 4 * noise, min(4 * np.nan_to_num(between_rounds), np.inf if paper else LARGE)
        )
        difference, euler_error = (
            abs(answer.interest_rate - reference.interest_rate),
            estimates["euler_error_mean"],
        )
        note = (
            f"the learner's interest rate is {answer.interest_rate:.3%}, but the model-based estimate from "
            f"the same data is {reference.interest_rate:.3%}, and the learner's mean Euler error in that "
            f"model is {euler_error:.1%}. {_REMEDY}"
        )
        if difference > allowed:
            return note
        if difference > max(LARGE, 4 * noise):  # usual for the paper's method, but worth a warning
            warnings.warn(note, stacklevel=5)
        if answer.share_at_cap > reference.share_at_cap + NOTABLE:
            return (
                f"{answer.share_at_cap:.1%} of households are at max_assets, against "
                f"{reference.share_at_cap:.1%} in the model-based estimate. {_REMEDY}"
            )
        if euler_error > WORST_EULER_ERROR and not paper:
            return f"the learner's mean Euler error is {euler_error:.0%} in the estimated model. {_REMEDY}"
        return None


def _life_cycle_findings(estimator: ModelEstimator, model: Economy) -> Iterator[tuple[str | None, bool]]:
    """What is assumed about ages that the data lack, and about newborns, and whether that fails the run."""
    lives, review, states = estimator.lives, estimator.review, model.states
    if lives is None:
        return
    if note := lives.note():
        share = states.shares.reshape(len(states.cohorts), -1)[lives.unseen].sum()
        remedy = ". That is too many: log those ages too" * bool(share > MOST_UNSEEN)
        yield f"{note}, and {share:.1%} of the population is then of those ages{remedy}", bool(remedy)
    if review and review.newborns is not None and (births := review.newborns.sum()):
        assumed = states.starting_shares[: len(states.cohorts[0])]
        assumed = assumed.reshape(model.preferences.discount_types, -1).sum(axis=0)
        seen = np.pad(review.newborns, (0, len(assumed) - len(review.newborns))) / births
        errors = np.sqrt((assumed * (1 - assumed) + 1 / births) / births)
        if (np.abs(seen - assumed) > 0.02 + 5 * errors).any():
            as_given = np.argsort(estimator.economy.income.chain.order)
            logged, stated = (shown(each[as_given].round(3)) for each in (seen, assumed))
            message = f"the dataset's {births:,} newborns have the shares {logged} in the states of labour"
            yield f"{message}, but the economy's have {stated}. Set newborn_shares", True


def _errors_between_rounds(search: Iteration, rounds: Sequence[Round], regularizer: str | None) -> Statistics:
    """Standard errors from the scatter between rounds: of prices and, given a regularizer, of the rest."""
    last, x = rounds[-1], search.points[-1]
    perturbed = [
        replace(last, economy=last.economy.at(x + h), estimate=last.model.at(x + h)).prices
        for h in 1e-6 * np.eye(len(x))
    ]
    between_rounds = {}
    if regularizer:
        figures, weights = [describe(each, each.policy, regularizer) for each in rounds], search.weights()
        for name in figures[0]:
            values = np.array([each[name] for each in figures])
            between_rounds[name] = float(np.linalg.norm(weights * (values - weights @ values)))
    for name, value in last.prices.items():
        between_rounds[name] = float(
            np.linalg.norm(search.errors() @ [(other[name] - value) / 1e-6 for other in perturbed])
        )
    return between_rounds
