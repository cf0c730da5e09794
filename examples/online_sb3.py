"""Train Stable-Baselines3's PPO online, and score it exactly: python online_sb3.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import ham_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 40_000
households = VecNormalize(make_vec_env(lambda: gym.make("Aiyagari-v0"), n_envs=16, seed=0), gamma=0.95)
model = PPO(
    "MlpPolicy",
    households,
    gamma=0.95,
    n_steps=128,
    batch_size=256,
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
)

print(f"Untrained, PPO loses {ham_env.evaluate(model, households).consumption_loss:.2%}")
model.learn(steps)
print(f"After {steps:,} steps it loses {ham_env.evaluate(model, households).consumption_loss:.2%}")
