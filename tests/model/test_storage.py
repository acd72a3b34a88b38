import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC

from oracles.checker import assert_solves

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def path(tmp_path, scattered):
    scattered.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, header=(), **changes):
    arrays = dict(np.load(path))
    text = json.dumps({**json.loads(arrays["header"].tobytes()), **dict(header)})
    np.savez(path, **{**arrays, "header": np.frombuffer(text.encode(), np.uint8), **changes})


@pytest.mark.parametrize(
    "model",
    [
        BlockCholesky(np.array([5, 4, 6]), penalty="plain", lambda1=np.float64(0.5), bandwidth=1),
        BlockCholesky("ordered", weights=np.where(np.eye(15, k=3) + np.eye(15, k=-3), np.inf, 1)),
        BlockCholeskyIC({(1, "x"): range(9, 15), pd.Timestamp("2020-01-01"): list("abcdefghi")}),
        BlockCholeskyAuto([5, 4, 6], factors=1, cv=2),
        BlockCholeskyCV(list("zazazazazazazaz"), cv=KFold(3), lambda2s=(0.1,)),
    ],
)
def test_a_loaded_model_is_identical(model, frame, tmp_path):
    model.fit(frame).save(tmp_path / "no-suffix")
    loaded = bcd.load(tmp_path / "no-suffix")
    assert type(loaded) is type(model)
    for name in dir(model):
        if name.endswith("_") and not name.startswith("_"):
            before, after = getattr(model, name), getattr(loaded, name)
            if isinstance(before, pd.DataFrame):
                pd.testing.assert_frame_equal(after, before, check_exact=True)
            elif name == "sparse_part_":
                assert_array_equal(after.precision_, before.precision_)
            elif name.endswith("operator_"):
                assert_array_equal(after @ np.eye(15), before @ np.eye(15))
            elif hasattr(before, "toarray"):
                assert_array_equal(after.toarray(), before.toarray())
            else:
                assert_equal(after, before)
    assert loaded.edges().equals(model.edges())
    assert loaded.forecast(frame[["c", "k"]]).equals(model.forecast(frame[["c", "k"]]))
    assert loaded.sample(2, random_state=0).equals(model.sample(2, random_state=0))
    assert_array_equal(clone(loaded).fit(frame).precision_, model.precision_)


@pytest.mark.parametrize(
    "columns",
    [
        pd.date_range("2020-01-01", periods=3, tz="UTC"),
        pd.date_range("2020-01-01", periods=3).date,
        pd.MultiIndex.from_product([pd.period_range("2020", periods=3), ["x"]]),
        pd.Index([(np.int64(i), "x") for i in range(3)], tupleize_cols=False),
        np.float32([0.1, 0.2, 0.3]),
        [b"a", b"b", b"c"],
    ],
)
def test_a_loaded_model_knows_its_columns_whatever_their_type(X, columns, tmp_path):
    table = pd.DataFrame(X[:, :3], columns=columns)
    model = BlockCholesky("ordered").fit(table)
    model.save(tmp_path / "model.npz")
    assert bcd.load(tmp_path / "model.npz").score(table.iloc[:, ::-1]) == model.score(table)


def test_the_version_1_file_opens_whole():
    """Never regenerate this file: it stands for the models that users have saved."""
    X = np.array(json.loads((DATA / "reference_fits.json").read_text())["scaled"]["X"])
    model = bcd.load(DATA / "model_v1.npz")
    assert (type(model), model.criterion, model.bandwidth) == (BlockCholeskyIC, "ebic", 1)
    assert list(model.feature_names_in_) == list("abcdefghijklmno")
    assert [list(part) for part in model.groups_.values()] == [
        list(range(first, 15, 3)) for first in range(3)
    ]
    assert model.search_results_.shape == (3, 5)
    assert_allclose(model.location_, X.mean(axis=0))
    assert_solves(model, X)


def test_a_truncated_or_corrupted_file_never_loads_wrongly(path, scattered, rng):
    whole = path.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"truncated or damaged|not a saved bcd model"):
            bcd.load(path)
    for place in range(0, len(whole), 17):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            model = bcd.load(path)
        except ValueError:
            continue
        assert_array_equal(model.precision_, scattered.precision_)
        assert_array_equal(model.noise_scale_, scattered.noise_scale_)


def test_foreign_and_newer_files_are_named_as_such(path):
    rewrite(path, {"version": 11})
    with pytest.raises(ValueError, match=r"version 11.*upgrade"):
        bcd.load(path)
    np.savez(path, x=np.ones(3))
    for content in (path.read_bytes(), b"a,b\n1,2\n", pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved bcd model"):
            bcd.load(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"mean": np.array([{}] * 15)},
        {"mean": np.full(15, np.nan)},
        {"widening": np.full(15, np.inf)},
        {"widening": np.zeros(15)},
        {"order": np.zeros(15, dtype=int)},
        {"sizes": np.array([4, 7, 10**15])},
        {"sizes": np.array([13, 1, 1])},
        {"theta_indptr": np.arange(16) * 10**9},
        {"header": {"estimator": "os.system"}},
        {"header": {"columns": ["a"]}},
    ],
)
def test_an_inconsistent_file_is_refused(path, changes):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match="damaged"):
        bcd.load(path)


def test_an_absurd_size_is_refused_before_it_is_allocated(path):
    member, claim = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(member, claim)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("huge.npy", member.getvalue())
    with pytest.raises(ValueError, match="declares a size"):
        bcd.load(path)


def test_a_failed_save_leaves_the_old_file_alone(path, scattered, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        scattered.save(path)
    with pytest.raises(NotFittedError):
        BlockCholeskyCV(cv=KFold(2)).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("header", "changes"),
    [
        ({"trim": [1, False]}, {"loadings": np.ones((14, 1))}),
        ({"trim": [1, False]}, {"loadings": np.full((15, 1), np.nan)}),
        ({}, {"loadings": np.ones((15, 1))}),
        ({"trim": ["two", False]}, {}),
        ({"n_lags": 1}, {}),  # of groups that are not times
        ({}, {"derived": np.array([15])}),
    ],
)
def test_damaged_factors_are_refused(path, header, changes):
    rewrite(path, header, **changes)
    with pytest.raises(ValueError, match="damaged"):
        bcd.load(path)


@pytest.mark.parametrize(
    ("factors", "changes"),
    [
        ([1, 0], {}),
        ([1, 1, 1], {}),
        ([1, 1], {"skill": np.ones((14, 5))}),
        ([1, 1], {"held_out": np.ones((2, 5))}),
        ([1, 1], {"held_out": np.zeros((3, 5))}),
        ([1, 1], {"held_out": np.full((3, 5), np.nan)}),
    ],
)
def test_a_damaged_validation_is_refused(path, factors, changes):
    sound = {"skill": np.ones((15, 5)), "held_out": np.ones((3, 5))}
    rewrite(path, {"validation": {"n_rows": 5, "band_factors": [1, 1]}}, **sound)
    bcd.load(path)
    rewrite(path, {"validation": {"n_rows": 5, "band_factors": factors}}, **changes)
    with pytest.raises(ValueError, match="damaged"):
        bcd.load(path)


def test_labels_that_an_earlier_version_saved_out_of_order_are_put_right(frame, tmp_path):
    groups, path = list("xxxxxyyyyzzzzzz"), tmp_path / "model.npz"
    (model := BlockCholesky(groups).fit(frame)).save(path)
    rewrite(path, {"version": 5, "params": model.get_params() | {"groups": groups[::-1]}})
    assert bcd.load(path).groups == groups
