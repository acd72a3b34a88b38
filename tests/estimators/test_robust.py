"""Robust fits, against the cells that were spoilt and against fits to the clean table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcd
from bcd import BlockCholeskyAuto, BlockCholeskyVAR
from bcd.datasets import make_staged

from oracles.gaussian_rows import gaussian_rows
from oracles.real_tables import NINE
from oracles.series import f1_score, simulate_panel, simulate_series
from oracles.spoilt import listed_cells, move_cells


@pytest.fixture(scope="module")
def chain():
    """A labelled chain, and the same with one slipped cell and a few holes."""
    rows = [f"batch {i}" for i in range(300)]
    clean = pd.DataFrame(gaussian_rows("chain", 300, 10, 0)[0], rows, list("abcdefghij"))
    spoilt = clean.mask(np.random.default_rng(0).random(clean.shape) < 0.02)
    spoilt.loc["batch 17", "h"] = 1000
    return clean, spoilt


@pytest.fixture(scope="module")
def robust(chain):
    return BlockCholeskyAuto([5, 5], robust=True).fit(chain[1])


def test_a_slipped_cell_is_listed_and_does_no_harm(chain, robust):
    (clean, spoilt), cells = chain, robust.gross_cells_
    assert list(cells) == ["row", "column", "observed", "expected"]
    assert len(cells) <= 2
    cell = cells.set_index(["row", "column"]).loc["batch 17", "h"]
    assert cell["observed"] == 1000
    assert_allclose(cell["expected"], robust.impute(spoilt.mask(spoilt > 99)).loc["batch 17", "h"])
    assert f"gross cells, treated as missing: {len(cells)}" in robust.summary()

    plain, hidden = BlockCholeskyAuto([5, 5]).fit(clean), clean.assign(h=np.nan)
    for found, expected in zip(*(m.impute(hidden, True) for m in (robust, plain)), strict=True):
        assert np.abs(found["h"] - expected["h"]).mean() < 0.05
    assert plain.gross_cells_.empty
    assert list(plain.gross_cells_) == list(cells)


def test_the_cells_follow_the_order_and_the_units_of_the_columns(chain, robust, rng):
    units = pd.Series(10.0 ** rng.integers(-9, 9, 10), list("abcdefghij"))
    groups = {"early": list("abcde"), "late": list("fghij")}
    other = BlockCholeskyAuto(groups, robust=True).fit((chain[1] * units).iloc[:, ::-1])
    found, expected = other.gross_cells_, robust.gross_cells_
    pd.testing.assert_frame_equal(found.iloc[:, :2], expected.iloc[:, :2])
    assert_allclose(found["expected"] / units[found["column"]].array, expected["expected"], 1e-3)


def test_what_reads_the_table_again_is_robust_too(chain, robust, tmp_path):
    robust.save(tmp_path / "model.npz")
    model, spoilt = bcd.load(tmp_path / "model.npz"), chain[1]
    pd.testing.assert_frame_equal(model.gross_cells_, robust.gross_cells_)
    assert "batch 17" in model.refit(spoilt).gross_cells_["row"].tolist()
    assert "batch 17" not in model.refit(spoilt[100:]).gross_cells_["row"].tolist()
    kept = bcd.significance(model, spoilt).query("q_value <= 0.05")
    assert {("g", "h"), ("h", "i")} <= set(zip(kept["source"], kept["target"], strict=True))
    found = bcd.cross_val_outliers(model, spoilt)
    assert found["p_value"].idxmin() == "batch 17"
    assert found.loc["batch 17", ["column", "observed"]].tolist() == ["h", 1000]


def test_rare_values_of_coarse_columns_and_idle_rows_are_left_alone(rng):
    X = rng.standard_normal((400, 6))
    X[:, 1], X[:, 4] = rng.random(400) < 0.02, rng.poisson(0.3, 400)
    X[0, 0], X[1, 0], weights = 500, 500, np.append(0, np.ones(399))
    model = BlockCholeskyAuto([3, 3], robust=True).fit(X, sample_weight=weights)
    assert model.gross_cells_[["row", "column"]].to_numpy().tolist() == [[1, 0]]


@pytest.mark.parametrize("kind", [BlockCholeskyAuto, BlockCholeskyVAR])
def test_robust_is_true_or_false(kind, X):
    with pytest.raises(ValueError, match="robust must be"):
        kind(robust="yes").fit(X)


@pytest.mark.slow
@pytest.mark.parametrize("deviations", [4, 8, 1000])
def test_a_graph_keeps_its_f1(deviations):
    losses = []
    for seed in range(6):
        X, truth = make_staged([10] * 5, 300, random_state=seed)
        clean, robust = (
            BlockCholeskyAuto([10] * 5, goal="graph", robust=table is not X).fit(table).precision_
            for table in (X, move_cells(X, 0.02, deviations, seed)[0])
        )
        links = np.triu(truth.toarray(), 1)
        losses.append(f1_score(np.triu(clean, 1), links) - f1_score(np.triu(robust, 1), links))
    assert np.mean(losses) < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*autocorrelated")
@pytest.mark.parametrize("name", NINE)
def test_real_tables_forecast_as_if_they_were_clean(name, real_table):
    table = real_table(name).fold(2)
    error = table.step_error(BlockCholeskyAuto(table.groups).fit(table.train))
    model = BlockCholeskyAuto(table.groups, robust=True).fit(table.train)
    assert len(model.gross_cells_) <= 0.01 * table.train.size
    assert table.step_error(model) <= 1.05 * error
    spoilt, is_moved = move_cells(table.train, 0.01, 20, 0)
    assert table.step_error(model.fit(spoilt)) <= 1.05 * error
    assert listed_cells(model, spoilt.shape)[is_moved].mean() >= 0.95


def test_a_series_keeps_its_effects(tmp_path):
    clean, coef, _ = simulate_series(5, 600, 0)
    spoilt, is_moved = move_cells(clean, 0.01, 20, 0)
    model = BlockCholeskyVAR(1, robust=True).fit(spoilt)
    assert listed_cells(model, spoilt.shape)[is_moved].all()
    cells = model.gross_cells_
    assert len(cells) <= is_moved.sum() + 2
    assert_array_equal(cells["observed"], spoilt[cells["row"], cells["column"]])
    assert np.abs(cells["expected"] - clean[cells["row"], cells["column"]]).mean() < 1.2
    assert np.abs(model.coef_[0] - coef).max() < 0.15
    model.save(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(bcd.load(tmp_path / "model.npz").gross_cells_, cells)
    assert np.abs(model.refit(spoilt).coef_[0] - coef).max() < 0.15


def test_a_shuffled_panel_names_its_cell_by_the_row_label():
    table = simulate_panel(4, 40, 10, 0)[0].assign(time=np.tile(range(40), 10))
    table.loc[123, 2] += 100
    table = table.sample(frac=1, random_state=0)
    model = BlockCholeskyVAR(1, unit="unit", time="time", robust=True).fit(table)
    assert model.gross_cells_[["row", "column"]].to_numpy().tolist() == [[123, 2]]
