"""Programs written against a release keep working. Files stored by a release still open.

`stored/v1` records commit 0549e29, and each other folder the commit that names it. A folder holds what its
release added to the ones before: an `interface.json`, which `python tests/test_release.py FILE` writes for
the code that it imports, and, but for the first, a frozen `program.py`, with the numbers that the release
gave it and the files that it wrote.
"""

import contextlib
import csv
import dataclasses
import functools
import importlib.util
import inspect
import io
import json
import shutil
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer

import ham_agents
import ham_env
from ham_agents import cli, heads, ope, reproduce
from ham_agents.cli.parameters import rows as parameter_rows
from ham_env import economy as parts
from ham_env import panel
from ham_env.economy.catalog import CATALOG

STORED = Path(__file__).parent / "stored"
RELEASES = {name: STORED / name / "interface.json" for name in ("v1", "982a347", "73a3f28")}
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
    ("Aiyagari-v0", {"labor": [1, 1, 2], "transition": np.eye(3).tolist(), "shares": [0.2, 0.3, 0.5]}),
    ("Aiyagari1994-v0", {"labor_tax": 0.3, "capital_tax": 0.2, "borrowing_limit": 1, "productivity": 1.1}),
    ("AiyagariHours-v0", {}),
    ("AiyagariHours-v0", {"labor_tax": 0.2, "borrowing_limit": 3, "max_hours": 1.5, "work_disutility": 2}),
    ("AiyagariContinuous-v0", {"frisch": 1, "capital_tax": -0.1}),
    ("MultiAsset-v0", {"assets": 2, "frisch": 0.5, "capital_tax": 0.3}),
    ("Huggett-v0", {}),
    ("Huggett-v0", {"labor_tax": 0.1, "capital_tax": 0.2, "frisch": 0.5}),
    ("KrusellSmith-v0", {}),
    ("KrusellSmith-v0", {"labor_tax": 0.1, "capital_tax": 0.1, "benefit": 0.3, "discount": 0.96}),
    ("KrusellSmith-v0", {"productivity_bad": 1, "productivity_good": 1, "persistence_bad": 0.7}),
    ("Aiyagari1994-v0", {"spending_to_output": 0.2, "debt_to_output": 0.6, "balance": "income_tax"}),
    ("Aiyagari1994-v0", {"consumption_share": 0.4, "progressivity": 0.15, "growth": 0.02}),
    ("AiyagariHours-v0", {"balance": "consumption_tax", "transfer_to_output": 0.05, "instrument": 0.07}),
    ("Huggett-v0", {"debt_to_output": 2, "borrowing_limit": 0, "balance": "labor_tax"}),
    ("LifeCycle-v0", {}),
    ("LifeCycle-v0", {"age_profile": [1, 2, 0], "survival": [0.9, 0.7, 0], "working_years": 2}),
    ("LifeCycle-v0", {"consumption_share": 1, "newborn_shares": [1, 0], "replacement_rate": 0.2}),
]
IDS = sorted({name for name, _ in ECONOMIES})
HOOKS = {"u", "marginal", "output", "tax"}  # the methods of parts that the manual tells users to write
# What the manual and the API page of the last release show or name, beyond the earlier records.
DOCUMENTED = {
    "equilibrium": "by_age plot prices statistics to_frame",
    "learned": "by_age plot standard_error to_frame",
    "score": "plot standard_error to_frame",
    "transitions": "action_log_probs fingerprint",
    "transition": "plot to_frame",
    "welfare": "by_age by_birth newborn_gain plot to_frame",
    "panel_equilibrium": "by_age plot to_frame",
    "leaderboard": "plot to_frame",
}
# Commands left to `make test-long`. Other quick tests run each of them too.
SLOW = {"optimize", "huggett", "table-ii"}
INTERNAL = {"conclude"}  # never documented, and its arguments were of private types
# Methods of the last release's new classes that only the library calls, and that its manual never names.
HELPERS = {
    "arrays",
    "cells",
    "describe",
    "expand",
    "expand_at",
    "given",
    "initial",
    "outer",
    "outer_expansion",
}
HELPERS |= {"outer_gradients", "set_arrays", "sleeps", "slope", "value", "wake"}
# The releases found these policies' best choices only roughly: hours to a thousandth of their range, and a
# portfolio inside a barrier. Their Q must be the same, and today's exact maximum at least as high.
SEARCHED_COARSELY = {"policy-hours-planes", "policy-assets-planes", "policy-paper-planes-leisure"}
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


def as_class(thing):
    return thing if inspect.isclass(thing) else type(thing)


def signatures():
    found = {}
    for module in (ham_env, ham_agents, heads, parts, panel, ope, reproduce):
        for name in ("estimate_dynamics", "read_panel") if module is panel else module.__all__:
            thing = getattr(module, name)
            if not callable(thing) or name == "POSITIVE" or issubclass(as_class(thing), Exception):
                found[f"{module.__name__}.{name}"] = []
                continue
            found[f"{module.__name__}.{name}"] = arguments(thing)
            for method, function in inspect.getmembers(thing, inspect.isroutine):
                ours = str(getattr(function, "__module__", "")).startswith("ham_")
                public = method in HOOKS if module is parts else not method.startswith("_")
                if inspect.isclass(thing) and ours and public:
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
    transition = ham_env.solve_transition(gym.make("Aiyagari-v0", temperature=0), {"labor_tax": 0.1})
    survey = ham_env.read_panel(**PROGRAMS["982a347"].incomes())
    dynamics = panel.estimate_dynamics(survey, "markov", 3)
    things = {
        "economy": exact.economy,
        "task": data.task,
        "transition": transition,
        "welfare": transition.welfare,
        "panel": survey,
        "dynamics": dynamics,
        "shocks": dynamics.shocks(),
        "panel_equilibrium": ham_agents.solve_panel(survey, levels=3, bootstrap=0),
        "leaderboard": ham_agents.leaderboard(),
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
        observation, reward, died, *_ = single.step(action[0])
        seen += [observation, reward, *vector.step(action)[:2]]
        if died:
            single.reset()
    for behavior in ("uniform", "random"):
        data = ham_env.collect(single, 250, behavior, seed=3)
        seen += [each[-3:] for each in (data.observations, data.actions, data.rewards)]
    space = single.observation_space
    numbers = [np.ravel(each).astype(float) for each in (*seen[:6], *seen[-10:], space.low, space.high)]
    return {"arguments": data.arguments, "numbers": np.concatenate(numbers).tolist()}


def parameters(env_id):
    """Each parameter's default, as `ham parameters` lists it, but for the long lists that it shortens."""
    economy = gym.make(env_id).unwrapped.economy
    return {
        name: json.loads(value or "null") for name, value, *_ in parameter_rows(economy) if "..." not in value
    }


def frozen_program(release):
    spec = importlib.util.spec_from_file_location("program", STORED / release / "program.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


PROGRAMS = {release: frozen_program(release) for release in ("982a347", "73a3f28")}


def cases(kind):
    """Run a test on each release's solutions, commands, files or results."""
    pairs = [
        pytest.param(release, name, marks=[pytest.mark.slow] if name in SLOW else [])
        for release, program in PROGRAMS.items()
        for name in getattr(program, kind)
    ]
    return pytest.mark.parametrize(("release", "name"), pairs)


@functools.cache
def expected(release):
    return json.loads((STORED / release / "expected.json").read_text())


@functools.cache
def recorded(kind):
    records = {name: json.loads(path.read_text()) for name, path in RELEASES.items()}
    return {name: record[kind] for name, record in records.items() if kind in record}


def assert_close(now, before, rtol, atol=0.0):
    assert now.keys() >= before.keys()
    for name, numbers in before.items():
        found, numbers = np.asarray(now[name], float), np.asarray(numbers, float)
        assert found.shape == numbers.shape, name
        # Actions lie in [-1, 1], so their error is absolute. Q is flat at its peak, so two maximisers that
        # agree on "greedy_q" may differ in the third decimal of "greedy".
        allowed = {"actions": rtol, "greedy": 2e-3}.get(name, atol)
        np.testing.assert_allclose(found, numbers, rtol, allowed, err_msg=name)


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def assert_rows_kept(before, after):
    shared = [{column: row[column] for column in before[0]} for row in after]
    assert [row for row in before if row not in shared] == []


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads(RELEASES[request.param].read_text())


@pytest.fixture
def own_parts(monkeypatch):
    """Register the frozen programs' own economies, for one test."""
    modules = {"982a347": "own_parts", "73a3f28": "own_hooks"}
    for release, module in modules.items():
        monkeypatch.syspath_prepend(STORED / release)
        importlib.import_module(module)
    yield
    for module in modules.values():
        del sys.modules[module]
    for name in [name for name in CATALOG if name.startswith("Frozen")]:
        del CATALOG[name], gym.registry[name]


def test_every_released_call_still_binds(released):
    from ham_agents.panel.solve import RESAMPLES
    from ham_env.scores.evaluation import HOUSEHOLDS

    now = signatures()
    # These defaults are now None, since a life cycle or a policy with a history takes fewer draws.
    computed = {
        ("ham_agents.solve_panel", "bootstrap"): RESAMPLES,
        ("ham_env.evaluate", "households"): HOUSEHOLDS,
    }
    for name, before in released["signatures"].items():
        assert [each[0] for each in now[name] if each[1]][: sum(each[1] for each in before)] == [
            each[0] for each in before if each[1]
        ], name
        defaults = {each: default for each, _, default in now[name]}
        for argument, _, default in before:
            same = ("required", defaults.pop(argument), computed.get((name, argument), "required"))
            assert default in same, (name, argument)
        assert "required" not in defaults.values(), name


@pytest.mark.parametrize("kind", ["flags", "json_keys", "attributes"])
def test_no_released_name_is_gone(kind, tmp_path):
    now = json_keys(tmp_path) if kind == "json_keys" else globals()[kind]()
    for before in recorded(kind).values():
        assert [
            (name, each) for name, names in before.items() for each in names if each not in now[name]
        ] == []


@pytest.mark.parametrize("index", range(len(ECONOMIES)), ids=[name for name, _ in ECONOMIES])
def test_seeded_trajectories_are_as_released(index):
    now = trajectory(*ECONOMIES[index])
    records = [each[index] for each in recorded("trajectories").values() if index < len(each)]
    assert any(records)
    for before in filter(None, records):
        assert now["arguments"] == before["arguments"] | {"z": pytest.approx(before["arguments"]["z"], 1e-12)}
        np.testing.assert_allclose(now["numbers"], before["numbers"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("env_id", IDS)
def test_parameters_keep_their_names_and_defaults(env_id):
    before = {
        name: default
        for record in recorded("parameters").values()
        for name, default in record.get(env_id, {}).items()
    }
    now = parameters(env_id)
    assert {name: now[name] for name in before} == before
    with warnings.catch_warnings(action="ignore"):  # that some have no effect
        explicit = trajectory(env_id, {name: value for name, value in before.items() if value is not None})
    np.testing.assert_allclose(explicit["numbers"], trajectory(env_id, {})["numbers"], rtol=1e-9)


@cases("SOLUTIONS")
def test_a_released_program_gets_the_same_numbers(release, name, own_parts):
    """Within the solvers' own error, so that a grid or a root finder may change."""
    rtol = 1e-2 if name == "learned" else 3e-3
    assert_close(PROGRAMS[release].SOLUTIONS[name](), expected(release)[name], rtol, atol=3e-5)


@cases("COMMANDS")
def test_commands_keep_their_keys_files_and_numbers(release, name):
    program = PROGRAMS[release]
    before = expected(release)[f"ham {name}"]
    printed, files = program.run(name)
    assert set(before["keys"]) - set(program.keys(printed)) == set()
    for file, columns in before["files"].items():
        assert set(columns) <= set(files[file]), file
    # A learner may draw other samples, or use them better.
    rtol = 5e-2 if name.startswith("solve") else 3e-3
    assert_close(program.headline(printed), before["numbers"], rtol, atol=3e-5)


@cases("FILES")
def test_stored_files_give_the_same_numbers(release, name, own_parts):
    if name == "minari":
        pytest.importorskip("minari", "0.5.4")  # which wrote the file, and an older Minari refuses it
        shutil.copytree(STORED / release / "minari", "minari")
    found, before = PROGRAMS[release].FILES[name](STORED / release), dict(expected(release)[name])
    if name in SEARCHED_COARSELY:
        greedy = before.pop("actions", None)
        assert greedy is None or np.abs(found["actions"] - greedy).max() < 2e-3
        assert np.all(found.get("greedy_q", 0) >= np.subtract(before.pop("greedy_q", 0), 1e-7))
    assert_close(found, before, rtol=1e-5, atol=1e-7)


@cases("RESULTS")
def test_a_stored_result_rebuilds_its_economy(release, name):
    stored = json.loads((STORED / release / f"result-{name}.json").read_text())
    env = gym.make(stored["env"], **stored["arguments"])
    assert list(env.unwrapped.z) == pytest.approx(stored["z"])
    exact = ham_env.solve_equilibrium(env, regularizer=stored["regularizer"])
    assert exact.capital == pytest.approx(stored.get("exact", stored)["capital"], rel=1e-3)


@pytest.mark.parametrize("release", PROGRAMS)
def test_a_stored_benchmark_folder_is_ranked_and_added_to(release):
    shutil.copytree(STORED / release / "benchmark", "runs")
    before = rows_of("runs/results.csv")
    assert "Your runs" in str(ham_agents.leaderboard("runs"))
    assert "Your runs" not in str(ham_agents.leaderboard())
    ham_agents.run_benchmark("cfqi-spending", "aiyagari/expert-1k-v0", "runs", seeds=1)
    after = rows_of("runs/results.csv")
    assert len(after) == len(before) + 1
    assert_rows_kept(before, after)


def test_a_stored_ope_folder_is_resumed_and_added_to():
    shutil.copytree(STORED / "73a3f28" / "ope", "runs")
    before = {name: rows_of(f"runs/{name}.csv") for name in ("results", "estimates")}
    ham_agents.run_ope("wis", "aiyagari/medium-1k-v0", "runs", seeds=2)
    for name, rows in before.items():
        assert_rows_kept(rows, rows_of(f"runs/{name}.csv"))
    # Another NumPy may round a reward's last bit otherwise, and so give the dataset another fingerprint.
    runs = [(row["estimator"], row["seed"], row["fingerprint"]) for row in rows_of("runs/results.csv")]
    assert len(set(runs)) == len(runs) > len(before["results"])


def test_configs_keep_their_fields_in_order(released):
    for name, fields in released["fields"].items():
        assert [field.name for field in dataclasses.fields(getattr(ham_agents, name))][
            : len(fields)
        ] == fields


@pytest.mark.parametrize("path", NAMED_IN_FILES)
def test_the_modules_that_stored_files_name_still_import(path):
    module, name = path.split(":")
    assert inspect.isclass(getattr(importlib.import_module(module), name))


def new_interface(earlier):
    """What the imported code adds to the `earlier` records."""

    def added(kind, now):
        return {
            name: value
            for name, value in now.items()
            if all(record.get(kind, {}).get(name) != value for record in earlier)
        }

    members = attributes()
    known = max(len(record["trajectories"]) for record in earlier)
    return {
        "signatures": {
            name: call
            for name, call in added("signatures", signatures()).items()
            if name.rpartition(".")[2] not in HELPERS
        },
        "flags": added("flags", flags()),
        "attributes": {
            name: [each for each in members[name] if each in names.split()]
            for name, names in DOCUMENTED.items()
        },
        "parameters": added("parameters", {env_id: parameters(env_id) for env_id in IDS}),
        "fields": {
            name: [field.name for field in dataclasses.fields(getattr(ham_agents, name))]
            for name in ("CFQIConfig", "ConcaveHAMConfig")
        },
        "trajectories": [None] * known + [trajectory(*economy) for economy in ECONOMIES[known:]],
    }


if __name__ == "__main__":
    import tempfile

    target = Path(sys.argv[1]).resolve()
    earlier = [json.loads(path.read_text()) for path in RELEASES.values() if path.resolve() != target]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        lines = [f'"{key}": {json.dumps(value)}' for key, value in new_interface(earlier).items()]
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n")
