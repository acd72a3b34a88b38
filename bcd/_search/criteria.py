"""Scores of a fit, in the data's own units. Lower is better."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Floats
from .._kernels import solver
from .._model.factors import count_precision_entries
from .._solver.design import Design
from .._solver.solution import Solution

# A row of A this close to the rank of the data interpolates, and so flatters any in-sample score.
SATURATION = 0.9


@dataclass(frozen=True)
class Criterion:
    """`score` gives the score, NaN if the fit is saturated, and its number of non-zeros."""

    score: Callable[[Solution], tuple[float, int]]
    additive: bool  # it takes a batch on its own, and the whole is the sum


def count_parameters(fit: Solution) -> int:
    """The non-zeros of A and of the lower triangle of Θ."""
    return len(fit.coef_rows.data) + (len(fit.theta_rows.data) + len(fit.noise_scale)) // 2


def log_det_of_units(design: Design) -> float:
    """What standardising adds to log det Ω."""
    return float(2 * np.log(design.scale).sum())


def information_criterion(design: Design, extended: bool, gamma: float) -> Criterion:
    n, p, units = design.n_samples, len(design.scale), log_det_of_units(design)
    cost = (np.log(n) + (4 * gamma * np.log(p) if extended else 0)) / n

    def score(fit: Solution) -> tuple[float, int]:
        count = count_parameters(fit) if extended else count_precision_entries(fit.coef, fit.theta)
        if np.diff(fit.coef_rows.indptr).max() >= SATURATION * design.rank:
            return np.nan, count
        return float(fit.trace - fit.log_det + units + cost * count), count

    return Criterion(score, additive=False)


def held_out_criterion(design: Design, held_out: Floats, forecast: bool) -> Criterion:
    """The mean negative log-likelihood, or the mean squared error given the earlier groups."""
    variables = np.ascontiguousarray(((held_out - design.location) / design.scale).T)
    constants = np.append(0, np.cumsum(np.log(2 * np.pi * design.scale**2)))

    def score(fit: Solution) -> tuple[float, int]:
        noise, distance = solver.held_out_noise(fit.coef_rows, fit.theta_rows, fit.first, variables)
        if forecast:
            return float(np.sum(noise**2)) / variables.size, count_parameters(fit)
        constant = constants[fit.first + len(noise)] - constants[fit.first]
        return (distance / len(held_out) - fit.log_det + constant) / 2, count_parameters(fit)

    return Criterion(score, additive=True)
