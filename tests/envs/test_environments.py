import json
import os

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import ham_env

CASES = [
    ("Aiyagari-v0", {}),
    ("Aiyagari-v0", {"job_loss_elasticity": 2}),
    ("Aiyagari1994-v0", {}),
    ("Aiyagari1994-v0", {"borrowing_limit": 2, "income_method": "rouwenhorst"}),
    ("AiyagariContinuous-v0", {}),
    ("MultiAsset-v0", {"assets": 1}),
    ("MultiAsset-v0", {}),
    ("MultiAsset-v0", {"assets": 16}),
    ("AiyagariHours-v0", {}),
    ("AiyagariHours-v0", {"borrowing_limit": 2, "labor_tax": 0.2, "capital_tax": 0.3}),
    ("MultiAsset-v0", {"frisch": 1}),
    ("Huggett-v0", {}),
    ("KrusellSmith-v0", {}),
    ("KrusellSmith-v0", {"benefit": 0, "discount": 0.95, "productivity_bad": 1.01}),
    ("LifeCycle-v0", {}),
    ("LifeCycle-v0", {"consumption_share": 1, "discount": 1.01, "progressivity": 0.1, "growth": 0.02}),
    ("Aiyagari1994-v0", {"consumption_share": 0.4, "debt_to_output": 0.6, "balance": "consumption_tax"}),
]
every_economy = pytest.mark.parametrize(("name", "arguments"), CASES)
pytestmark = pytest.mark.filterwarnings("error")


def test_the_intended_gymnasium_is_under_test():
    assert gym.__version__ == os.environ.get("EXPECTED_GYMNASIUM", "1.0.0")


@every_economy
def test_check_env_passes_without_warnings(name, arguments):
    check_env(gym.make(name, render_mode="rgb_array", **arguments).unwrapped)


@every_economy
def test_vector_and_single_environments_agree(name, arguments):
    single, vector = gym.make(name, **arguments), gym.make_vec(name, 1, **arguments)
    assert type(vector).__name__ == "HouseholdVectorEnv"
    np.testing.assert_allclose(single.reset(seed=3)[0], vector.reset(seed=3)[0][0])
    single.action_space.seed(0)
    for step in range(1, 201):
        action = single.action_space.sample()
        one, many = single.step(action), vector.step(action[None])
        assert one[0] in single.observation_space
        np.testing.assert_allclose(one[0], many[0][0], atol=1e-6)
        assert one[1] == pytest.approx(many[1][0])
        assert one[2:4] == (many[2][0], many[3][0]) and one[3] == (step == 200)
        if one[2]:
            break
    assert one[2] == (name == "LifeCycle-v0")
    _, reward, terminated, truncated, _ = vector.step(action[None])
    assert reward[0] == 0 and not truncated[0] and not terminated[0]


@every_economy
def test_arguments_are_plain_json_and_rebuild_the_economy(name, arguments):
    economy = gym.make(name, **arguments).unwrapped.economy
    assert gym.make(name, **json.loads(json.dumps(economy.arguments))).unwrapped.economy.task == economy.task


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_spec_made_with_arrays_survives_a_file(make):
    env = make("Aiyagari-v0", transition=np.full((2, 2), 0.5), discount=np.float32(0.5))
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    assert make(spec).unwrapped.economy.arguments == env.unwrapped.economy.arguments


def test_one_step_by_hand(env):
    env.reset(options={"assets": 4.0, "labor": 1.0})
    observation, reward, *_, info = env.step(np.array([0.5], np.float32))
    cash = (1 + 0.12664 - 0.08) * 4 + 1.15187
    assert observation[0] == pytest.approx(0.75 * cash)
    assert reward == pytest.approx(np.log(0.25 * cash + 0.1))
    assert info == {"clipped": False}


def test_the_lowest_action_borrows_to_the_limit():
    env = gym.make("Aiyagari1994-v0", borrowing_limit=2, z=(1.0, 0.1))
    env.reset(options={"assets": -1.0, "labor": 1.0})
    observation, reward, *_ = env.step(np.array([-1.0]))
    assert observation[0] == -2
    assert reward == pytest.approx(((1 - 1.02 + 2) ** -2 - 1) / -2)


def test_several_assets_by_hand():
    env = gym.make("MultiAsset-v0", assets=2, z=(1.0, 0.1, 0.2), cost=(0.01, 0.02), depreciation=(0.05, 0.1))
    env.reset(options={"assets": [2.0, 3.0], "labor": 1.0})
    cash = 1 + 1.05 * 2 + 1.1 * 3 - 0.01 * 4 / 2 - 0.02 * 9 / 2
    np.testing.assert_allclose(
        env.step(np.array([0.0, -0.5]))[0][:2], cash / 2 * np.array([0.25, 0.75]), rtol=1e-6
    )


def test_one_asset_without_cost_is_aiyagari(env):
    twin = gym.make("MultiAsset-v0", assets=1, cost=0, z=env.unwrapped.z)
    ours, theirs = (ham_env.collect(each, 500, "random", seed=1) for each in (env, twin))
    assert ours.fingerprint() == theirs.fingerprint()
    assert ham_env.solve_equilibrium(twin).z == ham_env.solve_equilibrium(env, 0).z


def test_uniform_actions_give_uniform_shares():
    vector = gym.make_vec("MultiAsset-v0", 40_000)
    vector.action_space.seed(0)
    for states in (vector.reset(seed=0)[0], vector.step(vector.action_space.sample())[0]):
        shares = states[:, :4] / states[:, :4].sum(axis=1, keepdims=True)
        np.testing.assert_allclose(shares.mean(axis=0), 1 / 4, atol=0.005)
        np.testing.assert_allclose(shares.var(axis=0), 3 / 80, atol=0.002)  # a flat Dirichlet's


def test_labour_follows_its_chain():
    vector = gym.make_vec("Aiyagari-v0", 100_000)
    before, after = vector.reset(seed=0)[0][:, 1], vector.step(np.zeros((100_000, 1)))[0][:, 1]
    shares = before.mean(), after[before == 0].mean(), after[before == 1].mean()
    assert shares == pytest.approx((5 / 6, 0.5, 0.9), abs=0.01)


def test_continuous_labour_is_a_bounded_ar1():
    vector = gym.make_vec("AiyagariContinuous-v0", 100_000)
    before, after = (
        np.log(vector.reset(seed=0)[0][:, 1]),
        np.log(vector.step(np.zeros((100_000, 1)))[0][:, 1]),
    )
    assert (before.std(), after.std(), np.corrcoef(before, after)[0, 1]) == pytest.approx(
        (0.3, 0.3, 0.6), abs=0.01
    )
    assert np.abs(after - 0.6 * before).max() <= 0.3 * np.sqrt(3 * 0.64) + 1e-6


def test_rouwenhorst_matches_its_moments():
    labor, transition = ham_env.rouwenhorst(5, 0.4, 0.9)
    shares, x = np.linalg.matrix_power(transition, 1000)[0], np.log(labor)
    assert shares @ x**2 == pytest.approx(0.16)
    np.testing.assert_allclose(transition @ x, 0.9 * x, atol=1e-12)


def test_actions_outside_the_box(env):
    env.reset(seed=np.arange(3)[2])
    observation, *_, info = env.step(np.array([-7.0]))
    assert info["clipped"] and observation[0] == 0
    vector = gym.make_vec("Aiyagari-v0", 2)
    vector.reset(seed=np.int64(0))
    assert vector.step(np.array([[0.0], [3.0]]))[4]["clipped"].tolist() == [False, True]
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match="action must be finite"):
            env.step(np.array([bad]))
        with pytest.raises(ValueError, match=r"actions must be finite.*row 1"):
            vector.step(np.array([[0.0], [bad]]))
    with pytest.raises(ValueError, match="shape"):
        env.step(np.zeros(2))


def test_spending_nothing_is_finite():
    env = gym.make("Aiyagari1994-v0")
    env.reset(options={"assets": 1.0})
    assert -np.inf < env.step(np.ones(1))[1] < -1e15


def test_the_picture_shows_the_assets():
    env = gym.make("Aiyagari-v0", render_mode="rgb_array")
    inked = []
    for assets in (2.0, 18.0):
        env.reset(options={"assets": assets, "labor": 1.0})
        inked.append((env.render() != 255).sum())
    assert inked[0] < inked[1]
    vector = gym.make_vec("Aiyagari-v0", 2, render_mode="rgb_array")
    vector.reset(seed=0)
    assert len(vector.render()) == 2


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Aiyagari-v0", {"discont": 0.9}, "Did you mean 'discount'"),
        ("Aiyagari-v0", {"discount": 1}, r"discount must be a finite number in \(0, 1\), got 1"),
        ("Aiyagari-v0", {"discount": "0.9"}, "discount .* got '0.9'"),
        ("Aiyagari-v0", {"risk_aversion": True}, "risk_aversion .* got True"),
        ("Aiyagari-v0", {"max_assets": float("inf")}, "max_assets .* got inf"),
        ("Aiyagari-v0", {"temperature": float("nan")}, "temperature .* got nan"),
        ("Aiyagari-v0", {"z": (1.0,)}, "z must be 2 positive numbers"),
        ("Aiyagari-v0", {"transition": [[0.5, 0.5], [0.9, 0.9]]}, "row 1 must sum to 1, but sums to 1.8"),
        ("Aiyagari-v0", {"transition": [[1.5, -0.5], [0.1, 0.9]]}, "row 0 must have no negative"),
        ("Aiyagari-v0", {"transition": [[1], [0.1, 0.9]]}, "rows of equal length"),
        ("Aiyagari-v0", {"transition": np.eye(2)}, "one stationary distribution"),
        ("Aiyagari-v0", {"transition": [[1, 0], [0.5, 0.5]]}, "labor is 0 in the long run"),
        ("Aiyagari-v0", {"labor": (0, 1, 2)}, "transition must be 3 by 3"),
        ("Aiyagari-v0", {"home_production": 0}, "infinite disutility"),
        ("Aiyagari-v0", {"labor": (0.5, 1), "z": (1, 0.13), "borrowing_limit": 11}, "natural limit 10,"),
        ("Aiyagari1994-v0", {"income_states": 10**9}, "income_states must be a whole number from 2 to 100"),
        ("Aiyagari1994-v0", {"income_method": "tauchn"}, "Did you mean 'tauchen'"),
        ("MultiAsset-v0", {"assets": 17}, "assets must be a whole number from 1 to 16"),
        ("MultiAsset-v0", {"cost": 0.2}, "so that cash rises"),
        ("MultiAsset-v0", {"cost": [0.01, 0.01]}, "list of 4"),
    ],
)
def test_bad_parameters_are_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make(name, **arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"assets": 21}, "assets"), ({"labor": 0.5}, "labor must be one of"), ({"asets": 1}, "Did you mean")],
)
def test_bad_reset_options_are_named(env, options, message):
    with pytest.raises(ValueError, match=message):
        env.reset(options=options)


def test_sizes_past_the_limits_are_refused(env):
    with pytest.raises(ValueError, match="num_envs"):
        gym.make_vec("Aiyagari-v0", 10**12)
    with pytest.raises(ValueError, match="size"):
        ham_env.collect(env, 10**12)


def test_each_of_many_households_keeps_its_own_budget():
    vector = gym.make_vec("Aiyagari-v0", 20_001)  # more than two blocks
    wage, rent = vector.unwrapped.economy.budget.z
    before = vector.reset(seed=0)[0].astype(float)
    for actions in np.random.default_rng(0).uniform(-1, 1, (3, 20_001, 1)):
        after, rewards, *_ = vector.step(actions)
        cash = wage * before[:, 1] + (1 + rent - 0.08) * before[:, 0]
        savings = (actions[:, 0] + 1) / 2 * np.minimum(cash, 20)
        assert after[:, 0] == pytest.approx(savings, abs=1e-5)
        assert rewards == pytest.approx(np.log(cash - savings + 0.1), abs=1e-4)
        before = after.astype(float)
