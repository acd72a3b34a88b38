"""Threads that can be cancelled, and that do not compete with those of BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count
from joblib.parallel import get_active_backend

from .._common.arrays import Indices
from .._common.memory import dask_worker, spare_address_space, started_by
from .blas import allowed_here, limit_blas

S = TypeVar("S")
T = TypeVar("T")

# Twice a thread's stack, heap and BLAS buffers. OpenBLAS waits for ever for one that it cannot get.
_THREAD_BYTES = 2**29


def count_threads(n_jobs: int | None) -> int:
    """Return the local threads that `n_jobs` stands for, as far as `ulimit -v` leaves room."""
    return int(min(_count_wanted(n_jobs), max(spare_address_space() / _THREAD_BYTES, 1)))


def _count_wanted(n_jobs: int | None) -> int:
    backend, configured = get_active_backend()
    n_jobs = n_jobs or configured or 1
    if n_jobs > 0:
        return n_jobs
    available = cpu_count()
    if dask_worker() or (backend.nesting_level or 0) > 0:
        # joblib tells each of its processes its share of the cores.
        share = os.environ.get("OMP_NUM_THREADS", "")
        available = min(int(share), available) if share.isdecimal() else 1
    return max(available + 1 + n_jobs, 1)


@dataclass(frozen=True)
class Team:
    """The threads at the disposal of one task, and the flag that the kernels watch."""

    size: int = 1
    stop: Indices = field(default_factory=lambda: np.zeros(1, dtype=np.intc))

    def check_stop(self) -> None:
        """For a long loop outside the kernels."""
        if self.stop[0]:
            raise CancelledError

    def run(self, function: Callable[[S], T], shares: Sequence[S]) -> list[T]:
        """Return `function` of each share, computed on the team's threads."""
        if min(len(shares), self.size) == 1:
            return [function(share) for share in shares]
        pool = Pool(self.size, blas_threads=1)
        try:
            return [own.result() for own in [pool.submit(function, share) for share in shares]]
        finally:
            pool.close()


class Pool:
    """The standard library's pool refuses work once the main thread has ended."""

    def __init__(self, n_threads: int, blas_threads: int) -> None:
        self._room, self._blas_threads = n_threads, allowed_here(blas_threads)
        self._tasks: SimpleQueue[tuple[Future[Any], Callable[..., Any], Any] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._closed, self._worker = False, dask_worker()

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        future: Future[T] = Future()
        self._tasks.put((future, function, arguments))
        if len(self._threads) < self._room:
            self._threads.append(threading.Thread(target=self._work, name="bcd"))
            try:
                self._threads[-1].start()
            except RuntimeError as error:
                raise MemoryError(
                    "There is no room for another thread. Raise the limits that ulimit sets on "
                    "memory and on processes."
                ) from error
        return future

    def _work(self) -> None:
        started_by.worker = self._worker
        with limit_blas(self._blas_threads):
            while (task := self._tasks.get()) and not self._closed:
                future, function, arguments = task
                try:
                    future.set_result(function(*arguments))
                except BaseException as error:
                    future.set_exception(error)

    def close(self) -> None:
        """Drop the tasks that wait, and wait for those that run."""
        self._closed = True
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            if thread.is_alive():  # Ctrl-C may have come before it was started
                thread.join()


@contextmanager
def thread_pool(n_threads: int, threads_each: int) -> Iterator[tuple[Pool, Team]]:
    """A pool whose tasks have all stopped when the block is left, however it is left.

    Kernels run here even on one thread: the caller only waits, so it is free to take Ctrl-C.
    """
    team, pool = Team(threads_each), Pool(n_threads, threads_each)
    with limit_blas(threads_each):
        try:
            yield pool, team
        finally:
            team.stop.fill(1)
            pool.close()


def result_of(future: Future[T]) -> T:
    # An endless wait is deaf to Ctrl-C on Windows.
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def map_on_threads(function: Callable[[S], T], items: Sequence[S], n_threads: int) -> list[T]:
    """For work in NumPy, which runs on this machine whatever the backend."""
    if not items:
        return []
    if (n_workers := min(n_threads, len(items))) == 1:
        with limit_blas(n_threads):
            return [function(item) for item in items]
    with thread_pool(n_workers, n_threads // n_workers) as (pool, _):
        return [result_of(own) for own in [pool.submit(function, item) for item in items]]


def run_cancellable(function: Callable[[Team], T], n_threads: int) -> T:
    with thread_pool(1, n_threads) as (pool, team):
        return result_of(pool.submit(function, team))
