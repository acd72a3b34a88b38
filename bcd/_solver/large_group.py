"""A large group without predictors, which is a graphical lasso: solved one component at a time.

No pair between two components is above its penalty, so the solution does not link them. A large
component goes to the sparse solver, and the rest, or what that abandons, to the dense one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._common import memory
from .._common.arrays import Floats, Indices, Ints, Singles
from .._common.singles import inner_products
from .._parallel.threads import Team
from . import sparsity
from .layout import Batch, gather_groups
from .pairs import NEAR, PairSource, screen_pairs
from .problem import Problem, Stopping, has_dense_room
from .solution import Fit, NoSolution, Rows, Solution, TooDense, join
from .sparse_glasso import Component, SparseFit, solve_sparse, split_component

# It takes variables, the bounds of their groups, their penalty factors and weights, and a Stopping.
DenseSolver = Callable[[Ints, Indices, Floats, Floats | None, Stopping], Fit]

_BUNDLE_WIDTH = 256  # small components share one call of the kernel, up to this many columns
_BYTES_PER_PAIR = 200  # the sparse solver's memory, for each pair that passes the screening
_CHUNK_CELLS = 2**16  # cells of the design that are copied at a time for scattered correlations


class GroupSource(PairSource):
    """The pairs of a batch that is a single group, penalised as for a noise scale of 1."""

    def __init__(self, problem: Problem, batch: Batch) -> None:
        self._problem, self._first = problem, batch.first
        self._rows = problem.design.rows[batch.rows]
        self._single_rows = problem.design.single_rows[batch.rows]
        scale = problem.design.scale[batch.rows]
        self.factors = problem.penalty.theta_factors(scale, np.ones_like(scale))
        self.rounding = (self._rows.shape[1] + 4) * float(np.finfo(np.float32).eps)

    def tile(self, rows: slice, columns: slice) -> Singles:
        return inner_products(self._single_rows[rows], self._single_rows[columns])

    def tile_weights(self, rows: slice, columns: slice) -> Floats | None:
        return self._problem.theta_weights(
            *(slice(self._first + span.start, self._first + span.stop) for span in (rows, columns))
        )

    def correlations(self, left: Ints, right: Ints) -> Floats:
        products, step = np.empty(len(left)), max(_CHUNK_CELLS // self._rows.shape[1], 1)
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            products[part] = np.einsum("ij,ij->i", self._rows[left[part]], self._rows[right[part]])
        return products

    def weights(self, left: Ints, right: Ints) -> Floats | None:
        return self._problem.theta_weights_at(self._first + left, self._first + right)


def is_large_group(problem: Problem, batch: Batch) -> bool:
    """Return whether a batch is one group without predictors, wide enough to solve sparsely."""
    layout = problem.layout
    return (
        len(batch.bounds) == 2
        and batch.size >= sparsity.FEWEST_COLUMNS
        and layout.since[batch.first] == layout.until[batch.first]
    )


def solve_large_group(
    problem: Problem,
    batch: Batch,
    lambda2: float,
    stopping: Stopping,
    team: Team,
    solve_dense: DenseSolver,
) -> Fit | None:
    """Fit a large group by components, or return None if one dense block would be better.

    The fit is TooDense if neither solver has the memory for it.
    """
    source = GroupSource(problem, batch)
    strengths, n_sampled = source.sample_strengths()
    degree = np.count_nonzero(strengths > lambda2) / n_sampled
    near_degree = np.count_nonzero(strengths > NEAR * lambda2) / n_sampled
    if has_dense_room(batch.size) and not (lambda2 > 0 and sparsity.is_sparse(batch.size, degree)):
        return None

    def refuse(n_bytes: float) -> TooDense:
        return TooDense(batch.first, n_bytes, sparsity.safe_level(strengths, n_sampled, lambda2))

    n_bytes = _BYTES_PER_PAIR * near_degree * batch.size / 2
    if problem.weights is None and problem.penalty.has_pilot:
        chance = sparsity.chance_degree(batch.size, problem.design.rank, lambda2)
        n_bytes += sparsity.least_fill_bytes(batch.size, min(chance, degree))
    if n_bytes > memory.memory_limit() or lambda2 == 0:
        return None if has_dense_room(batch.size) else refuse(n_bytes)

    whole = Component(source, lambda2, np.arange(batch.size), screen_pairs(source, lambda2, team))
    labels = _label_components(whole)
    large = np.flatnonzero(np.bincount(labels) >= sparsity.FEWEST_COLUMNS)
    spent = batch.size**2 * (1 + problem.design.rows.shape[1] / 16)  # the screening's operations
    parts: list[tuple[Ints, Solution]] = []
    is_dense = np.ones(batch.size, dtype=bool)
    for component in split_component(whole, labels, large):
        budget = stopping.budget * batch.size - spent
        fit, cost = solve_sparse(component, replace(stopping, budget=budget), team)
        spent += cost
        if isinstance(fit, SparseFit):
            parts.append((component.members, _as_solution(fit)))
            is_dense[component.members] = False
        elif not has_dense_room(len(component.members)):
            return refuse(fit.n_bytes)
    for members, bounds in _bundle(labels, np.flatnonzero(is_dense)):
        weights = source.weights(members[:, None], members)
        factors = source.factors[members]
        part = solve_dense(batch.first + members, bounds, factors, weights, stopping)
        if isinstance(part, NoSolution):
            return NoSolution(batch.first)
        parts.append((members, part))
    return _assemble(batch, parts, spent)


def _label_components(whole: Component) -> Ints:
    """Return each variable's connected component, in the graph of pairs above their penalty."""
    pairs, size = whole.screened.pairs, len(whole.members)
    edges = pairs.select(np.abs(pairs.correlation) > pairs.penalty)
    ends = edges.left.astype(np.intc), edges.right.astype(np.intc)
    graph = coo_array((np.ones(len(edges.left)), ends), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def _bundle(labels: Ints, variables: Ints) -> Iterator[tuple[Ints, Indices]]:
    """Yield the members of a few components at a time, and the bounds between the components."""
    variables = variables[np.argsort(labels[variables], kind="stable")]
    bounds = np.flatnonzero(np.diff(labels[variables], prepend=-1, append=-1)).astype(np.intc)
    for first, end in pairwise(gather_groups(bounds, _BUNDLE_WIDTH)):
        yield variables[bounds[first] : bounds[end]], bounds[first : end + 1] - bounds[first]


def _as_solution(fit: SparseFit) -> Solution:
    """Return a component's sparse fit as a Solution with an empty A."""
    empty = Rows.empty(size := fit.theta.shape[0])
    return Solution(
        first=0,
        coef_rows=empty,
        theta_rows=Rows(fit.theta.data, fit.theta.indices, fit.theta.indptr),
        link_rows=empty,
        noise_scale=np.ones(size),
        log_det=fit.log_det,
        trace=fit.trace,
        objective=fit.objective,
        violation=fit.violation,
        n_iter=fit.n_iter,
        n_operations=0,
    )


def _assemble(batch: Batch, parts: list[tuple[Ints, Solution]], spent: float) -> Solution:
    """Join the fits of components, each with its members numbered from 0, into the group's fit."""
    total = join([fit for _, fit in parts])
    assert isinstance(total, Solution)
    stacked, sizes = total.theta_rows, [len(members) for members, _ in parts]
    members = np.concatenate([variables for variables, _ in parts])
    offsets = np.cumsum(sizes) - sizes
    rows = stacked.owners
    columns = members[stacked.indices + np.repeat(offsets, sizes)[rows]]
    theta = coo_array((stacked.data, (members[rows], batch.first + columns))).tocsr()
    return replace(
        total,
        first=batch.first,
        theta_rows=Rows(theta.data, theta.indices.astype(np.intc), theta.indptr.astype(np.intc)),
        n_operations=total.n_operations + spent,
    )
