"""Threads that can be cancelled, and that do not compete with those of BLAS."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs

from .._common.arrays import Indices
from .blas import limit_blas

S = TypeVar("S")
T = TypeVar("T")


def count_threads(n_jobs: int | None) -> int:
    """The local threads that `n_jobs` stands for, whatever joblib backend is active."""
    if n_jobs is None:
        return effective_n_jobs(None)
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


@dataclass(frozen=True)
class Team:
    """The threads at the disposal of one task, and the flag that the kernels watch."""

    size: int = 1
    stop: Indices = field(default_factory=lambda: np.zeros(1, dtype=np.intc))

    def run(self, function: Callable[[S], T], shares: Sequence[S]) -> list[T]:
        if len(shares) == 1:
            return [function(shares[0])]
        with ThreadPoolExecutor(len(shares), "bcd") as pool:
            return list(pool.map(function, shares))


@contextmanager
def thread_pool(n_threads: int, threads_each: int) -> Iterator[tuple[ThreadPoolExecutor, Team]]:
    """A pool whose tasks have all stopped when the block is left, however it is left.

    Kernels run here even on one thread: the caller only waits, so it is free to take Ctrl-C.
    """
    team = Team(threads_each)
    with ExitStack() as stack:
        stack.enter_context(limit_blas(threads_each))
        name = f"bcd-{id(team)}-"
        pool = ThreadPoolExecutor(n_threads, name)
        stack.callback(_join_threads, name)
        stack.callback(pool.shutdown, cancel_futures=True)
        stack.callback(team.stop.fill, 1)
        yield pool, team


def _join_threads(prefix: str) -> None:
    """A pool loses track of a thread if Ctrl-C comes while it is starting it."""
    for thread in threading.enumerate():
        if thread.name.startswith(prefix) and thread.is_alive():
            thread.join()


def result_of(future: Future[T]) -> T:
    # An endless wait is deaf to Ctrl-C on Windows.
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


def run_cancellable(function: Callable[[Team], T], n_threads: int) -> T:
    with thread_pool(1, n_threads) as (pool, team):
        return result_of(pool.submit(function, team))
