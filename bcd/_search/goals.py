"""What differs between Auto's two goals."""

from dataclasses import dataclass

import numpy as np

from .criteria import Loss
from .factors import Blends


@dataclass(frozen=True)
class Goal:
    penalties: tuple[str, ...]
    loss: Loss
    most_reweightings: int
    next_kinds: dict[str | None, tuple[str, ...]]  # the reweightings that may follow each
    fold_exponent: float  # a fold's penalties are the whole table's times (n / its own n) ** this
    flatten: bool  # how factors are trimmed
    blends: Blends
    scales_bands: bool  # to the held-out errors
    # Times (log p) / n, for any edge at all: of so many pairs, the strongest survive by chance.
    first_edge_price: float = 0


GOALS = {
    # The same prior weighs more against fewer rows; equal penalties would come out too high.
    "predict": Goal(
        penalties=("scaled", "convex"),
        loss=Loss(likelihood=1, log_error=0.25, cap=10),
        most_reweightings=2,
        next_kinds={None: ("entry", "pooled"), "entry": ("entry",), "pooled": ("pooled",)},
        fold_exponent=1,
        flatten=False,
        blends=Blends(cs=(2 ** np.linspace(-4, 6, 81)).tolist(), rhos=(0, 0.1, 0.3, 0.6, 1)),
        scales_bands=True,
    ),
    # Likelihood keeps weak edges, so this leans the other way. The convex penalty makes Ω dense,
    # and so would what capping leaves of each factor.
    "graph": Goal(
        penalties=("scaled",),
        loss=Loss(likelihood=1, price=0.1, cap=10),
        most_reweightings=3,
        next_kinds={None: ("entry", "pooled"), "entry": ("entry",), "pooled": ("entry",)},
        fold_exponent=-0.5,
        flatten=True,
        blends=Blends(),
        scales_bands=False,
        first_edge_price=3,
    ),
}
