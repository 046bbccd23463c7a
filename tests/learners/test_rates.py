"""Guides that keep selection rates inside the cone, and the held-out limits that pick one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPResults
from clpmodels.learners import law
from clpmodels.learners.rates import ENOUGH, INSIDE, Rates
from clpmodels.learners.selection import Scores, Trial
from clpmodels.learners.training import Training
from clpmodels.outcomes.order import Order
from clpmodels.results import record_of
from clpmodels.sample.weights import Weights

#: Lee's types, in cells that are low, high and unseen in each arm.
PATHS = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]


def lee(control, treated):
    """A training set with these counts in each arm's cells."""
    cell = np.repeat(np.arange(6), [*control, *treated])
    types = np.transpose([np.append(np.eye(3)[a], np.eye(3)[b]) for a, b in PATHS])
    ones, order = np.ones(len(cell)), Order(np.zeros(6, int), np.tile([0.0, 1.0, np.nan], 2))
    units = (ones[:, None], cell // 3, np.eye(6)[cell], ones, ones, np.arange(len(cell)), ones / 2)
    return Training(*units, np.arange(6) // 3, True, types, 0, order=order)


def test_pooled_rates_outside_the_cone_are_moved_inside():
    anchor = Rates(lee([32, 32, 36], [15, 45, 40])).anchor
    se = np.sqrt((0.36 * 0.64 + 0.4 * 0.6) / 100)
    assert anchor[2] - anchor[5] == pytest.approx(INSIDE * se)
    assert_allclose([anchor[:3].sum(), anchor[0] / anchor[1], anchor[3] / anchor[4]], [1, 1, 1 / 3])


def test_a_row_keeps_its_law_and_moves_only_if_it_is_near_the_edge():
    rates = Rates(lee([2500, 2500, 5000], [4000, 4000, 2000]))
    rows = np.array([[0.1, 0.3, 0.6, 0.5, 0.2, 0.3], [0.2, 0.6, 0.2, 0.5, 0.1, 0.4]])
    inside, pooled = rates.inside(rows), rates.pooled(rows)
    assert_allclose(inside[0], rows[0], atol=1e-8)
    assert inside[1, 2] - inside[1, 5] == pytest.approx(ENOUGH * np.sqrt(0.41e-4))
    assert_allclose(pooled[:, [2, 5]], [[0.5, 0.2]] * 2, atol=1e-3)
    for guide in inside, pooled:
        assert_allclose(guide[:, [0, 3]] / guide[:, [1, 4]], rows[:, [0, 3]] / rows[:, [1, 4]])


def test_a_narrower_bound_loses_if_its_error_is_much_larger():
    noise = np.tile([-1.0, 1.0], 200)
    terms = np.array([[1 + noise, 0.95 + 4 * noise]])
    scores = Scores([np.ones(2)], terms, Weights(np.ones(400), np.ones(400), None))
    assert_allclose(scores.limits(0.0), [[1, 0.95]])
    assert_allclose(scores.limits(1.645), [[1 + 1.645 / 20, 0.95 + 4 * 1.645 / 20]])
    assert_allclose(scores.apart(0, 1), [3 / 20])


def test_an_end_that_covariates_cannot_help_drops_them_alone(tmp_path, monkeypatch):
    # The learner knows the level, which narrows the upper end, and makes up who is harmed.
    def predict(exog):
        success = 0.5 + 0.35 * np.sign(exog[:, :1]) + 0.01 * np.sign(exog[:, 1:]) * [-1, 1]
        return np.dstack([1 - success, success]).reshape(-1, 4)

    def candidate(train, exog):
        return {"made up": Trial(predict(exog), predict(train.exog))}

    monkeypatch.setattr(law, "adaptive", candidate)
    rng, formula, z = np.random.default_rng(1), "y ~ x0 + x1", np.arange(900) % 2
    data = pd.DataFrame(rng.standard_normal((900, 2))).add_prefix("x").assign(z=z)
    data["y"] = (rng.random(900) < 0.4 + 0.35 * np.sign(data["x0"]) + 0.2 * z) * 1
    model = CLP.from_formula(formula, data, treatment="z", design="frechet_hoeffding")
    res = model.fit(targets="harmed", repeats=1)
    record = record_of(res)
    (split,), q = record.fit.splits, record.objective("harmed").oriented("lower")[1]
    assert split.anchored_in(q)
    for number in split.anchored_in(q):
        lower, upper = (res.duals("harmed", s).iloc[split.blocks[number]] for s in res.bounds)
        assert len(lower.drop_duplicates()) == 1 < len(upper.drop_duplicates())
    res.save(tmp_path / "fit.clp")
    assert_allclose(CLPResults.load(tmp_path / "fit.clp").evaluate("harmed").params, res.params)
