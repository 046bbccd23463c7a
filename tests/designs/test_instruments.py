"""Balke-Pearl with monotone response, limits and direct effects, against programs written out."""

import pickle
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs

UP, DOWN = "increasing", "decreasing"
ROLES = {"treatment": "d", "instrument": "z"}
ENDS = ["lower", "upper"]


def twins(values, *, n=120, arms=2, monotone=False, mtr=None, one_sided=False, seed=0):
    """Each of n people in every arm. The second arm has twice the weight of the others."""
    rng = np.random.default_rng(seed)
    x, u = rng.integers(2, size=n), rng.normal(size=n)
    d = 1 * (u[:, None] + rng.normal(size=(n, arms)) + np.linspace(-1, 1, arms) > 0)
    d = np.sort(d, axis=1) if monotone else d
    d[:, 0] *= not one_sided
    y = (u + x)[:, None] + rng.normal(size=(n, 2))
    if values is not None:
        y = np.array(values)[y.argsort(axis=None).argsort().reshape(n, 2) * len(values) // (2 * n)]
    y = np.sort(y, axis=1)[:, :: -1 if mtr == DOWN else 1] if mtr else y
    seen = np.take_along_axis(y, d, axis=1)
    y = y.clip(seen.min(), seen.max())
    arm = np.tile(np.arange(arms), n)
    columns = {"z": arm, "d": d.ravel(), "y": seen.ravel(), "x": x.repeat(arms)}
    data = pd.DataFrame(columns).assign(w=1 + (arm == 1), id=np.arange(n).repeat(arms))
    data.attrs["ate"] = float(np.mean(y[:, 1] - y[:, 0]))
    return data


def fit(data, design, targets="ate", right="1", stage="ols", **roles):
    roles = ROLES | {"freq_weights": "w"} | roles
    return CLP.from_formula(f"y ~ {right}", data, design=design, **roles).fit(
        stage, targets=targets
    )


def by_linprog(data, values, top, bottom=None, *, monotone=False, mtr=None, share=0.0):
    """The bounds on the mean of top(d, y, z) over that of `bottom`, with every type listed.

    A type has the outcomes (Y(0, z), Y(1, z)) in each arm z.
    """
    arms = range(data.z.max() + 1)
    e = data.groupby("z").w.sum().to_numpy() / data.w.sum()
    sign = {UP: 1, DOWN: -1, None: 0}[mtr]
    pairs = [y for y in product(values, repeat=2) if sign * (y[1] - y[0]) >= 0]
    takes = [d for d in product((0, 1), repeat=len(e)) if not monotone or list(d) == sorted(d)]
    outcomes = product(pairs, repeat=len(e)) if share else ([y] * len(e) for y in pairs)
    types = list(product(takes, outcomes))
    mass = data.groupby(["z", "d", "y"]).w.sum() / data.w.sum()
    cells = list(product(arms, (0, 1), values))
    # The last variable scales the shares, so that the denominator is one.
    A = [
        [(d[z], y[z][d[z]]) == (t, v) for d, y in types] + [-mass.get((z, t, v), 0) / e[z]]
        for z, t, v in cells
    ]

    def row(f):
        return np.array([sum(e[z] * f(d, y[z], z) for z in arms) for d, y in types] + [0])

    direct = [[len(set(y)) > 1 for _, y in types] + [-share]]
    A, b = np.vstack([A, row(bottom or (lambda *_: 1))]), [0] * len(cells) + [1]
    return [way * linprog(way * row(top), direct, [0], A, b).fun for way in (1, -1)]


def effect(d, y, z):
    return y[1] - y[0]


#: Each target's numerator and denominator.
TARGETS = {
    "ate": (effect, None),
    "mean[1]": (lambda d, y, z: y[1], None),
    "risk ratio": (lambda d, y, z: y[1], lambda d, y, z: y[0]),
    "att": (lambda d, y, z: d[z] * effect(d, y, z), lambda d, y, z: d[z]),
    "late": (lambda d, y, z: (d[-1] > d[0]) * effect(d, y, z), lambda d, y, z: d[-1] > d[0]),
}


def named(monotone):
    return list(TARGETS)[: None if monotone else -1]


@pytest.mark.parametrize(
    ("values", "limits", "monotone", "mtr", "arms"),
    [
        ([0, 1], None, False, UP, 2),
        ([0, 1], (0, 2), True, DOWN, 3),
        ([1, 2], (0.5, 7), True, None, 2),
        ([1, 2, 4], (1, 5), False, DOWN, 2),
        (list(range(1, 15)), (0, 20), True, UP, 2),
        (list(range(1, 15)), (0, 14), True, DOWN, 2),
        (list(range(1, 15)), None, False, UP, 2),
    ],
)
def test_the_ladder_is_sharp(values, limits, monotone, mtr, arms):
    data = twins(values, arms=arms, monotone=monotone, mtr=mtr)
    found = fit(data, designs.balke_pearl(monotone, mtr=mtr, limits=limits), named(monotone))
    every = sorted({*values, *(limits or ())})
    for name, bounds in found.bounds.iterrows():
        expected = by_linprog(data, every, *TARGETS[name], monotone=monotone, mtr=mtr)
        assert_allclose(bounds, expected, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("mtr", [None, UP, DOWN])
@pytest.mark.parametrize("limits", [None, (-9, 30), (-9, np.inf), (-np.inf, np.inf)])
@pytest.mark.parametrize(
    ("values", "one_sided", "bins"),
    [([0, 1], False, {}), (None, True, {}), (None, False, {"bins": 3, "binned": "linear"})],
)
def test_without_defiers_means_are_bounded_as_by_manski(mtr, limits, values, one_sided, bins):
    data = twins(values, monotone=True, mtr=mtr, one_sided=one_sided)
    names = ["ate", "mean[0]", "mean[1]"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is infinite", CLPWarning)
        ours = fit(data, designs.balke_pearl(True, mtr=mtr, limits=limits, **bins), names)
        theirs = fit(data, designs.manski(limits, mtr=mtr), names)
    assert_allclose(ours.bounds, theirs.bounds, atol=1e-9)


def test_bins_keep_the_sign_of_the_effect_and_a_function_agrees():
    data = twins(None, mtr=UP)
    design = designs.balke_pearl(mtr=UP, bins=3, limits=(-9, 9))
    own = {"ate": "ate", "own": Target(lambda d, y: y[1] - y[0])}
    results = fit(data, design, own)
    assert 0 <= results.params["ate", "lower"] <= data.attrs["ate"] <= results.bounds.upper["ate"]
    assert_allclose(*results.bounds.to_numpy())
    free = fit(data, designs.balke_pearl(bins=3, limits=(-9, 9))).bounds
    for name in own:
        assert_allclose(results.sensitivity(name, [1])[ENDS], free, atol=1e-8)


def test_a_function_of_a_numeric_outcome_reaches_the_limits():
    data = twins(None, monotone=True, one_sided=True)
    above = {"above": Target(lambda d, y: y[1] > 20)}
    upper = fit(data, designs.balke_pearl(True, limits=(-9, 30)), above).bounds.upper["above"]
    never = 1 - data.d[data.z == 1].mean()
    assert never <= upper <= never + 0.01  # those at the last seen knot may count too


@pytest.mark.parametrize("bins", [{}, {"bins": [0, 1.5, 3, 5]}])
def test_monotone_response_follows_the_stated_order(bins):
    data = twins([1, 2, 4], mtr=DOWN)
    falling = data.assign(y=pd.Categorical(data.y, [4, 2, 1], ordered=True))
    ours = fit(falling, designs.balke_pearl(mtr=UP, **bins))
    assert_allclose(ours.bounds, fit(data, designs.balke_pearl(mtr=DOWN, **bins)).bounds)


@pytest.mark.parametrize("values", [[0, 1], None])
@pytest.mark.parametrize("monotone", [False, True])
def test_the_wrong_direction_is_refuted(values, monotone):
    data = twins(values, n=400, monotone=monotone, mtr=UP).assign(w=20)
    assert fit(data, designs.balke_pearl(monotone, mtr=UP)).spec_test().pvalue > 0.5
    with pytest.warns(CLPWarning, match="refute"):
        assert fit(data, designs.balke_pearl(monotone, mtr=DOWN)).spec_test().pvalue < 0.01


@pytest.mark.parametrize(
    ("values", "limits", "monotone", "mtr", "arms"),
    [
        ([0, 1], None, False, None, 2),
        ([0, 1], None, True, None, 3),
        ([1, 2, 4], (0.5, 4), True, UP, 2),
        ([1, 2, 4], None, True, None, 2),
    ],
)
def test_direct_effects_are_sharp(values, limits, monotone, mtr, arms):
    data = twins(values, arms=arms, monotone=monotone, mtr=mtr)
    names = named(monotone) if arms == 2 else ["ate", "late"]
    results = fit(data, designs.balke_pearl(monotone, mtr=mtr, limits=limits), names)
    every, shares = sorted({*values, *(limits or ())}), [0, 0.04, 0.3, 1]
    for name in names:
        stated = {"monotone": monotone, "mtr": mtr}
        expected = [by_linprog(data, every, *TARGETS[name], share=s, **stated) for s in shares]
        ours = results.sensitivity(
            name, shares[: 2 if "ratio" in name else 4], assumption="exclusion"
        )
        assert_allclose(ours[ENDS], expected[: len(ours)], atol=1e-6, err_msg=name)


def test_a_denominator_that_exclusion_identifies_is_bounded_without_it():
    data = twins([0, 1], monotone=True)
    top, bottom = (
        (lambda d, y: (d == (0, 1)) * (y == (0, 1))),
        lambda d, y: (d == (0, 1)) * (1 - y[0]),
    )
    results = fit(data, designs.balke_pearl(True), {"persuaded": Target(top, bottom)})
    parts = (lambda d, y, z: top(d, y)), lambda d, y, z: bottom(d, y)
    ours = results.sensitivity("persuaded", [0.03], assumption="exclusion")[ENDS].to_numpy()
    assert_allclose(ours[0], by_linprog(data, [0, 1], *parts, monotone=True, share=0.03), atol=1e-6)


def test_a_share_of_one_gives_the_published_bounds_with_a_direct_edge():
    counts = [66352, 31230, 376667, 175748, 62783, 198270, 21429, 67521]
    data = pd.DataFrame(product((0, 1), repeat=3), columns=["z", "d", "y"]).assign(w=counts)
    results = fit(data, designs.balke_pearl())
    curve = results.sensitivity("ate", [0, 1], assumption="exclusion")
    assert_allclose(curve[ENDS], [[-0.5502, -0.1460], [-0.6276, 0.3724]], atol=5e-5)
    share = results.breakdown("ate", assumption="exclusion")
    assert by_linprog(data, [0, 1], effect, share=share)[1] == pytest.approx(0, abs=1e-7)


def test_a_share_of_one_on_a_numeric_outcome_is_the_worst_case_with_its_error():
    data = twins(None, n=300)
    ours = fit(data, designs.balke_pearl(limits=(-9, 9)))
    ours = ours.sensitivity("ate", [1], assumption="exclusion").to_numpy()
    worst = fit(data, designs.manski((-9, 9)), instrument=None)
    assert_allclose(ours[:, :2], worst.bounds, atol=1e-8)
    assert_allclose(ours[:, 2:] - ours[:, :2], worst.conf_int() - worst.bounds, rtol=0.15)


@pytest.mark.parametrize("values", [[0, 1], None])
def test_with_covariates_the_curve_widens_from_the_fit_and_is_saved(values, tmp_path):
    data = twins(values, monotone=True, mtr=UP)
    data["w"] = 1 + 2 * (data.z == data.x)
    chance = 0.25 + 0.5 * data.x
    design = pickle.loads(pickle.dumps(designs.balke_pearl(True, mtr=UP, limits=(-9, 9))))
    results = fit(
        data, design, right="x", freq_weights=None, weights="w", groups="id", propensity=chance
    )
    curve = results.sensitivity("ate", [0, 1e-6, 0.1, 1], assumption="exclusion")
    assert_allclose(curve[ENDS].iloc[:2], [results.bounds.loc["ate"]] * 2, atol=1e-3)
    assert curve.upper.is_monotonic_increasing and curve.lower.is_monotonic_decreasing
    worst = fit(data, designs.manski((-9, 9), mtr=UP), instrument=None).bounds
    assert_allclose(curve[ENDS].iloc[-1:], worst, rtol=0.02, atol=1e-9)
    assert "Manski (1997)" in results.methods() and "between -9 and 9" in results.methods()
    results.save(tmp_path / "fit.clp")
    loaded = CLPResults.load(tmp_path / "fit.clp")
    assert_allclose(loaded.sensitivity("ate", [0.1], assumption="exclusion"), curve.iloc[[2]])


def test_a_share_below_what_the_data_need_gives_no_crossed_bounds():
    data = twins([0, 1, 50], monotone=True, one_sided=True)
    # Never-takers seem to have a value that no control has.
    data.loc[(data.z == 0) & (data.y == 50), "y"] = 1
    data.loc[data.index[(data.z == 1) & (data.d == 0)][:2], "y"] = 50
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=CLPWarning)
        results = fit(data, designs.balke_pearl(True), "late")
    curve = results.sensitivity("late", [1e-4, 0.005, 0.01, 0.1], assumption="exclusion")
    assert curve.upper.round(6).is_monotonic_increasing
    assert curve.lower.round(6).is_monotonic_decreasing
    sharp = by_linprog(data, [0, 1, 50], *TARGETS["late"], monotone=True, share=0.1)
    assert_allclose(curve[ENDS].iloc[-1], sharp, atol=1e-6)


def test_an_infinite_limit_and_the_effect_on_the_treated_are_saved(tmp_path):
    data = twins(None, monotone=True, mtr=UP, one_sided=True)
    results = fit(data, designs.balke_pearl(True, mtr=UP, limits=(-9, np.inf)), ["late", "att"])
    results.save(tmp_path / "fit.clp")
    loaded = CLPResults.load(tmp_path / "fit.clp")
    # With no access in the control arm, the treated are the compliers.
    assert_allclose(loaded.evaluate("att").bounds, results.bounds.loc[["late"]], atol=1e-6)
    with pytest.raises(CLPError, match="infinite limit"):
        loaded.evaluate(Target(lambda d, y: y[1]))


def test_the_figure_names_the_assumption():
    pytest.importorskip("matplotlib")
    results = fit(twins([0, 1], monotone=True, mtr=UP), designs.balke_pearl(True), "late")
    figure = results.plot_sensitivity("late", [0, 0.2], assumption="exclusion")
    assert "directly" in figure.axes[0].get_xlabel()


BAD = {
    "mtr=True is unknown": lambda data: designs.balke_pearl(mtr=True),
    "not a range": lambda data: designs.balke_pearl(limits=(3, 1)),
    "'y' runs from 1 to 4": lambda data: fit(data, designs.balke_pearl(limits=(0, 3))),
    "support= has values beyond": lambda data: designs.balke_pearl(support=[1, 9], limits=(0, 5)),
    "inner edges": lambda data: designs.balke_pearl(bins=[0, 7, 9], limits=(0, 5)),
    "midpoint": lambda data: designs.balke_pearl(bins=2, binned="midpoint", limits=(0, 5)),
    "up to an infinite limit": lambda data: fit(
        data, designs.balke_pearl(limits=(0, np.inf)), Target(lambda d, y: y[1])
    ),
    "multiplies outcomes": lambda data: fit(
        data, designs.balke_pearl(mtr=UP, bins=2, binned="linear"), Target(lambda d, y: y[0] * y[1])
    ),
    "Use 'exclusion'": lambda data: fit(data, designs.balke_pearl()).breakdown("ate", assumption=1),
    "give assumption='exclusion'": lambda data: fit(data, designs.balke_pearl()).sensitivity("ate"),
}
NO_EXCLUSION = {
    "no exclusion restriction": (designs.manski(), "ate"),
    "cannot keep a restriction": (designs.balke_pearl().restrict("ate", at_least=0), "ate"),
    "finite limits=": (designs.balke_pearl(True, limits=(0, np.inf)), "late"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    with pytest.raises(CLPError, match=message):
        BAD[message](twins([1, 2, 4], monotone=True, mtr=UP))


@pytest.mark.parametrize("message", NO_EXCLUSION)
def test_exclusion_is_refused_where_it_is_not_served(message):
    design, target = NO_EXCLUSION[message]
    results = fit(twins([1, 2, 4], monotone=True, mtr=UP), design, target)
    with pytest.raises(CLPError, match=message):
        results.sensitivity(target, assumption="exclusion")


@pytest.mark.filterwarnings("ignore:The upper bound")
def test_a_table_with_no_always_takers_needs_no_limit_on_the_untreated():
    states = pd.MultiIndex.from_product([[0, 1], [0, 5]])
    table = pd.DataFrame([[60, 20], [40, 10], [0, 30], [0, 40]], states)
    bounds = designs.balke_pearl(True, limits=(0, np.inf)).bounds(table, ["mean[0]", "ate"])
    assert_allclose(bounds, [[2, 2], [0, np.inf]], atol=1e-9)
