"""`compare_edges`, against chains whose changed links are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyVAR, compare_edges

from oracles.series import simulate_series
from oracles.spoilt import two_chains

GRAPH = BlockCholeskyAuto([8] * 5, goal="graph")


def test_the_changed_links_are_found():
    n_real = n_false = 0
    for seed in range(3):
        *tables, changed = two_chains(1000, 40, 10, 0, seed)
        found = compare_edges(GRAPH, *tables).query("q_value <= 0.05")
        is_real = found["source"].isin(changed) & (found["target"] == found["source"] + 1)
        n_real, n_false = n_real + is_real.sum(), n_false + np.sum(~is_real)
        assert (found["z"][is_real] > 0).all()
        assert_allclose(found["partial_correlation_a"][is_real], 0.4, atol=0.12)
        assert_allclose(found["partial_correlation_b"][is_real], 0, atol=0.12)
    assert n_real >= 27
    assert n_false <= 0.08 * (n_real + n_false)
    assert not hasattr(GRAPH, "precision_")


@pytest.mark.slow
def test_tables_of_one_population_seldom_differ():
    runs = [compare_edges(GRAPH, *two_chains(1000, 40, 0, 1, seed)[:2]) for seed in range(30)]
    assert np.mean([found["q_value"].min() <= 0.05 for found in runs]) <= 0.1


def test_z_is_about_standard_normal_for_unequal_tables_in_other_units():
    a, b, _ = two_chains(2000, 150, 0, 1, 0)
    found = compare_edges(BlockCholesky(), a, 7 + b[:400] * np.geomspace(0.01, 100, 150))
    z = found.query("target == source + 1")["z"]
    assert len(z) == 149
    assert abs(z.mean()) < 0.35
    assert 0.7 < z.std() < 1.2


def test_strong_links_that_two_fits_shrink_unequally_do_not_differ(rng):
    X = rng.standard_normal((1650, 40))
    X[:, 1::2] = X[:, ::2] + 0.15 * X[:, 1::2]
    assert compare_edges(BlockCholesky([8] * 5), X[:1500], X[1500:])["q_value"].min() > 0.05


def test_the_tables_may_swap_and_are_matched_by_name():
    a, b = (pd.DataFrame(X, columns=list("abcdef")) for X in two_chains(300, 6, 1, 0, 0)[:2])
    found = compare_edges(BlockCholesky([3, 3]), a, b[list("fedcba")])
    swapped = compare_edges(BlockCholesky([3, 3]), b, a)
    pd.testing.assert_frame_equal(found.iloc[:, :2], swapped.iloc[:, :2])
    assert_allclose(found[["z", "q_value"]], swapped[["z", "q_value"]] * [-1, 1])
    assert_allclose(found["partial_correlation_a"], swapped["partial_correlation_b"])
    assert not compare_edges(BlockCholesky([3, 3]), a, a)["z"].any()


def test_two_series_differ_in_their_edges_at_one_time():
    a, b = simulate_series(5, 2000, 0)[0].reshape(2, 1000, 5)
    found = compare_edges(BlockCholeskyVAR(1, goal="graph"), a, b * [-1, 1, 1, 1, 1])
    assert found.iloc[0, :2].tolist() == [0, 1]
    assert_allclose(found.iloc[0, 2:4].astype(float), [-0.35, 0.35], atol=0.08)
    assert found["z"][0] < -10
    assert found["z"][1:].abs().max() < 4


def test_empty_graphs_and_bad_arguments(X, frame):
    assert compare_edges(BlockCholesky(lambda1=9, lambda2=9), X, X).empty
    for arguments, cause in [
        ((BlockCholesky(), frame, frame.drop(columns="c")), "only one has 'c'"),
        ((BlockCholesky(), X, X[:, 1:]), r"shapes are \(60, 15\) and \(60, 14\)"),
        ((None, X, X), "estimator must be one of"),
    ]:
        with pytest.raises(ValueError, match=cause):
            compare_edges(*arguments)
