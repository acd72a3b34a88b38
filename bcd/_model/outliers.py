"""How unusual each row is, and where."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank
from scipy.special import chdtrc, ndtri, stdtr

from .._common.arrays import Floats, Ints, Mask
from .._common.errors import warn
from .._common.partitions import rows_by_pattern
from .algebra import with_short_indices
from .blame import blame_cells
from .imputation import Bands, fill
from .likelihood import distances, group_distances
from .model import Model


class Findings(NamedTuple):
    """What a model finds in each row of a table. A row without cells has a count of 0."""

    distances: Floats  # squared
    judged: Floats  # the same, less what only shows that a column was seldom seen
    counts: Ints  # the degrees of freedom
    groups: Ints  # the most unusual
    places: Ints  # of the most unusual cell
    observed: Floats  # that cell
    expected: Floats

    def as_table(self, model: Model, p_values: Floats) -> pd.DataFrame:
        """Return the table of `outliers`. An empty row has a p-value of 1, and nothing to blame."""
        has_cells = self.counts > 0
        return pd.DataFrame(
            {
                "mahalanobis": self.distances,
                "p_value": np.where(has_cells, p_values, 1),
                "group": _named(model.group_index()[self.groups], has_cells),
                "column": _named(model.labels_at(self.places), has_cells),
                "observed": np.where(has_cells, self.observed, np.nan),
                "expected": np.where(has_cells, self.expected, np.nan),
            }
        )


def find_outliers(model: Model, X: Floats) -> pd.DataFrame:
    """Return the table of `outliers`, and warn if it cannot be trusted."""
    if model.fingerprint and model.fingerprint.matches(X):
        warn(
            "X is what the model was fitted on. A fit draws near to its own rows, so a bad one can "
            "hide. To judge each by a fit without it, use cross_val_outliers."
        )
    warn_if_constants_differ(model, X)
    found = examine_rows(model, X)
    return found.as_table(model, p_values(model, found))


def examine_rows(model: Model, X: Floats) -> Findings:
    """Return each row's distance, and where it is most unusual."""
    gaussian = model.gaussian
    seen, shares = ~(np.isnan(X) | gaussian.aside), group_distances(gaussian, X)
    groups = _most_unusual(shares, np.add.reduceat(1 * seen, gaussian.bounds[:-1], axis=1))
    places, expected = blame_cells(gaussian, X, model.widening)
    totals, observed = shares.sum(axis=1), X[np.arange(len(X)), places]
    judged = _allow_for_seldom_seen(model, X, totals)
    return Findings(
        totals, judged, _count_free_cells(model, seen), groups, places, observed, expected
    )


def measure_rows(model: Model, X: Floats) -> tuple[Floats, Ints]:
    """Return the `judged` and `counts` of `examine_rows` alone, which is quicker."""
    judged = _allow_for_seldom_seen(model, X, distances(model.gaussian, X))
    return judged, _count_free_cells(model, ~(np.isnan(X) | model.gaussian.aside))


def _allow_for_seldom_seen(model: Model, X: Floats, totals: Floats) -> Floats:
    """Return the distances with Student's law for each column that the fit has seldom seen.

    Its spread is known from a few cells, so its error counts as the normal one of equal chance.
    """
    gaussian, is_seldom = model.gaussian, np.greater(model.widening, 1) & ~model.gaussian.aside
    if model.ranges is None or not len(rows := np.flatnonzero(~np.isnan(X[:, is_seldom]).all(1))):
        return totals
    others, counts = np.where(is_seldom, np.nan, X[rows]), model.ranges.counts[is_seldom].clip(2)
    means, std = (part[:, is_seldom] for part in fill(gaussian, others, Bands(), with_std=True))
    student = np.abs(X[rows][:, is_seldom] - means) / std * np.sqrt((counts - 1) / (counts + 1))
    normal = ndtri(stdtr(counts - 1, -student).clip(np.finfo(float).tiny))
    judged = totals.copy()
    judged[rows] = distances(gaussian, others) + np.nansum(normal**2, axis=1)
    return judged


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
    return np.maximum(counts, seen.any(axis=1))


def p_values(model: Model, found: Findings) -> Floats:
    """Return the chance of a larger distance, in a row like those that the fit held out."""
    counts = found.counts.clip(1)
    if model.validation is not None and model.validation.law is not None:
        return model.validation.law.p_values(found.judged, counts)
    warn(
        "The p-values are not calibrated: they take the model as exact, and so flag too many rows. "
        "The model has no distances of held-out rows, as when it had too few, was saved by an "
        "earlier release, or is another estimator's. Fit it again with BlockCholeskyAuto."
    )
    return chdtrc(counts, found.judged)


def _most_unusual(shares: Floats, counts: Ints) -> Ints:
    """Return each row's most unusual group for its size, on Wilson and Hilferty's normal scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        surprise = (np.cbrt(shares / counts) - 1 + 2 / (9 * counts)) * np.sqrt(4.5 * counts)
    return np.where(counts > 0, surprise, -np.inf).argmax(axis=1)


def _named(labels: pd.Index, has_cells: Mask) -> pd.Series:
    """Return the labels with a blank for each empty row, which keeps integers as integers."""
    return (
        pd.Series(labels) if has_cells.all() else pd.Series(labels, dtype=object).where(has_cells)
    )


def warn_if_constants_differ(model: Model, X: Floats) -> None:
    """Warn of new values in the columns that the model has set aside."""
    places = np.flatnonzero(model.gaussian.aside & np.isfinite(model.widening))
    constants = model.gaussian.mean[places]
    differs = (np.abs(X[:, places] - constants) > 1e-9 * np.abs(constants)).any(axis=0)
    if differs.any():
        warn(
            f"X has new values in {model.grouping.describe(places[differs])}, which never "
            "varied in the fit. The model sets such columns aside, so it does not judge them."
        )
