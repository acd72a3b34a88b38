"""The objective and the optimality conditions, densely and in the data's own units.

It shares no code with the package, and reads only public attributes.
"""

from functools import partial

import numpy as np


def _inverse(matrix):
    """Scaled first, so that wild units cost no accuracy."""
    units = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    return np.linalg.inv(matrix / units) / units


def _excess(gradient, value, weight):
    with np.errstate(invalid="ignore"):
        on_support = np.abs(gradient - weight * np.sign(value))
    return np.where(value != 0, on_support, np.maximum(np.abs(gradient) - weight, 0))


def _times(penalty, weights):
    return np.where(np.isinf(weights), np.inf, penalty * np.where(np.isinf(weights), 0, weights))


def _cost(penalty, value):
    return np.where(value != 0, penalty, 0) * np.abs(value)


def glasso_violation(emp_cov, theta, penalty, diagonal_shift=0):
    W = _inverse(theta)
    excess = _excess(W - emp_cov, theta, penalty)
    np.fill_diagonal(excess, np.abs(np.diag(W - emp_cov) - diagonal_shift))
    return (excess / np.outer(*[np.sqrt(np.diag(W))] * 2)).max()


def glasso_objective(emp_cov, theta, penalty):
    costs = _cost(penalty, theta - np.diag(np.diag(theta)))
    return -np.linalg.slogdet(theta)[1] + np.sum(emp_cov * theta) + costs.sum()


def certify(model, X):
    """Return the objective and the largest violation of a fitted estimator."""
    penalty = model.penalty if hasattr(model, "penalty") else model.penalty_
    check = partial(
        certify_factors,
        X,
        list(model.groups_.values()),
        model.coef_.toarray(),
        model.noise_precision_.toarray(),
        model.lambda1_,
        model.lambda2_,
        sigma=model.noise_scale_,
        bandwidth=model.bandwidth,
        weights=model.weights,
        centre=not model.assume_centered,
        convex=penalty == "convex",
        two_step=penalty == "two-step",
    )
    if model.noise_scale_ is not None:
        return check(has_derived=(model.noise_scale_ == 0).any())
    # The plain penalty does not mark the columns that a search derives, and can fit one as closely.
    whole = check()
    is_explained = whole[1] <= 1.05 * max(model.kkt_violation_, model.tol)
    return (
        whole if is_explained or not hasattr(model, "search_results_") else check(has_derived=True)
    )


def certify_factors(
    X,
    groups,
    A,
    Theta,
    lambda1,
    lambda2,
    sigma=None,
    bandwidth=None,
    weights=None,
    centre=True,
    convex=False,
    has_derived=False,
    two_step=False,
):
    """`sigma` is None for the plain penalty."""
    X = np.asarray(X, dtype=float)
    n, p = X.shape
    for _ in range(2 * centre):
        X = X - X.mean(axis=0)
    s = np.sqrt(np.mean(X**2, axis=0))
    weights = np.ones((p, p)) if weights is None else np.asarray(weights)
    objective, violation, entries = 0.0, 0.0, 0

    for j, own in enumerate(groups):
        start = 0 if bandwidth is None else max(j - bandwidth, 0)
        earlier = np.concatenate([np.empty(0, dtype=int), *groups[start:j]])
        coef, theta = A[np.ix_(own, earlier)], Theta[np.ix_(own, own)]
        entries += np.count_nonzero(coef) + np.count_nonzero(theta)
        R = X[:, own] - X[:, earlier] @ coef.T
        fitted = list(range(len(own)))
        if has_derived:
            own_sigma = None if sigma is None else sigma[own]
            fitted, theta = _without_derived(R, theta, s[own], own_sigma)
        if not fitted:
            continue
        own, coef, R = own[fitted], coef[fitted], R[:, fitted]
        emp_cov, root = R.T @ R / n, np.sqrt(np.diag(theta))
        units = np.outer(root, s[earlier])

        on_coef = _times(lambda1 * (1 if sigma is None else units), weights[np.ix_(own, earlier)])
        pairs = 1 if sigma is None else np.outer(sigma[own], sigma[own])
        on_theta = _times(lambda2 * pairs, weights[np.ix_(own, own)])
        if convex:
            on_coef = _times(
                lambda1 * np.outer(sigma[own], s[earlier]), weights[np.ix_(own, earlier)]
            )
            data = X[:, own], X[:, earlier], sigma[own]
            own_objective, own_violation = _certify_convex(*data, coef, theta, on_coef, on_theta)
            objective, violation = objective + own_objective, max(violation, own_violation)
            continue
        row_costs = _cost(on_coef, coef).sum(axis=1)
        shift = 0 if sigma is None else row_costs / (2 * np.diag(theta))

        gradient = 2 / n * theta @ R.T @ X[:, earlier]
        if two_step:
            of_pairs = weights[np.ix_(own, earlier)], weights[np.ix_(own, own)]
            penalties = map(_times, (lambda1, lambda2), of_pairs)
            found = _two_step_violation(R, X[:, earlier], sigma[own], coef, theta, *penalties)
        else:
            found = max(
                (_excess(gradient, coef, on_coef) / (2 * units)).max(initial=0),
                glasso_violation(emp_cov, theta, on_theta, shift),
            )
        violation = max(violation, found)
        objective += glasso_objective(emp_cov, theta, on_theta) + row_costs.sum()
    assert entries == np.count_nonzero(A) + np.count_nonzero(Theta), "an entry is out of place"
    return objective, violation


def _without_derived(R, theta, s, sigma):
    """A group's other columns, and their marginal Θ. A derived column must follow exactly."""
    fitted = list(range(len(theta)))
    for k in reversed(range(len(theta))):
        miss = np.sqrt(np.mean((R[:, fitted] @ theta[k] / theta[k, k]) ** 2))
        # Under the plain penalty, a column that is fitted has a noise of about its miss.
        if miss * np.sqrt(theta[k, k]) < 0.01 if sigma is None else sigma[k] == 0:
            assert miss < 1e-4 * s[k], "a derived column does not follow from its parts"
            removed = np.outer(theta[k], theta[k] / theta[k, k])
            # The zeros come back as rounding, on the scale of all that was ever added to them.
            left = np.where(
                np.abs(theta - removed) > 1e-8 / np.outer(*[s[fitted]] * 2), theta - removed, 0
            )
            theta = np.delete(np.delete(np.where(removed == 0, theta, left), k, 0), k, 1)
            fitted.remove(k)
    return fitted, theta


def _two_step_violation(R, Z, sigma, coef, theta, lambda1s, lambda2s):
    """The largest of three: the pilot's A given its σ, its σ given A, and Θ given the residuals."""
    n, s = len(R), np.sqrt(np.mean(Z**2, axis=0))
    emp_cov, units = R.T @ R / n, np.outer(1 / sigma, s)
    r, on_coef = np.sqrt(np.diag(emp_cov)), lambda1s * units
    gradient = 2 / n * R.T @ Z / sigma[:, None] ** 2
    return max(
        (_excess(gradient, coef, on_coef) / (2 * units)).max(initial=0),
        np.abs(1 - (r / sigma) ** 2 - _cost(on_coef, coef).sum(axis=1) / 2).max(),
        glasso_violation(emp_cov, theta, lambda2s * np.outer(r, r)),
    )


def _certify_convex(Y, Z, sigma, coef, theta, on_coef, on_theta):
    n, fitted, s = len(Y), Z @ coef.T, np.sqrt(np.mean(Z**2, axis=0))
    R, B = Y - fitted, theta @ coef
    # B's zeros come back from Θ and A as rounding.
    root = np.sqrt(np.diag(theta))
    B[np.abs(B) <= 1e-11 * np.outer(root, root @ np.abs(coef))] = 0
    gap = _inverse(theta) + fitted.T @ fitted / n - Y.T @ Y / n
    within = _excess(gap, theta, on_theta)
    np.fill_diagonal(within, np.abs(np.diag(gap)))
    across = _excess(2 / n * R.T @ Z, B, on_coef) / (2 * np.outer(sigma, s))
    objective = glasso_objective(R.T @ R / n, theta, on_theta) + _cost(on_coef, B).sum()
    return objective, max((within / np.outer(sigma, sigma)).max(), across.max(initial=0))


def expected_rows(model, X):
    """Rows with the mean and covariance that the model expects of X, whose NaNs are holes."""
    X, p = np.array(X, dtype=float), len(model.location_)
    spread, covariance = np.zeros((p, p)), model.covariance_
    for row in X:
        holes, seen = np.isnan(row), ~np.isnan(row)
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, holes)]).T
        row[holes] = model.location_[holes] + slopes @ (row[seen] - model.location_[seen])
        left = covariance[np.ix_(holes, holes)] - slopes @ covariance[np.ix_(seen, holes)]
        spread[np.ix_(holes, holes)] += left / len(X)
    mean = X.mean(axis=0) * (not model.assume_centered)
    values, vectors = np.linalg.eigh((X - mean).T @ (X - mean) / len(X) + spread)
    root = (vectors * np.sqrt(p * values.clip(0))).T
    return mean + np.vstack([root, -root])


def assert_solves(model, X):
    """Converged, with an honest certificate, and a precision that its covariance inverts."""
    objective, violation = certify(model, X)
    assert model.converged_
    assert violation <= model.tol * 1.01
    np.testing.assert_allclose(model.kkt_violation_, violation, rtol=1e-2, atol=1e-8)
    np.testing.assert_allclose(model.objective_, objective, rtol=1e-8, atol=1e-7)
    assert_inverses(model.covariance_, model.precision_)


def assert_inverses(covariance, precision):
    assert np.array_equal(precision, precision.T)
    assert np.array_equal(covariance, covariance.T)
    units = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    np.linalg.cholesky(precision * units)
    product = (covariance / units) @ (precision * units)
    np.testing.assert_allclose(product, np.eye(len(units)), atol=1e-6)
