import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from clpmodels import CLP, CLPError, CLPWarning, Design, Target, designs
from tests import oracle
from tests.estimate.cases import SIDES, experiment, from_counts, model

EVERY = list(itertools.product(range(3), repeat=2))
RISING = Design.from_restrictions(range(3), lambda a, b: a <= b)
SHARES = [0, 0.003, 0.02, 0.1, 0.4, 1]
DENOMINATORS = {
    "none": None,
    "identified": lambda a, b: a <= 1,
    "identified by the restriction alone": lambda a, b: (a, b) != (0, 0),
    "unidentified": lambda a, b: 1 + (a == b),
}


def rise(a, b):
    return (b > a) * (1 + b)


@pytest.mark.parametrize("per", DENOMINATORS.values(), ids=DENOMINATORS)
def test_it_matches_a_direct_program_at_the_pooled_shares(per):
    data = experiment(900)
    res = model(data, "y3 ~ 1", RISING, weights="weight").fit(targets=Target(rise, per))
    b = oracle.state_shares(data.D.to_numpy(), data.y3.to_numpy(), 3, data.weight.to_numpy())
    q, r, forbidden = (
        np.array([f(*t) for t in EVERY], float)
        for f in (rise, per or (lambda a, b: 1), lambda a, b: a > b)
    )
    A = oracle.matrix(EVERY, 3)
    direct = [[oracle.charnes_cooper(A, q, r, b, s, (forbidden, d)) for s in SIDES] for d in SHARES]
    assert np.ptp(direct, axis=0).max() > 0.05
    assert_allclose(res.sensitivity("target", SHARES)[SIDES], direct, atol=1e-8)


@pytest.mark.parametrize(
    ("first_stage", "smoothing"), [("none", None), ("none", 10), ("logit", None), ("ols", "auto")]
)
def test_it_starts_at_the_fits_own_bounds_and_widens(first_stage, smoothing):
    target = Target(rise, DENOMINATORS["identified"])
    res = model(experiment(900), "y3 ~ x", RISING).fit(
        first_stage, targets=target, smoothing=smoothing
    )
    table = res.sensitivity("target", SHARES)
    assert_array_equal(table.iloc[0], np.hstack([res.bounds, res.conf_int()])[0])
    assert table.lower.diff().max() < 1e-12 and table.upper.diff().min() > -1e-12
    assert table.upper.iloc[-1] > table.upper.iloc[0] + 0.05
    assert (table.ci_lower <= table.lower).all() and (table.upper <= table.ci_upper).all()


def test_breakdown():
    # The share helped is the effect, 0.3, plus the share harmed, which is at most 0.2.
    design = designs.frechet_hoeffding(monotone="increasing")
    res = from_counts([[800, 500], [200, 500]], design).fit()
    assert res.breakdown("helped", 0.3) == 0
    assert res.breakdown("helped", 0.42) == pytest.approx(0.12, abs=1e-7)
    assert res.breakdown("helped", 0.51) == res.breakdown("helped", 0.29) == np.inf
    limit = res.breakdown("helped", 0.42, alpha=0.05)
    assert 0.07 < limit < 0.1
    assert res.sensitivity("helped", limit).ci_upper.item() == pytest.approx(0.42, abs=1e-6)


def test_what_it_refuses():
    res = model(experiment(), "y3 ~ 1", RISING).fit(targets=Target(np.arange(6)))
    with pytest.warns(CLPWarning, match="given as an array"):
        res.sensitivity("target", 0.1)
    with pytest.raises(CLPError, match="For five per cent"):
        model(experiment(), "y3 ~ 1", RISING).fit().sensitivity("0->1", [5])
    with pytest.raises(CLPError, match="one number"):
        res.breakdown("target", [0, 1])
    with pytest.raises(CLPError, match="no forbidden types"):
        from_counts([[8, 5], [2, 5]]).fit().sensitivity("harmed")


def wages(lift, n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "d": np.arange(n) % 2})
    data["s"] = (rng.random(n) < 0.7 + lift * data.d).astype(int)
    data["w"] = (data.x + data.d + rng.normal(size=n)).where(data.s == 1)
    return data


def trimmed_bounds(data, share):
    """Lee's bounds by a direct program on the seen values, with at most `share` going against."""
    first, second = (data.w[data.d == z].to_numpy() for z in (0, 1))
    n, seen = len(first), [w[~np.isnan(w)] for w in (first, second)]
    # Each seen value has a part that is always selected. The last unknown is one over their sum.
    arm = np.repeat([0, 1], [len(w) for w in seen])
    equal = [[*(arm == z), 0.0] for z in (0, 1)]
    fewest = max(len(seen[0]) - n * share, len(arm) - n)
    below = np.vstack([np.c_[np.eye(len(arm)), -np.ones(len(arm))], [*0 * arm, fewest]])
    limits, effect = np.append(0 * arm, 1.0), np.r_[-seen[0], seen[1], 0.0]
    return [way * linprog(way * effect, below, limits, equal, [1, 1]).fun for way in (1, -1)]


def lee(data, formula="w ~ 1", **options):
    design = designs.lee(**options)
    return CLP.from_formula(formula, data, treatment="d", selection="s", design=design)


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
@pytest.mark.parametrize("lift", [0.12, -0.06], ids=["monotone", "refuted"])
def test_lees_bounds_match_a_direct_program_on_the_seen_values(lift):
    data, shares = wages(lift, 300), [0.2, 0.9] if lift < 0 else [0.002, 0.05, 0.5]
    res = lee(data).fit()
    direct = [trimmed_bounds(data, share) for share in shares]
    assert_allclose(res.sensitivity("ate", shares)[SIDES], direct, atol=1e-7)
    for value in trimmed_bounds(data, 0.15):
        assert res.breakdown("ate", value) == pytest.approx(0.15, abs=1e-6)
    assert res.breakdown("ate", direct[-1][1] + 0.01) == np.inf


def test_binned_lee_bounds_match_those_of_the_design_with_a_restriction():
    data = wages(0.12)
    against = Target(lambda y0, y1: y0 != "unselected" and y1 == "unselected")
    design = designs.lee(monotone=None, bins=7).restrict(against, at_most=0.03)
    direct = CLP.from_formula("w ~ 1", data, treatment="d", selection="s", design=design).fit()
    curve = lee(data, bins=7).fit().sensitivity("ate", 0.03)
    assert_allclose(curve[SIDES], direct.bounds.loc[["ate"]], atol=1e-7)


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
@pytest.mark.parametrize("values", [3, 200])
def test_with_several_arms_the_share_holds_in_each_comparison(values):
    # The same people leave under either treatment, so the two arms do not use up the share twice.
    data = wages(-0.06).assign(w=lambda d: (d.w.rank(pct=True) * values).clip(1).round())
    three = pd.concat([data, data[data.d == 1].assign(d=2)], ignore_index=True)
    share = data.s[data.d == 0].mean() - data.s[data.d == 1].mean() + 0.01
    expected = lee(data).fit().sensitivity("ate", share)[SIDES]
    assert_allclose(lee(three).fit().sensitivity("ate[1]", share)[SIDES], expected, atol=1e-7)


def test_a_curve_for_an_outcome_with_no_bins_leaves_the_exact_bounds_without_a_jump():
    res = CLP.from_formula("w ~ 1", wages(0.12), treatment="d", selection="s", design="lee").fit()
    table = res.sensitivity("ate", [0, 1e-6])
    assert_allclose(table[SIDES].iloc[1], table[SIDES].iloc[0], atol=1e-4)


def test_a_share_too_small_to_explain_the_sample_narrows_nothing():
    """Noise breaks mtr, so the program has no solution, and its duals any value."""
    rng, n = np.random.default_rng(4), 300
    z = np.arange(n) % 2
    rows = pd.DataFrame({"z": z, "d": np.where(rng.random(n) < 0.7, z, rng.integers(0, 2, n))})
    rows["y"] = rng.integers(0, 4, n)
    design = designs.balke_pearl(True, mtr="increasing", limits=(-12, 12))
    model = CLP.from_formula("y ~ 1", rows, treatment="d", instrument="z", design=design)
    own, weaker = model.fit(targets="ate").sensitivity("ate", [0, 0.001]).to_numpy()
    assert np.all((weaker - own) * [-1, 1, -1, 1] >= 0)
