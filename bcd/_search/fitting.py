"""The fit of a candidate to any problem: the whole table, a fold, or some columns of either."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from .._common.candidate import Candidate, Pass, Trim
from .._common.memory import memory_limit
from .._parallel.threads import count_threads, map_on_threads
from .._solver.layout import Batch
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem, Stopping
from .._solver.solution import Fit, NoSolution, Solution, join
from .._solver.trimming import MOST_DIRECTIONS, Spectrum, Trimmed, decompose, trim_design
from .._solver.workers import Answer, Request, solve_alone
from .starts import find_starts, nearest_first

# A held-out score, or a weight, settles long before the optimality conditions do.
_LOOSEST_TOL, _TOL_PER_LAMBDA1, _ROUGH_EM_TOL = 0.02, 0.1, 0.015
_GRAM_OVER_TABLE = 4  # in bytes; one fit of a wider table stays linear in memory
POOLED_COLUMNS = 2048  # pooled weights are means over many pairs, so this sample is enough


@dataclass(frozen=True)
class Fitted:
    """A candidate's fit of some batches, or its failure."""

    problem: Problem  # that of the last pass, with the stopping rule that it had
    trimmed: Trimmed | None
    solutions: Sequence[Solution]  # one for each batch, in any order; none after a failure
    failure: NoSolution | None = None

    def in_order(self) -> list[Solution]:
        return sorted(self.solutions, key=lambda part: part.first)

    @cached_property
    def whole(self) -> Solution:
        """The solutions as one. Columns that none of them covers are left without links."""
        parts, end = [], 0
        for part in self.in_order():
            parts += [Solution.without_links(end, part.first)] * (end < part.first) + [part]
            end = part.end
        p = len(self.problem.layout.columns)
        joined = join(parts + [Solution.without_links(end, p)] * (end < p))
        assert isinstance(joined, Solution)
        return joined


@dataclass
class _Designed:
    """A problem as one trim leaves it, and the penalised problems that were made from that."""

    problem: Problem
    trimmed: Trimmed | None = None
    penalised: dict[Hashable, Problem] = field(default_factory=dict)


class Fitter:
    """A problem, and what the candidates fitted to it have in common. It is not thread-safe.

    They are fitted at `penalty_ratio` times their penalties. If it `remembers`, their solutions
    are kept, for later passes to learn weights from and for later fits to start from.
    """

    def __init__(self, problem: Problem, penalty_ratio: float = 1, remembers: bool = False) -> None:
        self.problem, self.penalty_ratio, self._remembers = problem, penalty_ratio, remembers
        self.solutions: dict[Candidate, list[Solution]] = {}
        self.gram_bytes = 0.0  # that each design may spend on a Gram matrix
        self.n_operations = 0.0  # of all fits so far
        self._designs: dict[Trim, _Designed] = {}  # the one used last is last

    @cached_property
    def spectrum(self) -> Spectrum:
        return decompose(self.problem.design.rows)

    def pose(self, job: "Job", source: Sequence[Solution]) -> tuple[Problem, Trimmed | None]:
        """Return the problem of a job's last pass, with weights that are learned from `source`."""
        design, (penalty, kind, *_) = self._design(job.candidate.trim), job.candidate.last
        key = job.candidate.earlier, penalty, kind, job.bandwidth, *(part.first for part in source)
        if key not in design.penalised:
            problem = replace(design.problem, penalty=PENALTIES[penalty])
            if job.bandwidth is not None:
                problem = replace(problem, layout=replace(problem.layout, bandwidth=job.bandwidth))
            design.penalised[key] = problem.reweighted(kind, source) if kind else problem
        return design.penalised[key], design.trimmed

    def _design(self, trim: Trim) -> _Designed:
        """Take the design step, which turns the fitter's rows into those that the solver sees."""
        if (found := self._designs.pop(trim, None)) is None:
            # Each is as large as the table, and a search compares only two at a time.
            self._designs = dict(list(self._designs.items())[-1:])
            problem, trimmed = self.problem, None
            if trim.n_factors:
                rows, k = problem.design.rows, trim.n_factors
                spectrum = decompose(rows, k) if k > MOST_DIRECTIONS else self.spectrum
                trimmed = trim_design(problem.design, spectrum, trim)
                problem = replace(problem, design=trimmed.design)
            found = _Designed(problem.with_gram(self.gram_bytes), trimmed)
        self._designs[trim] = found
        return found

    def free_designs(self) -> None:
        """Free their memory. They are made again if they are needed."""
        self._designs.clear()

    def recall(self, candidate: Candidate) -> Fitted:
        """Return all the batches that are remembered of a candidate, as one fit."""
        design = self._design(candidate.trim)
        return Fitted(design.problem, design.trimmed, self.solutions[candidate])

    def record(self, candidate: Candidate, fitted: Fitted) -> None:
        """Count a fit's operations, and remember it if that is wanted."""
        self.n_operations += sum(part.n_operations for part in fitted.solutions)
        if self._remembers and fitted.solutions:
            self.solutions.setdefault(candidate, []).extend(fitted.solutions)


@dataclass(frozen=True, eq=False)
class Job:
    """A candidate to fit to some batches of a fitter's problem."""

    fitter: Fitter
    candidate: Candidate
    batches: Sequence[Batch]
    rough: bool = False  # at a loose tolerance, as every pass but the last is anyway
    budget: float = math.inf  # operations for each column
    bandwidth: int | None = None  # in place of the problem's

    def known_source(self) -> Sequence[Solution] | None:
        """Return the fit from which the last pass learns its weights, if that is known."""
        if len(self.candidate.passes) == 1:
            return []
        known = self.fitter.solutions.get(self.candidate.earlier, [])
        if self.candidate.last.reweighting != "pooled":  # pooled weights serve all columns
            firsts = {batch.first for batch in self.batches}
            known = [part for part in known if part.first in firsts]
        return known or None

    def source(self) -> "Job":
        """Return the job that makes the fit from which the last pass learns its weights."""
        batches, is_pooled = self.batches, self.candidate.last.reweighting == "pooled"
        if is_pooled and sum(batch.size for batch in batches) > POOLED_COLUMNS:
            batches = self.fitter.problem.layout.sample(POOLED_COLUMNS, POOLED_COLUMNS // 2)
        return replace(self, candidate=self.candidate.earlier, batches=batches, rough=True)


def fit_candidates(
    jobs: Sequence[Job], solve: Callable[[Sequence[Request]], Iterator[Answer]], n_threads: int
) -> Iterator[tuple[Job, Fitted]]:
    """Fit each job's candidate, with any earlier pass that is not remembered.

    Jobs that differ only in λ2 share a pilot. `solve` is the workers', and `n_threads` is for the
    design step.
    """
    sources = {job: job.known_source() for job in jobs}
    to_do = {job.source(): job for job in jobs if sources[job] is None}
    for source, fitted in fit_candidates(list(to_do), solve, n_threads) if to_do else ():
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


def _request(alike: Sequence[Job], problem: Problem) -> Request:
    """Return one request for some jobs that differ only in λ2."""
    job, ratio, last = alike[0], alike[0].fitter.penalty_ratio, alike[0].candidate.last
    stopping = rough_stopping(problem, last) if job.rough else problem.stopping
    stopping = replace(stopping, budget=job.budget)
    lambda2s = [ratio * other.candidate.last.lambda2 for other in alike]
    request = Request(problem, job.batches, ratio * last.lambda1, lambda2s, stopping)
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
