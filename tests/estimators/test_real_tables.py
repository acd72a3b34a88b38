"""Held-out accuracy with default settings. Any warning fails these tests."""

import pytest

from bcd import BlockCholesky, BlockCholeskyCV, BlockCholeskyIC

from oracles.checker import assert_solves


@pytest.mark.parametrize(
    ("name", "kind", "settings", "measure", "limit"),
    [
        ("covid", BlockCholeskyIC, {}, "forecast_error", 0.80),
        ("covid", BlockCholeskyCV, {}, "forecast_error", 0.65),
        ("bank", BlockCholeskyCV, {"scoring": "forecast"}, "forecast_error", 0.62),
        ("tablets", BlockCholeskyCV, {}, "deviance", 1.26),
    ],
)
def test_held_out_accuracy(real_table, name, kind, settings, measure, limit):
    table = real_table(name)
    model = kind(table.groups, **settings).fit(table.train)
    assert_solves(model, table.train)
    assert getattr(table, measure)(model) <= limit


def test_the_air_quality_table_converges(real_table):
    table = real_table("beijing")
    X, groups = table.train[:, : sum(table.groups[:12])], table.groups[:12]
    assert_solves(BlockCholesky(groups).fit(X), X)
