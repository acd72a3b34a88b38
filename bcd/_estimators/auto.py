"""The estimator that makes every choice from the data."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.arrays import Floats, Ints
from .._common.times import Times
from .._inputs.arguments import check_choice
from .._inputs.groups import GroupsArgument, list_some
from .._inputs.tables import check_table
from .._model.outliers import find_outliers
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._search.advice import warn_if_unsupported
from .._search.folds import split_rows, splits_that_count
from .._search.plan import GOALS, Wishes
from .._search.redundancy import split_redundant
from .._search.selection import choose_everything
from .._solver.problem import Problem
from .._solver.trimming import decompose
from .base import Estimator
from .building import build_model
from .fixed import BlockCholesky
from .preparing import prepare_table
from .refitting import fit_default


class BlockCholeskyAuto(Estimator):
    """A sparse Gaussian model of columns in ordered groups, with every choice made for you.

    It is `BlockCholesky` with its penalties, weights and common factors chosen by held-out rows.
    Where the same measures repeat, those rows also decide whether all times share one model.

    It fits missing cells at any width by filling them with draws, and its certificate is then for
    the table as filled. It sets aside columns that are constant or wholly missing.

    Parameters
    ----------
    groups : sizes, labels, mapping, "ordered" or None
        The ordered groups of the columns, as in `BlockCholesky`.
    goal : "predict" or "graph"
        "predict" serves densities, forecasts and imputation at once. "graph" keeps Ω sparse.
    factors : "auto", int or None
        The number of common factors, which are taken out of the table before the sparse fit and
        added back as a low-rank term. "auto" chooses it, zero included. None is "auto" to predict,
        and 0 for a graph or with `bandwidth` or `weights`.
    shared : "auto", bool or None
        Whether all the groups are times that have one A and Θ. Measures are matched by their place
        in the group, and a first group of another size holds covariates. `bandwidth` caps the lags.
        "auto" lets held-out rows decide. None is "auto" to predict, with three or more times and
        no `weights`, unless there are both covariates and a `bandwidth`; and otherwise False.
    robust : bool
        Treat gross cells as missing: those too far from what the rest of their row predicts, such
        as a slipped decimal point. `gross_cells_` lists them.
    cv : int, scikit-learn splitter, or iterable of (train, test)
        As in `BlockCholeskyCV`.
    missing : "em" or "error"
        Whether to fit missing cells. Despite its name, "em" fills them with draws here.
    bandwidth, weights, assume_centered, tol, max_iter, n_jobs, verbose
        As in `BlockCholesky`.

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
        factors: int | str | None = None,
        shared: bool | str | None = None,
        robust: bool = False,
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
        self.factors = factors
        self.shared = shared
        self.robust = robust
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
        goal, params = GOALS[self.goal], self.get_params(deep=False) | {"penalty": "two-step"}
        prepared = prepare_table(X, sample_weight, params, is_auto=True, derives=True)
        problem, sample, n_jobs = prepared.problem, prepared.sample, self.n_jobs
        assert sample is not None
        wishes = Wishes(goal, self._count_factors(problem), self._is_shared(problem.layout.sizes))
        if splits := split_rows(self.cv, sample, y):
            derived = split_redundant(problem, sample)[1]
            counted, table = splits_that_count(splits, sample), (problem, derived, sample)
            guess = prepared.origin and prepared.origin.guess
            choice = choose_everything(
                *table, prepared.widening, counted, wishes, n_jobs, self.verbose, guess
            )
        else:
            choice = fit_default(prepared, "two-step", n_jobs, wishes)
        model = build_model(choice, prepared)
        if self.goal == "graph":
            warn_if_unsupported(model, problem)
        self._fitted = model
        self._splits = splits
        return self

    def _is_shared(self, sizes: Ints) -> bool | None:
        """Return whether the times are to share a model, or None if the search is to choose."""
        check_choice(self.shared, "shared", (None, "auto", True, False))
        times, has_weights = Times.of(sizes), self.weights is not None
        if self.shared is None:
            # Covariates reach every time, which a bandwidth may be meant to forbid.
            is_banded = times.n_covariates and self.bandwidth is not None
            is_free = self.goal == "predict" and not (has_weights or is_banded)
            return None if is_free and times.n_times >= 3 else False
        if self.shared == "auto":
            return None if times.n_times >= 2 and not has_weights else False
        if self.shared and times.n_times < 2:
            raise ValueError(
                "shared=True needs two or more groups of equal size, with the same measures in "
                "the same order; only the first, of covariates, may differ. The groups have the "
                f"sizes {list_some(sizes.tolist())}."
            )
        if self.shared and has_weights:
            raise ValueError(
                "shared=True cannot take weights, which may differ from one time to the next."
            )
        return bool(self.shared)

    def _count_factors(self, problem: Problem) -> int | None:
        """Return the number of factors that was asked for, or None if the search is to choose."""
        factors = self.factors
        if factors is None:
            # Factors link every pair, which a bandwidth or weights may be meant to forbid.
            is_free = self.goal == "predict" and self.bandwidth is None and self.weights is None
            return None if is_free else 0
        if isinstance(factors, str) and factors == "auto":
            return None
        if not isinstance(factors, Integral) or isinstance(factors, bool) or int(factors) < 0:
            raise ValueError(
                f"factors must be 'auto', None or an integer of at least 0; got {factors!r}."
            )
        count = int(factors)
        if count:
            with limit_blas(count_threads(self.n_jobs)):
                most = decompose(problem.design.rows, count).most_factors
            if count > most:
                raise ValueError(
                    f"factors={count} is too many: X has a rank of {most + 1}, so it can have at "
                    f"most {most}."
                )
        return count

    @property
    def n_factors_(self) -> int:
        """The number of common factors, k."""
        return self._model.candidate.trim.n_factors if self._model.gaussian.has_factors else 0

    @property
    def shared_(self) -> bool:
        """Whether all the times have one A and Θ."""
        return self._model.candidate.is_shared

    @property
    def lags_(self) -> list[int] | None:
        """The lags of the shared model, in rising order; None if the groups are separate."""
        n_lags = self._model.candidate.n_lags
        return None if n_lags is None else list(range(1, n_lags + 1))

    @property
    def loadings_(self) -> Floats:
        """L, of shape (p, rank), with `covariance_` = `sparse_part_.covariance_` + L L'.

        Its first k columns are the factors. Any others put back a share of the rest of the table.
        """
        return self._model.in_user_order(self._model.gaussian.loadings)

    @property
    def sparse_part_(self) -> BlockCholesky:
        """The fitted model without its factors. Its edges are those that they do not explain."""
        model, params = self._model, self.get_params(deep=False)
        part = BlockCholesky(lambda1=self.lambda1_, lambda2=self.lambda2_, penalty=self.penalty_)
        part.set_params(**{name: params[name] for name in params.keys() & part.get_params()})
        part._fitted = model.sparse_part
        return part

    @property
    def penalty_(self) -> str:
        """The penalty chosen: "two-step", "convex" or "scaled"."""
        return self._model.candidate.last.penalty

    @property
    def reweighting_(self) -> str | None:
        """How the last weights were learned: None, "entry" or "pooled"."""
        return self._model.candidate.last.reweighting

    @property
    def constant_columns_(self) -> Ints:
        """The positions of the columns that were set aside as constant or wholly missing."""
        return np.sort(self._model.grouping.order[self._model.gaussian.aside])

    @property
    def gross_cells_(self) -> pd.DataFrame:
        """The cells that `robust` has hidden: `row`, `column`, `observed` and `expected`."""
        return self._model.list_gross_cells()

    @property
    def search_results_(self) -> pd.DataFrame:
        """As in `BlockCholeskyCV`, with the other choices and the cost of each candidate."""
        return self._model.search_results

    @property
    def validation_(self) -> pd.DataFrame:
        """For each column, how well the earlier groups forecast it in the search's held-out rows.

        It has the `group`; `r2`, which is 0 for a forecast no better than the mean; `mae`, in the
        column's unit; and the `coverage` of the 95% band. A column that no fold scored has NaN.
        """
        return self._model.skill()

    def outliers(self, X: ArrayLike) -> pd.DataFrame:
        """How unusual each new row is, and because of which cell. A NaN is left out.

        For the rows of the fit, use `bcd.cross_val_outliers`.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            A column that a DataFrame lacks is missing.

        Returns
        -------
        DataFrame with a row for each of X's
            `mahalanobis` is the squared distance, and `p_value` the chance of a larger one in a
            row like those held out in the fit. `group` is the most unusual given the earlier ones,
            for its size. `column` is that of the most unusual cell given all the others, and
            `observed` and `expected` are that cell's value and its mean given those.
        """
        rows = self._in_group_order(table := check_table(X, allow_nan=True), may_lack=True)[1]
        found = find_outliers(self._model, rows)
        return found if table.index is None else found.set_axis(table.index)

    def _describe_choice(self) -> str:
        return "chosen for a graph" if self.goal == "graph" else "chosen to predict"
