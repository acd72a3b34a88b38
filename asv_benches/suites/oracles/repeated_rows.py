"""Simulated tables whose times share their dynamics, and their true precision."""

import numpy as np


def dynamics(q):
    """Return A and Θ. A measure follows its own past and one other's, and its neighbours' noise."""
    coef = 0.5 * np.eye(q) + 0.3 * np.roll(np.eye(q), 2, axis=1)
    return coef, np.eye(q) + 0.4 * (np.eye(q, k=1) + np.eye(q, k=-1))


def repeated_rows(n, n_times, q, lag=1, signs=None, seed=0):
    """Return a table in which each time follows the one `lag` before it, times its sign."""
    (coef, theta), signs = dynamics(q), np.ones(n_times) if signs is None else signs
    root = np.linalg.cholesky(np.linalg.inv(theta))
    rows = np.random.default_rng(seed).standard_normal((n, n_times, q)) @ root.T
    for time in range(lag, n_times):
        rows[:, time] += signs[time] * rows[:, time - lag] @ coef.T
    return rows.reshape(n, -1)


def true_precision(n_times, q, lag=1):
    coef, theta = dynamics(q)
    whitener = np.eye(n_times * q) - np.kron(np.eye(n_times, k=-lag), coef)
    return whitener.T @ np.kron(np.eye(n_times), theta) @ whitener
