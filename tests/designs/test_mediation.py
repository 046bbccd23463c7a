"""Mediation, against a program over every potential outcome and against published bounds."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLP, CLPError, CLPResults, Target, designs
from tests.designs import population


def every_potential_outcome(levels, values, monotone):
    """Types that hold Y(z, m) for every z and m, and each target's q and denominator."""
    pairs = [m for m in product(levels, repeat=2) if m[0] <= m[1] or not monotone]
    slots = list(product((0, 1), levels))
    tables = [dict(zip(slots, y, strict=True)) for y in product(values, repeat=len(slots))]
    types = list(product(pairs, tables))
    cells = list(product((0, 1), product(levels, values)))
    A = population.matrix(types, cells, lambda t: [(m, t[1][z, m]) for z, m in enumerate(t[0])])
    targets = {
        "direct": ([y[1, m[0]] - y[0, m[0]] for m, y in types], None),
        "indirect": ([y[1, m[1]] - y[1, m[0]] for m, y in types], None),
        "ate": ([y[1, m[1]] - y[0, m[0]] for m, y in types], None),
        "defiers": ([m[0] > m[1] for m, _ in types], None),
    }
    for k in levels:
        stays = np.array([m == (k, k) for m, _ in types])
        targets[f"affected[{k}]"] = (stays * [y[1, k] != y[0, k] for _, y in types], stays)
        targets[f"controlled[{k}]"] = ([y[1, k] - y[0, k] for _, y in types], None)
    return A, targets, cells


@pytest.mark.filterwarnings("ignore:The .* bound of")
@pytest.mark.parametrize("monotone", [True, False])
@pytest.mark.parametrize(("levels", "values"), [((0, 1), (-1, 0, 4)), ((0, 1, 2), (0, 1))])
def test_equals_a_plain_program(levels, values, monotone):
    A, targets, cells = every_potential_outcome(levels, values, monotone)
    b = A @ np.random.default_rng(0).dirichlet(np.full(A.shape[1], 0.03))
    table = pd.DataFrame(b.reshape(2, -1).T, [state for _, state in cells[: len(b) // 2]])
    found = designs.mediation(monotone).bounds(table, list(targets))
    for name, (q, per) in targets.items():
        expected = population.bounds(A, b, q, per=per)
        np.testing.assert_allclose(found.loc[name], expected, atol=1e-7, err_msg=name)


def test_the_example_of_autobounds():
    """Duarte, Finkelstein, Knox, Mummolo and Shpitser (2024)."""
    table = np.array([[66352, 31230, 376667, 175748], [62783, 198270, 21429, 67521]]).T
    found = designs.mediation(False).bounds(table, ["direct", "controlled[0]"])
    np.testing.assert_allclose(found, [[-0.27564, 0.68157], [-0.33144, 0.77258]], atol=1e-5)


def test_baranov(shared_data):
    """Kwon and Roth (2024): the share affected of those with no grandmother in either arm."""
    data = shared_data("baranov.csv.gz").dropna(subset=["treat", "grandmother", "motherfinancial"])
    some_defy = designs.mediation(False, bins=5).restrict("defiers", at_most=0.01)
    for design, least in ((designs.mediation(bins=5), 0.1858912), (some_defy, 0.1716415)):
        model = CLP.from_formula(
            "grandmother + motherfinancial ~ 1", data, treatment="treat", groups="uc", design=design
        )
        res = model.fit(targets="affected[0]")
        np.testing.assert_allclose(res.bounds.loc["affected[0]"], [least, 1], atol=1e-7)
        assert res.conf_int().iloc[0, 0] < least


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(1), 1200
    data = pd.DataFrame(
        {"d": rng.integers(0, 2, n), "x": rng.normal(size=n), "s": np.arange(n) % 7}
    )
    data["m"] = (data.x + 0.5 * data.d + rng.normal(size=n) > 0) * 1
    data["y"] = data.x + data.m + data.d + rng.normal(size=n)
    return data.assign(high=(data.y > 1) * 1, w=rng.uniform(0.5, 2, n), g=np.arange(n) // 3)


def test_a_numeric_outcome_is_near_the_trimming_formula(trial):
    targets = {"direct": "direct", "ate": "ate", "own": Target(lambda m, y: y[1] - y[0])}
    found = CLP.from_formula("m + y ~ 1", trial, treatment="d", design="mediation").fit(
        targets=targets
    )
    control, treated = (trial[trial.d == z] for z in (0, 1))
    compliers, seen = treated.m.mean() - control.m.mean(), np.sort(treated.y[treated.m == 1])
    kept = np.clip(control.m.mean() * len(treated) - np.arange(len(seen)), 0, 1) / len(treated)
    known = (treated.y * (treated.m == 0)).mean() - control.y.mean()
    low = known + kept @ seen + compliers * trial.y.min()
    high = known + kept @ seen[::-1] + compliers * trial.y.max()
    lower, upper = found.bounds.loc["direct"]
    assert low - 0.01 < lower <= low + 1e-9 and high - 1e-9 <= upper < high + 0.01
    effect = treated.y.mean() - control.y.mean()
    np.testing.assert_allclose(found.bounds.loc[["ate", "own"]], effect)


def test_many_values_do_not_pass_for_an_effect(trial):
    data = trial.assign(y=np.random.default_rng(0).integers(0, 15, len(trial)), m=trial.s < 2)

    def least(formula, design):
        model = CLP.from_formula(formula, data, treatment="d", design=design)
        return model.fit(targets="affected[0]").bounds.lower.item()

    grouped = least("m + y ~ 1", "mediation")
    assert grouped == pytest.approx(least("m + I(y // 3) ~ 1", "mediation"))
    assert grouped < least("m + y ~ 1", designs.mediation(support=range(15)))


def test_with_everything(trial, tmp_path):
    labelled = trial.assign(m=pd.Categorical.from_codes(trial.m, ["no", "yes"], ordered=True))
    roles = {"treatment": "d", "weights": "w", "strata": "s", "design": "mediation"}
    res = CLP.from_formula("m + high ~ x", labelled, **roles).fit("logit")
    plain = CLP.from_formula("m + high ~ x", trial, **roles).fit("logit")
    assert list(res.bounds.index) == ["direct", "indirect", "affected[no]", "affected[yes]"]
    np.testing.assert_allclose(res.bounds, plain.bounds)
    res.save(tmp_path / "fit.clp")
    assert CLPResults.load(tmp_path / "fit.clp").summary().as_text() == res.summary().as_text()
    curve = res.sensitivity("direct", [0, 0.05])
    assert curve.lower.iloc[1] < curve.lower.iloc[0] == res.bounds.lower["direct"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ 1", "mediator \\+ outcome"), ("y + m ~ 1", "too many values of a mediator")],
)
def test_refusals(trial, formula, message):
    with pytest.raises(CLPError, match=message):
        CLP.from_formula(formula, trial, treatment="d", design="mediation")
