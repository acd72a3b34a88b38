"""How unusual each row is, and where."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._common.arrays import Floats, Ints, Mask
from .._common.errors import warn
from .._inputs.groups import describe_columns
from .blame import blame_cells
from .judging import group_distances
from .record import Model


def find_outliers(model: Model, X: Floats) -> pd.DataFrame:
    """X is in group order. A row without cells has a p-value of 1, and nothing to blame."""
    whole = model.distribution
    _warn_if_constants_differ(model, X)
    seen, shares = ~(np.isnan(X) | whole.aside), group_distances(whole, X)
    distances, has_cells = shares.sum(axis=1), seen.sum(axis=1) > 0
    groups = _most_unusual(shares, np.add.reduceat(1 * seen, whole.bounds[:-1], axis=1))
    places, expected = blame_cells(whole, X, model.widening)
    return pd.DataFrame(
        {
            "mahalanobis": distances,
            "p_value": np.where(has_cells, _p_values(model, distances, seen), 1),
            "group": _named(model.group_index()[groups], has_cells),
            "column": _named(model.column_index()[model.grouping.order[places]], has_cells),
            "observed": np.where(has_cells, X[np.arange(len(X)), places], np.nan),
            "expected": np.where(has_cells, expected, np.nan),
        }
    )


def _p_values(model: Model, distances: Floats, seen: Mask) -> Floats:
    # A copy or total adds nothing to the distance of its parts.
    counts = np.maximum(seen.sum(axis=1) - seen[:, model.derived].sum(axis=1), 1)
    if model.validation is not None and model.validation.law is not None:
        return model.validation.law.p_values(distances, counts)
    warn(
        "The p-values are not calibrated: they take the model as exact, and so flag too many rows. "
        "The model has no distances of held-out rows, as when it was saved by an earlier release "
        "or fitted by another estimator. Fit it again with BlockCholeskyAuto."
    )
    return chdtrc(counts, distances)


def _most_unusual(distances: Floats, counts: Ints) -> Ints:
    """Groups differ in size, so each distance is put on a normal scale (Wilson and Hilferty)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        surprise = (np.cbrt(distances / counts) - 1 + 2 / (9 * counts)) * np.sqrt(4.5 * counts)
    return np.where(counts > 0, surprise, -np.inf).argmax(axis=1)


def _named(labels: pd.Index, has_cells: Mask) -> pd.Series:
    """A blank must not turn integer labels into floats."""
    return (
        pd.Series(labels) if has_cells.all() else pd.Series(labels, dtype=object).where(has_cells)
    )


def _warn_if_constants_differ(model: Model, X: Floats) -> None:
    whole = model.distribution
    places = np.flatnonzero(whole.aside & np.isfinite(model.widening))
    differs = np.abs(X[:, places] - whole.mean[places]) > 1e-9 * np.abs(whole.mean[places])
    if differs.any():
        columns = np.sort(model.grouping.order[places[differs.any(axis=0)]])
        warn(
            f"X has new values in {describe_columns(columns, model.grouping.labels)}, which never "
            "varied in the fit. The model sets such columns aside, so it does not judge them."
        )
