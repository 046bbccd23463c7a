"""Ratios of means, and very small ends, in units far from one."""

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLP, Design, Target, designs

UNITS = [1e-12, 1e-6, 1e7, 1e12]
#: Half are treated. Of the untreated 40% succeed, and of the treated 80%.
TABLE = pd.DataFrame({"d": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [300, 200, 100, 400]})


def fit(design, target, unit):
    data = TABLE.assign(y=TABLE["y"] * unit)
    model = CLP.from_formula("y ~ 1", data, treatment="d", freq_weights="n", design=design)
    return model.fit(targets=target)


@pytest.mark.parametrize("unit", UNITS)
def test_the_effect_on_the_treated_scales_with_the_outcome(unit):
    # At odds of two, from 0.4 / 2 to 1 − 0.6 / 2 of the treated would have succeeded untreated.
    design, right = designs.marginal_sensitivity(2), [[0.8 - 0.7, 0.8 - 0.2]]
    results, plain = fit(design, "att", unit), fit(design, "att", 1)
    np.testing.assert_allclose(results.bounds / unit, right, rtol=1e-8)
    np.testing.assert_allclose(results.bse / unit, plain.bse, rtol=1e-6)
    np.testing.assert_allclose(results.conf_int() / unit, plain.conf_int(), rtol=1e-4)
    counts = pd.DataFrame([[300, 100], [200, 400]], [0, unit])
    np.testing.assert_allclose(design.bounds(counts, "att") / unit, right, rtol=1e-8)


@pytest.mark.parametrize("unit", UNITS)
def test_a_ratio_of_means_has_no_unit(unit):
    # With no assumption, the treated mean is from 0.4 to 0.9, and the untreated from 0.2 to 0.7.
    results = fit(designs.manski(), Target({"Y(1)": 1}, {"Y(0)": 1}), unit)
    np.testing.assert_allclose(results.bounds, [[0.4 / 0.7, 0.9 / 0.2]], rtol=1e-8)


@pytest.mark.parametrize("unit", UNITS)
def test_a_ratio_from_signals_has_no_unit(unit):
    # a + b = 3 and b + c = 2, so (a + c) / (a + b + c) runs from 1 / 3 at b = 2 to 1 at b = 0.
    signals = unit * (np.array([3, 2]) + np.tile([[0.5, -0.2], [-0.5, 0.2]], (50, 1)))
    model = CLP.from_signals(signals, design=Design([[1, 1, 0], [0, 1, 1]]))
    results = model.fit(targets=Target([1, 0, 1], [1, 1, 1]))
    np.testing.assert_allclose(results.bounds, [[1 / 3, 1]], rtol=1e-8)


def test_a_small_variance_from_a_table_is_not_rounded_to_zero():
    # The mean effect is 0.1, and from 10% to 70% are affected.
    shares = pd.DataFrame([[0.4, 0.3], [0.6, 0.7]], [0, 1e-7])
    bounds = designs.frechet_hoeffding().bounds(shares, "variance")
    np.testing.assert_allclose(bounds / 1e-14, [[0.09, 0.69]])
