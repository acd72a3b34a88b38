"""Tables as people save them give the clean file's numbers, or an error that names the cure."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bcd._tables import text
from bcd._tables.options import Expected, ReadingOptions
from bcd._tables.table import read_table

CLEAN = "a,é b,c\n1.5,-2.25,1300.5\n0.5,4,2\n3.5,1e-3,7\n"
VALUES = [[1.5, -2.25, 1300.5], [0.5, 4, 2], [3.5, 1e-3, 7]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(corner, labels):
    starts = [corner, *(f"{label}," for label in labels)]
    return "".join(map(str.__add__, starts, CLEAN.splitlines(keepends=True)))


@pytest.fixture
def read(tmp_path):
    def read(content, n_columns=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, ReadingOptions(**options), Expected(n_columns))

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", between) for between in ("\t", ";", "|", " , ")),
        *(
            title + CLEAN
            for title in ("Report\n\n", "Report,,\n", "2024\n", "# a, b, c\n", "sep=,\n")
        ),
        EUROPEAN,
        "Bericht, Stand: März\n" + EUROPEAN.replace("1300", "1.300"),
        EUROPEAN.replace(";", "\t").replace("1300", "1\u00a0300").replace("-2", "\u22122"),
        CLEAN.replace("1300.5", '"1,300.5"'),
        labelled("site,", "xyz"),
        labelled(",", "012"),
        labelled("", "123"),
        labelled("batch id,", "731"),
        labelled("day,", ["2020-01-01", "2020-01-02", "2020-01-03"]),
    ],
)
def test_each_form_gives_the_clean_table(read, content):
    frame = read(content).frame
    assert list(frame) == ["a", "é b", "c"]
    assert_array_equal(frame, VALUES)


@pytest.mark.parametrize("content", [CLEAN, labelled(",", "xyz"), EUROPEAN])
def test_no_row_is_lost_without_a_header(read, content):
    table = read(content.split("\n", 1)[1])
    assert not table.has_header
    assert_array_equal(table.frame, VALUES)


def test_names_that_look_like_a_comment_are_kept(read):
    frame = read(CLEAN.replace("a,", "# of calls,")).frame
    assert (list(frame), len(frame)) == (["# of calls", "é b", "c"], 3)


def test_a_numeric_label_column_is_reported_and_can_be_overruled(read):
    content = labelled("lot,", "731")
    assert "row labels: 'lot'" in read(content, n_columns=3).notes[-1]
    assert "row labels: none" in read(content).notes[-1]
    assert read(content, n_columns=3, no_index=True).frame.shape == (3, 4)
    for column in ("lot", "0"):
        assert_array_equal(read(content, index_col=[column]).frame, VALUES)


@pytest.mark.parametrize(
    ("content", "flag", "option", "values"),
    [
        ("a;b\n1,234;2,500\n", "--decimal", {"decimal": ","}, [[1.234, 2.5]]),
        ("a\tb\n1.234\t900\n", "--decimal", {"decimal": ","}, [[1234, 900]]),
        ("2019,2020,2021\n5,1,7\n", "--header", {"header": True}, [[5, 1, 7]]),
        ("site,1,2\nx,0.5,0.25\n", "--header", {"header": True}, [[0.5, 0.25]]),
        ("9.5,2.5\n" + "0.25,1.5\n" * 5, "--header", {"header": True}, [[0.25, 1.5]] * 5),
        ("a\n1,5\n2,25\n", "--sep", {"sep": ";"}, [[1.5], [2.25]]),
        ("a,b\n1.5,x\n2.5,y\n", "--index-col", {"index_col": ["b"]}, [[1.5], [2.5]]),
        ("my,data\na,b\n1.5,2\n", "--skip-rows", {"skip_rows": 1}, [[1.5, 2]]),
        (b"a\x81,b\n1.5,2\n", "--encoding", {"encoding": "cp850"}, [[1.5, 2]]),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, content, flag, option, values):
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert_array_equal(read(content, **option).frame, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b,c\n", "no rows"),
        (b"PK\x03\x04", "save it as CSV"),
        ("Title\n\n" + CLEAN.replace("-2.25", "n/a"), "line 4, 'é b': 'n/a'"),
        (CLEAN.replace("0.5,4", "?,4"), r"line 3, 'a': '\?'"),
        (CLEAN.replace("4,2", "4"), "line 3, 'c': the cell is empty"),
        (CLEAN.replace("4,2", "4,2,9"), "no name"),
        (CLEAN.replace("7", "1e999"), "finite"),
        (CLEAN.replace("7", '"7'), "quotes"),
        (CLEAN.replace("é b,c", "é b,"), "no name"),
        ("a,b\nNA,1.5\nNA,2\n3,4\n", "line 2, 'a': 'NA'"),
        ("a,b\n1.5%,1.5\n2,2\n", "line 3, 'a': '2' lacks the %"),
        ("a,b\n1.5,$1.5\n2,€2\n", "lacks the"),
        (EUROPEAN.replace("3,5", "3.5"), "decimal mark"),
        (labelled("site,", ["x", "y", "Total"]), "summary row"),
        ("n/a,2.5,1.5\n1.5,3.5,0.5\n2.5,1.5,4.5\n", "--no-header"),
    ],
)
def test_a_broken_table_is_explained(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.fixture
def tall(rng, monkeypatch):
    """Its head is a small part of it, and its body several blocks."""
    monkeypatch.setattr(text, "_BLOCK", 1)
    values = rng.integers(-500, 500, (8000, 4)).astype(object)
    return values, lambda sep=",": "".join(
        sep.join(map(str, row)) + "\n" for row in [["id", *"abcd"], *np.c_[np.arange(8000), values]]
    )


@pytest.mark.parametrize(
    ("sep", "cell", "value"),
    [
        (",", "0.5", 0.5),
        (",", '"1,234.5"', 1234.5),
        (",", '"2\n"', 2),
        (";", "0,25", 0.25),
        (";", "1.234,5", 1234.5),
        ("\t", " \u22127 ", -7),
        (" ", "1e3", 1000),
    ],
)
def test_a_cell_far_below_the_head_is_read_as_one_in_it(read, tall, sep, cell, value):
    values, content = tall
    values[7000, 2] = cell
    found = read(content(sep)).frame
    values[7000, 2] = value
    assert_array_equal(found, values.astype(float))


@pytest.mark.parametrize(
    ("sep", "cell", "message"),
    [
        (",", "oops", "line 7003, 'c': 'oops'.*--na oops"),
        (",", "inf", "line 7003, 'c': 'inf'"),
        (",", "", "line 7003, 'c': the cell is empty"),
        (",", "1,2", "no name"),
        (",", "1,,,,2", "no name"),
        (",", '"1', "quotes.*line 7003"),
        (";", "1.234", "line 7003.*--decimal"),
    ],
)
def test_a_fault_far_below_the_head_is_found_with_its_line(read, tall, sep, cell, message):
    values, content = tall
    values[10, 0], values[7000, 2] = '"3\n"', cell
    with pytest.raises(ValueError, match=message):
        read(content(sep))


def test_a_total_below_a_tall_table_is_found(read, tall):
    values, content = tall
    values[-1] = values[:-1].sum(axis=0)
    with pytest.raises(ValueError, match=r"line 8001 .* summary row"):
        read(content())


def test_labels_stay_as_they_are_written(read):
    labels = ["NA", "007", "1e3"]
    assert read(labelled("site,", labels), index_col=["site"]).frame.index.tolist() == labels


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12.5%", "-3 %", "0"], [0.125, -0.03, 0]),
        (["$1,200.50", "-$3", "($4.25)"], [1200.5, -3, -4.25]),
        (["1.200,50 €", "-3\u00a0€", "0,25€"], [1200.5, -3, 0.25]),
    ],
)
def test_percentages_and_money(read, cells, values):
    content = "id;a\n" + "".join(f"r{i};{cell}\n" for i, cell in enumerate(cells))
    assert read(content).frame["a"].tolist() == values
