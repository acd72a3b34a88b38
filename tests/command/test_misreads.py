"""Ordinary files that are easy to misread: each gives its true values, or advice that works."""

import bz2
import io
import lzma
import re
import shutil
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

import bcd

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
MEASURES = ["temp", "speed", "ph", "flow"]
CLEAN = pd.read_csv(INPUTS / "epoch.csv")[MEASURES]
ROWS = [MEASURES, *CLEAN.to_numpy().tolist()]
FIXED = "--out out --lambda1 0.2 --lambda2 0.1"


@pytest.fixture(autouse=True)
def inputs(run):
    shutil.copytree(INPUTS, ".", dirs_exist_ok=True)


def assert_read(run, line, expected=CLEAN):
    """Hold the command's fit to that of the table it should have read; return what it said."""
    said = run(f"fit {line} --missing em {FIXED}")
    truth = bcd.BlockCholesky(lambda1=0.2, lambda2=0.1, missing="em").fit(np.asarray(expected))
    model = bcd.load("out/model.npz")
    assert f"table: {len(expected)} rows" in said.out
    assert_allclose(model.location_, truth.location_, rtol=1e-9)
    assert_allclose(model.precision_, truth.precision_, rtol=1e-7, atol=1e-12)
    return said


def with_hole(row, column):
    holed = CLEAN.copy()
    holed.iloc[row, column] = np.nan
    return holed


@pytest.mark.parametrize("row", [0, 7])
@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("has_index", [False, True])
@pytest.mark.parametrize("is_aligned", [False, True])
def test_an_empty_cell_between_spaces_moves_no_other(run, row, column, has_index, is_aligned):
    def write(marker):
        holed, options = with_hole(row, column), {"index": has_index, "na_rep": marker}
        text = holed.to_string(**options) if is_aligned else holed.to_csv(sep=" ", **options)
        Path("t.txt").write_text(text)

    write("")
    if column < 3:
        error = run(f"fit t.txt --missing em {FIXED}", 1).err
        assert re.search(rf"line {row + 2} has . cells .* write NA", error)
        write("NA")
    assert_read(run, "t.txt", with_hole(row, column))


def test_a_whole_empty_column_between_spaces_is_refused(run):
    Path("t.txt").write_text(CLEAN.assign(speed=np.nan).to_string(index=False, na_rep=""))
    assert "write NA" in run(f"fit t.txt --missing em {FIXED}", 1).err


@pytest.mark.parametrize("kind", ["fractions", "counts"])
def test_a_first_row_with_an_empty_first_cell_is_no_header(run, rng, kind):
    holed = with_hole(0, 0)
    if kind == "counts":
        holed = pd.DataFrame(rng.poisson(500, (60, 3))).astype("Int64")
        holed.iloc[0] = [None, 490, 510]
    holed.to_csv("t.csv", header=False, index=False)
    assert "--no-header" in run(f"fit t.csv --missing em {FIXED}", 1).err
    assert_read(run, "t.csv --no-header", holed.to_numpy(float, na_value=np.nan))


@pytest.mark.parametrize("index", [range(30), np.roll(range(30), 9), np.arange(30) / 10])
def test_pandas_numbered_columns_are_still_a_header(run, index):
    pd.DataFrame(CLEAN.to_numpy(), index).to_csv("t.csv")
    assert_read(run, "t.csv")


@pytest.mark.parametrize("packer", [bz2, lzma])
def test_every_stream_is_read_or_the_file_refused(run, packer):
    lines = CLEAN.to_csv(index=False).encode().splitlines(keepends=True)
    first, second = (packer.compress(b"".join(part)) for part in (lines[:12], lines[12:]))
    Path("t.z").write_bytes(first + bytes(8) + second + bytes(4))
    assert_read(run, "t.z")
    for damaged in (b"XX" + second[2:], second[:30] + b"XX" + second[32:], second[:-9]):
        Path("t.z").write_bytes(first + damaged)
        assert "damaged" in run(f"fit t.z {FIXED}", 1).err


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("0" * 12 + "13.21234567", 13.21234567),
        ("0" * 16 + "13.2", 13.2),
        ("0" * 17 + "13.2", 13.2),
        ("0." + "0" * 17 + "132", 1.32e-18),
    ],
)
def test_leading_zeros_cost_no_digits(run, cell, value, mark):
    run(f"fit epoch.csv --drop timestamp {FIXED}")
    table = CLEAN.astype(object)
    table.iloc[3, 2] = cell
    Path("t.csv").write_text(table.to_csv(sep=";", index=False).replace(".", mark))
    printed = run("impute out/model.npz t.csv").out
    assert float(printed.splitlines()[4].split(",")[2]) == pytest.approx(value, rel=1e-14, abs=0)


def test_an_error_that_is_stored_as_zero_is_missing(run):
    said = run(f"fit error_cell.ods --missing em {FIXED}")
    assert "#DIV/0! in row 3" in said.err
    assert "with 1 missing cells" in said.out
    assert bcd.load("out/model.npz").location_[1] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("sheet", "row", "column"), [("data", 4, 1), ("notes", 4, 1), ("data", 4, 9), ("data", 50, 1)]
)
def test_an_error_warns_just_where_it_is_a_cell_of_the_table(run, kind, sheet, row, column):
    if kind == "xls":
        book = xlwt.Workbook()
        sheets = {name: book.add_sheet(name, cell_overwrite_ok=True) for name in ("notes", "data")}
        for i, j in np.ndindex(len(ROWS), 4):
            sheets["data"].write(i, j, ROWS[i][j])
        sheets[sheet].row(row).set_cell_error(column, "#DIV/0!")
    else:
        book = openpyxl.Workbook()
        book.active.title = "notes"
        data = book.create_sheet("data")
        for cells in ROWS:
            data.append(cells)
        book[sheet].cell(row + 1, column + 1, "#DIV/0!")
    book.save(f"t.{kind}")
    is_inside = (sheet, row, column) == ("data", 4, 1)
    said = assert_read(run, f"t.{kind}", with_hole(3, 1) if is_inside else CLEAN)
    assert ("#DIV/0! in row 5" in said.err) == is_inside


@pytest.mark.parametrize("value", [1e10, 1e15, -1e15, 1e300, -1e300])
@pytest.mark.parametrize("style", ["[h]:mm:ss", "yyyy-mm-dd"])
def test_a_date_beyond_any_calendar_gives_no_traceback(run, value, style):
    with xlsxwriter.Workbook("t.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(ROWS):
            sheet.write_row(i, 0, row)
        sheet.write(0, 4, "odd")
        sheet.write_number(3, 4, value, book.add_format({"num_format": style}))
    status = bcd._command.main(f"fit t.xlsx --drop odd {FIXED}".split())
    assert status == 0 or "formatted as a date" in run.capture().err


def test_a_damaged_workbook_is_called_that(run):
    CLEAN.to_excel("whole.xlsx", index=False, engine="xlsxwriter")
    with zipfile.ZipFile("whole.xlsx") as whole, zipfile.ZipFile("t.xlsx", "w") as copy:
        for name in whole.namelist():
            copy.writestr(name, whole.read(name).replace(b't="s"><v>1<', b't="s"><v>999<'))
    assert "damaged" in run(f"fit t.xlsx {FIXED}", 1).err


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("serial_date.csv", "--index-col Date"),
        ("epoch.csv", "--index-col timestamp"),
        ("year_month_day.csv", "--drop Year --drop Month --drop Day"),
    ],
)
def test_times_that_are_numbers_are_pointed_out(run, name, flags):
    assert f"Pass {flags} if so" in run(f"fit {name} {FIXED}").err
    assert assert_read(run, f"{name} {flags}", pd.read_csv(name)[MEASURES]).err == ""


def test_rows_of_later_dates_are_then_no_outliers(run):
    run("fit serial_date.csv --index-col Date --select predict --out out")
    assert (run.table("score out/model.npz serial_date_new.csv")["p_value"] < 0.01).sum() <= 2


def test_a_date_and_a_time_label_the_rows_together(run):
    assert "row labels: 'Date', 'Time'" in assert_read(run, "date_and_time.csv").out
    assert run("impute out/model.npz date_and_time.csv").out.startswith("Date,Time,temp")
    run("fit date_and_time.csv --series --out out")
    assert run.table("forecast out/model.npz date_and_time.csv").index[0] == "2024-03-02 12:00:00"


def test_true_and_false_are_one_and_zero_in_a_column_of_their_own(run):
    assert_read(run, "true_false.csv", pd.read_csv("true_false.csv")[[*MEASURES, "Checked"]] * 1.0)
    Path("t.csv").write_text(CLEAN.to_csv(index=False).replace("326.35", "TRUE"))
    assert "'TRUE' is not a finite number" in run(f"fit t.csv {FIXED}", 1).err


def test_merged_names_above_units(run):
    assert_read(run, "merged_header.xlsx")
    assert bcd.load("out/model.npz").feature_names_in_[1] == "Mixing_speed"


def test_durations_are_seconds(run):
    cells = list(openpyxl.load_workbook("durations.xlsx").active.values)[1:]
    seconds = [row[-1] / timedelta(seconds=1) for row in cells]
    said = assert_read(run, "durations.xlsx", CLEAN.assign(dry_time=seconds))
    assert "durations: in seconds, for 'dry_time'" in said.out


def test_a_very_long_remark_and_a_marker_of_dashes(run):
    table = with_hole(5, 1).assign(remark=["x" * 140_000] + [""] * 29)
    table.to_csv("t.csv", index=False, na_rep="--")
    for flag in ("--na --", "--na=--"):
        assert_read(run, f"t.csv {flag} --drop remark", with_hole(5, 1))


def test_parquet_with_nanoseconds(run):
    pa, parquet = map(pytest.importorskip, ["pyarrow", "pyarrow.parquet"])
    ticks = 10**9 * np.arange(30) + 1
    kinds = {"at": pa.timestamp("ns"), "clock": pa.time64("ns"), "took": pa.duration("ns")}
    columns = {name: pa.array(ticks, kind) for name, kind in kinds.items()}
    parquet.write_table(pa.table(columns | dict(CLEAN)), "t.parquet")
    assert_read(run, "t.parquet", np.column_stack([ticks / 1e9, CLEAN]))


def test_a_header_that_comes_again_is_no_row(run):
    assert "repeated column names" in assert_read(run, "repeated_header.csv").out


def test_a_loggers_long_preamble_names_the_rows_to_skip(run):
    assert "pass --skip-rows 22 " in run(f"fit labview.lvm {FIXED}", 1).err
    assert "Pass --index-col X_Value" in run(f"fit labview.lvm --skip-rows 22 {FIXED}").err
    run(f"fit labview.lvm --skip-rows 22 --index-col X_Value {FIXED}")
    assert_allclose(bcd.load("out/model.npz").location_, CLEAN.mean())


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("below_limit.csv", 1, "drops just the lowest values"),
        ("limits_de.csv", 0, "unlike the other rows: 'Sollwert', 'UGW', 'OGW'"),
        ("unit_case.csv --long patient,date --missing em", 0, "both 'P01A' and 'p01a'"),
    ],
)
def test_what_would_bias_the_fit_is_said(run, line, status, message):
    assert message in run(f"fit {line} {FIXED}", status).err


@pytest.mark.parametrize("row", [0, 7])
def test_an_empty_row_is_imputed_in_its_place(run, row):
    run(f"fit epoch.csv --drop timestamp {FIXED}")
    Path("t.csv").write_text(with_hole(row, slice(None)).to_csv(index=False) + "\n,,,\n")
    filled = pd.read_csv(io.StringIO(run("impute out/model.npz t.csv").out))
    assert_allclose(filled, with_hole(row, slice(None)).fillna(CLEAN.mean()))


@pytest.mark.parametrize("space", ["\xa0", " \xa0", "\u202f"])
def test_a_long_tables_names_are_what_they_look_like(run, rng, space):
    keys = pd.MultiIndex.from_product([range(100, 130), [1, 2], ["K", "Na"]], names=list("utm"))
    long = pd.DataFrame({"value": rng.standard_normal(120)}, keys).reset_index()
    long["u"] = ["lot ", "lot ", f"lot{space[-1]}", "lot "] * 30 + long["u"].astype(str)
    long["u"] += ["", "", "", space] * 30
    long.to_csv("t.csv", index=False)
    assert_read(run, "t.csv --long u,t,m --groups 4", long["value"].to_numpy().reshape(30, 4))
    assert_array_equal(bcd.load("out/model.npz").feature_names_in_, ["K_1", "Na_1", "K_2", "Na_2"])


@pytest.mark.parametrize("table", [with_hole(3, 1), CLEAN.assign(ph=7.5)])
def test_the_first_advice_for_a_hole_or_a_constant_is_to_select_predict(run, table):
    table.to_csv("t.csv", index=False)
    assert re.findall(r"--\w+ \w+|drop", run("fit t.csv --out out", 1).err)[0] == "--select predict"
    run("fit t.csv --select predict --out out")


def test_the_limits_may_have_the_encoding_of_the_table(run):
    table = CLEAN.rename(columns={"flow": "průtok"})
    table.to_csv("t.csv", index=False, encoding="cp1250")
    table.iloc[:, :3].to_csv("new.csv", index=False)
    run(f"fit t.csv --encoding cp1250 {FIXED}")
    printed = set()
    for encoding in ("cp1250", "utf-8"):
        Path("limits.csv").write_text("column,lower,upper\nprůtok,100,\n", encoding)
        printed.add(run("forecast out/model.npz new.csv --limits limits.csv --encoding cp1250").out)
    assert len(printed) == 1


def test_an_error_in_a_workbook_of_limits_is_no_open_limit(run):
    run(f"fit epoch.csv --drop timestamp {FIXED}")
    CLEAN.iloc[:, :3].to_csv("new.csv", index=False)
    book = openpyxl.Workbook()
    for row in (["column", "lower", "upper"], ["flow", "#REF!", 130]):
        book.active.append(row)
    book.save("limits.xlsx")
    assert "#REF!" in run("forecast out/model.npz new.csv --limits limits.xlsx", 1).err


def test_names_that_come_again_are_no_gap_in_a_series(run):
    whole = CLEAN.to_csv(index=False)
    Path("t.csv").write_text(whole + whole)
    assert "table: 60 rows" in run("fit t.csv --series --lags 1 --out out").out


def test_a_row_of_several_markers_is_no_header(run):
    table = CLEAN.astype(object).rename(index="B{}".format)
    table.iloc[4] = markers = ["nd", "lost", "skipped", "void"]
    table.to_csv("t.csv")
    flags = " ".join(f"--na {marker}" for marker in markers)
    assert_read(run, f"t.csv {flags}", with_hole(4, slice(None)))
