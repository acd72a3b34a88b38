"""Ways to cut a table up: its rows by their missing cells, and its groups into runs."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .arrays import Indices, Ints, Mask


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


def gather_groups(bounds: Ints, width: int) -> list[int]:
    """Return the cuts that gather groups into runs, each of up to `width` columns or one group."""
    cuts = [0]
    while cuts[-1] < len(bounds) - 1:
        fitting = np.searchsorted(bounds, bounds[cuts[-1]] + width, side="right") - 1
        cuts.append(max(int(fitting), cuts[-1] + 1))
    return cuts


def split_groups(bounds: Indices, width: int) -> Indices:
    """Return the bounds, with each group that is wider than `width` cut into even pieces."""
    wide = np.flatnonzero(np.diff(bounds) > width)
    spans = zip(bounds[wide], bounds[wide + 1], strict=True)
    cuts = [np.linspace(a, b, 1 - (a - b) // width).astype(bounds.dtype) for a, b in spans]
    return np.unique(np.concatenate([bounds, *cuts]))
