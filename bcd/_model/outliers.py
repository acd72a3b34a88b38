"""How unusual each row is, and where."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank
from scipy.special import chdtrc

from .._common.arrays import Floats, Ints, Mask
from .._common.errors import warn
from .._common.partitions import rows_by_pattern
from .algebra import with_short_indices
from .blame import blame_cells
from .likelihood import group_distances
from .model import Model


def find_outliers(model: Model, X: Floats) -> pd.DataFrame:
    """Return the table of `outliers`. An empty row has a p-value of 1, and nothing to blame."""
    gaussian = model.gaussian
    _warn_if_constants_differ(model, X)
    seen, shares = ~(np.isnan(X) | gaussian.aside), group_distances(gaussian, X)
    distances, has_cells = shares.sum(axis=1), seen.sum(axis=1) > 0
    groups = _most_unusual(shares, np.add.reduceat(1 * seen, gaussian.bounds[:-1], axis=1))
    places, expected = blame_cells(gaussian, X, model.widening)
    p_values = _p_values(model, distances, np.maximum(_count_free_cells(model, seen), 1))
    return pd.DataFrame(
        {
            "mahalanobis": distances,
            "p_value": np.where(has_cells, p_values, 1),
            "group": _named(model.group_index()[groups], has_cells),
            "column": _named(model.labels_at(places), has_cells),
            "observed": np.where(has_cells, X[np.arange(len(X)), places], np.nan),
            "expected": np.where(has_cells, expected, np.nan),
        }
    )


def _count_free_cells(model: Model, seen: Mask) -> Ints:
    """Return each row's degrees of freedom: its cells, less the exact relations among them.

    A copy adds nothing to the distance of its original, but stands in for one that is missing.
    """
    counts, theta, whitener = seen.sum(axis=1), model.gaussian.theta, model.gaussian.whitener
    if len(model.derived):
        # These rows of Θ T are the relations. Their other entries cancel, up to rounding.
        theta = theta[model.derived]
        relations = csr_array(abs(theta @ whitener) > 1e-9 * (abs(theta) @ abs(whitener)))
        for rows, holes in rows_by_pattern(~seen):
            with_holes = with_short_indices(relations[:, holes])
            n_used_up = structural_rank(with_holes) if with_holes.nnz else 0
            counts[rows] -= len(model.derived) - n_used_up
    return counts


def _p_values(model: Model, distances: Floats, counts: Ints) -> Floats:
    if model.validation is not None and model.validation.law is not None:
        return model.validation.law.p_values(distances, counts)
    warn(
        "The p-values are not calibrated: they take the model as exact, and so flag too many rows. "
        "The model has no distances of held-out rows, as when it had too few, was saved by an "
        "earlier release, or is another estimator's. Fit it again with BlockCholeskyAuto."
    )
    return chdtrc(counts, distances)


def _most_unusual(distances: Floats, counts: Ints) -> Ints:
    """Return each row's most unusual group for its size, on Wilson and Hilferty's normal scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        surprise = (np.cbrt(distances / counts) - 1 + 2 / (9 * counts)) * np.sqrt(4.5 * counts)
    return np.where(counts > 0, surprise, -np.inf).argmax(axis=1)


def _named(labels: pd.Index, has_cells: Mask) -> pd.Series:
    """Return the labels with a blank for each empty row, which keeps integers as integers."""
    return (
        pd.Series(labels) if has_cells.all() else pd.Series(labels, dtype=object).where(has_cells)
    )


def _warn_if_constants_differ(model: Model, X: Floats) -> None:
    places = np.flatnonzero(model.gaussian.aside & np.isfinite(model.widening))
    constants = model.gaussian.mean[places]
    differs = (np.abs(X[:, places] - constants) > 1e-9 * np.abs(constants)).any(axis=0)
    if differs.any():
        warn(
            f"X has new values in {model.grouping.describe(places[differs])}, which never "
            "varied in the fit. The model sets such columns aside, so it does not judge them."
        )
