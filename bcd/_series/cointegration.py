"""Cointegrating relations, by Johansen's method.

Each is a combination of wandering measures that returns to its mean. It is small beside the levels
that it is made of, so no lasso on those would find it.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats
from .own_past import as_differences
from .windows import Windows

_ROWS_FOR_EACH, _MOST_MEASURES = 20, 100  # past these, the test rejects too often, or is slow
_ROUNDING = 1e-12


class Relations(NamedTuple):
    weights: Floats  # a column for each combination of the levels, the surest to return first
    gains: Floats  # in the deviance of a row, from each

    def count(self, n_samples: float) -> int:
        """Return how many are significant at about 1%; but 0 if all are, as no measure wanders."""
        n_left = np.arange(len(self.gains), 0, -1)
        # This line follows the critical values of the maximum eigenvalue test.
        return int(np.argmin(n_samples * self.gains > 6.4 * n_left + 7))


def can_find_relations(n_samples: float, q: int) -> bool:
    return 1 < q <= _MOST_MEASURES and n_samples >= _ROWS_FOR_EACH * q


def find_relations(windows: Windows) -> Relations:
    """Return the combinations of the last levels that best foretell the next change."""
    n_lags, q = min(len(windows.lags), 2), windows.values.shape[1]
    terms = as_differences(n_lags + 1)
    terms[0] -= terms[1]  # the last level, then the change from it, and any change before
    parts = ((terms @ chunk).reshape(len(chunk), -1) for chunk in windows.chunks(n_lags))
    products = np.sum([part.T @ part for part in parts], axis=0)
    earlier = _whitener(products[2 * q :, 2 * q :]).T @ products[2 * q :, : 2 * q]
    products = products[: 2 * q, : 2 * q] - earlier.T @ earlier
    of_levels, of_changes = _whitener(products[:q, :q]), _whitener(products[q:, q:])
    vectors, correlations, _ = np.linalg.svd(of_levels.T @ products[:q, q:] @ of_changes, False)
    weights = of_levels @ vectors
    gains = -np.log1p(-np.minimum(correlations**2, 1 - _ROUNDING))
    return Relations(weights / np.linalg.norm(weights, axis=0), gains)


def _whitener(products: Floats) -> Floats:
    """Return W with W' products W = I, without the directions that hold only rounding."""
    values, vectors = np.linalg.eigh(products)
    is_kept = values > _ROUNDING * values.max(initial=0)
    return np.asarray(vectors[:, is_kept] / np.sqrt(values[is_kept]))
