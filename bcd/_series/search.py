"""What is tried for a series. The steps are those of Auto's search; gains are in deviance."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from .._common.candidate import Candidate, Pass, Trim, penalty_rate
from .._common.errors import DegenerateFitError
from .._search.auto import AutoSearch
from .._search.evaluator import DEGENERATE, Evaluator
from .._search.plan import CHANCE_GAIN, GOALS, Plan

UNLINKED = 2.0  # an unweighted penalty that leaves A or Θ without links
_WEIGHTED_UNLINKED = 64.0
_RANGE = 1e-5, 16
_CLOSE = 0.05  # a form that is no further behind may yet win, once its λ1 is tuned
_ROWS_FOR_LEAST_SQUARES = 10  # for each predictor
_TALL = 3  # rows for each predictor, past which λ1 starts lower; at the usual one no lag would gain
_NEGLIGIBLE = 0.002
# Of the usual λ1 and λ2, for the pass from which a graph learns its weights. No link that it misses
# can come back.
_FIRST_PASS = 0.7


class SeriesSearch(AutoSearch):
    """A local search along some of λ1 and λ2, for a series of `n_rows` windows."""

    def __init__(
        self,
        evaluator: Evaluator,
        goal: str,
        axes: Sequence[str],
        lags: Sequence[int],
        shape: tuple[float, int],
        least_lambda2: float = 0,
    ) -> None:
        self._n_rows, q = shape
        lowest = {"lambda1": _RANGE[0], "lambda2": max(_RANGE[0], least_lambda2)}
        plan = Plan(
            goal=GOALS[goal],
            p=q,
            is_sampled=evaluator.n_replicates == 1,
            depth=evaluator.n_replicates,
            negligible=max(_NEGLIGIBLE, CHANCE_GAIN / (q * self._n_rows)) * (goal == "predict"),
            separate_start=None,
            shared_starts=(),
            ranges={axis: (lowest[axis], _RANGE[1]) for axis in axes},
            rival_penalty=None,
            first_trims=(Trim(),),
            most_factors=0,
            lags=tuple(lags),
        )
        super().__init__(evaluator, plan, Candidate(()))
        self._first_lambda2 = max(min(self._rate(q), 0.5), least_lambda2)
        self._budget = math.inf  # the price of operations is enough to stop a walk

    def _rate(self, n_columns: int) -> float:
        return penalty_rate(max(n_columns, 2), self._n_rows)

    def _first(self, form: str, n_lags: int, lambda2: float) -> Candidate:
        width = n_lags * self._plan.p
        share = min(math.sqrt(_TALL * width / self._n_rows), 1)
        share = max(share, self._plan.goal.least_lambda1_share)
        lambda1 = min(2 * share * self._rate(width), 1)
        return Candidate((Pass("two-step", None, lambda1, lambda2),), n_lags=n_lags, form=form)

    def propose_effects(self, forms: Sequence[str]) -> Iterator[Candidate]:
        """Yield the best form, lags and λ1 for a forecast; and if asked again, the next best.

        Θ has no bearing on a forecast, and stays diagonal.
        """
        leaders: list[Candidate] = []
        for form in forms:
            starts = [self._first(form, n_lags, UNLINKED) for n_lags in self._plan.lags]
            self._score_in_full(starts[0].with_last(lambda1=UNLINKED))
            leaders.append(self._best_of(starts, leaders))
        leader, *others = sorted(leaders, key=lambda leader: -self.gain(leader, leaders[0]))
        best = self._develop_effects(leader)
        for other in others:
            if self.gain(leader, other) < _CLOSE:
                best = self._better(best, self._develop_effects(other))
        if best.last.lambda1:
            self._reweight(self._tune(best))
        while True:  # until `_winner` raises
            yield (best := self._winner())
            self._evaluator.rule_out(best, DEGENERATE)
            if 0 < best.last.lambda1 < UNLINKED:  # a sparser A may be stable, and nearly as good
                self.try_rival(self._moved(best, "lambda1", 1), self._winner())

    def _winner(self) -> Candidate:
        if (result := self._evaluator.best(self._depth)) is None:
            raise DegenerateFitError("Every model that was tried fits some measure exactly.")
        return result.candidate

    def _best_of(self, starts: Sequence[Candidate], leaders: Sequence[Candidate] = ()) -> Candidate:
        """Score candidates with more and more lags.

        A season may lie past lags that add nothing. So it gives up only where the predictors
        outnumber the rows, and then once it gains nothing or is far behind one of the `leaders`.
        """
        best = self._score_in_full(starts[0])
        for last, rival in pairwise(starts):
            is_behind = any(self.gain(leader, best) > _CLOSE for leader in leaders)
            if (is_behind or best != last) and self._count_predictors(rival) > self._n_rows:
                break
            best = self._better(best, self.try_rival(rival, best))
        return best

    def _count_predictors(self, candidate: Candidate) -> int:
        return (candidate.n_lags or 1) * self._plan.p

    def _develop_effects(self, start: Candidate) -> Candidate:
        return self._walk_lags(self._try_least_squares(self._tune(start)))

    def _try_least_squares(self, best: Candidate) -> Candidate:
        """Try λ1 = 0, which a walk would not reach if small penalties all score alike."""
        if self._n_rows <= _ROWS_FOR_LEAST_SQUARES * self._count_predictors(best):
            return best
        return self._better(best, self.try_rival(best.with_last(lambda1=0), best))

    def choose_links(self, effects: Candidate) -> Candidate:
        """Try λ2, for a candidate whose A is settled."""
        best = self._tune(self._score_in_full(effects.with_last(lambda2=self._first_lambda2)))
        self.try_rival(effects, best)
        return self._winner()

    def choose_graph(self, form: str) -> Candidate:
        """Try the lags, and both penalties of two passes with a weight for each link."""
        firsts = (self._first(form, n_lags, self._first_lambda2) for n_lags in self._plan.lags)
        starts = [self._reweighted(first.scaled(_FIRST_PASS), "entry") for first in firsts]
        best = self._tune(self._best_of(starts))
        best = self._better(best, self._tune(self._score_in_full(best.then(best.last))))
        for axis in self._plan.ranges:  # no link at all is a rival, wherever the walks ended
            unlinked = best.with_last(**{axis: _WEIGHTED_UNLINKED})
            best = self._better(best, self.try_rival(unlinked, best))
        return self._winner()
