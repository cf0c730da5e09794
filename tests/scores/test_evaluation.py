"""Scores of policies that draw their own noise, and of policies written in PyTorch."""

import dataclasses
import sys

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.economy.policies import RandomPolicy

pytestmark = pytest.mark.filterwarnings("error:.*earlier calls", "ignore:.*outside the box")


def rule(observations):
    return 0.5 + 0.2 * observations[:, 1:2]


class Integrated(RandomPolicy):
    """`rule` plus noise with known values and probabilities, which `evaluate` integrates exactly."""

    def __init__(self, noise, probabilities):
        self.noise, self.probabilities = np.array(noise), np.array(probabilities) / np.sum(probabilities)

    def action_distribution(self, observations):
        actions = np.clip(rule(observations) + self.noise, -1, 1)
        return actions[..., None], np.tile(self.probabilities, (len(observations), 1))


def gaussian(sd):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return Integrated(sd * nodes, weights)


NOISES = {
    "by row": (lambda rng, rows: rng.normal(0, 0.07, (rows, 1)), gaussian(0.07)),
    "by batch": (lambda rng, rows: rng.normal(0, 0.07), gaussian(0.07)),
    "rare": (lambda rng, rows: -1.0 * (rng.random() < 0.05), Integrated([0, -1], [0.95, 0.05])),
}


@pytest.mark.parametrize("kind", NOISES)
def test_a_noisy_function_gets_its_expected_loss(env, kind):
    (noise, integrated), rng = NOISES[kind], np.random.default_rng(0)
    exact = ham_env.evaluate(integrated, env).consumption_loss
    score = ham_env.evaluate(lambda seen: rule(seen) + noise(rng, len(seen)), env)
    assert abs(score.consumption_loss - exact) < 3.5 * score.standard_error < 0.4 * exact
    plain = ham_env.evaluate(rule, env)
    assert plain.standard_error == 0 and exact - plain.consumption_loss > 3.5 * score.standard_error


@pytest.mark.slow
def test_the_standard_error_covers_noise_that_simulated_households_share():
    env, rng = gym.make("MultiAsset-v0", assets=2), np.random.default_rng(0)

    def policy(seen):
        return np.tile([0.6 + rng.uniform(-0.3, 0.3), 0.0], (len(seen), 1))

    scores = [ham_env.evaluate(policy, env, households=100) for _ in range(6)]
    spread = np.std([score.consumption_loss for score in scores], ddof=1)
    assert 0.35 < spread / np.mean([score.standard_error for score in scores]) < 2


def test_a_population_does_not_freeze_one_draw_of_the_noise(env):
    rng = np.random.default_rng(0)

    def capital(policy):
        return ham_env.EquilibriumWrapper(env).aggregate(policy, None)[0]

    noisy = capital(lambda seen: rule(seen) + rng.choice([-0.25, 0.25], (len(seen), 1)))
    assert noisy == pytest.approx(capital(Integrated([-0.25, 0.25], [1, 1])), rel=0.01)


def test_a_policy_with_memory_is_simulated_and_named(env):
    class Persistent:
        """Each household keeps one of two actions for life, with autocorrelated noise on top."""

        noise, rng = 0.0, np.random.default_rng(0)

        def predict(self, seen):
            self.noise = 0.9 * self.noise + self.rng.normal(0, 0.001, (len(seen), 1))
            return np.resize([0.3, 0.8], (len(seen), 1)) + self.noise

    with pytest.warns(UserWarning, match="earlier calls"):
        score = ham_env.evaluate(Persistent(), env)
    values = [ham_env.evaluate(lambda s, a=a: np.full((len(s), 1), a), env).value for a in (0.3, 0.8)]
    assert score.value == pytest.approx(np.mean(values), abs=0.03) and score.standard_error > 0

    with pytest.warns(UserWarning, match="position in the batch"):
        ham_env.evaluate(lambda s: np.random.default_rng(0).uniform(0.5, 0.8, (len(s), 1)), env)


def test_collect_calls_a_policy_once_a_step():
    calls = []
    ham_env.collect(gym.make("Aiyagari-v0", 5), 5, lambda seen: calls.append(1) or rule(seen), seed=0)
    assert len(calls) == 5


def test_pytorch_policies_are_scored_as_their_numpy_form(env):
    import torch

    def network(dtype=torch.float32):
        layer = torch.nn.Linear(2, 1)
        layer.load_state_dict({"weight": torch.tensor([[0.0, 0.2]]), "bias": torch.tensor([0.5])})
        return torch.nn.Sequential(layer, torch.nn.Dropout(0.5)).to(dtype)

    class WithPredict(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.body = network()

        def predict(self, observations):
            return self.body(observations)

    training, frozen = network(), network().eval()
    exact = ham_env.evaluate(rule, env).consumption_loss
    for policy in (
        training,
        network(torch.float64),
        WithPredict(),
        lambda seen: frozen(seen),
        lambda seen: frozen(torch.as_tensor(seen)),
        lambda seen: (frozen(torch.as_tensor(seen)).detach(), None),
    ):
        score = ham_env.evaluate(policy, env)
        assert score.consumption_loss == pytest.approx(exact, rel=1e-4) and score.standard_error == 0
    assert training.training and training[1].training
    data = ham_env.collect(env, 20, training, seed=0)
    np.testing.assert_allclose(data.actions, rule(data.observations), rtol=1e-6)
    with pytest.raises(ValueError, match="must return an array of actions"):
        ham_env.evaluate(lambda seen: torch.distributions.Normal(0.0, 1.0), env)


def test_a_score_in_a_notebook(env, monkeypatch):
    score = ham_env.evaluate(lambda seen: np.full((len(seen), 1), 0.7), env)
    assert repr(score).startswith("Score(consumption_loss=1.91%, normalized=9")
    assert score.to_frame().to_dict("records") == [dataclasses.asdict(score)]
    assert score.plot().axes[0].lines[0].get_xdata() == [100 * score.consumption_loss]
    noisy = dataclasses.replace(score, standard_error=0.001, normalized=np.nan)
    assert "1.91% ± 0.1%" in repr(noisy) and noisy.plot().axes[1].get_title("left").endswith("n/a")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"concave-ham\[pandas\]"):
        score.to_frame()
