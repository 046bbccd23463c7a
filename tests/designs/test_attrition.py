"""Lee's and Horowitz and Manski's bounds, against plain programs and published values."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs
from tests.designs import population

VALUES = [0, 1, 3]
GONE = "unselected"


def table(seed, arms):
    """Shares of the three values and of the unselected, in each arm."""
    shares = np.random.default_rng(seed).dirichlet([4, 4, 4, 3], arms).T
    return pd.DataFrame(shares, [*VALUES, GONE])


def plain_lee(shares, arm, signs):
    """The program over every path of states. An arm's sign is its direction, or 0 for none."""

    def allowed(t):
        return all(s * ((y != GONE) - (t[0] != GONE)) >= 0 for s, y in zip(signs, t[1:]))  # noqa: B905

    types = list(filter(allowed, itertools.product(shares.index, repeat=shares.shape[1])))
    A = population.matrix(types, itertools.product(shares.columns, shares.index), tuple)
    always = [GONE not in (t[0], t[arm]) for t in types]
    q = [t[arm] - t[0] if both else 0 for t, both in zip(types, always, strict=True)]
    return population.bounds(A, shares.to_numpy().T.ravel(), q, per=np.array(always, float))


def rows(shares, n=100_000, **columns):
    """A table of shares as rows of counts."""
    cells = [(z, y, round(n * shares.loc[y, z])) for z in shares for y in shares.index]
    data = pd.DataFrame(cells, columns=["z", "y", "n"]).assign(**columns)
    return data.assign(s=data.y != GONE, y=pd.to_numeric(data.y, errors="coerce"))


def counted(data, design, formula="y ~ 1", **roles):
    return CLP.from_formula(
        formula, data, treatment="z", selection="s", freq_weights="n", design=design, **roles
    )


def trial(n=1500, gap=0.15, seed=0, arms=2):
    """Treatment raises selection where x is one, and lowers it elsewhere."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(2, size=n), rng.integers(arms, size=n)
    s = rng.random(n) < 0.6 + (z > 0) * gap * (2 * x - 1)
    y = np.where(s, rng.binomial(2, 0.3 + 0.2 * x + 0.1 * z), np.nan)
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": y, "n": 1, "g": rng.integers(3, size=n)})


def notes(res):
    return " ".join(res.summary().extra_txt.split())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("monotone", ["auto", "conditional", None])
def test_lee_equals_the_plain_program(seed, arms, monotone):
    shares = table(seed, arms)
    signs = np.sign(shares.loc[GONE, 0] - shares.loc[GONE].iloc[1:]) * (monotone is not None)
    found = designs.lee(monotone=monotone).bounds(shares)
    for arm in range(1, arms):
        name = "ate" if arms == 2 else f"ate[{arm}]"
        assert_allclose(found.loc[name], plain_lee(shares, arm, signs), atol=1e-7)


@pytest.mark.parametrize("monotone", ["increasing", "auto"])
def test_each_arm_is_as_its_pair_with_the_control(monotone):
    shares = table(0, 4)
    shares = shares[shares.loc[GONE].sort_values(ascending=False).index].set_axis(range(4), axis=1)
    data, design = rows(shares, 300), designs.lee(monotone=monotone)
    whole = counted(data, design).fit()
    for arm in (1, 2, 3):
        pair = counted(data[data.z.isin([0, arm])], design).fit(targets="ate")
        assert_allclose(whole.bounds.loc[f"ate[{arm}]"], pair.bounds.loc["ate"])
        assert_allclose(whole.bse[f"ate[{arm}]"], pair.bse["ate"])


def test_a_function_of_all_arms_is_refused():
    for design in (designs.lee(), designs.lee(bins=[0, 1, 3])):
        with pytest.raises(CLPError, match="Choose two arms"):
            counted(rows(table(0, 3)), design).fit(targets=Target(lambda a, b, c: a == b))


def test_conditional_lee_in_the_population():
    """Each half has its own direction, and counts by its always-selected."""
    halves = [table(1, 2), table(1, 2)[[1, 0]].set_axis([0, 1], axis=1).iloc[[1, 2, 0, 3]]]
    halves[1].index = halves[0].index
    data = pd.concat([rows(half, 10**7, x=x) for x, half in enumerate(halves)], ignore_index=True)
    res = counted(data, designs.lee(monotone="conditional"), "y ~ x").fit("ols")
    ends = [plain_lee(h, 1, [np.sign(h.loc[GONE, 0] - h.loc[GONE, 1])]) for h in halves]
    always = [1 - half.loc[GONE].max() for half in halves]
    assert_allclose(res.bounds.loc["ate"], np.average(ends, axis=0, weights=always), atol=1e-4)
    assert_allclose(res.bounds.loc["always selected"], np.mean(always), atol=1e-4)
    assert_allclose([part.bounds.loc["ate"] for part in res.by("x").values()], ends, atol=1e-4)
    assert "rests on the model of selection" in notes(res)


def test_near_equal_rates_the_interval_covers_under_both():
    data = rows(pd.DataFrame([[570, 575], [30, 30], [400, 395]], [0, 1, GONE]), 1)
    auto, up = (counted(data, designs.lee(monotone=rule)).fit() for rule in ("auto", "increasing"))
    with pytest.warns(CLPWarning, match="rates rise"):
        down = counted(data, designs.lee(monotone="decreasing")).fit()
    assert_allclose(auto.params, up.params)
    both = np.stack([up.conf_int(), down.conf_int()])
    assert_allclose(auto.conf_int(), np.c_[both[..., 0].min(axis=0), both[..., 1].max(axis=0)])
    assert np.ptp(auto.conf_int().loc["ate"]) > np.ptp(up.conf_int().loc["ate"]) + 1e-3
    assert "cover under both" in notes(auto) and "monotone='auto'" in notes(down)


def test_a_clear_direction_is_as_if_stated():
    data = trial().query("x == 0")
    auto, stated = (
        counted(data, designs.lee(monotone=rule), "y ~ g").fit("ols")
        for rule in ("auto", "decreasing")
    )
    assert_allclose(auto.conf_int(), stated.conf_int())
    assert_allclose(auto.sensitivity("ate", [0.02]), stated.sensitivity("ate", [0.02]))
    rates = data.groupby("z").s.mean()
    assert f"{rates[0]:.1%} in arm 0, {rates[1]:.1%} in arm 1" in notes(auto)
    trimmed = f"{1 - rates[1] / rates[0]:.1%} of the selected in arm 0 are trimmed"
    assert trimmed in notes(auto.pooled) and "Adjusted for the covariates" in notes(auto)
    with pytest.warns(CLPWarning, match="refute.*monotone='auto'"):
        counted(data, designs.lee()).fit()


def test_the_direction_follows_the_strata():
    """Selection falls in both sites, and rises if they are pooled."""
    sites = [[[10, 100], [10, 100], [2, 40]], [[40, 3], [40, 3], [160, 18]]]
    data = pd.concat(
        [rows(pd.DataFrame(t, [0, 1, GONE]), 10, site=i) for i, t in enumerate(sites)]
    ).reset_index()
    auto, stated = (
        counted(data, designs.lee(monotone=rule), strata="site").fit()
        for rule in ("auto", "decreasing")
    )
    assert_allclose(auto.bounds, stated.bounds)


@pytest.mark.parametrize(
    ("design", "arms"),
    [
        (designs.lee(monotone="auto"), 3),
        (designs.lee(monotone="conditional"), 2),
        (designs.horowitz_manski(), 2),
    ],
)
@pytest.mark.filterwarnings("ignore:The data refute")
def test_results_keep_and_offer_everything(design, arms, tmp_path):
    model = counted(trial(600, arms=arms), design, "y ~ x")
    res = pickle.loads(pickle.dumps(model)).fit("ols", repeats=2)
    name = res.bounds.index[0]
    assert_allclose(res.bounds, model.fit("ols", repeats=2).bounds)
    res.save(tmp_path / "saved")
    for copy in (CLPResults.load(tmp_path / "saved"), pickle.loads(pickle.dumps(res))):
        assert str(copy.summary()) == str(res.summary())
        assert_allclose(copy.pooled.evaluate(name).conf_int(), res.pooled.conf_int().loc[[name]])
    for method in ("moment-inequality", "uniform", "stoye"):
        assert res.conf_int(method=method).lower[name] < res.bounds.lower[name]
    assert "Selection rates" in notes(res.by("g")[0]) and str(res.diagnostics())
    assert 0 <= res.spec_test().pvalue <= 1


def test_what_needs_a_direction_says_so():
    design = designs.lee(monotone="auto")
    varying = counted(trial(300), designs.lee(monotone="conditional"), "y ~ x").fit("ols")
    for call in (
        lambda: design.closed_form("ate"),
        lambda: varying.sensitivity("ate"),
        lambda: varying.rescale("beta").rule("ate", "upper"),
        lambda: design.refine({0: ["a", "b"]}),
        lambda: CLP.from_signals(np.ones((9, 6)), design=design),
    ):
        with pytest.raises(CLPError, match="needs the direction"):
            call()
    with pytest.raises(CLPError, match="'auto', 'conditional'"):
        designs.lee(monotone="automatic")


@pytest.mark.parametrize("arms", [2, 3])
def test_horowitz_manski_equals_the_plain_program(arms):
    """Here a type holds the outcome even where it is not seen."""
    shares = table(arms, arms)
    types = list(itertools.product(itertools.product([-1, *VALUES, 4], [0, 1]), repeat=arms))
    types = [t for t in types if all(y in VALUES or not seen for y, seen in t)]
    cells = itertools.product(shares.columns, shares.index)
    A = population.matrix(types, cells, lambda t: [y if seen else GONE for y, seen in t])
    found = designs.horowitz_manski((-1, 4)).bounds(shares)
    b = shares.to_numpy().T.ravel()
    effects = [t[-1][0] - t[0][0] for t in types]
    assert_allclose(found.iloc[arms - 2], population.bounds(A, b, effects))
    assert_allclose(found.loc["mean[1]"], population.bounds(A, b, [t[1][0] for t in types]))


def test_horowitz_manski_fills_a_numeric_outcome():
    data = trial().assign(y=lambda d: d.y + np.random.default_rng(0).random(len(d)))
    res = counted(data, "horowitz_manski").fit()
    filled = data.y.fillna(data.y.max()).groupby(data.z)
    assert res.bounds.upper["mean[1]"] == pytest.approx(filled.mean()[1])
    assert res.bse["mean[1]", "upper"] == pytest.approx(filled.sem(ddof=0)[1])
    assert "sample's range" in notes(res)
    with pytest.warns(CLPWarning, match="infinite"):
        half = counted(data, designs.horowitz_manski((0, np.inf))).fit(targets="mean[0]")
    assert_allclose(half.bounds.iloc[0], [data.y.fillna(0)[data.z == 0].mean(), np.inf])
    with pytest.raises(CLPError, match="beyond limits"):
        counted(data, designs.horowitz_manski((0, 2)))
    with pytest.raises(CLPError, match="must be linear"):
        res.evaluate(Target(lambda a, b: GONE not in (a, b) and b > a))


def test_three_arms_of_star(shared_data):
    data = shared_data("star.csv.gz").assign(seen=lambda d: d.math3.notna())
    arms = ["regular", "small", *set(data.stark) - {"regular", "small"}]
    model = CLP.from_formula(
        "math3 ~ 1",
        data,
        treatment="stark",
        arms=arms,
        selection="seen",
        design=designs.lee(monotone="auto"),
    )
    assert_allclose(model.fit(targets="ate[1]").bounds.iloc[0], [1.4797, 8.2711], atol=1e-4)


def test_levendusky(shared_data):
    """Coppock, Gerber, Green and Kern (2017)."""
    res = CLP.from_formula(
        "L_dif_w2 ~ 1",
        shared_data("levendusky.csv.gz"),
        treatment="Z1",
        selection="R1",
        design=designs.horowitz_manski((0, 6)),
    ).fit()
    assert_allclose(res.bounds.loc["ate"], [-1.539145, 1.709668], atol=1e-6)
    assert_allclose(res.conf_int().loc["ate"], [-1.669, 1.836], atol=5e-4)


@pytest.mark.parametrize(
    ("score", "ends"),
    [("MATH", [0.0416, 0.2678]), ("READING", [0.0423, 0.2924]), ("WRITING", [-0.0417, 0.2068])],
)
def test_colombia(shared_data, score, ends):
    data = shared_data("colombia_vouchers.csv.gz")
    roles = {"treatment": "VOUCH0", "selection": "TEST_TAK"}
    formula = f"{score} ~ {' + '.join(data.columns[5:])}"
    res = CLP.from_formula(f"{score} ~ 1", data, design=designs.lee(monotone="auto"), **roles).fit()
    assert_allclose(res.bounds.loc["ate"], ends, atol=5e-5)
    assert "decreasing" in notes(res)
    model = CLP.from_formula(formula, data, design=designs.lee(monotone="conditional"), **roles)
    lower, upper = model.fit("ols", targets="ate", folds=3).bounds.loc["ate"]
    assert -0.8 < lower < np.mean(ends) < upper < 1
