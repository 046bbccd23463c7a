"""Lee's direction of selection, when the rates do not clearly show it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPResults, CLPWarning, compare, designs

pytestmark = pytest.mark.filterwarnings("error")


def table(cells):
    """Counts, from the numbers who answer and who do not at each (x, arm). Half have y = 1."""
    rows = [
        (x, d, y, s, count)
        for (x, d), (seen, unseen) in cells.items()
        for y, s, count in ((0, 1, seen // 2), (1, 1, seen - seen // 2), (np.nan, 0, unseen))
    ]
    return pd.DataFrame(rows, columns=["x", "d", "y", "s", "n"])


def model(data, monotone, formula="y ~ x"):
    roles = {"treatment": "d", "selection": "s", "freq_weights": "n"}
    return CLP.from_formula(formula, data, design=designs.lee(monotone=monotone), **roles)


def test_a_stated_direction_that_the_rates_go_against_warns():
    data = table({(0, 0): (320, 80), (0, 1): (304, 96)})
    said = "fall from 80.0% in arm 0 to 76.0% in arm 1.*monotone='decreasing'.*monotone='auto'"
    with pytest.warns(CLPWarning, match=said):
        res = model(data, "increasing", "y ~ 1").fit(targets="ate")
    assert res.bounds.lower["ate"] > res.bounds.upper["ate"] and "refute" not in str(res.summary())
    assert "Lee: The bounds cross for 'ate' (by 0.05)" in compare({"Lee": res}).extra_txt
    # The remedy trims 16 of the 320 controls.
    found = model(data, "decreasing", "y ~ 1").fit(targets="ate").bounds
    assert_allclose(found, [[0.5 - 160 / 304, 0.5 - 144 / 304]])


def test_the_direction_follows_the_rates_that_the_bounds_use(tmp_path):
    """Treatment raises response at each x. By chance, fewer of the treated have x = 1."""
    data = table({(0, 0): (20, 380), (0, 1): (44, 396), (1, 0): (588, 12), (1, 1): (554, 6)})
    auto, stated = (model(data, rule).fit("ols") for rule in ("auto", "increasing"))
    assert_allclose(auto.bounds, stated.bounds)
    assert auto.bounds.lower["ate"] < auto.bounds.upper["ate"] and auto.spec_test().pvalue > 0.5
    notes = auto.summary().extra_txt
    assert "60.8% in arm 0, 59.8% in arm 1. Adjusted" in notes and "increasing in arm 1" in notes
    assert "cross" not in notes and "pooled bounds cross" in stated.summary().extra_txt
    # Without covariates the rates fall, and the pooled results say so.
    auto.save(tmp_path / "saved")
    plain = model(data, "decreasing", "y ~ 1").fit()
    for res in (auto, CLPResults.load(tmp_path / "saved")):
        assert_allclose(res.pooled.bounds, plain.bounds)
        assert_allclose(res.pooled.evaluate("ate").bounds, plain.bounds.loc[["ate"]])


def test_a_chosen_direction_is_refuted_only_with_the_other():
    """Response clearly rises at x = 0. At x = 1 it falls within noise, and that tips the whole."""
    cells = {(0, 0): (4, 996), (0, 1): (30, 970), (1, 0): (520, 480), (1, 1): (486, 514)}
    assert model(table(cells), "auto").fit("ols").spec_test().pvalue > 0.05
    with pytest.warns(CLPWarning, match="refute"):
        model(table(cells), "decreasing").fit("ols")
    cells |= {(0, 1): (200, 800), (1, 0): (690, 310)}
    with pytest.warns(CLPWarning, match="refute.*monotone='conditional'"):
        model(table(cells), "auto").fit("ols")


def test_illinois(shared_data):
    """The treated answer a little less often, and more often once covariates are allowed for."""
    data = shared_data("illinois_claims.csv.gz")
    res = CLP.from_formula(
        "spend_0816_0717 ~ spend_0715_0716 + male + age50 + age37_49 + white",
        data,
        treatment="treat",
        selection=data.spend_0816_0717.notna(),
        design=designs.lee(monotone="auto"),
        missing="indicate",
    ).fit("ols", targets="ate")
    assert res.bounds.lower["ate"] < res.bounds.upper["ate"] and res.spec_test().pvalue > 0.05
    assert_allclose(res.pooled.bounds, [[-33.856, 44.665]], atol=1e-3)


@pytest.mark.parametrize(
    "method",
    [
        lambda res: res.project("x"),
        lambda res: res.rule("ate", "upper"),
        lambda res: res.policy("ate"),
        lambda res: res.support_function([[1.0]], targets=["ate"]),
    ],
)
def test_limits_that_rest_on_a_doubtful_direction_warn(method):
    data = table({(0, 0): (160, 40), (0, 1): (162, 38), (1, 0): (140, 60), (1, 1): (144, 56)})
    method(model(data, "increasing").fit("ols", targets="ate"))
    with pytest.warns(CLPWarning, match="assume that it is right"):
        method(model(data, "auto").fit("ols", targets="ate"))
