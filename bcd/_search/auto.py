"""What Auto tries, and when it stops. `start` and `finish` are the outline; their steps follow.

Each step takes the best candidate so far, evaluates a few of its neighbours, and returns the best
of them. Gains are in deviance, as in `plan.py`.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import cycle
from statistics import fmean

from .._common.candidate import Candidate, Pass
from .evaluator import Evaluator
from .plan import Plan

# The winner may take this many times the first candidate's final fit, and the spare operations
# that small tables need. Without a budget, a smooth wide table can take 35 times as long.
_WINNER_FITS, _SPARE_OPERATIONS = 4, 4e9
_SHARED_WINNER_FITS = 3  # its first fit has more rows, and so starts at lower penalties
_TUNING_SHARE = 0.3  # of that, for one round of walks; a dense graph would take 1.6 times as long
_CLOSE = 0.05  # an untuned rival that is no further behind may yet win
_WITHIN_REACH = 0.2  # the same at the start, where c and ρ make up for untuned penalties
# A rival that is further behind on the first fold gets no second, which saves a third of the fits.
# Factors that gain less than this leave the best penalties where they were.
SLIGHT = 0.02
# All tuning seldom gains more than this many times what pooled weights do, nor this much in all.
_TUNING_OVER_WEIGHTS, _HOPELESS = 2.5, 2
# How far the best penalties rise, once weights spare the strong pairs.
RISES = {None: 1, "pooled": 1.3, "entry": 3}
_STEPS = {"lambda2": 2, "lambda1": 2**0.5}  # halving λ1 can make a fit ten times as slow


class AutoSearch:
    """A local search over factors, penalties, weights and any lags, from a first candidate."""

    def __init__(self, evaluator: Evaluator, plan: Plan, first: Candidate) -> None:
        self._evaluator, self._results, self._plan = evaluator, evaluator.results, plan
        self.first = first
        # On a sample, a shared model's fit is nearly as slow as its final one, so one fold must do.
        self._fits_are_slow = first.is_shared and plan.is_sampled
        self._depth = 1 if self._fits_are_slow else plan.depth

    @cached_property
    def _budget(self) -> float:
        """The operations past which a candidate is too slow."""
        n_fits = _SHARED_WINNER_FITS if self.first.is_shared else _WINNER_FITS
        return n_fits * fmean(self._results[self.first].costs) + _SPARE_OPERATIONS

    def run(self) -> Candidate:
        """Return the best candidate that the walks reach. The evaluator has them all."""
        return self.finish(self.start())

    def start(self) -> Candidate:
        """Choose among the first numbers of factors, and then the lags."""
        best = first = self._score_in_full(self.first)
        rivals = [first._replace(trim=trim) for trim in self._plan.first_trims]
        # A shared model cuts new windows for each, so a sample goes no further if it needs none.
        if self._fits_are_slow and self.gain(self.try_rival(rivals[-1], best), best) > 0:
            rivals = rivals[-1:]
        for rival in rivals:
            best = self._better(best, self.try_rival(rival, best))
        # Factors take longer to score, so they must win clearly.
        if self.gain(rivals[-1], best) > -self._plan.negligible:
            best = self._score_in_full(rivals[-1])
        return self._walk_lags(best)

    def finish(self, start: Candidate, leader: Candidate | None = None) -> Candidate:
        """Choose the factors, then the penalties and weights, then look around once more.

        It gives up if it is still behind the `leader` after the first round.
        """
        start, plan = self._choose_first_penalty(start), self._plan
        # Until its penalties are tuned, a sample favours more factors than it will keep.
        best = self._develop(start if plan.is_sampled else self._walk_factors(start))
        if self.gain(leader, best) > SLIGHT:
            return best
        sparse = start._replace(trim=plan.goal.trim(0))
        # Factors can stand in for low penalties, and so hide a sparse model that is better.
        may_be_hidden = best.trim.n_factors and plan.most_factors and not plan.is_sampled
        if may_be_hidden and self.gain(self.try_rival(sparse, start), start) > -_WITHIN_REACH:
            best = self._better(best, self._develop(self._score_in_full(sparse)))
        moved = self._walk_factors(best if plan.is_sampled else self._walk_lags(best))
        best = moved if plan.is_sampled and self.gain(moved, best) < SLIGHT else self._tune(moved)
        self._interpolate(best := self._switch_penalty(best))
        if plan.goal.first_edge_price:  # the empty graph is a rival, wherever the walks ended
            highest = max((high for _, high in plan.ranges.values()), default=start.last.lambda1)
            self.try_rival(best._replace(passes=(Pass("two-step", None, highest, highest),)), best)
        return best

    def may_catch_up(self, leader: Candidate) -> bool:
        """Return whether tuning may bring the first candidate level with the leader.

        That is judged by one try of pooled weights, which gain much where all tuning does.
        """
        if (gap := self.gain(leader, self.first)) > _HOPELESS:
            return False
        pooled = self._reweighted(self.first, "pooled")
        (result,) = self._evaluator.evaluate([pooled], 1, self._budget)
        reach = _CLOSE if self._plan.is_sampled else _WITHIN_REACH
        return gap < reach + _TUNING_OVER_WEIGHTS * max(self.gain(result.candidate, self.first), 0)

    def _walk_lags(self, start: Candidate) -> Candidate:
        """Give a shared model more lags for as long as that gains, or else fewer."""
        if start.n_lags is None:
            return start
        lags, at = self._plan.lags, self._plan.lags.index(start.n_lags)
        ways = lags[at + 1 :], lags[:at][::-1]
        return self._climb(start, ([start._replace(n_lags=x) for x in way] for way in ways))

    def _choose_first_penalty(self, best: Candidate) -> Candidate:
        """Go on with a slower penalty from the first pass, if the goal allows and it gains much."""
        if not (self._plan.rival_penalty and self._plan.goal.may_switch_early):
            return best
        rival = self.try_rival(best.with_last(penalty=self._plan.rival_penalty), best)
        return self._better(best, rival) if self.gain(rival, best) > SLIGHT else best

    def _develop(self, best: Candidate) -> Candidate:
        """Choose the penalties and the weights, for this number of factors."""
        if self._plan.is_sampled:  # low penalties are slow without weights, so those come first
            best = self._reweight(best)
            best = best if best.last.reweighting else self._tune(best)
        else:
            best = self._reweight(self._tune(best))
        for _ in range(self._plan.goal.most_reweightings - 1):
            best = self._reweight(self._tune(best)) if best.last.reweighting else best
        return best

    def _walk_factors(self, start: Candidate) -> Candidate:
        """Halve the number of factors for as long as that gains, or else double it."""
        k, most, trim = start.trim.n_factors, self._plan.most_factors, self._plan.goal.trim
        steps = range(1, most.bit_length() + 1)
        ways = [k // 2**i for i in steps], [min(k * 2**i, most) for i in steps]
        return self._climb(start, ([start._replace(trim=trim(x)) for x in way] for way in ways))

    def _climb(self, start: Candidate, ways: Iterable[Sequence[Candidate]]) -> Candidate:
        """Follow the first way whose first candidate gains, for as long as the next one does."""
        best = start
        for way in ways:
            for rival in way:
                if (found := self._better(best, self.try_rival(rival, best))) == best:
                    break
                best = found
            if best != start:
                break
        return best

    def _tune(self, best: Candidate) -> Candidate:
        """Walk along λ2 and λ1 in turn, until neither moves or the operations run out."""
        axes, n_settled = list(self._plan.ranges), 0
        limit = self._evaluator.spent() + _TUNING_SHARE * self._budget
        for axis in cycle(axes):
            # A higher penalty is tried first, since it is quicker to fit.
            found = self._walk(best, axis, +1, limit)
            found = self._walk(best, axis, -1, limit) if found == best else found
            n_settled, best = 1 + n_settled * (found == best), found
            if n_settled == len(axes):
                break
        return best

    def _walk(self, best: Candidate, axis: str, direction: int, limit: float) -> Candidate:
        """Step along an axis for as long as that gains, and less than `limit` is spent."""
        stride, n_moves = 1, 0
        while stride and self._evaluator.spent() < limit:
            rival = self.try_rival(self._moved(best, axis, direction * stride), best)
            if (found := self._better(best, rival)) == best:
                stride -= 1
                continue
            # A long, steep walk takes double steps, until one goes too far.
            is_steep = self.gain(found, best) > 10 * self._plan.negligible
            best, n_moves = found, n_moves + 1
            stride = 2 if n_moves >= 3 and is_steep else 1
        return best

    def _switch_penalty(self, best: Candidate) -> Candidate:
        """Try the rival penalty in the last pass. If it wins, tune it and learn weights from it."""
        plan = self._plan
        if plan.rival_penalty in (None, best.last.penalty):
            return best
        candidate = best.with_last(penalty=plan.rival_penalty)
        if plan.is_sampled:
            found = self._switch_on_sample(best, candidate)
        else:
            found = self._challenge(best, [candidate])
        may_reweight = found != best and len(found.passes) <= plan.goal.most_reweightings
        return self._reweight(found) if may_reweight else found

    def _switch_on_sample(self, best: Candidate, candidate: Candidate) -> Candidate:
        """Give the scaled penalty one try, since tuning it would take as long as all the rest.

        It gains where the two-step fit understates the noise, and then at a lower λ1.
        """
        has_c = best.trim.n_factors or best.is_shared
        if has_c and len(self._plan.goal.loss.cs) > 1:  # c has put the noise right
            return best
        found = self._better(best, self.try_rival(self._moved(candidate, "lambda1", -1), best))
        if found == best:
            return best
        passes = tuple(step._replace(penalty=found.last.penalty) for step in found.passes)
        return self._tune(self._better(found, self.try_rival(found._replace(passes=passes), found)))

    def _reweight(self, best: Candidate) -> Candidate:
        """Try one more pass, with weights that each fold learns from its own fit of the best."""
        kinds = self._plan.goal.next_kinds[best.last.reweighting]
        rivals = [self._reweighted(best, kind) for kind in kinds]
        if kinds == (best.last.reweighting,):  # its penalties need no tuning
            return self._better(best, self.try_rival(rivals[0], best))
        return self._challenge(best, rivals)

    @staticmethod
    def _reweighted(candidate: Candidate, kind: str) -> Candidate:
        """Return the candidate with one more pass, whose penalties suit that kind of weights."""
        penalty, last_kind, lambda1, lambda2 = candidate.last
        rise = RISES[kind] / RISES[last_kind]
        return candidate.then(Pass(penalty, kind, rise * lambda1, rise * lambda2))

    def _challenge(self, best: Candidate, candidates: list[Candidate]) -> Candidate:
        """Tune the candidates that come close to the best; on a sample, only the closest."""
        rivals = [self.try_rival(candidate, best) for candidate in candidates]
        close = [rival for rival in rivals if rival and self.gain(rival, best) > -_CLOSE]
        close.sort(key=lambda rival: -self.gain(rival, best))
        for rival in close[:1] if self._plan.is_sampled else close:
            best = self._better(best, self._tune(self._score_in_full(rival)))
        return best

    def _interpolate(self, best: Candidate) -> None:
        """Try the vertex of the parabola through the best and its neighbours, along each axis."""
        vertex: Candidate | None = best
        for axis in self._plan.ranges:
            above, below = (-self.gain(self._moved(best, axis, step), best) for step in (1, -1))
            if vertex and 0 < (curvature := above + below) < math.inf:
                shift = min(max((below - above) / (2 * curvature), -0.5), 0.5)
                if curvature * shift**2 > self._plan.negligible:
                    vertex = self._moved(vertex, axis, shift)
        self.try_rival(vertex, best)

    def try_rival(self, candidate: Candidate | None, best: Candidate) -> Candidate | None:
        """Score a rival on one fold, on a second if it is close, and on all if it is then ahead."""
        if candidate is None:
            return None
        budget = self._budget if self._results[best].usable else math.inf
        rival = self._evaluator.evaluate([candidate], 1, budget)[0].candidate
        # A sample holds out so many cells that one fold is enough to tell a loser.
        if self.gain(rival, best) > (0 if self._plan.is_sampled else -SLIGHT):
            rival = self._evaluator.evaluate([rival], min(2, self._depth), budget)[0].candidate
        return self._score_in_full(rival) if self.gain(rival, best) > 0 else rival

    def _score_in_full(self, candidate: Candidate) -> Candidate:
        """Score a candidate on all the deciding folds. Return it, or its pass that failed."""
        return self._evaluator.evaluate([candidate], self._depth)[0].candidate

    def _better(self, best: Candidate, rival: Candidate | None) -> Candidate:
        """Return the rival if it clearly wins on all folds, or wins with a simpler model."""
        if rival is None or self.gain(rival, best) <= 0:
            return best
        is_sparser = self._results[rival].counts[0] < self._results[best].counts[0]
        has_fewer_lags = (rival.n_lags or 0) < (best.n_lags or 0)
        is_simpler = has_fewer_lags or (is_sparser and self._plan.goal.loss.price)
        margin = 0 if is_simpler else self._plan.negligible
        return rival if self.gain(self._score_in_full(rival), best) > margin else best

    def gain(self, rival: Candidate | None, best: Candidate | None) -> float:
        """Return the rival's gain on the folds that both have. An untried one has lost."""
        new, old = (candidate and self._results.get(candidate) for candidate in (rival, best))
        if not (new and new.usable):
            return -math.inf
        if not (old and old.usable):
            return math.inf
        return 2 * fmean(a - b for a, b in zip(old.scores, new.scores, strict=False)) / self._plan.p

    def _moved(self, candidate: Candidate, axis: str, steps: float) -> Candidate | None:
        """Return the candidate so many steps up an axis, or None if that is out of range."""
        value = getattr(candidate.last, axis) * _STEPS[axis] ** steps
        # A step there and back must meet the same candidate, in spite of rounding.
        tried = (getattr(other.last, axis) for other in self._results)
        value = next((near for near in tried if math.isclose(near, value)), value)
        lowest, highest = self._plan.ranges[axis]
        return candidate.with_last(**{axis: value}) if lowest <= value <= highest else None
