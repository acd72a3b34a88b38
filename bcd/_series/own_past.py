"""Each measure's regression on its own past, which is fitted first and without a penalty.

A lasso would shrink it, and that ruins the forecast of anything like a random walk.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate
from .windows import Windows

_RIDGE = 1e-12  # of a measure's sum of squares; it lets a trend or a sine wave be fitted


class Form(NamedTuple):
    """How a model treats each measure's own past, and the units' means."""

    description: str
    fits_own_past: bool = True
    is_differenced: bool = False  # it starts from the last value
    has_unit_means: bool = False
    # Beside differences, the levels show that two series keep together; but those that only trend
    # seem to do so too.
    offers_levels: bool = True
    has_relations: bool = False  # cointegrating ones, without a penalty, in place of the levels


FORMS = {
    "last value": Form("the last value", fits_own_past=False, is_differenced=True),
    "differences": Form("an autoregression of the differences", is_differenced=True),
    "differences alone": Form(
        "an autoregression of the differences", is_differenced=True, offers_levels=False
    ),
    "error correction": Form(
        "an autoregression of the differences, with gaps between measures that close again",
        is_differenced=True,
        has_relations=True,
    ),
    "levels": Form("an autoregression of the levels"),
    "unit levels": Form("an autoregression of the levels", has_unit_means=True),
    # These suit measures that soon forget their past. A graph has no others, as it is to show only
    # the effects that there are.
    "plain": Form("penalised like any other effect", fits_own_past=False),
    "unit plain": Form("penalised like any other effect", fits_own_past=False, has_unit_means=True),
}


def form_of(candidate: Candidate) -> Form:
    return FORMS[str(candidate.form)]


def as_differences(count: int) -> Floats:
    """Return the matrix that turns `count` lags into the first and the changes between them."""
    return np.eye(count, k=-1) - np.diag(np.append(-1.0, np.ones(count - 1)))


def own_products(windows: Windows) -> Floats:
    """Return each measure's sums of products, among `as_differences` of a time and its lags.

    Those of the levels follow from them. The other way, a trend would leave only rounding.
    """
    size = len(windows.lags) + 1
    products = np.zeros((windows.values.shape[1], size, size))
    for chunk in windows.chunks(len(windows.lags)):
        terms = as_differences(size) @ chunk.transpose(2, 1, 0).copy()
        products += terms @ terms.transpose(0, 2, 1)
    return products


def in_levels(products: Floats) -> Floats:
    """Return the sums of products among a time and its lags themselves."""
    sums = np.linalg.inv(as_differences(products.shape[1]))
    return np.asarray(sums @ products @ sums.T)


def fit_own_past(products: Floats, n_samples: float, form: Form) -> Floats:
    """Return a row for each lag, with each measure's coefficient on its own level."""
    q, n_lags = products.shape[0], products.shape[1] - 1
    coef = np.zeros((n_lags, q))
    coef[0] = form.is_differenced
    if form.fits_own_past and not form.is_differenced:
        coef += _regress_by_aic(in_levels(products), n_samples).T
    elif form.fits_own_past and n_lags > 1:
        coef += as_differences(n_lags)[1:].T @ _regress_by_aic(products[:, 1:, 1:], n_samples).T
    return coef


class NestedFits(NamedTuple):
    """Each measure's regressions of its first term on the next 0, 1, 2, ... terms."""

    roots: Floats  # the Cholesky factor of the products of those
    gains: Floats  # the square of each is what one more term takes off the sum of squares
    deviances: Floats


def fit_nested(products: Floats, n_samples: float) -> NestedFits:
    """Fit every order of each measure's autoregression, from one factor of its products."""
    ridges = _RIDGE * np.trace(products, axis1=1, axis2=2)[:, None] + 1e-20 * n_samples
    roots = np.linalg.cholesky(products[:, 1:, 1:] + ridges[:, None] * np.eye(len(products[0]) - 1))
    gains = np.linalg.solve(roots, products[:, 1:, :1])[..., 0]
    left = products[:, :1, 0] - np.cumsum(np.insert(gains, 0, 0, axis=1) ** 2, axis=1)
    return NestedFits(roots, np.asarray(gains), n_samples * np.log(np.maximum(left, ridges)))


def _regress_by_aic(products: Floats, n_samples: float) -> Floats:
    """Regress each measure's first term on as many of the next ones as AIC chooses."""
    roots, gains, deviances = fit_nested(products, n_samples)
    orders = np.arange(products.shape[1])
    gains *= orders[1:] <= np.argmin(deviances + 2 * orders, axis=1)[:, None]
    return np.asarray(np.linalg.solve(roots.transpose(0, 2, 1), gains[..., None])[..., 0])


def growth_rates(coef: Floats, lags: Ints) -> Floats:
    """Return the factor by which a shock to each measure grows in a step, in the long run."""
    rates = np.abs(coef).sum(axis=0)  # a bound, which will do where it is at most 1
    may_grow = rates > 1
    companions = np.tile(np.eye(lags[-1], k=-1), (may_grow.sum(), 1, 1))
    companions[:, 0, lags - 1] = coef[:, may_grow].T
    rates[may_grow] = np.abs(np.linalg.eigvals(companions)).max(axis=1)
    return np.asarray(rates)
