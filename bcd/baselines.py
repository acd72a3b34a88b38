"""The four estimators that Kang, Lian and Deng compare theirs with.

Each takes its penalty `alpha`, or with None chooses it by BIC, and has `fit`, `alpha_`,
`location_`, `precision_`, `covariance_` and `forecast`.
"""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.utils.validation import check_is_fitted

from ._common.arrays import Floats
from ._common.errors import DegenerateFitError
from ._estimators.fixed import BlockCholesky
from ._estimators.ic import BlockCholeskyIC
from ._estimators.lazy import LazyEstimator
from ._estimators.preparing import prepare_table
from ._estimators.scio import choose_alpha, scio_columns, symmetrise
from ._inputs.arguments import check_n_jobs, check_number
from ._inputs.groups import resolve_groups
from ._inputs.tables import check_scales, check_table
from ._model.gaussian import Gaussian
from ._model.labelled import Labelled, LabelledGaussian
from ._parallel.threads import Team, count_threads, run_cancellable
from ._solver.design import design_from_data
from ._solver.problem import require_room_for_group

__all__ = ["CSCS", "MCD", "SCIO", "Glasso"]


class _Baseline(LazyEstimator):
    def __init__(self, alpha: float | None = None, *, n_jobs: int | None = -1) -> None:
        self.alpha = alpha
        self.n_jobs = n_jobs

    def _estimate(self, X: ArrayLike, alpha: float | None) -> tuple[LabelledGaussian, float]:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Fit to a table with one observation a row.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        y : ignored

        Returns
        -------
        self
        """
        check_n_jobs(self.n_jobs)
        alpha = None if self.alpha is None else check_number(self.alpha, "alpha")
        self._fitted, self.alpha_ = self._estimate(X, alpha)
        self.n_features_in_ = self._fitted.gaussian.p
        return self

    @property
    def location_(self) -> Floats:
        """The mean."""
        check_is_fitted(self)
        return self._fitted.gaussian.mean.copy()

    @property
    def precision_(self) -> Floats:
        """The estimate, as a dense array."""
        check_is_fitted(self)
        return self._fitted.precision

    @property
    def covariance_(self) -> Floats:
        """Its inverse."""
        check_is_fitted(self)
        return self._fitted.covariance

    def forecast(self, X_early: ArrayLike) -> Labelled:
        """The conditional mean of the other columns, as in `BlockCholesky.forecast`.

        Parameters
        ----------
        X_early : array or DataFrame

        Returns
        -------
        array or DataFrame
        """
        check_is_fitted(self)
        table = check_table(X_early, "X_early")
        return self._fitted.forecast(table, self._fitted.early_rows(table), with_std=False)[0]


class _SpecialCase(_Baseline):
    """A grouping under which only one of the two penalties has anything to act on."""

    _groups: ClassVar[str | None]
    _penalty: ClassVar[str]

    def _estimate(self, X: ArrayLike, alpha: float | None) -> tuple[LabelledGaussian, float]:
        settings: dict[str, Any] = {"penalty": self._penalty, "n_jobs": self.n_jobs}
        model: BlockCholesky | BlockCholeskyIC
        if alpha is None:
            model = BlockCholeskyIC(self._groups, **settings)
            model._fit(prepare_table(X, None, model.get_params()), as_baseline=True)
        else:
            model = BlockCholesky(self._groups, lambda1=alpha, lambda2=alpha, **settings).fit(X)
        return model._model, model.lambda2_ if self._groups is None else model.lambda1_


class Glasso(_SpecialCase):
    """The graphical lasso, with its diagonal unpenalised. It ignores the order.

    Parameters
    ----------
    alpha : float or None
        The penalty; None chooses it by BIC.
    n_jobs : int or None

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> bcd.baselines.Glasso(alpha=0.2).fit(X).precision_.shape
    (15, 15)
    """

    _groups, _penalty = None, "plain"


class MCD(_SpecialCase):
    """The modified Cholesky decomposition: a lasso of each column on all before it.

    Parameters
    ----------
    alpha : float or None
        The penalty; None chooses it by BIC.
    n_jobs : int or None

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> bcd.baselines.MCD(alpha=0.2).fit(X).precision_.shape
    (15, 15)
    """

    _groups, _penalty = "ordered", "plain"


class CSCS(_SpecialCase):
    """Convex sparse Cholesky selection (Khare, Oh, Rahman and Rajaratnam), standardised.

    Parameters
    ----------
    alpha : float or None
        The penalty; None chooses it by BIC.
    n_jobs : int or None

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> bcd.baselines.CSCS(alpha=0.2).fit(X).precision_.shape
    (15, 15)
    """

    _groups, _penalty = "ordered", "scaled"


class SCIO(_Baseline):
    """The sparse column-wise inverse operator (Liu and Luo). It ignores the order.

    At a given `alpha` the estimate is symmetric, but need not be positive definite.

    Parameters
    ----------
    alpha : float or None
        The penalty; None chooses it by BIC.
    n_jobs : int or None

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> bcd.baselines.SCIO(alpha=0.2).fit(X).precision_.shape
    (15, 15)
    """

    def _estimate(self, X: ArrayLike, alpha: float | None) -> tuple[LabelledGaussian, float]:
        table = check_table(X, min_rows=2)
        n, p = table.values.shape
        require_room_for_group(p)
        grouping = resolve_groups(None, p, table.labels)
        design = design_from_data(table.values, grouping.order, centre=True, banded=False)
        check_scales(design.scale, grouping.order, table.labels)
        rows = design.rows * design.scale[:, None]
        emp_cov = rows @ rows.T

        def solve(team: Team) -> tuple[Floats, float]:
            chosen = choose_alpha(emp_cov, n, team) if alpha is None else alpha
            columns = None if chosen is None else scio_columns(emp_cov, chosen, team)
            if chosen is None or columns is None:
                raise DegenerateFitError(
                    "SCIO found no finite estimate: the covariance is singular or badly scaled, "
                    "and the penalty too small for it. Raise alpha, or standardise the columns."
                )
            if not columns.diagonal().all():
                raise DegenerateFitError(
                    f"At alpha={chosen:g}, SCIO sets a diagonal entry to zero. Use an alpha "
                    "below 1, or standardise the columns."
                )
            return symmetrise(columns), chosen

        precision, chosen = run_cancellable(solve, count_threads(self.n_jobs))
        coef, loadings = csr_array((p, p)), np.empty((p, 0))
        gaussian = Gaussian(design.location, coef, csr_array(precision), grouping.bounds, loadings)
        return LabelledGaussian(gaussian, grouping), chosen
