import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmread

import bcd
from bcd._command import output

FIT = "fit table.csv --out out"


def results():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--groups 5,4,6", bcd.BlockCholeskyIC([5, 4, 6])),
        ("--groups ordered --select ebic", bcd.BlockCholeskyIC("ordered", criterion="ebic")),
        ("--lambda2 0.2 --penalty plain", bcd.BlockCholeskyIC(lambda2s=[0.2], penalty="plain")),
        (
            "--groups 5,10 --select likelihood --penalty two-step",
            bcd.BlockCholeskyCV([5, 10], penalty="two-step"),
        ),
        ("--group-size 5 --select forecast", bcd.BlockCholeskyCV([5] * 3, scoring="forecast")),
        (
            "--group-size 3 --lambda1 0.2 --lambda2 0.1 --bandwidth 1",
            bcd.BlockCholesky([3] * 5, lambda1=0.2, lambda2=0.1, bandwidth=1),
        ),
    ],
)
def test_fit_writes_what_the_library_computes(run, frame, flags, model):
    out, err = run(f"{FIT} {flags}")
    edges = model.fit(frame).edges()
    assert ("graph is empty" in err) if edges.empty else err == ""
    for line in ("row labels: 'row'", f"edges: {len(edges)} ", "converged: yes"):
        assert line in out
    assert_allclose(bcd.load("out/model.npz").precision_, model.precision_, atol=1e-12)
    with Path("out/precision.mtx").open("rb") as file:
        assert_array_equal(mmread(file).toarray(), bcd.load("out/model.npz").precision_)
    pd.testing.assert_frame_equal(pd.read_csv("out/edges.csv"), edges, check_dtype=False)


def test_forecast_prints_the_missing_columns(run, frame):
    run(f"{FIT} --groups 5,4,6")
    early = frame.iloc[:3, :9]
    expected = bcd.load("out/model.npz").forecast(early)
    for table, header in (
        (early.iloc[:, ::-1], True),
        (early.assign(j=None), True),
        (early, False),
    ):
        table.to_csv("early.csv", header=header)
        printed = io.StringIO(run("forecast out/model.npz early.csv").out)
        pd.testing.assert_frame_equal(pd.read_csv(printed, index_col=0), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,,3.5\n0.5,,2.5\n", "only the last columns"),
        (",3.5\n,2.5\n", "only the last columns"),
        ("A,b\n1,2.5\n2,3.5\n", "named 'A'"),
    ],
)
def test_forecast_never_shifts_or_drops_a_column(run, content, message):
    run(FIT)
    Path("early.csv").write_text(content)
    assert message in run("forecast out/model.npz early.csv", 1).err


def test_names_stay_text_and_plots_are_written(run, frame):
    pytest.importorskip("matplotlib")
    frame.columns = [f"{start}$x^{{{i}$" for i, start in enumerate("=+-@é" * 3)]
    frame.index = ["=cmd", *frame.index[1:]]
    frame.to_csv("table.csv")
    frame.iloc[:, :5].to_csv("early.csv")
    run(f"{FIT} --group-size 5 --plot")
    assert {"matrix.png", "network.png", "search.png"} < results().keys()
    edges = pd.read_csv("out/edges.csv")
    forecast = pd.read_csv(io.StringIO(run("forecast out/model.npz early.csv").out), index_col=0)
    assert {name[0] for name in [*edges["source"], *edges["target"], *forecast]} == {"'", "é"}
    assert forecast.index[0] == "'=cmd"
    assert "pictures of an earlier fit" in run(FIT).err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"{FIT} --groups 5,4", 1, "adds up to 9, but the table has 15"),
        (f"{FIT} --group-size 4", 1, "15 columns"),
        (f"{FIT} --no-index", 1, "--index-col"),
        (f"{FIT} --lambda1 -1", 1, "lambda1"),
        (f"{FIT} --lambda1 1 --lambda2 1 --select bic", 1, "nothing to choose"),
        (f"{FIT} --groups five", 2, "whole number"),
        ("fit absent.csv --out out", 1, "absent.csv: No such file"),
        ("fit table.csv --out table.csv", 1, "must be a folder"),
        ("forecast table.csv table.csv", 1, "not a saved bcd model"),
        ("forecast out/model.npz table.csv", 1, "none is left"),
        ("", 2, "required"),
    ],
)
def test_an_error_is_one_line_and_leaves_earlier_results_whole(run, line, status, message):
    run(f"{FIT} --lambda1 0.2 --lambda2 0.1")
    before = results()
    out, err = run(line, status)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert results() == before


def test_a_failure_while_writing_replaces_no_file(run, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    run(FIT)
    before = results()
    monkeypatch.setattr(output, "mmwrite", full_disk)
    assert "No space" in run(f"{FIT} --group-size 5", 1).err
    assert results() == before


def test_the_demo_converges(run):
    assert "converged: yes" in run("demo").out


def test_with_factors_the_files_are_the_two_parts(run, frame):
    out, _ = run(f"{FIT} --groups 5,4,6 --select predict --factors 2")
    assert "common factors: 2" in out
    assert "precision.mtx are the sparse part's" in out
    model, loadings = bcd.load("out/model.npz"), pd.read_csv("out/loadings.csv", index_col=0)
    with Path("out/precision.mtx").open("rb") as file:
        sparse = np.linalg.inv(mmread(file).toarray())
    assert list(loadings.index) == list(frame)
    assert_allclose(sparse + loadings @ loadings.T, model.covariance_, atol=1e-9)
    assert len(pd.read_csv("out/edges.csv")) == len(model.sparse_part_.edges())

    frame.iloc[:, :9].to_csv("early.csv", index_label="row")
    printed = pd.read_csv(
        io.StringIO(run("forecast out/model.npz early.csv --std").out), index_col=0
    )
    assert_allclose(printed, np.hstack(model.forecast(frame.iloc[:, :9], return_std=True)))
    assert "loadings.csv of an earlier fit" in run(f"{FIT} --lambda1 1 --lambda2 0.1").err


@pytest.mark.parametrize(("select", "factors"), [("predict", None), ("auto", 0)])
def test_select_auto_stays_without_factors(run, select, factors):
    run(f"{FIT} --select {select}")
    model = bcd.load("out/model.npz")
    assert (model.goal, model.factors) == ("predict", factors)
    assert model.search_results_["n_factors"].any() == (select == "predict")


def test_a_wrong_use_of_factors_is_named(run):
    assert "--factors is for --select predict" in run(f"{FIT} --factors 2", 1).err
    assert "whole number or 'auto'" in run(f"{FIT} --select predict --factors some", 2).err
    assert "--factors 99 is too many" in run(f"{FIT} --select graph --factors 99", 1).err


def test_draws_are_numbered_copies_of_the_table(run, frame):
    holed = frame.rename(columns={"b": "draw"}).mask(lambda own: own > 2)
    holed.to_csv("table.csv", index_label="row")
    run(f"{FIT} --missing em --lambda1 0.3 --lambda2 0.1")
    printed = run("impute out/model.npz table.csv --draws 3").out
    draws = pd.read_csv(io.StringIO(printed), index_col=["draw_", "row"])
    expected = bcd.load("out/model.npz").sample_missing(holed, 3, np.random.default_rng(0))
    assert draws.index.tolist() == [(i, row) for i in (1, 2, 3) for row in frame.index]
    assert_allclose(draws, pd.concat(expected))
    assert "at least 1" in run("impute out/model.npz table.csv --draws 0", 1).err
    assert "--std" in run("impute out/model.npz table.csv --draws 2 --std", 1).err


def test_auto_reports_its_skill_and_its_outliers(run, frame):
    assert "forecast skill" in run(f"{FIT} --groups 5,4,6 --select predict").out
    model, written = (
        bcd.load("out/model.npz"),
        pd.read_csv("out/validation.csv", index_col="column"),
    )
    pd.testing.assert_frame_equal(written.rename_axis(None), model.validation_)
    new = frame.mask(frame > 3)
    new.to_csv("new.csv", index_label="row")
    out, err = run("score out/model.npz new.csv")
    printed, expected = pd.read_csv(io.StringIO(out), index_col=0), model.outliers(new)
    assert "warning" not in err
    assert list(printed)[:3] == ["log_likelihood", "mahalanobis", "most_unusual_group"]
    pd.testing.assert_frame_equal(printed[list(expected)].rename_axis(None), expected)

    assert "validation.csv of an earlier fit" in run(f"{FIT} --groups 5,4,6").err
    out, err = run("score out/model.npz new.csv")
    assert "not calibrated" in err
    assert out.partition("\n")[0].split(",")[1:] == list(printed)


def test_a_graph_lists_counts_and_draws_its_significant_edges(run, frame, monkeypatch):
    pytest.importorskip("matplotlib")
    drawn = []
    monkeypatch.setattr(bcd.plot, "network", lambda _, edges, ax: drawn.append(edges))
    out, _ = run(f"{FIT} --groups 5,4,6 --select graph --plot")
    model, written = bcd.load("out/model.npz"), pd.read_csv("out/edges.csv")
    expected = model.edges().merge(bcd.significance(model, frame))
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    kept = expected.query("q_value <= 0.05")
    assert 0 < len(kept) < len(expected)
    assert f"significant edges: {len(kept)} of {len(expected)}" in out
    assert drawn[0].index.equals(kept.index)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--shared yes", {"shared": True}),
        ("--shared no --select predict", {"shared": False}),
        ("--shared auto --select graph", {"shared": "auto", "goal": "graph"}),
    ],
)
def test_shared_implies_predict_unless_a_graph_is_asked_for(run, frame, flags, settings):
    out, _ = run(f"{FIT} --group-size 5 {flags}")
    model, expected = bcd.load("out/model.npz"), bcd.BlockCholeskyAuto([5] * 3, **settings)
    assert (model.shared, model.goal) == (expected.shared, expected.goal)
    assert_allclose(model.precision_, expected.fit(frame).precision_, atol=1e-10)
    assert ("3 times share one model" in out) == model.shared_


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--groups 5,4,6 --shared yes", "--shared yes needs two or more groups of equal size"),
        ("--group-size 5 --shared yes --select bic", "--shared is for --select predict"),
        ("--group-size 5 --shared auto --lambda1 0.1", "--shared chooses --penalty"),
    ],
)
def test_shared_is_refused_where_it_cannot_work(run, flags, cause):
    assert cause in run(f"{FIT} {flags}", status=1).err


def test_a_librarys_deprecation_is_not_passed_on(run, monkeypatch):
    class Deprecation(UserWarning, DeprecationWarning):
        """Of both kinds, as is what pyparsing tells Matplotlib 3.8."""

    def warn(arguments):
        warnings.warn("an old name", Deprecation, stacklevel=1)
        warnings.warn("an odd table", UserWarning, stacklevel=1)

    monkeypatch.setattr("bcd._command.fitting.demo", warn)
    assert run("demo").err == "bcd: warning: an odd table\n"
