"""How far the forecast of one column moves with each earlier one. See docs/method.md."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats
from .algebra import paired_sums, solve_lower, units_at
from .gaussian import Gaussian
from .matrices import factors_roots


class TotalEffects(NamedTuple):
    """A number for each column of the groups before the target's."""

    direct: Floats
    total: Floats
    errors: Floats  # the total's standard error by least squares, times the root of the rows


def find_total_effects(gaussian: Gaussian, target: int) -> TotalEffects:
    """Return the effects on the column at this place, in the whole model."""
    bounds = gaussian.bounds[: np.searchsorted(gaussian.bounds, target, side="right")]
    size, covariance = int(bounds[-1]), gaussian.covariance
    if size == 0 or gaussian.aside[target]:
        return TotalEffects(*np.zeros((3, size)))
    # The target is total @ (e + B f), for the noise e and the factors f.
    total = covariance.propagate(units_at(gaussian.p, np.array([target])), transposed=True)
    direct, precisions = gaussian.coef[[target]].toarray()[0], gaussian.theta.diagonal()

    def after_each_group(terms: Floats) -> Floats:
        return np.asarray(np.add.reduceat(terms, bounds)[:0:-1].cumsum(axis=0)[::-1])

    left = after_each_group(total * covariance.of_noise_times(total))[:, 0]  # of its variance
    loadings, total = after_each_group(total * gaussian.noise_loadings), total[:, 0]
    if gaussian.has_factors:  # a group also moves the target by what it tells of them
        weighted = gaussian.weighted_loadings
        for group, (span, root) in enumerate(factors_roots(gaussian, bounds)):
            gains, doubt = solve_lower(root, weighted[span].T), solve_lower(root, loadings[group])
            total[span] += doubt @ gains
            left[group] += doubt @ doubt
            precisions[span] -= paired_sums(gains, gains)
        slopes = solve_lower(root, solve_lower(root, gaussian.noise_loadings[target]), trans=1)
        direct += gaussian.whitener[:size].T @ (weighted[:size] @ slopes)
    errors = np.sqrt(left).repeat(np.diff(bounds)) * np.sqrt(precisions[:size].clip(0))
    return TotalEffects(direct[:size], total[:size], errors)
