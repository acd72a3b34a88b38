"""Never regenerate these files: they stand for the models that users have saved."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import bcd

from released.saved_models import CASES, FOLDER, SERIES_CASES, series_state, series_table, state

SAVED = [path for path in sorted(FOLDER.glob("v*/*.npz")) if path.stem != "expected"]


def every_file_of(cases):
    paths = [path for path in SAVED if path.stem in cases]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def open_with_expected(path, saved_again, folder):
    model = bcd.load(path)
    if saved_again:
        model.save(folder / "again.npz")
        model = bcd.load(folder / "again.npz")
    with np.load(path.with_name("expected.npz")) as expected:
        own = {key.split("/")[1]: expected[key] for key in expected if f"{path.stem}/" in key}
    assert len(own) >= 14
    return model, own


def plain(value):
    """Containers as lists, since a file keeps their contents and not always their type."""
    if isinstance(value, KFold):
        return plain(list(value.split(range(40))))
    if isinstance(value, pd.DataFrame | pd.Series):
        return plain(pd.DataFrame(value).to_dict("split"))
    if isinstance(value, dict):
        return [(key, plain(item)) for key, item in value.items()]
    is_sequence = isinstance(value, list | tuple | range | np.ndarray)
    return [plain(item) for item in value] if is_sequence else value


def rounding_of_inverse(precision):
    """The relative error that rounding may leave in its inverse: condition number times eps."""
    kept = np.flatnonzero(np.diag(precision))
    scale = np.sqrt(np.diag(precision)[kept])
    unit_diagonal = precision[np.ix_(kept, kept)] / np.outer(scale, scale)
    return np.linalg.cond(unit_diagonal) * np.finfo(float).eps


def test_every_case_has_a_file():
    assert {path.stem for path in SAVED} == {*CASES, *SERIES_CASES}


@every_file_of(CASES)
def test_the_parameters_and_labels_are_those_saved(path):
    model, (original, columns) = bcd.load(path), CASES[path.stem]
    assert type(model) is type(original)
    assert plain(model.get_params(deep=False)) == plain(original.get_params(deep=False))
    draws = model.sample(random_state=0)
    assert isinstance(draws, np.ndarray) if columns is None else list(draws) == list(columns)


@every_file_of(CASES)
@pytest.mark.parametrize("saved_again", [False, True])
def test_the_fit_is_that_saved(path, saved_again, tmp_path):
    model, own = open_with_expected(path, saved_again, tmp_path)
    found = state(model)
    for name, values in own.items():
        is_computed = bool(getattr(model, "n_factors_", 0)) and name in (
            "coef_",
            "noise_precision_",
        )
        if name == "covariance_":
            rtol = np.clip(rounding_of_inverse(own["noise_precision_"]), 1e-10, 1e-8)
            assert_allclose(found[name], values, rtol=rtol, atol=1e-12)
        elif name == "p_value" and path.parts[-2:] == ("v9", "auto_seldom_weighted.npz"):
            # That release gave the seldom seen column the normal law, and so too low a p-value.
            assert values < found[name] < 1.05 * values
        elif is_computed or name in ("precision_", "std", "p_value", "standardized"):
            # An entry may be the difference of the largest ones, whose last bit is not portable.
            atol = max(np.spacing(np.nanmax(abs(values), initial=0)), 1e-12)
            assert_allclose(found[name], values, rtol=1e-10, atol=atol)
        else:
            assert_array_equal(found[name], values, err_msg=name)


@every_file_of(SERIES_CASES)
@pytest.mark.parametrize("saved_again", [False, True])
def test_the_series_is_that_saved(path, saved_again, tmp_path):
    model, own = open_with_expected(path, saved_again, tmp_path)
    assert model.get_params() == SERIES_CASES[path.stem].get_params()
    found = series_state(model, series_table(path.stem))
    assert_array_equal(found["times"], own.pop("times"))
    for name, values in own.items():
        assert_allclose(found[name], values, rtol=1e-8, atol=1e-12, err_msg=name)


@every_file_of(CASES)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_saved_model_can_be_refitted(path, rng):
    model = bcd.load(path)
    X = rng.standard_normal((40, 6)).cumsum(axis=1)
    other = model.refit(X)
    assert (other.lambda1_, other.lambda2_) == (model.lambda1_, model.lambda2_)
    assert_allclose(other.location_, X.mean(axis=0) * (not model.assume_centered))
    target = model.groups_[list(model.groups_)[-1]][0]
    name = (CASES[path.stem][1] if CASES[path.stem][1] is not None else range(6))[target]
    assert other.total_effects(name)["std_error"].notna().all()
    assert model.total_effects(name)["total"].notna().all()


@every_file_of(["auto_factors_total", "auto_seldom_weighted", "auto_shared"])
def test_c_and_rho_are_recovered_from_the_search(path):
    model = bcd.load(path)
    results = model.search_results_.query("n_folds == n_folds.max()")
    assert model._fitted.blend == tuple(results.loc[results["score"].idxmin(), ["c", "rho"]])


@every_file_of(SERIES_CASES)
@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_saved_series_is_its_own_refit(path):
    model, X = bcd.load(path), series_table(path.stem)
    assert model.refit(X).score(X) == pytest.approx(model.score(X), abs=0.01)
