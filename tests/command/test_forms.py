"""Kinds of files, and ways of writing numbers, that give the clean result or name a flag."""

import bz2
import gzip
import io
import lzma
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_allclose

import bcd
from bcd._common import memory
from bcd._tables import packed

FORMS = Path(__file__).parents[1] / "data" / "forms"
CLEAN = pd.read_csv(FORMS / "clean.csv", index_col=0)
ROWS = [["batch", *CLEAN], *CLEAN.reset_index().to_numpy().tolist()]
FIXED = "--out out --lambda1 0.2 --lambda2 0.1"
EXPECTED = bcd.BlockCholesky(lambda1=0.2, lambda2=0.1).fit(CLEAN)


@pytest.fixture(autouse=True)
def inputs(run):
    shutil.copytree(FORMS, ".", dirs_exist_ok=True)


def assert_clean(run, line, names=tuple(CLEAN)):
    assert run(f"fit {line} {FIXED}").err == ""
    model = bcd.load("out/model.npz")
    assert_allclose(model.precision_, EXPECTED.precision_, rtol=1e-9)
    assert tuple(model.feature_names_in_) == names


def rewrite(source, target, member, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(member) else old.read(name))


def write_xls(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save("t.xls")


@pytest.mark.parametrize(
    "line",
    [
        "percent.csv",
        "currency.csv",
        "matlab_pct.txt",
        "data_logger.dat",
        "book.ods",
        "transposed.csv --transpose",
    ],
)
def test_each_gives_the_clean_fit(run, line):
    assert_clean(run, line)


def test_packed_files_old_workbooks_and_standard_input(run, monkeypatch):
    raw = Path("clean.csv").read_bytes()
    for packer in (gzip, bz2, lzma):
        Path("packed").write_bytes(packer.compress(raw))
        assert_clean(run, "packed")
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("data/clean.csv", raw)
        archive.writestr("__MACOSX/._clean.csv", "")
    assert_clean(run, "t.zip")
    write_xls(ROWS)
    assert_clean(run, "t.xls")
    for content in (raw, Path("t.xls").read_bytes()):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert_clean(run, "-")


@pytest.mark.parametrize(
    ("levels", "names"),
    [
        ([list("aabb"), list(CLEAN)], "a_water a_mass b_force b_cost"),
        ([list("aaaa"), [1, 2, 3, 4]], "a_1 a_2 a_3 a_4"),
        ([[2020, 2020, 2021, 2021], list("xyxy")], "2020_x 2020_y 2021_x 2021_y"),
        ([list("aaab"), list("uuvv"), list("xyxx")], "a_u_x a_u_y a_v_x b_v_x"),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_levels_of_names_above_a_named_index(run, levels, names, is_named):
    columns = pd.MultiIndex.from_arrays(
        levels, names=list("pqr")[: len(levels)] if is_named else None
    )
    table = CLEAN.set_axis(columns, axis=1)
    table.to_excel("t.xlsx")
    table.to_csv("t.csv")
    for path in ("t.xlsx", "t.csv"):
        assert_clean(run, path, tuple(names.split()))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.roll(np.arange(30) * 7, 4) + 2**60),
        pd.Index(np.arange(30) / 4, name="depth"),
        pd.MultiIndex.from_product([["n", "s"], range(15)], names=["site", "plot"]),
    ],
)
def test_the_index_of_parquet_labels_the_rows(run, index):
    pytest.importorskip("pyarrow")
    CLEAN.set_axis(index).to_parquet("t.parquet")
    run(f"fit t.parquet {FIXED}")
    assert_allclose(bcd.load("out/model.npz").precision_, EXPECTED.precision_)
    Path("t.csv").write_text(run("impute out/model.npz t.parquet").out)
    scores = run("score out/model.npz t.csv").out
    found = pd.read_csv(io.StringIO(scores), index_col=list(range(index.nlevels)))
    assert found.index.tolist() == index.tolist()
    assert_allclose(found["mahalanobis"], EXPECTED.mahalanobis(CLEAN))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("spec_rows.csv", "line 2 ('LSL') is a summary row"),
        ("count_footer.csv", "line 32 ('N') is a summary row"),
        ("html.xls", "it is HTML"),
    ],
)
def test_a_refusal_names_its_cause(run, name, message):
    assert message in run(f"fit {name} {FIXED}", 1).err


@pytest.mark.parametrize(
    ("name", "status", "flag", "marker"),
    [("lod.csv", 1, "--na '<LOD'", "<LOD"), ("coded_missing.csv", 0, "--na -9999", "-9999")],
)
def test_the_flag_that_is_named_makes_a_marker_missing(run, name, status, flag, marker):
    assert flag in run(f"fit {name} {FIXED}", status).err
    assert run(f"fit {name} {flag} {FIXED}").err == ""
    holed = pd.read_csv(name, index_col=0, na_values=[marker])
    expected = bcd.BlockCholesky(lambda1=0.2, lambda2=0.1, missing="em").fit(holed)
    imputed = pd.read_csv(io.StringIO(run(f"impute out/model.npz {name}").out), index_col=0)
    assert_allclose(imputed, expected.impute(holed))


def test_a_formula_needs_its_value_in_every_format(run):
    def write_xlsx(*value):
        with xlsxwriter.Workbook("t.xlsx") as book:
            book.add_worksheet("cover").write_formula(0, 0, "=1+1")
            sheet = book.add_worksheet()
            for i, row in enumerate(ROWS):
                sheet.write_row(i, 0, row)
            sheet.write_formula(1, 2, "=C3+1", None, *value)

    write_xlsx(ROWS[1][2])
    assert_clean(run, "t.xlsx")
    write_xlsx()
    write_xls([*ROWS, ["B30", 1, 2, 3, xlwt.Formula("E2+1")]])
    cell = b'office:value-type="float" office:value="42.13"'
    rewrite("book.ods", "t.ods", "content.xml", lambda xml: xml.replace(cell, b'table:formula="1"'))
    for path in ("t.xlsx", "t.xls", "t.ods"):
        assert "formulas have no values" in run(f"fit {path} --missing em {FIXED}", 1).err


def test_a_chart_sheet_is_no_table_and_an_error_is_no_blank(run):
    CLEAN.to_excel("t.xlsx", engine="openpyxl")
    book = openpyxl.load_workbook("t.xlsx")
    book.create_chartsheet(index=0)
    book.save("t.xlsx")
    assert_clean(run, "t.xlsx")
    book["Sheet1"]["C5"] = "#DIV/0!"
    book.save("t.xlsx")
    assert "#DIV/0!" in run(f"fit t.xlsx --missing em {FIXED}").err


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_is_known_at_every_level(run, level):
    Path("t.bz2").write_bytes(bz2.compress(Path("clean.csv").read_bytes(), level))
    assert_clean(run, "t.bz2")


def test_a_hopeless_file_is_refused_from_its_start(run, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**24)
    monkeypatch.setattr(packed, "_PART", 2**17)
    # What could be unpacked of it would fit, and what follows is damaged.
    Path("t.gz").write_bytes(gzip.compress(b"0,1\n" * 2**17).ljust(2**22, b"x"))
    assert "memory" in run(f"fit t.gz {FIXED}", 1).err


def test_what_expands_beyond_the_memory_is_refused(run, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**22)
    zeros = b"0,1\n" * 2**17
    for packer in (gzip, bz2, lzma):
        Path(f"t.{packer.__name__}").write_bytes(packer.compress(zeros))
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", zeros)
    repeats = b'<table:table-row table:number-rows-repeated="1000000">'
    rewrite(
        "book.ods", "t.ods", "content.xml", lambda xml: xml.replace(b"<table:table-row>", repeats)
    )
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["CV900000"] = 1
    book.save("t.xlsx")
    write_xls([[1], *[[]] * 6000, [""] * 250 + [1]])
    Path("t.csv").write_bytes(b"1,2\n" * 30_000 + b"1," * 5000)
    for path in Path().glob("t.*"):
        assert "would take about" in run(f"fit {path} {FIXED}", 1).err


@pytest.mark.parametrize("flags", ["", "--std", "--draws 2"])
@pytest.mark.parametrize("has_names", [True, False])
def test_the_command_reads_what_it_writes(run, flags, has_names):
    fitted, holed = "formula_names.csv", "formula_names_holes.csv"
    if not has_names:
        for name in (fitted, holed):
            pd.read_csv(name, index_col=0).to_csv(name, header=False, index=False)
    run(f"fit {fitted} {FIXED}")
    Path("filled.csv").write_text(filled := run(f"impute out/model.npz {holed} {flags}").out)
    scores = pd.read_csv(io.StringIO(run("score out/model.npz filled.csv").out), dtype=str)
    cells = pd.read_csv(io.StringIO(filled)).drop(columns=["draw", "'=id"], errors="ignore")
    distances = bcd.load("out/model.npz").mahalanobis(cells.to_numpy()[:, :8])
    assert_allclose(scores["mahalanobis"].astype(float), distances)
    if has_names:
        assert scores["'=id"][:6].tolist() == ["'=2+2", "'-5", "'+A1", "'@b", "007", "1e3"]


def test_new_rows_may_be_transposed_as_the_fit_was_or_not(run):
    run(f"fit transposed.csv --transpose --groups 2,2 {FIXED}")
    expected = bcd.load("out/model.npz").forecast(early := CLEAN.iloc[:3, :2])
    for table in (early, early.T):
        table.to_csv("early.csv")
        found = pd.read_csv(io.StringIO(run("forecast out/model.npz early.csv").out), index_col=0)
        pd.testing.assert_frame_equal(found, expected, check_names=False)
