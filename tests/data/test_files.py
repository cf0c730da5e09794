import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import ham_agents
import ham_env

STORED = Path(__file__).parent.parent / "stored" / "v1"


@pytest.fixture(params=["dataset", "policy"])
def saved(request, env, cfqi):
    """A file, and the function that loads it."""
    (ham_env.collect(env, 2000, seed=0) if request.param == "dataset" else cfqi).save("file.h5")
    return Path("file.h5"), ham_env.load_dataset if request.param == "dataset" else ham_agents.load


def test_a_dataset_has_d4rls_keys_and_its_provenance(env):
    ham_env.collect(env, 10, seed=3).save("data.h5")
    with h5py.File("data.h5") as file:
        assert set(file) == {
            "observations",
            "actions",
            "rewards",
            "next_observations",
            "terminals",
            "timeouts",
        }
        header = json.loads(file.attrs["header"])
        assert (file.attrs["format_version"], header["env_id"], header["seed"]) == (1, "Aiyagari-v0", 3)
        assert header["arguments"]["capital_share"] == 0.36


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[: len(content) // 2], "truncated or damaged"),
        (lambda content: content[:-9000] + bytes(8000) + content[-1000:], "truncated or damaged"),
        (lambda content: b"id,year\n1,2\n", "not HDF5"),
        (lambda content: b"", "not HDF5"),
    ],
)
def test_damaged_files_are_named(saved, spoil, message):
    path, load = saved
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=f"file.h5.*{message}"):
        load(path)


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [("format_version", 2, "newer"), ("format", "other", "not a concave-ham"), ("header", "[]", "damaged")],
)
def test_foreign_and_newer_files_are_named(saved, attribute, value, message):
    path, load = saved
    with h5py.File(path, "r+") as file:
        file.attrs[attribute] = value
    with pytest.raises(ValueError, match=message):
        load(path)


def test_loading_imports_nothing_that_the_file_names(saved, monkeypatch):
    path, load = saved
    Path("planted.py").write_text("open('ran', 'w')")
    monkeypatch.syspath_prepend(".")
    with h5py.File(path, "r+") as file:
        file.attrs["header"] = (
            file.attrs["header"].replace("Aiyagari-v0", "planted:X-v0").replace("max_affine", "planted")
        )
    with pytest.raises(ValueError, match=r"unknown .*planted"):
        load(path)
    assert not Path("ran").exists()


def test_links_and_huge_arrays_are_refused_unread(saved):
    path, load = saved
    with h5py.File(path, "r+") as file:
        file.create_dataset("extra", (10**12,), "f8", chunks=(10,))
    with pytest.raises(ValueError, match="exceed the limit"):
        load(path)
    with h5py.File(path, "r+") as file:
        file["link"] = h5py.ExternalLink("other.h5", "/rewards")
    with pytest.raises(ValueError, match="stored in the file itself"):
        load(path)


def test_nan_in_a_dataset_is_named(env):
    ham_env.collect(env, 10).save("data.h5")
    with h5py.File("data.h5", "r+") as file:
        file["actions"][7] = np.nan
    with pytest.raises(ValueError, match="actions must be finite, got NaN in row 7"):
        ham_env.load_dataset("data.h5")


def test_nothing_is_overwritten_unasked(env):
    ham_env.collect(env, 5).save("data.h5")
    with pytest.raises(FileExistsError, match="overwrite"):
        ham_env.collect(env, 6).save("data.h5")
    ham_env.collect(env, 7).save("data.h5", overwrite=True)
    assert len(ham_env.load_dataset("data.h5")) == 7


def test_a_write_that_runs_out_of_room_keeps_the_old_file(env, python):
    ham_env.collect(env, 5).save("data.h5")
    words = "-m", "ham_agents", "collect", "data.h5", "--overwrite"
    done = python(
        *words, status=2, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000,) * 2)
    )
    assert "cannot write data.h5: File too large" in done.stderr and "Traceback" not in done.stderr
    assert len(ham_env.load_dataset("data.h5")) == 5 and len(list(Path().iterdir())) == 1


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_write_leaves_no_half_written_file(how):
    script = "import ham_env\nd = ham_env.load_dataset('aiyagari/uniform-1m-v0')\n"
    script += "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"  # even under nohup
    script += "while True: d.save('out/d.h5', True)"
    process = subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL)
    while not Path("out/d.h5").exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(0.2)
    process.send_signal(how)
    try:
        process.wait(60)
    finally:
        process.kill()
    assert {len(ham_env.load_dataset(path)) for path in Path("out").iterdir()} == {1_000_000}


def test_ctrl_c_during_a_clean_up_callback_is_not_lost(python):
    script = """
import signal, sys
from ham_env.files import write_container
signal.signal(signal.SIGINT, signal.default_int_handler)

class Freed:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

class Arrays(dict):
    def items(self):
        Freed()
        return []

try:
    write_container("d.h5", "dataset", {}, Arrays(), False)
except KeyboardInterrupt:
    sys.exit(130)
"""
    python("-c", script, status=130)
    assert not Path("d.h5").exists()


def test_stored_datasets_still_open():
    data = ham_env.load_dataset(STORED / "dataset.h5")
    assert data.fingerprint() == json.loads((STORED / "expected.json").read_text())["dataset.h5"]
    assert data.make_env().unwrapped.economy.discount == 0.9


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("policy-*.h5")) + sorted(STORED.glob("head-*.h5")), ids=lambda p: p.name
)
def test_stored_policies_and_heads_still_predict_the_same(path):
    expected = json.loads((STORED / "expected.json").read_text())[path.name]
    model = ham_agents.load(path) if path.name.startswith("policy") else ham_agents.heads.load(path)
    np.testing.assert_allclose(model.predict(np.array(expected["x"])), expected["y"], atol=1e-5)


def test_a_stored_d3rlpy_export_still_opens():
    import d3rlpy

    expected = json.loads((STORED / "expected.json").read_text())["policy-max_affine.h5"]
    predicted = d3rlpy.load_learnable(str(STORED / "policy.d3")).predict(np.array(expected["x"], "f"))
    np.testing.assert_allclose(predicted, expected["y"], atol=1e-5)


def test_stored_benchmark_runs_stay_in_the_results():
    import shutil

    shutil.copytree(STORED / "benchmark", "out")
    before = Path("out/results.csv").read_text().splitlines()[1].split(",")[:7]
    ham_agents.run_benchmark("cfqi", "aiyagari/expert-1k-v0", "out", seeds=1)
    assert before in [line.split(",")[:7] for line in Path("out/results.csv").read_text().splitlines()]


def test_results_keep_every_stored_key(ham):
    stored = json.loads((STORED / "result.json").read_text())
    assert stored.keys() <= json.loads(ham("solve", "--samples", 100, "--rounds", 2, "--json").out).keys()
