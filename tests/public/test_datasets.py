from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcd.datasets import make_scenario, make_staged

PAPER = pd.read_csv(Path(__file__).parents[2] / "examples" / "paper_tables.csv", comment="#")


def assert_drawn_from(X, precision):
    white = X @ np.linalg.cholesky(precision)
    assert_allclose(white.T @ white / len(X), np.eye(len(precision)), atol=0.04)


@pytest.mark.parametrize("scenario", range(1, 8))
@pytest.mark.parametrize("groups", [[1], [3, 1, 25, 6]])
def test_draws_follow_the_precision_for_any_sizes(scenario, groups):
    X, precision = make_scenario(scenario, groups, 20_000, random_state=0)
    assert_array_equal(precision, precision.T)
    assert_drawn_from(X, precision)
    assert_array_equal(X, make_scenario(scenario, groups, 20_000, random_state=0)[0])


@pytest.mark.parametrize(
    ("groups", "scenario"), [("40 40 40 40 40", s) for s in range(1, 7)] + [("30 60 40 70", 5)]
)
def test_the_pattern_is_that_behind_the_printed_tables(groups, scenario):
    """The paper's SCIO is nearly diagonal, so its FSL is the share of off-diagonal entries."""
    sizes = [int(size) for size in groups.split()]
    rho = 0.5 if len(sizes) == 5 else 0.8
    _, precision = make_scenario(scenario, sizes, block_correlation=rho, random_state=0)
    printed = PAPER.query("groups == @groups and scenario == @scenario and method == 'SCIO'")
    share = 100 * (np.mean(np.abs(precision) >= 1e-3) - 1 / 200)
    assert_allclose(share, printed["fsl"].item(), rtol=0.02)


def test_the_staged_process_has_three_parents_in_the_last_three_groups():
    X, sparse = make_staged([4] * 8, 20_000, random_state=0)
    assert_drawn_from(X, sparse.toarray())
    covariance = np.linalg.inv(sparse.toarray())
    coef = np.linalg.solve(covariance[:28, :28], covariance[:28, 28:]).T
    assert_allclose(np.sort(np.abs(coef[:, 16:])), [[0] * 9 + [0.35] * 3] * 4, atol=1e-10)
    assert_allclose(coef[:, :16], 0, atol=1e-10)
    assert_allclose(sparse[28:, 28:].toarray()[1], [0.4, 1, 0.4, 0])
    assert make_staged([1], 3)[0].shape == (3, 1)


@pytest.mark.parametrize(
    "settings", [{"scenario": 8}, {"groups": [3, 0]}, {"n_samples": 0}, {"block_correlation": 1}]
)
def test_a_bad_argument_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        make_scenario(**{"scenario": 1, **settings})
