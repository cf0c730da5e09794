import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.market.paths import path as paths

REFERENCE = np.genfromtxt(Path(__file__).parent.parent / "reference" / "paths.csv", delimiter=",", names=True)


@pytest.mark.parametrize(
    ("name", "words", "gain", "share", "steady"),
    [
        ("productivity", ["productivity=1.05", "--decay", 0.9], 2.00031, 1.0, 0.0),
        ("tax", ["labor_tax=0.2"], 1.80144, 0.9674, 0.481827),
    ],
)
def test_paths_and_welfare_match_sequence_jacobian(ham, name, words, gain, share, steady):
    result = json.loads(ham("transition", "--env", "Aiyagari1994-v0", "--change", *words, "--json").out)
    for key in ("capital", "consumption"):
        np.testing.assert_allclose(result["path"][key][:200], REFERENCE[f"{name}_{key}"], rtol=1e-4)
    assert 100 * np.array([result["welfare_gain"], result["steady_state_gain"]]) == pytest.approx(
        [gain, steady], abs=0.003
    )
    assert result["share_gaining"] == pytest.approx(share, abs=0.001)


@pytest.mark.filterwarnings("ignore:the change also moves")
@pytest.mark.parametrize(
    ("name", "arguments", "change", "decay"),
    [
        ("AiyagariHours-v0", {"income_states": 3, "income_method": "rouwenhorst"}, {"labor_tax": 0.3}, None),
        ("Aiyagari1994-v0", {"labor_tax": 0.1}, {"income_persistence": 0.8, "borrowing_limit": 1}, 0.9),
        ("Aiyagari1994-v0", {}, {"capital_tax": 0.8, "productivity": 2}, None),
        ("Aiyagari-v0", {"job_loss_elasticity": 3, "labor_tax": 0.1}, {"productivity": 0.9}, 0.5),
    ],
)
def test_goods_add_up_at_every_date_and_the_path_arrives(name, arguments, change, decay):
    result = ham_env.solve_transition(gym.make(name, **arguments), change, decay, grid_points=150)
    path, home = result.path, result.before.economy.utility.home_production
    used = path["consumption"][:-1] - home + path["capital"][1:] - 0.92 * path["capital"][:-1]
    np.testing.assert_allclose(used, path["output"][:-1], rtol=1e-4)
    assert path["capital"][[0, -1]] == pytest.approx([result.before.capital, result.after.capital], rel=2e-4)


def test_bonds_keep_their_first_rate_and_consumption_stays_the_endowment():
    result = ham_env.solve_transition(gym.make("Huggett-v0"), {"borrowing_limit": 6}, grid_points=400)
    rate = result.path["interest_rate"]
    assert rate[0] == pytest.approx(result.before.interest_rate, abs=1e-6) and rate[1] > rate[-1] > rate[0]
    np.testing.assert_allclose(result.path["consumption"], result.before.labor, rtol=3e-4)
    assert not result.path.keys() & {"capital", "wage", "output", "wealth_gini"}


def test_without_risk_capital_follows_the_growth_models_closed_form():
    env = gym.make(
        "Aiyagari1994-v0", income_sd=0, risk_aversion=1, depreciation=1, z=(0.35, 1.04), max_assets=2
    )
    with pytest.warns(UserWarning, match="no risk"):
        capital = ham_env.solve_transition(env, {"productivity": 1.2}).path["capital"]
    np.testing.assert_allclose(capital[1:], 0.36 * 0.96 * 1.2 * capital[:-1] ** 0.36, rtol=1e-4)


def test_several_assets_clear_each_market():
    result = ham_env.solve_transition(
        gym.make("MultiAsset-v0", assets=2), {"capital_tax": 0.2}, grid_points=300
    )
    assert result.market_clearing_residual < 1e-4
    assert result.path["interest_rate"][-1] == pytest.approx(result.after.interest_rate, abs=1e-5)


def test_a_slow_decay_lengthens_the_horizon():
    result = ham_env.solve_transition(
        gym.make("Aiyagari1994-v0"), {"productivity": 1.1}, 0.99, grid_points=100
    )
    assert len(result.path["wage"]) > 900
    assert result.path["wage"][-1] == pytest.approx(result.before.wage, rel=1e-4)


def test_a_change_of_tastes_has_a_path_but_no_welfare():
    with pytest.warns(UserWarning, match="welfare is left out"):
        result = ham_env.solve_transition(gym.make("Aiyagari1994-v0"), {"discount": 0.97}, grid_points=100)
    assert result.welfare is None and np.diff(result.path["capital"][:30]).min() > 0


@pytest.mark.slow
def test_a_path_from_a_log_has_intervals_and_saves_its_files(ham):
    words = "--temperature", 0, "--change", "labor_tax=0.2", "--json"
    true = json.loads(ham("transition", *words).out)
    learned = json.loads(ham("transition", "--data", "aiyagari/uniform-10k-v0", *words, "--out", "out").out)
    low, high = learned["intervals"]["welfare_gain"]  # its width is four standard errors
    assert (
        low < learned["welfare_gain"] < high
        and abs(learned["welfare_gain"] - true["welfare_gain"]) < high - low < 0.003
    )
    assert learned["path"]["consumption"][0] == pytest.approx(true["path"]["consumption"][0], rel=0.02)
    low, high = learned["intervals"]["path"]["capital"][10]
    assert abs(learned["path"]["capital"][10] - true["path"]["capital"][10]) < high - low < 0.15
    table = np.genfromtxt("out/path.csv", delimiter=",", names=True)
    assert {"wealth_gini", "wealth_p90", "capital_low"} <= set(table.dtype.names)
    assert all(Path("out", name).exists() for name in ("welfare.csv", "path.pdf", "welfare.png"))
    refusal = ham("transition", "--data", "aiyagari/uniform-1k-v0", "--change", "risk_aversion=2", status=2)
    assert "risk_aversion cannot change" in refusal.err


def test_markets_that_do_not_clear_exit_3(ham, monkeypatch):
    monkeypatch.setattr(paths, "MAX_PASSES", 1)
    printed = ham("transition", "--env", "Aiyagari1994-v0", "--change", "productivity=3", status=3)
    assert "no path on which markets clear" in printed.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--env Aiyagari1994-v0 --change income_states=5", "income_states cannot change"),
        ("--env Aiyagari1994-v0 --change frisch=1", "frisch cannot change"),
        ("--env Huggett-v0 --change z=[1,0]", "z cannot change"),
        ("--env Huggett-v0 --change borrowing_limit=2", "could not get within borrowing_limit"),
        ("--env Huggett-v0 --change labor_tax=0", "has no effect"),
        ("--env Huggett-v0 --change labor_tax=0.1 --decay 1.5", "decay must be"),
        ("--env Huggett-v0", "say what changes"),
    ],
)
def test_changes_with_no_meaning_are_refused_by_name(ham, words, message):
    assert message in ham("transition", *words.split(), status=2).err


def test_a_path_that_has_nearly_arrived_at_the_longest_horizon_is_returned_with_a_warning(monkeypatch):
    from ham_env.market.paths import solve

    start = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", income_states=3), grid_points=60)
    whole = ham_env.solve_transition(start, {"capital_tax": 0.3})
    monkeypatch.setattr(solve, "ARRIVED", 1e-12)
    monkeypatch.setattr(solve, "MOST_UNKNOWNS", 300)
    with pytest.warns(UserWarning, match="cut off after 200 periods"):
        cut = ham_env.solve_transition(start, {"capital_tax": 0.3})
    assert cut.welfare.gain == pytest.approx(whole.welfare.gain, abs=1e-6)
    monkeypatch.setattr(solve, "NEARLY_ARRIVED", 1e-11)
    with pytest.raises(ham_env.ConvergenceError, match="would need 400 periods"):
        ham_env.solve_transition(start, {"capital_tax": 0.3})
