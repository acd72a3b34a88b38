"""Tables that nobody has cleaned: what is warned of, and what must not sway a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyVAR, significance

from oracles.gaussian_rows import gaussian_rows
from oracles.real_tables import NINE, WIDE
from oracles.series import simulate_series


def warnings_of(model, X):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X)
    return "\n".join(str(warning.message) for warning in caught)


def count_significant(model, X):
    return np.sum(significance(model.fit(X), X)["q_value"] <= 0.05)


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (BlockCholeskyAuto([5, 5]), "with robust=True"),
        (BlockCholeskyVAR(1), "with robust=True"),
        (BlockCholesky({0: list("jihgf"), 1: list("abcde")}), "BlockCholeskyAuto(robust=True)"),
    ],
)
def test_a_gross_cell_is_named_with_its_remedy(model, remedy):
    table = pd.DataFrame(gaussian_rows("chain", 300, 10, 0)[0], columns=list("abcdefghij"))
    table.loc[17, "h"] = 1000
    said = warnings_of(model, table)
    assert "gross cell in column 'h', row 17: 1000," in said
    assert remedy in said


def test_a_spike_shows_in_a_series_that_wanders(rng):
    walks = rng.standard_normal((3000, 3)).cumsum(axis=0)
    assert "gross" not in warnings_of(BlockCholeskyVAR(1), walks)
    walks[1234, 1] += 60
    assert "gross cell in column 1, row 1234" in warnings_of(BlockCholeskyVAR(1), walks)
    assert "gross" not in warnings_of(BlockCholeskyVAR(1), simulate_series(4, 300, 0)[0])


@pytest.mark.parametrize("shape", [(40, 300), (300, 10), (5000, 20)])
def test_heavy_tails_are_not_gross(shape, rng):
    model = BlockCholesky(lambda2=1)
    for _ in range(5):
        for X in (
            rng.standard_t(3, shape),
            rng.lognormal(size=shape),
            rng.poisson(0.2, shape),
            rng.standard_normal(shape) / np.sqrt(rng.chisquare(4, (shape[0], 1))),
        ):
            assert "gross" not in warnings_of(model, X[:, X.std(axis=0) > 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", NINE + WIDE)
def test_the_clean_real_tables_have_no_gross_cell(name, real_table):
    table = real_table(name)
    model = BlockCholesky("ordered", lambda1=1, lambda2=1, penalty="two-step", bandwidth=0)
    assert "gross" not in warnings_of(model, table.fold(2).train)


def test_only_skewed_positive_columns_are_advised_logarithms(rng):
    table = pd.DataFrame(rng.standard_normal((142, 3)), columns=["income", "age", "change"])
    skewed = table.assign(income=np.exp(8 + 1.3 * table["income"]), age=40 + table["age"])
    said = warnings_of(BlockCholesky(), skewed)
    assert "skewed: column 'income'." in said
    assert "logarithm" in said
    assert not warnings_of(BlockCholesky(), skewed.assign(income=np.log(skewed["income"])))


def test_a_constant_sum_is_named_for_a_graph():
    X = gaussian_rows("chain", 300, 30, 0)[0]
    graph = BlockCholeskyAuto([10] * 3, goal="graph")
    said = warnings_of(graph, (centred := X - X.mean(axis=1, keepdims=True)).round(4))
    assert "constant sum," in said
    assert "Drop one of them" in said
    assert "constant sum" not in warnings_of(BlockCholesky(), centred[:, 1:])
    X[:, 10:20] -= X[:, 10:20].mean(axis=1, keepdims=True)
    assert "constant sum in group 1," in warnings_of(BlockCholesky([10] * 3), X)


def test_repeated_rows_are_not_learnt_by_heart(rng):
    X = rng.standard_normal((60, 100))[rng.integers(60, size=60)]
    assert len(BlockCholeskyAuto([50, 50], goal="graph").fit(X).edges()) < 50
    assert BlockCholeskyAuto([50, 50]).fit(X).validation_["r2"][50:].mean() < 0.03


@pytest.mark.parametrize("model", [BlockCholeskyAuto(goal="graph"), BlockCholesky(missing="em")])
def test_rows_that_show_no_pair_do_not_count_for_one(model, rng):
    X, others = gaussian_rows("chain", 100, 20, 0)[0], np.full((300, 20), np.nan)
    n_significant, precision = count_significant(model, X), model.precision_
    assert count_significant(model, np.vstack([others, X])) == n_significant
    assert_allclose(model.precision_, precision, atol=1e-10)

    lone = np.column_stack([np.vstack([X, others]), rng.standard_normal(400)])
    assert abs(count_significant(model, lone) - n_significant) <= 3
    assert len(model.edges()) <= 1.5 * np.count_nonzero(np.triu(precision, 1))


def test_masked_cells_are_missing_and_masked_weights_refused(X, rng):
    masked = np.ma.masked_array(X, rng.random(X.shape) < 0.1)
    model = BlockCholesky([5, 4, 6], missing="em")
    expected = model.fit(masked.filled(np.nan)).precision_
    assert_array_equal(model.fit(list(masked)).precision_, expected)
    with pytest.raises(ValueError, match="sample_weight has masked entries"):
        model.fit(X, sample_weight=np.ma.masked_less(np.arange(60.0), 3))
