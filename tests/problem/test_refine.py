import numpy as np
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLPError, Design, Target, designs

TYPES = [("off", "off"), ("off", "on"), ("on", "on")]
COARSE = Design.from_types(TYPES).with_targets(
    {"joined": Target({("off", "on"): 1}, per=lambda a, b: a == "off")}
)
SPLIT = {"on": ["part", "full"]}


def test_each_type_becomes_a_block():
    fine = COARSE.refine(SPLIT)
    assert fine.states == ["off", "part", "full"]
    assert len(fine.types) == 7 and ("part", "full") in fine.types
    assert_allclose(fine.bounds([[8, 4], [1, 1], [1, 5]]), COARSE.bounds([[8, 4], [2, 6]]))


def test_stayers_keep_their_finer_state_only_if_asked():
    fine = COARSE.refine(SPLIT, stayers=["on"])
    assert len(fine.types) == 5 and ("part", "full") not in fine.types


def test_a_system_of_differences_stays_one():
    fine = designs.kline_tartari("5x9").refine({"2n": ["b6n", "b7n", "b8n"]})
    assert fine.A.shape == (7, 13) and set(np.unique(fine.A)) == {-1, 0, 1}


@pytest.mark.parametrize(
    "design, splits, message",
    [
        (COARSE, {"of": ["a"]}, "no state 'of'"),
        (COARSE, {"on": "ab"}, "list"),
        (COARSE, {"on": ["off", "b"]}, "named twice"),
        (COARSE, {"on": range(500)}, "too large"),
        (designs.balke_pearl(), {(0, 0): ["a", "b"]}, "tuples of its states"),
    ],
)
def test_bad_splits(design, splits, message):
    with pytest.raises(CLPError, match=message):
        design.refine(splits)
