"""Runs tasks in order on threads, a concurrent.futures executor or a Dask client, with a progress bar."""

import itertools
import os
import pickle
import sys
import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from glmmsae.errors import GlmmsaeWarning, InputError, require_integer, warn
from glmmsae.runtime.blas import single_blas_thread
from glmmsae.runtime.muting import muted_library

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
_received: dict[str, Any] = {}  # in a worker process: the shared data of the latest run


def stop_if_abandoned() -> None:
    """Long loops call this, since a thread cannot be interrupted from outside."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise CancelledError


def _run_until(stop: threading.Event, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    token = _stop.set(stop)
    try:
        return function(shared, item)
    finally:
        _stop.reset(token)


def _dask_threads(client: Any) -> int:
    return sum(client.nthreads().values())


def _with_progress(results: Iterator[Any], setting: bool | str, label: str, total: int) -> Iterable[Any]:
    """By default a bar appears in a terminal or notebook, once the work has taken two seconds."""
    in_notebook = "ipykernel" in sys.modules
    if not (setting is True or (setting == "auto" and (in_notebook or sys.stderr.isatty()))):
        return results
    with muted_library("IProgress not found"):
        from tqdm.auto import tqdm  # slow to import

    return tqdm(results, label, total, delay=0.0 if setting is True else 2.0, unit="part")


@dataclass(frozen=True)
class _NotReceived:
    """A worker's reply when it cannot read the shared data from the sender's disk."""


def _run_with_shared(function: Callable[[Any, Any], Any], path: str, payload: bytes | None, item: Any) -> Any:
    shared = _received.get(path)
    if shared is None:
        if payload is None and not os.path.exists(path):
            return _NotReceived()
        if payload is None:
            with open(path, "rb") as file:
                payload = file.read()
        shared = (pickle.loads(payload),)
        _received.clear()
        _received[path] = shared
    return function(shared[0], item)


class _Sealed:
    """Keeps Dask from searching a task's argument for futures and collections."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unseal(sealed: _Sealed) -> Any:
    return sealed.content


def _run_sealed(function: Callable[[Any, Any], Any], shared: Any, item: _Sealed) -> Any:
    return function(shared, item.content)


class Workers:
    def __init__(self, n_jobs: int | None = None, executor: Any = None, progress: bool | str = "auto") -> None:
        if progress not in (True, False, None, "auto"):
            raise InputError(f"progress must be True, False or 'auto'; got {progress!r}.")
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask Client; got {type(executor).__name__}."
            )
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.n_jobs = cores if n_jobs in (None, -1) else require_integer("n_jobs", n_jobs, 1, 1024)
        self.executor, self.progress = executor, progress

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any], count: int, label: str
    ) -> Iterator[Any]:
        """Yields function(shared, item) in the items' order. Only a few items are in flight, which bounds memory."""
        with single_blas_thread(), ExitStack() as stack:
            if self.executor is None and (self.n_jobs == 1 or count == 1):
                results: Iterator[Any] = (function(shared, item) for item in items)
            else:
                results = self._in_parallel(function, shared, iter(items), stack)
            yield from _with_progress(results, self.progress, label, count)

    def _in_parallel(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterator[Any], stack: ExitStack
    ) -> Iterator[Any]:
        submit, window = self._submitter(function, shared, stack)
        pending: deque[tuple[Any, Any]] = deque()
        stack.callback(lambda: [future.cancel() for future, _ in pending])
        while True:
            pending.extend(
                (submit(item, False), item) for item in itertools.islice(items, max(window() - len(pending), 0))
            )
            if not pending:
                return
            future, item = pending[0]
            result = future.result()
            pending.popleft()
            yield submit(item, True).result() if isinstance(result, _NotReceived) else result

    def _submitter(
        self, function: Callable[[Any, Any], Any], shared: Any, stack: ExitStack
    ) -> tuple[Callable[[Any, bool], Any], Callable[[], int]]:
        """How to submit an item, and how many may be in flight."""
        executor = self.executor
        if executor is None:
            executor = ThreadPoolExecutor(self.n_jobs, thread_name_prefix="glmmsae")
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        window = 2 * max(self.n_jobs, getattr(executor, "_max_workers", 1))
        if isinstance(executor, ThreadPoolExecutor):
            stop = threading.Event()
            stack.callback(stop.set)
            return (lambda item, _: executor.submit(_run_until, stop, function, shared, item)), lambda: window
        if hasattr(executor, "scatter"):

            def send(*task: Any) -> Any:
                with muted_library("Sending large graph"):
                    return executor.submit(*task, pure=False)

            # A task, not scattered data: the scheduler can then replace it if the workers that hold it die.
            handle = send(_unseal, _Sealed(shared))
            if not _dask_threads(executor):
                warn("The Dask cluster has no workers. The work will start when one joins.", GlmmsaeWarning)
            return (lambda item, _: send(_run_sealed, function, handle, _Sealed(item))), lambda: max(
                window, 2 * _dask_threads(executor)
            )
        try:
            payload = pickle.dumps(shared)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"This executor needs functions defined at the top of a module, not lambdas: {error}"
            ) from error
        # Each worker process reads this private file once. A worker on another machine asks for the bytes instead.
        path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="glmmsae-")), uuid.uuid4().hex)
        with open(path, "wb") as file:
            file.write(payload)
        return (
            lambda item, again: executor.submit(_run_with_shared, function, path, payload if again else None, item)
        ), lambda: window
