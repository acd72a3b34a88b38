"""Standardised variables, the only form in which the solver sees data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from .._common.arrays import Floats, Ints, Singles
from .._kernels import solver
from .._parallel.threads import Team

CHUNK_CELLS = 2**18  # cells of a table to process at a time, which keeps temporary arrays small
# A reduction through the Gram matrix squares the condition number; below this reciprocal, use QR.
_SMALLEST_RCOND = 1e-8

Chunks = Callable[[], Iterator[Floats]]  # each call goes through a table's rows again


@dataclass(frozen=True)
class Design:
    """Variables as rows of unit length: `rows @ rows.T` is their correlation matrix.

    A constant variable has scale 0, and its row means nothing.
    """

    rows: Floats
    location: Floats
    scale: Floats
    n_samples: float  # the effective number, if the rows have weights
    centred: bool

    @property
    def rank(self) -> int:
        """The largest rank that the sample size allows the correlation matrix."""
        return round(self.n_samples) - self.centred

    @cached_property
    def single_rows(self) -> Singles:
        """`rows` in single precision."""
        return self.rows.astype(np.float32)

    def select(self, kept: Ints) -> "Design":
        """Return the design of these variables alone."""
        return Design(
            self.rows[kept], self.location[kept], self.scale[kept], self.n_samples, self.centred
        )


@dataclass(frozen=True)
class Covariance:
    """A correlation matrix that is positive semidefinite to within `slack`, and its units."""

    correlation: Floats
    scale: Floats
    slack: float


def design_from_data(X: Floats, order: Ints, centre: bool, banded: bool) -> Design:
    """Standardise X[:, order]. A tall table is reduced to a square one with the same products."""
    with np.errstate(over="ignore", invalid="ignore"):
        find_rows = _reduced_rows if is_tall(len(X), X.shape[1], banded) else _centred_rows
        rows, location = find_rows(X, order, centre)
        return Design(rows, location, normalise(rows, location, len(X)), len(X), centre)


def rows_from_chunks(
    chunks: Chunks, n_rows: int, location: Floats, banded: bool
) -> tuple[Floats, Floats]:
    """Return a design's `rows` and `scale`, from chunks whose C'C add up to the covariance."""
    p = len(location)
    with np.errstate(over="ignore", invalid="ignore"):
        if is_tall(n_rows, p, banded):
            gram = sum((chunk.T @ chunk for chunk in chunks()), np.zeros((p, p)))
            rows = np.ascontiguousarray(_gram_root(gram, chunks))
        else:
            rows, end = np.empty((p, n_rows)), 0
            for chunk in chunks():
                rows[:, end : end + len(chunk)] = chunk.T
                end += len(chunk)
        return rows, normalise(rows, location, 1)


def is_tall(n: int, p: int, banded: bool) -> bool:
    """Return whether a table has enough rows to be worth reducing to a p x p factor.

    The reduction is quadratic in p, which a banded fit otherwise never is.
    """
    return n >= 1.5 * p and not (banded and p > 1000)


def normalise(rows: Floats, location: Floats, n: int) -> Floats:
    """Scale the rows to unit length in place, and return their deviations, or 0 if constant."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    scale = lengths / np.sqrt(n)
    scale[scale <= 2 * np.finfo(float).eps * np.abs(location)] = 0
    rows /= np.where(scale > 0, lengths, 1)[:, None]
    return scale


def count_effective(shares: Floats) -> float:
    """Return Kish's effective sample size, for row weights that add up to 1."""
    return float(1 / (shares @ shares))


def _centred_rows(X: Floats, order: Ints, centre: bool) -> tuple[Floats, Floats]:
    """Return the columns in `order` as rows, centred if asked, and the means taken out."""
    n, p = X.shape
    rows, location = np.empty((p, n)), np.zeros(p)
    width = max(CHUNK_CELLS // n, 8)
    for start in range(0, p, width):
        part = slice(start, start + width)
        rows[part] = X[:, order[part]].T
        # The second pass removes the rounding that a large mean leaves behind.
        for _ in range(2 if centre else 0):
            mean = rows[part].mean(axis=1)
            rows[part] -= mean[:, None]
            location[part] += mean
    return rows, location


def _shifted_chunks(X: Floats, shift: Floats) -> Iterator[Floats]:
    """Yield X - shift a few rows at a time. Each chunk overwrites the one before."""
    height = max(CHUNK_CELLS // X.shape[1], min(2 * X.shape[1], 1024))
    buffer = np.empty((min(height, len(X)), X.shape[1]))
    for start in range(0, len(X), height):
        chunk = X[start : start + height]
        yield np.subtract(chunk, shift, out=buffer[: len(chunk)])


def _reduced_rows(X: Floats, order: Ints, centre: bool) -> tuple[Floats, Floats]:
    """Return p x p rows with the same inner products as `_centred_rows` gives, and the means."""
    n, p = X.shape
    # A rough mean is enough to avoid cancellation, and saves a pass over the table.
    location = np.median(X[:: max(n // 63, 1)], axis=0) if centre else np.zeros(p)
    gram, total = np.zeros((p, p)), np.zeros(p)
    for chunk in _shifted_chunks(X, location):
        gram += chunk.T @ chunk
        total += np.ones(len(chunk)) @ chunk
    if centre:
        location = location + total / n
        gram -= np.outer(total, total / n)
    root = _gram_root(gram, partial(_shifted_chunks, X, location))
    return np.ascontiguousarray(root[order]), location[order]


def _gram_root(gram: Floats, chunks: Chunks) -> Floats:
    """Return L with L L' = gram: by Cholesky, or by QR of the chunks if it is ill-conditioned."""
    lengths = np.sqrt(np.diag(gram))
    if np.all((lengths > 0) & np.isfinite(lengths)):
        correlation = gram / np.outer(lengths, lengths)
        factor, failed = lapack.dpotrf(correlation)
        norm = np.abs(correlation).sum(axis=0).max()
        if not failed and lapack.dpocon(factor, norm)[0] > _SMALLEST_RCOND:
            return (factor * lengths).T

    factor = np.empty((0, len(gram)))
    for chunk in chunks():
        factor = np.linalg.qr(np.vstack([factor, chunk]), mode="r")
    return factor.T


def design_from_covariance(
    covariance: Covariance, order: Ints, n_samples: float, centred: bool, team: Team
) -> Design:
    """Return a design with this covariance: its Cholesky factor, pivoted if it is singular."""
    rows = covariance_root(covariance.correlation, covariance.slack, team)[order]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return Design(rows, np.zeros(len(order)), covariance.scale[order], n_samples, centred)


def covariance_root(matrix: Floats, slack: float = -1, team: Team | None = None) -> Floats:
    """Return L with L L' = matrix, less any pivots under `slack`; by default, under rounding."""
    factor = matrix.copy()
    if solver.factor_in_place(factor, (team or Team()).stop):
        return np.ascontiguousarray(np.triu(factor).T)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, slack, lower=True)
    return np.ascontiguousarray(np.tril(factor)[np.argsort(pivots), :rank])
