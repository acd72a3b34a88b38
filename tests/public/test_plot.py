from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky, BlockCholeskyIC, BlockCholeskyVAR, plot

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_the_matrix_is_in_group_order(scattered, ax):
    assert plot.matrix(scattered, ax=ax) is ax
    order = np.concatenate(list(scattered.groups_.values()))
    expected = (scattered.partial_correlation().toarray() - np.eye(15))[np.ix_(order, order)]
    assert_allclose(ax.images[0].get_array().filled(0), expected)
    assert [line[0, 1] for line in ax.collections[0].get_segments()] == [4, 11]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["early", "middle", "late"]


def test_a_large_matrix_is_pooled_without_losing_its_strongest_link(wide, ax):
    model = BlockCholesky(wide[1]).fit(wide[0])
    cells = plot.matrix(model, ax=ax).images[0].get_array()
    assert cells.shape == (300, 300)
    assert np.abs(cells).max() == model.edges()["partial_correlation"].abs().max()


def test_the_network_draws_the_strongest_edges(scattered, ax):
    assert plot.network(scattered, max_edges=5, ax=ax) is ax
    strongest = scattered.edges()["partial_correlation"][:5]
    assert_allclose(ax.collections[0].get_array()[::-1], strongest)


def test_the_search_marks_the_chosen_point(X, scattered, ax):
    model = BlockCholeskyIC([5, 4, 6]).fit(X[:10])
    assert plot.search(model, ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata(), [[model.lambda1_, model.lambda2_]])
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(model.search_results_)
    with pytest.raises(ValueError, match="search"):
        plot.search(scattered)


def test_the_forecast_has_its_band(X, ax):
    model = BlockCholesky([5, 4, 6]).fit(X)
    assert plot.forecast(model, X[0, :9], actual=X[0, 9:], ax=ax) is ax
    mean, std = model.forecast(X[:1, :9], return_std=True)
    assert_allclose(ax.lines[1].get_ydata()[9:], mean[0])
    assert_allclose(
        ax.collections[0].get_paths()[0].vertices[:, 1].max(), np.max(mean + 1.96 * std)
    )


@pytest.mark.usefixtures("ax")
def test_dollar_signs_and_empty_fits_draw(frame):
    frame.columns = [rf"$\nope{{{name}$" for name in frame.columns]
    model = BlockCholesky(list(frame.columns), lambda1=9).fit(frame)
    for ax in (plot.matrix(model), plot.network(model), plot.forecast(model, frame.iloc[0, :5])):
        ax.figure.canvas.draw()
        assert any(r"\$" in text.get_text() for text in [*ax.texts, *ax.get_xticklabels()])


def test_a_dense_network_is_thinned_and_listed_edges_are_drawn(scattered, ax):
    edges = scattered.edges()
    assert len(plot.network(scattered, ax=ax).collections[0].get_array()) <= 30 < len(edges)
    chosen = plot.network(scattered, edges=edges.iloc[[40, 7]]).collections[0].get_array()
    assert_allclose(chosen, edges["partial_correlation"][[40, 7]])


def test_long_names_stay_distinct(frame, ax):
    frame.columns = [f"a_very_long_start_{name}_and_a_very_long_end" for name in frame.columns]
    model = BlockCholesky([5, 4, 6]).fit(frame)
    assert len({text.get_text() for text in plot.network(model, ax=ax).texts}) == 15
    assert [text.get_text() for text in plot.matrix(model).get_yticklabels()] == list(frame)


def test_unlike_measures_get_a_line_each_on_a_common_scale(rng, ax):
    X = (rng.standard_normal((200, 6, 2)).cumsum(axis=1) * [1, 1e4]).reshape(200, 12)
    plot.forecast(BlockCholesky([2] * 6).fit(X), X[0, :8], ax=ax)
    lines = [line.get_ydata()[:4] for line in ax.lines if not line.get_label().startswith("_")]
    expected = ((X[0] - X.mean(axis=0)) / X.std(axis=0))[:8].reshape(4, 2).T
    assert_allclose(lines, expected, rtol=0.4)


def test_a_few_unlike_forecasts_are_named_and_in_their_own_units(frame, ax):
    frame *= np.geomspace(0.01, 1e4, 15)
    model, row = BlockCholesky([5, 4, 6]).fit(frame), frame.iloc[0]
    plot.forecast(model, row[:9], actual=row[9:], ax=ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == list("jklmno")
    drawn = [[line.get_ydata()[0] for line in panel.lines] for panel in ax.child_axes]
    assert_allclose(drawn, np.transpose([model.forecast(row[:9]).iloc[0], row[9:]]))
    more = plot.forecast(model, row[:2])
    assert {text.get_text() for text in more.get_xticklabels()} >= set(frame.columns[2:])


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("{measure}_m{time}", ["dose", "pulse", "weight"]),
        ("week {time}: {measure}", ["dose", "pulse", "weight"]),
        ("{i}", ["column 1", "column 2", "column 3"]),
    ],
)
def test_measures_get_a_panel_each_under_their_own_name(pattern, names, rng, ax):
    X = (rng.standard_normal((200, 6, 3)).cumsum(axis=1) * [1, 1e2, 1e4]).reshape(200, 18)
    pairs = enumerate(product(range(0, 36, 6), ["dose", "pulse", "weight"]))
    table = pd.DataFrame(X, columns=[pattern.format(i=i, time=t, measure=m) for i, (t, m) in pairs])
    plot.forecast(BlockCholesky([3] * 6).fit(table), table.iloc[0, :12], ax=ax)
    assert [panel.get_ylabel() for panel in ax.child_axes] == names
    known = [panel.lines[0].get_ydata()[:4] for panel in ax.child_axes]
    assert_allclose(known, X[0, :12].reshape(4, 3).T)
    assert [text.get_text() for text in ax.get_legend().texts] == ["known", "forecast", "95% band"]


def test_the_network_names_its_groups_and_tells_them_apart(scattered, ax):
    plot.network(scattered, edges=scattered.edges()[:0], ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["early", "middle", "late"]
    assert len(np.unique(ax.collections[1].get_facecolor(), axis=0)) == 3
    assert ax.get_title().startswith("0 of")


def test_the_search_hides_no_score_and_writes_them_out(X, ax):
    with pytest.warns(UserWarning, match="edge"):
        model = BlockCholeskyIC([5, 4, 6], lambda1s=[0.2], lambda2s=[0.1, 0.101]).fit(1e3 * X)
    plot.search(model, ax=ax).figure.canvas.draw()
    scores, bar = model.search_results_["score"], ax.figure.axes[1]
    assert ax.lines[0].get_markerfacecolor() == "none"
    assert not bar.yaxis.get_offset_text().get_text()
    assert_allclose([float(own.get_text()) for own in bar.get_yticklabels()], scores.mean(), atol=1)


def test_the_effects_point_from_source_to_target(scattered):
    effects = scattered.effects()
    lines, nodes, heads = plot.effects(scattered).collections
    order = [name for names in scattered.groups.values() for name in names]
    points = dict(zip(order, nodes.get_offsets(), strict=True))
    assert_allclose(lines.get_array()[::-1], effects["standardized"])
    for curve, effect in zip(lines.get_segments()[::-1], effects.itertuples(), strict=True):
        assert_allclose(curve[[0, -1]], [points[effect.source], points[effect.target]], atol=1e-12)
    assert len(effects) == heads.N
    assert plot.effects(scattered, effects=effects[:0]).get_title() == "0 effects"
    with pytest.raises(ValueError, match="must be rows of"):
        plot.effects(scattered, effects=scattered.edges())


def test_a_series_has_a_panel_for_each_measure_and_a_loop_for_its_own_past(rng):
    days = pd.date_range("2024-01-01", periods=105)
    table = pd.DataFrame(rng.standard_normal((105, 3)).cumsum(axis=0), days, list("xyz"))
    model = BlockCholeskyVAR(1).fit(known := table[:100])
    ax, (mean, std) = (
        plot.forecast(model, known, actual=table[100:]),
        model.forecast(known, 5, return_std=True),
    )
    assert [panel.get_ylabel() for panel in ax.child_axes] == list("xyz")
    shown, path, actual = (line.get_ydata()[-6:] for line in ax.child_axes[1].lines)
    assert_allclose(
        [shown[0], *path[1:], *actual[1:]], [known["y"].iloc[-1], *mean["y"], *table["y"][100:]]
    )
    top = ax.child_axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert np.isclose(top, (mean + 1.96 * std)["y"].iloc[-1]).any()
    assert ax.get_xticklabels()[-1].get_text().startswith("2024-04-1")
    loops = [
        x for x in plot.effects(model).collections[0].get_segments() if np.allclose(x[0], x[-1])
    ]
    assert len(loops) == 3
    assert plot.network(model).get_title() == f"{len(model.edges())} edges"


def test_the_control_chart_has_every_row_and_names_the_worst_apart(ax):
    p_values = np.linspace(0.02, 1, 200)
    p_values[[10, 11, 100, 150]] = 0, 1e-9, 1e-6, 1e-3
    days = pd.date_range("2024-01-01", periods=200)
    assert plot.outliers(pd.DataFrame({"p_value": p_values, "column": "pH"}, days), ax=ax) is ax
    assert_allclose(ax.collections[0].get_offsets()[:, 1], p_values.clip(1e-12))
    assert [line.get_ydata()[0] for line in ax.lines] == [0.01, 0.01 / 200]
    assert [text.get_text() for text in ax.texts] == ["2024-01-11: pH", "2024-04-10: pH"]
    assert ax.yaxis_inverted()
    with pytest.raises(ValueError, match="a p_value column"):
        plot.outliers(p_values)
