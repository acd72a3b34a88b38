"""Runs tasks on threads or on the user's Dask cluster, behind one interface."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from joblib.parallel import get_active_backend

from .._common.memory import dask_worker
from .blas import limit_blas
from .threads import Team, result_of, thread_pool

Pending = Callable[[], Any]  # waits for a task, and returns its result


@dataclass(frozen=True)
class Executor:
    """`submit(function, shared, *arguments)` starts `function(shared, *arguments, team)`.

    A cluster is sent each `shared` only once.
    """

    submit: Callable[..., Pending]
    n_workers: int


def start_executor(n_workers: int, threads_each: int) -> AbstractContextManager[Executor]:
    """Under joblib's Dask backend the cluster does the work, and the two counts do not apply."""
    client = getattr(get_active_backend()[0], "client", None)
    if client is None or dask_worker():  # a worker that waited on the cluster would block it
        return _on_threads(n_workers, threads_each)
    return _on_dask(client)


@contextmanager
def _on_threads(n_workers: int, threads_each: int) -> Iterator[Executor]:
    with thread_pool(n_workers, threads_each) as (pool, team):

        def submit(function: Callable[..., Any], *arguments: Any) -> Pending:
            future = pool.submit(function, *arguments, team)
            return lambda: result_of(future)

        yield Executor(submit, n_workers)


def _run_remotely(function: Callable[..., Any], *arguments: Any) -> Any:
    with limit_blas(1):
        return function(*arguments, Team())


@contextmanager
def _on_dask(client: Any) -> Iterator[Executor]:
    # The data are a task's result rather than scattered, so the scheduler can restore lost copies.
    sent: dict[int, tuple[Any, Any]] = {}
    unfinished = set()

    def submit(function: Callable[..., Any], shared: Any, *arguments: Any) -> Pending:
        if id(shared) not in sent:
            parcel = pickle.dumps(shared, pickle.HIGHEST_PROTOCOL)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent[id(shared)] = shared, client.submit(pickle.loads, parcel, pure=False)
        future = client.submit(_run_remotely, function, sent[id(shared)][1], *arguments, pure=False)
        unfinished.add(future)

        def finish() -> Any:
            result = future.result()
            unfinished.remove(future)
            return result

        return finish

    try:
        yield Executor(submit, max(sum(client.nthreads().values()), 1))
    finally:
        client.cancel([*unfinished, *(copy for _, copy in sent.values())])
