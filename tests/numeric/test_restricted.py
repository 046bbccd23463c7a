"""A restriction that is true of a numeric outcome's values leaves the truth within the bounds."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from clpmodels import CLP, CLPResults, Target, designs
from tests.numeric.cases import assert_holds, model, twins

N = 100
EACH = np.arange(N)
BEFORE = np.random.default_rng(5).normal(size=N)
#: A quarter gain much, a tenth lose a little, and the rest are unaffected.
AFTER = BEFORE + np.select([EACH % 20 < 5, EACH % 20 < 7], [1.25, -0.01])
SHARES = {
    "helped": lambda a, b: b > a,
    "harmed": lambda a, b: b < a,
    "unaffected": lambda a, b: b == a,
    "gains one": lambda a, b: b - a > 1,
}
TRUTH = {name: np.mean(share(BEFORE, AFTER)) for name, share in SHARES.items()}
TARGETS = {name: name for name in SHARES} | {"gains one": Target(SHARES["gains one"])}


@pytest.fixture
def few_knots(monkeypatch):
    monkeypatch.setattr("clpmodels.problem.support.KNOTS", 8)


def on_seen_values(function, rows, caps):
    """The sharp bounds over all couplings in which the mean of each row is at most its cap."""
    cost, *rows = (1.0 * f(BEFORE[:, None], AFTER).ravel() for f in (function, *rows))
    margins = np.vstack([np.kron(np.eye(N), np.ones(N)), np.kron(np.ones(N), np.eye(N))])
    return [s * linprog(s * cost, rows, caps, margins, np.full(2 * N, 1 / N)).fun for s in (1, -1)]


@pytest.mark.parametrize("bins", [None, 6])
@pytest.mark.parametrize(
    "name, ends",
    [("harmed", ["at_most"]), ("unaffected", ["at_least"]), ("gains one", ["at_least", "at_most"])],
)
@pytest.mark.filterwarnings("ignore:The outcome's states are too coarse")
def test_a_true_share(name, ends, bins, few_knots):
    asked = dict.fromkeys(ends, TRUTH[name])
    design = designs.frechet_hoeffding(bins=bins).restrict(TARGETS[name], **asked)
    res = model(twins(BEFORE, AFTER), design).fit(targets=TARGETS)
    assert_holds(res.bounds, np.array(list(TRUTH.values())))
    for end in ends * (bins is None):
        assert res.bounds.loc[name].iloc[int(end == "at_most")] == pytest.approx(TRUTH[name])


def test_near_the_sharp_bounds_and_within_the_unrestricted():
    data, design = twins(BEFORE, AFTER), designs.frechet_hoeffding()
    res = model(data, design.restrict("unaffected", at_least=0.6)).fit(targets="helped")
    free = model(data, design).fit(targets="helped")
    assert np.all((free.bounds - res.bounds) * [-1, 1] > -1e-9)
    sharp = on_seen_values(SHARES["helped"], [lambda a, b: a != b], [0.4])
    excess = (res.bounds.loc["helped"] - sharp) * [-1, 1]
    assert np.all((excess > -1e-9) & (excess < 0.1))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_ratios_and_functions_together(unit, few_knots):
    before, after = BEFORE * unit, AFTER * unit
    among = Target(lambda a, b: b > a and a < 0, per=lambda a, b: a < 0)
    helped, loss = np.mean((after > before)[before < 0]), np.mean(np.maximum(before - after, 0))
    design = (
        designs.frechet_hoeffding()
        .restrict(among, at_least=helped, at_most=helped)
        .restrict(Target(lambda a, b: max(a - b, 0)), at_most=loss)
        .restrict(Target(lambda a, b: math.isclose(a, b)), at_least=TRUTH["unaffected"])
    )
    res = model(twins(before, after), design).fit(targets=["helped", "harmed", "variance"])
    truth = np.array([TRUTH["helped"], TRUTH["harmed"], np.var(AFTER - BEFORE)])
    assert_holds(res.bounds / np.c_[[1, 1, unit**2]], truth)
    assert "could not be traced" in " ".join(res.summary().as_text().split())


def test_covariates_tests_and_saved_files(few_knots, tmp_path):
    x = np.repeat([0, 1], N)
    data = twins(np.tile(BEFORE, 2) + 3 * x, np.tile(AFTER, 2) + 3 * x, x=x)
    fitted = model(data, designs.frechet_hoeffding().restrict("harmed", at_most=0.1), "x")
    knots = np.array(fitted.design.states)
    hats = np.transpose([np.interp(data["y"], knots, row) for row in np.eye(len(knots))])
    laws = np.array([[hats[(data.x == i) & (data.z == z)].mean(0) for z in (0, 1)] for i in (0, 1)])
    res = fitted.fit(laws.reshape(2, -1)[data["x"]], targets=TARGETS)
    assert_holds(res.bounds, np.array(list(TRUTH.values())))
    assert res.spec_test().pvalue > 0.4
    assert res.duals("harmed", "upper")["harmed <= 0.1"].min() > 0
    res.save(tmp_path / "fit.clp")
    again = CLPResults.load(tmp_path / "fit.clp").evaluate(TARGETS)
    assert_allclose(again.conf_int(), res.conf_int())


def test_rows_that_borrow_their_duals_get_feasible_ones(few_knots):
    data = twins(BEFORE, AFTER, x=BEFORE + np.sin(EACH))
    fitted = model(data, designs.frechet_hoeffding().restrict("ate", at_least=0.2), "x")
    gain = Target(lambda a, b: min(b - a, 1))
    duals = fitted.fit("ols", targets=gain, folds=2).duals("target", "upper").to_numpy()
    assert len(np.unique(duals, axis=0)) > 2
    assert np.min(duals @ fitted.design.A - [min(b - a, 1) for a, b in fitted.design.types]) > -1e-9


def test_a_false_restriction_is_refuted(few_knots):
    design = designs.frechet_hoeffding().restrict("harmed", at_most=0.05)
    with pytest.warns(match="refute"):
        assert model(twins(BEFORE, BEFORE - 2), design).fit().spec_test().pvalue < 0.01


def test_sensitivity_keeps_it(few_knots):
    design = designs.frechet_hoeffding(monotone=True).restrict("unaffected", at_least=0.65)
    res = model(twins(BEFORE, AFTER), design).fit(targets="helped")
    assert_holds(res.sensitivity("helped", [0.1])[["lower", "upper"]], TRUTH["helped"])


@pytest.mark.filterwarnings("ignore:.*carry most of the variance")
@pytest.mark.parametrize("monotone", ["increasing", None])
def test_among_the_always_selected(monotone, few_knots):
    data = twins(BEFORE, AFTER).assign(s=np.r_[EACH % 7 > 1, EACH % 7 > 0])
    always = EACH % 7 > 1

    def share(event):
        def both(a, b):
            return "unselected" not in (a, b)

        return Target(lambda a, b: both(a, b) and event(a, b), both)

    harmed, helped = (np.mean(SHARES[s](BEFORE, AFTER)[always]) for s in ("harmed", "helped"))
    design = designs.lee(monotone=monotone).restrict(share(SHARES["harmed"]), at_most=harmed)
    res = model(data, design, selection="s").fit(targets={"a": "ate", "h": share(SHARES["helped"])})
    assert_holds(res.bounds, np.array([np.mean((AFTER - BEFORE)[always]), helped]))


@pytest.mark.parametrize("cut", [{}, {"bins": 5}])
def test_with_an_instrument(cut):
    d = np.r_[EACH % 3 == 0, EACH % 3 < 2]
    data = twins(BEFORE, BEFORE).assign(d=1 * d, y=np.where(d, *np.tile([AFTER, BEFORE], 2)))
    harmed = Target(lambda d, y: y[1] < y[0])
    design = designs.balke_pearl(True, **cut).restrict(harmed, at_most=TRUTH["harmed"])
    res = model(data, design, treatment="d", instrument="z").fit(targets={"a": "ate", "h": harmed})
    assert_holds(res.bounds, np.array([np.mean(AFTER - BEFORE), TRUTH["harmed"]]))


def test_with_a_mediator():
    data = twins(BEFORE, AFTER).assign(m=1 * np.r_[EACH % 3 == 0, EACH % 3 < 2])
    unmoved = Target(lambda m, y: y[0] == y[1])
    design = designs.mediation().restrict(unmoved, at_least=TRUTH["unaffected"])
    fitted = CLP.from_formula("m + y ~ 1", data, treatment="z", design=design)
    res = fitted.fit(targets=Target(lambda m, y: y[1] > y[0]))
    assert_holds(res.bounds, TRUTH["helped"])
    assert res.bounds.upper.item() == pytest.approx(1 - TRUTH["unaffected"])


def test_a_product_on_linear_bins_when_nobody_is_affected():
    data = twins(BEFORE, BEFORE, m=EACH % 2)
    design = designs.mediation(True, bins=3, binned="linear")
    design = design.restrict("affected[0]", at_most=0).restrict("affected[1]", at_most=0)
    fitted = CLP.from_formula("m + y ~ 1", data, treatment="z", design=design)
    assert_holds(fitted.fit(targets=Target(lambda m, y: y[0] * y[1])).bounds, np.mean(BEFORE**2))
