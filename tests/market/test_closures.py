"""Reforms that hold an outlay at its level, keep the instrument constant, or change entitlements."""

import json

import gymnasium as gym
import numpy as np
import pytest
from accounts import assert_accounts_close, assert_path_accounts_close

import ham_env
from ham_agents import ConcaveHAMConfig

FISCAL = {"capital_tax": 0.4, "spending_to_output": 0.2, "debt_to_output": 0.67, "balance": "labor_tax"}
# Seven periods of ten years, in dollars.
LIFE = {
    "age_profile": [0.7, 1.2, 1.4, 1.3, 0, 0, 0],
    "survival": [0.99, 0.98, 0.96, 0.9, 0.8, 0.5, 0],
    "working_years": 4,
    "labor": [2e5, 6e5],
    "max_assets": 1e6,
    "discount": 0.75,
    "depreciation": 0.45,
    "population_growth": 0.1,
    "spending_to_output": 0.15,
    "debt_to_output": 0.03,
    "balance": "labor_tax",
}
LATER = {"working_years": 5, "age_profile": [0.7, 1.2, 1.4, 1.3, 1.1, 0, 0]}
HOURS = {"income_states": 3, "income_method": "rouwenhorst"}


def solve(env_id="Aiyagari1994-v0", **arguments):
    return ham_env.solve_equilibrium(gym.make(env_id, **arguments), grid_points=60)


def test_abolishing_the_capital_tax_with_purchases_held_matches_an_outer_loop():
    """An outer loop over the shares of purchases found a gain of -1.16%, with 47% gaining."""
    env = gym.make("Aiyagari1994-v0", **FISCAL)
    result = ham_env.solve_transition(env, {"capital_tax": 0}, hold=["spending"])
    assert result.welfare.gain == pytest.approx(-0.0116, abs=1e-4)
    assert result.welfare.share_gaining == pytest.approx(0.47, abs=0.01)
    assert_path_accounts_close(result)
    assert "hold=('spending',)" in repr(result)


@pytest.mark.parametrize(
    ("env_id", "arguments", "change", "options"),
    [
        (
            "AiyagariHours-v0",
            HOURS | FISCAL | {"transfer_to_output": 0.05, "progressivity": 0.1},
            {"progressivity": 0.2},
            {"hold": ["spending", "transfer", "debt"], "phase_in": 3},
        ),
        ("Aiyagari1994-v0", HOURS | FISCAL, {"productivity": 0.95}, {"hold": ["spending"], "decay": 0.7}),
        ("LifeCycle-v0", LIFE | {"growth": 0.1}, {"replacement_rate": 0.2}, {"hold": ["debt", "spending"]}),
    ],
)
def test_what_is_held_keeps_its_level_to_the_end(env_id, arguments, change, options):
    before = solve(env_id, **arguments)
    result = ham_env.solve_transition(before, change, **options)
    assert_path_accounts_close(result)
    assert np.abs(result.path["output"] / before.statistics["output"] - 1).max() > 0.01
    rebuilt = solve(env_id, **result.after.economy.arguments)
    for name in options["hold"]:
        levels = [*result.path[name], result.after.statistics[name], rebuilt.statistics[name]]
        assert levels == pytest.approx([before.statistics[name]] * len(levels), rel=1e-5)
    assert not result.before.economy.government.held and not result.after.economy.government.held


@pytest.mark.parametrize(
    ("env_id", "arguments", "change", "options"),
    [
        ("AiyagariHours-v0", HOURS | FISCAL, {"capital_tax": 0}, {"hold": ["spending"]}),
        ("Aiyagari1994-v0", HOURS | FISCAL, {"spending_to_output": [0.4, 0.4, 0.2]}, {}),
        ("Aiyagari1994-v0", HOURS, {"labor_tax": [0, 0, 0, 0.1]}, {}),
        ("LifeCycle-v0", LIFE | {"balance": "consumption_tax"}, {"capital_tax": 0.2}, {"decay": 0.5}),
        pytest.param(
            "Huggett-v0",
            {"debt_to_output": 8, "borrowing_limit": 1, "balance": "labor_tax"},
            {"spending_to_output": [0.1, 0]},
            {},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["capital tax", "a war", "no government before", "life cycle", "bonds"],
)
def test_a_constant_instrument_leaves_the_difference_to_debt(env_id, arguments, change, options):
    before = solve(env_id, **arguments)
    result = ham_env.solve_transition(before, change, constant_instrument=True, **options)
    assert_path_accounts_close(result)
    assert_accounts_close(result.after)
    path, after, name = result.path, result.after.statistics, before.economy.government.balance
    instrument = path["transfer"] / path["output"] if name == "transfer" else path[name]
    assert instrument == pytest.approx(result.after.economy.aggregates.instrument, abs=1e-5)
    assert np.ptp(instrument) < 1e-6 and path["debt"][0] == before.statistics["debt"]
    assert path["debt"][-len(instrument) // 10 :] == pytest.approx(after["debt"], rel=2e-3)
    assert after["debt"] != pytest.approx(before.statistics["debt"], rel=0.01)


@pytest.mark.filterwarnings("ignore:the change also moves mean labour")
@pytest.mark.parametrize("announced", [0, 2])
def test_the_retirement_age_can_rise(announced):
    change = (
        {name: [LIFE[name]] * announced + [value] for name, value in LATER.items()} if announced else LATER
    )
    result = ham_env.solve_transition(solve("LifeCycle-v0", **LIFE), change)
    assert_path_accounts_close(result)
    assert result.after.capital == pytest.approx(solve("LifeCycle-v0", **LIFE | LATER).capital, rel=1e-5)
    old, new = (end.statistics["payroll_tax"] for end in (result.before, result.after))
    assert result.path["payroll_tax"][:4] == pytest.approx([old] * announced + [new] * (4 - announced))
    assert new < 0.6 * old and list(result.to_frame()["working_years"][[announced]]) == [5]


@pytest.mark.parametrize(
    ("env_id", "arguments", "benefits"),
    [("Aiyagari1994-v0", HOURS, [0.2, 0, 0]), ("LifeCycle-v0", LIFE, [5e4, 0])],
)
def test_benefits_can_be_phased_in(env_id, arguments, benefits):
    before = solve(env_id, **arguments | {"balance": "labor_tax"})
    result = ham_env.solve_transition(before, {"benefits": benefits}, phase_in=2)
    assert_path_accounts_close(result)
    paid = result.path["benefits_paid"] / result.path["wage"]
    assert paid[:3] == pytest.approx(
        result.after.statistics["benefits_paid"] / result.after.wage * np.r_[0.5, 1, 1]
    )
    assert (
        result.welfare.by_income[0] > result.welfare.by_income[-1] and result.baseline["benefits_paid"] == 0
    )


@pytest.mark.parametrize(
    "closure", [{"hold": ["spending"]}, pytest.param({"constant_instrument": True}, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:the best capital_tax")
def test_a_search_uses_the_closure(closure):
    before = solve(**HOURS | FISCAL)
    found = ham_env.optimize_policy(before, {"capital_tax": (0.4, 0.5)}, points=3, **closure)
    single = ham_env.solve_transition(before, {"capital_tax": 0.45}, **closure)
    assert found.to_frame().set_index("capital_tax").loc[0.45, "welfare_gain"] == pytest.approx(
        single.welfare.gain, abs=1e-5
    )
    assert next(iter(closure)) in repr(found)


@pytest.mark.slow
def test_closures_from_data_have_intervals_that_keep_the_closure():
    log = ham_env.collect(gym.make("Aiyagari1994-v0", **HOURS | FISCAL), 3000, seed=0)
    learned = ConcaveHAMConfig().create().fit(log)
    learned = type(learned)(**vars(learned) | {"alternatives": learned.alternatives[:4]})
    closure = {"hold": ["spending"], "constant_instrument": True, "grid_points": 60}
    result = ham_env.solve_transition(learned, {"capital_tax": 0.2}, **closure)
    draws = [ham_env.solve_transition(each, {"capital_tax": 0.2}, **closure) for each in learned.alternatives]
    width = 2.776 * np.sqrt(np.mean([(each.welfare.gain - result.welfare.gain) ** 2 for each in draws]))
    assert result.intervals["welfare_gain"][1] - result.welfare.gain == pytest.approx(width, rel=0.15)
    assert np.ptp(result.intervals["path.labor_tax"], axis=1).max() == 0
    assert np.abs(result.intervals["change.spending"]).max() < 1e-12


@pytest.mark.parametrize(
    ("arguments", "change", "options", "message"),
    [
        (FISCAL, {"capital_tax": 0}, {"hold": ["purchases"]}, "Choose from: spending, transfer, debt"),
        ({}, {"capital_tax": 0.1}, {"hold": ["transfer"]}, "balances the budget"),
        (FISCAL, {"spending_to_output": 0.1}, {"hold": ["spending"]}, "spending_to_output cannot change"),
        (FISCAL, {"debt_to_output": 1}, {"constant_instrument": True}, "debt takes up the difference"),
        (FISCAL, {"capital_tax": 0}, {"constant_instrument": True, "hold": "debt"}, "debt takes up"),
        (FISCAL, {"productivity": 0.3}, {"hold": ["spending"]}, "after the reform"),
        (
            {"discount": 0.99, "income_sd": 1.0},
            {"labor_tax": 0.01},
            {"constant_instrument": True},
            "never be",
        ),
        (FISCAL, {"spending_to_output": [0.9] * 100 + [0.2]}, {"constant_instrument": True}, "stays bounded"),
        ({}, {"benefits": [0.1]}, {}, "benefits"),
    ],
)
def test_a_closure_without_a_path_is_refused_with_its_cause(arguments, change, options, message):
    with pytest.raises(ValueError, match=message):
        ham_env.solve_transition(
            gym.make("Aiyagari1994-v0", **HOURS | arguments), change, grid_points=40, **options
        )


@pytest.mark.slow
def test_a_constant_tax_that_would_pile_up_assets_without_end_is_refused():
    before = solve("AiyagariHours-v0", **HOURS | FISCAL)
    with pytest.raises(ValueError, match="no longer eases the long-run budget"):
        change = {"transfer_to_output": [0] * 20 + [0.2]}
        ham_env.solve_transition(before, change, hold=["spending"], constant_instrument=True)


def test_the_command_says_which_closure_ran(ham):
    economy = [word for name, value in (HOURS | FISCAL).items() for word in ("--set", f"{name}={value}")]
    words = [
        "transition",
        "--env",
        "Aiyagari1994-v0",
        *economy,
        "--grid-points",
        60,
        "--change",
        "capital_tax=0.3",
    ]
    assert "Closure: labor_tax balances the budget at every date. Outlays are shares" in ham(*words).out
    words += ["--hold", "spending", "--constant-instrument"]
    assert (
        "labor_tax jumps once, and debt takes up the difference. Held in levels: spending" in ham(*words).out
    )
    result = json.loads(ham(*words, "--json").out)
    assert result["hold"] == ["spending"] and result["constant_instrument"]
