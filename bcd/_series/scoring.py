"""The scores of a series' candidates: on rows that come after the training rows, or by EBIC."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import betaln

from .._common.arrays import Floats, Ints, Mask
from .._common.candidate import Candidate, Pass
from .._kernels import solver
from .._search.evaluator import SATURATED, Evaluator, Result
from .._search.experiment import status_of
from .._search.plan import GOALS
from .._search.scoring import SATURATION
from .._solver.layout import Batch
from .._solver.solution import Solution
from .._solver.workers import Progress
from .regression import Regression
from .search import UNLINKED
from .training import Training

_LEAST_ERROR = 1e-6  # in deviations; a measure that is forecast exactly must not outweigh the rest
# In deviance, as in `_search/prices.py`: for an operation, and for each doubling of the lags.
_OPERATION_PRICE, _LAG_PRICE = 3e-12, 0.003
# A cointegrating relation does little for each measure's next value, but much for later ones.
# So its gain in the likelihood counts too, up to this deviance, and this over the held-out cells.
_MOST_FOR_RELATIONS, _CHANCE_FOR_RELATIONS = 0.04, 8
_GROSS_ERROR = 5  # times the mean absolute one; a larger error is squared as if it were this
_GAMMA = 0.5  # EBIC's; at 1, a hundred rows of fifty measures would give an empty graph


@dataclass(frozen=True)
class Fold:
    """Training windows, and the later ones that are held out."""

    training: Training
    held_out: Ints  # the rows at which those end
    penalty_ratio: float = 1  # it is fitted at this many times a candidate's penalties
    # The last result of `variables`, which the next candidate often shares, with its regression.
    _latest: list[tuple[Regression, Floats]] = field(default_factory=list, init=False)

    def rated_against(self, searched: Training) -> "Fold":
        """Return the fold, for candidates whose penalties are meant for the `searched` windows."""
        return replace(self, penalty_ratio=math.sqrt(len(searched.ends) / len(self.training.ends)))

    def scaled(self, candidate: Candidate) -> Candidate:
        """Return the candidate with this fold's penalties. One that allows no link stays so."""

        def scale(penalty: float) -> float:
            return penalty if penalty == UNLINKED else self.penalty_ratio * penalty

        passes = (Pass(*step[:2], *map(scale, step.penalties)) for step in candidate.passes)
        return candidate._replace(passes=tuple(passes))

    @cached_property
    def is_scored(self) -> Mask:
        """Which held-out cells were observed, as was their measure's last value."""
        missing = self.training.runs.is_missing
        return ~(missing[self.held_out] | missing[self.held_out - self.training.lags[0]])

    def variables(self, candidate: Candidate) -> Floats:
        """Return the held-out windows in the units of a candidate's design, by columns."""
        training, regression = self.training, self.training.pose(candidate)[0]
        if self._latest and self._latest[0][0] is regression:
            return self._latest[0][1]
        back, problem = np.append(0, training.lags[: regression.depth]), regression.problem
        chunk = training.filled[self.held_out[:, None] - back]
        if regression.form.has_unit_means:
            chunk -= training.unit_means.means[training.runs.units[self.held_out], None]
        else:
            chunk -= regression.windows.centres[:, : len(back)]
        rows = regression.as_rows(chunk).T[problem.layout.columns]
        self._latest[:] = [(regression, np.divide(rows, problem.design.scale[:, None], order="C"))]
        return self._latest[0][1]


# The sum of some targets' scores, from their fits to a fold. Lower is better.
Criterion = Callable[[Fold, Candidate, Sequence[Solution]], float]


def forecast_error(fold: Fold, candidate: Candidate, parts: Sequence[Solution]) -> float:
    """Score A by the mean of two logarithms: of each measure's MAE, and of its RMSE.

    The first alone would favour the last value for ratings, which often repeat exactly.
    """
    variables, total = fold.variables(candidate), 0.0
    regression = fold.training.pose(candidate)[0]
    for part in parts:
        errors = solver.held_out_noise(part.coef_rows, part.theta_rows, part.first, variables)[0]
        is_scored = fold.is_scored.T[part.first - regression.targets.first :][: part.size]
        sizes, counts = np.abs(errors) * is_scored, is_scored.sum(axis=1).clip(1)
        means = sizes.sum(axis=1) / counts
        squares = np.sum(np.minimum(sizes, _GROSS_ERROR * means[:, None]) ** 2, axis=1) / counts
        means = np.sqrt(means * np.sqrt(squares))
        scale = regression.problem.design.scale[part.first : part.end]
        total += np.log(means * scale + _LEAST_ERROR).sum()
    most = _MOST_FOR_RELATIONS + _CHANCE_FOR_RELATIONS / fold.is_scored.size
    gain = min(fold.training.gain_of_relations, most) * regression.form.has_relations
    return total - gain * sum(part.size for part in parts) / 2


def likelihood(fold: Fold, candidate: Candidate, parts: Sequence[Solution]) -> float:
    """Score Θ by the negative log-likelihood, with the noise at its best common scale."""
    variables, total = fold.variables(candidate), 0.0
    scale = fold.training.pose(candidate)[0].problem.design.scale
    for part in parts:
        squares = solver.held_out_noise(part.coef_rows, part.theta_rows, part.first, variables)[1]
        distance = GOALS["predict"].loss.capped(squares.sum(axis=0), part.size).mean()
        total += part.size * np.log(distance / part.size + _LEAST_ERROR) / 2 - part.log_det / 2
        total += np.log(scale[part.first : part.end]).sum()
    return total


def information(fold: Fold, candidate: Candidate, parts: Sequence[Solution]) -> float:
    """Score a graph by half of EBIC over the number of rows, or NaN if it all but interpolates.

    Its prior counts the graphs with as many links, so a link costs less where there are many.
    """
    regression, total = fold.training.pose(candidate)[0], 0.0
    design, n_predictors = regression.problem.design, regression.targets.first
    for part in parts:
        if part.link_rows.counts.max() >= SATURATION * design.rank:
            return math.nan
        found = np.array([len(part.link_rows.data), (len(part.theta_rows.data) - part.size) / 2])
        possible = part.size * np.array([n_predictors, (part.size - 1) / 2])
        log_graphs = -np.sum(np.log1p(possible) + betaln(possible - found + 1, found + 1))
        price = found.sum() * math.log(design.n_samples) + 2 * _GAMMA * log_graphs
        total += part.trace - part.log_det + 2 * np.log(design.scale[part.first : part.end]).sum()
        total += price / design.n_samples
    return total / 2


@dataclass(frozen=True)
class Experiment:
    """How candidates are fitted and scored: on each fold, for a sample of the targets."""

    folds: Sequence[Fold]
    criterion: Criterion
    sample: Callable[[Batch], list[Batch]]  # of the batch with all the targets
    progress: Progress

    def evaluator(self) -> Evaluator:
        # The likelihood chooses only Θ. An earlier pass has another A, which may even explode.
        return Evaluator(self._extend, len(self.folds), self.criterion is not likelihood)

    def _extend(self, results: Sequence[Result], depth: int, *_: object) -> list[Result]:
        extended = []
        for result in results:
            for fold in self.folds[result.depth : depth]:
                result = self._measure(result, fold)
                self.progress.update()
            extended.append(result)
        return extended

    def _measure(self, result: Result, fold: Fold) -> Result:
        """Add one fold to a result."""
        candidate, training = result.candidate, fold.training
        targets = training.pose(candidate)[0].targets
        fitted = training.fit(fold.scaled(candidate), batches := self.sample(targets))
        result, parts = result.with_status(status_of(fitted)), fitted.solutions
        coverage = sum(batch.size for batch in batches) / targets.size
        spent = sum(part.n_operations for part in parts)
        count, cost = sum(part.n_parameters for part in parts) / coverage, spent / coverage
        score = self.criterion(fold, candidate, parts) / coverage if result.usable else math.nan
        if result.usable and not math.isfinite(score):
            result = result.with_status(SATURATED)
        price = _OPERATION_PRICE * cost + _LAG_PRICE * math.log2(candidate.n_lags or 1)
        return replace(
            result,
            spent=result.spent + spent,
            scores=(*result.scores, score + price * targets.size / 2),
            counts=(*result.counts, count),
            operations=(*result.operations, cost),
            costs=(*result.costs, cost),
        )
