"""What is known of the candidates tried, and the table of it that users see."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from .._model.record import results_frame
from .._solver.passes import Recipe
from .._solver.problem import Stopping
from .._solver.solution import NoSolution, Solution, TooDense
from .factors import Blend

# From best to worst; over several folds the worst one stands.
STATUSES = OK, NOT_CONVERGED, TOO_SLOW, TOO_DENSE, SATURATED, DEGENERATE = (
    "ok",
    "not converged",
    "too slow",
    "too dense",
    "saturated",
    "degenerate",
)


@dataclass(eq=False)
class Trial:
    """A candidate. The lists have an entry for each layer so far, as if for all columns."""

    recipe: Recipe
    source: "Trial | None"  # that of the pass before, from whose fits it has its weights
    stopping: Stopping
    scores: list[float] = field(default_factory=list)
    counts: list[float] = field(default_factory=list)  # of non-zeros
    operations: list[float] = field(default_factory=list)  # of its last pass alone
    costs: list[float] = field(default_factory=list)  # the operations of all, on the whole table
    fits: list[list[Solution]] = field(default_factory=list)  # in parts; only if they are kept
    status: str = OK
    violation: float = 0
    blend: Blend = field(default_factory=Blend)
    blend_deviances: Floats | float = 0  # of every blend, summed over the layers

    @property
    def usable(self) -> bool:
        return self.status in (OK, NOT_CONVERGED)

    @property
    def sources(self) -> list["Trial"]:
        """Those of all its earlier passes, in order."""
        return [*self.source.sources, self.source] if self.source else []

    def report(self, status: str) -> None:
        self.status = max(self.status, status, key=STATUSES.index)

    def report_failure(self, failure: NoSolution) -> None:
        self.report(TOO_DENSE if isinstance(failure, TooDense) else DEGENERATE)

    def estimate(self, leader: "Trial") -> float:
        """The mean of all layers, taking those that it lacks to be as far from the leader's."""
        own, theirs = self.scores, leader.scores
        if len(own) == len(theirs):
            return sum(own) / len(own)
        return sum(theirs) / len(theirs) + (sum(own) - sum(theirs[: len(own)])) / len(own)


def leader_of(trials: Iterable[Trial]) -> Trial:
    """The best of the usable ones that have the most layers."""
    usable = (trial for trial in trials if trial.usable)
    return min(usable, key=lambda trial: (-len(trial.scores), sum(trial.scores)))


def tabulate(trials: Sequence[Trial], with_recipes: bool) -> pd.DataFrame:
    """`search_results_`: with recipes in the order tried, and else from the top of the grid."""
    leader, rows = leader_of(trials), []
    if not with_recipes:
        trials = sorted(trials, key=lambda trial: trial.recipe.last, reverse=True)
    for trial in trials:
        last, stopping = trial.recipe.last, trial.stopping
        row = {
            "lambda1": last.lambda1,
            "lambda2": last.lambda2,
            "score": trial.estimate(leader) if trial.usable else np.nan,
            "n_nonzero": sum(trial.counts) / len(trial.counts),
            "status": trial.status,
            "n_folds": len(trial.scores),
            "tol": max(stopping.tol, 0 if stopping.certify else trial.violation),
        }
        recipe = {
            "penalty": last.penalty,
            "reweighting": last.reweighting,
            "n_passes": len(trial.recipe.passes),
            "n_factors": trial.recipe.trim.n_factors,
            **trial.blend._asdict(),
            "n_operations": sum(trial.costs) / len(trial.costs),
        }
        rows.append(row | recipe if with_recipes else row)
    return results_frame({name: [row[name] for row in rows] for name in rows[0]})
