"""The search behind `baselines.TUNED`: the same six settings for each algorithm, on one tier."""

from itertools import product

import torch

import ham_env
from ham_agents.benchmark.baselines import LEARNING_RATES, SEARCH, d3rlpy_config
from ham_agents.bridge.training import train

DATASET, STEPS, SEED = "aiyagari/medium-10k-v0", 2000, 100

torch.set_num_threads(1)
data = ham_env.load_dataset(DATASET)
for name, (_, knob, values) in SEARCH.items():
    losses = {}
    for rate, value in product(LEARNING_RATES, values):
        policy = train(d3rlpy_config(name, rate, value), data, SEED, STEPS)
        losses[rate, value] = ham_env.evaluate(policy, data.make_env()).consumption_loss
        print(f"{name}: learning rate {rate}, {knob} {value}: {losses[rate, value]:.3%}", flush=True)
    print(f"best for {name}: {min(losses, key=losses.__getitem__)}", flush=True)
