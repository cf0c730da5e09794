import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest

import ham_env
from ham_env.data.standard import cache_folder
from ham_env.data.transitions import DTYPES

SHIPPED = Path(__file__).parent.parent.parent / "datasets"


@pytest.mark.parametrize("name", [name for name in ham_env.list_datasets() if "-1k-" in name])
def test_each_recipe_still_makes_its_shipped_file(name):
    made, shipped = ham_env.load_dataset(name), ham_env.load_dataset(SHIPPED / f"{name}.h5")
    assert (made.arguments, made.seed) == (shipped.arguments, shipped.seed)
    for key in DTYPES:
        np.testing.assert_allclose(getattr(made, key), getattr(shipped, key), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("aiyagari/uniform-100k", 1.237220356),
        ("aiyagari/medium-expert-100k", 0.131179262),
        ("aiyagari-prices/noisy-100k", 1.257110785),
        ("aiyagari-prices/expert-100k", 0.565792208),
        ("life-cycle/uniform-100k", -0.123390197),
        ("life-cycle/medium-expert-100k", -0.436436513),
    ],
)
def test_large_recipes_are_pinned_too(name, mean):
    assert ham_env.load_dataset(f"{name}-v0").rewards.mean() == pytest.approx(mean, abs=1e-7)


def test_rule_of_thumb_households_keep_their_share():
    data = ham_env.load_dataset("aiyagari/rule-of-thumb-10k-v0")
    cash = data.task.budget.cash_of(data.observations)
    shares = np.where((cash > 0.1) & (cash < 20), 1 - data.next_observations[:, 0] / cash, np.nan).reshape(
        50, 200
    )
    assert np.nanstd(shares, axis=1).max() < 1e-5
    assert 0.05 <= np.nanmin(shares) < 0.1 and 0.55 < np.nanmax(shares) <= 0.6


def test_the_cache_is_used_and_mends_itself():
    name = "aiyagari/random-1k-v0"
    first, path = ham_env.load_dataset(name), cache_folder() / f"{name}.h5"
    written = path.stat().st_mtime_ns
    assert (
        ham_env.load_dataset(name).fingerprint() == first.fingerprint() and path.stat().st_mtime_ns == written
    )
    path.write_bytes(path.read_bytes()[:3000])
    assert (
        ham_env.load_dataset(name).fingerprint()
        == ham_env.load_dataset(path).fingerprint()
        == first.fingerprint()
    )


def test_a_cache_that_cannot_be_written_only_warns(monkeypatch):
    Path("file").write_text("x")
    monkeypatch.setenv("HAM_DATASETS", "file/cache")
    with pytest.warns(UserWarning, match="not cached"):
        assert len(ham_env.load_dataset("aiyagari/random-1k-v0")) == 1000


@pytest.mark.slow
def test_processes_may_fill_the_cache_at_once():
    script = "import ham_env; print(ham_env.load_dataset('aiyagari/uniform-1m-v0').fingerprint())"
    processes = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) for _ in range(3)
    ]
    prints = {process.communicate()[0].strip() for process in processes}
    (path,) = (cache_folder() / "aiyagari").iterdir()
    assert prints == {ham_env.load_dataset(path).fingerprint()}


def test_a_misspelt_name_suggests_the_right_one():
    with pytest.raises(ValueError, match="Did you mean 'aiyagari/expert-10k-v0'"):
        ham_env.load_dataset("aiyagari/exprt-10k-v0")


def test_minari_round_trip_recovers_the_economy():
    env = gym.make("Aiyagari-v0", 50, transition=np.array([[0.7, 0.3], [0.2, 0.8]]), discount=np.float32(0.9))
    data = ham_env.collect(env, 120, "random", seed=4)
    data.to_minari("ham/test-v0")
    recovered = minari.load_dataset("ham/test-v0").recover_environment()
    assert recovered.unwrapped.economy.arguments == env.unwrapped.economy.arguments
    back = ham_env.load_dataset("minari:ham/test-v0")
    assert (back.fingerprint(), back.arguments, back.seed, back.horizon) == (
        data.fingerprint(),
        data.arguments,
        4,
        50,
    )
    with pytest.raises(FileExistsError):
        data.to_minari("ham/test-v0")
    assert minari.load_dataset("ham/test-v0").total_steps == 120


def test_a_failed_minari_export_does_not_block_the_next(env):
    data = ham_env.collect(env, 20, "random", seed=0)
    with pytest.raises(ValueError, match="namespace/name-v0"):
        data.to_minari("ham/v1.0")
    with pytest.raises(ValueError, match="independent"):
        ham_env.collect(env, 20).to_minari("ham/again-v0")
    with pytest.raises((TypeError, AssertionError)):
        replace(data, behavior=object()).to_minari("ham/again-v0")
    assert data.to_minari("ham/again-v0").total_steps == 20
