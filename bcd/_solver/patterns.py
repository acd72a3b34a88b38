"""Grouping of rows by their pattern of missing cells."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._common.arrays import Ints, Mask


def sort_by_pattern(missing: Mask) -> tuple[Ints, Ints]:
    """Return an order of the rows that keeps each pattern together, and the patterns' bounds."""
    packed = np.ascontiguousarray(np.packbits(missing, axis=1))
    keys = packed.view(f"S{packed.shape[1]}").ravel()
    order = np.argsort(keys, kind="stable")
    changes = 1 + np.flatnonzero(keys[order[1:]] != keys[order[:-1]])
    return order, np.unique(np.concatenate([[0], changes, [len(order)]]))


def rows_by_pattern(missing: Mask) -> Iterator[tuple[Ints, Mask]]:
    """Yield the rows that share each pattern of missing cells, and that pattern."""
    order, bounds = sort_by_pattern(missing)
    return ((order[first:end], missing[order[first]]) for first, end in pairwise(bounds))
