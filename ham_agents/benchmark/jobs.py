"""Independent jobs, run here, in local processes or on Dask, each saved the moment that it ends."""

from __future__ import annotations

import contextlib
import hashlib
import json
import multiprocessing
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import cloudpickle
from threadpoolctl import threadpool_limits

from ham_env import __version__, checks
from ham_env.files import write_atomically

T = TypeVar("T")
Row = dict[str, Any]
Progress = Callable[[int, int, Row], None]
# Each call's index, with its result or what stopped it.
Outcomes = Generator[tuple[int, T | BaseException], None, None]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PATIENCE_SECONDS = 10  # before saying that a cluster has no workers
_SEEDS_ARE_GLOBAL = threading.Lock()
_dask_thread = threading.local()  # on a Dask worker: each thread's subprocess, and the command that it serves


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

    def row(self, outcome: Row | BaseException) -> Row:
        """The job's row, given what its work returned or raised."""
        if isinstance(outcome, WrongCodeError):
            raise outcome
        if isinstance(outcome, BaseException):
            outcome = {"status": "failed", self.reason: f"{type(outcome).__name__}: {outcome}"}
        return {**self.settings, "status": "ok", self.reason: "", **outcome}

    def run(self) -> Row:
        """The job's row. It runs alone and on one thread, so that its numbers are the same anywhere."""
        with _SEEDS_ARE_GLOBAL, contextlib.ExitStack() as limits:
            if torch := sys.modules.get("torch"):
                limits.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(1)
            limits.enter_context(threadpool_limits(1))
            limits.enter_context(mock.patch.dict(os.environ, _ONE_THREAD))  # for libraries that load later
            try:
                return self.row(self.work())
            except (Exception, SystemExit) as error:
                return self.row(error)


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
    """Each distinct job's row: from `folder` if it has finished before, or else by running it."""
    processes = checks.integer("jobs", processes, 1, 1024)
    folder.mkdir(parents=True, exist_ok=True)
    by_path = {folder / f"{job.key}.json": job for job in jobs}
    rows = {path: _read(path) for path in by_path}
    waiting = [path for path, row in rows.items() if not row or (retry_failed and row["status"] != "ok")]
    calls = [by_path[path].run for path in waiting]
    if cluster and calls:
        outcomes = _on_dask(calls, cluster)
    elif processes > 1:
        outcomes = in_processes(calls, processes)
    else:
        outcomes = ((index, call()) for index, call in enumerate(calls))
    with contextlib.closing(outcomes):
        for done, (index, outcome) in enumerate(outcomes, len(rows) - len(waiting) + 1):
            path = waiting[index]
            rows[path] = by_path[path].row(outcome)
            write_atomically(path, json.dumps(rows[path]))
            if progress:
                progress(done, len(rows), rows[path])
    return list(rows.values())


def saved_rows(folder: Path) -> list[Row]:
    """Every finished job in `folder`, whichever command ran it."""
    return list(filter(None, map(_read, sorted(folder.glob("*.json")))))


def _read(path: Path) -> Row:
    """A job's saved row. It is empty if the file is missing, damaged or something else."""
    with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
        if "status" in (row := dict(json.loads(path.read_bytes()))):
            return row
    return {}


def in_processes(calls: Sequence[Callable[[], T]], processes: int) -> Outcomes[T]:
    """Make the calls in local processes. Each has its own executor, so a crash ends only its own call."""
    waiting = list(enumerate(calls))
    running: dict[Any, tuple[int, Any]] = {}  # by future: the call's index and its executor
    executor = None  # one that has just become free
    with contextlib.ExitStack() as cleanup:
        while waiting or running:
            while waiting and len(running) < processes:
                if not executor:
                    executor = _new_process()
                    # Waiting for an exit would hang on any thread that a call left running.
                    cleanup.callback(executor.shutdown, kill_workers=True)
                index, call = waiting.pop(0)
                running[executor.submit(call)] = index, executor
                executor = None
            future = next(as_completed(running))
            index, executor = running.pop(future)
            if isinstance(error := future.exception(), KeyboardInterrupt):
                raise error
            if error:
                executor = None
            yield index, error or future.result()


def _new_process() -> Any:
    import loky

    return loky.ProcessPoolExecutor(1, env=_ONE_THREAD, timeout=20)


def _on_dask(calls: Sequence[Callable[[], T]], address: str) -> Outcomes[T]:
    """Make the calls on a cluster. Dask hands a lost worker's calls to the others."""
    distributed = checks.require("distributed", "dask")
    task = partial(_in_subprocess, uuid.uuid4().hex, __version__)
    batches: list[Sequence[int]] = [range(len(calls))]
    with distributed.Client(address, timeout=20) as client:
        for batch in batches:
            # As bytes, so that neither the scheduler nor a worker imports the user's code and keeps it.
            running = {client.submit(task, cloudpickle.dumps(calls[i]), pure=False): i for i in batch}
            while running:
                try:
                    future = distributed.wait(list(running), _PATIENCE_SECONDS, "FIRST_COMPLETED").done.pop()
                    index = running.pop(future)
                    yield index, future.result()
                except TimeoutError:
                    if not client.nthreads():
                        warnings.warn(
                            f"the cluster at {address} has no workers. Waiting for one; finished runs are "
                            "saved",
                            stacklevel=2,
                        )
                except distributed.KilledWorker as error:
                    if len(batch) > 1:  # Dask blames all that a lost worker held, so each is tried alone
                        batches.append([index])
                    else:
                        yield index, error
                except Exception as error:
                    raise OSError(f"the cluster at {address} could not run the work: {error!r}") from error


def _in_subprocess(command: str, version: str, call: bytes) -> Any:
    """On a Dask worker: make a call in a process that is new for each command, and so imports afresh."""
    if version != __version__:
        raise ImportError(f"a worker has concave-ham {__version__}, but the command has {version}")
    multiprocessing.current_process().daemon = False  # a nanny's worker could not have children otherwise
    for _ in range(2):  # on a cluster, the first kill may have come from outside
        if getattr(_dask_thread, "command", None) != command:
            if hasattr(_dask_thread, "process"):
                _dask_thread.process.shutdown(kill_workers=True)
            _dask_thread.process = _new_process()
            _dask_thread.command = command
        try:
            return _dask_thread.process.submit(lambda: cloudpickle.loads(call)()).result()
        except (BrokenExecutor, WrongCodeError) as error:
            _dask_thread.command = None
            failure = error
    return failure
