"""From a run's rounds to its result, with intervals and the checks that decide whether it converged.

The reference is the model-based estimate: the equilibrium of the economy that all the logged data estimate.
The default learner's answer is that equilibrium, so only the data can fail it. Any other learner's answer is
compared with it.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ham_agents.equilibrium.intervals import Draw, Nearby, Uncertainty, alternatives, figures
from ham_agents.equilibrium.model import ModelEstimator
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.equilibrium.search import Iteration, Secant
from ham_agents.equilibrium.sources import Source
from ham_agents.model_based.spending import MOST_OUTSIDE, NOTABLE, DataRange, greedy_choices
from ham_env.checks import Array, ConvergenceError, shown
from ham_env.economy.economy import Economy
from ham_env.economy.policies import acting
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.market.calibration import Calibrated, Statistics
from ham_env.market.clearing import clear_market
from ham_env.market.equilibrium import Outcome, describe
from ham_env.market.history import live_through, stratified_history
from ham_env.market.statistics import EulerTest, savings_rule

DRAWS, DRAWS_WITH_MANY_STATES = 119, 79  # one less than a multiple of 40, so that 2.5% falls on a draw
NEGLIGIBLE = 5e-4  # in the interest rate. A difference below this passes, however precise the data
LARGE = 2.5e-3  # one above this fails, however noisy the rounds, unless the method is the paper's
WORST_EULER_ERROR = 0.25
MOST_UNSEEN = 0.1  # of the population, at ages whose survival no row shows
_REMEDY = (
    'Use the model-based estimate (reward="spending"), raise samples, or lower max_assets if no household '
    "comes near it"
)

Finding = tuple[str | None, bool]  # a message or None, and whether it fails the run or only warns


def conclude(
    rounds: list[Round], search: Iteration | None, source: Source, calibrated: Calibrated | None
) -> LearnedEquilibrium:
    """The result of these rounds. `search` is None if the last cleared the estimated economy's market."""
    answer = _mean_of(rounds, search.weights()) if search else rounds[-1]
    estimator = source.estimator
    review = estimator and estimator.review
    assumptions = list(review.assumptions if review else ())
    if estimator and estimator.lives and (note := estimator.lives.note()):
        assumptions.append(note)
    if search and answer.economy.temperature and not _adds_noise(answer):
        assumptions.append("the policy adds no noise to its choices, so the economy is that at temperature 0")
        answer = replace(answer, economy=_greedy(answer.economy), estimate=_greedy(answer.model))
    result = LearnedEquilibrium(
        **vars(answer),
        rounds=rounds,
        statistics=describe(answer, answer.policy, answer.regularizer) | answer.residuals,
        trouble=search.trouble() if search else None,
        calibrated=calibrated,
        assumptions=tuple(assumptions),
    )
    euler = EulerTest.of(answer.model.task, answer.distribution, answer.policy)
    try:
        model = estimator.estimate() if estimator else source.economy
        result.statistics.update(euler.summary(model.facing(answer.model)))
        if estimator:
            return _checked(result, search, estimator, euler, source.settings.seed)
        trouble = None
    except (ConvergenceError, ValueError) as error:
        unchecked = f"the answer could not be checked against the model-based estimate: {error}"
        trouble = (review.rejection if review else None) or unchecked
    return replace(result, trouble=result.trouble or trouble, **vars(Uncertainty.of(_estimates(result), [])))


def _mean_of(rounds: Sequence[Round], weights: Array) -> Round:
    """The last round, with the weighted mean of all the rounds' populations."""
    last = rounds[-1]
    mass = np.tensordot(weights, [each.distribution.mass for each in rounds], 1)
    distribution = replace(last.distribution, mass=mass)
    history = last.history
    if history:
        # Every round lived through the same aggregate shocks. As in a steady state, the level of capital is
        # the one that the last market condition implies: it is more precise than the rounds' mean.
        capital = weights @ [each.history.capital for each in rounds if each.history]
        capital *= replace(history, capital=capital).forecast.mean() / capital.mean()
        history = replace(history, capital=capital, distribution=distribution)
    model = last.model.working(float(weights @ [each.model.labor for each in rounds]))
    return replace(
        last,
        economy=last.economy.facing(model),
        estimate=model,
        supply=weights @ [each.supply for each in rounds],
        distribution=distribution,
        history=history,
    )


def _adds_noise(answer: Round) -> bool:
    """Whether the same households, asked twice, choose differently."""
    assets = answer.distribution.assets[::20]
    situation = answer.model.task, acting(answer.policy), assets, np.zeros(len(assets), int)
    return not np.array_equal(savings_rule(*situation).savings, savings_rule(*situation).savings)


def _greedy(economy: Economy) -> Economy:
    return economy.replace(temperature=0.0).facing(economy)


def _estimates(result: LearnedEquilibrium) -> Statistics:
    """Every number that gets an interval."""
    return result.prices | result.statistics | (result.calibrated.values if result.calibrated else {})


def _checked(
    result: LearnedEquilibrium,
    search: Iteration | None,
    estimator: ModelEstimator,
    euler: EulerTest,
    seed: int,
) -> LearnedEquilibrium:
    """The result with its intervals, and the first finding that fails the run. It warns of lesser ones."""
    # With several assets, noisy choices can only be simulated, and the greedy economy stands in.
    simulated = result.economy.needs_simulation
    if simulated or result.economy.temperature != estimator.economy.temperature:
        estimator = estimator.applied_to(_greedy(estimator.economy))
    model = estimator.estimate().facing(result.model)
    reference: Outcome = clear_market(model, result.regularizer) if search else result
    outside = _share_outside(estimator.fit.range, reference)
    findings = list(_data_findings(estimator, model, outside))

    estimates = centre = _estimates(result)
    nearby = Nearby(model, result.regularizer, result.calibrated)
    rng = np.random.default_rng([seed, 1])
    draws: list[Draw] = []
    for _ in range(DRAWS if len(model.states) <= 4 else DRAWS_WITH_MANY_STATES):
        other = estimator.draw(rng).facing(model)
        if shift := nearby.shifts(other):
            shift |= {name: error - estimates[name] for name, error in euler.summary(other).items()}
        draws.append((other, shift))
    shifts = [shift for _, shift in draws]

    if search and simulated:  # there is no reference, so the noise of the rounds joins that of the data
        errors = _statistics_errors(result.rounds, search.weights()) | _price_errors(result, search)
        for shift in filter(None, shifts):
            noise = rng.standard_t(max(len(result.rounds) // 2 - 2, 3))
            shift.update({name: shift[name] + noise * error for name, error in errors.items()})
    elif search:
        centre = estimates | figures(reference)
        noise = Uncertainty.of(centre, shifts).standard_errors["interest_rate"]
        findings += _learner_findings(result, reference, search, noise)
    for message, fatal in findings:
        if message and not fatal:
            warnings.warn(message, stacklevel=5)
    return replace(
        result,
        **vars(Uncertainty.of(estimates, shifts, centre)),
        alternatives=alternatives(draws, result.calibrated),
        share_outside_data=outside,
        data_range=estimator.fit.range,
        trouble=result.trouble or next((message for message, fatal in findings if message and fatal), None),
    )


def _share_outside(data_range: DataRange, outcome: Outcome) -> float:
    """The share of households who choose outside the data's range: over a cycle, where it is largest."""
    q = getattr(outcome.policy, "q_function", outcome.policy)

    def outside(observations: Array) -> Array:
        return data_range.outside(*greedy_choices(q, observations))  # type: ignore[arg-type]

    population = outcome.distribution
    if outcome.history is None:
        return float(population.mass.ravel() @ outside(population.observations(outcome.model.task.budget)))
    # A history keeps only its mean population, so it is run again.
    economy = outcome.history.economy
    policy = RegularizedPolicy(q, economy.task.temperature, outcome.regularizer)  # type: ignore[arg-type]
    history = live_through(economy, policy, population, stratified_history(economy), mark=outside)
    return float(history.marked.max())


def _data_findings(estimator: ModelEstimator, model: Economy, outside: float) -> Iterator[Finding]:
    """What the data contradict, or leave open. `outside` is the share of households beyond their range."""
    review = estimator.review
    if review:
        yield review.rejection, True
        yield from ((message, False) for message in review.warnings)
    yield estimator.fit.misspecification(), True
    if not estimator.covers(model.z[0]):
        yield "shocks depend on the wage, and too few rounds were logged near the last. Raise rounds", True
    if unidentified := estimator.chain.unidentified(one_log=bool(review)):
        message, fatal = unidentified
        remedy = "Log more transitions" if review else "Raise samples"
        yield f"{message}. {remedy}, or set shares if it is a permanent type", fatal
    yield estimator.fit.range.note(outside), outside > MOST_OUTSIDE

    states = model.states
    if estimator.lives and (note := estimator.lives.note()):
        share = states.shares.reshape(len(states.cohorts), -1)[estimator.lives.unseen].sum()
        remedy = ". That is too many: log those ages too" if share > MOST_UNSEEN else ""
        yield f"{note}, and {share:.1%} of the population is then of those ages{remedy}", bool(remedy)
    if review and review.newborns is not None and (births := review.newborns.sum()):
        stated = states.starting_shares[: len(states.cohorts[0])]
        stated = stated.reshape(model.preferences.discount_types, -1).sum(axis=0)
        logged = np.pad(review.newborns, (0, len(stated) - len(review.newborns))) / births
        error = np.sqrt((stated * (1 - stated) + 1 / births) / births)
        if (np.abs(logged - stated) > 0.02 + 5 * error).any():
            as_given = np.argsort(estimator.economy.income.chain.order)
            yield (
                f"the dataset's {births:,} newborns have the shares {shown(logged[as_given].round(3))} in "
                f"the states of labour, but the economy's have {shown(stated[as_given].round(3))}. "
                "Set newborn_shares",
                True,
            )


def _learner_findings(
    result: LearnedEquilibrium, reference: Outcome, search: Iteration, noise: float
) -> Iterator[Finding]:
    """How a learner's answer differs from the reference, whose rate has the standard error `noise`."""
    paper = not isinstance(search, Secant)
    between_rounds = 4 * _price_errors(result, search)["interest_rate"]
    allowed = max(NEGLIGIBLE, 4 * noise, between_rounds if paper else min(between_rounds, LARGE))
    difference = abs(result.interest_rate - reference.interest_rate)
    euler_error = result.statistics["euler_error_mean"]
    if difference > min(allowed, max(LARGE, 4 * noise)):  # usual for the paper's method, but worth a warning
        yield (
            f"the learner's interest rate is {result.interest_rate:.3%}, but the model-based estimate from "
            f"the same data is {reference.interest_rate:.3%}, and the learner's mean Euler error in that "
            f"model is {euler_error:.1%}. {_REMEDY}",
            difference > allowed,
        )
    if result.share_at_cap > reference.share_at_cap + NOTABLE:
        yield (
            f"{result.share_at_cap:.1%} of households are at max_assets, against "
            f"{reference.share_at_cap:.1%} in the model-based estimate. {_REMEDY}",
            True,
        )
    if euler_error > WORST_EULER_ERROR and not paper:
        yield f"the learner's mean Euler error is {euler_error:.0%} in the estimated model. {_REMEDY}", True


def _price_errors(result: Round, search: Iteration) -> Statistics:
    """The standard error of each price that the scatter between rounds implies, by the delta method."""
    model, step = result.model, 1e-6
    moved = [replace(result, estimate=model.at(model.x + step * error)).prices for error in search.errors()]
    return {
        name: math.hypot(*(each[name] - value for each in moved)) / step
        for name, value in result.prices.items()
    }


def _statistics_errors(rounds: Sequence[Round], weights: Array) -> Statistics:
    """The standard error of each statistic's weighted mean over the rounds."""
    by_round = [figures(each) for each in rounds]
    values = np.nan_to_num([list(each.values()) for each in by_round])
    errors = np.linalg.norm(weights[:, None] * (values - weights @ values), axis=0)
    return dict(zip(by_round[0], errors.tolist(), strict=True))
