"""The Gram matrix of a design in single precision, from which checks and factors are cheaper."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Singles
from .._common.singles import inner_products

_TILE = 512
# A sum's rounding is bounded by its number of terms, so a long one is added up in pieces.
_PIECE = 128


class Gram(NamedTuple):
    matrix: Singles
    n_terms: int  # its rounding is that of a sum of so many


def rough_gram(rows: Singles) -> Gram:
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
