"""The score of a candidate's fit, on held-out rows or by an information criterion.

Lower is better, and scores are in the data's own units.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.candidate import NO_BLEND, Blend
from .._kernels import solver
from .._model.likelihood import Innovations, innovations
from .._model.matrices import count_precision_entries
from .._parallel.threads import map_on_threads
from .factors import FactorNoise, choose_blend
from .fitter import Fitted
from .folds import Fold
from .loss import Loss, Misses

SATURATION = 0.9  # a regression on this share of the rank all but interpolates


class InformationCriterion(NamedTuple):
    extended: bool  # EBIC, or else BIC
    gamma: float


Criterion = Loss | InformationCriterion


class FoldFit(NamedTuple):
    fold: Fold
    fitted: Fitted
    n_nonzeros: float


def count_nonzeros(fitted: Fitted, criterion: Criterion) -> float:
    """Return the number of parameters: for BIC those of Ω, and else those that are penalised."""
    if fitted.failure:
        return np.nan
    if isinstance(criterion, InformationCriterion) and not criterion.extended:
        return count_precision_entries(fitted.whole.coef, fitted.whole.theta)
    n_links = sum(part.n_parameters - part.size for part in fitted.solved.solutions)
    return fitted.charge * n_links + sum(part.size for part in fitted.solutions)


def score_candidate(
    fits: Sequence[FoldFit],
    criterion: Criterion,
    guess: Blend,
    deviances: Floats | None,
    n_threads: int,
) -> tuple[list[float], Blend, Floats | None]:
    """Score one candidate's fits to some folds.

    With factors they share one blend, the best on these folds and on earlier ones, whose
    `deviances` are passed in. It is looked for from `guess`. Returns the scores (NaN if saturated),
    that blend, and the new deviances.
    """
    if isinstance(criterion, InformationCriterion):
        return [_information(fitted, count, criterion) for _, fitted, count in fits], NO_BLEND, None
    misses: list[list[Misses]]
    if fits[0].fitted.trimmed is None:
        blend, misses = NO_BLEND, [list(_misses(fold, fitted)) for fold, fitted, _ in fits]
    else:
        noises = map_on_threads(
            lambda fit: FactorNoise(fit.fold, fit.fitted, criterion), fits, n_threads
        )
        blend, deviances = choose_blend(noises, criterion, guess, deviances, n_threads)
        misses = map_on_threads(lambda noise: [noise.misses(blend)], noises, n_threads)
    scores = [
        fold.weight * criterion.total(parts, fold, count)
        for (fold, _, count), parts in zip(fits, misses, strict=True)
    ]
    return scores, blend, deviances


def _misses(fold: Fold, fitted: Fitted) -> Iterator[Misses]:
    """Yield how a fit without factors misses the held-out rows, for one batch after another."""
    assert fold.held_out is not None
    problem = fitted.problem
    if fold.held_out.has_holes or problem.incomplete is not None:
        found = _innovations(fitted)(values := fold.held_out.ordered)
        starts: Ints = problem.layout.bounds[:-1]
        distances, sizes = np.add.reduceat([found.white.T**2, ~np.isnan(values.T)], starts, axis=1)
        log_norm = float(fold.held_out.shares @ found.log_norms)
        yield Misses(found.errors.T, starts, distances, sizes, log_norm)
        return
    for part in fitted.solutions:
        rows = slice(part.first, part.end)
        errors, squares = solver.held_out_noise(
            part.coef_rows, part.theta_rows, part.first, fold.held_out_variables
        )
        starts = np.flatnonzero(np.diff(problem.layout.groups[rows], prepend=-1))
        sizes = np.diff(starts, append=len(errors))[:, None]
        log_norm = np.log(2 * np.pi * problem.design.scale[rows] ** 2).sum() - part.log_det
        yield Misses(errors, starts, np.add.reduceat(squares, starts), sizes, log_norm)


def _innovations(fitted: Fitted) -> Callable[[Floats], Innovations]:
    """Return the function for rows with holes. It gives errors in standard deviations."""
    fit, design = fitted.whole, fitted.problem.design
    covariance = np.asarray(np.linalg.inv(fit.dense_precision()), dtype=np.float64)

    def observe(values: Floats) -> Innovations:
        centred = (values - design.location) / design.scale - fit.shift
        found = innovations(covariance, centred, fitted.problem.layout.groups)
        units = ~np.isnan(centred) @ np.log(design.scale**2)
        return found._replace(log_norms=found.log_norms + units)

    return observe


def _information(fitted: Fitted, count: float, criterion: InformationCriterion) -> float:
    """Return tr(Ω S) - log det Ω plus the price of the non-zeros, or NaN if it is saturated."""
    fit, problem = fitted.whole, fitted.problem
    if _is_saturated(fitted):
        return np.nan
    if problem.incomplete is None:
        misfit = fit.trace - fit.log_det + 2 * np.log(problem.design.scale).sum()
    else:
        observe, misfit = _innovations(fitted), 0.0
        for values, shares in problem.incomplete.chunks():
            constants = np.sum(~np.isnan(values), axis=1) * np.log(2 * np.pi)
            misfit -= shares @ (2 * observe(values).log_densities() + constants)
    n, p = problem.design.n_samples, fit.end
    price = np.log(n) + criterion.extended * 4 * criterion.gamma * np.log(p)
    return float(misfit + count * price / n)


def _is_saturated(fitted: Fitted) -> bool:
    """Return whether the fit all but interpolates, so that an in-sample score falls without bound.

    One row of A can. Θ can only in a group wider than the rank of its residuals, with an entry for
    most of their free parameters. A common factor gives as many entries at a high penalty, but weak
    ones, so each row's squared partial correlations must add up to something too.
    """
    fit, design, bounds = fitted.whole, fitted.problem.design, fitted.problem.layout.bounds
    if fit.link_rows.counts.max() >= SATURATION * design.rank:
        return True
    sizes = np.diff(bounds)
    rank = design.rank - np.add.reduceat(fit.link_rows.counts, bounds[:-1]) / sizes
    pairs = (np.diff(fit.theta_rows.indptr[bounds]) - sizes) / 2
    dense = (sizes > rank) & (pairs >= 0.6 * rank * (sizes - rank / 2))
    if not dense.any():
        return False
    variances = 1 / fit.theta.diagonal()
    squares = variances * (fit.theta.power(2) @ variances) - 1
    strength = np.add.reduceat(squares, bounds[:-1]) / sizes
    return bool(np.any(dense & (strength >= np.minimum(0.15, 2 * rank / sizes))))
