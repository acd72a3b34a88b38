"""Pictures of a fitted estimator. Each takes and returns a matplotlib Axes.

They need matplotlib, which is the `plot` extra.
"""

from ._effects import effects
from ._forecast import forecast
from ._matrix import matrix
from ._network import network
from ._outliers import outliers
from ._search import search

__all__ = ["effects", "forecast", "matrix", "network", "outliers", "search"]
