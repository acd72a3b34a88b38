"""Trimming, which takes common factors out of a design before a sparse fit. See docs/method.md."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._common.arrays import Floats
from .._common.candidate import Trim
from .design import Design

# The loadings have at most this rank, unless there are more factors. The time of a score or a
# forecast grows as the square of that rank.
MOST_DIRECTIONS = 256
# Past this rank a whole decomposition, whose time is cubic, would cost more than the fits.
_LARGEST_EXACT_RANK = 2000
# Of the largest singular value. Below it, one that comes from a Gram matrix is rounding.
_RESOLUTION = 1e-6


class Spectrum(NamedTuple):
    """The leading singular values of a design's rows, and their directions among the samples."""

    values: Floats
    vectors: Floats

    @property
    def most_factors(self) -> int:
        """The most factors that leave a direction to the sparse part."""
        return len(self.values) - 1


@dataclass(frozen=True)
class Trimmed:
    """A trimmed table, and the directions from which its loadings are made."""

    design: Design  # of the trimmed table, in the data's own units
    directions: Floats  # a column for each, at its full length and standardised as `design` is
    kept: Floats  # the share of each one's length that the trimmed table still has

    def lengths(self, rho: float) -> Floats:
        """Return the share of each direction's length that is in the loadings."""
        return np.sqrt(1 - (1 - rho) * self.kept**2)

    def loadings(self, rho: float, directions: Floats | None = None) -> Floats:
        """Return the loadings, or a linear map of them if `directions` are mapped likewise."""
        lengths = self.lengths(rho)
        directions = self.directions if directions is None else directions
        return directions[:, lengths > 0] * lengths[lengths > 0]


def decompose(rows: Floats, n_factors: int = 0) -> Spectrum:
    """Return the spectrum of a design's rows, as far as so many factors need it."""
    count = max(MOST_DIRECTIONS, n_factors) + 1
    if min(rows.shape) > max(_LARGEST_EXACT_RANK, 2 * count):
        _, values, vectors = randomized_svd(rows, count, n_iter=3, random_state=0)
        vectors = vectors.T
    elif rows.shape[1] > rows.shape[0]:
        basis, square = np.linalg.qr(rows.T)
        values, vectors = decompose(square.T, n_factors)
        vectors = basis @ vectors
    else:
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    count = min(count, int(np.sum(values > _RESOLUTION * values[0])))
    return Spectrum(values[:count], np.ascontiguousarray(vectors[:, :count]))


def trim_design(design: Design, spectrum: Spectrum, trim: Trim) -> Trimmed:
    """Trim a design, given its spectrum. A table of too low a rank gets fewer factors."""
    # Directions are found anew with each column scaled by what is left of it, so that a noisy
    # column counts for less.
    norms = _norms(_shrink(design.rows, spectrum, _kept_shares(design, spectrum, trim, None)))
    spectrum = decompose(design.rows / norms[:, None], trim.n_factors)
    kept = _kept_shares(design, spectrum, trim, norms)
    rows = _shrink(design.rows, spectrum, kept)
    norms, directions = _norms(rows), design.rows @ spectrum.vectors[:, : len(kept)]
    rows /= norms[:, None]
    # A singular vector has no sign of its own; this one does not depend on the library.
    directions *= np.where(
        directions[np.abs(directions).argmax(axis=0), range(len(kept))] < 0, -1, 1
    )
    trimmed = replace(design, rows=rows, scale=design.scale * norms)
    return Trimmed(trimmed, directions / norms[:, None], kept)


def _kept_shares(design: Design, spectrum: Spectrum, trim: Trim, norms: Floats | None) -> Floats:
    """Return the share of each singular value that stays. The rows were divided by any `norms`."""
    values, k = spectrum.values, min(trim.n_factors, spectrum.most_factors)
    level = values[k]
    if trim.flatten:
        total = len(design.rows) if norms is None else np.sum(norms**-2)
        rest = max(total - np.sum(values[:k] ** 2), level**2)
        level = min(level, np.sqrt(rest / max(min(design.rank, *design.rows.shape) - k, 1)))
    return np.append(level / values[:k], np.ones(len(values) - k))[: max(MOST_DIRECTIONS, k)]


def _shrink(rows: Floats, spectrum: Spectrum, kept: Floats) -> Floats:
    vectors = spectrum.vectors[:, : np.count_nonzero(kept < 1)]
    shrunk = (rows @ vectors * (kept[: vectors.shape[1]] - 1)) @ vectors.T
    shrunk += rows
    return shrunk


def _norms(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
