"""Sparse inverse covariance estimation for variables in ordered groups."""

import os as _os
import sys as _sys
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._common.memory import import_in_memory as _import_module

# A broken install says so at once. But the command first gets ready for Ctrl-C, as this is slow.
if _os.path.basename(_sys.argv[0] if _sys.argv else "") not in ("bcd", "bcd.exe", "-m"):
    _import_module("._kernels", __name__)

if _TYPE_CHECKING:
    from . import baselines, datasets, metrics, plot
    from ._common.errors import DegenerateFitError
    from ._estimators.auto import BlockCholeskyAuto
    from ._estimators.comparison import compare_edges
    from ._estimators.cross_outliers import cross_val_outliers
    from ._estimators.cv import BlockCholeskyCV
    from ._estimators.fixed import BlockCholesky
    from ._estimators.graphical_lasso import graphical_lasso
    from ._estimators.ic import BlockCholeskyIC
    from ._estimators.imputer import Imputer
    from ._estimators.load import load
    from ._estimators.significance import significance
    from ._estimators.stability import stability
    from ._estimators.var import BlockCholeskyVAR
    from ._long.pivot import pivot

__all__ = [
    "BlockCholesky",
    "BlockCholeskyAuto",
    "BlockCholeskyCV",
    "BlockCholeskyIC",
    "BlockCholeskyVAR",
    "DegenerateFitError",
    "Imputer",
    "baselines",
    "compare_edges",
    "cross_val_outliers",
    "datasets",
    "graphical_lasso",
    "load",
    "metrics",
    "pivot",
    "plot",
    "significance",
    "stability",
]

# Names are imported on first use, as scikit-learn is slow to import and `bcd --help` needs none.
_HOMES = {
    "BlockCholesky": "_estimators.fixed",
    "BlockCholeskyAuto": "_estimators.auto",
    "BlockCholeskyCV": "_estimators.cv",
    "BlockCholeskyIC": "_estimators.ic",
    "BlockCholeskyVAR": "_estimators.var",
    "DegenerateFitError": "_common.errors",
    "Imputer": "_estimators.imputer",
    "compare_edges": "_estimators.comparison",
    "cross_val_outliers": "_estimators.cross_outliers",
    "graphical_lasso": "_estimators.graphical_lasso",
    "load": "_estimators.load",
    "pivot": "_long.pivot",
    "significance": "_estimators.significance",
    "stability": "_estimators.stability",
}
__version__: str


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata", __name__).version("block-cholesky")
    if name not in __all__:
        raise AttributeError(f"module 'bcd' has no attribute {name!r}")
    module = _import_module(f".{_HOMES.get(name, name)}", __name__)
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
