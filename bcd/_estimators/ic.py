"""The estimator that chooses its penalties by an information criterion."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inputs.arguments import check_choice, check_grid, check_number
from .._inputs.groups import GroupsArgument
from .._search.advice import warn_if_empty
from .._search.folds import Fold
from .._search.redundancy import split_redundant
from .._search.scoring import InformationCriterion
from .._search.selection import choose_penalties
from .base import Estimator
from .building import build_model
from .preparing import Prepared, prepare_covariance, prepare_table


class BlockCholeskyIC(Estimator):
    """`BlockCholesky` with the penalties chosen by an information criterion.

    Parameters
    ----------
    lambda1s, lambda2s : sequence of float or None
        The values to try. None starts where the fit is empty, goes on while the score falls,
        and refines around the best point.
    criterion : "bic" or "ebic"
        The paper's BIC counts the non-zeros of Ω. EBIC counts those of A and Θ, each at a
        higher price.
    gamma : float
        EBIC charges (log n + 4 gamma log p) / n for a non-zero.
    groups, penalty, missing, bandwidth, weights, assume_centered, tol, max_iter, n_jobs, verbose
        As in `BlockCholesky`.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> model = bcd.BlockCholeskyIC([5] * 3, criterion="ebic").fit(X)
    >>> model.sparse_precision_.shape
    (15, 15)
    """

    def __init__(
        self,
        groups: GroupsArgument = None,
        *,
        lambda1s: ArrayLike | None = None,
        lambda2s: ArrayLike | None = None,
        criterion: str = "bic",
        gamma: float = 0.5,
        penalty: str = "scaled",
        missing: str = "error",
        bandwidth: int | None = None,
        weights: ArrayLike | None = None,
        assume_centered: bool = False,
        tol: float = 1e-4,
        max_iter: int = 100,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ) -> None:
        self.groups = groups
        self.lambda1s = lambda1s
        self.lambda2s = lambda2s
        self.criterion = criterion
        self.gamma = gamma
        self.penalty = penalty
        self.missing = missing
        self.bandwidth = bandwidth
        self.weights = weights
        self.assume_centered = assume_centered
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to a table with one observation a row.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        y : ignored
        sample_weight : array of shape (n,) or None
            Only their ratios matter. The rows then count as (Σ w)² / Σ w².

        Returns
        -------
        self
        """
        return self._fit(prepare_table(X, sample_weight, self.get_params(deep=False), derives=True))

    def fit_covariance(self, S: ArrayLike, n_samples: float) -> Self:
        """Fit to the covariance, with divisor n, of `n_samples` rows. The mean is taken as 0.

        Parameters
        ----------
        S : array or DataFrame of shape (p, p)
        n_samples : float
            It may be an effective number, and so fractional.

        Returns
        -------
        self
        """
        return self._fit(prepare_covariance(S, n_samples, self.get_params(deep=False)))

    def _fit(self, prepared: Prepared, as_baseline: bool = False) -> Self:
        """Search and fit. A baseline is the published method alone: no copies, and no advice."""
        check_choice(self.criterion, "criterion", ("bic", "ebic"))
        criterion = InformationCriterion(
            self.criterion == "ebic", check_number(self.gamma, "gamma")
        )
        grids = check_grid(self.lambda1s, "lambda1s"), check_grid(self.lambda2s, "lambda2s")
        problem, n = prepared.problem, prepared.problem.design.n_samples
        informative, derived = split_redundant(problem, prepared.sample)
        folds, derived = [Fold(problem.select(informative))], [] if as_baseline else derived

        def negligible(_: float) -> float:
            """Return BIC's price for one parameter; a smaller gain is not worth looking for."""
            return float(np.log(n) / n)

        choice = choose_penalties(
            problem,
            derived,
            self.penalty,
            folds,
            criterion,
            grids,
            negligible,
            self.n_jobs,
            self.verbose,
        )
        if not as_baseline:
            warn_if_empty(choice.fitted, grids)
        self._fitted = build_model(choice, prepared)
        return self

    @property
    def search_results_(self) -> pd.DataFrame:
        """Every point tried: lambda1, lambda2, score, n_nonzero, status, n_folds and tol."""
        return self._model.search_results

    def _describe_choice(self) -> str:
        return f"by {self.criterion.upper()}"
