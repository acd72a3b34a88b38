"""Scores of a fit, in the data's own units. Lower is better."""

from collections.abc import Callable

import numpy as np

from .._common.arrays import Floats
from .._model.factors import count_precision_entries
from .._solver.design import Design
from .._solver.solution import Solution

# The score, and the number of non-zeros that goes with it.
Criterion = Callable[[Solution], tuple[float, int]]

# A row this close to the rank of the data interpolates, and no score of it can be trusted.
SATURATION = 0.9


def is_saturated(fit: Solution, design: Design) -> bool:
    regressors = np.diff(fit.coef.indptr) + np.diff(fit.theta.indptr) - 1
    return bool(regressors.max() >= SATURATION * design.rank)


def count_parameters(fit: Solution) -> int:
    """The non-zeros of A and of the lower triangle of Θ."""
    return int(fit.coef.nnz + (fit.theta.nnz + fit.theta.shape[0]) // 2)


def log_det_of_units(design: Design) -> float:
    """What standardising adds to log det Ω."""
    return float(2 * np.log(design.scale).sum())


def information_criterion(design: Design, extended: bool, gamma: float) -> Criterion:
    n, p, units = design.n_samples, len(design.scale), log_det_of_units(design)
    cost = (np.log(n) + (4 * gamma * np.log(p) if extended else 0)) / n

    def criterion(fit: Solution) -> tuple[float, int]:
        count = count_parameters(fit) if extended else count_precision_entries(fit.coef, fit.theta)
        return float(fit.trace - fit.log_det + units + cost * count), count

    return criterion


def held_out_criterion(design: Design, held_out: Floats, forecast: bool) -> Criterion:
    """The mean negative log-likelihood, or the mean squared error given the earlier groups."""
    rows = np.ascontiguousarray(((held_out - design.location) / design.scale).T)
    constant = log_det_of_units(design) + len(rows) * np.log(2 * np.pi)

    def criterion(fit: Solution) -> tuple[float, int]:
        noise = rows - fit.coef @ rows
        if forecast:
            score = np.mean(noise**2)
        else:
            distance = np.sum(noise * (fit.theta @ noise)) / len(held_out)
            score = (distance - fit.log_det + constant) / 2
        return float(score), count_parameters(fit)

    return criterion
