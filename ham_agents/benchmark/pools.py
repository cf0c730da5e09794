"""Calls made in other processes, here or on Dask. A crash takes down only the call that caused it."""

from __future__ import annotations

import multiprocessing
import queue
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

from ham_env import __version__, checks

T = TypeVar("T")

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_SECONDS = 20
_PATIENCE_SECONDS = 10  # before saying that a cluster has no workers
_worker_state = threading.local()  # on a Dask worker: each thread's process, and the command that it serves


def _new_process() -> Any:
    import loky

    return loky.ProcessPoolExecutor(1, env=ONE_THREAD, timeout=_IDLE_SECONDS)


def in_processes(calls: Sequence[Callable[[], T]], processes: int) -> Iterator[tuple[int, T | BaseException]]:
    """Each call's index, with its result or what stopped it. Each process has an executor to itself."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting, running = list(reversed(range(len(calls)))), {}

    def start(executor: Any = None) -> None:
        executor = executor or _new_process()
        future = executor.submit(calls[waiting[-1]])
        running[future] = waiting.pop(), executor
        future.add_done_callback(finished.put)

    try:
        for _ in range(min(processes, len(calls))):
            start()
        while running:
            future = finished.get()
            (index, executor), error = running.pop(future), future.exception()
            if isinstance(error, KeyboardInterrupt):
                raise error
            if error or not waiting:  # waiting for an exit would hang on any thread that a call left running
                executor.shutdown(kill_workers=True)
            if waiting:
                start(None if error else executor)
            yield index, error or future.result()
    finally:
        for _, executor in running.values():
            executor.shutdown(kill_workers=True)


def on_dask(calls: Sequence[Callable[[], T]], address: str) -> Iterator[tuple[int, T | BaseException]]:
    """Likewise on a cluster. Dask hands a lost worker's calls to the others."""
    import cloudpickle

    distributed = checks.require("distributed", "dask")
    command = uuid.uuid4().hex
    with distributed.Client(address, timeout=20) as client:

        def run(indices: Sequence[int]) -> Iterator[tuple[int, T | BaseException]]:
            # As bytes, so that neither the scheduler nor a worker imports the user's code and keeps it.
            futures = {
                client.submit(
                    _run_in_subprocess, cloudpickle.dumps(calls[i]), command, __version__, pure=False
                ): i
                for i in indices
            }
            for future in _as_completed(client, list(futures), address):
                try:
                    yield futures[future], future.result()
                except distributed.KilledWorker as error:
                    yield futures[future], error
                except Exception as error:
                    raise OSError(f"the cluster at {address} could not run the work: {error!r}") from error

        killed = []
        for index, outcome in run(range(len(calls))):
            if isinstance(outcome, distributed.KilledWorker):
                killed.append(index)
            else:
                yield index, outcome
        for index in killed:  # Dask blames all that a lost worker held, so each is tried alone
            yield from run([index])


def _as_completed(client: Any, futures: Sequence[Any], address: str) -> Iterator[Any]:
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left, told = len(futures), False
    while left:
        try:
            future = finished.get(timeout=_PATIENCE_SECONDS)
        except queue.Empty:
            if not told and not client.nthreads():
                told = True
                warnings.warn(
                    f"the cluster at {address} has no workers. Waiting for one; finished runs are saved",
                    stacklevel=2,
                )
        else:
            left, told = left - 1, False
            yield future


def _run_in_subprocess(call: bytes, command: str, version: str) -> Any:
    """Runs on a Dask worker, in a process that is new for each command and so imports today's code."""
    multiprocessing.current_process().daemon = False  # a nanny's worker could not have children otherwise
    crash = None
    for _ in range(2):  # on a cluster, the first kill may have come from outside
        if crash or getattr(_worker_state, "command", None) != command:
            if hasattr(_worker_state, "process"):
                _worker_state.process.shutdown(kill_workers=True)
            _worker_state.process, _worker_state.command = _new_process(), command
        try:
            return _worker_state.process.submit(_unpack_and_call, call, version).result()
        except BrokenExecutor as error:
            crash = error
    _worker_state.command = None
    return crash


def _unpack_and_call(call: bytes, version: str) -> Any:
    import cloudpickle

    if version != __version__:
        raise ImportError(f"a worker has concave-ham {__version__}, but the command has {version}")
    return cloudpickle.loads(call)()
