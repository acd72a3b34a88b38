"""The estimator that makes every choice from the data."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.arrays import Ints
from .._inputs.arguments import check_choice
from .._inputs.groups import GroupsArgument
from .._search.auto import GOALS, choose_everything
from .._search.folds import make_folds, negligible_gain, split_rows
from .base import Estimator
from .building import build_model
from .posing import pose_table


class BlockCholeskyAuto(Estimator):
    """`BlockCholesky` with the penalty, the weights and both λ chosen by held-out rows.

    It fits tables with missing cells, and sets aside columns that are constant or wholly missing.

    Parameters
    ----------
    goal : "predict" or "graph"
        "predict" serves densities, forecasts and imputation at once. "graph" keeps Ω sparse.
    cv : int, scikit-learn splitter, or iterable of (train, test)
        As in `BlockCholeskyCV`.

    The other parameters are those of `BlockCholesky`.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> X[0, 3] = np.nan
    >>> model = bcd.BlockCholeskyAuto([5] * 3).fit(X)
    >>> bool(np.isnan(model.impute(X)).any())
    False
    """

    def __init__(
        self,
        groups: GroupsArgument = None,
        *,
        goal: str = "predict",
        cv: Any = 5,
        missing: str = "em",
        bandwidth: int | None = None,
        weights: ArrayLike | None = None,
        assume_centered: bool = False,
        tol: float = 1e-4,
        max_iter: int = 100,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ) -> None:
        self.groups = groups
        self.goal = goal
        self.cv = cv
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
        check_choice(self.goal, "goal", tuple(GOALS))
        goal, params = GOALS[self.goal], self.get_params(deep=False) | {"penalty": "scaled"}
        posed, sample = pose_table(X, sample_weight, params, set_aside=True)
        problem, splits = posed.problem, split_rows(self.cv, sample, y)
        folds = make_folds(problem, sample, splits, goal.loss, self.n_jobs)
        negligible = partial(negligible_gain, problem, goal.loss)
        choice = choose_everything(problem, folds, goal, negligible, self.n_jobs, self.verbose)
        self._fitted = build_model(choice, posed)
        self._splits = splits
        return self

    @property
    def penalty_(self) -> str:
        """The penalty chosen: "scaled" or "convex"."""
        return self._model.passes[-1].penalty

    @property
    def reweighting_(self) -> str | None:
        """How the last weights were learned: None, "entry" or "pooled"."""
        return self._model.passes[-1].reweighting

    @property
    def constant_columns_(self) -> Ints:
        """The positions of the columns that were set aside as constant or wholly missing."""
        return np.sort(self._model.grouping.order[self._model.factors.aside])

    @property
    def search_results_(self) -> pd.DataFrame:
        """As in `BlockCholeskyCV`, with each point's penalty, reweighting and n_passes."""
        return self._model.search_results

    def _describe_choice(self) -> str:
        return "chosen for a graph" if self.goal == "graph" else "chosen to predict"
