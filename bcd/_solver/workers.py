"""Runs the batches of one or more problems, on threads or on the user's Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import numpy as np
from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from scipy.sparse import vstack
from tqdm import tqdm

from .._arrays import memory_limit
from .batch import NoSolution, Solution, solve_batch
from .problem import Problem, group_bytes
from .threads import Team, limit_blas, result_of, thread_pool

Fit = Solution | NoSolution
GridRow = tuple[float, Sequence[float]]  # one λ1 with its λ2s
# Starts (problem, batch, λ1, λ2s), and returns a function that waits for its fits.
Submit = Callable[[int, int, float, Sequence[float]], Callable[[], list[Fit]]]

_LARGE_GROUP = 256


class _Progress(tqdm):
    monitor_interval = 0  # the monitor is a thread that would outlive the fit


class Workers:
    def __init__(
        self, problems: Sequence[Problem], submit: Submit, n_workers: int, progress: tqdm
    ) -> None:
        self._problems, self._submit, self._progress = problems, submit, progress
        self._n_workers = n_workers

    def solve(self, rows: Sequence[GridRow]) -> Iterator[tuple[float, float, list[Fit]]]:
        """Yield λ1, λ2 and the fit of each problem, for every point of the rows."""
        n_tasks = sum(len(problem.batches) for problem in self._problems)
        self._progress.total += n_tasks * len(rows)
        # Enough rows ahead to keep every worker busy, but not so many that results pile up.
        started = (self._start(*row) for row in rows)
        ahead = deque(islice(started, 1 + 2 * self._n_workers // n_tasks))
        for lambda1, lambda2s in rows:
            ahead.extend(islice(started, 1))
            parts = [[self._finish(task) for task in tasks] for tasks in ahead.popleft()]
            for i, lambda2 in enumerate(lambda2s):
                yield lambda1, lambda2, [_join([fits[i] for fits in own][::-1]) for own in parts]

    def solve_one(self, lambda1: float, lambda2: float) -> Fit:
        """Fit the only problem, and give up as soon as one batch has no solution."""
        (tasks,) = self._start(lambda1, [lambda2])
        self._progress.total += len(tasks)
        fits: list[Fit] = []
        for task in tasks:
            fits += self._finish(task)
            if isinstance(fits[-1], NoSolution):
                break
        return _join(fits[::-1])

    def _start(
        self, lambda1: float, lambda2s: Sequence[float]
    ) -> list[list[Callable[[], list[Fit]]]]:
        # Late batches have the most predictors; taking them first evens out the finish.
        return [
            [self._submit(i, b, lambda1, lambda2s) for b in reversed(range(len(problem.batches)))]
            for i, problem in enumerate(self._problems)
        ]

    def _finish(self, task: Callable[[], list[Fit]]) -> list[Fit]:
        fits = task()
        self._progress.update()
        return fits


def _join(fits: list[Fit]) -> Fit:
    parts = [fit for fit in fits if isinstance(fit, Solution)]
    if len(parts) < len(fits):
        return next(fit for fit in fits if isinstance(fit, NoSolution))
    if len(parts) == 1:
        return parts[0]
    return Solution(
        coef=vstack([part.coef for part in parts], format="csr"),
        theta=vstack([part.theta for part in parts], format="csr"),
        noise_scale=np.concatenate([part.noise_scale for part in parts]),
        log_det=sum(part.log_det for part in parts),
        trace=sum(part.trace for part in parts),
        objective=sum(part.objective for part in parts),
        violation=max(part.violation for part in parts),
        n_iter=max(part.n_iter for part in parts),
    )


def count_threads(n_jobs: int | None) -> int:
    """The local threads that `n_jobs` stands for, whatever joblib backend is active."""
    if n_jobs is None:
        return effective_n_jobs(None)
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


@contextmanager
def start_workers(
    problems: Sequence[Problem], n_jobs: int | None, verbose: bool
) -> Iterator[Workers]:
    client = getattr(get_active_backend()[0], "client", None)
    backend = _on_threads(problems, n_jobs) if client is None else _on_dask(problems, client)
    with ExitStack() as stack:
        progress = stack.enter_context(_Progress(total=0, unit="batch", disable=not verbose))
        submit, n_workers = stack.enter_context(backend)
        yield Workers(problems, submit, n_workers, progress)


@contextmanager
def _on_threads(problems: Sequence[Problem], n_jobs: int | None) -> Iterator[tuple[Submit, int]]:
    batches = [batch for problem in problems for batch in problem.batches]
    largest = max(batches, key=lambda batch: batch.size)
    n_threads = count_threads(n_jobs)
    n_workers = min(n_threads, memory_limit() // group_bytes(largest.size))
    if largest.size >= _LARGE_GROUP:
        # Threads that whole batches cannot keep busy go inside the large ones.
        n_workers = min(n_workers, round(sum((b.size / largest.size) ** 2 for b in batches)))

    with thread_pool(n_workers, n_threads // n_workers) as (pool, team):

        def submit(
            i: int, b: int, lambda1: float, lambda2s: Sequence[float]
        ) -> Callable[[], list[Fit]]:
            problem = problems[i]
            future = pool.submit(solve_batch, problem, problem.batches[b], lambda1, lambda2s, team)
            return lambda: result_of(future)

        yield submit, n_workers


def _solve_remotely(
    problem: Problem, b: int, lambda1: float, lambda2s: Sequence[float]
) -> list[Fit]:
    with limit_blas(1):
        return solve_batch(problem, problem.batches[b], lambda1, lambda2s, Team())


@contextmanager
def _on_dask(problems: Sequence[Problem], client: Any) -> Iterator[tuple[Submit, int]]:
    # Every worker holds a copy, so the loss of one loses no data.
    copies = client.scatter(list(problems), broadcast=True, hash=False)
    unfinished = set()

    def submit(
        i: int, b: int, lambda1: float, lambda2s: Sequence[float]
    ) -> Callable[[], list[Fit]]:
        future = client.submit(_solve_remotely, copies[i], b, lambda1, lambda2s, pure=False)
        unfinished.add(future)

        def finish() -> list[Fit]:
            fits: list[Fit] = future.result()
            unfinished.remove(future)
            return fits

        return finish

    try:
        yield submit, sum(client.nthreads().values())
    finally:
        client.cancel([*unfinished, *copies])
