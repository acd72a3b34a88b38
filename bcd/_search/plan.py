"""All that Auto settles before it tries a candidate: its goal, its effort and its start.

Gains are in *deviance*: twice the held-out score, over the number of columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.candidate import Candidate, Pass, Trim, penalty_rate
from .._common.times import Times, doubling_lags
from .._solver.layout import Layout
from .._solver.problem import Problem, has_dense_room
from .._solver.trimming import MOST_DIRECTIONS
from .fitter import Fitter
from .folds import negligible_deviance
from .loss import Loss

# A fold's sample has this many columns; or this many held-out cells, up to this share of the table.
# With fewer, factors cannot be told from noise; with more, the same choice takes longer.
_FEWEST_COLUMNS, _FEWEST_CELLS, _LARGEST_SHARE = 384, 10_000, 1 / 8
_DECISIVE_CELLS = 40_000  # held out in one sample; a second fold would take 1.7 times as long
_BLEND_ROWS = 100  # held out for the winner's c and ρ, which a few odd rows would otherwise set

CHANCE_GAIN = 8  # over the number of cells; without it, a tiny table would follow its noise
_SAMPLING_NOISE = 0.005  # a smaller gain on a sample of columns seldom holds on the others

_START = 2, 0.7  # λ1 and λ2 over sqrt(log p / n); a smaller λ1 is slower, a smaller λ2 empties A
_HIGHEST_START = 1, 0.5  # with few rows, the first fit would be empty and show no way to go
_RANGE = 1e-7, 16  # of a penalty; below it a fit is rounding, and above it empty

# Unless a bandwidth allows more, a shared model has so many lags or lagged columns, whichever is
# more. Twice the lags make each fit of its search three times as slow.
_MOST_LAGS, _MOST_LAGGED_COLUMNS = 4, 640
# It starts with up to so many lags, if that leaves so many windows for each column.
_MOST_FIRST_LAGS, _EASY_ROWS = 12, 20
# With more windows for each column than this, it starts at a lower λ1. At the usual one, a smooth
# series leans on its last value alone, and a step in neither the lags nor λ1 would gain.
_TALL_WINDOWS = 3


@dataclass(frozen=True)
class Goal:
    """What differs between fitting to predict and fitting a graph."""

    rival_penalty: str  # which is tried against the two-step fit, in the last pass
    loss: Loss
    most_reweightings: int
    next_kinds: dict[str | None, tuple[str, ...]]  # the reweightings that may follow each
    fold_exponent: float  # a fold's penalties are the whole table's times (n / its n) ** this
    flatten: bool  # how factors are trimmed
    scales_bands: bool  # to the held-out errors
    # Times (log p) / n, for any edge at all: of so many pairs, the strongest survive by chance.
    first_edge_price: float = 0
    # Whether the rival penalty may make every pass. With few rows, the weights that are learned
    # from a two-step fit give a graph many more false edges.
    may_switch_early: bool = False
    least_lambda1_share: float = 1  # of the usual λ1, at which a shared model may start

    def trim(self, n_factors: int) -> Trim:
        return Trim(n_factors, self.flatten) if n_factors else Trim()


GOALS = {
    # The same prior weighs more against fewer rows; equal penalties would come out too high.
    "predict": Goal(
        rival_penalty="convex",
        loss=Loss(
            likelihood=1,
            log_error=0.25,
            cap=10,
            cs=(2 ** np.linspace(-4, 6, 81)).tolist(),
            rhos=(0, 0.1, 0.3, 0.6, 1),
        ),
        most_reweightings=2,
        next_kinds={None: ("entry", "pooled"), "entry": ("entry",), "pooled": ("pooled",)},
        fold_exponent=1,
        flatten=False,
        scales_bands=True,
        least_lambda1_share=0.25,
    ),
    # The likelihood keeps weak edges, so this leans the other way. The convex penalty makes Ω
    # dense, and so would what capping leaves of each factor.
    "graph": Goal(
        rival_penalty="scaled",
        loss=Loss(likelihood=1, price=0.1, cap=10),
        most_reweightings=3,
        next_kinds={None: ("entry", "pooled"), "entry": ("entry",), "pooled": ("entry",)},
        fold_exponent=-0.5,
        flatten=True,
        scales_bands=False,
        first_edge_price=3,
        may_switch_early=True,
    ),
}


class Effort(NamedTuple):
    """How much of the table scores a candidate. It does not grow with the table's width."""

    n_columns: int | None  # in each fold's sample; None is all
    depth: int  # the number of folds on which candidates are compared
    n_folds: int  # and on which a winner with factors is scored

    @classmethod
    def of(cls, p: int, n_held_out: int, n_splits: int) -> "Effort":
        n_columns = max(_FEWEST_COLUMNS, min(_FEWEST_CELLS // n_held_out, int(_LARGEST_SHARE * p)))
        if p <= 2 * n_columns:
            return cls(None, min(2 if p * n_held_out >= _FEWEST_CELLS else 3, n_splits), n_splits)
        depth = min(1 if n_columns * n_held_out >= _DECISIVE_CELLS else 2, n_splits)
        return cls(n_columns, depth, min(max(math.ceil(_BLEND_ROWS / n_held_out), depth), n_splits))


@dataclass(frozen=True)
class Plan:
    """All that Auto's search knows of a table."""

    goal: Goal
    p: int
    is_sampled: bool  # whether a candidate is scored on only some of the columns
    depth: int
    negligible: float  # the gain that a rival must exceed
    separate_start: Candidate | None  # None if the times must share a model
    shared_starts: tuple[Candidate, ...]  # none if they may not
    ranges: dict[str, tuple[float, float]]  # of "lambda2" and "lambda1", if they penalise anything
    rival_penalty: str | None
    first_trims: tuple[Trim, ...]  # to choose from at the start, whose candidates have the first
    most_factors: int  # to move to from those; 0 if their number is given
    lags: tuple[int, ...]  # the numbers that a shared model may have, in rising order


class Wishes(NamedTuple):
    """What the user asks of Auto. The search chooses whatever is None."""

    goal: Goal
    n_factors: int | None
    shared: bool | None


def make_plan(whole: Problem, fitter: Fitter, wishes: Wishes, effort: Effort, floor: float) -> Plan:
    """Plan a search, given the first fold's fitter and the least λ2."""
    layout, p, unit = whole.layout, len(whole.design.scale), 1 / typical_weight(whole)
    goal, n_factors, shared = wishes
    widest, ranges = int(np.diff(layout.bounds).max()), {}
    if widest > 1:
        ranges["lambda2"] = max(_RANGE[0] * unit, floor), _RANGE[1] * unit
    if (layout.since < layout.until).any():
        ranges["lambda1"] = _RANGE[0] * unit, _RANGE[1] * unit
    # On a wide table the convex penalty is too slow, so the scaled one stands in for it.
    rival = "scaled" if effort.n_columns else goal.rival_penalty

    first, most = [n_factors or 0], 0
    if n_factors is None and (most := min(fitter.spectrum.most_factors, MOST_DIRECTIONS)):
        # The usual number, or fewer if all columns are scored; those above the widest gap; none.
        usual = min(usual_factors(whole), most) if effort.n_columns else math.ceil(most / 8)
        values = fitter.spectrum.values[: math.ceil(most / 2) + 1]
        first = [usual, int(np.argmax(values[:-1] / values[1:])) + 1, 0]
    trims, lags = tuple(map(goal.trim, dict.fromkeys(first))), _numbers_of_lags(layout)
    shared_starts = [] if shared is False else _shared_starts(whole, goal, lags, floor)
    noise = _SAMPLING_NOISE if effort.n_columns else negligible_deviance(whole)
    return Plan(
        goal,
        p,
        effort.n_columns is not None,
        effort.depth,
        max(noise, CHANCE_GAIN / (p * whole.design.n_samples)),
        None if shared else Candidate((first_pass(whole, floor),), trims[0]),
        tuple(start._replace(trim=trims[0]) for start in shared_starts),
        ranges,
        rival if _can_fit_jointly(rival, whole) else None,
        trims,
        most,
        lags,
    )


def _numbers_of_lags(layout: Layout) -> tuple[int, ...]:
    """Return the numbers of lags to choose from, which leave half of the times as windows."""
    usual = max(_MOST_LAGS, _MOST_LAGGED_COLUMNS // int(layout.sizes[-1]))
    allowed = usual if layout.bandwidth is None else layout.bandwidth
    most = int(min(allowed, Times.of(layout.sizes).n_times // 2))
    return tuple(doubling_lags(most))


def _shared_starts(
    whole: Problem, goal: Goal, lags: Sequence[int], floor: float
) -> list[Candidate]:
    """Return a shared model with the lags that its windows easily support, and one with more."""
    n_covariates, q, n_times = Times.of(whole.layout.sizes)

    def shape(n_lags: int) -> tuple[float, int]:
        return whole.design.n_samples * (n_times - n_lags), n_covariates + q * (n_lags + 1)

    def start(n_lags: int) -> Candidate:
        n, p = shape(n_lags)
        first = first_pass(whole, floor, (n, p))
        share = np.clip(math.sqrt(_TALL_WINDOWS * p / n), goal.least_lambda1_share, 1)
        return Candidate((first._replace(lambda1=float(share) * first.lambda1),), n_lags=n_lags)

    lags = [x for x in lags if x <= _MOST_FIRST_LAGS]
    first = max((x for x in lags if shape(x)[0] >= _EASY_ROWS * shape(x)[1]), default=lags[0])
    return [start(x) for x in dict.fromkeys([first, max(x for x in lags if x <= 4 * first)])]


def _can_fit_jointly(penalty: str, whole: Problem) -> bool:
    """Return whether a penalty that fits A and Θ together can be tried, and would differ."""
    layout = whole.layout
    has_predictors = np.any(layout.since < layout.until)
    if not (has_predictors and has_dense_room(int(layout.sizes[1:].max()))):
        return False
    # The convex penalty puts its zeros in Θ A, so it cannot keep a forbidden entry of A at zero.
    return penalty != "convex" or not whole.forbids_a_predictor()


def first_pass(whole: Problem, floor: float, shape: tuple[float, int] | None = None) -> Pass:
    """Return the pass that a search starts from, with a λ2 of at least `floor`.

    `shape` is that of the rows to be fitted, if they are not the table's own.
    """
    n, p = shape or (whole.design.n_samples, len(whole.design.scale))
    rate = penalty_rate(max(p, 2), n)
    unit = 1 / typical_weight(whole)
    lambda1, lambda2 = unit * np.minimum(np.multiply(_START, rate), _HIGHEST_START)
    return Pass("two-step", None, float(lambda1), max(float(lambda2), floor))


def usual_factors(whole: Problem) -> int:
    """Return a sixth of the rank. On real tables the score is flat from half of that to twice."""
    return math.ceil(min(whole.design.n_samples, len(whole.design.scale), MOST_DIRECTIONS) / 6)


def typical_weight(whole: Problem) -> float:
    """Return the scale of the user's weights. The penalties are on its inverse."""
    if whole.weights is None:
        return 1
    weights = whole.weights[np.isfinite(whole.weights) & (whole.weights > 0)]
    return float(np.median(weights)) if len(weights) else 1
