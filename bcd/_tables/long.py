"""Tables with a row for each unit and time."""

from itertools import permutations

import numpy as np
import pandas as pd

from .._inputs.pivot import pivot
from .numbers import MARKS, parse

_KEY_COLUMNS = 3  # the unit and the time are looked for among the first few
_FILLED = 0.5


def find_keys(body: np.ndarray) -> tuple[int, int] | None:
    """Two columns that together name each row, with many units and a few times for each."""
    for unit, time in permutations(range(min(_KEY_COLUMNS, body.shape[1] - 1)), 2):
        n_units, n_times = len(set(body[:, unit])), len(set(body[:, time]))
        repeated = len(body) >= 6 and 1.5 * max(n_units, n_times) <= len(body)
        n_pairs = len(set(zip(body[:, unit], body[:, time], strict=True)))
        if repeated and n_pairs == len(body) >= _FILLED * n_units * n_times:
            return unit, time
    return None


def widen(
    measures: pd.DataFrame, keys: dict[str, np.ndarray]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """`keys` has the text of the unit and then the time, which stays text in the result."""
    unit, time = keys
    times = keys[time]
    columns = {name: [cell or None for cell in cells] for name, cells in keys.items()}
    numbers = np.fmin(*(parse(times, mark) for mark in MARKS))
    if np.isfinite(numbers).all():
        in_order = pd.unique(times[np.argsort(numbers)])
        columns[time] = pd.Categorical(times, in_order, ordered=True)
    try:
        frame, groups = pivot(measures.assign(**columns), unit=unit, time=time)
    except ValueError as error:
        raise ValueError(f"with --long, {str(error)[0].lower()}{str(error)[1:-1]}") from None
    return frame, {str(name): own for name, own in groups.items()}
