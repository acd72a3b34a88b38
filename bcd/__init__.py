"""Sparse inverse covariance estimation for variables in ordered groups."""

from . import baselines, datasets, metrics, plot
from ._errors import DegenerateFitError
from ._estimator import BlockCholesky
from ._graphical_lasso import graphical_lasso
from ._load import load
from ._selection import BlockCholeskyCV, BlockCholeskyIC

__all__ = [
    "BlockCholesky",
    "BlockCholeskyCV",
    "BlockCholeskyIC",
    "DegenerateFitError",
    "baselines",
    "datasets",
    "graphical_lasso",
    "load",
    "metrics",
    "plot",
]
