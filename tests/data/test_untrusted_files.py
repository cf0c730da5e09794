"""Opening a stored file runs and imports nothing that the file names."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest

import ham_agents
import ham_env

FOLDER = Path("minari/ham/mine-v0/data")
pytestmark = pytest.mark.filterwarnings("ignore:.*logged through")


@pytest.fixture(autouse=True)
def marker(tmp_path, monkeypatch):
    """A module that could be imported, and must not be."""
    Path("marker.py").write_text("open('imported', 'w').close()\ndef make(*args, **kwargs): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    assert sys.modules.pop("marker", None) is None and not Path("imported").exists()


@pytest.fixture
def data():
    data = ham_env.collect(gym.make("Aiyagari-v0", 5), 10, "random", seed=0)
    data.to_minari("ham/mine-v0")
    return data


def rewrite(missing, key="env_spec", **changes):
    metadata = json.loads((FOLDER / "metadata.json").read_text())
    metadata[key] = json.dumps(json.loads(metadata["env_spec"]) | changes)
    (FOLDER / "metadata.json").write_text(json.dumps({k: v for k, v in metadata.items() if k not in missing}))


@pytest.mark.parametrize("missing", [(), ("observation_space",), ("action_space",)])
@pytest.mark.parametrize("key", ["env_spec", "eval_env_spec"])
@pytest.mark.parametrize(
    "changes",
    [
        {"entry_point": "marker:make", "vector_entry_point": "marker:make"},
        {"additional_wrappers": [{"name": "make", "entry_point": "marker:make", "kwargs": {}}]},
        {"kwargs": {"economy": "marker:Aiyagari-v0"}},
    ],
)
def test_a_minari_spec_is_read_and_never_run(data, missing, key, changes):
    rewrite(missing, key, **changes)
    loaded = ham_env.load_dataset("minari:ham/mine-v0")
    assert loaded.fingerprint() == data.fingerprint()
    assert loaded.make_env().spec.id == "Aiyagari-v0"


def test_minaris_public_loader_would_run_the_spec(data):
    """The reason why `minari_io` uses a private function. Once this fails, the public loader will do."""
    import minari

    rewrite(["observation_space"], entry_point="absent_module:make")
    with pytest.raises(ModuleNotFoundError, match="absent_module"):
        minari.load_dataset("ham/mine-v0")


def test_a_minari_dataset_of_an_unknown_economy_names_the_module(data):
    rewrite(["observation_space"], kwargs={"economy": "marker:Mine-v0"})
    with pytest.raises(ValueError, match="module 'marker': import that first"):
        ham_env.load_dataset("minari:ham/mine-v0")


def test_a_minari_dataset_may_not_link_to_another_file(data):
    with h5py.File("other.h5", "w") as other, h5py.File(FOLDER / "main_data.hdf5", "a") as file:
        other["rewards"] = np.zeros(5)
        del file["episode_0/rewards"]
        file["episode_0/rewards"] = h5py.ExternalLink(str(Path("other.h5").resolve()), "rewards")
    with pytest.raises(ValueError, match=r"episode_0/rewards.* stored in the file itself"):
        ham_env.load_dataset("minari:ham/mine-v0")


def edit_header(path, change):
    with h5py.File(path, "a") as file:
        file.attrs["header"] = change(file.attrs["header"])


def test_no_command_imports_the_module_in_a_datasets_id(env, ham):
    ham_env.collect(env, 1000, seed=0).save("data.h5")
    edit_header("data.h5", lambda text: text.replace('"Aiyagari-v0"', '"marker:Aiyagari-v0"'))
    ham("benchmark", "--algo", "constant", "--dataset", "data.h5", "--seeds", 1, "--out", "out")
    edit_header("data.h5", lambda text: text.replace("Aiyagari-v0", "Mine-v0"))
    assert "import that first" in ham("solve", "--data", "data.h5", status=2).err


def test_a_policy_file_cannot_name_a_class(cfqi):
    cfqi.save("policy.h5")
    edit_header("policy.h5", lambda text: text.replace('"kind": "max_affine"', '"kind": "marker:make"'))
    with pytest.raises(ValueError, match="marker:make"):
        ham_agents.load("policy.h5")
