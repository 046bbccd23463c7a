"""Targets of designs that keep only means, and steps among the always-selected."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLPError, Target, designs
from tests.numeric.cases import laws, model, sample, transport


def three_arms():
    return sample(n=240).assign(z=np.arange(240) % 3)


@pytest.mark.parametrize(
    "function, weights",
    [
        (lambda y: y[-1] - y[-2], [0, -1, 1]),
        (lambda a, b, c: (b + c) / 2 - a, [-1, 0.5, 0.5]),
        (lambda y: np.dot([1, -2, 1], y), [1, -2, 1]),
        (lambda arm, sign: sign * (arm == 2), [0, 0, 1]),
    ],
)
def test_a_contrast_of_means(function, weights):
    data = three_arms()
    res = model(data, "robins").fit(targets=Target(function))
    assert_allclose(res.params, data.groupby("z")["y"].mean() @ weights)


@pytest.mark.parametrize(
    "function",
    [lambda a, b: b > a, lambda a, b: a * b, lambda a, b: b - a + 1, lambda a, b: b * (a > 0)],
)
def test_means_say_nothing_of_other_functions(function):
    with pytest.raises(CLPError, match="weighted sum"):
        model(sample(), "robins").fit(targets=Target(function))


@pytest.mark.parametrize("design", [designs.manski(), designs.marginal_sensitivity(1.5)])
def test_a_chosen_treatment_has_no_joint_outcomes(design):
    res = model(sample(), design).fit(targets="ate")
    with pytest.raises(CLPError, match="Give a dict"):
        res.evaluate(Target(lambda y: y[1] > y[0]))
    with pytest.raises(CLPError, match="types hold each potential outcome"):
        res.effect_distribution([0])


def test_three_selected_arms_have_none_either():
    res = model(three_arms(), designs.lee(monotone=None), selection="s").fit(targets="ate[1]")
    with pytest.raises(CLPError, match="subset="):
        res.effect_distribution([0], arm=1)


@pytest.mark.parametrize(
    "shape, monotone", [("continuous", "increasing"), ("heaped", "decreasing"), ("heaped", None)]
)
def test_the_always_selected_have_sharp_bounds(shape, monotone):
    data = sample(shape, 190)
    data = data.assign(z=1 - data["z"]) if monotone == "decreasing" else data
    res = model(data, designs.lee(monotone=monotone), selection="s", weights="w").fit(targets="ate")
    assert len(res.model.design.states) < data["y"][data["s"] == 1].nunique()
    sign = {"increasing": 1, "decreasing": -1, None: 0}[monotone]
    for value, row in res.effect_distribution([-2, 0, 3]).iterrows():
        expected = transport(
            laws(data, selection=True),
            lambda a, b, value=value: b - a <= value,
            lambda a, b: sign * (1 * np.isnan(a) - np.isnan(b)) >= 0,
            lambda a, b: not np.isnan(a + b),
        )
        assert_allclose(row[["lower", "upper"]], expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*wider than with no covariates")
@pytest.mark.parametrize("monotone", ["increasing", None])
def test_their_duals_are_feasible_whatever_the_predictions(monotone):
    data = sample(n=190)
    fitted = model(data, designs.lee(monotone=monotone), selection="s")
    shares = np.random.default_rng(0).dirichlet(np.full(len(fitted.design.states), 0.2), (190, 2))

    def paid(a, b):
        return 0 if "unselected" in (a, b) else 2 * (b - a > 0.5) - 0.5

    res = fitted.fit(shares.reshape(190, -1), targets=Target(paid))
    q = np.array([paid(*type_) for type_ in fitted.design.types])
    assert np.min(res.duals("target", "upper").to_numpy() @ fitted.design.A - q) > -1e-9
    assert np.max(res.duals("target", "lower").to_numpy() @ fitted.design.A - q) < 1e-9
