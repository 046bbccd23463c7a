import io
import sys

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLPError, Target, compare, designs
from clpmodels.report.plot_set import intersect
from tests.report.samples import crossed, experiment, fit

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")


def drawn(figure):
    ax = figure.axes[0]
    return {artist.get_label(): artist for artist in (*ax.collections, *ax.patches, *ax.lines)}


def ends(lines):
    return np.array(lines.get_segments())[:, :, 0]


def extent(patch):
    return np.column_stack([patch.get_xy().min(axis=0), patch.get_xy().max(axis=0)])


def test_plot_draws_the_results_own_numbers(jobs):
    figure = jobs.plot(alpha=0.1)
    parts = drawn(figure)
    assert np.allclose(ends(parts["Bounds"]), jobs.bounds)
    assert np.allclose(ends(parts["90% interval"]), jobs.conf_int(0.1).to_numpy())
    assert np.allclose(ends(parts["Pooled bounds"]), jobs.pooled.bounds)
    assert [t.get_text() for t in figure.axes[0].get_yticklabels()] == list(jobs.bounds.index)
    assert "Pooled bounds" not in drawn(jobs.pooled.plot(method="set"))


def test_infinite_ends_are_arrows_and_crossed_ends_have_no_bar(helped):
    target = Target.between(lambda y0, y1: y0, lambda y0, y1: np.inf if y0 else 0)
    with pytest.warns(match="infinite"):
        results = helped.evaluate({"open": target, "ate": "ate"})
    assert ">" in {line.get_marker() for line in results.plot().axes[0].lines}
    figure = results.plot_set("open", "ate")
    assert extent(drawn(figure)["Estimated set"])[0, 1] > figure.axes[0].get_xlim()[1]
    parts = drawn(crossed().plot())
    assert not parts["Bounds"].get_segments() and "Bounds that cross" in parts


def test_the_pooled_set_spans_the_bounds_and_the_region_holds_the_set(jobs):
    names = ["0r->0n", "1n->1r"]
    parts = drawn(jobs.plot_set(*names))
    assert np.allclose(extent(parts["Pooled set"]), jobs.pooled.bounds.loc[names], atol=1e-6)
    own, region = extent(parts["Estimated set"]), extent(parts["95% confidence region"])
    bounds = jobs.bounds.loc[names].to_numpy()
    for inner, outer in ((own, bounds), (own, region), (region, np.array([[0, 1], [0, 1]]))):
        assert np.all((inner - outer) * [1, -1] > -1e-6)


def test_a_segment_a_point_and_an_empty_set(helped):
    pooled = helped.pooled
    corners = drawn(pooled.plot_set("harmed", "helped"))["Estimated set"].get_xy()
    assert np.allclose(corners @ [-1, 1], pooled.bounds.loc["ate", "lower"], atol=1e-6)
    assert np.allclose([corners[:, 0].min(), corners[:, 0].max()], pooled.bounds.loc["harmed"])
    means = fit(experiment(lambda x, d: 0.3 + 0.2 * d), design="robins", stage="ols")
    point = drawn(means.plot_set("mean[0]", "ate"))["Estimated set"].get_xydata()[0]
    assert np.allclose(point, means.bounds.loc[["mean[0]", "ate"], "lower"], atol=1e-6)
    assert "Estimated set: empty" in drawn(crossed().plot_set("middle", "last"))


def test_intersect():
    box = np.array([[0.0, 2], [0, 2]])
    corners = intersect(np.array([[1.0, 1], [1, 0]]), np.array([1, np.inf]), box)
    assert sorted(corners.round(6).tolist()) == [[0, 0], [0, 1], [1, 0]]
    assert not len(intersect(np.array([[1.0, 1], [1, 0]]), np.array([-1.0, 1]), box))


def test_sensitivity_draws_the_curve_in_order(jobs):
    curve = jobs.sensitivity("1n->1r", [0, 0.01, 0.03])
    lower, upper = jobs.plot_sensitivity("1n->1r", [0.03, 0, 0.01]).axes[0].lines[:2]
    assert np.allclose(lower.get_xydata(), curve["lower"].reset_index())
    assert np.allclose(upper.get_ydata(), curve["upper"])


def test_sensitivity_marks_the_breakdown_point_and_names_the_outcome():
    data = experiment(lambda x, d: 0.2 + 0.6 * d, n=400).assign(s=lambda f: 1 * (f.noise < f.d / 5))
    results = fit(data, "y ~ 1", "lee", model={"selection": "s"}, targets="ate")
    point = results.breakdown("ate")
    assert 0.1 < point < 1  # beyond the default grid
    figure = results.plot_sensitivity("ate")
    assert drawn(figure)[f"Breakdown point: {point:.3g}"].get_xdata()[0] == point
    assert figure.axes[0].get_xlim()[1] > point
    assert figure.axes[0].get_ylabel() == results.plot().axes[0].get_xlabel()
    assert figure.axes[0].get_ylabel() == "Average effect on y"
    short = results.plot_sensitivity("ate", [0, 0.01])
    assert f"Breakdown point: {point:.3g}, off the axis" in drawn(short)


def test_compare_draws_its_columns(helped):
    columns = {"Logit": helped, "Pooled": helped.pooled.bounds}
    parts = drawn(compare(columns, targets=["harmed", "helped"]).plot())
    assert np.allclose(ends(parts["Logit"]), helped.bounds.loc[["harmed", "helped"]])
    assert np.allclose(ends(parts["Pooled"]), helped.pooled.bounds.loc[["harmed", "helped"]])
    columns["Truth"] = pd.Series({"ate": 0.05, "other": 1.0})
    assert len(compare(columns).plot().axes[0].get_legend().get_texts()) == 3
    figure = compare(columns, targets="ate").plot()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == list(columns)
    assert np.allclose(ends(drawn(figure)["Bounds"])[2], 0.05)
    assert figure.axes[0].get_xlabel() == "Average effect on y"


def test_plots_are_grey_keep_labels_as_text_and_change_no_settings(labelled):
    before = dict(plt.rcParams)
    a, b = "$5 to $^10", r"50% of $x_1$ \undefined{#~^}"
    results = labelled.evaluate([a, b])
    for figure in (results.plot(), results.plot_set(a, b), results.plot_diagnostics()):
        figure.savefig(file := io.BytesIO(), format="png", dpi=40)
        file.seek(0)
        assert np.ptp(plt.imread(file)[..., :3], axis=2).max() == 0
    assert dict(plt.rcParams) == before


def test_the_users_axes(helped):
    figure, axes = plt.subplots(1, 2)
    assert helped.plot(ax=axes[0]) is helped.plot_set("harmed", "never", ax=axes[1]) is figure
    assert len(plt.get_fignums()) == 1
    with pytest.raises(CLPError, match="one matplotlib Axes"):
        helped.plot(ax=axes)


def test_bad_targets_open_no_figure(helped):
    for names, message in ((("ate", "ate"), "different"), (("ate", "nope"), "no target")):
        with pytest.raises(CLPError, match=message):
            helped.plot_set(*names)
    assert not plt.get_fignums()


def test_without_matplotlib(helped, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for plot in (helped.plot, helped.plot_diagnostics):
        with pytest.raises(CLPError, match=r"clpmodels\[plot\]"):
            plot()


def test_a_designs_matrix():
    design = designs.kline_tartari("13x25")
    (ax,) = design.plot().axes
    assert np.array_equal(ax.images[0].get_array(), design.A)
    assert [label.get_text() for label in ax.get_xticklabels()] == design.columns
    assert [label.get_text() for label in ax.get_yticklabels()] == design.rows
    assert len(ax.texts) == np.count_nonzero(design.A)
    (large,) = designs.frechet_hoeffding(np.arange(30) / 7).plot().axes
    assert len(large.get_xticks()) <= 120 and large.get_yticklabels()[1].get_text() == "0: 0.1429"
    with pytest.raises(CLPError, match="no matrix"):
        designs.manski().plot()


def test_each_unit_has_a_panel_with_the_pooled_interval(jobs):
    gains = designs.kline_tartari_gains(grant=543, poverty_line=1085, top=2.4)
    results = jobs.evaluate({"1n->1r": "1n->1r", **gains, "0n->1r": "0n->1r"})
    shares, dollars = results.plot().axes
    for ax, names in (shares, ["1n->1r", "0n->1r"]), (dollars, list(gains)):
        assert [label.get_text() for label in ax.get_yticklabels()] == names
        (lines,) = (c for c in ax.collections if c.get_label() == "Pooled 95% interval")
        assert np.allclose(ends(lines), results.pooled.conf_int().loc[names].to_numpy())
    assert shares.get_xlim()[1] < 1.1 and shares.get_xlabel() == "Share"
    assert len(results.plot(ax=plt.subplots()[1]).axes) == 1


def test_means_far_from_their_effect_are_drawn_apart_and_a_ratio_has_its_own():
    data = experiment(lambda x, d: 0.3 + 0.2 * d, n=300).assign(y=lambda f: 5000 + f.y)
    assert len(fit(data, "y ~ 1", "robins").plot().axes) == 2
    assert len(fit(data, "noise ~ 1", "robins").plot().axes) == 1
    data = data.assign(z=data.d, y=data.y - 5000)
    results = fit(data, "y ~ 1", "balke_pearl", model={"instrument": "z"})
    shares, ratio = (ax.get_xlabel() for ax in results.plot().axes)
    assert "outcome: y" in shares and ratio == "Risk ratio of y"


def test_the_pooled_set_has_the_pooled_direction_of_selection():
    data = experiment(lambda x, d: 0.5 + 0.2 * x, 400)
    seen = {"selection": data.noise < 0.3 + 0.5 * data.x * data.d - 0.3 * data.d}
    design = designs.lee(monotone="conditional", cells="x")
    res = fit(data, design=design, model=seen).rescale("beta")
    shapes = drawn(res.plot_set("ate", "always selected"))
    assert np.allclose(extent(shapes["Pooled set"]), res.pooled.bounds, atol=1e-6)
