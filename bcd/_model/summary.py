"""A fitted model in a few lines of text."""

import numpy as np
from scipy.sparse import triu

from .._common.arrays import Floats, Ints
from .._inputs.groups import describe_columns, list_some
from .record import Model
from .validation import Validation

_MOST_SIZES, _MOST_GROUPS = 12, 60
_MOST_SPANS = 5  # of groups, whose skill has a line each
_NO_SKILL = 0.02  # a mean R² that chance gives in a few dozen rows


def summarise(model: Model, method: str, tol: float) -> str:
    """`method` says how the penalties were chosen."""
    grouping, certificate, last = model.grouping, model.certificate, model.recipe.last
    sizes, aside = grouping.sizes, model.distribution.aside
    shown = ", ".join(map(str, sizes[:_MOST_SIZES])) + ", ..." * (len(sizes) > _MOST_SIZES)
    lines = [f"groups: {len(sizes):,}, of size {sizes[0] if np.ptp(sizes) == 0 else shown}"]
    lines += _list_groups(model)
    if aside.any():
        lines.append(
            f"set aside: {describe_columns(np.sort(grouping.order[aside]), grouping.labels)}"
        )
    if len(model.derived):
        names = describe_columns(np.sort(grouping.order[model.derived]), grouping.labels)
        lines.append(f"exact copies or totals, which follow from their parts: {names}")
    if model.validation is not None:
        lines += _describe_skill(model, model.validation)
    if model.has_factors:
        lines.append(
            f"common factors: {model.recipe.trim.n_factors}, in loadings of rank "
            f"{model.loadings.shape[1]}; the lines below are about the sparse part"
        )
    weights = f", {last.reweighting} weights" if last.reweighting else ""
    lines.append(
        f"penalties: lambda1 = {last.lambda1:.4g}, lambda2 = {last.lambda2:.4g} "
        f"({last.penalty}{weights}, {method})"
    )
    lines += _count_edges(model, is_graph=method.endswith("a graph"))
    lines.append(
        f"converged: {'yes' if certificate.converged else 'NO'} (violation "
        f"{certificate.kkt_violation:.1e}, tolerance {tol:.0e})"
    )
    return "\n".join(lines)


def _list_groups(model: Model) -> list[str]:
    grouping = model.grouping
    names = model.column_index()[grouping.order]
    ends = zip(
        grouping.names, names[grouping.bounds[:-1]], names[grouping.bounds[1:] - 1], strict=True
    )
    lines = [f"  {name}: {a}" + f" to {b}" * (a != b) for name, a, b in ends]
    return lines if len(lines) <= _MOST_GROUPS else [*lines[:3], "  ...", *lines[-3:]]


def _describe_skill(model: Model, validation: Validation) -> list[str]:
    bounds, names = model.grouping.bounds, model.grouping.names
    r2, _, coverage = validation.skill.T
    is_scored = np.isfinite(r2)
    scored = np.flatnonzero(np.logical_or.reduceat(is_scored, bounds[:-1])[1:]) + 1
    if not len(scored):
        return ["forecast skill: not measured, as no column follows an earlier group"]

    def mean(values: Floats, groups: Ints) -> float:
        own = values[bounds[groups[0]] : bounds[groups[-1] + 1]]
        return float(np.ma.masked_invalid(own).mean())

    n_columns, n_scored = np.sum(~model.distribution.aside), is_scored.sum()
    share = f" and {n_scored:,} of the {n_columns:,} columns" * int(n_scored < n_columns)
    lines = [
        f"forecast skill from the earlier groups, on {validation.n_rows:,} held-out rows{share}:"
    ]
    for span in np.array_split(scored, min(len(scored), _MOST_SPANS)):
        name = f"{names[span[0]]}" + f" to {names[span[-1]]}" * (len(span) > 1)
        skill, covered = mean(r2, span), mean(coverage, span)
        lines.append(f"  {name}: R² {skill:z.2f}, and the 95% bands cover {covered:.0%}")
    sums = np.add.reduceat(np.where(is_scored, r2 - _NO_SKILL, 0), bounds[:-1])
    if poor := [names[group] for group in scored.tolist() if sums[group] < 0]:
        which = f"group{'s' * (len(poor) > 1)} {list_some(poor)}"
        which = "every group" if len(poor) == len(scored) > 1 else which
        lines.append(f"  The forecasts of {which} are no better than the mean.")
    return lines


def _count_edges(model: Model, is_graph: bool) -> list[str]:
    links, p = (
        triu(model.sparse.sparse_precision(), 1, format="coo"),
        np.sum(~model.distribution.aside),
    )
    source, target = np.searchsorted(model.grouping.bounds, [links.row, links.col], side="right")
    within = int(np.sum(source == target))
    lines = [f"edges: {links.nnz:,} ({within:,} within groups, {links.nnz - within:,} across)"]
    if links.nnz == p * (p - 1) // 2 > 3:
        remedy = "" if is_graph else "try goal='graph' (--select graph), and "
        lines.append(f"  Every pair is linked. For a graph, {remedy}keep the significant edges.")
    return lines
