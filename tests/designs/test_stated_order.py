"""An outcome whose stated order says that less is better, in each design that speaks of better."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPWarning, Target, designs

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    """Treatment cuts the chance of leaving by 0.3 where x > 0, and raises it by 0.3 elsewhere."""
    rng, n = np.random.default_rng(0), 1500
    x, d = rng.choice([-1.0, 1.0], n), np.arange(n) % 2
    left = 1 * (rng.random(n) < 0.5 - 0.3 * d * x)
    frame = pd.DataFrame(
        {"x": x, "d": d, "left": left, "stayed": 1 - left, "seen": np.arange(n) > 9}
    )
    return frame.assign(ranked=pd.Categorical(left, [1, 0], ordered=True))


def fit(data, formula, design, targets="ate", stage="ols", **roles):
    model = CLP.from_formula(formula, data, treatment="d", design=design, **roles)
    return model.fit(stage, targets=targets)


@pytest.mark.parametrize("assumed", [["mtr"], ["mts"], ["mtr", "mts"], ["miv"]])
def test_manski_follows_the_order(assumed):
    """Of those who take more, and at the higher instrument, fewer leave."""
    counts = [20, 40, 25, 15, 25, 20, 45, 10]
    cells = [(z, d, y) for z in (0, 1) for d in (0, 1) for y in (0, 1)]
    data = pd.DataFrame(cells, columns=["z", "d", "y"]).assign(n=counts, stayed=lambda t: 1 - t.y)
    data["y"] = pd.Categorical(data.y, [1, 0], ordered=True)
    design = designs.manski(**dict.fromkeys(assumed, "increasing"))
    roles = {"freq_weights": "n", "instrument": "z" if "miv" in assumed else None}
    ranked, stayed = (fit(data, f"{y} ~ 1", design, None, **roles) for y in ("y", "stayed"))
    expected = np.array([[0], [1], [1]]) - stayed.bounds.to_numpy()[:, ::-1]
    assert_allclose(ranked.bounds, expected, atol=1e-9)
    assert "from worst to best: 1, 0" in ranked.summary().extra_txt
    if assumed == ["mtr"]:
        # The treated who stay, and the untreated who leave, may each have been helped.
        assert_allclose(ranked.bounds.loc["ate"], [-(25 + 45 + 40 + 20) / 200, 0], atol=1e-9)
        assert "raises nobody's outcome" in ranked.summary().extra_txt


def test_manski_refuses_an_order_that_gives_a_mean_no_direction():
    y = pd.Categorical([1, 2, 3] * 20, [2, 1, 3], ordered=True)
    data = pd.DataFrame({"y": y, "d": [0, 1] * 30})
    with pytest.raises(CLPError, match="'y', 2, 1, 3, neither rises nor falls"):
        fit(data, "y ~ 1", designs.manski(mtr="increasing"))
    assert_allclose(fit(data, "y ~ 1", designs.manski()).bounds, [[-1, 1]])


@pytest.mark.parametrize(
    ("outcome", "design", "roles"),
    [
        ("ranked", "frechet_hoeffding", {}),
        ("left", designs.frechet_hoeffding(support=[1, 0]), {}),
        ("ranked", "robins", {}),
        ("ranked", "horowitz_manski", {"selection": "seen"}),
        ("ranked", designs.marginal_sensitivity(1.2), {}),
    ],
)
def test_a_policy_treats_those_whom_it_helps(data, outcome, design, roles):
    policy = fit(data, f"{outcome} ~ x", design, **roles).policy(cost=0.05)
    assert policy.predict({"x": [-1.0, 1.0]}).tolist() == [False, True]
    assert "is below -0.05" in str(policy) and "less is better" in policy.summary().extra_txt
    plain = "frechet_hoeffding" if outcome == "left" else design
    mirror = fit(data, "stayed ~ x", plain, **roles).policy(cost=0.05)
    assert_allclose(policy.bounds, mirror.bounds, atol=1e-6)
    assert policy.bounds["lower"] == pytest.approx(0.5 * (0.3 - 0.05), abs=0.05)


def test_a_policy_turns_no_other_target_round(data):
    own = Target(lambda y0, y1: y0 - y1)
    res = fit(data, "ranked ~ x", "frechet_hoeffding", {"ate": own, "helped": "helped"})
    with pytest.warns(CLPWarning, match="ranked from worst to best as 1, 0"):
        assert res.policy("ate").predict({"x": [-1.0, 1.0]}).tolist() == [False, True]
    assert res.policy("helped", cost=0.1).predict({"x": [-1.0, 1.0]}).tolist() == [False, True]
    with pytest.warns(CLPWarning, match="treats those who are harmed"):
        res.policy("harmed")


@pytest.mark.parametrize(
    ("design", "formula", "roles"),
    [
        (designs.manski(), "y ~ 1", {"treatment": "d"}),
        (designs.manski(mtr="decreasing"), "y ~ 1", {"treatment": "d", "instrument": "z"}),
        (designs.balke_pearl("decreasing"), "y ~ 1", {"treatment": "d", "instrument": "z"}),
        (designs.mediation("decreasing"), "d + y ~ 1", {"treatment": "z"}),
    ],
)
def test_a_table_follows_the_stated_order_of_the_treatment(design, formula, roles):
    cells = pd.DataFrame(list(np.ndindex(2, 2, 2)), columns=["z", "d", "y"])
    rows = cells.loc[cells.index.repeat([40, 20, 15, 25, 20, 10, 20, 50])].reset_index(drop=True)
    rows["d"] = pd.Categorical(rows.d, [1, 0], ordered=True)
    sides = ([rows.d, rows.y], rows.z) if "z" in roles.values() else (rows.y, rows.d)
    fitted = CLP.from_formula(formula, rows, design=design, **roles).fit().bounds
    pd.testing.assert_frame_equal(design.bounds(pd.crosstab(*sides)), fitted)
