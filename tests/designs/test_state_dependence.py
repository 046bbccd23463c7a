"""State dependence, and designs with no arms."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Design, Target, designs
from tests.designs import population

FORMULA = "y0 + y1 + y2 ~ "


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 1500
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) // 3, "s": np.arange(n) % 4})
    taste = data.x + rng.normal(size=n)
    data["y0"] = (taste + rng.normal(size=n) > 0) * 1
    for t in (1, 2):
        data[f"y{t}"] = (taste + data[f"y{t - 1}"] + rng.normal(size=n) > 0.5) * 1
    return data.assign(w=rng.uniform(0.5, 2, n))


@pytest.mark.parametrize("later", [1, 2, 3])
@pytest.mark.parametrize("stationary", [False, True])
def test_equals_a_plain_program(later, stationary):
    u = np.array(list(product((0, 1), repeat=1 + 2 * later)))
    after = u[:, 1:].reshape(-1, later, 2)
    history = [u[:, 0]]
    for t in range(later):
        history.append(np.where(history[-1], after[:, t, 1], after[:, t, 0]))
    A = np.equal.outer(range(2 ** (later + 1)), 2 ** np.arange(later, -1, -1) @ history) * 1.0
    b = A @ np.random.default_rng(later).dirichlet(np.full(len(u), 0.3))
    b = 0.5 * b + 0.5 * (A[:, 0] + A[:, -1]) / 2
    found = designs.state_dependence(stationary, periods=later + 1).bounds(b)
    pair = after @ [2, 1]
    for t, kind in product(range(1, later), range(4)) if stationary else []:
        A, b = np.vstack([A, 1.0 * (pair[:, t] == kind) - (pair[:, 0] == kind)]), np.append(b, 0)
    up, down = (pair == 1).mean(axis=1), (pair == 2).mean(axis=1)
    expected = [population.bounds(A, b, q) for q in (up, down, up - down)]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_with_no_assumption_it_is_the_share_who_stay(people):
    stay = ((people.y0 == people.y1) * 1 + (people.y1 == people.y2)) / 2
    for right in ("1", "x"):
        res = CLP.from_formula(FORMULA + right, people, design="state_dependence").fit("logit")
        np.testing.assert_allclose(res.bounds.loc["positive"], [0, stay.mean()], atol=1e-9)
        assert res.bse["positive", "upper"] == pytest.approx(stay.std(ddof=0) / np.sqrt(len(stay)))
    counts = people[["y0", "y1", "y2"]].value_counts()
    np.testing.assert_allclose(designs.state_dependence().bounds(counts), res.bounds, atol=1e-9)


def test_with_everything(people, tmp_path):
    design = designs.state_dependence(True).restrict("negative", at_most=0.3)
    roles = {"groups": "g", "weights": "w", "design": design}
    res = CLP.from_formula(FORMULA + "x", people, **roles).fit("logit")
    assert res.spec_test().pvalue > 0.05 and len(res.by("s")) == 4
    res.save(tmp_path / "fit.clp")
    assert CLPResults.load(tmp_path / "fit.clp").summary().as_text() == res.summary().as_text()
    with pytest.warns(CLPWarning, match="Nothing is randomized"):
        model = CLP.from_formula(FORMULA + "1", people, strata="s", design=design)
    plain = CLP.from_formula(FORMULA + "1", people, design=design)
    np.testing.assert_allclose(model.fit().params, plain.fit().params)


def test_labels_and_order(people):
    labels = pd.Categorical.from_codes(people.y1, ["Out", "In"], ordered=True)
    res = CLP.from_formula(FORMULA + "1", people.assign(y1=labels), design="state_dependence").fit()
    plain = CLP.from_formula(FORMULA + "1", people, design="state_dependence").fit()
    pd.testing.assert_frame_equal(res.bounds, plain.bounds)
    assert "'Out', 'In' count as 0, 1" in res.summary().as_text()
    with pytest.warns(CLPWarning, match="earliest first"):
        CLP.from_formula("y2 + y1 + y0 ~ 1", people, design="state_dependence")


def test_a_users_design_with_no_arms(people):
    design = Design.from_types([(0,), (1,)])
    res = CLP.from_formula("y0 ~ x", people, design=design).fit("ols", targets=Target([0, 1]))
    np.testing.assert_allclose(res.bounds, people.y0.mean())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y0 ~ 1", {}, "a column for each period"),
        ("y0 + s ~ 1", {}, "'s' holds 0, 1, 2, 3.*0 or 1"),
        ("y1 + y2 ~ 1", {"treatment": "y0"}, "has no arms"),
        ("y1 + y2 ~ x", {"propensity": "logit"}, "has no arms"),
        (" + ".join(f"I(x > {i / 9})" for i in range(8)) + " ~ 1", {}, "too many periods"),
        ("y0 ~ 1", {"design": "frechet_hoeffding"}, "needs treatment="),
    ],
)
def test_refusals(people, formula, options, message):
    with pytest.raises(CLPError, match=message):
        CLP.from_formula(formula, people, **{"design": "state_dependence"} | options)
