"""The estimator that chooses its penalties by cross-validation."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inputs.arguments import check_choice, check_grid
from .._inputs.groups import GroupsArgument
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._search.advice import warn_if_empty
from .._search.choice import choose
from .._search.folds import make_fold, split_rows
from .base import Estimator
from .steps import build_model, pose_table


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

    The other parameters are those of `BlockCholesky`.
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
        self.bandwidth = bandwidth
        self.weights = weights
        self.assume_centered = assume_centered
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Fit to a table with one observation a row. `y` goes to the splitter alone."""
        check_choice(self.scoring, "scoring", ("likelihood", "forecast"))
        grids = check_grid(self.lambda1s, "lambda1s"), check_grid(self.lambda2s, "lambda2s")
        posed, values = pose_table(X, self.get_params(deep=False))
        problem, order = posed.problem, posed.grouping.order
        forecast = self.scoring == "forecast"
        if forecast and np.array_equal(problem.since, problem.until):
            raise ValueError(
                "scoring='forecast' scores each group given earlier ones, so it needs at least "
                "two groups and a bandwidth above 0."
            )
        splits = split_rows(self.cv, values, y)
        with limit_blas(count_threads(self.n_jobs)):
            folds = [make_fold(problem, values, order, *split, forecast) for split in splits]

        def negligible(score: float) -> float:
            """Either way, this share of each column's variance is lost in the folds' noise."""
            share = min(2e-3, 2 / len(values))
            return share * (score if forecast else len(order) / 2)

        choice = choose(problem, folds, grids, negligible, self.n_jobs, self.verbose)
        warn_if_empty(choice.fit, problem, (grids[0] is None, grids[1] is None))
        self._fitted = build_model(choice.fit, posed, choice.penalties, choice.results)
        self._splits = splits
        return self

    @property
    def search_results_(self) -> pd.DataFrame:
        """Every point tried: lambda1, lambda2, score, n_nonzero, status, n_folds and tol."""
        return self._model.search_results

    def _saved_params(self) -> dict[str, Any]:
        params = super()._saved_params()
        if not (self.cv is None or isinstance(self.cv, Integral | list)):
            # A splitter is code, which a saved file never holds; its folds are data.
            params["cv"] = getattr(self, "_splits", None)
        return params
