"""Warm starts: the remembered fits from which a new candidate's fit is quickest to reach."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from .._common.candidate import Candidate
from .._solver.layout import Batch
from .._solver.solution import Solution, WarmStart

Remembered = Mapping[Candidate, Sequence[Solution]]


def nearest_first(remembered: Remembered, candidate: Candidate) -> list[Candidate]:
    """Return the remembered candidates with the same penalty, from the most alike to the least."""

    def distance(other: Candidate) -> tuple[bool, float]:
        pairs = zip(other.last.penalties, candidate.last.penalties, strict=True)
        along1, along2 = (abs(math.log(a / b)) if a * b else math.inf for a, b in pairs)
        return not _is_same_problem(other, candidate), 2 * along1 + along2

    # An earlier pass must not start from a later one, or its weights would depend on the start.
    alike = [
        other
        for other in remembered
        if other.last.penalty == candidate.last.penalty
        and other.n_lags == candidate.n_lags
        and len(other.passes) <= len(candidate.passes)
    ]
    return sorted(alike, key=distance)


def _is_same_problem(one: Candidate, other: Candidate) -> bool:
    """Return whether two candidates differ in their last λ1 and λ2 at most."""
    return one.with_last(lambda1=0, lambda2=0) == other.with_last(lambda1=0, lambda2=0)


def find_starts(
    remembered: Remembered, candidate: Candidate, batches: Sequence[Batch]
) -> dict[int, WarmStart]:
    """Return a start for each batch that a remembered fit covers, by the batch's first row.

    It has the pilot too, if that is known from a candidate which differs only in λ2.
    """
    starts: dict[int, WarmStart] = {}
    for other in nearest_first(remembered, candidate):
        is_same_problem = _is_same_problem(other, candidate)
        shares_pilot = is_same_problem and other.last.lambda1 == candidate.last.lambda1
        for part, batch in product(remembered[other], batches):
            if batch.first not in starts and part.first <= batch.first < batch.end <= part.end:
                start = part.start_for(batch.first, batch.end)
                # The Θ of other weights or factors would save no sweeps.
                is_close = is_same_problem and _stays_in_groups(start, batch)
                starts[batch.first] = start if is_close else WarmStart(start.link_rows)
            is_same_batch = (part.first, part.end) == (batch.first, batch.end)
            if shares_pilot and part.pilot and is_same_batch:
                starts[batch.first] = starts[batch.first]._replace(pilot=part.pilot)
    return starts


def _stays_in_groups(start: WarmStart, batch: Batch) -> bool:
    """Return whether Θ links no two groups of a batch, which may be pieces of a wider one."""
    theta = start.theta_rows
    assert theta is not None
    groups = np.searchsorted(batch.bounds, [theta.owners, theta.indices - batch.first], "right")
    return bool(np.array_equal(*groups))
