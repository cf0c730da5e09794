"""`equilibrium.jacobian()`, against sequence-jacobian, nonlinear paths and the budget constraint."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig

LIFE = {
    "age_profile": [0.7, 1.2, 1.4, 1.3, 0, 0, 0],
    "survival": [0.99, 0.98, 0.96, 0.9, 0.8, 0.5, 0],
    "working_years": 4,
    "labor": [2e5, 6e5],
    "max_assets": 1e6,
    "discount": 0.75,
    "depreciation": 0.45,
    "population_growth": 0.1,
}


def solve(env_id, points=150, **arguments):
    return ham_env.solve_equilibrium(gym.make(env_id, **arguments), grid_points=points)


@pytest.mark.parametrize("hours", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_they_match_sequence_jacobian(hours):
    import sequence_jacobian as sj
    from sequence_jacobian.hetblocks import hh_labor, hh_sim

    levels, chain = ham_env.tauchen(7, 0.4, 0.6)
    exact = solve("AiyagariHours-v0" if hours else "Aiyagari1994-v0", 400)

    def incomes(wage, transfer):
        y, we, T = wage * levels + transfer, wage * levels, transfer + 0 * levels
        return y, we, T

    def labor_supply(n):
        ne = levels[:, None] * n
        return ne

    block = hh_labor.hh.add_hetoutputs([labor_supply]) if hours else hh_sim.hh
    block = block.add_hetinputs([incomes])
    given = {"a_grid": sj.grids.asset_grid(0, 150, 400), "Pi": chain, "r": exact.interest_rate}
    given |= {"wage": exact.wage, "transfer": 0.0, "beta": 0.96, "eis": 1 / 3, "frisch": 0.5, "vphi": 1.0}
    outputs = {"consumption": "C", "savings": "A"} | ({"labor": "NE"} if hours else {})
    peer = block.jacobian(block.steady_state(given), ["r", "wage", "transfer"], list(outputs.values()), T=300)
    ours = sj.JacobianDict(exact.jacobian())
    for output, theirs in outputs.items():
        for name in ours.inputs:
            expected = peer[theirs][name.replace("interest_rate", "r")]
            assert np.abs(ours[output][name] - expected).max() < 0.005 * np.abs(expected).max(), (
                output,
                name,
            )
    assert hours or not ours["labor"]["wage"].any()


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        ("LifeCycle-v0", LIFE),
        ("LifeCycle-v0", LIFE | {"consumption_share": 1, "labor_tax": 0.2, "capital_tax": 0.3}),
        ("AiyagariHours-v0", {"income_states": 3, "progressivity": 0.2, "labor_tax": 0.1}),
        ("Aiyagari-v0", {"job_loss_elasticity": 2, "max_assets": 40}),
    ],
    ids=["life cycle with hours", "life cycle with taxes", "progressive tax", "noisy choices and job loss"],
)
def test_they_predict_a_small_change_along_a_path(env_id, arguments):
    exact = solve(env_id, **arguments)
    up, down = (ham_env.solve_transition(exact, {"productivity": [1, 1 + h, 1]}) for h in (0.003, -0.003))
    horizon = min(len(up.path["wage"]), len(down.path["wage"]))
    change = {name: up.path[name][:horizon] - down.path[name][:horizon] for name in up.path}
    change["savings"] = (1 + arguments.get("population_growth", 0)) * change["wealth"][1:]
    for output, slopes in exact.jacobian(horizon).items():
        predicted = sum(slopes[name] @ change[name] for name in slopes)
        error = np.abs(predicted[:40] - change[output][:40]).max()
        assert (
            error
            < 0.01 * np.abs(change[output]).max() + 1e-9 * up.baseline[output.replace("savings", "wealth")]
        )


def test_a_life_cycle_keeps_its_budget_constraint_in_present_value():
    exact = solve("LifeCycle-v0", **LIFE)
    jacobian = exact.jacobian(60)
    prices = (1.1 / (1 + exact.interest_rate)) ** np.arange(60)
    incomes = {"interest_rate": exact.capital, "wage": exact.labor, "transfer": 1.0}
    for name, income in incomes.items():
        spent = prices @ (jacobian["consumption"][name] - exact.wage * jacobian["labor"][name])
        assert spent[:10] == pytest.approx(income * prices[:10], rel=1e-3), name
    assert exact.jacobian(5)["savings"]["wage"] == pytest.approx(
        jacobian["savings"]["wage"][:5, :5], rel=1e-3
    )


def test_an_estimate_has_them_too():
    env = gym.make("Aiyagari1994-v0", income_states=3)
    log = ham_env.collect(env, 10_000, seed=0)
    jacobian = ConcaveHAMConfig().create().fit(log).jacobian(20)
    true = ham_env.solve_equilibrium(env).jacobian(20)["consumption"]["transfer"]
    assert np.abs(jacobian["consumption"]["transfer"] - true).max() < 0.05 * true.max()
    assert jacobian.to_frame().loc[(3, 1), ("savings", "wage")] == jacobian["savings"]["wage"][3, 1]
    assert len(jacobian.plot().axes) == 9 and "horizon=20" in repr(jacobian)


@pytest.mark.slow
def test_a_policy_that_was_learned_at_fixed_prices_has_none():
    rounds = []
    with pytest.warns(UserWarning):  # that one round does not converge
        ConcaveHAMConfig(CFQIConfig(), samples=500, rounds=1).create().fit(
            gym.make("Aiyagari-v0"), rounds.append
        )
    with pytest.raises(ValueError, match="CFQI learned at fixed prices"):
        rounds[0].jacobian()


def test_they_are_refused_where_they_have_no_meaning():
    with pytest.raises(ValueError, match="several assets"):
        solve("MultiAsset-v0", 40, assets=2).jacobian()
    with pytest.raises(ValueError, match="horizon must be"):
        solve("Huggett-v0", 40).jacobian(0)
