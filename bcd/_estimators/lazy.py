"""Keeps notebooks from building the matrices that are made on first use."""

import copy
from typing import Any

from sklearn.base import BaseEstimator

_BUILT_ON_USE = {"precision_", "covariance_", "sparse_precision_", "coef_", "noise_precision_"}
_BUILT_ON_USE |= {"log_det_", "precision_operator_", "covariance_operator_"}


class LazyEstimator(BaseEstimator):
    """scikit-learn reads every attribute, both for `dir` and to show an estimator as HTML."""

    def __dir__(self) -> list[str]:
        names = object.__dir__(self)
        shows_matrices = hasattr(self, "n_features_in_") and not hasattr(self, "_on_show")
        return [
            name
            for name in names
            if (shows_matrices if name in _BUILT_ON_USE else hasattr(self, name))
        ]

    if hasattr(BaseEstimator, "_get_fitted_attr_html"):

        def _get_fitted_attr_html(self, *args: Any, **kwargs: Any) -> Any:
            twin = copy.copy(self)
            twin._on_show = True
            return BaseEstimator._get_fitted_attr_html(twin, *args, **kwargs)
