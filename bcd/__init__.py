"""Sparse inverse covariance estimation for variables in ordered groups."""

from . import baselines, datasets, metrics, plot
from ._common.errors import DegenerateFitError
from ._estimators.auto import BlockCholeskyAuto
from ._estimators.cv import BlockCholeskyCV
from ._estimators.fixed import BlockCholesky
from ._estimators.graphical_lasso import graphical_lasso
from ._estimators.ic import BlockCholeskyIC
from ._estimators.load import load

__all__ = [
    "BlockCholesky",
    "BlockCholeskyAuto",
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
