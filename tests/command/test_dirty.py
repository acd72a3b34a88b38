"""`--robust` and `--outliers`."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcd

from oracles.series import simulate_panel

FIT = "fit table.csv --groups 5,4,6 --out out"


@pytest.fixture
def spoilt(run, frame):
    frame.loc["r7", "d"] = 1000
    frame.to_csv("table.csv", index_label="row")
    return frame


def test_the_advice_on_a_gross_cell_and_on_scoring_the_fit_can_be_followed(run, spoilt):
    assert "fit with --robust" in run(FIT).err
    out, err = run(f"{FIT} --robust")
    assert "gross cells, treated as missing: 1, in column 'd'" in out
    assert err == ""
    model = bcd.BlockCholeskyAuto([5, 4, 6], robust=True).fit(spoilt)
    pd.testing.assert_frame_equal(pd.read_csv("out/gross_cells.csv"), model.gross_cells_)

    assert "use bcd fit --outliers" in run("score out/model.npz table.csv").err
    assert "unusual rows: " in run(f"{FIT} --robust --outliers --plot").out
    found, expected = (
        pd.read_csv("out/outliers.csv", index_col=0),
        bcd.cross_val_outliers(model, spoilt),
    )
    assert found.index.tolist() == spoilt.index.tolist()
    assert found["column"].tolist() == expected["column"].tolist()
    assert_allclose(found["p_value"], expected["p_value"], rtol=1e-6)
    assert Path("out/outliers.png").stat().st_size
    assert "still has the outliers.csv of an earlier fit" in run(f"{FIT} --robust").err


def test_outliers_go_with_any_estimator_and_robust_with_auto(run):
    run(f"{FIT} --outliers --select bic")
    assert len(pd.read_csv("out/outliers.csv")) == 60
    assert "--robust is for --select predict or" in run(f"{FIT} --robust --select bic", 1).err
    assert "--robust chooses" in run(f"{FIT} --robust --lambda1 0.1", 1).err


def test_the_rows_of_a_panel_are_named_by_their_keys(run):
    table = simulate_panel(3, 60, 3, 0)[0].rename(columns={0: "a", 1: "b", 2: "c"})
    table = table.assign(unit="shop" + table["unit"].astype(str), day=table.index % 60)
    table.loc[70, "b"] = 500
    table[["unit", "day", *"abc"]].to_csv("panel.csv", index=False)
    run("fit panel.csv --series --long unit,day --lags 1 --robust --outliers --out out")
    cells, rows = (pd.read_csv(f"out/{name}.csv") for name in ("gross_cells", "outliers"))
    expected, keys = ["shop1", 10, "b", 500], ["unit", "day", "column", "observed"]
    assert cells[keys].to_numpy().tolist() == [expected]
    assert rows.loc[rows["mahalanobis"].idxmax(), keys].tolist() == expected
