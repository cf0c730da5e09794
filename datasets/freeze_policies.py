"""Freeze a family's target policies for off-policy evaluation: python datasets/freeze_policies.py FAMILY

Each policy is stored as a table of its actions, so that loading it needs neither a solver nor PyTorch. A
family that is already frozen is never touched, because published results would change.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import ham_env
from ham_agents import CFQIConfig
from ham_agents.benchmark.algorithms import resolve
from ham_env.data.behaviors import RuleOfThumb, behavior_policy
from ham_env.data.frozen_policies import SCALE
from ham_env.economy.policies import act

FOLDER = Path(__file__).parent.parent / "ham_env" / "data" / "policies"
DRAW = 2000  # of the training data. No published run uses it
STEPS = 1500
MOST_SAVED = 0.98  # of cash
# Each table's name, and the levels of noise that it is frozen with.
NOISE = {
    "optimal": (0, 0.05, 0.15, 0.3),
    "spender": (0, 0.1),
    "saver": (0, 0.1),
    "rule-10": (0,),
    "rule-25": (0, 0.2),
    "rule-50": (0,),
    "cfqi-uniform": (0, 0.1),
    "bc-medium": (0, 0.2),
    "bc-rule-of-thumb": (0,),
    "td3+bc-medium": (0,),
    "iql-medium-expert": (0, 0.1),
}


def sources(family, env):
    """The policies to tabulate, by name."""

    def data(tier):
        return ham_env.load_dataset(f"{family}/{tier}-10k-v0", DRAW)

    economy = env.unwrapped.economy
    expert = replace(behavior_policy("expert", economy), noise=0.0)
    yield "optimal", ham_env.solve_household(env)
    yield "spender", replace(expert, bias=0.25)
    yield "saver", replace(expert, bias=-0.25)
    for share in (10, 25, 50):  # of cash, as the households of that tier spend
        rule = RuleOfThumb(economy.budget, expert.endowment)
        yield f"rule-{share}", rule._fixed_share((share - 5) / 55)
    yield "cfqi-uniform", CFQIConfig().train(data("uniform"), DRAW)
    for name, tier in (
        ("bc", "medium"),
        ("bc", "rule-of-thumb"),
        ("td3+bc", "medium"),
        ("iql", "medium-expert"),
    ):
        yield f"{name}-{tier}", resolve(name, STEPS, tier=tier).trainer()(data(tier), DRAW)


def freeze(family, path):
    env = ham_env.load_dataset(f"{family}/uniform-1k-v0").make_env()
    task = env.unwrapped.economy.task
    assets, states = task.grid(32 if task.states.lifespan else 128), np.arange(task.states.size)
    nodes = task.observe(np.tile(assets, len(states)), states.repeat(len(assets)))
    tables = {name: act(policy, task, nodes) for name, policy in sources(family, env)}
    if family == "aiyagari-hours":
        # Far from their data, networks save everything. Their values of -1e20 would swamp the mean error.
        for actions in tables.values():
            cash = task.actions.cash_after_work(nodes, actions)
            most = task.actions.encode(cash, MOST_SAVED * cash[:, None])
            actions[:, :1] = np.minimum(actions[:, :1], most)
    names, table, noise = zip(
        *(
            (f"{name}-noise-{noise}" if noise else name, index, noise)
            for index, name in enumerate(tables)
            for noise in NOISE[name]
        ),
        strict=True,
    )
    rounded = np.rint(SCALE * np.array(list(tables.values()))).astype(np.int16)
    shape = (len(tables), len(states), len(assets), task.action_size)
    np.savez_compressed(
        path, assets=assets, tables=rounded.reshape(shape), names=names, table=table, noise=noise
    )


if __name__ == "__main__":
    path = FOLDER / f"{sys.argv[1]}-v0.npz"
    if path.exists():
        sys.exit(f"{sys.argv[1]} is already frozen")
    freeze(sys.argv[1], path)
