"""`equilibrium.jacobian()`: the households as a block of a sequence-space model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.household.backward import Problem
from ham_env.market.equilibrium import Equilibrium, Outcome
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.paths.jacobian import DIFFERENCE, Linearization, SteadyState
from ham_env.market.paths.reform import LONGEST
from ham_env.market.paths.solve import MOST_NODES
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.plotting import COLORS, panels

INPUTS = ("interest_rate", "wage", "transfer")
OUTPUTS = ("consumption", "savings", "labor")
_LABOR, _BEQUESTS = 2, 3  # among the totals, which are the outputs and then bequests


class Jacobian(dict[str, dict[str, Array]]):
    """The sequence-space Jacobians of the households, in a form that `sequence_jacobian.JacobianDict` takes.

    `J[output][input][t, s]` is the slope of an output at t in an input at s, which is announced at date 0.
    So `J["consumption"]["transfer"]` holds the intertemporal marginal propensities to consume.

    The inputs are the `interest_rate` that is paid on the assets brought into s, the `wage`, both before tax,
    and the lump-sum `transfer`. The outputs are means of `consumption`, of `savings` at the end of the
    period, and of `labor` in efficiency units.

    The other inputs and all tax rates stay fixed. What the economy ties to households' own incomes still
    follows them: the pension, bequests, benefits, and the mean earnings in a progressive tax.
    """

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each `(t, s)` and a column for each `(output, input)`."""
        pandas = checks.require("pandas", "pandas")
        columns = {(output, name): self[output][name].ravel() for output in OUTPUTS for name in INPUTS}
        return pandas.DataFrame(columns, pandas.MultiIndex.from_product([self._dates] * 2, names=["t", "s"]))

    def plot(self) -> Any:
        """A Matplotlib figure of each output's response to each input, at a few dates s."""
        figure, axes = panels(3, 3, 3.6, 2.5)
        for ax, (output, name) in zip(
            axes, [(output, name) for output in OUTPUTS for name in INPUTS], strict=True
        ):
            for s, color in zip(self._dates[:30:10], COLORS, strict=False):
                ax.plot(self[output][name][:50, s], color=color, label=f"s = {s}")
            ax.set(title=f"{output} to {name}", xlabel="t")
        axes[0].legend()
        return figure

    def __repr__(self) -> str:
        return f"Jacobian(outputs={OUTPUTS}, inputs={INPUTS}, horizon={len(self._dates)})"

    @property
    def _dates(self) -> range:
        return range(len(self["savings"]["wage"]))


def household_jacobian(outcome: Outcome, horizon: int) -> Jacobian:
    """The `Jacobian` of households who optimise in the outcome's true or estimated model, at its prices."""
    horizon = checks.integer("horizon", horizon, 1, LONGEST)
    steady = _steady_state(outcome, horizon)
    economy = steady.economy
    problems, steps = _perturbed_problems(steady)
    # Labour and bequests are outputs of households that may feed back into their own budgets.
    feedback = [
        total
        for total in (_LABOR, _BEQUESTS)
        if not np.array_equal(problems[total].cash, steady.policy.problem.cash)
    ]
    # They do so after the horizon too, which households foresee.
    length = horizon + (len(economy.states.cohorts) or 100) * bool(feedback)
    linear = _linearization(steady, length)
    responses = {
        key: linear.to_problem(problems[key], steady.date) / steps[key] for key in (*INPUTS, *feedback)
    }
    direct = np.concatenate([responses[name] for name in INPUTS], axis=2)  # `[t, total, (input, s)]`
    if feedback:
        for response in (direct, *map(responses.__getitem__, feedback)):
            response[:, _BEQUESTS] = (
                np.eye(length, k=-1) @ response[:, _BEQUESTS]
            )  # they arrive a period later
        indirect = np.concatenate([responses[total] for total in feedback], axis=2)
        loop, impulse = (np.concatenate(each.swapaxes(0, 1)[feedback]) for each in (indirect, direct))
        direct += indirect @ np.linalg.solve(np.eye(len(loop)) - loop, impulse)
    slopes = (
        direct.reshape(length, -1, len(INPUTS), length)[:horizon, ..., :horizon].transpose(1, 2, 0, 3).copy()
    )
    return Jacobian({output: dict(zip(INPUTS, slopes[k], strict=True)) for k, output in enumerate(OUTPUTS)})


def _steady_state(outcome: Outcome, horizon: int) -> SteadyState:
    """The outcome's households, on its own grid or, to keep within 1 GB, on a coarser one."""
    economy = outcome.model
    if economy.AGGREGATE_SHOCKS:
        raise ValueError(f"{economy.id} has aggregate shocks, so it has no steady state, and no jacobian")
    if economy.budget.assets > 1:
        raise ValueError(f"a jacobian needs one interest_rate, but {economy.id} has several assets")
    if outcome.method not in ("Exact", "Model-based"):
        raise ValueError(
            "a jacobian needs the exact solution or the model-based estimate. A policy that "
            f"{outcome.method} learned at fixed prices does not say how households respond to news"
        )
    affordable = MOST_NODES // (len(economy.states) * (len(economy.states.cohorts) or horizon))
    if affordable < COARSE_POINTS:
        raise ValueError(
            "the jacobian needs too much memory. Lower the number of income states, and the number of ages "
            "or the horizon"
        )
    points = len(outcome.distribution.assets)
    if not isinstance(outcome, Equilibrium) or affordable < points:
        solver = SteadyStateSolver(outcome.regularizer)
        outcome = solver.respond(economy, economy.task.grid(min(points, affordable)), solver.TOLERANCE)
    return SteadyState(outcome, economy.unit)


def _perturbed_problems(steady: SteadyState) -> tuple[dict[Any, Problem], dict[Any, float]]:
    """The household's problem after a small rise in each input, labour and bequests, and those rises."""
    given = steady.aggregates
    wage, rent = given.z
    money = DIFFERENCE * given.output
    steps: dict[Any, float] = {
        "interest_rate": DIFFERENCE,
        "wage": DIFFERENCE * wage,
        "transfer": money,
        _LABOR: DIFFERENCE * given.labor,
        _BEQUESTS: money,
    }
    aggregates = {
        "interest_rate": given._replace(z=(wage, rent + DIFFERENCE)),
        "wage": given._replace(z=(wage + steps["wage"], rent)),
        _LABOR: given._replace(labor=given.labor + steps[_LABOR]),
        _BEQUESTS: given._replace(bequests_to_output=given.bequests_to_output + DIFFERENCE),
    }
    problems = {key: steady.date.problem(each) for key, each in aggregates.items()}
    usual = steady.policy.problem
    budget = replace(usual.budget, transfer=usual.budget.transfer + money)
    problems["transfer"] = Problem(replace(usual.period, budget=budget), usual.states, usual.grid)
    return problems, steps


def _linearization(steady: SteadyState, horizon: int) -> Linearization:
    """Its totals are consumption, savings, labour and the bequests that are left."""

    def totals(policy: GridPolicy) -> Array:
        weights = policy.weights(steady.mass)
        _, labor, _, bequests = policy.sums(steady.mass, taxes=False)
        return np.array(
            [np.vdot(weights, policy.spending), np.vdot(weights, policy.savings), labor, bequests]
        )

    policy = steady.policy
    labor, _, bequests = policy.contributions(taxes=False)
    labor_moves = steady.economy.chooses_hours or steady.economy.shocks.follows_wage
    contributions = [policy.mean(policy.spending), policy.mean(policy.savings), labor * labor_moves, bequests]
    return Linearization(steady, horizon, totals, contributions)
