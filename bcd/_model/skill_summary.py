"""The summary's lines on how well each group is forecast."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._common.arrays import Floats
from .._inputs.groups import list_some
from .gaussian import Gaussian
from .validation import Validation

_MOST_SPANS = 5  # of groups, with a line each
# Chance gives this mean R², and this share of the mean's absolute error, in a few dozen rows.
_NO_SKILL, _NO_GAIN = 0.02, 0.95


def describe_skill(model: Gaussian, validation: Validation) -> list[str]:
    bounds, names = model.grouping.bounds, model.grouping.names
    r2, mae, coverage, mae_of_mean = validation.skill.T
    is_scored = np.isfinite(r2)
    scored = (np.flatnonzero(np.logical_or.reduceat(is_scored, bounds[:-1])[1:]) + 1).tolist()
    if not scored:
        return ["forecast skill: not measured, as no group was scored after the first"]

    def mean(values: Floats, first: int, last: int) -> float:
        own = values[bounds[first] : bounds[last + 1]]
        return float(np.mean(own[np.isfinite(own)])) if np.isfinite(own).any() else np.nan

    n_columns, n_scored = np.sum(~model.distribution.aside), is_scored.sum()
    share = f" and {n_scored:,} of the {n_columns:,} columns" if n_scored < n_columns else ""
    lines = [f"forecast skill from earlier groups, on {validation.n_rows:,} held-out rows{share}:"]
    for span in np.array_split(scored, min(len(scored), _MOST_SPANS)):
        name = f"{names[span[0]]}" + f" to {names[span[-1]]}" * (len(span) > 1)
        skill, covered = (mean(own, span[0], span[-1]) for own in (r2, coverage))
        lines.append(f"  {name}: R² {skill:z.2f}, and the 95% bands cover {covered:.0%}")

    low = [own for own in scored if mean(r2, own, own) < _NO_SKILL]
    ratios = mae / np.where(is_scored, mae_of_mean, np.nan)
    if poor := [own for own in low if mean(ratios, own, own) > _NO_GAIN]:
        which = "every group" if len(poor) == len(scored) > 1 else _describe_groups(poor, names)
        lines.append(f"  The forecasts of {which} are no better than the mean.")
    if spoilt := sorted(set(low) - set(poor)):
        lines.append(
            f"  The forecasts of {_describe_groups(spoilt, names)} beat the mean in absolute "
            "error, but some are far off. Look for outliers."
        )
    return lines


def _describe_groups(groups: Sequence[int], names: Sequence[Hashable]) -> str:
    return f"group{'s' * (len(groups) > 1)} {list_some([names[own] for own in groups])}"
