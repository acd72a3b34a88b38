"""The fit of a model that all times share: the fit to its windows, repeated along the table."""

from dataclasses import replace

import numpy as np

from .._common.candidate import Candidate
from .._solver.repeating import Repeater
from .fitter import Fitted, Job


class SharedJob:
    """A job for a shared model, in two steps: fit `to_solve`, then pass that fit to `finish`.

    `to_solve` is a job on the windows. It has only the batches that this job's times need and that
    no earlier job has solved, so it may have none.
    """

    def __init__(self, job: Job) -> None:
        self._job, candidate = job, Candidate(job.candidate.passes)
        self._windows, fitter, self._trimmed = job.fitter.cut_windows(job.candidate)
        rows = np.concatenate([np.arange(batch.first, batch.end) for batch in job.batches])
        wanted, widest = self._windows.taken_by(rows), job.fitter.widest_piece
        batches = fitter.problem.layout.overlapping(wanted, widest)
        self._n_needed = max(int(self._windows.is_needed.sum()), 1)
        known = {part.first: part for part in fitter.solutions.get(candidate, ())}
        self._known = [known[batch.first] for batch in batches if batch.first in known]
        # The windows' columns share the budget of all the table's.
        budget = job.budget * len(job.fitter.problem.layout.columns) / self._n_needed
        unknown = [batch for batch in batches if batch.first not in known]
        self.to_solve = Job(fitter, candidate, unknown, job.rough, budget)

    def finish(self, solved: Fitted) -> Fitted:
        """Return the fit of the table from that of `to_solve`, and record it in its fitter."""
        job, windows = self._job, self._windows
        if solved.failure:
            return Fitted(windows.table, None, [], solved.failure)
        job.fitter.n_operations += sum(part.n_operations for part in solved.solutions)
        solved = replace(solved, solutions=[*self._known, *solved.solutions])
        solutions = Repeater(windows, solved.solutions).repeat(job.batches)
        # Each column of the table pays an equal share of what all the windows' groups would take.
        n_solved = max(sum(part.size for part in solved.solutions), 1)
        table_share = sum(part.size for part in solutions) / len(windows.table.layout.columns)
        charge = table_share * self._n_needed / n_solved
        problem = replace(windows.table, stopping=solved.problem.stopping)
        fitted = Fitted(problem, self._trimmed, solutions, of_windows=solved, charge=charge)
        job.fitter.record(job.candidate, fitted)
        return fitted
