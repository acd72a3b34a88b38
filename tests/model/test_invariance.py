"""Every public result follows the table's columns: their order, and their units."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcd

from oracles.random_searches import outcome_of_search

ESTIMATORS = {
    "scaled": partial(bcd.BlockCholesky, lambda1=0.2, lambda2=0.1, tol=1e-8),
    "convex": partial(bcd.BlockCholesky, lambda1=0.2, lambda2=0.1, penalty="convex", tol=1e-8),
    "plain": partial(bcd.BlockCholesky, lambda1=0.2, lambda2=0.1, penalty="plain", tol=1e-8),
    "ic": bcd.BlockCholeskyIC,
    "cv": partial(bcd.BlockCholeskyCV, cv=2),
    "predict": partial(bcd.BlockCholeskyAuto, cv=2),
    "factors": partial(bcd.BlockCholeskyAuto, factors=2, cv=2),
    "graph": partial(bcd.BlockCholeskyAuto, goal="graph", factors="auto", cv=2),
}
NAMES, SEEDS = list("abcdefghij"), (1, 2, 4)
GROUPS = {"first": list("cab"), "then": list("gdfe"), "last": list("jhi")}


def draw_table(rng, is_auto):
    """Rows with factors, and by chance with holes, a copy, a total and (for Auto) a constant."""
    X = rng.standard_normal((60, 10)).cumsum(axis=1) + 3
    X += rng.standard_normal((60, 2)) @ rng.standard_normal((2, 10))
    has_copies, has_constant, has_holes = rng.random(3) < 0.5
    if has_copies and is_auto:
        X[:, 5], X[:, 8] = 2 * X[:, 0], X[:, 3] + X[:, 7]
    if has_constant and is_auto:
        X[:, 1] = 7
    table = pd.DataFrame(X, columns=NAMES)
    holes = rng.random(X.shape) < np.repeat([0.04 * has_holes, 0.3], [48, 12])[:, None]
    return table.mask(holes)[:48], table.mask(holes)[48:]


def public_results(name, train, new, units):
    """Fit the table in these units. Return each result by name, and back in units of 1."""
    train, new, columns = train * units, new * units, list(train)
    model = ESTIMATORS[name](GROUPS, missing="em", n_jobs=1).fit(train)
    units, back = units[columns].to_numpy(), [columns.index(label) for label in NAMES]

    def square(matrix, left, right):
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        return (dense * units[:, None] ** left * units**right)[np.ix_(back, back)]

    def table(frame):
        return (frame / pd.Series(units, columns)[list(frame)]).sort_index(axis=1)

    def by_pair(edges, *values):
        return edges.set_index(["source", "target"]).sort_index()[list(values)]

    covariance = pd.DataFrame(np.diag(units**2), columns, columns).loc[NAMES, NAMES]
    results = {
        "location": (model.location_ / units)[back],
        "coef": square(model.coef_, -1, 1),
        "noise precision": square(model.noise_precision_, 1, 1),
        "sparse precision": square(model.sparse_precision_, 1, 1),
        "precision": square(model.precision_, 1, 1),
        "covariance": square(model.covariance_, -1, -1),
        "partial correlation": square(model.partial_correlation(), 0, 0),
        "edges": by_pair(model.edges(), "partial_correlation", "link", "source_group"),
        "groups": pd.Series(
            {group: [columns[i] for i in at] for group, at in model.groups_.items()}
        ),
        "penalties": [model.lambda1_, model.lambda2_],
        "scores": model.score_samples(new)
        + new.notna() @ pd.Series(np.log(units) * (np.diag(model.covariance_) > 0), columns),
        "distances": model.mahalanobis(new),
        "by group": model.mahalanobis(new, by_group=True),
        "imputed": pd.concat(map(table, model.impute(new, return_std=True))),
        "forecast": pd.concat(map(table, model.forecast(new[list("dbca")], return_std=True))),
        "draws": table(model.sample_missing(new, 1, random_state=0)[0]),
        "sample": table(model.sample(3, random_state=0)),
        "significance": by_pair(bcd.significance(model, train), "z", "q_value"),
        "stability": by_pair(
            bcd.stability(model, train, n_resamples=1, random_state=0), "frequency"
        ),
    }
    if (units == 1).all():
        results["error norm"] = model.error_norm(covariance)
    if model.noise_scale_ is not None:
        results["noise scale"] = (model.noise_scale_ / units)[back]
    if isinstance(model, bcd.BlockCholeskyAuto):
        outliers, skill = model.outliers(new), model.validation_.copy()
        blamed = pd.Series(units, columns)[outliers["column"]].to_numpy()
        outliers[["observed", "expected"]] /= blamed[:, None]
        skill["mae"] /= units
        results |= {
            # Of a column and its copy, either is as much to blame.
            "outliers": outliers.iloc[:, :3] if "copies" in model.summary() else outliers,
            "validation": skill.sort_index(),
            "low rank": square(model.loadings_ @ model.loadings_.T, -1, -1),
            "sparse part": square(model.sparse_part_.precision_, 1, 1),
            "constants": pd.Series([columns[i] for i in model.constant_columns_], dtype=object),
        }
    return results


def assert_same_results(name, seed, order, units):
    train, new = draw_table(np.random.default_rng(seed), name in ("predict", "factors", "graph"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        expected = public_results(name, train, new, pd.Series(1.0, NAMES))
        found = public_results(name, train[order], new[order], pd.Series(units, order))
    for key, value in found.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(value, expected[key], rtol=1e-4, atol=1e-5, obj=key)
        elif isinstance(value, pd.Series):
            pd.testing.assert_series_equal(value, expected[key], rtol=1e-4, atol=1e-5, obj=key)
        else:
            assert_allclose(value, expected[key], rtol=1e-4, atol=1e-5, err_msg=key)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("seed", SEEDS)
def test_results_permute_with_the_columns(name, seed):
    order = np.random.default_rng(seed).permutation(NAMES).tolist()
    assert_same_results(name, seed, order, np.ones(10))


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "plain"])
@pytest.mark.parametrize("seed", SEEDS)
def test_results_rescale_with_the_units(name, seed):
    units = 10 ** (np.random.default_rng(seed).uniform(-1, 1, 10) * (60 if seed % 2 else 3))
    assert_same_results(name, seed, NAMES, units)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(15), 220, 660])
def test_a_search_of_a_dirty_table_ends_in_a_model_or_a_named_cause(seed):
    assert outcome_of_search(seed) in ("converged", "warned", "named a cause")
