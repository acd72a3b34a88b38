"""Rows that are the same beyond chance, as after a join or a resample.

A fold that trained on one and held out its repeat would reward a fit for learning rows by heart.
"""

import numpy as np
import pandas as pd

from .._common.arrays import Ints
from .._model.fingerprint import hash_rows
from .._solver.sample import Sample

_CHANCE = 0.01  # of a row's meeting its like among the others, if the columns were independent
_FEWEST_SOURCES = 10  # with fewer different rows, they are the levels of a discrete table
_MOST_COLUMNS = 256  # to judge that chance by


def number_sources(sample: Sample) -> Ints:
    """Return a number for each row that counts, rising from 0, which its repeats share."""
    rows, first = np.arange(len(sample.counted)), sample.values[sample.counted, sample.order[0]]
    if pd.Index(first).is_unique:
        return rows
    kinds = pd.factorize(np.concatenate([hash_rows(values) for values, _ in sample.chunks()]))[0]
    firsts = np.unique(kinds, return_index=True)[1]
    if not _FEWEST_SOURCES <= len(firsts) < len(rows):
        return rows
    chances = np.full(len(firsts), float(len(firsts)))
    for column in sample.order[:: 1 + len(sample.order) // _MOST_COLUMNS]:
        cells = sample.values[sample.counted[firsts], column]
        codes = pd.factorize(cells, use_na_sentinel=False)[0]
        chances *= (np.bincount(codes)[codes] - 1) / (len(firsts) - 1)
    return np.asarray(pd.factorize(np.where(chances[kinds] < _CHANCE, firsts[kinds], rows))[0])
