"""Independent jobs, run here, in local processes or on Dask, each saved the moment that it ends."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ham_agents.benchmark.pools import ONE_THREAD, in_processes, on_dask
from ham_env import __version__, checks
from ham_env.files import write_atomically

Row = dict[str, Any]
Progress = Callable[[int, int, Row], None]

_SEEDS_ARE_GLOBAL = threading.Lock()


class WrongCodeError(ImportError):
    """A worker lacks the code that a job's key describes. The job is not to blame, so nothing is saved."""


@dataclass(frozen=True)
class Job:
    """One run.

    Attributes:
        settings: JSON values that determine its result. They are the first columns of its row.
        work: Computes the other columns.
        reason: The column that says why it failed.
    """

    settings: Row
    work: Callable[[], Row]
    reason: str = "error"

    @property
    def key(self) -> str:
        """The name of the job's file: a hash of its settings and the library's version."""
        return digest([__version__, self.settings])

    def failure(self, error: BaseException) -> Row:
        """The job's row if it raised this error."""
        return {**self.settings, "status": "failed", self.reason: f"{type(error).__name__}: {error}"}


def digest(value: Any) -> str:
    """A short hash of JSON values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def run_jobs(
    jobs: Sequence[Job],
    folder: Path,
    processes: int = 1,
    cluster: str | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
) -> list[Row]:
    """Each job's row: from `folder` if it has finished before, or else by running it."""
    processes = checks.integer("jobs", processes, 1, 1024)
    folder.mkdir(parents=True, exist_ok=True)
    unique = {job.key: job for job in jobs}
    saved = {key: _read(folder / f"{key}.json") for key in unique}
    rows = {
        key: row for key, row in saved.items() if row and not (retry_failed and row["status"] == "failed")
    }
    waiting = [job for key, job in unique.items() if key not in rows]
    calls = [partial(_run, job) for job in waiting]
    if cluster and calls:
        results = on_dask(calls, cluster)
    elif processes > 1:
        results = in_processes(calls, processes)
    else:
        results = ((index, call()) for index, call in enumerate(calls))
    with contextlib.closing(results):  # type: ignore[type-var]
        for index, outcome in results:
            if isinstance(outcome, WrongCodeError):
                raise outcome
            job = waiting[index]
            row = job.failure(outcome) if isinstance(outcome, BaseException) else outcome
            write_atomically(folder / f"{job.key}.json", json.dumps(row))
            rows[job.key] = row
            if progress:
                progress(len(rows), len(unique), row)
    return [rows[key] for key in unique]


def saved_rows(folder: Path) -> list[Row]:
    """Every finished job in `folder`, whichever command ran it."""
    return [row for path in sorted(folder.glob("*.json")) if (row := _read(path))]


def _read(path: Path) -> Row | None:
    try:
        row = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return row if isinstance(row, dict) and "status" in row else None


def _run(job: Job) -> Row | WrongCodeError:
    """One job at a time, on one thread, so that the numbers do not depend on where it runs."""
    with _SEEDS_ARE_GLOBAL, _one_thread():
        try:
            return {**job.settings, "status": "ok", job.reason: "", **job.work()}
        except WrongCodeError as error:
            return error
        except (Exception, SystemExit) as error:
            return job.failure(error)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Limits the libraries that are loaded already, and through the environment those that a job loads."""
    with contextlib.ExitStack() as restore:
        for name in ONE_THREAD:
            before = os.environ.get(name)
            restore.callback(
                partial(os.environ.__setitem__, name, before) if before else partial(os.environ.pop, name)
            )
        os.environ.update(ONE_THREAD)
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        restore.enter_context(threadpool_limits(1))
        yield
