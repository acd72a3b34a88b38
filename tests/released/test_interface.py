"""A program written against a release keeps working. Additions pass; nothing else does."""

import copy
import io
import json
from pathlib import Path

import pandas as pd
import pytest
from scipy.io import mminfo

import bcd
from bcd._command import main

from released.interface import RECORD, REQUIRED, breaks, describe

RELEASED = json.loads(RECORD.read_text())
EDGE_COLUMNS = ["source", "target", "source_group", "target_group", "partial_correlation", "link"]


def assert_starts_with(columns, released):
    assert list(columns)[: len(released)] == released


def test_every_released_name_signature_and_flag_stands():
    assert list(breaks(RELEASED, describe())) == []


@pytest.mark.parametrize(
    ("edit", "is_break"),
    [
        (lambda names: names.update({"bcd.new": {}}), False),
        (lambda names: names["bcd.load"].update(new={"position": 1, "default": "0"}), False),
        (lambda names: names["bcd.load"].update(new={"position": 1, "default": REQUIRED}), True),
        (lambda names: names["bcd.load"]["path"].update(position=1), True),
        (lambda names: names.pop("bcd.BlockCholeskyCV.coef_"), True),
        (lambda names: names["bcd.BlockCholesky"]["tol"].update(default="0.001"), True),
        (lambda names: names["$ bcd fit"].pop("--select ebic"), True),
        (lambda names: names["$ bcd fit"]["--jobs"].update(default="1"), True),
    ],
)
def test_what_counts_as_a_break(edit, is_break):
    edited = copy.deepcopy(RELEASED)
    edit(edited)
    assert any(breaks(RELEASED, edited)) == is_break


@pytest.mark.parametrize("name", ["Glasso", "MCD", "CSCS", "SCIO"])
def test_the_attributes_that_a_baseline_gains_in_fit(X, name):
    model = getattr(bcd.baselines, name)(0.5).fit(X)
    assert (model.alpha_, model.n_features_in_) == (0.5, 15)


@pytest.mark.parametrize("kind", [bcd.BlockCholeskyIC, bcd.BlockCholeskyCV])
def test_the_columns_of_the_tables_returned(X, kind):
    model = kind([5, 4, 6]).fit(X)
    assert_starts_with(model.edges(), EDGE_COLUMNS)
    assert_starts_with(
        model.search_results_, ["lambda1", "lambda2", "score", "n_nonzero", "status"]
    )


def test_the_files_and_columns_that_the_command_writes(frame, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    frame.to_csv("table.csv", index_label="row")
    assert main(["fit", "table.csv", "--groups", "5,4,6", "--out", "out", "--plot"]) == 0
    files = {"model.npz", "edges.csv", "precision.mtx", "matrix.png", "network.png", "search.png"}
    assert files <= {path.name for path in Path("out").iterdir()}
    edges = pd.read_csv("out/edges.csv")
    assert_starts_with(edges, EDGE_COLUMNS)
    assert {*edges["source_group"], *edges["target_group"]} == {0, 1, 2}
    assert set(edges["link"]) <= {"within", "across"}
    rows, columns, _, *layout = mminfo("out/precision.mtx")
    assert (rows, columns, layout) == (15, 15, ["coordinate", "real", "symmetric"])
    assert bcd.load("out/model.npz").criterion == "bic"

    frame.iloc[:, :12].to_csv("early.csv", index_label="row")
    capsys.readouterr()
    assert main(["forecast", "out/model.npz", "early.csv"]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out))) == ["row", "m", "n", "o"]
