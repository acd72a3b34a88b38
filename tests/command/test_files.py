"""Files as people have them: each gives the clean file's result, or names its cure."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcd
from bcd._command import fitting
from bcd._command.flags import make_parser

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
CLEAN = pd.read_csv(INPUTS / "clean.csv", index_col=0)
NAMES = list(CLEAN)
FIXED = "--out out --lambda1 0.2 --lambda2 0.1"
EXPECTED = bcd.BlockCholesky([3, 3], lambda1=0.2, lambda2=0.1).fit(CLEAN)


@pytest.fixture(autouse=True)
def inputs(run):
    shutil.copytree(INPUTS, ".", dirs_exist_ok=True)


def assert_clean(run, line, names=NAMES):
    run(f"fit {line} {FIXED}")
    assert_allclose(bcd.load("out/model.npz").precision_, EXPECTED.precision_, atol=1e-9)
    assert pd.read_csv("out/columns.csv")["column"].tolist() == names


@pytest.mark.parametrize(
    ("line", "names"),
    [
        (
            "two_row_header.csv --groups 3,3",
            [f"{a}_{b}" for a in ("Cases", "Deaths") for b in range(2021, 2024)],
        ),
        ("pandas_two_levels.csv --group-by-name ^w.", [f"w{a}_{b}" for a in "12" for b in "abc"]),
        ("long.csv --long name,week", [f"{b}_{a}" for a in "12" for b in "abc"]),
        ("numpy_savetxt.txt --groups 3,3", list(range(6))),
        ("units_row.csv --groups 3,3", NAMES),
        ("r_write_csv.csv --groups 3,3", NAMES),
        ("r_write_csv.csv --groups 3,3 --index-col name", NAMES),
        ("r_write_table.txt --groups 3,3", NAMES),
        ("pandas_saved_twice.csv --group-size 3", NAMES),
        ("numpy_header.csv --groups 3,3", NAMES),
    ],
)
def test_each_gives_the_clean_fit(run, line, names):
    assert_clean(run, line, names)


def test_row_numbers_saved_twice_by_r_and_a_comment_above_spaced_numbers(run):
    numbers = np.arange(1, 31)
    CLEAN.set_axis(pd.MultiIndex.from_arrays([numbers, numbers], names=["", "X"])).to_csv("t.csv")
    assert_clean(run, "t.csv --group-size 3")
    np.savetxt("t.txt", CLEAN, header="made in the lab")
    assert_clean(run, "t.txt --group-size 3", list(range(6)))


def test_labels_anywhere_remarks_and_footnotes(run):
    table = CLEAN.assign(name=CLEAN.index, remarks=["late", ""] * 15).to_csv(index=False)
    Path("t.csv").write_text(f"{table}\nSource: the lab\n")
    assert_clean(run, "t.csv --groups 3,3")
    out, err = run(f"fit t.csv {FIXED}")
    assert "row labels: 'name'" in out
    assert "Left out as text: 'remarks'" in err


def test_workbooks_gzip_and_parquet(run):
    with pd.ExcelWriter("book.xlsx") as writer:
        pd.DataFrame({"About": ["notes"]}).to_excel(writer, sheet_name="cover", index=False)
        CLEAN.assign(remark="fine").to_excel(writer, sheet_name="data", startrow=2, startcol=1)
    assert_clean(run, "book.xlsx --groups 3,3 --drop remark")
    with pd.ExcelWriter("book.xlsx") as writer:
        CLEAN[::-1].mul(2).to_excel(writer, sheet_name="old")
        CLEAN.set_axis(pd.MultiIndex.from_product([[1, 2], list("abc")]), axis=1).to_excel(
            writer, sheet_name="new"
        )
    assert "--sheet" in run(f"fit book.xlsx {FIXED}", 1).err
    assert_clean(
        run, "book.xlsx --groups 3,3 --sheet new", [f"{a}_{b}" for a in "12" for b in "abc"]
    )
    Path("clean.csv.gz").write_bytes(gzip.compress(Path("clean.csv").read_bytes()))
    assert_clean(run, "clean.csv.gz --groups 3,3")
    pytest.importorskip("pyarrow")
    CLEAN.to_parquet("clean.parquet")
    assert_clean(run, "clean.parquet --groups 3,3")


def test_a_formula_without_a_value_is_not_a_missing_cell(run):
    CLEAN.to_excel("book.xlsx")
    book = openpyxl.load_workbook("book.xlsx")
    book.active["C5"] = "=C4+1"
    book.save("book.xlsx")
    assert "formulas have no values" in run(f"fit book.xlsx --missing em {FIXED}", 1).err


@pytest.mark.parametrize("statistic", ["sum", "mean", "std", "median"])
@pytest.mark.parametrize("place", [0, 30])
def test_a_summary_row_is_an_error_that_names_its_line(run, statistic, place):
    pd.concat([CLEAN[:place], CLEAN.agg([statistic]).round(2), CLEAN[place:]]).to_csv(
        "t.csv", index=False
    )
    assert f"line {place + 2} is a summary row" in run(f"fit t.csv {FIXED}", 1).err


def test_ordinary_rows_of_few_values_are_no_summaries(run, rng):
    for table in (rng.integers(1, 4, (40, 30)), rng.poisson(0.1, (40, 30)) + np.eye(40, 30, -2)):
        table[-1] = np.median(table[:-1], axis=0)
        pd.DataFrame(table).add_prefix("q").to_csv("t.csv", index=False)
        assert "40 rows" in run(f"fit t.csv {FIXED}").out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("total_unlabelled.csv", "line 32 is a summary row"),
        ("mean_and_sd_rows.csv", "line 32 ('Mean') is a summary row"),
        ((CLEAN.to_csv() + CLEAN.describe().to_csv(header=False)).encode(), "line 32 ('count')"),
        ("long.csv", "--long name,week"),
        (b"\x89PNG\r\n\x1a\n", "no table"),
        (b"\x93NUMPY\x01\x00", "no table"),
        (bytes(range(256)) * 4, "no table"),
        (b"\x1f\x8b\x08 and no more", "damaged"),
        (b"1.5," * 200_000, "only one row"),
        (b"a,b\n1.5,2\n,3\n2,1\n", "--missing em"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_names_its_cause(run, content, message):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else Path(content).read_bytes())
    assert message in run(f"fit t.csv {FIXED}", 1).err


def test_labels_that_the_groups_count_as_data_give_a_warning(run):
    CLEAN.set_axis(np.roll(range(30), 7)).rename_axis("batch").to_csv("t.csv")
    out, err = run(f"fit t.csv --groups 3,4 {FIXED}")
    assert "'batch' looks like row labels" in err
    assert "0: batch to temp" in out


def test_group_names_and_labels_stay_text(run):
    CLEAN.set_axis([f"{i:03}" for i in range(30)]).rename_axis("lot id").to_csv("t.csv")
    assert "=x: offset to yield" in run(f"fit t.csv --groups 007=3,=x=3 {FIXED}").out
    for name in ("edges", "columns"):
        assert {"007", "'=x"} <= {*pd.read_csv(f"out/{name}.csv", dtype=str).to_numpy().flat}
    for command in ("score", "impute"):
        assert run(f"{command} out/model.npz t.csv").out.splitlines()[1].startswith("000,")


def test_new_rows_are_never_shifted(run):
    run(f"fit clean.csv --groups 3,3 {FIXED}")
    assert "'moistur'" in run("forecast out/model.npz new_misspelt.csv", 1).err
    assert "--no-index" in run("forecast out/model.npz new_rising_integers.csv", 1).err
    settled = run.table("forecast out/model.npz new_rising_integers.csv --no-index")
    assert_allclose(
        settled.reset_index(),
        EXPECTED.forecast(np.loadtxt("new_rising_integers.csv", delimiter=",")),
    )
    run(f"fit numpy_savetxt.txt --groups 3,3 {FIXED}")
    assert "by position" in run("forecast out/model.npz new_last_columns.csv").err


@pytest.mark.parametrize("name", ["new_r_blanks.csv", "new_different_stages.csv"])
def test_each_row_is_forecast_from_the_cells_it_has(run, name):
    run(f"fit clean.csv --groups 3,3 {FIXED}")
    rows = pd.read_csv(name, index_col=0)
    mean, std = EXPECTED.impute(rows, return_std=True)
    result = run.table(f"forecast out/model.npz {name} --std")
    assert_allclose(result, np.hstack([mean.iloc[:, 3:], std.iloc[:, 3:]]))
    assert list(result)[3:] == ["offset_std", "hardness_std", "yield_std"]
    assert_allclose(run.table(f"impute out/model.npz {name}"), mean)


def test_score_finds_the_unusual_group(run):
    run(f"fit clean.csv --groups raw=3,final=3 {FIXED}")
    rows = CLEAN[:2] + np.array([[0, 0, 0, 0, 0, 30], [0, 0, 9000, 0, 0, 0]])
    rows.iloc[1, 3:] = np.nan
    rows.to_csv("t.csv")
    result = run.table("score out/model.npz t.csv")
    assert result["most_unusual_group"].tolist() == ["final", "raw"]
    assert_allclose(result["log_likelihood"].iloc[0], EXPECTED.score(rows[:1]))
    assert_allclose(result["mahalanobis"].iloc[0], EXPECTED.mahalanobis(rows[:1]).iloc[0])


def test_select_auto_takes_holes_and_constant_columns(run):
    table = CLEAN.assign(stuck=1.5, dead=np.nan)
    table.iloc[::7, 2] = np.nan
    table.to_csv("t.csv", na_rep="NA")
    out, err = run("fit t.csv --groups 3,5 --select auto --out out")
    assert "35 missing cells" in out
    assert "converged: yes" in out
    assert "'stuck', 'dead'" in err
    assert bcd.load("out/model.npz").summary() in out


def test_unshuffled_folds(run):
    run("fit clean.csv --select likelihood --no-shuffle --out out")
    assert bcd.load("out/model.npz").cv[0][1].tolist() == list(range(6))


@pytest.mark.parametrize(
    ("flags", "flag"),
    [
        ("--lambda1 -1", "--lambda1 must"),
        ("--max-iter 0", "--max-iter must"),
        ("--jobs 0", "--jobs must"),
        ("--select forecast", "--select forecast"),
        ("--select auto --penalty scaled", "chooses --penalty"),
        ("--drop nothing", "--drop nothing"),
        ("--group-by-name ^m", "does not match the column 'temp'"),
    ],
)
def test_errors_name_flags(run, flags, flag):
    assert flag in run(f"fit clean.csv --out out {flags}", 1).err


def test_a_folder_that_cannot_be_written_fails_before_the_fit(run, monkeypatch):
    monkeypatch.setattr(fitting, "read_to_fit", None)
    assert "--out" in run(f"fit clean.csv --out {'x' * 300}/results", 1).err
    Path("out/edges.csv").mkdir(parents=True)
    assert "--out out cannot be written" in run("fit clean.csv --out out", 1).err


def test_help_is_whole_and_needs_no_scikit_learn():
    for command in make_parser()._subparsers._group_actions[0].choices.values():
        assert "example:" in command.format_help()
        assert all(action.help for action in command._actions)
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bcd", "--version"],
        capture_output=True,
        text=True,
    )
    assert run.stdout.strip() == bcd.__version__
    assert "sklearn" not in run.stderr
