"""Checks on single arguments."""

from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .groups import list_some

Generator = np.random.RandomState | np.random.Generator
Seed = int | Generator | None


def check_seed(seed: Seed) -> Generator:
    return seed if isinstance(seed, np.random.Generator) else check_random_state(seed)


def check_number(value: Any, name: str, positive: bool = False) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and 0 <= value < np.inf) or (positive and value == 0):
        kind = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {kind}; got {value!r}.")
    return float(value)


def check_integer(value: Any, name: str, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name} must be one of {list_some(choices)}; got {value!r}.")


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")


def check_grid(values: Any, name: str) -> list[float] | None:
    """The distinct values from the largest down, or None for the default grid."""
    if values is None:
        return None
    if np.ndim(values) != 1 or len(values) == 0:
        raise ValueError(f"{name} must be None or a non-empty sequence; got {values!r}.")
    return sorted({check_number(value, f"Each of {name}") for value in values}, reverse=True)
