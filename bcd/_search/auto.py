"""What Auto tries, and when it stops. `AutoSearch.run` is the whole plan; its steps follow it.

Each step takes the best trial so far, fits a few of its neighbours, and returns the best of them.
Gains and prices are in *deviance*: twice the score, over the number of columns.
"""

import math
from collections.abc import Sequence
from itertools import cycle
from statistics import fmean
from typing import NamedTuple

import numpy as np

from .._solver.passes import Pass, Recipe
from .._solver.problem import Problem
from .._solver.sparsity import lowest_searched_level
from .._solver.trimming import MOST_DIRECTIONS, Trim
from .folds import negligible_deviance
from .goals import Goal
from .record import Trial
from .trials import Trials

# A fold's sample has this many columns; or this many held-out cells, but no more than this share of
# the table. With fewer, factors cannot be told from noise; with more, the same choice takes longer.
_FEWEST_COLUMNS, _FEWEST_CELLS, _LARGEST_SHARE = 384, 10_000, 1 / 8
_DECISIVE_CELLS = 40_000  # a sample that holds out so many needs no second fold
_BLEND_ROWS = 100  # held out, for the winner's c and ρ, which a few odd rows would otherwise set

# The deviance that an operation must buy, in a table of up to so many columns. Without it, the
# last hundredth of a gain on a smooth table takes minutes.
_OPERATION_PRICE, _PRICED_COLUMNS = 3e-12, 10_000
# Factors make Ω dense, so any must gain the first. The second, times k² / (n rank), keeps k low
# where the score is flat: with many factors, one new row that is unlike the others costs dearly.
_FACTOR_PRICE, _RANK_PRICE = 0.005, 1
_FACTOR_CHANCE = 32  # over the cells, added to the first: k, c and ρ also fit the held-out noise
# A sample learns the factors from few columns, and understates what they add to a forecast. There
# the price of k gives way to this one, times the share by which k falls short of the usual.
_SHORTFALL_PRICE = 0.04
# The winner may take this many times the first candidate's operations on the whole table, and the
# spare ones besides, which small tables need. One round of tuning may take the last share of that.
_WINNER_FITS, _SPARE_OPERATIONS, _TUNING_SHARE = 4, 7e9, 0.3

_START = 2, 0.7  # λ1 and λ2 over sqrt(log p / n); a lower λ1 is dear, and a lower λ2 empties A
_HIGHEST_START = 1, 0.5  # with few rows, the fit would be empty and give the search no slope
# Those of a first guess, over the usual. More factors would learn the holes' first values by heart,
# and higher penalties would miss the links that those values weaken.
_GUESSED_FACTORS, _GUESSED_PENALTY = 0.25, 0.7
# In a wider group a guess stays above the pairs of chance, whose fill would take ten times as long.
_WIDEST_GUESSED_DENSELY = 750
_CHANCE_GAIN = 8  # in deviance over all cells; a tiny table would follow its noise without it
_CLOSE = 0.05  # an untuned rival that is no further behind may yet win
_WITHIN_REACH = 0.2  # the same at the start, where c and ρ make up for untuned penalties
# How far the best penalties rise, once weights spare the strong pairs.
_RISES = {None: 1, "pooled": 1.3, "entry": 3}
_STEPS = {"lambda2": 2, "lambda1": 2**0.5}  # halving λ1 can make a fit ten times as dear
_LONGEST_PLATEAU = 8  # steps; a full A keeps its count too, all the way down
_LOWEST, _HIGHEST = 1e-7, 16  # below the first a fit is rounding, and above the second empty
# In a wider group the convex penalty is many times slower than the pieces of it suggest.
_WIDEST_CONVEX = 750


class Effort(NamedTuple):
    """How much of the table scores a candidate. It does not grow with the width."""

    n_columns: int | None  # in each fold's sample; None is all
    depth: int  # the folds on which candidates are compared
    n_folds: int  # those on which a winner with factors is scored

    @property
    def final_depth(self) -> int:
        """The folds on which the last close calls are settled."""
        return self.depth if self.n_columns else self.n_folds

    @classmethod
    def of(cls, whole: Problem, n_held_out: int, n_splits: int) -> "Effort":
        p = len(whole.design.scale)
        n_columns = max(_FEWEST_COLUMNS, min(_FEWEST_CELLS // n_held_out, int(_LARGEST_SHARE * p)))
        if p <= 2 * n_columns:
            return cls(None, min(2 if p * n_held_out >= _FEWEST_CELLS else 3, n_splits), n_splits)
        depth = min(1 if n_columns * n_held_out >= _DECISIVE_CELLS else 2, n_splits)
        return cls(n_columns, depth, min(max(math.ceil(_BLEND_ROWS / n_held_out), depth), n_splits))


def price(whole: Problem, goal: Goal, coverage: float, trial: Trial) -> float:
    """What is added to the held-out score of a trial's last layer, in the units of that score."""
    n, p, k = whole.design.n_samples, len(whole.design.scale), trial.recipe.trim.n_factors
    for_rank = coverage * _RANK_PRICE * k**2 / (n * min(n, p))
    if goal.loss.log_error and k:
        for_rank += (1 - coverage) * _SHORTFALL_PRICE * max(1 - k / _usual_factors(whole), 0)
    for_edges = goal.first_edge_price * math.log(p) / n * (round(trial.counts[-1]) > p)
    for_any = (k > 0) * (_FACTOR_PRICE + _FACTOR_CHANCE / (n * p))
    return (price_of_operations(trial.costs[-1], p) + for_any + for_rank) * p / 2 + for_edges


def first_guess(
    whole: Problem, n_factors: int | None, flatten: bool, lowest_lambda2: float
) -> Recipe:
    """What fills a table's holes before any search. Without `n_factors`, a wide one gets some."""
    if n_factors is None:
        n_factors = _usual_factors(whole) * (len(whole.design.scale) > whole.design.n_samples)
    trim = Trim(math.ceil(_GUESSED_FACTORS * n_factors), flatten) if n_factors else Trim()
    if (widest := int(whole.layout.sizes.max())) > _WIDEST_GUESSED_DENSELY:
        chance = lowest_searched_level(widest, whole.design.rank) / _typical_weight(whole)
        lowest_lambda2 = max(lowest_lambda2, chance)
    start, rise = _first_pass(whole, lowest_lambda2 / _GUESSED_PENALTY), _RISES["pooled"]
    first = Recipe((start,)).scaled(_GUESSED_PENALTY).last
    pooled = Pass("scaled", "pooled", rise * first.lambda1, rise * first.lambda2)
    return Recipe((first, pooled), trim)


def _first_pass(whole: Problem, lowest_lambda2: float) -> Pass:
    rate = math.sqrt(math.log(max(len(whole.design.scale), 2)) / whole.design.n_samples)
    unit = 1 / _typical_weight(whole)
    lambda1, lambda2 = unit * np.minimum(np.multiply(_START, rate), _HIGHEST_START)
    return Pass("scaled", None, float(lambda1), max(float(lambda2), lowest_lambda2))


def _usual_factors(whole: Problem) -> int:
    """A sixth of the rank. On real tables the score is flat within a factor of two of that."""
    return math.ceil(min(whole.design.n_samples, len(whole.design.scale), MOST_DIRECTIONS) / 6)


def price_of_operations(n_operations: float, p: int) -> float:
    return _OPERATION_PRICE * n_operations * min(_PRICED_COLUMNS / p, 1)


class AutoSearch:
    """Without `n_factors`, that is chosen too. The winner is the best of `trials` after `run`."""

    def __init__(
        self,
        trials: Trials,
        whole: Problem,
        goal: Goal,
        n_factors: int | None,
        effort: Effort,
        lowest_lambda2: float,
    ) -> None:
        self._trials, self._whole, self._goal, self._effort = trials, whole, goal, effort
        self._n_factors, self._p = n_factors, len(whole.design.scale)
        cells = self._p * whole.design.n_samples
        self._negligible = max(negligible_deviance(whole), _CHANCE_GAIN / cells)
        layout = whole.layout
        self._widest = int(np.diff(layout.bounds).max())
        acts = {"lambda2": self._widest > 1, "lambda1": (layout.since < layout.until).any()}
        self._axes = [axis for axis in _STEPS if acts[axis]]
        self._unit = 1 / _typical_weight(whole)
        self._lowest = {
            "lambda1": _LOWEST * self._unit,
            "lambda2": max(_LOWEST * self._unit, lowest_lambda2),
        }
        # `_start` sets this. A candidate that would take more operations is too slow.
        self._budget = math.inf

    def run(self) -> None:
        start, sparse = self._start()
        if self._effort.n_columns is None:
            best = self._develop(self._walk_factors(start))
            # Factors can stand in for low penalties, and so hide a sparse model that is better.
            if best.recipe.trim.n_factors and self._gain(sparse, start) > -_WITHIN_REACH:
                best = self._better(best, sparse and self._develop(self._deepen(sparse)))
        elif sparse and sparse is not start and self._gain(sparse, start) > -_CLOSE:
            # Factors hardly matter here, and are dear to score, so they wait until the end.
            best, k = self._develop(self._deepen(sparse)), start.recipe.trim.n_factors
            best = self._challenge(best, [self._with_factors(best.recipe, k)])
        else:
            best = self._develop(self._walk_factors(start))
        self._interpolate(best := self._tune(self._walk_factors(best)))
        if self._goal.first_edge_price:  # the empty graph is a rival, wherever the walks ended
            empty = Pass("scaled", None, self._unit * _HIGHEST, self._unit * _HIGHEST)
            self._try(Recipe((empty,), best.recipe.trim), best)

    def _develop(self, best: Trial) -> Trial:
        """Choose the penalties and the weights, for this number of factors."""
        if self._effort.n_columns is None:
            best = self._reweight(self._switch_penalty(self._tune(best)))
        else:  # low penalties are dear without weights, so a wide table learns those first
            best = self._reweight(best)
            best = self._switch_penalty(best if best.recipe.last.reweighting else self._tune(best))
        for _ in range(self._goal.most_reweightings - 1):
            best = self._reweight(self._tune(best)) if best.recipe.last.reweighting else best
        return best

    def _start(self) -> tuple[Trial, Trial | None]:
        """The best of a few numbers of factors; and the one without any, if that may be chosen."""
        first = _first_pass(self._whole, self._lowest["lambda2"])
        recipes = [self._with_factors(Recipe((first,)), k) for k in self._first_factors()]
        (best,) = self._trials.run(recipes[:1], self._effort.depth)
        self._budget = _WINNER_FITS * fmean(best.operations) + _SPARE_OPERATIONS
        for recipe in recipes[1:]:
            best = self._better(best, self._try(recipe, best))
        return best, self._trials.tried.get(Recipe((first,)))

    def _first_factors(self) -> list[int]:
        """An eighth of the rank, or more for a sample; those above the widest gap; and none."""
        if self._n_factors is not None:
            return [self._n_factors]
        values, most = self._trials.fitter.problems[0].spectrum.values, self._most_factors()
        usual = min(_usual_factors(self._whole), most) if self._effort.n_columns else -(-most // 8)
        gaps = (values[:-1] / values[1:])[: math.ceil(most / 2)]
        return list(dict.fromkeys([usual, int(gaps.argmax()) + 1, 0] if most else [0]))

    def _most_factors(self) -> int:
        return min(self._trials.fitter.problems[0].spectrum.most_factors, MOST_DIRECTIONS)

    def _walk_factors(self, start: Trial) -> Trial:
        """Halve their number for as long as that gains, or else double it."""
        best = start
        for ratio in (0.5, 2) if self._n_factors is None else ():
            while True:
                k = min(int(ratio * best.recipe.trim.n_factors), self._most_factors())
                rival = self._try(self._with_factors(best.recipe, k), best)
                if (found := self._better(best, rival)) is best:
                    break
                best = found
            if best is not start:
                break
        return best

    def _tune(self, best: Trial, axes: Sequence[str] = ()) -> Trial:
        """Walk along λ2 and λ1 in turn, until neither moves or the operations run out."""
        axes = axes or self._axes
        n_settled, limit = 0, self._trials.fitter.n_operations + _TUNING_SHARE * self._budget
        for axis in cycle(axes):
            found = self._walk(best, axis, limit)
            n_settled, best = 1 + n_settled * (found is best), found
            if n_settled == len(axes):
                break
        return best

    def _walk(self, start: Trial, axis: str, limit: float) -> Trial:
        """Raise a penalty for as long as that gains, since it is cheap; or else lower it."""
        best = self._walk_one_way(start, axis, +1, None, limit)
        if best is not start:
            return best
        return self._walk_one_way(start, axis, -1, self._neighbour(start, axis, +1), limit)

    def _walk_one_way(
        self, best: Trial, axis: str, direction: int, behind: Trial | None, limit: float
    ) -> Trial:
        """`here` is the last trial on the way, and `behind` the one `stride` steps before it."""
        here, stride, n_moves, patience = best, 1, 0, int(axis == "lambda1" and direction < 0)
        fitter = self._trials.fitter
        while fitter.n_operations < limit and self._is_worth_going_on(behind, here, stride):
            # A long walk takes double steps, and the next along this axis fills in between.
            stride = 2 if n_moves >= 3 and self._gain(here, behind) > 10 * self._negligible else 1
            rival = self._try(self._moved(here.recipe, axis, direction * stride), best)
            if rival is None or self._gain(rival, best) < -self._negligible:
                break
            if self._better(best, rival) is best:
                # λ1 has a plateau above the point where A starts to fill, and is flat just below.
                is_same = rival.counts[0] == here.counts[0]
                is_plateau = patience and is_same and n_moves < _LONGEST_PLATEAU
                if not is_plateau and (patience := patience - 1) < 0:
                    break
            best, behind, here, n_moves = self._better(best, rival), here, rival, n_moves + 1
        return best

    def _is_worth_going_on(self, behind: Trial | None, here: Trial, stride: int) -> bool:
        """The next step gains no more than the last, and its cost grows as much again."""
        if not (behind and behind.usable and here.usable):
            return True
        cost = fmean(here.costs)
        growth = (cost / max(fmean(behind.costs), 1)) ** (1 / stride)
        steeper = price_of_operations(cost * (growth - 1) ** 2 / max(growth, 1), self._p)
        gain = max(self._gain(here, behind) / stride, 0)
        return growth <= 1 or (
            cost * growth <= self._budget and steeper <= gain + self._negligible / 2
        )

    def _switch_penalty(self, best: Trial) -> Trial:
        if "lambda1" not in self._axes or self._widest > _WIDEST_CONVEX:
            return best
        recipe = best.recipe
        for penalty in self._goal.penalties[1:]:
            rival = self._try(recipe.earlier.then(recipe.last._replace(penalty=penalty)), best)
            if rival is not None and self._gain(rival, best) > -_CLOSE:
                best = self._better(best, self._tune(self._deepen(rival), ["lambda1"]))
        return best

    def _reweight(self, best: Trial) -> Trial:
        """Learn weights from the best fit, in each fold from its own."""
        penalty, kind, lambda1, lambda2 = best.recipe.last
        rises = {own: _RISES[own] / _RISES[kind] for own in self._goal.next_kinds[kind]}
        steps = [Pass(penalty, own, rise * lambda1, rise * lambda2) for own, rise in rises.items()]
        if [own.reweighting for own in steps] == [kind]:  # the best penalties barely change
            return self._better(best, self._try(best.recipe.then(steps[0]), best))
        return self._challenge(best, [best.recipe.then(own) for own in steps])

    def _challenge(self, best: Trial, recipes: list[Recipe]) -> Trial:
        """Those that come close are tuned; in a wide table, only the most promising."""
        rivals = [self._try(recipe, best) for recipe in recipes]
        close = [own for own in rivals if own and self._gain(own, best) > -_CLOSE]
        close.sort(key=lambda own: -self._gain(own, best))
        for rival in close[:1] if self._effort.n_columns else close:
            best = self._better(best, self._tune(self._deepen(rival)))
        return best

    def _interpolate(self, best: Trial) -> None:
        """Try the vertex of the parabola through the neighbours, along each axis."""
        recipe: Recipe | None = best.recipe
        for axis in self._axes:
            above, below = (-self._gain(self._neighbour(best, axis, own), best) for own in (1, -1))
            if recipe and 0 < (curvature := above + below) < math.inf:
                shift = min(max((below - above) / (2 * curvature), -0.5), 0.5)
                if curvature * shift**2 > self._negligible:
                    recipe = self._moved(recipe, axis, shift)
        self._try(recipe, best)

    # Only `_try` and `_deepen`, and `_better` through the second, fit anything after the start.

    def _try(self, recipe: Recipe | None, best: Trial) -> Trial | None:
        """A rival that is behind after two folds gets no more."""
        if recipe is None:
            return None
        budget = self._budget if best.usable else math.inf
        (rival,) = self._trials.run([recipe], min(2, self._effort.depth), budget)
        return self._deepen(rival) if self._gain(rival, best) > 0 else rival

    def _deepen(self, trial: Trial) -> Trial:
        return self._trials.run([trial.recipe], self._effort.depth)[0]

    def _better(self, best: Trial, rival: Trial | None) -> Trial:
        """The rival must win clearly, unless it is a sparser graph. A winner has all its folds."""
        if rival is None or self._gain(rival, best) <= 0:
            return best
        margin = (
            0 if self._goal.loss.price and rival.counts[0] < best.counts[0] else self._negligible
        )
        return rival if self._gain(self._deepen(rival), best) > margin else best

    def _gain(self, rival: Trial | None, best: Trial | None) -> float:
        """On the folds that both have."""
        if rival is None or not rival.usable:
            return -math.inf
        if best is None or not best.usable:
            return math.inf
        return 2 * fmean(a - b for a, b in zip(best.scores, rival.scores, strict=False)) / self._p

    def _neighbour(self, trial: Trial, axis: str, steps: float) -> Trial | None:
        """If it has been tried."""
        recipe = self._moved(trial.recipe, axis, steps)
        return recipe and self._trials.tried.get(recipe)

    def _moved(self, recipe: Recipe, axis: str, steps: float) -> Recipe | None:
        value = getattr(recipe.last, axis) * _STEPS[axis] ** steps
        # A step there and back must meet the same trial, in spite of rounding.
        known = (getattr(own.last, axis) for own in self._trials.tried)
        value = next((own for own in known if math.isclose(own, value)), value)
        if not self._lowest[axis] <= value <= _HIGHEST * self._unit:
            return None
        return recipe.earlier.then(recipe.last._replace(**{axis: value}))

    def _with_factors(self, recipe: Recipe, n_factors: int) -> Recipe:
        return recipe._replace(trim=Trim(n_factors, self._goal.flatten) if n_factors else Trim())


def _typical_weight(whole: Problem) -> float:
    """The user's weights may be on any scale, and the penalties then on its inverse."""
    if whole.weights is None:
        return 1
    weights = whole.weights[np.isfinite(whole.weights) & (whole.weights > 0)]
    return float(np.median(weights)) if len(weights) else 1
