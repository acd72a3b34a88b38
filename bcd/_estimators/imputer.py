"""`impute` as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from .._common.arrays import Floats
from .auto import BlockCholeskyAuto
from .base import Estimator, require_groups


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each NaN with its mean given the rest of its row, as a step of a `Pipeline`.

    It keeps every column. One that was wholly missing in the fit is filled with 0, as
    scikit-learn's imputers do with `keep_empty_features=True`.

    Parameters
    ----------
    estimator : estimator with groups, or None
        A copy of it is fitted, with `missing="em"`. None is `BlockCholeskyAuto()`.

    Attributes
    ----------
    estimator_ : that copy

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 100, random_state=0)
    >>> X[::7, 3] = np.nan
    >>> imputer = bcd.Imputer(bcd.BlockCholesky([5] * 3))
    >>> bool(np.isnan(imputer.fit_transform(X)).any())
    False
    """

    def __init__(self, estimator: Estimator | None = None) -> None:
        self.estimator = estimator

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a copy of the estimator.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        y : array or None
            It goes to the estimator's splitter alone.
        sample_weight : array of shape (n,) or None

        Returns
        -------
        self
        """
        given = BlockCholeskyAuto() if self.estimator is None else self.estimator
        estimator = clone(require_groups(given, "estimator")).set_params(missing="em")
        estimator.fit(X, y, sample_weight=sample_weight)
        validate_data(self, X, skip_check_array=True)
        self.estimator_ = estimator
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return a copy of X without NaN.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            A DataFrame must have the columns of the fit, in their order.

        Returns
        -------
        array of shape (n, p), or a DataFrame after `set_output`
        """
        check_is_fitted(self)
        filled = self.estimator_.impute(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return np.where(np.isnan(filled), 0, filled)
