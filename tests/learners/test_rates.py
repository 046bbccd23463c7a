"""Predicted selection rates are kept inside the cone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clpmodels.learners.rates import ENOUGH, INSIDE, Rates
from clpmodels.learners.training import Training
from clpmodels.outcomes.order import Order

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
    train = lee([32, 32, 36], [15, 45, 40])
    (moved,) = Rates(train).inside(train.shares()[None])
    se = np.sqrt((0.36 * 0.64 + 0.4 * 0.6) / 100)
    assert moved[2] - moved[5] == pytest.approx(INSIDE * se / 2)
    assert_allclose([moved[:3].sum(), moved[0] / moved[1], moved[3] / moved[4]], [1, 1, 1 / 3])


def test_a_row_keeps_its_law_and_moves_only_if_it_is_near_the_edge():
    rates = Rates(lee([2500, 2500, 5000], [4000, 4000, 2000]))
    rows = np.array([[0.1, 0.3, 0.6, 0.5, 0.2, 0.3], [0.2, 0.6, 0.2, 0.5, 0.1, 0.4]])
    inside = rates.inside(rows)
    assert_allclose(inside[0], rows[0], atol=1e-8)
    assert inside[1, 2] - inside[1, 5] == pytest.approx(ENOUGH * np.sqrt(0.41e-4))
    assert_allclose(inside[:, [0, 3]] / inside[:, [1, 4]], rows[:, [0, 3]] / rows[:, [1, 4]])
