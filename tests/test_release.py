"""Programs written against a release keep working. `stored/v1/interface.json` records commit 0549e29.

`python tests/test_release.py FILE` records the interface of the code that it imports.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer

import ham_agents
import ham_env
from ham_agents import cli, heads

RECORD = Path(__file__).parent / "stored" / "v1" / "interface.json"
ECONOMIES = [
    ("Aiyagari-v0", {}),
    ("Aiyagari-v0", {"job_loss_elasticity": 2, "risk_aversion": 0.5}),
    ("Aiyagari-v0", {"labor": [3, 0.5, 1], "transition": [[0.8, 0, 0.2], [0, 0.5, 0.5], [0.1, 0.1, 0.8]]}),
    ("Aiyagari-v0", {"labor": [5000, 50000], "max_assets": 1e6, "home_production": 0, "risk_aversion": 2}),
    ("Aiyagari1994-v0", {}),
    ("Aiyagari1994-v0", {"borrowing_limit": 2, "income_method": "rouwenhorst", "risk_aversion": 10}),
    ("AiyagariContinuous-v0", {}),
    ("MultiAsset-v0", {}),
    ("MultiAsset-v0", {"assets": 2, "depreciation": [0.05, 0.1]}),
]
INTERNAL = {"conclude"}  # never documented, and its arguments were of private types
NAMED_IN_FILES = [
    "ham_env.envs.household:HouseholdEnv",
    "ham_env.envs.vector:HouseholdVectorEnv",
    "ham_env.envs.equilibrium:EquilibriumWrapper",
    "ham_agents.bridge.export:ExportedCFQIConfig",
]


def plain(value):
    return value if isinstance(value, str | int | float | None) else "..."


def arguments(function):
    """Each argument's name, whether it may be given by position, and its default."""
    return [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, "required" if p.default is p.empty else plain(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def signatures():
    found = {}
    for module in (ham_env, ham_agents, heads):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
                found[f"{module.__name__}.{name}"] = []
                continue
            found[f"{module.__name__}.{name}"] = arguments(thing)
            for method, function in inspect.getmembers(thing, inspect.isroutine):
                ours = str(getattr(function, "__module__", "")).startswith("ham_")
                if inspect.isclass(thing) and ours and not method.startswith("_"):
                    found[f"{module.__name__}.{name}.{method}"] = arguments(function)
    return found


def flags():
    return {
        name: sorted(flag for option in command.params for flag in (*option.opts, *option.secondary_opts))
        for name, command in typer.main.get_command(cli.app).commands.items()
    }


def paths(value, prefix=""):
    if isinstance(value, list) and value:
        return paths(value[0], prefix)
    if not isinstance(value, dict):
        return []
    return [path for key, entry in value.items() for path in (prefix + key, *paths(entry, f"{prefix}{key}."))]


def json_keys(folder):
    incomes = np.exp(np.random.default_rng(0).normal(size=(300, 5)).cumsum(axis=1) / 4 + 10)
    lines = [f"{i},{2000 + t},{pay:.2f}" for (i, t), pay in np.ndenumerate(incomes)]
    (folder / "panel.csv").write_text("\n".join(["id,year,pay", *lines]))
    commands = {
        "exact": "exact",
        "solve": "solve --samples 1000",
        "panel": "solve --id id --time year --income pay --levels 4 --bootstrap 3 --panel",
    }
    found = {}
    for name, words in commands.items():
        words = [*words.split(), *[str(folder / "panel.csv")] * (name == "panel"), "--json"]
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(action="ignore"):
            cli.app(words, standalone_mode=False)
        found[name] = sorted(paths(json.loads(printed.getvalue())))
    return found


def attributes():
    env = gym.make("Aiyagari-v0")
    exact, data = ham_env.solve_equilibrium(env, grid_points=100), ham_env.collect(env, 1000, seed=0)
    learned = ham_agents.ConcaveHAMConfig(samples=1000).create().fit(env)
    things = {
        "equilibrium": exact,
        "distribution": exact.distribution,
        "household": exact.policy,
        "regularized": exact.policy.regularized_policy(),
        "score": ham_env.evaluate(exact.policy, exact.economy),
        "transitions": data,
        "wrapper": ham_env.EquilibriumWrapper(env),
        "learned": learned,
        "round": learned.rounds[0],
        "policy": learned.policy,
    }
    return {
        name: [each for each in dir(thing) if each[0] != "_" and each not in INTERNAL]
        for name, thing in things.items()
    }


def trajectory(name, settings):
    single, vector = gym.make(name, **settings), gym.make_vec(name, 3, **settings)
    actions = np.sin(np.arange(30 * 3 * single.action_space.shape[0])).reshape(30, 3, -1).astype("f")
    seen = [single.reset(seed=1)[0], vector.reset(seed=2)[0]]
    for action in actions:
        seen += [*single.step(action[0])[:2], *vector.step(action)[:2]]
    for behavior in ("uniform", "random"):
        data = ham_env.collect(single, 250, behavior, seed=3)
        seen += [each[-3:] for each in (data.observations, data.actions, data.rewards)]
    space = single.observation_space
    numbers = [np.ravel(each).astype(float) for each in (*seen[:6], *seen[-10:], space.low, space.high)]
    return {"arguments": data.arguments, "numbers": np.concatenate(numbers).tolist()}


@pytest.fixture(scope="module")
def released():
    return json.loads(RECORD.read_text())


def test_every_released_call_still_binds(released):
    now = signatures()
    for name, before in released["signatures"].items():
        assert [each[0] for each in now[name] if each[1]][: sum(each[1] for each in before)] == [
            each[0] for each in before if each[1]
        ], name
        defaults = {argument: default for argument, _, default in now[name]}
        for argument, _, default in before:
            assert default in ("required", defaults.pop(argument)), (name, argument)
        assert "required" not in defaults.values(), name


@pytest.mark.parametrize("kind", ["flags", "json_keys", "attributes"])
def test_no_released_name_is_gone(released, kind, tmp_path):
    now = json_keys(tmp_path) if kind == "json_keys" else globals()[kind]()
    assert {name: set(names) - set(now[name]) for name, names in released[kind].items()} == {
        name: set() for name in released[kind]
    }


@pytest.mark.parametrize("index", range(len(ECONOMIES)))
def test_seeded_trajectories_are_as_released(released, index):
    now, before = trajectory(*ECONOMIES[index]), released["trajectories"][index]
    assert now["arguments"] == before["arguments"]
    np.testing.assert_allclose(now["numbers"], before["numbers"], rtol=1e-9, atol=1e-12)


def test_configs_keep_their_fields_in_order(released):
    for name, fields in released["fields"].items():
        assert [field.name for field in dataclasses.fields(getattr(ham_agents, name))][
            : len(fields)
        ] == fields


@pytest.mark.parametrize("path", NAMED_IN_FILES)
def test_the_modules_that_stored_files_name_still_import(path):
    module, name = path.split(":")
    assert inspect.isclass(getattr(importlib.import_module(module), name))


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        record = {
            "signatures": signatures(),
            "flags": flags(),
            "json_keys": json_keys(Path(scratch)),
            "attributes": attributes(),
            "fields": {
                name: [field.name for field in dataclasses.fields(getattr(ham_agents, name))]
                for name in ("CFQIConfig", "ConcaveHAMConfig")
            },
            "trajectories": [trajectory(*economy) for economy in ECONOMIES],
        }
    lines = [f'"{key}": {json.dumps(value)}' for key, value in record.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
