"""Runs tasks on threads or on the user's Dask cluster, behind one interface."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from joblib.parallel import get_active_backend

from .blas import limit_blas
from .threads import Team, result_of, thread_pool

Pending = Callable[[], Any]  # waits for a task, and returns its result


@dataclass(frozen=True)
class Executor:
    """`submit(function, i, *arguments)` starts `function(shared[i], *arguments, team)`."""

    submit: Callable[..., Pending]
    n_workers: int


def start_executor(
    shared: Sequence[Any], n_workers: int, threads_each: int
) -> AbstractContextManager[Executor]:
    """Under joblib's Dask backend the cluster does the work, and the two counts do not apply."""
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return _on_threads(shared, n_workers, threads_each)
    return _on_dask(shared, client)


@contextmanager
def _on_threads(shared: Sequence[Any], n_workers: int, threads_each: int) -> Iterator[Executor]:
    with thread_pool(n_workers, threads_each) as (pool, team):

        def submit(function: Callable[..., Any], i: int, *arguments: Any) -> Pending:
            future = pool.submit(function, shared[i], *arguments, team)
            return lambda: result_of(future)

        yield Executor(submit, n_workers)


def _run_remotely(function: Callable[..., Any], *arguments: Any) -> Any:
    with limit_blas(1):
        return function(*arguments, Team())


@contextmanager
def _on_dask(shared: Sequence[Any], client: Any) -> Iterator[Executor]:
    # Every worker holds a copy, so the loss of one loses no data.
    copies = client.scatter(list(shared), broadcast=True, hash=False)
    unfinished = set()

    def submit(function: Callable[..., Any], i: int, *arguments: Any) -> Pending:
        future = client.submit(_run_remotely, function, copies[i], *arguments, pure=False)
        unfinished.add(future)

        def finish() -> Any:
            result = future.result()
            unfinished.remove(future)
            return result

        return finish

    try:
        yield Executor(submit, sum(client.nthreads().values()))
    finally:
        client.cancel([*unfinished, *copies])
