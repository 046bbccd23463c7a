import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPWarning, Design, Target
from tests import oracle
from tests.estimate.cases import experiment, model, random_case

TARGETS = {
    "up": Target(lambda a, b: (a, b) == (0, 1), per=lambda a, b: a == 0),
    "down": Target(lambda a, b: (a, b) == (2, 1), per=lambda a, b: a == 2),
}


def test_directions_over_types_match_the_oracle():
    case = random_case(1, 30)
    arm, state, ones = *case.arrays("D", "y"), np.ones(30)
    directions = np.random.default_rng(0).normal(size=(3, len(case.q)))
    table = model(case.data, "y ~ x", case.design).fit(case.predicted).support_function(directions)
    B = oracle.signals(arm, state, case.predicted, oracle.arm_shares(arm, ones))
    ends = [oracle.end(case.A, q, [(case.predicted, B)], ones, "upper") for q in directions]
    assert_allclose(table.value, [value for value, _ in ends], atol=1e-8)
    assert_allclose(table.bse, [influence.std() / 30**0.5 for _, influence in ends], atol=1e-8)
    critical = (table.upper - table.value) / table.bse
    # Bonferroni's value for three directions is 2.39, and 30 rows add about a tenth.
    assert critical.between(2.3, 2.9).all()


@pytest.mark.parametrize("first_stage", ["none", "logit"])
def test_the_axes_give_the_bounds(first_stage):
    res = model(experiment(), "y3 ~ x").fit(first_stage, targets=TARGETS)
    table = res.support_function([[-1, 0], [1, 0], [0, -1], [0, 1]], targets=["up", "down"])
    assert_allclose(table.value * [-1, 1, -1, 1], res.params, atol=1e-10)
    assert_allclose(table.bse, res.bse, atol=1e-10)


def test_a_sum_of_ratios_has_the_standard_error_of_its_derivative():
    data = experiment()
    res = model(data, "y3 ~ 1").fit(targets=TARGETS)
    arm, state, types = data.D.to_numpy(), data.y3.to_numpy(), res.model.design.types

    def value(weights):
        b = oracle.state_shares(arm, state, 3, weights)
        q = np.array([(t == (0, 1)) / b[0] + 2 * (t == (2, 1)) / b[2] for t in types])
        return oracle.primal(oracle.matrix(types, 3), q, b, "upper")

    cells = [3 * arm + state == cell for cell in range(6)]
    slopes = [(value(1 + 1e-5 * rows) - value(1 - 1e-5 * rows)) / 2e-5 for rows in cells]
    se = np.sqrt(sum(slope**2 / rows.sum() for slope, rows in zip(slopes, cells, strict=True)))
    table = res.support_function([1, 2], targets=["up", "down"])
    assert_allclose(table[["value", "bse"]], [[value(np.ones(len(arm))), se]], rtol=1e-5)


def test_labelled_directions_are_matched_by_name():
    res = model(experiment(), "y3 ~ 1").fit(targets=TARGETS)
    frame, upper = pd.DataFrame({"down": [0], "up": [1]}), res.params["up", "upper"]
    for directions in (frame, frame.iloc[0]):
        for targets in (None, ["up", "down"]):
            assert_allclose(res.support_function(directions, targets=targets).value, upper)
    assert_allclose(res.support_function([1], targets="up").value, upper)
    with pytest.raises(CLPError, match="needs 9 columns"):
        res.support_function([1, 0])


def test_an_unbounded_direction_is_infinite():
    data, target = experiment(50), Target.varying(lambda rows: np.outer(rows.x**2, [1, 0]))
    with pytest.warns(CLPWarning, match="infinite"):
        res = CLP.from_signals(data[["weight"]], data[["x"]], design=Design([[1, -1]])).fit(
            "ols", targets=target
        )
    table = res.support_function([[-1], [1]], targets="target")
    assert_allclose(table.value, [-np.mean(data.x**2 * data.weight), np.inf])
