"""A few hashes by which a model knows the table that it was fitted on."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints

_HASHED_ROWS = 16


class Fingerprint(NamedTuple):
    n_rows: int
    hashes: list[int]  # of rows that are spread along the table

    @classmethod
    def of(cls, values: Floats, order: Ints) -> "Fingerprint":
        """Return that of a table whose `values[:, order]` is in group order."""
        rows = values[:: -(-len(values) // _HASHED_ROWS)]
        return cls(len(values), hash_rows(rows[:, order]).tolist())

    def matches(self, rows: Floats) -> bool:
        """Return whether these are the table's rows, in any order."""
        return len(rows) == self.n_rows and set(self.hashes) <= set(hash_rows(rows).tolist())


def hash_rows(values: Floats) -> Ints:
    """Return a hash of each row. Saved models hold these, so the formula must never change."""
    bits = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)  # one NaN, and one 0
    bits += np.arange(1, values.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        bits ^= bits >> np.uint64(32)
        bits *= np.uint64(0xD6E8FEB86659FD93)
    return np.asarray(bits.sum(axis=1).view(np.int64))
