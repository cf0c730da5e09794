"""A run's key changes with all of the user's code, and a worker runs the code that the key describes."""

import importlib
import json
import sys
from pathlib import Path

import pytest

from ham_agents import CFQIConfig, ModelBasedConfig, run_benchmark
from ham_agents.benchmark.algorithms import resolve

DATASET = "aiyagari/expert-1k-v0"
CONSTANT = """
import numpy as np

def train(dataset, seed):
    return lambda states: np.full((len(states), 1), VALUE)
"""
ENCODER = """
import dataclasses, d3rlpy, torch

class Net(torch.nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.layer = torch.nn.Linear(inputs, int(10 * VALUE))

@dataclasses.dataclass()
class Factory(d3rlpy.models.EncoderFactory):
    def create(self, observation_shape):
        return Net(observation_shape[0])

train = d3rlpy.algos.BCConfig(encoder_factory=Factory())
"""
HELPER = "def action():\n    return VALUE\n"
METHOD = "class Rule:\n    {}\n    def action(x):\n        return VALUE\ndef train(d, s):\n    return Rule"
CHAIN = "".join(f"def f{i}():\n    return f{i + 1}()\n" for i in range(20))
EDITS = {
    "encoder": (ENCODER, ""),
    "sibling module": ("import beside\ndef train(d, s):\n    return beside.action()", HELPER),
    "sibling function": ("from beside import action\ndef train(d, s):\n    return action()", HELPER),
    "late import": ("def train(d, s):\n    from beside import action\n    return action()", HELPER),
    "base class": (METHOD.format("").replace("def train", "class Rule(Rule): pass\ndef train"), ""),
    "static method": (METHOD.format("@staticmethod"), ""),
    "property": (METHOD.format("@property"), ""),
    "decorator": (f"import functools\n@functools.cache\n{HELPER}def train(d, s):\n    return action()", ""),
    "long chain": (f"{CHAIN}def f20():\n    return VALUE\ndef train(d, s):\n    return f0()", ""),
    "private field": ("class T:\n    def __call__(self, d, s): pass\ntrain = T()\ntrain._rate = VALUE", ""),
}


@pytest.fixture(autouse=True)
def own_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
    yield
    for name in ("edited", "beside"):
        sys.modules.pop(name, None)


def write(value, main=CONSTANT, beside=""):
    Path("edited.py").write_text(main.replace("VALUE", str(value)))
    Path("beside.py").write_text(beside.replace("VALUE", str(value)))
    importlib.invalidate_caches()


def loss(algorithm, **options):
    (row,) = run_benchmark(algorithm, DATASET, "out", seeds=1, **options)
    return row["consumption_loss"]


@pytest.mark.parametrize("place", EDITS)
def test_an_edit_anywhere_in_the_users_code_makes_a_new_key(place):
    keys = []
    for value in (0.7, 0.2, 0.7):
        write(value, *EDITS[place])
        keys.append(resolve("edited:train", 1).identity)
    assert keys[0] == keys[2] != keys[1]


def test_a_worker_runs_the_function_that_was_passed_though_its_file_has_changed():
    write(0.7)
    train = importlib.import_module("edited").train
    write(0.25)
    assert loss(train, jobs=2) == pytest.approx(0.01906, rel=1e-3)


def test_code_that_cannot_reach_a_worker_is_refused_and_not_saved():
    locked = "import threading\nLOCK = threading.Lock()\n" + CONSTANT.replace(
        "    return", "    LOCK\n    return"
    )
    write(0.7, locked)
    train = importlib.import_module("edited").train
    write(0.25, locked)
    with pytest.raises(ImportError, match="other code"):
        loss(train, jobs=2)
    assert not list(Path("out/runs").iterdir())


def test_a_stored_run_keeps_its_key():
    (path,) = (Path(__file__).parents[1] / "stored/v1/benchmark/runs").iterdir()
    stored = json.loads(path.read_text())
    (row,) = run_benchmark("cfqi", stored["dataset"], "out", seeds=1)
    assert (row["settings"], row["economy"]) == (stored["settings"], stored["economy"])
    if row["fingerprint"] == stored["fingerprint"]:  # another NumPy may round a reward's last bit otherwise
        assert Path("out/runs", path.name).exists()


def test_a_new_setting_counts_only_away_from_its_default():
    keys = [resolve(spec, 1).identity for spec in ("cfqi", CFQIConfig(reward="raw"), "cfqi-spending")]
    assert keys[0] == keys[1] != keys[2]
    assert resolve("model-based", 1).identity == resolve(ModelBasedConfig(), 1).identity == keys[2]
    assert resolve(CFQIConfig(gamma=0.9), 1).identity != keys[0]


ECONOMY = """
import dataclasses
import numpy as np
from ham_env.economy.catalog import register
from ham_env.economy import MarkovLabor, Preferences

@dataclasses.dataclass(frozen=True)
class Shifted(Preferences):
    def u(self, spending):
        return np.log(spending + VALUE)

    def marginal(self, spending):
        return 1 / (spending + VALUE)

register("Shifted-v0", preferences=Shifted(), shocks=MarkovLabor(), z=(1.15187, 0.12664))
"""


@pytest.mark.parametrize("in_script", [False, True])
@pytest.mark.slow
def test_workers_get_an_economy_that_the_user_registered(python, in_script):
    write(0.1, ECONOMY)
    script = f"""{Path("edited.py").read_text() if in_script else "import edited"}
import gymnasium, ham_agents, ham_env
data = ham_env.collect(gymnasium.make("Shifted-v0"), 50, seed=0)
data.save("data.h5")
steady = lambda dataset, seed: lambda states: 0 * states[:, :1] + 0.7
print(ham_agents.run_benchmark(steady, data, "out", seeds=1, jobs=2)[0]["consumption_loss"])
print(ham_env.evaluate(steady(data, 0), data.make_env()).consumption_loss)
"""
    far, here = map(float, python("-c", script).stdout.split())
    assert far == pytest.approx(here) and 0.01 < here < 0.03
    if not in_script:
        words = (
            "--import",
            "edited",
            "--algo",
            "constant",
            "--dataset",
            "data.h5",
            "--seeds",
            1,
            "--out",
            "cli",
        )
        assert "loss 2." in python("-P", "-m", "ham_agents", "benchmark", *words).stderr


def test_a_warning_about_a_policy_stays_with_its_row():
    def in_levels(dataset, seed):
        return lambda states: 0.9 * states[:, :1]

    for _ in ("run", "resumed"):
        with pytest.warns(UserWarning, match="in_levels on .*outside the box"):
            run_benchmark(in_levels, DATASET, "out", seeds=1)
    assert "outside the box" in Path("out/results.csv").read_text()
    assert "(1 warned)" in Path("out/summary.md").read_text()
