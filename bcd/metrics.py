"""The losses of Kang, Lian and Deng. Each takes the truth first; matrices may be sparse."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh
from scipy.sparse import issparse

from ._common.arrays import Floats
from ._common.memory import require_memory
from ._inputs.arguments import check_number
from ._inputs.tables import check_table

__all__ = [
    "average_prediction_error",
    "false_selection_loss",
    "frobenius_loss",
    "kl_loss",
    "l1_loss",
    "l2_loss",
    "quadratic_loss",
]


def l1_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The largest column sum of the absolute errors.

    Parameters
    ----------
    truth, estimate : matrices of shape (p, p)

    Returns
    -------
    float

    Examples
    --------
    >>> bcd.metrics.l1_loss(np.eye(4), 2 * np.eye(4))
    1.0
    """
    return float(np.linalg.norm(np.subtract(*_matrices(truth, estimate)), 1))


def l2_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The spectral norm of the error.

    Parameters
    ----------
    truth, estimate : matrices of shape (p, p)

    Returns
    -------
    float

    Examples
    --------
    >>> bcd.metrics.l2_loss(np.eye(4), 2 * np.eye(4))
    1.0
    """
    return float(np.linalg.norm(np.subtract(*_matrices(truth, estimate)), 2))


def frobenius_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The root of the summed squared errors.

    Parameters
    ----------
    truth, estimate : matrices of shape (p, p)

    Returns
    -------
    float

    Examples
    --------
    >>> bcd.metrics.frobenius_loss(np.eye(4), 2 * np.eye(4))
    2.0
    """
    return float(np.linalg.norm(np.subtract(*_matrices(truth, estimate))))


def kl_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """(tr M - log det M - p) / p for M = truth^-1 estimate; inf unless M is positive.

    Parameters
    ----------
    truth, estimate : matrices of shape (p, p)

    Returns
    -------
    float

    Examples
    --------
    >>> bcd.metrics.kl_loss(np.eye(4), 2 * np.eye(4))
    0.306...
    """
    ratios = _eigenvalue_ratios(truth, estimate)
    return float(np.mean(ratios - np.log(ratios) - 1)) if ratios.min() > 0 else np.inf


def quadratic_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """tr((M - I)²) / p for M = truth^-1 estimate.

    Parameters
    ----------
    truth, estimate : matrices of shape (p, p)

    Returns
    -------
    float

    Examples
    --------
    >>> bcd.metrics.quadratic_loss(np.eye(4), 2 * np.eye(4))
    1.0
    """
    return float(np.mean((_eigenvalue_ratios(truth, estimate) - 1) ** 2))


def false_selection_loss(
    truth: ArrayLike, estimate: ArrayLike, *, threshold: float = 1e-3
) -> float:
    """The percentage of entries that are wrongly zero or non-zero; below `threshold` is zero.

    Parameters
    ----------
    truth, estimate : matrices of shape (p, p)
    threshold : float

    Returns
    -------
    float

    Examples
    --------
    >>> bcd.metrics.false_selection_loss(np.eye(4), np.ones((4, 4)))
    75.0
    """
    threshold = check_number(threshold, "threshold")
    real, found = ((np.abs(x) >= threshold) & (x != 0) for x in _matrices(truth, estimate))
    return float(100 * np.mean(real != found))


def average_prediction_error(truth: ArrayLike, forecast: ArrayLike) -> Floats:
    """The mean absolute error of each column.

    Parameters
    ----------
    truth, forecast : arrays of shape (n, m)

    Returns
    -------
    array of shape (m,)

    Examples
    --------
    >>> bcd.metrics.average_prediction_error([[1, 2], [3, 4]], [[1, 3], [3, 6]]).tolist()
    [0.0, 1.5]
    """
    return np.abs(np.subtract(*_same_shape(truth, forecast, "forecast"))).mean(axis=0)


def _dense(matrix: ArrayLike) -> ArrayLike:
    if not issparse(matrix):
        return matrix
    require_memory(32 * np.prod(np.shape(matrix), dtype=float), "This loss", "Compare a part.")
    return matrix.toarray()  # type: ignore[union-attr]


def _same_shape(truth: ArrayLike, other: ArrayLike, name: str) -> tuple[Floats, Floats]:
    first, second = check_table(_dense(truth), "truth"), check_table(_dense(other), name)
    if first.values.shape != second.values.shape:
        raise ValueError(
            f"truth has shape {first.values.shape}, but {name} has {second.values.shape}."
        )
    if None not in (first.labels, second.labels) and first.labels != second.labels:
        raise ValueError(f"truth and {name} must have the same columns in the same order.")
    return first.values, second.values


def _matrices(truth: ArrayLike, estimate: ArrayLike) -> tuple[Floats, Floats]:
    pair = _same_shape(truth, estimate, "estimate")
    if pair[0].shape[0] != pair[0].shape[1]:
        raise ValueError(f"Precision matrices are square; these have shape {pair[0].shape}.")
    return pair


def _eigenvalue_ratios(truth: ArrayLike, estimate: ArrayLike) -> Floats:
    real, found = _matrices(truth, estimate)
    if not (np.allclose(real, real.T) and np.allclose(found, found.T)):
        raise ValueError("truth and estimate must be symmetric.")
    try:
        return eigvalsh(found, real)
    except np.linalg.LinAlgError:
        raise ValueError("truth must be positive definite.") from None
