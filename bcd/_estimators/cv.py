"""The estimator that chooses its penalties by cross-validation."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inputs.arguments import check_choice, check_grid
from .._inputs.groups import GroupsArgument
from .._search.advice import warn_if_empty
from .._search.folds import make_folds, negligible_deviance, split_rows, splits_that_count
from .._search.loss import Loss
from .._search.redundancy import split_redundant
from .._search.selection import choose_penalties
from .base import Estimator
from .building import build_model
from .preparing import prepare_table
from .refitting import fit_default


class BlockCholeskyCV(Estimator):
    """`BlockCholesky` with the penalties chosen by cross-validation.

    Parameters
    ----------
    lambda1s, lambda2s : sequence of float or None
        As in `BlockCholeskyIC`.
    cv : int, scikit-learn splitter, or iterable of (train, test)
        An integer is that many folds, shuffled with a fixed seed so that a sorted table does no
        harm. Pass `KFold(5)` or `TimeSeriesSplit()` to hold out runs of rows instead.
    scoring : "likelihood" or "forecast"
        Held-out negative log-likelihood, or the held-out squared error of each group given the
        earlier ones, with each column in units of its standard deviation.
    groups, penalty, missing, bandwidth, weights, assume_centered, tol, max_iter, n_jobs, verbose
        As in `BlockCholesky`.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> model = bcd.BlockCholeskyCV([5] * 3, scoring="forecast").fit(X)
    >>> model.forecast(X[:2, :10]).shape
    (2, 5)
    """

    def __init__(
        self,
        groups: GroupsArgument = None,
        *,
        lambda1s: ArrayLike | None = None,
        lambda2s: ArrayLike | None = None,
        cv: Any = 5,
        scoring: str = "likelihood",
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
        self.cv = cv
        self.scoring = scoring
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
        y : array or None
            It goes to the splitter alone.
        sample_weight : array of shape (n,) or None
            Only their ratios matter. The rows then count as (Σ w)² / Σ w².

        Returns
        -------
        self
        """
        check_choice(self.scoring, "scoring", ("likelihood", "forecast"))
        grids = check_grid(self.lambda1s, "lambda1s"), check_grid(self.lambda2s, "lambda2s")
        prepared = prepare_table(X, sample_weight, self.get_params(deep=False), derives=True)
        sample = prepared.sample
        assert sample is not None
        problem, forecast = prepared.problem, self.scoring == "forecast"
        if forecast and np.array_equal(problem.layout.since, problem.layout.until):
            raise ValueError(
                "scoring='forecast' scores each group given earlier ones, so it needs at least "
                "two groups and a bandwidth above 0."
            )
        if not (splits := split_rows(self.cv, sample, y)):
            choice = fit_default(prepared, self.penalty, self.n_jobs)
            self._fitted = build_model(choice, prepared)
            return self
        loss = Loss(squared_error=1) if forecast else Loss(likelihood=1)
        folds = make_folds(problem, sample, splits_that_count(splits, sample), self.n_jobs)
        _, derived = split_redundant(problem, sample)

        def negligible(score: float) -> float:
            """Return the gain that is lost in the noise of the folds, in the units of the score."""
            return negligible_deviance(problem) * (score if forecast else len(sample.order) / 2)

        choice = choose_penalties(
            problem,
            derived,
            self.penalty,
            folds,
            loss,
            grids,
            negligible,
            self.n_jobs,
            self.verbose,
        )
        warn_if_empty(choice.fitted, grids)
        self._fitted = build_model(choice, prepared)
        self._splits = splits
        return self

    @property
    def search_results_(self) -> pd.DataFrame:
        """Every point tried: lambda1, lambda2, score, n_nonzero, status, n_folds and tol."""
        return self._model.search_results

    def _describe_choice(self) -> str:
        return f"by cross-validated {self.scoring}"
