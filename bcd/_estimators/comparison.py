"""Which edges differ between two tables. See docs/method.md."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._inputs.groups import list_some
from .._model.debiasing import q_values
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .base import Estimator
from .significance import count_pairs, most_significant_first, prepare_tests
from .var import BlockCholeskyVAR


def compare_edges(
    estimator: Estimator | BlockCholeskyVAR, X_a: ArrayLike, X_b: ArrayLike
) -> pd.DataFrame:
    """Test which partial correlations differ between two tables with the same columns.

    Two fits to one population differ in many weak edges, so their lists cannot just be compared.
    Of the pairs with a `q_value` of at most 0.05, about 5% or fewer are the same in truth, if the
    tables are independent of each other and meet the conditions of `significance`.

    Parameters
    ----------
    estimator : estimator
        A copy of it is fitted to each table. `BlockCholeskyAuto(goal="graph")` suits most.
    X_a, X_b : arrays or DataFrames
        Two DataFrames are matched by name.

    Returns
    -------
    DataFrame with a row for each pair that either fit links, the most significant first
        `source` and `target`; each fit's `partial_correlation_a` and `partial_correlation_b`; the
        `z` of a less b, which is free of the penalties' bias; and its `q_value`.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 800, random_state=0)
    >>> before, after = X[:400], X[400:].copy()
    >>> after[:, 1] += after[:, 0]
    >>> changes = bcd.compare_edges(bcd.BlockCholesky([5] * 3), before, after)
    >>> changes.loc[0, ["source", "target"]].astype(int).tolist()
    [0, 1]
    """
    if not isinstance(estimator, Estimator | BlockCholeskyVAR):
        raise ValueError(f"estimator must be one of the estimators of bcd; got {estimator!r:.60}.")
    tables = X_a, _with_columns_of(X_a, X_b)
    both = [prepare_tests(clone(estimator).fit(X), X, None, "compare_edges") for X in tables]
    places = np.unique(np.hstack([tests.model.ranked_links()[0] for tests in both]), axis=1)
    fitted_a, fitted_b = (tests.correlations(places) for tests in both)
    with limit_blas(count_threads(estimator.n_jobs)):
        (a, n_a), (b, n_b) = (tests.estimates(places) for tests in both)
    with np.errstate(divide="ignore", invalid="ignore"):
        common = (n_a * a + n_b * b) / (n_a + n_b)
        variance = (1 - common**2) ** 2 * (1 / n_a + 1 / n_b)
        # Debiasing leaves about twice the square of its correction, which a strong link shows.
        bias = 2 * np.hypot((a - fitted_a) ** 2, (b - fitted_b) ** 2)
        z = np.nan_to_num((a - b) / np.sqrt(variance + bias**2))
    table = both[0].model.label_pairs(places)[["source", "target"]]
    table = table.assign(
        partial_correlation_a=fitted_a,
        partial_correlation_b=fitted_b,
        z=z,
        q_value=q_values(z, max(*map(count_pairs, both), len(z))),
    )
    return most_significant_first(table)


def _with_columns_of(X_a: Any, X_b: Any) -> Any:
    """Return X_b with its columns in the order of X_a's, and refuse it if it has others."""
    if isinstance(X_a, pd.DataFrame) and isinstance(X_b, pd.DataFrame):
        if len(odd := X_a.columns.symmetric_difference(X_b.columns, sort=False)):
            raise ValueError(
                f"X_a and X_b must have the same columns, but only one has {list_some(list(odd))}."
            )
        return X_b if X_a.columns.equals(X_b.columns) else X_b[X_a.columns]
    if np.shape(X_a)[1:] != np.shape(X_b)[1:]:
        raise ValueError(
            f"X_a and X_b must have the same columns, but their shapes are {np.shape(X_a)} and "
            f"{np.shape(X_b)}."
        )
    return X_b
