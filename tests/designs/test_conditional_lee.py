"""Lee's bounds under a direction that varies, within declared cells or by a model of selection."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs
from tests.designs.cases import trimmed
from tests.designs.test_attrition import GONE, counted, notes, plain_lee, rows, table, trial

BY_X = designs.lee(monotone="conditional", cells="x")


def population(arms, seeds=(0, 1, 2, 5)):
    """A cell for each seed, as rows of counts, and the last arm's sharp bounds."""
    cells, last = [table(seed, arms) for seed in seeds], arms - 1
    signs = [np.sign(cell.loc[GONE, 0] - cell.loc[GONE].iloc[1:]) for cell in cells]
    assert len({sign[last] for sign in signs}) == 2
    ends = [plain_lee(cell, last, sign) for cell, sign in zip(cells, signs, strict=True)]
    always = [1 - cell.loc[GONE, [0, last]].max() for cell in cells]
    data = pd.concat([rows(cell, 10**8, x=x) for x, cell in enumerate(cells)], ignore_index=True)
    return data, np.average(ends, axis=0, weights=always), np.mean(always)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("cells", ["x", ["odd", "high"]])
def test_declared_cells_give_the_sharp_bounds_with_no_covariates(arms, cells):
    data, ends, always = population(arms)
    design, tag = designs.lee(monotone="conditional", cells=cells), "[2]" * (arms > 2)
    res = counted(data.assign(odd=data.x % 2, high=data.x > 1), design).fit("ols")
    assert_allclose(res.bounds.loc["ate" + tag], ends, atol=1e-3)
    assert_allclose(res.bounds.loc["always selected" + tag], always, atol=1e-4)
    assert "each declared cell (4 in all)" in notes(res) and "rests on" not in notes(res)


@pytest.mark.parametrize("seed", range(5))
def test_no_predictions_put_the_bounds_inside_the_sharp_ones(seed):
    data, (lower, upper), always = population(2)
    predicted = np.random.default_rng(seed).dirichlet(np.ones(4), (4, 2)).reshape(4, 8)[data.x]
    bounds = counted(data, BY_X, "y ~ x").fit(predicted).bounds
    assert np.all(bounds.lower <= np.array([lower, always]) + 1e-6)
    assert np.all(bounds.upper >= np.array([upper, always]) - 1e-6)


def wages(n, gap, effect=0.0):
    """Everyone is in both arms. Those whom an arm loses have the lowest wages."""
    rng = np.random.default_rng(0)
    x, noise = np.arange(n) % 2, rng.normal(size=n)
    data = pd.DataFrame({"x": x, "y": noise + x, "id": np.arange(n)}).iloc[np.tile(range(n), 2)]
    data = data.reset_index(drop=True).assign(z=np.repeat([0, 1], n), n=1)
    rank = data.groupby(["x", "z"])["y"].rank(pct=True)
    data["s"] = rank > 0.1 + gap * (data.z != data.x)
    return data.assign(y=(data.y + effect * data.z * (2 * data.x - 1)).where(data.s))


@pytest.mark.parametrize("design", [BY_X, designs.lee(monotone="conditional")])
@pytest.mark.parametrize("effect", [0, 8])
def test_a_numeric_outcome_is_trimmed_in_each_cell(design, effect):
    """With opposite effects, the ratio's bound is concave in the gap in one of the cells."""
    data = wages(3000, 0.3, effect)
    parts = [data[data.x == 1], data[data.x == 0].assign(z=lambda d: 1 - d.z)]
    rising, falling = (np.array(trimmed(part, "y", "z", "s")) for part in parts)
    res = counted(data, design, "y ~ x", groups="id").fit("ols", targets="ate")
    assert_allclose(res.bounds.loc["ate"], (rising - falling[::-1]) / 2, atol=0.03)


def test_selection_is_modelled_flexibly_beside_a_learner_that_finds_nothing():
    """The gap is 0.4 where |x| is large and −0.4 elsewhere, so a line through it is flat."""
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": np.arange(n) % 2, "n": 1})
    data["s"] = rng.random(n) < 0.7 + (data.z - 0.5) * 0.4 * np.sign(data.x.abs() - 0.5)
    data["y"] = rng.integers(2, size=n)
    model = counted(data, designs.lee(monotone="conditional"), "y ~ x")
    res = model.fit(DummyRegressor(), targets="ate", folds=3)
    # Of the 90% who are seen in one arm, 40 points are trimmed, and half succeed.
    assert_allclose(res.bounds.loc["ate"], [-0.4, 0.4], atol=0.07)
    assert "flexible model of selection" in notes(res)


@pytest.mark.parametrize("arms", [2, 3])
def test_the_duals_are_feasible_for_one_direction_in_each_cell(arms):
    data = trial(900, 0.05, arms=arms)
    model = counted(data, BY_X, "y ~ g")
    res = model.fit("ols")
    name, A = "always selected" + "[1]" * (arms > 2), model.design.A
    pairs = [t if arms == 2 else t[1] for t in model.design.types]
    own = np.array([arms == 2 or t[0] == 1 for t in model.design.types])
    q = own * np.array([GONE not in t and t[0] != "selected" for t in pairs])
    change = own * np.array([(b != GONE) - (a != GONE) for a, b in pairs])
    for side, way in ("lower", -1), ("upper", 1):
        for _, duals in res.duals(name, side).groupby(data.x):
            broken = (way * (duals.to_numpy() @ A - q) < -1e-9).any(axis=0)
            assert set(change[broken]) in (set(), {1}, {-1})


@pytest.mark.parametrize("design", [BY_X, designs.lee(monotone="conditional")])
@pytest.mark.parametrize("roles", [{"groups": "school", "weights": "w"}, {"strata": "g"}])
def test_results_offer_everything(design, roles, tmp_path):
    data = trial(900, 0.25).assign(school=np.arange(900) // 5, w=1 + np.arange(900) % 3)
    roles = roles | {"treatment": "z", "selection": "s"}
    res = CLP.from_formula("y ~ x", data, design=design, **roles).fit("ols", folds=3)
    res.save(tmp_path / "saved")
    copy = CLPResults.load(tmp_path / "saved")
    assert str(copy.summary()) == str(res.summary())
    stated = Target(
        lambda a, b: 0 if GONE in (a, b) else b - a, per=lambda a, b: GONE not in (a, b)
    )
    assert_allclose(copy.evaluate(stated).conf_int(), res.conf_int().loc[["ate"]], atol=1e-6)
    one = CLP.from_formula("y ~ 1", data, design=designs.lee(monotone="auto"), **roles).fit()
    assert_allclose(res.pooled.bounds, one.bounds)
    lowered, raised = res.by("x").values()
    assert "hold 100% of" in notes(lowered) and "hold 0% of" in notes(raised)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("absent", "absent"),
        ("s", "Use a baseline column"),
        ("z", "Use a baseline column"),
        ("gappy", "'gappy' of cells= is missing in 1 row"),
        ("age", "pandas.qcut"),
        ([], "name of a column"),
        (np.zeros(300), "name of a column"),
    ],
)
def test_bad_cells(cells, message):
    data = trial(300).assign(age=np.linspace(20, 60, 300), gappy=[np.nan] + [1] * 299)
    with pytest.raises(CLPError, match=message):
        counted(data, designs.lee(monotone="conditional", cells=cells))


def test_cells_are_never_ignored_in_silence():
    with pytest.raises(CLPError, match="needs monotone='conditional'"):
        designs.lee(cells="x")
    with pytest.warns(CLPWarning, match="ignore cells="):
        counted(trial(300), BY_X).fit("none")
