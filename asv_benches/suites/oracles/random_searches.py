"""Whole searches of dirty tables, each of which must end in a usable model or a named cause."""

import traceback
import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import bcd

from .random_problems import dirty_table


def random_search(seed):
    """Return an estimator, a table and its rows' weights. Four estimators in five are Auto."""
    (X, sizes), rng = dirty_table(seed), np.random.default_rng([seed, 2])
    settings = {"missing": "em", "assume_centered": bool(rng.random() < 0.1), "n_jobs": 1}
    settings["bandwidth"] = 1 if rng.random() < 0.1 else None
    weights = rng.exponential(size=len(X)) if rng.random() < 0.1 else None
    if rng.random() < 0.2 and X.shape[1] <= 40:
        kind = bcd.BlockCholeskyIC if rng.random() < 0.5 else bcd.BlockCholeskyCV
        return kind(sizes, **settings), X, weights
    settings["goal"] = "graph" if rng.random() < 0.3 else "predict"
    settings["factors"] = [None, None, "auto", 0, 2][rng.integers(5)]
    if rng.random() < 0.3:  # the last columns, as times of one, two or three measures
        n_times = X.shape[1] // (q := int(rng.integers(1, 4)))
        sizes = [X.shape[1] % q] * (X.shape[1] % q > 0) + [q] * n_times
        settings["shared"] = True if n_times > 1 else None
    return bcd.BlockCholeskyAuto(sizes, robust=bool(rng.random() < 0.3), **settings), X, weights


def use(model, X, weights):
    """Raise AssertionError unless Θ is positive definite and every result is a number."""
    varies = getattr(model, "sparse_part_", model).noise_precision_.diagonal() > 0
    theta = model.noise_precision_.toarray()[np.ix_(varies, varies)]
    unit = theta.diagonal() ** -0.5
    assert np.linalg.eigvalsh(theta * unit * unit[:, None])[0] > -1e-12
    rows = np.where(np.random.default_rng(0).random(X[:12].shape) < 0.2, np.nan, X[:12])
    results = [*model.impute(rows, return_std=True), model.sample_missing(rows, 1, 0)[0]]
    results = [result[:, varies] for result in results]
    results += [model.score_samples(rows), model.mahalanobis(rows, by_group=True)]
    for of in ("edges", "effects"):
        results.append(bcd.significance(model, X, of=of, sample_weight=weights)["q_value"])
    results.append(bcd.cross_val_outliers(model, X, cv=3)["p_value"])
    if hasattr(model, "outliers"):
        results.append(model.outliers(rows)["p_value"])
    assert all(np.isfinite(result).all() for result in results)
    assert model.summary()


def outcome_of_search(seed):
    """Return "converged", "warned" or "named a cause". Any other error is raised as it is."""
    model, X, weights = random_search(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model.fit(X, sample_weight=weights)
            use(model, X, weights)
        except (ValueError, MemoryError) as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = Path(origin.filename).is_relative_to(Path(bcd.__file__).parent)
            if is_ours and origin.line.startswith("raise"):
                return "named a cause"
            raise
    assert model.converged_ == (model.kkt_violation_ <= model.tol)
    assert model.converged_ or any(warning.category is ConvergenceWarning for warning in caught)
    return "converged" if model.converged_ else "warned"
