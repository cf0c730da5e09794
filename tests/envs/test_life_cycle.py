"""Birth and death in the single and the vector environment."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env

SHORT = {
    "age_profile": [1.0, 1.5, 1.0, 0.0, 0.0],
    "survival": [0.9, 0.8, 0.7, 0.6, 0.0],
    "working_years": 3,
    "replacement_rate": 0.3,
}
QUARTERLY = {"age_profile": [1.0] * 180 + [0.0] * 84, "survival": [1.0] * 263 + [0.0], "working_years": 180}
MODES = ["NextStep", "SameStep", "Disabled"] if hasattr(gym.vector, "AutoresetMode") else ["NextStep"]


def test_a_life_runs_from_birth_to_the_last_age_and_is_never_cut_short():
    env, envs = gym.make("LifeCycle-v0", **QUARTERLY), gym.make_vec("LifeCycle-v0", 2, **QUARTERLY)
    seen, many = env.reset(seed=0)[0], envs.reset(seed=0)[0]
    assert seen[0] == 0 and not many[:, 0].any()
    for age in range(264):
        assert seen[2] == age and (many[:, 2] == age).all()
        seen, _, terminated, truncated, _ = env.step(np.zeros(2))
        many, _, died, cut, _ = envs.step(np.zeros((2, 2)))
        assert terminated is (age == 263) and (died == terminated).all()
        assert not truncated and not cut.any()
    with pytest.raises(gym.error.ResetNeeded, match="dies"):
        env.step(np.zeros(2))
    data = ham_env.collect(env, 600, "random", seed=0)
    assert np.flatnonzero(data.terminals).tolist() == [263, 527]
    assert np.flatnonzero(data.timeouts).tolist() == [599]
    assert data.make_env().spec.max_episode_steps is None


@pytest.mark.parametrize("limit", [None, 3])
@pytest.mark.parametrize("mode", MODES)
def test_the_vector_environment_matches_gymnasiums_own(mode, limit):
    own = {} if mode == "NextStep" else {"autoreset_mode": gym.vector.AutoresetMode(mode)}
    arguments = SHORT | ({"max_episode_steps": limit} if limit else {})
    ours = gym.make_vec("LifeCycle-v0", 4, **own, **arguments)
    theirs = gym.make_vec("LifeCycle-v0", 4, "sync", vector_kwargs=own, **arguments)
    np.testing.assert_array_equal(ours.reset(seed=[0, 1, 2, 3])[0], theirs.reset(seed=[0, 1, 2, 3])[0])
    deaths = 0
    for actions in np.random.default_rng(0).uniform(-0.9, 0.9, (40, 4, 2)):
        one, other = ours.step(actions), theirs.step(actions)
        for mine, expected in zip(one[:4], other[:4], strict=True):
            np.testing.assert_allclose(mine, expected, rtol=1e-6)
        ended, deaths = one[2] | one[3], deaths + one[2].sum()
        if mode == "SameStep" and ended.any():
            np.testing.assert_allclose(*(np.stack(each[4]["final_obs"][ended]) for each in (one, other)))
        if mode == "Disabled" and ended.any():
            with pytest.raises(gym.error.ResetNeeded):
                ours.step(actions)
            np.testing.assert_allclose(*(e.reset(options={"reset_mask": ended})[0] for e in (ours, theirs)))
    assert deaths > 10


def test_deaths_follow_survival_and_leave_the_survivors_labor_alone():
    envs = gym.make_vec("LifeCycle-v0", 40_000, **SHORT)
    envs.reset(seed=0, options={"age": 3, "labor": 0.73, "assets": 2.0})
    seen, _, died, _, _ = envs.step(np.zeros((40_000, 2)))
    assert died.mean() == pytest.approx(0.4, abs=0.01)
    assert (seen[:, 2] == np.where(died, 3, 4)).all()
    assert (seen[~died, 1] > 1).mean() == pytest.approx(0.18, abs=0.01)


def test_reset_options_are_the_states_columns():
    env = gym.make("LifeCycle-v0", **SHORT, labor=[1, 1, 2], transition=np.full((3, 3), 1 / 3))
    assert env.reset(options={"age": 2, "state": 1})[0].tolist() == [0, 1, 2, 1]
    assert env.reset(options={"labor": 2, "assets": 3})[0].tolist() == [3, 2, 0, 2]
    for age in (5, -1, 1.5, "old"):
        with pytest.raises(ValueError, match="age"):
            env.reset(options={"age": age})
    with pytest.raises(ValueError, match="reset option"):
        gym.make("Aiyagari-v0").reset(options={"age": 0})


def returns(policy, discount, **arguments):
    """Each life's discounted reward, from the vector environment alone."""
    envs = gym.make_vec("LifeCycle-v0", 10_000, discount=discount, **arguments)
    seen, total, alive = envs.reset(seed=0)[0], 0.0, np.ones(10_000, bool)
    weight = 1.0
    while alive.any():
        seen, rewards, died, _, _ = envs.step(policy(seen))
        total, alive, weight = total + alive * weight * rewards, alive & ~died, weight * discount
    return total


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param({"discount": 0.97}, marks=pytest.mark.slow),
        SHORT | {"discount": 1.2, "newborn_shares": [0.9, 0.1], "consumption_share": 1, "risk_aversion": 1},
        SHORT | {"discount": 0.9, "replacement_rate": 0, "bequests_to_output": 0},
    ],
)
def test_scores_are_those_of_whole_lives(arguments):
    env, rng = gym.make("LifeCycle-v0", **arguments), np.random.default_rng(1)  # not the environment's seed
    optimum, size = ham_env.solve_household(env), env.action_space.shape[0]

    def fixed(seen):
        return np.tile([0.3, -0.2][:size], (len(seen), 1))

    def uniform(seen):
        return rng.uniform(-1, 1, (len(seen), size))

    for scored, acting in ((optimum, optimum.predict), (fixed, fixed), (ham_env.UniformPolicy(), uniform)):
        lives = returns(acting, **arguments)
        assert ham_env.evaluate(scored, env).value == pytest.approx(lives.mean(), abs=4 * lives.std() / 100)


def test_two_ages_by_hand():
    """With log utility, the young save discount * survival / (1 + discount * survival) of their wage."""
    ages = {"age_profile": [1, 0], "survival": [0.5, 0], "working_years": 1, "replacement_rate": 0}
    market = {"z": (2.0, 0.56), "bequests_to_output": 0, "labor": [1], "transition": [[1]]}
    env = gym.make("LifeCycle-v0", **ages, **market, consumption_share=1, risk_aversion=1, discount=1.2)

    def value(share):
        return np.log(2 * (1 - share)) + 0.6 * np.log(1.5 * 2 * share)

    optimum = ham_env.solve_household(env)
    assert optimum.predict([[0, 1, 0], [1, 1, 1]])[:, 0] == pytest.approx([2 * 0.375 - 1, -1], abs=1e-5)
    assert optimum.value([0, 1, 0]) == pytest.approx(value(0.375), abs=1e-5)
    score = ham_env.evaluate(lambda seen: np.where(seen[:, 2:] == 0, 0.5, -1.0), env)
    assert score.value == pytest.approx(value(0.75), abs=1e-5)
    assert score.consumption_loss == pytest.approx(1 - np.exp((value(0.75) - value(0.375)) / 1.6), abs=1e-5)


def test_a_simulated_score_agrees_with_the_exact_one():
    env = gym.make("LifeCycle-v0", **SHORT, discount=1.05, population_growth=0.2)

    def fixed(seen):
        return np.tile([0.3, -0.2], (len(seen), 1))

    def by_position(seen):
        return fixed(seen) + 1e-3 * (np.arange(len(seen)) % 2)[:, None]

    exact = ham_env.evaluate(fixed, env)
    with pytest.warns(UserWarning, match="position"):
        simulated = ham_env.evaluate(by_position, env, households=3000)
    assert simulated.consumption_loss == pytest.approx(
        exact.consumption_loss, abs=4 * simulated.standard_error
    )
    assert 1 + simulated.capital_gap == pytest.approx(1 + exact.capital_gap, rel=0.01)
