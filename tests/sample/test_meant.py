"""Input that can be used, but that may not be what the user meant."""

import warnings

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLP, CLPError, CLPWarning, designs
from clpmodels.labels import misplaced_control
from clpmodels.sample.suspects import missing_codes, rounding_twins
from tests.sample.helpers import read


@pytest.fixture
def trial():
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame({"D": rng.integers(0, 2, n), "x": rng.normal(size=n)})
    return data.assign(
        y=(data.x + 0.3 * data.D + rng.normal(size=n) > 0) * 1,
        s=(rng.random(n) < 0.6 + 0.2 * data.D) * 1,
        c=np.exp(1 + 0.5 * data.x + 0.4 * rng.normal(size=n)),
        g=np.arange(n) // 4,
        w=1.5,
    )


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return read(*args, **options)


EXPRESSIONS = {
    "c.where(abs(c - c.mean()) < 3 * c.std())": lambda d: d.c.where(
        abs(d.c - d.c.mean()) < 3 * d.c.std()
    ),
    "c.mask(c > c.quantile(0.95))": lambda d: d.c.mask(d.c > d.c.quantile(0.95)),
    "c.shift()": lambda d: d.c.shift(),
    "c.diff()": lambda d: d.c.diff(),
    "c.rolling(3).mean()": lambda d: d.c.rolling(3).mean(),
    "c.groupby(g).shift()": lambda d: d.c.groupby(d.g).shift(),
    "c.groupby(g).transform('mean')": lambda d: d.c.groupby(d.g).transform("mean"),
    "c.rank(pct=True)": lambda d: d.c.rank(pct=True),
    "c.apply(lambda v: min(v, 3))": lambda d: d.c.apply(lambda v: min(v, 3)),
}


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
@pytest.mark.parametrize("code", EXPRESSIONS)
@pytest.mark.parametrize("formula", ["{} ~ x", "y ~ {}"])
def test_an_expression_equals_its_column(trial, code, formula):
    trial.loc[::25, "x"] = trial.loc[3::40, "c"] = np.nan
    subset = trial.index % 7 > 0
    got = read(formula.format(code), trial, subset)
    expected = read(formula.format("m"), trial.assign(m=EXPRESSIONS[code]), subset)
    np.testing.assert_array_equal(got.positions, expected.positions)
    np.testing.assert_array_equal(got.outcome, expected.outcome)
    np.testing.assert_array_equal(got.exog, expected.exog)


def test_a_change_score_beside_its_baseline(trial):
    np.testing.assert_array_equal(quietly("I(c - x) ~ x", trial).outcome, trial.c - trial.x)
    with pytest.raises(CLPError, match="among the covariates"):
        read("I(c - x) ~ x + c", trial)


@pytest.mark.parametrize(
    ("column", "fill", "remedy"),
    [
        ("s", np.nan, r"fillna\(0\)"),
        ("x", np.nan, "missing='indicate'"),
        ("w", np.nan, "baseline weight"),
        ("w", 0, "baseline weight"),
        ("g", np.nan, "cluster from the baseline"),
    ],
)
def test_attriters_who_lack_another_column(trial, column, fill, remedy):
    seen = trial.s == 1
    data = trial.assign(y=trial.y.where(seen), **{column: trial[column].where(seen, fill)})
    with pytest.warns(CLPWarning, match=f"No unselected row is left.*{remedy}"):
        model = CLP.from_formula(
            "y ~ x", data, treatment="D", selection="s", weights="w", groups="g", design="lee"
        )
    assert "No unselected row is left" in " ".join(model.fit("none").summary().as_text().split())


def test_attriters_left_out_by_the_user(trial):
    with pytest.warns(CLPWarning, match="is 1 in every row"):
        read("y ~ 1", trial, trial.s == 1, selection="s")


def test_drops_warn_if_many_or_uneven(trial):
    def without(rows):
        return trial.assign(x=trial.x.mask(rows))

    assert len(quietly("y ~ x", without(trial.index % 20 == 0), selection="s").index) == 570
    with pytest.warns(CLPWarning, match=r"120 of 600 rows \(20.0%\)"):
        read("y ~ x", without(trial.index % 5 == 0))
    with pytest.warns(CLPWarning, match="differ by arm.*0.0% where D is 0"):
        read("y ~ x", without((trial.index % 10 == 0) & (trial.D == 1)))
    with pytest.warns(CLPWarning, match="differ by selection"):
        read("y ~ x", without((trial.index % 5 == 0) & (trial.s == 0)), selection="s")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([0, 1], [-99]),
        ([0, 1], [9]),
        ([1, 2], [8, 9]),
        ([1, 2, 3, 4, 5], [-9, -8]),
        ([1, 2, 3, 4, 5], [-3, -2]),
        ([1, 2, 3, 4, 5], [98, 99]),
        (range(18, 65), [-1]),
        (range(18, 65), [999]),
        (np.linspace(-3, 3, 50), [-999, 9999]),
        (range(10), []),
        (range(100), []),
        (range(-3, 4), []),
        ([-1, 0, 1], []),
        ([92, 95, 99], []),
    ],
)
def test_codes_for_missing(values, codes):
    assert missing_codes(np.r_[np.resize(values, 500), np.repeat(codes, 8)]) == codes


@pytest.mark.parametrize("column", ["y", "D", "x", "w"])
def test_a_code_is_named_in_any_role(trial, column):
    trial.loc[:9, column] = 9999
    with pytest.warns(CLPWarning, match=f"'{column}' is 9999 in 10 rows"):
        assert any("9999" in note for note in read("y ~ x", trial, weights="w").notes)


def test_a_code_that_the_formula_deals_with(trial):
    trial.loc[:9, "y"] = -99
    assert len(quietly("y.mask(y == -99) ~ x", trial).index) == 590


def test_rounding(trial):
    single = float(np.float32(0.3))
    assert rounding_twins(np.array([0.1, 0.3, single])) == (0.3, single)
    assert rounding_twins(np.random.default_rng(0).normal(size=50_000)) is None
    trial["v"] = np.where(trial.y == 1, np.where(trial.D == 1, 0.1 + 0.2, 0.3), 0.1)
    with pytest.warns(CLPWarning, match="0.3 and 0.30000000000000004"):
        read("v ~ 1", trial)
    with pytest.warns(CLPWarning, match="compares 'v' with 0.3.*rounding"):
        read("I(v > 0.3) ~ 1", trial)


@pytest.mark.parametrize(
    "arms",
    [["Treatment", "Control"], ["drug", "Placebo arm"], ["T", "C"], ["cash", "2. no treatment"]],
)
def test_a_control_that_is_not_first(trial, arms):
    trial["D"] = pd.Categorical.from_codes(trial.D, arms, ordered=True)
    with pytest.warns(CLPWarning, match="wrong order"):
        read("y ~ 1", trial)
    quietly("y ~ 1", trial, arms=arms[::-1])


def test_labels_that_are_no_controls():
    assert misplaced_control(["fallow", "pest control"]) is None
    assert misplaced_control(["A", "B", "C"]) is None


def test_tables_of_shares(trial):
    design = designs.frechet_hoeffding()
    with pytest.raises(CLPError, match="margins=False"):
        design.bounds(pd.crosstab(trial.y, trial.D, margins=True))
    with pytest.raises(CLPError, match=r"fillna\(0\)"):
        design.bounds(pd.DataFrame([[5, np.nan], [5, 10]]))
    with pytest.warns(CLPWarning, match="state -99 in shares"):
        design.bounds(pd.crosstab(trial.y.mask(trial.index < 20, -99), trial.D), "ate")


def test_names_in_another_case(trial):
    got = quietly("y ~ np.exp(x)", trial.rename(columns={"y": " Y", "x": "X ", "D": "d"}))
    np.testing.assert_array_equal(got.exog[:, 0], np.exp(trial.x))
    np.testing.assert_array_equal(got.treatment, trial.D)
    with pytest.raises(CLPError, match="ambiguous"):
        read("y ~ x", trial.assign(Y=1).rename(columns={"y": "y "}))


@pytest.mark.parametrize("title", ["Trial,,,,,,\n", "Trial\n", "Trial,,,,,,\nWave 2,,,,,,\n"])
def test_a_title_above_the_header(trial, title, tmp_path):
    path, rows = tmp_path / "trial.csv", title.count("\n")
    path.write_text(title + trial.to_csv(index=False))
    with pytest.raises(CLPError, match=f"title above its header.*header={rows}"):
        read("y ~ x", pd.read_csv(path))
    assert len(read("y ~ x", pd.read_csv(path, header=rows)).index) == 600


def test_another_separator(trial, tmp_path):
    trial[["y", "D", "x"]].to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False)
    with pytest.raises(CLPError, match="wrong separator"):
        read("y ~ x", pd.read_csv(tmp_path / "trial.csv"))


def test_another_sheet(trial):
    codebook = pd.DataFrame({"variable": ["y", "D"], "meaning": ["employed", "treated"]})
    for data in (codebook, codebook[["meaning"]], pd.DataFrame(), {"a": codebook, "b": trial}):
        with pytest.raises(CLPError, match="sheet"):
            read("y ~ x", data)


def test_errors_name_their_cause(trial):
    with pytest.raises(CLPError, match="two-way"):
        read("y ~ 1", trial, groups=["g", "s"])
    with pytest.raises(CLPError, match=r"Stata's missing codes '\.a'"):
        read("y ~ 1", trial.assign(y=[pd.io.stata.StataMissingValue(102), *trial.y[1:]]))
