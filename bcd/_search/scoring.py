"""From a trial's fits in a layer to its score, its count of non-zeros and its cost there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._common.arrays import Floats
from .._parallel.threads import map_on_threads
from .._solver.passes import share_fitted
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem
from .._solver.solution import Solution
from .criteria import Loss, count_parameters
from .factors import Blends, HeldOutNoise
from .fitting import Fitted
from .folds import Fold
from .layers import Layer
from .record import DEGENERATE, SATURATED, Trial


@dataclass(frozen=True)
class Scoring:
    """How candidates are fitted and scored. Reweighting and factors need one fold to a layer."""

    folds: Sequence[Fold]
    layers: Sequence[Layer]
    rough: bool  # at a looser tolerance than the final fit
    keep_fits: bool = False  # to learn weights from, and for EM to start from
    loss: Loss = field(default_factory=Loss)  # with factors; without, each fold has its criterion
    blends: Blends = field(default_factory=Blends)
    # What is added to a score, once the trial has the count and the cost of that layer.
    price: Callable[[Trial], float] = lambda _: 0

    def record(self, fitted: Sequence[Fitted], n_threads: int) -> None:
        """Add each layer to its trial, whose next it must be."""
        blended = [own for own in fitted if own.trial.usable and own.trial.recipe.trim.n_factors]
        scores = dict(zip(map(id, blended), self._with_factors(blended, n_threads), strict=True))
        for own in fitted:
            trial, coverage = own.trial, self.layers[own.layer].coverage
            count: float
            if trial.recipe.trim.n_factors:
                score, count = (
                    scores.get(id(own), np.nan),
                    sum(map(count_parameters, own.solutions)),
                )
            else:
                score, count = self._without_factors(own)
            if trial.usable and np.isnan(score):
                trial.report(SATURATED)
            trial.counts.append(count / coverage)
            self._record_cost(own)
            trial.scores.append(score / coverage + self.price(trial))
            if self.keep_fits and trial.usable:
                trial.fits.append([_lightened(fit, own) for fit in own.solutions])

    def _without_factors(self, fitted: Fitted) -> tuple[float, float]:
        score = count = 0.0
        for part, fit in zip(self.layers[fitted.layer].parts, fitted.fits, strict=True):
            if not isinstance(fit, Solution):
                return np.nan, np.nan
            fold = self.folds[part.fold]
            try:
                own = fold.criterion(fit, fitted.problems[part.fold][0])
            except np.linalg.LinAlgError:  # rows with holes need the fit's inverse
                fitted.trial.report(DEGENERATE)
                return np.nan, np.nan
            score, count = score + fold.weight * own[0], count + own[1]
        return score, count

    def _with_factors(self, fitted: Sequence[Fitted], n_threads: int) -> list[float]:
        """The new layers of a trial share one blend: the best on all the layers that it has."""

        def observe(own: Fitted) -> tuple[Trial, float, HeldOutNoise, Floats]:
            ((number, (_, trimmed)),) = own.problems.items()
            assert trimmed is not None
            noise = HeldOutNoise(self.folds[number], trimmed, own.solutions, self.loss)
            return own.trial, self.folds[number].weight, noise, noise.deviances(self.blends)

        def score(observation: tuple[Trial, float, HeldOutNoise, Floats]) -> float:
            trial, weight, noise, _ = observation
            return weight * noise.score(trial.blend)

        observed = map_on_threads(observe, fitted, n_threads)
        for trial, weight, _, deviances in observed:
            trial.blend_deviances = total = trial.blend_deviances + weight * deviances
            trial.blend = self.blends.best(total)
        return map_on_threads(score, observed, n_threads)

    def _record_cost(self, fitted: Fitted) -> None:
        trial, layer = fitted.trial, self.layers[fitted.layer]
        operations = sum(
            fit.n_operations * _piece_ratio(fitted.problems[part.fold][0], fit)
            for part, fit in zip(layer.parts, fitted.fits, strict=True)
            if isinstance(fit, Solution)
        )
        trial.operations.append(operations / layer.coverage)
        earlier = sum(
            share_fitted(self.folds[0].problem, following) * source.operations[fitted.layer]
            for source, following in zip(trial.sources, trial.recipe.passes[1:], strict=True)
        )
        certifying = PENALTIES[trial.recipe.last.penalty].certifying_cost
        trial.costs.append(earlier + certifying * trial.operations[-1])


def _piece_ratio(problem: Problem, fit: Solution) -> float:
    """A column of a whole group takes about this many times as long as one of a piece."""
    layout = problem.layout
    return max(layout.sizes[layout.groups[fit.first]] / (fit.end - fit.first), 1)


def _lightened(fit: Solution, fitted: Fitted) -> Solution:
    """Only EM needs A, which is large under the convex penalty."""
    by_em = any(problem.incomplete for problem, _ in fitted.problems.values())
    return fit if by_em else replace(fit, coef_rows=fit.link_rows)
