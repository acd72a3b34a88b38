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
# Weighting the columns turns the leading directions, so they are looked for among this many more.
_SPARE_DIRECTIONS = 128
# Past this rank a whole decomposition, whose time is cubic, would cost more than the fits.
_LARGEST_EXACT_RANK = 2000
# Of the largest singular value. Below it, one that comes from a Gram matrix is rounding.
_RESOLUTION = 1e-6


class Spectrum(NamedTuple):
    """The leading singular values of a design's rows, and their directions."""

    values: Floats
    vectors: Floats  # a column for each, among the samples
    projections: Floats  # rows @ vectors

    @property
    def most_factors(self) -> int:
        """The most factors that leave a direction to the sparse part."""
        return len(self.values) - 1


@dataclass(frozen=True, eq=False)
class Trimmed:
    """A trimmed table, and the directions from which its loadings are made."""

    design: Design  # of the trimmed table, in the data's own units
    directions: Floats  # a column for each, at its full length and standardised as `design` is
    kept: Floats  # the share of each one's length that the trimmed table still has

    @classmethod
    def of_nothing(cls, design: Design) -> "Trimmed":
        """Return the table as it is, with no loadings."""
        return cls(design, np.empty((len(design.scale), 0)), np.empty(0))

    def lengths(self, rho: float) -> Floats:
        """Return the share of each direction's length in the loadings, for those that have any."""
        lengths = np.sqrt(1 - (1 - rho) * self.kept**2)
        return lengths[lengths > 0]

    def loadings(self, rho: float, directions: Floats | None = None) -> Floats:
        """Return the loadings, or a linear map of them if `directions` are mapped likewise."""
        lengths = self.lengths(rho)
        directions = self.directions if directions is None else directions
        return directions[:, : len(lengths)] * lengths


def decompose(rows: Floats, n_factors: int = 0) -> Spectrum:
    """Return the spectrum of a design's rows, as far as any trim of so many factors needs it."""
    count = max(MOST_DIRECTIONS, n_factors) + 1 + _SPARE_DIRECTIONS
    values, vectors = _leading_directions(rows, count)
    return Spectrum(values, vectors, rows @ vectors)


def _leading_directions(rows: Floats, count: int) -> tuple[Floats, Floats]:
    """Return up to `count` singular values that are clear of rounding, and their right vectors."""
    if min(rows.shape) > max(_LARGEST_EXACT_RANK, 2 * count):
        _, values, vectors = randomized_svd(rows, count, n_iter=2, random_state=0)
        vectors = vectors.T
    elif rows.shape[1] > rows.shape[0]:
        basis, square = np.linalg.qr(rows.T)
        values, vectors = _leading_directions(square.T, count)
        vectors = basis @ vectors
    else:
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    count = min(count, int(np.sum(values > _RESOLUTION * values[0])))
    return values[:count], np.ascontiguousarray(vectors[:, :count])


def trim_design(design: Design, spectrum: Spectrum, trim: Trim) -> Trimmed:
    """Trim a design, given its spectrum. A table of too low a rank gets fewer factors."""
    projections = spectrum.projections
    kept = _kept_shares(design, spectrum.values, trim, len(projections))
    leading = projections[:, : np.count_nonzero(kept < 1)]
    left = 1 - leading**2 @ (1 - kept[: leading.shape[1]] ** 2)
    # The directions are turned as if each column were scaled by what is left of it, so that a
    # noisy column counts for less. That needs only the projections, and not the table.
    weights = np.maximum(left, _RESOLUTION**2) ** -0.5
    values, turn = _leading_directions(projections * weights[:, None], len(spectrum.values))
    kept = _kept_shares(design, values, trim, float(weights @ weights))
    directions, k = projections @ turn[:, : len(kept)], np.count_nonzero(kept < 1)
    rows = (directions[:, :k] * (kept[:k] - 1)) @ (spectrum.vectors @ turn[:, :k]).T
    rows += design.rows
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    rows /= norms[:, None]
    # A singular vector has no sign of its own; this one does not depend on the library.
    directions *= np.where(directions.max(axis=0) < -directions.min(axis=0), -1, 1)
    directions /= norms[:, None]
    return Trimmed(replace(design, rows=rows, scale=design.scale * norms), directions, kept)


def _kept_shares(design: Design, values: Floats, trim: Trim, total: float) -> Floats:
    """Return the share of each singular value that stays. Their squares add up to `total`."""
    k = min(trim.n_factors, len(values) - 1)
    level = values[k]
    if trim.flatten:
        rest = max(total - np.sum(values[:k] ** 2), level**2)
        level = min(level, np.sqrt(rest / max(min(design.rank, *design.rows.shape) - k, 1)))
    return np.append(level / values[:k], np.ones(len(values) - k))[: max(MOST_DIRECTIONS, k)]
