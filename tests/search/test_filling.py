"""Auto on tables with holes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._estimators.preparing import prepare_table
from bcd._search import filling, rounds, selection
from bcd.datasets import make_staged

from oracles.checker import expected_rows
from oracles.real_tables import INCOMPLETE
from search.helpers import one_pass


def hide(X, share, rng):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def prepare(X, groups, weights=None):
    params = BlockCholesky(groups, missing="em").get_params()
    return prepare_table(X, weights, params, is_auto=True)


def test_the_filled_table_has_the_moments_that_the_model_expects(X, rng, monkeypatch):
    monkeypatch.setattr(filling, "_TALL_NOISE", 1e-3)
    monkeypatch.setattr(filling, "_OVERSTATEMENT", 100)
    holed, model = hide(X, 0.3, rng), BlockCholesky([5, 4, 6], lambda1=0.2, lambda2=0.1).fit(X)
    prepared, expected = prepare(holed, [5, 4, 6]), expected_rows(model, holed)
    filled = filling.Filling(prepared.sample, prepared.problem)
    filled.redraw(model._model.gaussian)
    for design in filled.design(), filled.rows().design(centre=True, banded=False):
        assert_allclose(design.location, expected.mean(axis=0), atol=1e-10)
        assert_allclose(design.scale, expected.std(axis=0), rtol=0.005)
        assert_allclose(design.rows @ design.rows.T, np.corrcoef(expected.T), atol=0.01)
    assert filled.design().n_samples == 60


def test_rounds_end_near_the_fit_of_exact_em(rng):
    holed = hide(make_staged([5] * 3, 300, random_state=0)[0], 0.3, rng)
    exact = BlockCholesky([5] * 3, lambda1=0.1, lambda2=0.05, missing="em").fit(holed)
    prepared = prepare(holed, [5] * 3)
    table = filling.Filling(prepared.sample, prepared.problem)
    fitted = rounds.fit_in_rounds(table, one_pass(0.1, 0.05), 1)
    fit, problem = fitted.whole, fitted.problem
    precision = fit.dense_precision() / np.outer(problem.design.scale, problem.design.scale)
    assert fit.violation <= 1e-4
    assert bcd.metrics.kl_loss(exact.precision_, precision) < 0.005


@pytest.mark.parametrize(("n", "groups"), [(60, [4] * 3), (40, [20] * 40)], ids=["narrow", "wide"])
def test_held_out_rows_never_help_to_fill_a_training_fold(rng, monkeypatch, n, groups):
    class Seen(Exception):
        pass

    def stop(folds, *_, **__):
        raise Seen([fold.problem.design.rows for fold in folds])

    def designs(table):
        with pytest.raises(Seen) as seen:
            BlockCholeskyAuto(groups, cv=KFold(5), n_jobs=1).fit(table)
        return seen.value.args[0]

    monkeypatch.setattr(selection, "Experiment", stop)
    holed = hide(make_staged(groups, n, random_state=0)[0], 0.1, rng)
    before = designs(holed)
    for fold in (0, len(before) - 1):
        changed, rows = holed.copy(), slice(fold * n // 5, (fold + 1) * n // 5)
        changed[rows] += 5 * rng.standard_normal(changed[rows].shape)
        after = designs(changed)
        assert_allclose(after[fold], before[fold], atol=1e-12)
        assert not np.allclose(after[fold - 1], before[fold - 1])


def test_a_table_too_wide_for_em_is_fitted_with_factors(rng):
    groups, shared = [21] * 100, rng.standard_normal((50, 2)) @ rng.standard_normal((2, 2100))
    X = make_staged(groups, 50, random_state=0)[0] + 2 * shared
    holed = hide(X, 0.1, rng)
    with pytest.raises(ValueError, match=r"at most 2,000.*BlockCholeskyAuto"):
        BlockCholesky(groups, missing="em").fit(holed)
    model = BlockCholeskyAuto(groups, factors=2, bandwidth=3, cv=2).fit(holed)
    mean, std = (own[np.isnan(holed)] for own in model.impute(holed, return_std=True))
    errors = mean - X[np.isnan(holed)]
    assert model.converged_
    assert errors.std() < (X - 2 * shared).std()  # which is the error if the factors were known
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * std) < 0.97


def test_factors_are_found_in_spite_of_holes(rng):
    X = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 60)) + rng.standard_normal((80, 60))
    holed = hide(X, 0.2, rng)
    model = BlockCholeskyAuto([20] * 3, cv=2).fit(holed)
    assert model.n_factors_ >= 3
    graph = BlockCholeskyAuto([20] * 3, cv=2, goal="graph", factors=3).fit(holed)
    assert len(graph.sparse_part_.edges()) < 30
    assert bcd.stability(model.sparse_part_, holed, n_resamples=2)["frequency"].between(0, 1).all()


def test_draws_restore_the_variance_that_means_lose():
    truth, ratios = 0.6 ** np.abs(np.subtract.outer(range(10), range(10))), []
    for rng in map(np.random.default_rng, range(4)):
        X = rng.multivariate_normal(np.zeros(10), truth, 200, method="cholesky")
        model = BlockCholeskyAuto().fit(holed := hide(X, 0.4, rng))
        drawn = np.var(model.sample_missing(holed, random_state=rng), axis=1).mean()
        ratios.append(np.array([drawn, model.impute(holed).var(axis=0).mean()]) / X.var(0).mean())
    drawn, imputed = np.mean(ratios, axis=0)
    assert abs(drawn - 1) < 0.05
    assert imputed < 0.8


def test_units_and_threads_do_not_matter(X, rng):
    holed, units = hide(X, 0.2, rng), np.geomspace(1e-60, 1e60, 15)
    filled = BlockCholeskyAuto([5, 4, 6], n_jobs=1).fit(holed).impute(holed)
    scaled = BlockCholeskyAuto([5, 4, 6], n_jobs=2).fit(holed * units).impute(holed * units)
    assert_allclose(scaled / units, filled, atol=0.01)


def test_the_rounds_do_not_inflate_a_smooth_table_of_few_rows(rng):
    X = rng.standard_normal((12, 100)).cumsum(axis=1)
    holed = np.where(np.arange(100) > rng.integers(10, 150, size=(12, 1)), np.nan, X)
    prepared, candidate = prepare(holed, None), one_pass(1, 0.3, n_factors=1)
    filled = filling.Filling(prepared.sample, prepared.problem)
    rounds.fit_in_rounds(filled, candidate, 1)
    assert np.all(filled.design().scale < 2 * np.nanstd(holed, axis=0))


def test_the_guess_for_a_large_group_links_few_pairs_by_chance(rng):
    prepared = prepare(hide(rng.standard_normal((60, 1000)), 0.1, rng), None)
    guess = rounds.first_guess(prepared.problem, 0, False, 0)
    model = rounds.guess_model(prepared.problem, prepared.sample, guess, 1)
    assert model.theta.nnz < 1.2 * 1000


def test_one_hole_hardly_changes_the_fit():
    X = make_staged([5] * 3, 300, random_state=0)[0]
    complete = BlockCholeskyAuto([5] * 3, cv=3).fit(X)
    X[0, 7] = np.nan
    holed = BlockCholeskyAuto([5] * 3, cv=3).fit(X)
    assert bcd.metrics.kl_loss(complete.precision_, holed.precision_) < 0.002


@pytest.mark.filterwarnings("ignore:Seen in few rows")
@pytest.mark.parametrize(("name", "by_em"), [(INCOMPLETE[0], 0.450), (INCOMPLETE[3], 0.332)])
@pytest.mark.filterwarnings("ignore:X has a gross cell")
def test_real_tables_are_imputed_as_well_as_by_exact_em(real_table, name, by_em):
    table = real_table(name)
    hidden = table.hide_a_tenth()
    model = BlockCholeskyAuto(table.groups).fit(hidden)
    assert model.converged_
    assert table.imputation_error(hidden, model.impute(hidden)) < by_em + 0.01


def test_a_graph_is_found_where_much_is_missing(rng):
    X, truth = make_staged([10] * 3, 300, random_state=0)
    model = BlockCholeskyAuto([10] * 3, goal="graph").fit(hide(X, 0.3, rng))
    found, real = (np.triu(own != 0, 1) for own in (model.precision_, truth.toarray()))
    assert 2 * np.sum(found & real) / (found.sum() + real.sum()) > 0.8
