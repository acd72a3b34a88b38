"""Rows that show no pair of columns: blank ones, and *lone* ones, which have a single cell.

They say nothing of links. Counted like the others, they would make a table seem larger than it is.
"""

from dataclasses import replace

import numpy as np

from .design import Design
from .sample import Sample

_MANY, _FEWEST_OTHERS = 0.2, 20  # the share of lone rows that matters; the rows that must be left
_UNLIKE = 3  # standard errors between the means, or the spreads, of a column's lone and other cells


def without_blank_rows(sample: Sample) -> Sample:
    """Return the sample with no weight on its blank rows, unless too few others are left to fit."""
    shown = sample.counting(sample.count_cells() > 0) if sample.has_holes else sample
    return shown if len(shown.counted) > 1 else sample


def share_with_pairs(sample: Sample) -> float:
    """Return the share of the rows' weight that is not on lone rows."""
    return float(sample.shares @ (sample.count_cells() > 1)) if sample.has_holes else 1


def without_lone_rows(sample: Sample, design: Design, banded: bool) -> tuple[Sample, Design]:
    """Return a sample and its design without the lone rows, if they are many and like the rest.

    They still count for their columns' means and scales. If their cells are unlike the others, as
    when a bad first value ends the visits, they stay, since they correct all the other means.
    """
    if share_with_pairs(sample) > 1 - _MANY:
        return sample, design
    has_pair = sample.count_cells() > 1
    if has_pair[sample.counted].sum() < _FEWEST_OTHERS:
        return sample, design
    paired, lone = sample.counting(has_pair), sample.counting(~has_pair)
    of_paired, of_lone = (rows.design(design.centred, banded) for rows in (paired, lone))
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.array([rows.seen * rows.n_samples for rows in (paired, lone)])
        gaps = of_paired.location - of_lone.location, 2**0.5 * (of_paired.scale - of_lone.scale)
        z = np.abs(gaps) / design.scale / np.sqrt(np.sum(1 / counts, axis=0))
    if np.any(z > _UNLIKE):
        return sample, design
    return paired, replace(of_paired, location=design.location, scale=design.scale)
