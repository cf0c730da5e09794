import os
import subprocess
import sys

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # the tests already run in parallel

import gymnasium as gym  # noqa: E402
import pytest  # noqa: E402

import ham_env  # noqa: E402


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("HAM_DATASETS", str(tmp_path / "cache"))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    monkeypatch.delenv("ARROW_DEFAULT_MEMORY_POOL", raising=False)  # an earlier test's `ham` may have set it
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def env():
    return gym.make("Aiyagari-v0")


@pytest.fixture(scope="session")
def cfqi():
    from ham_agents import CFQIConfig

    return CFQIConfig().train(ham_env.collect(gym.make("Aiyagari-v0"), 10_000, seed=0), seed=0)


@pytest.fixture
def python():
    """Run Python in a new process, and check how it exits."""

    def run(*words, status=0, **options):
        done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True, **options)
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture
def ham(monkeypatch, capsys):
    """Run the command line in this process, check how it exits, and return what it printed."""
    import warnings

    from ham_agents.cli import main

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["ham", *map(str, words)])
        with warnings.catch_warnings(action="always"), pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run
