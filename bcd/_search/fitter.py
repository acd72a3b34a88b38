"""A problem with all that its candidates' fits have in common, a job for it, and the result."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from .._common.candidate import Candidate, Trim
from .._solver.layout import Batch
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem
from .._solver.solution import NoSolution, Solution, join_all
from .._solver.trimming import MOST_DIRECTIONS, Spectrum, Trimmed, decompose, trim_design
from .._solver.windows import Windows

POOLED_COLUMNS = 2048  # pooled weights are means over many pairs, so this sample is enough


@dataclass(frozen=True)
class Fitted:
    """A candidate's fit of some batches, or its failure."""

    problem: Problem  # that of the last pass, with the stopping rule that it had
    trimmed: Trimmed | None  # if it is None, scoring leaves c at 1 and ρ at 0
    solutions: Sequence[Solution]  # one for each batch, in any order; none after a failure
    failure: NoSolution | None = None
    of_windows: "Fitted | None" = None  # the fit that the solutions repeat, if times share a model
    # Times the links and operations of `solved`, this gives those that count against these batches.
    charge: float = 1

    @property
    def solved(self) -> "Fitted":
        """The solver's own fit, which has the certificate, the parameters and the cost."""
        return self.of_windows or self

    def in_order(self) -> list[Solution]:
        return sorted(self.solutions, key=lambda part: part.first)

    @cached_property
    def whole(self) -> Solution:
        """The solutions as one. Columns that none of them covers are left without links."""
        return join_all(self.solutions, len(self.problem.layout.columns))


@dataclass
class _Designed:
    """A problem as one trim leaves it, and the penalised problems that were made from that."""

    problem: Problem
    trimmed: Trimmed
    gram_bytes: float
    windows: dict[int, tuple[Windows, "Fitter"]] = field(default_factory=dict)  # by their lags
    penalised: dict[Hashable, Problem] = field(default_factory=dict)

    @cached_property
    def with_gram(self) -> Problem:
        """The problem with any Gram matrix, which only a fit of separate groups needs."""
        return self.problem.with_gram(self.gram_bytes)


class Fitter:
    """A problem, and what the candidates fitted to it have in common. It is not thread-safe.

    They are fitted at `penalty_ratio` times their penalties. If it `remembers`, their solutions
    are kept, for later passes to learn weights from and for later fits to start from.
    """

    def __init__(self, problem: Problem, penalty_ratio: float = 1, remembers: bool = False) -> None:
        self.problem, self.penalty_ratio, self._remembers = problem, penalty_ratio, remembers
        self.solutions: dict[Candidate, list[Solution]] = {}
        self.gram_bytes = 0.0  # that each design may spend on a Gram matrix
        # The most columns of the windows to fit together. It must not change after a first fit,
        # since pieces are remembered by their first column.
        self.widest_piece = len(problem.layout.columns)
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
            problem = replace(design.with_gram, penalty=PENALTIES[penalty])
            if job.bandwidth is not None:
                problem = replace(problem, layout=replace(problem.layout, bandwidth=job.bandwidth))
            design.penalised[key] = problem.reweighted(kind, source) if kind else problem
        return design.penalised[key], design.trimmed if job.candidate.trim.n_factors else None

    def cut_windows(self, candidate: Candidate) -> tuple[Windows, "Fitter", Trimmed]:
        """Return the windows of a shared model, a fitter for them, and the table they are from."""
        design, n_lags = self._design(candidate.trim), candidate.n_lags
        assert n_lags is not None
        if n_lags not in design.windows:
            windows = Windows(design.problem, n_lags)
            design.windows[n_lags] = windows, Fitter(windows.problem, self.penalty_ratio, True)
        return *design.windows[n_lags], design.trimmed

    def _design(self, trim: Trim) -> _Designed:
        """Take the design step, which turns the fitter's rows into those that the solver sees."""
        if (found := self._designs.pop(trim, None)) is None:
            # Each is as large as the table, and a search compares only two at a time.
            self._designs = dict(list(self._designs.items())[-1:])
            problem, trimmed = self.problem, Trimmed.of_nothing(self.problem.design)
            if trim.n_factors:
                rows, k = problem.design.rows, trim.n_factors
                spectrum = decompose(rows, k) if k > MOST_DIRECTIONS else self.spectrum
                trimmed = trim_design(problem.design, spectrum, trim)
                problem = replace(problem, design=trimmed.design)
            found = _Designed(problem, trimmed, self.gram_bytes)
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
