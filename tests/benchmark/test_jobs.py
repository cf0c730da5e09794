import contextlib
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from ham_agents import run_benchmark
from ham_agents.benchmark.jobs import Job, run_jobs

MODULE = "def train(dataset, seed):\n    return lambda states: 0 * states[:, :1] + {}\n"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@contextlib.contextmanager
def one_worker():
    """A worker that nothing restarts."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, **LOOPBACK) as local:
        words = [local.scheduler_address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
        words += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        worker = subprocess.Popen(
            [sys.executable, "-m", "distributed.cli.dask_worker", *words], stderr=subprocess.DEVNULL
        )
        try:
            local.wait_for_workers(1, timeout=120)
            yield local.scheduler_address
        finally:
            worker.kill()
            worker.wait()


def statuses(works, **where):
    jobs = [Job({"number": number}, work) for number, work in enumerate(works)]
    return [row["status"] for row in run_jobs(jobs, Path("runs"), **where)]


@pytest.mark.slow
def test_on_a_cluster_a_crash_fails_one_job_and_an_edit_is_run(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    with one_worker() as address:
        assert statuses([dict, partial(os._exit, 1), dict], cluster=address) == ["ok", "failed", "ok"]
        losses = []
        for action in (0.2, 0.7):
            Path("revised.py").write_text(MODULE.format(action))
            (row,) = run_benchmark("revised:train", "aiyagari/expert-1k-v0", "out", seeds=1, cluster=address)
            losses.append(row["consumption_loss"])
    assert losses[0] > 0.05 and losses[1] == pytest.approx(0.01906, rel=1e-3)


@pytest.mark.slow
def test_a_job_that_takes_its_whole_worker_down_is_the_only_one_to_fail():
    import dask
    from distributed import LocalCluster

    def takes_worker_down():  # as a batch system does to a worker that outgrows its memory
        os.kill(os.getppid(), 9)
        os._exit(1)

    def slow():
        time.sleep(0.2)
        return {}

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **LOOPBACK) as local,
    ):
        found = statuses([takes_worker_down, slow], cluster=local.scheduler_address)
    assert found == ["failed", "ok"]


@pytest.mark.filterwarnings("error:the cluster")
def test_a_cluster_without_workers_says_so(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("ham_agents.benchmark.jobs._PATIENCE_SECONDS", 0.1)
    with LocalCluster(n_workers=0, **LOOPBACK) as local, pytest.raises(UserWarning, match="no workers"):
        statuses([dict], cluster=local.scheduler_address)


def test_local_processes_end_without_pgrep(python):
    script = """
from pathlib import Path
from ham_agents.benchmark.jobs import Job, run_jobs
print([row["status"] for row in run_jobs([Job({"n": n}, lambda: {}) for n in (0, 1)], Path("runs"), 2)])
"""
    done = python("-c", script, env={**os.environ, "PATH": ""})
    assert (done.stdout, done.stderr) == ("['ok', 'ok']\n", "")
