"""Centres and spreads of a table's columns that a few gross cells do not move. NaN is left out."""

import numpy as np
from scipy.special import ndtri

from .arrays import Floats


def quantiles(values: Floats, level: float) -> Floats:
    """Return a quantile of each column, as one of its own values; NaN if it has none.

    NumPy's `nanquantile` takes one column at a time, which is slow in a wide table.
    """
    ordered, counts = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    return ordered[(level * (counts - 1)).astype(int), np.arange(values.shape[1])]


def robust_deviations(errors: Floats, level: float = 0.9) -> Floats:
    """Return each column's standard deviation, as this quantile of its errors' sizes implies it.

    The usual median would cut away counts and skewed columns. Errors of 0 are left out, or a column
    that is mostly one value would have no spread. With no other error, the deviation is infinite.
    """
    sizes = quantiles(np.where(errors == 0, np.nan, np.abs(errors)), level)
    return np.where(np.isnan(sizes), np.inf, sizes / ndtri((1 + level) / 2))
