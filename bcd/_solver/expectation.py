"""The E-step: the mean and covariance that a fit expects of rows with missing cells."""

from dataclasses import replace

import numpy as np

from .._common.arrays import Floats
from .._common.partitions import sort_by_pattern
from .._kernels import solver
from .._parallel.threads import Team
from .design import CHUNK_CELLS, Covariance, Design, design_from_covariance
from .sample import Sample
from .solution import Solution

_MOST_INFLATION = 2.5  # an expected deviation this many times the observed one suggests divergence
_SLACK = 1e-13  # times p: how far below 0 rounding may take an eigenvalue of the correlations


class Expectation:
    """The E-step for one sample. *Moments* are the mean stacked on the covariance.

    Both are in the standardised units of `origin`.
    """

    def __init__(self, sample: Sample, origin: Design, team: Team) -> None:
        self._origin, self._team = origin, team
        p = len(origin.scale)
        # Complete rows are only added up, and the others are kept, pattern by pattern.
        self._sums, self._products = np.zeros(p), np.zeros((p, p))
        masks = []
        for values, shares in sample.chunks():
            masks.append(np.isnan(values))
            values = (values - origin.location) / origin.scale
            is_complete = ~masks[-1].any(axis=1)
            self._sums += shares[is_complete] @ values[is_complete]
            weighted = values[is_complete] * np.sqrt(shares[is_complete])[:, None]
            self._products += weighted.T @ weighted
        missing = np.vstack(masks)
        incomplete = np.flatnonzero(missing.any(axis=1))
        rows = sample.counted[incomplete[sort_by_pattern(missing[incomplete])[0]]]
        height = CHUNK_CELLS // p
        del masks, missing
        shares, self._chunks = sample.shares, []
        for chunk in (rows[start : start + height] for start in range(0, len(rows), height)):
            values = sample.values[chunk].take(sample.order, axis=1)
            self._chunks.append(((values - origin.location) / origin.scale, shares[chunk]))
        self._seen = sample.seen

    def moments(self, fit: Solution) -> Floats | None:
        """Return the expected moments under a fit, or None if it is numerically singular."""
        precision = np.ascontiguousarray(fit.dense_precision())
        mean, products = self._sums.copy(), self._products.copy()
        for values, shares in self._chunks:
            missing = np.isnan(values)
            filled = np.where(missing, 0, values - fit.shift)
            holes = missing.view(np.uint8)
            if not solver.expect_holes(precision, holes, shares, filled, products, self._team.stop):
                return None
            filled += fit.shift
            mean += shares @ filled
            filled *= np.sqrt(shares)[:, None]
            products += filled.T @ filled
        mean *= self._origin.centred
        return np.vstack([mean, products - np.outer(mean, mean)])

    def is_inflated(self, moments: Floats) -> bool:
        """Return whether some column's expected spread is far beyond that of its observed cells.

        EM may have no fixed point: a shrunken coefficient widens the values filled in for its
        predictor, which raises the penalty on that coefficient.
        """
        sums, squares = self._sums.copy(), self._products.diagonal().copy()
        for values, shares in self._chunks:
            sums += shares @ (observed := np.nan_to_num(values))
            squares += shares @ observed**2
        variances = squares / self._seen - self._origin.centred * (sums / self._seen) ** 2
        return bool(np.any(moments[1:].diagonal() > _MOST_INFLATION**2 * variances))

    def design(self, moments: Floats) -> Design | None:
        """Return a design with these moments, or None if extrapolation left them indefinite."""
        origin, variances = self._origin, moments[1:].diagonal()
        if not variances.min() > 0:
            return None
        scale, slack = np.sqrt(variances), _SLACK * len(variances)
        correlation = moments[1:] / np.outer(scale, scale)
        if not solver.factor_in_place(correlation + slack * np.eye(len(scale)), self._team.stop):
            return None
        covariance = Covariance(correlation, origin.scale * scale, slack)
        settings = np.arange(len(scale)), origin.n_samples, origin.centred, self._team
        design = design_from_covariance(covariance, *settings)
        return replace(design, location=origin.location + origin.scale * moments[0])
