"""A fitted model in a few lines of text."""

import numpy as np
from scipy.sparse import triu

from .._inputs.groups import describe_columns
from .record import Model
from .skill_summary import describe_skill

_MOST_SIZES, _MOST_GROUPS = 12, 60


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
        lines += describe_skill(model, model.validation)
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
