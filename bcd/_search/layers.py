"""A score is the mean of its layers, each of which estimates it at the cost of one fit or less.

So a candidate can be dropped after a layer or two. The layers say which batches meet which fold.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._solver.layout import Batch, Layout
from .folds import Fold

# A wider group is sampled in pieces, as its time grows faster than its size.
WIDEST = 256


class Part(NamedTuple):
    """Consecutive batches of a fold, which are fitted and scored as one."""

    fold: int
    batches: Sequence[Batch]


class Layer(NamedTuple):
    parts: list[Part]
    coverage: float = 1  # the share of the columns that it fits


def whole_layers(folds: Sequence[Fold]) -> list[Layer]:
    """One fit of each fold, for a criterion that cannot take a batch on its own."""
    return [Layer([Part(i, fold.problem.layout.batches)]) for i, fold in enumerate(folds)]


def rotating_layers(folds: Sequence[Fold]) -> list[Layer]:
    """Successive batches meet successive folds, so that even one layer holds out every row."""
    layers: list[list[Part]] = [[] for _ in folds]
    for i, fold in enumerate(folds):
        for batch in fold.problem.layout.batches:
            layers[(i - batch.number) % len(folds)].append(Part(i, [batch]))
    # Late batches have the most predictors; taking them first evens out the finish.
    return [Layer(sorted(own, key=lambda part: -part.batches[0].number)) for own in layers if own]


def widest_piece(layout: Layout) -> int:
    return max(WIDEST, -(-int(layout.sizes.max()) // 5))


def sampled_layers(folds: Sequence[Fold], n_columns: int | None) -> list[Layer]:
    """A layer for each fold: about this many of its columns, and others in each; or all of them."""
    layers = []
    for i, fold in enumerate(folds):
        layout = fold.problem.layout
        # Folds keep the threads busy, so a narrow table is not cut up as it is for one fit.
        batches = (
            layout.gather(WIDEST)
            if n_columns is None
            else layout.sample(n_columns, widest_piece(layout), i)
        )
        coverage = sum(batch.size for batch in batches) / len(layout.columns)
        layers.append(Layer([Part(i, [batch]) for batch in reversed(batches)], coverage))
    return layers
