"""However a column is stored or labelled, it gives the numbers of its plain form."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPWarning, Design, designs

pytestmark = pytest.mark.filterwarnings(
    "error::clpmodels.CLPWarning", "ignore:With their errors, the bounds are wider"
)


@pytest.fixture(scope="module")
def trial():
    rng, row = np.random.default_rng(3), np.arange(240)
    data = pd.DataFrame({"z": row % 2, "x": rng.normal(size=240).round(2), "site": row // 120})
    data = data.assign(
        d=1 * (rng.random(240) < 0.2 + 0.6 * data.z),
        s=1 * (rng.random(240) < 0.6 + 0.25 * data.z),
        kept=1 * (rng.random(240) < 0.96),
        village=row // 4 % 30,
    )
    return data.assign(y=1 * (rng.random(240) < 0.3 + 0.3 * data.d))


def numbers(data, formula="y ~ 1", design="lee", **roles):
    roles = {"treatment": "z", **({"selection": "s"} if design == "lee" else {}), **roles}
    res = CLP.from_formula(formula, data, design=design, **roles).fit("ols", targets="ate", folds=2)
    return np.r_[res.params, res.bse]


def through_stata(data, **labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("dtype", ["float64", "float32", "object"])
def test_sparse_columns(trial, dtype):
    sparse = trial.astype(dtype).astype(pd.SparseDtype(dtype, 0))
    roles = {"formula": "y ~ np.exp(x)", "weights": "kept", "groups": "village", "strata": "site"}
    assert_allclose(numbers(sparse, **roles), numbers(trial, **roles))


@pytest.mark.parametrize("labels", [{0: "No", 1: "Yes"}, {0: "0. no", 1: "1. yes"}, {1: "Yes"}])
@pytest.mark.parametrize(
    "roles",
    [
        {"weights": "kept"},
        {"design": "balke_pearl", "treatment": "d", "instrument": "z", "freq_weights": "kept"},
        {"design": "robins", "subset": lambda data: data.flag},
        {"design": designs.manski(miv="increasing"), "treatment": "d", "instrument": "z"},
    ],
)
def test_value_labels_in_every_role(trial, roles, labels):
    labelled = through_stata(trial, **dict.fromkeys(["z", "d", "s", "y", "kept"], labels))
    expected = numbers(trial.assign(flag=trial.kept == 1), **roles)
    assert_allclose(numbers(labelled.assign(flag=labelled.kept), **roles), expected)


def test_yes_is_one_whatever_its_code(trial):
    survey = through_stata(trial.assign(s=2 - trial.s), s={1: "Yes", 2: "No"})
    text = trial.assign(s=np.where(trial.s, "TRUE", "FALSE"), z=np.where(trial.z, "Y", "N"))
    for data in (survey, text):
        assert_allclose(numbers(data), numbers(trial))
    with pytest.raises(CLPError, match="baseline column"):
        CLP.from_formula("y ~ 1", survey, treatment="z", selection="s", design="lee").fit().by("s")


def test_other_labels_of_a_selection_are_checked_against_the_outcome(trial):
    gaps, labels = trial.assign(y=trial.y.where(trial.s == 1)), {0: "Lost", 1: "Found"}
    assert_allclose(numbers(through_stata(gaps, s=labels)), numbers(trial))
    with pytest.warns(CLPWarning, match="seen, where it is 'Found'"):
        numbers(through_stata(trial, s=labels))
    with pytest.raises(CLPError, match="where it is 'Lost'.*reversed"):
        numbers(through_stata(gaps.assign(s=1 - gaps.s), s={0: "Found", 1: "Lost"}))


@pytest.mark.parametrize("design", ["lee", "horowitz_manski"])
@pytest.mark.parametrize("missing", ["drop", "raise"])
def test_a_flag_of_attrition_is_no_selection(trial, design, missing):
    roles = {"design": design, "selection": "s", "missing": missing}
    for seen in (trial.s == 1, (trial.s == 1) ^ (trial.index % 19 == 0)):
        with pytest.raises(CLPError, match="'s' should be 1.*reversed"):
            numbers(trial.assign(y=trial.y.where(seen), s=1 - trial.s), **roles)
    with pytest.raises(CLPError, match="no selected row has an outcome"):
        numbers(trial.assign(y=np.nan), **roles)


def test_a_categorical_of_digits_is_a_factor(trial):
    data = trial.assign(f=trial.village % 3)
    digits = data.assign(f=pd.Categorical(data.f.map("{:02}".format)))
    assert_allclose(numbers(digits, "y ~ f"), numbers(data, "y ~ C(f)"))


def test_clusters_and_strata_that_two_columns_name(trial):
    expected = numbers(trial, groups=100 * trial.site + trial.village)
    assert_allclose(numbers(trial, groups="site:village"), expected)
    assert not np.allclose(numbers(trial, groups="village"), expected)
    named = trial.assign(**{"site:village": trial.village})
    assert_allclose(numbers(named, groups="site:village"), numbers(trial, groups="village"))
    assert_allclose(
        numbers(trial, strata="site:village"), numbers(trial, strata=["site", "village"])
    )
    with pytest.raises(CLPError, match="Unknown column 'town'"):
        numbers(trial, groups="site:town")


@pytest.mark.parametrize(
    ("label", "doubted"),
    [
        ("Prefer not to say", True),
        ("98. Declined to answer", True),
        ("Not sure/Refused", True),
        ("(I don\u2019t know)", True),
        ("Not stated", True),
        ("Declined", False),
        ("Yes, often", False),
    ],
)
def test_a_ranked_label_that_is_no_answer(trial, label, doubted):
    y = pd.Categorical.from_codes(trial.y + trial.d, ["Never", "Once", label], ordered=True)
    roles = {"treatment": "z", "design": "frechet_hoeffding"}
    if doubted:
        with pytest.warns(CLPWarning, match="code for missing"):
            CLP.from_formula("y ~ 1", trial.assign(y=y), **roles)
    else:
        CLP.from_formula("y ~ 1", trial.assign(y=y), **roles)


EXPORTED = """dag {
bb="0,0,1,1"
"Skill" [latent,pos="0.5,-0.1"]
D [exposure,pos="0.4,0.5"]
Y [outcome]
Skill -> D
Skill -> Y [pos="0.7,0.2"]
Z -> D
D -> Y
}"""


@pytest.mark.parametrize(
    "text", [EXPORTED, "dag { Z -> D -> Y ; D <-> Y }", "dag{Z->D Y<-D A->{D Y} A[unobserved]}"]
)
def test_a_graph_from_dagitty(text):
    graph = Design.from_dag(text)
    vitamin_a = [[74, 34], [11514, 2385], [0, 12], [0, 9663]]
    found = graph.bounds(vitamin_a, {"ate": graph.query("Y(D=1) - Y(D=0)")})
    assert_allclose(found.loc["ate"], [-0.1946, 0.0054], atol=5e-5)  # Balke and Pearl (1997)


@pytest.mark.parametrize(
    "text", ["pdag { A -> B }", "dag { A -- B }", "dag { A -> }", "dag { A -> S S [selected] }"]
)
def test_what_dagitty_can_say_and_a_design_cannot(text):
    with pytest.raises(CLPError, match="DAGitty|selected"):
        Design.from_dag(text)
