"""A design's Gram matrix in single precision, to speed up checks and Cholesky factors."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Singles
from .._common.singles import inner_products

_TILE = 512  # rows and columns of the matrix that one product computes
# A sum's rounding error grows with its number of terms, so a long one is added this many at a time.
_PIECE = 128


class Gram(NamedTuple):
    """The inner products of a design's rows, with a bound on their error."""

    matrix: Singles
    n_terms: int  # an entry's rounding error is at most that of a sum of this many terms


def rounded_gram(products: Floats) -> Gram:
    """Return the Gram matrix from products that are known in double precision."""
    return Gram(products.astype(np.float32, order="C"), 4)


def rough_gram(rows: Singles) -> Gram:
    """Return `rows @ rows.T` in single precision."""
    p, n = rows.shape
    matrix = np.empty((p, p), dtype=np.float32)
    pieces = range(0, n, _PIECE)
    for top in range(0, p, _TILE):
        down = slice(top, top + _TILE)
        for start in range(0, top + 1, _TILE):
            across = slice(start, start + _TILE)
            tile = inner_products(rows[down, :_PIECE], rows[across, :_PIECE])
            for at in pieces[1:]:
                piece = slice(at, at + _PIECE)
                tile += inner_products(rows[down, piece], rows[across, piece])
            matrix[down, across], matrix[across, down] = tile, tile.T
    return Gram(matrix, min(n, _PIECE) + len(pieces) + 4)
