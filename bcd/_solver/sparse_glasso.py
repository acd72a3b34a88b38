"""The graphical lasso of one large component, on a growing working set of pairs."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from .._common import memory
from .._common.arrays import Floats, Ints, Mask
from .._kernels import solver
from .._parallel.threads import Team
from .pairs import Pairs, PairSource, Screened
from .problem import Stopping, has_dense_room

STEPS_PER_ITERATION = 40  # the most L-BFGS steps between two checks of all pairs
# A variable admits this many pairs in an iteration, or as many as it has links. Under a common
# factor, most pairs above their penalty end at zero, and would only fill Θ's Cholesky factor.
_FEWEST_ADMITTED = 8
# A pair may be admitted once |W - S| passes this share of its penalty, which saves an iteration.
_ADMITTED_SHARE = 0.97
_OUTSIDE_SHARE = 0.1  # a solve stops at this share of the worst violation outside the working set
_BYTES_PER_FACTOR_ENTRY = 32  # as in `selected_bytes` of src/factor/partial_inverse.pxi
_DENSE_SWEEPS = 12  # about how many sweeps the dense solver takes
_FEWEST_STEPS = 15  # the sparse solver is tried only if it can take this many steps for that cost
_PATIENCE = 2  # it is abandoned once it has cost this many times as much as the dense solver
_MOST_UNFINISHED = 3  # or once this many iterations run out of steps, a sign of ill-conditioning


class Component(NamedTuple):
    """Some of a source's variables, and their screened pairs, which number them from 0."""

    source: PairSource
    level: float
    members: Ints
    screened: Screened


class SparseFit(NamedTuple):
    """The sparse solver's fit of one component."""

    kernel: solver.SparseGlasso  # it can still give the inverse
    theta: csr_array
    log_det: float
    trace: float
    objective: float
    violation: float
    n_iter: int


class Abandoned(NamedTuple):
    """The sparse solver gave up: the dense one is quicker, or `n_bytes` is past the limit."""

    n_bytes: float


def solve_sparse(
    component: Component, stopping: Stopping, team: Team
) -> tuple[SparseFit | Abandoned, float]:
    """Fit a component or abandon it, and return that outcome with the operations spent.

    Here `stopping.budget` is for the whole component, not for each column.
    """
    pairs, size = component.screened.pairs, len(component.members)
    dense_cost = _dense_cost(pairs, size) if has_dense_room(size) else math.inf
    diagonal, values = np.ones(size), np.zeros(len(pairs.left))
    gaps = -pairs.correlation
    spent, last_objective, n_unfinished = 0.0, math.inf, 0
    for n_iter in range(1, stopping.max_iter + 1):
        working, worst_outside = _choose_working_set(pairs, values, gaps, size)
        active = pairs.select(working)
        most_entries = memory.memory_limit() / _BYTES_PER_FACTOR_ENTRY
        kernel = solver.SparseGlasso(
            size, active.left.astype(np.intc), active.right.astype(np.intc), most_entries, team.stop
        )
        if kernel.n_bytes > memory.memory_limit() or _FEWEST_STEPS * kernel.step_cost > dense_cost:
            return Abandoned(kernel.n_bytes), spent + kernel.n_operations()

        theta = np.append(diagonal, values[working])
        target = max(stopping.tol / 2, _OUTSIDE_SHARE * worst_outside)
        log_det, objective = kernel.run(
            np.append(np.ones(size), active.correlation),
            np.append(np.zeros(size), active.penalty),
            theta,
            target,
            STEPS_PER_ITERATION,
            min(stopping.budget, _PATIENCE * dense_cost) - spent,
        )
        diagonal, values[working] = theta[:size], theta[size:]
        pairs, gaps = _scan_inverse(kernel, component, pairs, team)
        values = np.append(values, np.zeros(len(gaps) - len(values)))
        spent += kernel.n_operations() + kernel.inspection_cost()

        deviations = np.sqrt(kernel.variances())
        excess = (np.abs(gaps) - pairs.penalty) / (deviations[pairs.left] * deviations[pairs.right])
        violation = max(kernel.violation, excess.max(initial=0, where=values == 0))
        # Rounding stalls the descent if `tol` is tighter than the conditioning allows.
        has_stalled = objective >= last_objective
        last_objective = objective
        n_unfinished += kernel.violation > target
        if violation <= stopping.tol or spent > stopping.budget:
            break
        is_over = has_stalled or n_iter == stopping.max_iter
        if dense_cost < math.inf and (
            is_over or n_unfinished == _MOST_UNFINISHED or spent > _PATIENCE * dense_cost
        ):
            return Abandoned(kernel.n_bytes), spent
        if is_over:
            break
    trace = float(diagonal.sum() + 2 * values @ pairs.correlation)
    matrix = _as_matrix(diagonal, pairs.select(values != 0), values[values != 0])
    return SparseFit(kernel, matrix, log_det, trace, objective, violation, n_iter), spent


def _dense_cost(pairs: Pairs, size: int) -> float:
    """Estimate the dense solver's operations for a component with these pairs."""
    # A row seldom has over 30 links, however many pairs are above the penalty.
    links = min(2 * np.count_nonzero(np.abs(pairs.correlation) > pairs.penalty) / size, 30)
    return _DENSE_SWEEPS * size**2 * (links + 16) / 2


def _choose_working_set(
    pairs: Pairs, values: Floats, gaps: Floats, size: int
) -> tuple[Mask, float]:
    """Return which pairs to optimise next, and the worst violation among those left out.

    They are the non-zeros of `values`, and each variable's worst violators. `gaps` is W - S.
    """
    working = values != 0
    excess = np.abs(gaps) - pairs.penalty
    likely = np.flatnonzero(~working & (np.abs(gaps) > _ADMITTED_SHARE * pairs.penalty))
    likely = likely[np.argsort(-excess[likely], kind="stable")]
    ends = np.column_stack([pairs.left[likely], pairs.right[likely]]).ravel()
    order = np.argsort(ends, kind="stable")
    counts = np.bincount(ends, minlength=size)
    ranks = np.arange(len(ends)) - np.repeat(np.cumsum(counts) - counts, counts)
    degrees = np.bincount(np.append(pairs.left[working], pairs.right[working]), minlength=size)
    admitted = order[ranks < np.maximum(degrees, _FEWEST_ADMITTED)[ends[order]]]
    working[likely[admitted // 2]] = True
    return working, float(excess.max(initial=0, where=~working))


def _scan_inverse(
    kernel: solver.SparseGlasso, component: Component, pairs: Pairs, team: Team
) -> tuple[Pairs, Floats]:
    """Scan all of W, and return the pairs, with any others that may violate, and their W - S."""
    places, size = kernel.places(), len(component.members)
    variables = np.argsort(places)
    columns, rows = np.sort([places[pairs.left], places[pairs.right]], axis=0)
    order, entries = np.argsort(rows), np.empty(len(rows))
    limits = component.screened.limits[variables]
    inspect = partial(solver.inspect_inverse, kernel, rows[order], columns[order], entries, limits)
    found = team.run(lambda share: inspect(share, team.size), range(team.size))
    gaps = np.empty(len(rows))
    gaps[order] = entries - pairs.correlation[order]

    large_rows, large_columns, large = map(np.concatenate, zip(*found, strict=True))
    right, left = np.sort([variables[large_rows], variables[large_columns]], axis=0)
    keys, first = np.unique(left * size + right, return_index=True)  # whatever the threads' order
    new = first[~np.isin(keys, pairs.left * size + pairs.right, assume_unique=True)]
    members = component.members
    added = component.source.pairs(members[left[new]], members[right[new]], component.level)
    added = added._replace(left=left[new], right=right[new])
    return Pairs.join([pairs, added]), np.append(gaps, large[new] - added.correlation)


def _as_matrix(diagonal: Floats, pairs: Pairs, values: Floats) -> csr_array:
    """Return the symmetric matrix with this diagonal, and these values at the pairs."""
    index = np.arange(len(diagonal))
    rows, columns = np.r_[index, pairs.left, pairs.right], np.r_[index, pairs.right, pairs.left]
    return coo_array((np.r_[diagonal, values, values], (rows, columns))).tocsr()


def split_component(whole: Component, labels: Ints, chosen: Iterable[int]) -> list[Component]:
    """Return a component for each chosen label, of the variables that have that label."""
    pairs, parts = whole.screened.pairs, []
    pair_labels = np.where(labels[pairs.left] == labels[pairs.right], labels[pairs.left], -1)
    for label in chosen:
        members = np.flatnonzero(labels == label)
        kept = pairs.select(pair_labels == label)
        left, right = np.searchsorted(members, kept.left), np.searchsorted(members, kept.right)
        screened = Screened(kept._replace(left=left, right=right), whole.screened.limits[members])
        parts.append(Component(whole.source, whole.level, whole.members[members], screened))
    return parts
