"""Published figures, and reference values on real experiments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clpmodels
from clpmodels import designs
from tests.designs.cases import trimmed

pytestmark = pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")

TRIALS = {
    "vitamin A": ([74, 11514, 0, 0], [34, 2385, 12, 9663], [-0.1946, 0.0054]),
    "cholestyramine": ([158, 14, 0, 0], [52, 12, 23, 78], [0.3913, 0.7792]),
}
WAGE_CUTS = [-np.inf, *np.log([5.555, 6.555, 7.555, 9.055, 11.055]), np.inf]


def model(*args, **kwargs):
    return clpmodels.CLP.from_formula(*args, **kwargs)


def assert_sensible(results, name):
    """Covariates may tighten the bounds, or loosen them by noise, but not move them elsewhere."""
    bounds, pooled, se = (
        results.bounds.loc[name],
        results.pooled.bounds.loc[name],
        results.bse[name],
    )
    assert np.all(np.isfinite(bounds)) and np.all(np.isfinite(se))
    assert np.all(np.abs(bounds - pooled) <= 4 * se + 0.5 * (pooled["upper"] - pooled["lower"]))


@pytest.mark.parametrize("control, treated, published", TRIALS.values(), ids=TRIALS)
def test_balke_pearl_on_published_counts(control, treated, published):
    table = np.transpose([control, treated])
    assert_allclose(designs.balke_pearl().bounds(table).loc["ate"], published, atol=5e-5)
    data = pd.DataFrame({"z": np.repeat([0, 1], 4), "d": [0, 0, 1, 1] * 2, "y": [0, 1] * 4})
    roles = {"treatment": "d", "instrument": "z", "freq_weights": np.array(control + treated)}
    results = model("y ~ 1", data, design="balke_pearl", **roles).fit()
    assert_allclose(results.bounds.loc["ate"], published, atol=5e-5)


def test_balke_pearl_on_401k_eligibility(shared_data):
    data = shared_data("sipp1991.dta")
    roles = {"treatment": "p401", "instrument": "e401", "design": designs.balke_pearl(True)}
    pooled = model("pira ~ 1", data, **roles).fit().bounds
    assert_allclose(pooled.loc["ate"], [0.05596, 0.35145], atol=5e-6)
    first, reduced = (
        data[["p401", "pira"]].astype(float).groupby(data["e401"]).mean().diff().iloc[1]
    )
    assert_allclose(pooled.loc["late"], reduced / first)
    results = model("pira ~ inc + age + educ", data, propensity="logit", **roles).fit("logit")
    # Eligibility rises with income, and so does saving.
    assert -0.2 < results.bounds.loc["ate", "lower"] < pooled.loc["ate", "lower"]
    assert results.bounds.loc["ate", "lower"] < results.bounds.loc["ate", "upper"] < 0.4


def test_lee_on_job_corps(shared_data):
    data = shared_data("jobcorps_lee.csv.gz")
    data = data.assign(band=pd.cut(data["logwage_w208"], WAGE_CUTS, labels=False))
    roles = {"treatment": "treat", "selection": "emp_w208", "missing": "indicate"}
    by_band = model("band ~ 1", data, design=designs.lee(), **roles).fit().bounds.loc["ate"]
    assert_allclose(by_band, [-0.01619, 0.29002], atol=5e-6)
    assert_allclose(by_band, trimmed(data, "band", "treat", "emp_w208"), atol=1e-9)

    design = designs.lee(bins=WAGE_CUTS, binned="index")
    results = model("logwage_w208 ~ FEMALE + AGE + BLACK", data, design=design, **roles).fit(
        "logit"
    )
    assert_allclose(results.pooled.bounds.loc["ate"], by_band, atol=1e-9)
    assert_sensible(results, "ate")

    edges = model("logwage_w208 ~ 1", data, design=designs.lee(bins=20), **roles).fit().bounds
    lower, upper = trimmed(data, "logwage_w208", "treat", "emp_w208")
    assert edges.loc["ate", "lower"] < lower < upper < edges.loc["ate", "upper"]

    design = designs.lee(bins=10, binned="linear")
    linear = model("logwage_w208 ~ 1", data, design=design, **roles).fit().bounds.loc["ate"]
    assert lower - 0.005 < linear["lower"] < lower < upper < linear["upper"] < upper + 0.005


def test_survey_and_instrument_designs_on_job_corps(shared_data):
    data = shared_data("jobcorps_jc.csv.gz").assign(works=lambda d: d["earny4"] > 0)
    roles = {"treatment": "trainy1", "instrument": "assignment"}
    results = model("works ~ female + age", data, design=designs.balke_pearl(), **roles).fit(
        "logit"
    )
    assert_sensible(results, "ate")
    design = designs.survey_response(monotone=True, bins=3)
    results = model("earny4 ~ female + age", data, design=design, selection="works", **roles).fit(
        "ols"
    )
    assert results.bounds.loc["always-observed compliers", "lower"] == 0
    assert_sensible(results, "responding compliers")


def test_four_arms_of_actg_175(shared_data):
    data = shared_data("actg175.csv")
    results = model("cd420 ~ cd40 + age", data, treatment="arms", design="robins").fit("ols")
    means = data.groupby("arms")["cd420"].mean()
    assert_allclose(results.pooled.bounds.loc["ate[3]"], means[3] - means[0])
    assert results.bse["ate[3]", "lower"] < results.pooled.bse["ate[3]", "lower"]
    roles = {"treatment": "arms", "selection": "r", "design": designs.lee(monotone="auto")}
    four, two = (model("cd496 ~ 1", d, **roles).fit() for d in (data, data[data["arms"] % 3 == 0]))
    assert_allclose(four.bounds.loc["ate[3]"], two.bounds.loc["ate"])


def test_best_rule_on_newws(shared_data):
    data = shared_data("newws_riverside.csv")
    design = designs.luedtke_van_der_laan()
    results = model("emp ~ emp_prior + nohsdip", data, treatment="treat", design=design).fit(
        "logit"
    )
    assert_allclose(results.pooled.bounds["lower"], sorted(data.groupby("treat")["emp"].mean()))
    assert_sensible(results, "max")
