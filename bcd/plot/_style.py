"""What the pictures share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.arrays import Floats, Ints
from .._model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

MOST_NAMES = 75
_MOST_TICKS, _LONGEST_LABEL = 12, 24
SIGNED = "RdBu_r"
LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 4,
    "frameon": False,
}


def beyond_factors(model: Model) -> str:
    """What to add to the name of something that is the sparse part's."""
    count = model.candidate.trim.n_factors
    return f" beyond {count} common factor{'s' * (count > 1)}" if model.gaussian.has_factors else ""


def get_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(7, 5.6), layout="constrained")[1]


def add_colour_bar(ax: Axes, colours: ScalarMappable, label: str, ticks: str = "%g") -> None:
    """On its outer side, the label would read as that of the next picture."""
    bar = ax.figure.colorbar(colours, ax=ax, label=label, shrink=0.8, format=ticks)
    bar.ax.yaxis.set_label_position("left")


def signed_scale(values: Floats) -> Normalize:
    """A root scale, on which weak links stay visible beside strong ones."""
    from matplotlib.colors import FuncNorm

    limit = np.abs(values).max(initial=0) or 1
    root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    return FuncNorm(root, -limit, limit)


def as_texts(labels: Sequence[object]) -> list[str]:
    """Shortened where they stay distinct, and with `$` kept from being read as mathematics."""
    whole, half = [str(label) for label in labels], _LONGEST_LABEL // 2
    short = [
        f"{own[:half]}…{own[1 - half :]}" if len(own) > _LONGEST_LABEL else own for own in whole
    ]
    counts = Counter(short)
    texts = (cut if counts[cut] == 1 else own for cut, own in zip(short, whole, strict=True))
    return [text.replace("$", r"\$") for text in texts]


def evenly_spaced(count: int, most: int) -> Ints:
    """Places from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def label_ticks(
    axis: Axis, positions: np.ndarray, labels: Sequence[object], most: int = _MOST_TICKS
) -> None:
    stride = -(-len(positions) // most)
    texts = as_texts(labels)[::stride]
    slanted = axis is axis.axes.xaxis and max(map(len, texts)) > 3
    style: dict[str, Any] = (
        {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    )
    axis.set_ticks(positions[::stride], texts, **style)
