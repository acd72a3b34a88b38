"""The results of the candidates tried so far. It knows nothing of how they are fitted or scored.

A score is the mean over *replicates*, each of which estimates it for the cost of one fit or less.
So a poor candidate can be dropped after one or two. Its *depth* is how many it has had.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import pandas as pd

from .._common.arrays import Floats
from .._common.candidate import NO_BLEND, Blend, Candidate
from .._model.model import results_frame

# From best to worst. Over several replicates, the worst stands.
STATUSES = OK, NOT_CONVERGED, TOO_SLOW, TOO_DENSE, SATURATED, DEGENERATE = (
    *("ok", "not converged", "too slow", "too dense", "saturated", "degenerate"),
)
UNSCORED = "not scored"  # as the rows were too few to hold any out


@dataclass(frozen=True)
class Result:
    """What is known of a candidate. A tuple has a number for each replicate, for all columns."""

    candidate: Candidate
    scores: tuple[float, ...] = ()  # lower is better; they mean nothing unless it is usable
    counts: tuple[float, ...] = ()  # of non-zeros
    operations: tuple[float, ...] = ()  # that the solver took in the last pass
    costs: tuple[float, ...] = ()  # the operations that its final fit would take
    spent: float = 0  # the operations that scoring it has really taken
    status: str = OK
    tol: float = 0  # at which it was fitted
    blend: Blend = NO_BLEND
    blend_deviances: Floats | None = None  # of each ρ and c, summed over the replicates

    @property
    def usable(self) -> bool:
        return self.status in (OK, NOT_CONVERGED)

    @property
    def depth(self) -> int:
        return len(self.scores)

    def with_status(self, *statuses: str) -> "Result":
        """Return the result with the worst of its status and these."""
        return replace(self, status=max(self.status, *statuses, OK, key=STATUSES.index))

    def estimate(self, leader: "Result") -> float:
        """Return the mean score, taking any replicates it lacks to be as far from the leader's."""
        if self.depth == leader.depth:
            return fmean(self.scores)
        return fmean(leader.scores) + fmean(self.scores) - fmean(leader.scores[: self.depth])


def results_table(results: Iterable[Result], leader: Result) -> pd.DataFrame:
    """Return a row for each result, with its score beside the leader's."""
    rows = [
        {
            "lambda1": result.candidate.last.lambda1,
            "lambda2": result.candidate.last.lambda2,
            "score": result.estimate(leader) if result.usable else math.nan,
            "n_nonzero": fmean(result.counts),
            "status": result.status,
            "n_folds": result.depth,
            "tol": result.tol,
            "penalty": result.candidate.last.penalty,
            "reweighting": result.candidate.last.reweighting,
            "n_passes": len(result.candidate.passes),
            "n_factors": result.candidate.trim.n_factors,
            **result.blend._asdict(),
            "n_operations": fmean(result.costs),
            "n_lags": result.candidate.n_lags if result.candidate.is_shared else math.nan,
        }
        for result in results
    ]
    return results_frame({name: [row[name] for row in rows] for name in rows[0]})


# Takes some results to a depth, within a budget of operations. It may read all that are known.
Extend = Callable[[Sequence[Result], int, float, Mapping[Candidate, Result]], Iterable[Result]]


class Evaluator:
    """A search's record of results. It calls `extend` for those that are not yet known.

    If `passes_compete`, a candidate's earlier passes are candidates too, and may win.
    """

    def __init__(self, extend: Extend, n_replicates: int, passes_compete: bool = True) -> None:
        self._extend, self._passes_compete = extend, passes_compete
        self.n_replicates = n_replicates
        self.results: dict[Candidate, Result] = {}  # in the order first asked for

    def evaluate(
        self, candidates: Sequence[Candidate], depth: int, budget: float = math.inf
    ) -> list[Result]:
        """Return each candidate's result, to this depth at least unless it is not usable.

        One that would cost more than `budget` is too slow. Earlier passes that compete are
        evaluated first, and if one of those fails, its result is returned instead.
        """
        depth = min(depth, self.n_replicates)
        candidates = [self._admit(candidate, depth, budget) for candidate in candidates]
        results = [self.results[candidate] for candidate in dict.fromkeys(candidates)]
        lacking = [result for result in results if result.usable and result.depth < depth]
        for result in self._extend(lacking, depth, budget, self.results) if lacking else ():
            is_slow = result.usable and fmean(result.costs) > budget
            self.results[result.candidate] = result.with_status(TOO_SLOW if is_slow else OK)
        return [self.results[candidate] for candidate in candidates]

    def best(self, depth: int) -> Result | None:
        """Return the first result with the lowest score, once that has this depth."""
        while usable := self.usable():
            leader = self._leader()
            best = min(usable, key=lambda result: result.estimate(leader))
            if best.depth >= min(depth, self.n_replicates):
                return best
            self.evaluate([best.candidate], 2 if best.depth == 1 else depth)
        return None

    def spent(self) -> float:
        """Return the solver's operations in the whole search so far."""
        return sum(result.spent for result in self.results.values())

    def usable(self) -> list[Result]:
        return [result for result in self.results.values() if result.usable]

    def rule_out(self, candidate: Candidate, status: str) -> None:
        self.results[candidate] = self.results[candidate].with_status(status)

    def table(self) -> pd.DataFrame:
        """Return Auto's `search_results_`."""
        return results_table(self.results.values(), self._leader())

    def _leader(self) -> Result:
        """Return the best of the deepest results."""
        return min(self.usable(), key=lambda result: (-result.depth, sum(result.scores)))

    def _admit(self, candidate: Candidate, depth: int, budget: float) -> Candidate:
        """Give the candidate an entry, or return the earlier pass that has failed."""
        if self._passes_compete and len(candidate.passes) > 1:
            (source,) = self.evaluate([candidate.earlier], depth, budget)
            if not source.usable:
                if candidate in self.results:
                    self.rule_out(candidate, source.status)
                return source.candidate
        self.results.setdefault(candidate, Result(candidate))
        return candidate
