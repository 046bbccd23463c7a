"""A user's function of a binned outcome sees values, and its bounds hold for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPResults, Target, designs
from clpmodels.problem.design import problem_of

EDGES = [-50.0, 0.0, 100.0, 250.0, 600.0]
GAIN = Target(lambda a, b: b - a)


def seen(t):
    return "unselected" not in t


def complier(t):
    return t[0] == (0, 1)


def responding(t):
    return complier(t) and t[2][0][0] == t[2][1][1] == 1


def gain_among(group, outcomes=lambda t: t[1]):
    return Target(lambda t: outcomes(t)[1] - outcomes(t)[0] if group(t) else 0, group)


def ends(design, target):
    (objective,) = problem_of(design).objectives(target).values()
    return np.array([objective.lower, objective.upper])


def model(design, **roles):
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=400)
    data = pd.DataFrame({"d": d, "y": rng.uniform(-50, 300, 400) + 200 * d})
    return CLP.from_formula("y ~ 1", data, treatment="d", design=design, **roles)


@pytest.mark.parametrize("binned", ["edges", "midpoint", "index", "linear"])
def test_functions_equal_the_presets_own_targets(binned):
    cut = {"bins": EDGES, "binned": binned}
    mean = Target(lambda d, y: y[1] * (d == (0, 1)), complier)
    cases = [
        (designs.lee(**cut), "ate", gain_among(seen, lambda t: t)),
        (designs.balke_pearl(True, **cut), "late", gain_among(complier)),
        (designs.heckman_pinto([(0, 0), (0, 1)], **cut), "mean[1|0,1]", mean),
        (designs.survey_response(**cut), "responding ate", gain_among(responding)),
    ]
    for way in (None, "increasing", "decreasing") * (binned != "linear"):
        design = designs.frechet_hoeffding(monotone=way, **cut)
        cases += [
            (design, "ate", GAIN),
            (design, "harmed", Target(lambda a, b: b < a)),
            (design, "unaffected", Target(lambda a, b: b == a)),
        ]
    for design, name, own in cases:
        assert_allclose(ends(design, own), ends(design, name), atol=1e-12)


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: b - a > 100,
        lambda a, b: b - a >= 100,
        lambda a, b: b - a == 37,
        lambda a, b: (b - a > 61) & (b - a < 63),
        lambda a, b: abs(b - a),
        lambda a, b: (b - a - 30) ** 2,
        lambda a, b: a * (340 - a) + b,
        lambda a, b: (a <= 0) & (b > 0),
        lambda a, b: np.maximum(a, b),
    ],
)
def test_coefficients_are_the_extremes_on_a_fine_grid(f):
    design = designs.frechet_hoeffding(bins=EDGES)
    axes = [
        np.append(np.arange(low + 1, high + 1), low + (1e-7 if i else 0))
        for i, (low, high) in enumerate(zip(EDGES, EDGES[1:], strict=False))
    ]
    grids = [f(axes[i][:, None], axes[j]) * 1.0 for i, j in design.types]
    expected = [[grid.min() for grid in grids], [grid.max() for grid in grids]]
    assert_allclose(ends(design, Target(f)), expected, atol=1e-3)


def test_infinite_edges_and_poles():
    design = designs.frechet_hoeffding(bins=[-np.inf, 0, 1, np.inf])
    assert_allclose(ends(design, GAIN), ends(design, "ate"))
    assert_allclose(ends(design, Target(lambda a, b: b < a)), ends(design, "harmed"))
    capped = ends(design, Target(lambda a, b: min(max(b, -2), 5)))
    assert_allclose(capped[:, :3], [[-2, 0, 1], [0, 1, 5]])
    logged = ends(design, Target(lambda a, b: np.log(b) if b > 0 else 0))
    assert_allclose(logged[:, :3], [[0, -np.inf, 0], [0, 0, np.inf]])


def test_what_cannot_be_bounded_is_refused():
    design = designs.frechet_hoeffding(bins=EDGES)
    ends(design, Target(lambda a, b: a > 100 and b > 100, lambda a, b: a > 100))
    with pytest.raises(CLPError, match="varies within a bin"):
        ends(design, Target(lambda a, b: b, lambda a, b: a > 50))
    with pytest.raises(CLPError, match="binned='index'"):
        ends(design, Target(lambda a, b: EDGES[a]))
    linear = designs.balke_pearl(bins=EDGES, binned="linear")
    ends(linear, Target(lambda d, y: y[0] * y[1] + max(y[1], 100)))
    for f in (lambda d, y: y[1] > 100, lambda d, y: y[1] ** 2, lambda d, y: abs(y[1] - y[0])):
        with pytest.raises(CLPError, match="not linear.*binned='edges'"):
            ends(linear, Target(f))


@pytest.mark.parametrize("binned", ["edges", "midpoint", "index"])
def test_added_evaluated_and_loaded_targets_agree(binned, tmp_path):
    design = designs.frechet_hoeffding(monotone=True, bins=4, binned=binned)
    res = model(design.with_targets({"gain": GAIN, "taken": design.targets["ate"]})).fit()
    res.save(tmp_path / "a.clp")
    loaded = CLPResults.load(tmp_path / "a.clp")
    for other in (res.evaluate("gain"), res.evaluate("taken"), loaded.evaluate(GAIN)):
        assert_allclose(other.bounds.iloc[0], res.bounds.loc["ate"])
    assert_allclose(res.sensitivity("gain", [0.1]), res.sensitivity("ate", [0.1]))


def test_a_number_of_bins_needs_data_where_the_edges_matter():
    design, counts = designs.frechet_hoeffding(bins=2), [[3, 1], [1, 3]]
    stated = designs.frechet_hoeffding(bins=[0, 5, 9])
    assert_allclose(design.bounds(counts, "harmed"), stated.bounds(counts, "harmed"))
    for target in ("ate", GAIN):
        with pytest.raises(CLPError, match="no quantiles"):
            design.bounds(counts, target)
        with pytest.raises(CLPError, match="no quantiles"):
            design.closed_form(target)
    copied = pickle.loads(pickle.dumps(design.with_targets({"gain": GAIN})))
    with pytest.raises(CLPError, match="other bins"):
        model(copied).fit()


def outcomes():
    rng = np.random.default_rng(0)
    d, z, s = rng.integers(2, size=(3, 200))
    return pd.DataFrame({"d": d, "z": z, "s": s, "y": rng.integers(4, size=200) + 3 * d})


@pytest.mark.parametrize(
    "design, roles",
    [
        (designs.manski(), {}),
        (designs.marginal_sensitivity(2), {}),
        (designs.horowitz_manski(), {"selection": "s"}),
        (designs.missing_at_random(), {"selection": "s"}),
        (designs.lee(quantiles=0.5), {"selection": "s"}),
        (designs.balke_pearl(limits=(0, np.inf)), {"instrument": "z"}),
    ],
)
@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
def test_targets_taken_before_the_data_are_not_those_of_a_binary_outcome(design, roles):
    fit = CLP.from_formula("y ~ 1", outcomes(), treatment="d", design=design, **roles).fit
    assert_allclose(fit(targets=design.targets).bounds, fit().bounds.loc[list(design.targets)])


def test_a_target_that_the_data_leave_without_meaning_is_refused():
    design = designs.frechet_hoeffding()
    fit = CLP.from_formula("y ~ 1", outcomes(), treatment="d", design=design).fit
    with pytest.raises(CLPError, match="'always' was taken from .* other values of the outcome"):
        fit(targets=design.targets["always"])


def test_a_target_keeps_the_limits_that_were_stated_for_it():
    def fit(limits, targets):
        roles = {"treatment": "d", "selection": "s", "design": designs.horowitz_manski(limits)}
        return CLP.from_formula("y ~ 1", outcomes(), **roles).fit(targets=targets).bounds

    assert_allclose(fit(None, designs.horowitz_manski((0, 9)).targets), fit((0, 9), None))


def test_an_added_function_takes_values_on_signals_too():
    design = designs.frechet_hoeffding(bins=EDGES).with_targets({"gain": GAIN})
    signals = np.random.default_rng(0).dirichlet(np.ones(4), (100, 2)).reshape(100, 8)
    bounds = CLP.from_signals(signals, design=design).fit().bounds
    assert_allclose(bounds.loc["gain"], bounds.loc["ate"])


def test_a_target_on_request_needs_the_edges_too():
    counts = [[30, 10], [20, 10], [5, 30], [5, 10]]
    with pytest.raises(CLPError, match="no quantiles"):
        designs.balke_pearl(bins=2).bounds(counts, "att")


def test_a_function_that_was_fixed_to_a_binary_outcome_does_not_serve_a_share():
    high = Target(lambda a, b: b != "unselected" and b > 0.9)
    design = pickle.loads(pickle.dumps(designs.horowitz_manski().with_targets({"high": high})))
    data = outcomes().assign(y=np.linspace(-1, 2, 200).clip(0, 1))
    with pytest.raises(CLPError, match="fixed to other bins"):
        CLP.from_formula("y ~ 1", data, treatment="d", selection="s", design=design).fit()


def test_a_target_of_two_arms_does_not_serve_three():
    design = designs.lee()
    with pytest.raises(CLPError, match="more than two arms"):
        design.bounds(
            pd.DataFrame([[3, 2, 2], [2, 4, 4], [5, 4, 4]], [0, 1, "unselected"]),
            design.targets["always selected"],
        )
