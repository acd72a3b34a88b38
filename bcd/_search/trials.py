"""The candidates tried so far. It has those asked for fitted and scored, and decides nothing."""

import math
from collections.abc import Sequence
from statistics import fmean

from .._solver.passes import Recipe, rough_stopping
from .._solver.workers import Progress, Workers
from .fitting import Fitter
from .record import TOO_SLOW, Trial, leader_of
from .scoring import Scoring

_FEWEST_CELLS_TO_SHARE = 20_000  # with fewer, threads in NumPy only wait for the interpreter


class Trials:
    def __init__(self, scoring: Scoring, workers: Workers, progress: Progress) -> None:
        is_small = scoring.folds[0].problem.design.rows.size < _FEWEST_CELLS_TO_SHARE
        self.scoring, self._n_threads = scoring, 1 if is_small else workers.n_threads
        self.workers = workers
        self.fitter = Fitter(scoring.folds, scoring.layers, workers, self._n_threads, progress)
        self.tried: dict[Recipe, Trial] = {}  # in the order asked for; each has a layer at least

    def run(self, recipes: Sequence[Recipe], depth: int, budget: float = math.inf) -> list[Trial]:
        """Fit the recipes, and their earlier passes, on those of the first layers that they lack.

        On return each trial has at least `depth` layers, or all there are, or is not usable. One
        that would take more than `budget` operations on the whole table is too slow.
        """
        depth = min(depth, len(self.scoring.layers))
        trials = [self._find_or_add(recipe, depth, budget) for recipe in recipes]
        lacking = {own.recipe: own for own in trials if own.usable and len(own.scores) < depth}
        if lacking:
            fitted = self.fitter.fit(list(lacking.values()), depth, budget, self.tried.values())
            self.scoring.record(fitted, self._n_threads)
        for trial in lacking.values():
            if fmean(trial.costs) > budget:
                trial.report(TOO_SLOW)
        return trials

    def best(self, depth: int) -> Trial | None:
        """The lowest score, among equals the first tried, once it has this many layers."""
        depth = min(depth, len(self.scoring.layers))
        while usable := [trial for trial in self.tried.values() if trial.usable]:
            leader = leader_of(usable)
            best = min(usable, key=lambda trial: trial.estimate(leader))
            if len(best.scores) >= depth:
                return best
            self.run([best.recipe], 2 if len(best.scores) == 1 else depth)
        return None

    def _find_or_add(self, recipe: Recipe, depth: int, budget: float) -> Trial:
        """Its earlier passes are run first. If one of those fails, that stands for it."""
        source = self.run([recipe.earlier], depth, budget)[0] if len(recipe.passes) > 1 else None
        if source is not None and not source.usable:
            self.tried.get(recipe, source).report(source.status)
            return source
        if recipe not in self.tried:
            problem = self.scoring.folds[0].problem
            rough = rough_stopping(problem, recipe.last)
            self.tried[recipe] = Trial(
                recipe, source, rough if self.scoring.rough else problem.stopping
            )
        return self.tried[recipe]
