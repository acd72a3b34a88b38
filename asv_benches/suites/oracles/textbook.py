"""Algorithm 1 of Kang, Lian and Deng as printed, with the explicit Kronecker design."""

import numpy as np
from scipy.linalg import sqrtm
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso


def textbook_fit(X, sizes, lambda1, lambda2, tol=1e-8, max_iter=100):
    """Return A and Θ. It stops once neither moves by more than `tol` in Frobenius norm."""
    X = X - X.mean(axis=0)
    p = X.shape[1]
    coef, theta = np.zeros((p, p)), np.zeros((p, p))
    for first, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True):
        own = slice(first, first + size)
        coef[own, :first], theta[own, own] = _fit_group(
            X[:, own], X[:, :first], lambda1, lambda2, tol, max_iter
        )
    return coef, theta


def _fit_group(Y, Z, lambda1, lambda2, tol, max_iter):
    (n, q), m = Y.shape, Z.shape[1]
    coef, theta = np.zeros((q, m)), np.eye(q)
    # scikit-learn divides the squares by 2 n q, and the paper by n.
    lasso = Lasso(lambda1 / (2 * q), fit_intercept=False, tol=tol, max_iter=100_000)
    for _ in range(max_iter):
        old_coef, old_theta = coef, theta
        if m > 0:
            root = sqrtm(theta).real
            lasso.fit(np.kron(root, Z), (Y @ root).ravel(order="F"))
            coef = lasso.coef_.reshape(q, m).copy()
        residuals = Y - Z @ coef.T
        emp_cov = residuals.T @ residuals / n
        if q == 1:
            theta = 1 / emp_cov
        else:
            _, theta = graphical_lasso(emp_cov, lambda2, tol=tol, enet_tol=tol / 1e3, max_iter=1000)
        if max(np.linalg.norm(coef - old_coef), np.linalg.norm(theta - old_theta)) < tol:
            break
    return coef, theta
