"""The estimators that choose their own penalties."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, check_cv

from ._arrays import Floats, Ints
from ._base import BaseBlockCholesky, FitsCovariance
from ._errors import DegenerateFitError, warn
from ._groups import Grouping, GroupsArgument
from ._search.axes import make_axes
from ._search.criteria import Criterion, held_out_criterion, information_criterion
from ._search.grid import explore
from ._search.redundancy import informative_columns
from ._search.search import NOT_CONVERGED, OK, Search, Trial, status_of
from ._solver.batch import Solution
from ._solver.design import Design
from ._solver.problem import Problem
from ._solver.threads import limit_blas
from ._solver.workers import count_threads, start_workers
from ._validation import check_choice, check_grid, check_integer, check_number


class _Searching(BaseBlockCholesky):
    lambda1s: ArrayLike | None
    lambda2s: ArrayLike | None

    @property
    def search_results_(self) -> pd.DataFrame:
        """Every point tried: lambda1, lambda2, score (lower is better), n_nonzero, status."""
        return self._model.search_results

    def _search(
        self,
        problem: Problem,
        grouping: Grouping,
        training: Sequence[Problem],
        criteria: Sequence[Criterion],
        grids: tuple[list[float] | None, list[float] | None],
        negligible: Callable[[float], float],
    ) -> Self:
        """Score fits to the `training` problems, then fit `problem` at the best point."""
        with limit_blas(count_threads(self.n_jobs)):
            axes = make_axes(problem, *grids)
        search = Search(training, criteria)
        with start_workers(training, self.n_jobs, self.verbose) as workers:
            explore(*axes, partial(search.evaluate, workers), negligible)

        for trial in search.ranking():
            fit = self._solve(problem, trial.lambda1, trial.lambda2, verbose=False)
            status = status_of(fit, problem)
            if isinstance(fit, Solution) and status in (OK, NOT_CONVERGED):
                if status == OK and trial.status == NOT_CONVERGED:
                    warn(
                        "The chosen penalties were scored on a fold that did not converge. "
                        "Raise max_iter.",
                        ConvergenceWarning,
                    )
                _warn_if_on_edge(trial, grids)
                penalties = trial.lambda1, trial.lambda2
                return self._adopt(fit, problem, grouping, penalties, search.results())
            # The whole table can saturate or degenerate where the parts scored did not.
            trial.score, trial.status = np.nan, status
        raise DegenerateFitError(
            "Every point of the grid is degenerate or saturated: it fits some column (almost) "
            "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
        )

    def _scored_part(
        self, design: Design, whole: Problem, grouping: Grouping
    ) -> tuple[Problem, Ints]:
        """The problem on the informative columns of `design`, and their places."""
        with limit_blas(count_threads(self.n_jobs)):
            kept = informative_columns(design, grouping.bounds)
        if len(kept) == 0:
            raise ValueError("cv gives a training fold in which every column is constant.")
        if len(kept) == len(design.scale):
            same = design is whole.design
            return whole if same else self._problem(design, grouping.sizes, whole.weights), kept
        weights = None if whole.weights is None else whole.weights[np.ix_(kept, kept)]
        sizes = np.diff(np.searchsorted(kept, grouping.bounds))
        return self._problem(design.select(kept), sizes, weights), kept

    def _grids(self) -> tuple[list[float] | None, list[float] | None]:
        return check_grid(self.lambda1s, "lambda1s"), check_grid(self.lambda2s, "lambda2s")


def _warn_if_on_edge(trial: Trial, grids: Sequence[list[float] | None]) -> None:
    chosen = {"lambda1": trial.lambda1, "lambda2": trial.lambda2}
    for (name, value), grid in zip(chosen.items(), grids, strict=True):
        if grid is not None and len(grid) > 1 and value in (grid[0], grid[-1]) and value > 0:
            edge, beyond = ("upper", "larger") if value == grid[0] else ("lower", "smaller")
            warn(
                f"The best {name}, {value:g}, is on the {edge} edge of {name}s; a {beyond} one "
                f"may be better. Extend the grid, or leave {name}s=None."
            )


class BlockCholeskyIC(_Searching, FitsCovariance):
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

    The other parameters are those of `BlockCholesky`.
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
        self.bandwidth = bandwidth
        self.weights = weights
        self.assume_centered = assume_centered
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _fit(self, problem: Problem, grouping: Grouping) -> Self:
        check_choice(self.criterion, "criterion", ("bic", "ebic"))
        gamma = check_number(self.gamma, "gamma")
        scored, _ = self._scored_part(problem.design, problem, grouping)
        criterion = information_criterion(scored.design, self.criterion == "ebic", gamma)
        # A gain below BIC's price for one parameter is not worth looking further for.
        price = np.log(problem.design.n_samples) / problem.design.n_samples
        grids = self._grids()
        return self._search(problem, grouping, [scored], [criterion], grids, lambda _: price)


class BlockCholeskyCV(_Searching):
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
        grids = self._grids()
        values, problem, grouping = self._prepare(X)
        forecast = self.scoring == "forecast"
        if forecast and np.array_equal(problem.since, problem.until):
            raise ValueError(
                "scoring='forecast' scores each group given earlier ones, so it needs at least "
                "two groups and a bandwidth above 0."
            )
        splits = self._split(values, y)
        folds = [self._fold(values, *split, problem, grouping, forecast) for split in splits]
        training, criteria = zip(*folds, strict=True)

        def negligible(score: float) -> float:
            """Either way, this share of each column's variance is lost in the folds' noise."""
            share = min(2e-3, 2 / len(values))
            return share * (score if forecast else len(grouping.order) / 2)

        self._search(problem, grouping, training, criteria, grids, negligible)
        self._splits = splits
        return self

    def _split(self, X: Floats, y: Any) -> list[tuple[Ints, Ints]]:
        cv = 5 if self.cv is None else self.cv
        if isinstance(cv, Integral):
            if check_integer(cv, "cv", 2) > len(X):
                raise ValueError(f"cv={cv} needs at least that many rows; X has {len(X)}.")
            cv = KFold(cv, shuffle=True, random_state=0)
        rows = np.arange(len(X))
        try:
            splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, y)]
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"cv could not split the rows of X ({error}). If it needs row groups, pass "
                "cv=list(splitter.split(X, groups=row_groups))."
            ) from None
        if not splits or any(len(train) < 2 or len(test) < 1 for train, test in splits):
            raise ValueError(
                "cv must give at least one fold, each with 2 or more training rows and 1 or "
                f"more test rows; X has {len(X)} rows."
            )
        if isinstance(cv, list) and max(np.append(*split).max() for split in splits) < len(X) - 1:
            warn(f"The folds listed in cv stop short of the last of the {len(X)} rows of X.")
        return splits

    def _fold(
        self, X: Floats, train: Ints, test: Ints, whole: Problem, grouping: Grouping, forecast: bool
    ) -> tuple[Problem, Criterion]:
        """Centring, scales and the pilot come from the training rows alone."""
        problem, kept = self._scored_part(self._design(X[train], grouping.order), whole, grouping)
        held_out = X[np.ix_(test, grouping.order[kept])]
        return problem, held_out_criterion(problem.design, held_out, forecast)

    def _saved_params(self) -> dict[str, Any]:
        params = super()._saved_params()
        if not (self.cv is None or isinstance(self.cv, Integral | list)):
            # A splitter is code, which a saved file never holds; its folds are data.
            params["cv"] = getattr(self, "_splits", None)
        return params
