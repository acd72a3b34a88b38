"""The graphical lasso of each group of a batch. A large, sparse group is solved by components.

No pair between two components is above its penalty, so the solution does not link them. A large
component goes to the sparse solver, and the rest, or what that abandons, to the dense one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._common import memory
from .._common.arrays import Floats, Indices, Ints
from .._common.partitions import gather_groups
from .._kernels import solver
from .._parallel.threads import Team
from . import sparsity
from .layout import Batch
from .pairs import NEAR, screen_pairs
from .problem import Stopping, has_dense_room
from .solution import Fit, NoSolution, Rows, Solution, TooDense, join
from .sparse_glasso import Component, SparseFit, solve_sparse, split_component
from .variables import Variables

_BUNDLE_WIDTH = 256  # small components share one call of the kernel, up to this many columns
_BYTES_PER_PAIR = 200  # the sparse solver's memory, for each pair that passes the screening


def fit_graphs(
    source: Variables, lambda2: float, stopping: Stopping, team: Team, start: Rows | None = None
) -> Fit:
    """Fit Θ to each group of these variables. The fit has an empty A.

    The dense solver can `start` from a Θ, which with a `max_iter` of 0 it only measures.
    """
    batch = source.batch
    is_large_group = len(batch.bounds) == 2 and batch.size >= sparsity.FEWEST_COLUMNS
    may_be_sparse = is_large_group and stopping.max_iter > 0
    if may_be_sparse and (fit := _fit_by_components(source, lambda2, stopping, team)):
        return fit
    weights = source.problem.theta_weights(batch.rows, batch.rows)
    return _fit_densely(source.rows, batch, lambda2, source.factors, weights, stopping, team, start)


def _fit_densely(
    rows: Floats,
    batch: Batch,
    lambda2: float,
    factors: Floats,
    weights: Floats | None,
    stopping: Stopping,
    team: Team,
    start: Rows | None = None,
) -> Fit:
    """Fit each group with the kernel that holds its S and W as dense arrays."""
    problem = rows, batch.bounds, batch.first, lambda2, factors, weights
    limits = stopping.tol, stopping.max_iter, stopping.budget * batch.size
    try:
        theta, *totals = solver.solve_groups(*problem, start, *limits, team.stop)
    except solver.Degenerate as error:
        return NoSolution(batch.first + error.args[0])
    return Solution.of_theta(batch.first, Rows(*theta), *totals)


def _fit_by_components(
    source: Variables, lambda2: float, stopping: Stopping, team: Team
) -> Fit | None:
    """Fit a large group by components, or return None if one dense block would be better.

    The fit is TooDense if neither solver has the memory for it.
    """
    problem, batch = source.problem, source.batch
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
        rows, factors = source.rows[members], source.factors[members]
        bundle = Batch(0, 0, len(members), bounds)
        part = _fit_densely(rows, bundle, lambda2, factors, weights, stopping, team)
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
    theta = Rows(fit.theta.data, fit.theta.indices, fit.theta.indptr)
    totals = fit.log_det, fit.trace, fit.objective, fit.violation
    return Solution.of_theta(0, theta, *totals, fit.n_iter, 0)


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
        theta_rows=Rows.of(theta),
        n_operations=total.n_operations + spent,
    )
