"""The fit of a candidate to any problem: the whole table, a fold, or some columns of either."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from .._common.candidate import Candidate, Pass
from .._common.memory import memory_limit
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads, map_on_threads
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem, Stopping
from .._solver.solution import Fit, NoSolution, Solution
from .._solver.trimming import Trimmed
from .._solver.workers import Answer, Request, solve_alone
from .fitter import Fitted, Fitter, Job
from .sharing import SharedJob
from .starts import find_starts, nearest_first

Solve = Callable[[Sequence[Request]], Iterator[Answer]]

# A held-out score, or a weight, settles long before the optimality conditions do.
_LOOSEST_TOL, _TOL_PER_LAMBDA1, _ROUGH_EM_TOL = 0.02, 0.1, 0.015
_GRAM_OVER_TABLE = 4  # in bytes; one fit of a wider table stays linear in memory


def fit_candidates(
    jobs: Sequence[Job], solve: Solve, n_threads: int
) -> Iterator[tuple[Job, Fitted]]:
    """Fit each job's candidate. `solve` is the workers', and `n_threads` is for the design step."""
    yield from _fit_passes([job for job in jobs if not job.candidate.is_shared], solve, n_threads)
    with limit_blas(n_threads):
        shared = {job: SharedJob(job) for job in jobs if job.candidate.is_shared}
    solved = dict(_fit_passes([x.to_solve for x in shared.values()], solve, n_threads))
    yield from ((job, x.finish(solved[x.to_solve])) for job, x in shared.items())


def _fit_passes(jobs: Sequence[Job], solve: Solve, n_threads: int) -> Iterator[tuple[Job, Fitted]]:
    """Fit each job's last pass, and any earlier one that is not remembered.

    Jobs that differ only in λ2 share a pilot.
    """
    for job in (job for job in jobs if not job.batches):
        yield job, Fitted(replace(job.fitter.problem, stopping=_stopping(job)), None, [])
    sources = {job: job.known_source() for job in jobs if job.batches}
    to_do = {job.source(): job for job in sources if sources[job] is None}
    for source, fitted in _fit_passes(list(to_do), solve, n_threads) if to_do else ():
        sources[to_do[source]] = fitted.solutions
        if fitted.failure:
            del sources[to_do[source]]
            yield to_do[source], fitted

    # Small penalties take longest, and starting with them evens out the finish.
    by_pilot, by_fitter = defaultdict(list), defaultdict(list)
    for job in sorted(sources, key=lambda job: job.candidate.last.penalties):
        by_pilot[job.fitter, id(job.batches), job.candidate.with_last(lambda2=None)].append(job)
    for alike in by_pilot.values():
        by_fitter[alike[0].fitter].append(alike[0])
    posed: dict[Job, tuple[Problem, Trimmed | None]] = {}

    def pose(jobs_of_fitter: list[Job]) -> None:
        posed.update({job: job.fitter.pose(job, sources[job] or []) for job in jobs_of_fitter})

    is_work = any(job.candidate.trim.n_factors or sources[job] for job in sources)
    map_on_threads(pose, list(by_fitter.values()), n_threads if is_work else 1)

    # All requests are made before any is solved, so a warm start does not depend on the timing.
    requests = [_request(alike, posed[alike[0]][0]) for alike in by_pilot.values()]
    for alike, request, answer in zip(by_pilot.values(), requests, solve(requests), strict=True):
        problem, trimmed = replace(request.problem, stopping=request.stopping), posed[alike[0]][1]
        for job, parts in zip(alike, answer, strict=True):
            job.fitter.record(job.candidate, fitted := _as_fitted(problem, trimmed, parts))
            yield job, fitted


def fit_whole(
    problem: Problem,
    candidate: Candidate,
    n_jobs: int | None,
    budget: float = math.inf,
    verbose: bool = False,
    near: Sequence[Solution] = (),
) -> Fitted:
    """Fit a candidate to all the columns of a problem, with at most `budget` operations a pass.

    `near` are its fits to other rows of some of the same columns, to start from.
    """
    layout, fitter = problem.layout, Fitter(problem, remembers=problem.incomplete is None)
    fitter.gram_bytes = min(_GRAM_OVER_TABLE * problem.design.rows.nbytes, memory_limit() / 4)
    if near:
        fitter.solutions[candidate] = [replace(part, pilot=None) for part in near]
    job = Job(fitter, candidate, layout.batches, budget=budget / len(layout.columns))
    solve = partial(solve_alone, n_jobs=n_jobs, verbose=verbose)
    ((_, fitted),) = fit_candidates([job], solve, count_threads(n_jobs))
    return fitted


def rough_stopping(problem: Problem, step: Pass) -> Stopping:
    """Return a stopping rule that is tight enough for a score or for weights, and no more."""
    stopping, penalty = problem.stopping, PENALTIES[step.penalty]
    if problem.incomplete is not None:
        return Stopping(max(stopping.tol, _ROUGH_EM_TOL), max_iter=1, certify=False)
    if not penalty.has_pilot:  # only with a pilot is λ1 free of units, as tol is
        return stopping
    tol = penalty.strictness * min(_LOOSEST_TOL, _TOL_PER_LAMBDA1 * step.lambda1)
    theta_tol = max(stopping.tol, step.lambda2)  # or a small λ2 would be scored as a larger one
    return replace(stopping, tol=max(stopping.tol, tol), theta_tol=theta_tol)


def _stopping(job: Job) -> Stopping:
    problem = job.fitter.problem
    stopping = rough_stopping(problem, job.candidate.last) if job.rough else problem.stopping
    return replace(stopping, budget=job.budget)


def _request(alike: Sequence[Job], problem: Problem) -> Request:
    """Return one request for some jobs that differ only in λ2."""
    job, ratio, last = alike[0], alike[0].fitter.penalty_ratio, alike[0].candidate.last
    lambda2s = [ratio * other.candidate.last.lambda2 for other in alike]
    request = Request(problem, job.batches, ratio * last.lambda1, lambda2s, _stopping(job))
    remembered = job.fitter.solutions
    if problem.incomplete is not None:
        nearest = nearest_first(remembered, job.candidate)
        return request._replace(warm=remembered[nearest[0]][0] if nearest else None)
    if problem.penalty.keeps_pilot:  # an alternation's stationary point could depend on its start
        return request._replace(starts=find_starts(remembered, job.candidate, job.batches))
    return request


def _as_fitted(problem: Problem, trimmed: Trimmed | None, parts: Sequence[Fit]) -> Fitted:
    if failure := next((part for part in parts if isinstance(part, NoSolution)), None):
        return Fitted(problem, trimmed, [], failure)
    return Fitted(problem, trimmed, [part for part in parts if isinstance(part, Solution)])
