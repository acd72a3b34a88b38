"""A fitted model in a few lines of text."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import triu

from .._common.arrays import Floats
from .._common.times import Times
from .._inputs.groups import list_some
from .matrices import sparse_precision
from .model import Model
from .validation import Validation

_MOST_SIZES, _MOST_GROUPS, _MOST_SPANS = 12, 60, 5  # to list
# Chance gives this mean R², and this share of the mean's absolute error, in a few dozen rows.
_NO_SKILL, _NO_GAIN = 0.02, 0.95
# An unrelated column misses by 1.4 times what the mean does, or more. Equal groups are taken to
# repeat their measures if this share of the last values miss by less than this.
_REPEATING_SHARE, _RELATED = 0.25, 1.2


def summarise(model: Model, method: str, tol: float) -> str:
    """Return the summary. `method` says how the penalties were chosen."""
    gaussian, lines = model.gaussian, _list_groups(model)
    if gaussian.aside.any():
        lines.append(f"set aside: {model.grouping.describe(gaussian.aside)}")
    if len(model.derived):
        names = model.grouping.describe(model.derived)
        lines.append(f"exact copies or totals, which follow from their parts: {names}")
        lines.append("  They hide their parts' links in the edges; significance leaves them out.")
    lines += describe_gross_cells(model)
    if (n_lags := model.candidate.n_lags) is not None:
        lines.append(_describe_sharing(Times.of(model.grouping.sizes), n_lags))
    if model.validation is not None:
        lines += _describe_skill(model, model.validation)
    if gaussian.has_factors:
        lines.append(
            f"common factors: {model.candidate.trim.n_factors}, in loadings of rank "
            f"{gaussian.loadings.shape[1]}; the lines below are about the sparse part"
        )
    lines.append(describe_penalties(model, method))
    lines += _count_edges(model, is_graph=method.endswith("a graph"))
    return "\n".join([*lines, describe_certificate(model, tol)])


def describe_gross_cells(model: Model) -> list[str]:
    """Return a line on the cells that the fit has hidden, if it was robust."""
    if model.gross_cells is None:
        return []
    places = model.gross_cells.places
    where = f", in {model.grouping.describe(np.unique(places))}" if len(places) else ""
    return [f"gross cells, treated as missing: {len(places):,}{where}"]


def describe_penalties(model: Model, method: str) -> str:
    last = model.candidate.last
    weights = f", {last.reweighting} weights" if last.reweighting else ""
    return (
        f"penalties: lambda1 = {last.lambda1:.4g}, lambda2 = {last.lambda2:.4g} "
        f"({last.penalty}{weights}, {method})"
    )


def describe_certificate(model: Model, tol: float) -> str:
    return (
        f"converged: {'yes' if model.certificate.converged else 'NO'} (violation "
        f"{model.certificate.kkt_violation:.1e}, tolerance {tol:.0e})"
    )


def _list_groups(model: Model) -> list[str]:
    sizes, bounds = model.grouping.sizes, model.grouping.bounds
    shown = ", ".join(map(str, sizes[:_MOST_SIZES])) + ", ..." * (len(sizes) > _MOST_SIZES)
    firsts, lasts = model.labels_at(bounds[:-1]), model.labels_at(bounds[1:] - 1)
    lines = [
        f"  {name}: {first}" + f" to {last}" * (first != last)
        for name, first, last in zip(model.grouping.names, firsts, lasts, strict=True)
    ]
    lines = lines if len(lines) <= _MOST_GROUPS else [*lines[:3], "  ...", *lines[-3:]]
    return [f"groups: {len(sizes):,}, of size {sizes[0] if np.ptp(sizes) == 0 else shown}", *lines]


def _describe_sharing(times: Times, n_lags: int) -> str:
    covariates = ", and the first group as covariates" * (times.n_covariates > 0)
    return (
        f"shared: the {times.n_times:,} times share one model, with {n_lags} "
        f"lag{'s' * (n_lags != 1)}{covariates}"
    )


def _count_edges(model: Model, is_graph: bool) -> list[str]:
    links = triu(sparse_precision(model.gaussian.without_factors()), 1, format="coo")
    source, target = np.searchsorted(model.grouping.bounds, [links.row, links.col], side="right")
    within, p = int(np.sum(source == target)), np.sum(~model.gaussian.aside)
    lines = [f"edges: {links.nnz:,} ({within:,} within groups, {links.nnz - within:,} across)"]
    if links.nnz == p * (p - 1) // 2 > 3:
        remedy = "" if is_graph else "try goal='graph' (--select graph), and "
        lines.append(f"  Every pair is linked. For a graph, {remedy}keep the significant edges.")
    return lines


def _describe_skill(model: Model, validation: Validation) -> list[str]:
    bounds, names = model.grouping.bounds, model.grouping.names
    r2, mae, coverage, mae_of_mean, _ = validation.skill.T
    is_scored = np.isfinite(r2)
    scored = (np.flatnonzero(np.logical_or.reduceat(is_scored, bounds[:-1])[1:]) + 1).tolist()
    if not scored:
        return ["forecast skill: not measured, as no group was scored after the first"]

    def mean(values: Floats, first: int, last: int) -> float:
        values = values[bounds[first] : bounds[last + 1]]
        return float(np.mean(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan

    def describe(groups: Sequence[int]) -> str:
        return f"group{'s' * (len(groups) > 1)} {list_some([names[group] for group in groups])}"

    n_columns, n_scored = np.sum(~model.gaussian.aside), is_scored.sum()
    share = f" and {n_scored:,} of the {n_columns:,} columns" if n_scored < n_columns else ""
    lines = [f"forecast skill from earlier groups, on {validation.n_rows:,} held-out rows{share}:"]
    for span in np.array_split(scored, min(len(scored), _MOST_SPANS)):
        name = f"{names[span[0]]}" + f" to {names[span[-1]]}" * (len(span) > 1)
        skill, covered = mean(r2, span[0], span[-1]), mean(coverage, span[0], span[-1])
        lines.append(f"  {name}: R² {skill:z.2f}, and the 95% bands cover {covered:.0%}")
    lines += compare_with_last_value(validation, model.candidate.is_shared)

    low = [group for group in scored if mean(r2, group, group) < _NO_SKILL]
    ratios = mae / np.where(is_scored, mae_of_mean, np.nan)
    if poor := [group for group in low if mean(ratios, group, group) > _NO_GAIN]:
        which = "every group" if len(poor) == len(scored) > 1 else describe(poor)
        lines.append(f"  The forecasts of {which} are no better than the mean.")
    if spoilt := sorted(set(low) - set(poor)):
        lines.append(
            f"  The forecasts of {describe(spoilt)} beat the mean in absolute error, but some are "
            "far off. Look for outliers."
        )
    return lines


def compare_with_last_value(validation: Validation, is_repeated: bool) -> list[str]:
    """Return a line on the skill over the last value, if the groups hold the same measures."""
    _, mae, _, of_mean, of_last = validation.skill.T
    if not (is_known := (of_mean > 0) & (of_last > 0)).any():
        return []
    errors, of_last = (values[is_known] / of_mean[is_known] for values in (mae, of_last))
    if not (is_repeated or np.mean(of_last < _RELATED) >= _REPEATING_SHARE):
        return []
    gain = 1 - errors.sum() / of_last.sum()
    return [
        f"  skill over the last value: the mean absolute error is {abs(gain):.0%} "
        f"{'smaller' if gain >= 0 else 'larger'}"
    ]
