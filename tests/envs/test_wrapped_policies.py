"""A policy behind wrappers gets its true score, or a refusal that names the wrapper."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import ham_env
from ham_env.envs.household import HouseholdEnv
from ham_env.unwrap import bare_economy

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*WARN"),
    pytest.mark.filterwarnings("error:.*outside the box"),
]
make = partial(gym.make, "Aiyagari-v0")


def rule(observations):
    observations = observations.reshape(len(observations), -1)
    return 0.5 + 0.1 * observations[:, 1:] + 0.1 * np.tanh(observations[:, :1] / 4)


def loss(policy, env):
    return ham_env.evaluate(policy, env).consumption_loss


def frozen(env):
    env.reset(seed=0)
    for _ in range(30):
        env.step(np.full(env.action_space.shape, 0.7, np.float32))
    env.update_running_mean = False
    return env


def by_stepping(policy, env):
    """The policy's actions as the economy gets them, found by stepping: the next assets from set states."""
    following = []
    for assets, labor in ((0.5, 0.0), (4.0, 1.0), (15.0, 1.0)):
        seen, _ = env.reset(options={"assets": assets, "labor": labor})
        env.step(policy(seen[None])[0])
        following.append(env.unwrapped._now.holdings[0])
    return following


STACKS = {
    "rescaled": lambda env: wrappers.RescaleAction(env, 0.0, 1.0),
    "twice": lambda env: wrappers.RescaleAction(wrappers.RescaleAction(env, 0.0, 1.0), -3.0, 1.0),
    "clipped": lambda env: wrappers.ClipAction(wrappers.RescaleAction(env, -1.0, 0.6)),
    "normalized": lambda env: frozen(wrappers.NormalizeObservation(env)),
    "both": lambda env: frozen(wrappers.NormalizeObservation(wrappers.RescaleObservation(env, 0.0, 3.0))),
    "reshaped": lambda env: wrappers.DtypeObservation(wrappers.ReshapeObservation(env, (1, 2)), np.float64),
    "rewards": lambda env: wrappers.NormalizeReward(wrappers.RecordEpisodeStatistics(env)),
}


@pytest.mark.parametrize("stack", STACKS)
def test_a_policy_is_scored_on_what_it_does_when_stepped(stack):
    from ham_env.envs.translation import translated
    from ham_env.unwrap import view_of

    env = STACKS[stack](make())
    with translated(rule, view_of(env)) as bare:
        assert by_stepping(bare, make()) == pytest.approx(by_stepping(rule, env), rel=1e-5)
        assert loss(rule, env) == pytest.approx(loss(bare, make()))


def test_the_optimum_loses_nothing_behind_wrappers(env):
    best = ham_env.solve_household(env)
    wrapped = wrappers.RescaleAction(frozen(wrappers.NormalizeObservation(make())), 0.0, 1.0)
    moments = wrapped.env.obs_rms

    def policy(seen):
        raw = seen * np.sqrt(moments.var + 1e-8) + moments.mean
        return (best.predict(np.column_stack([raw[:, 0].clip(0, 20), raw[:, 1].round()])) + 1) / 2

    assert abs(loss(policy, wrapped)) < 1e-6
    capital = ham_env.EquilibriumWrapper(wrapped).aggregate(policy, None)[0]
    assert capital == pytest.approx(
        ham_env.EquilibriumWrapper(env).aggregate(best.predict, None)[0], rel=1e-4
    )
    with pytest.warns(
        UserWarning, match="made for the unwrapped environment, but acts through RescaleAction"
    ):
        loss(best, wrappers.RescaleAction(env, -2.0, 2.0))


@pytest.mark.parametrize("name", ["Aiyagari-v0", "MultiAsset-v0"])
def test_a_random_policy_acts_through_wrappers(name):
    bare, narrow = gym.make(name), wrappers.RescaleAction(gym.make(name), -1e6, 1e6)
    zero = ham_env.EquilibriumWrapper(bare).aggregate(lambda o: 0 * o[:, :-1])[0]
    assert ham_env.EquilibriumWrapper(narrow).aggregate(ham_env.UniformPolicy())[0] == pytest.approx(
        zero, rel=1e-2
    )


class HomeMade(gym.Wrapper):
    def step(self, action):
        return self.env.step(-action)


class Lookalike(wrappers.RecordEpisodeStatistics):
    pass


class OwnStep(HouseholdEnv):
    def step(self, action):
        return super().step(-action)


@pytest.mark.parametrize(
    "wrap",
    [
        HomeMade,
        Lookalike,
        lambda env: OwnStep(),
        wrappers.NormalizeObservation,
        wrappers.MaxAndSkipObservation,
        lambda env: wrappers.FrameStackObservation(env, 2),
        lambda env: wrappers.StickyAction(env, 0.2),
        lambda env: wrappers.TransformAction(env, abs, None),
    ],
)
def test_other_wrappers_are_refused_by_name(env, wrap):
    wrapped = wrap(env)
    outer = wrappers.RecordEpisodeStatistics(wrapped)
    for use in (
        lambda: loss(rule, outer),
        lambda: ham_env.collect(outer, 5),
        lambda: ham_env.EquilibriumWrapper(outer).update(rule),
        lambda: bare_economy(outer, "this"),
    ):
        with pytest.raises(ValueError, match=type(wrapped).__name__):
            use()


@pytest.mark.parametrize("stack", ["rescaled", "normalized", "rewards"])
def test_collect_refuses_wrappers_that_would_change_its_rows(stack):
    env = STACKS[stack](make())
    with pytest.raises(ValueError, match=f"cannot apply {type(env).__name__}"):
        ham_env.collect(env, 5)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vectors_of_single_environments(mode):
    vector = partial(gym.make_vec, "Aiyagari-v0", 2, mode, discount=0.9, max_episode_steps=4)
    single, plain = make(discount=0.9, max_episode_steps=4), vector()
    rescaled = vector(wrappers=[STACKS["rescaled"], wrappers.NormalizeReward])
    strange = vector(wrappers=[lambda env: wrappers.TransformAction(env, lambda action: -action, None)])
    assert loss(rule, plain) == loss(rule, single)
    assert (
        ham_env.collect(plain, 9, rule, 0).fingerprint() == ham_env.collect(single, 9, rule, 0).fingerprint()
    )
    assert loss(rule, rescaled) == loss(rule, STACKS["rescaled"](single))
    with pytest.raises(ValueError, match="TransformAction"):
        loss(rule, strange)
    for each in (plain, rescaled, strange):
        assert each.reset(seed=0)[0].shape == (2, 2)
        each.close()


def test_copies_that_differ_are_refused():
    for other, cause in (
        (partial(make, discount=0.9), "economies"),
        (lambda: STACKS["rescaled"](STACKS["clipped"](make()).env), "RescaleAction"),
    ):
        first = make if cause == "economies" else lambda: STACKS["rescaled"](make())
        vector = gym.vector.SyncVectorEnv([first, first])
        vector.envs[1] = other()
        with pytest.raises(ValueError, match=cause):
            loss(rule, vector)


def test_vector_wrappers():
    vector = wrappers.vector.RescaleAction(gym.make_vec("Aiyagari-v0", 3), 0.0, 1.0)
    assert loss(rule, vector) == pytest.approx(loss(lambda seen: 2 * rule(seen) - 1, make()))
    vector = frozen(wrappers.vector.NormalizeObservation(gym.make_vec("Aiyagari-v0", 3)))
    assert loss(rule, vector) == pytest.approx(
        loss(lambda seen: rule(vector.observations(seen)), make()), rel=1e-5
    )


def test_a_model_trained_under_vec_normalize(env):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    households = VecNormalize(make_vec_env(make, 2, seed=0))
    model = PPO("MlpPolicy", households, n_steps=32, n_epochs=2, learning_rate=0.01, seed=0).learn(64)
    right = loss(lambda seen: model.predict(households.normalize_obs(seen), deterministic=True)[0], env)
    assert loss(model, households) == loss(model, env) == right

    model.save("model")
    households.save("statistics")
    loaded = PPO.load("model")
    assert loss(loaded, VecNormalize.load("statistics", make_vec_env(make))) == right
    with pytest.warns(UserWarning, match="trained under VecNormalize"):
        assert loss(loaded, env) != right
    with pytest.warns(UserWarning, match="RescaleAction"):
        loss(PPO("MlpPolicy", STACKS["rescaled"](make())), env)


def test_a_time_limit_is_read_without_a_spec():
    assert ham_env.collect(wrappers.TimeLimit(HouseholdEnv(), 7), 20, "random").horizon == 7


def test_monitored_environments_in_other_processes(env):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    remote = make_vec_env(make, 2, wrapper_class=STACKS["rescaled"], **options)
    assert loss(rule, remote) == loss(rule, STACKS["rescaled"](env))
    remote.close()


def test_actions_outside_the_box_are_counted(env):
    def in_levels(observations):
        return 0.9 * observations[:, :1]

    def a_quarter(observations):
        return np.where(np.arange(len(observations)) % 4, 0.5, 3.0)[:, None]

    for use in (partial(loss, env=env), ham_env.EquilibriumWrapper(make()).aggregate):
        with pytest.warns(UserWarning, match="% of the policy's actions are outside the box"):
            use(in_levels)
    with pytest.warns(UserWarning, match="^25% of the policy's actions"):
        ham_env.collect(env, 800, a_quarter)
    with warnings.catch_warnings(action="error", category=UserWarning):
        loss(in_levels, wrappers.ClipAction(env))
