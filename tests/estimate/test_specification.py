from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from clpmodels import CLP, CLPWarning, Design, designs
from tests.estimate.cases import from_counts, model

MONOTONE = designs.frechet_hoeffding(monotone="increasing")


def trial(effect):
    """A trial whose effect is `effect[0]` where x is 0 and `effect[1]` where it is 1."""
    rng = np.random.default_rng(0)
    x, D = rng.integers(2, size=(2, 2000))
    y = rng.random(2000) < 0.4 + D * np.take(effect, x)
    return pd.DataFrame({"x": x, "D": D, "y": y})


def test_one_inequality_gives_the_one_sided_t_test():
    with pytest.warns(CLPWarning):
        test = from_counts([[500, 550], [500, 450]], MONOTONE).fit().spec_test()
    t = 0.05 / np.sqrt(0.25 / 1000 + 0.55 * 0.45 / 1000)
    assert (test.statistic, test.pvalue) == pytest.approx((t, norm.sf(t)))


@pytest.mark.parametrize("first_stage", ["none", "logit"])
def test_a_true_design_is_accepted(first_stage):
    assert model(trial([0.1, 0.3]), "y ~ x", MONOTONE).fit(first_stage).spec_test().pvalue > 0.5


@pytest.mark.parametrize("first_stage", ["logit", "ols", "auto"])
def test_a_design_that_is_refuted_only_given_covariates(first_stage):
    with pytest.warns(CLPWarning, match="refute the design"):
        res = model(trial([-0.2, 0.4]), "y ~ x", MONOTONE).fit(first_stage)
    assert res.pooled.spec_test().pvalue > 0.5
    assert res.spec_test().pvalue < 0.001


def test_a_design_that_restricts_nothing():
    assert model(trial([-0.2, -0.2]), "y ~ x").fit("logit").spec_test().pvalue == 1


@pytest.mark.parametrize(("gap", "refuted"), [(0, False), (0.3, True), (-0.3, True)])
def test_an_equality_among_signals(gap, refuted):
    signals = np.random.default_rng(1).normal([2, 2 + gap], 1, (1000, 2))
    with pytest.warns(CLPWarning, match="refute the design") if refuted else nullcontext():
        res = CLP.from_signals(signals, design=Design([[1], [1]])).fit()
    assert (res.spec_test().pvalue < 0.05) == refuted
