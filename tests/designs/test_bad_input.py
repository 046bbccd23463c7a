"""Presets refuse what they cannot build, and say why."""

import numpy as np
import pandas as pd
import pytest

import clpmodels
from clpmodels import CLPError, designs

HUGE = range(10**9)

REFUSED = [
    (lambda: designs.frechet_hoeffding(range(129)), "16,641 types and 258 rows.*bins="),
    (lambda: designs.frechet_hoeffding(HUGE, True, n_arms=10**9), "over 1e100 types"),
    (lambda: designs.frechet_hoeffding(n_arms=1), "two or more"),
    (lambda: designs.lee(range(128)), "16,513 types and 258 rows"),
    (lambda: designs.lee(HUGE), "too large"),
    (lambda: designs.lee(bins=np.arange(10**6)), "too large"),
    (lambda: designs.lee(monotone="up"), "'increasing'"),
    (lambda: designs.lee(["low", "middle", "high"]), "not numbers"),
    (lambda: designs.lee(["low", "unselected"]), "unseen outcome"),
    (lambda: designs.lee().bounds(pd.DataFrame(np.ones((3, 1)), [0, 1, "unselected"])), "arms"),
    (lambda: designs.balke_pearl(bins=65), "16,900 types and 260 rows"),
    (lambda: designs.balke_pearl(n_arms=10**9), "too large"),
    (lambda: designs.balke_pearl(True, n_arms=10**9), "too large"),
    (lambda: designs.survey_response(bins=63), "254,016 types"),
    (lambda: designs.survey_response("decreasing"), "Reverse"),
    (lambda: designs.heckman_pinto([(d, d) for d in range(50_000)]), "too large"),
    (lambda: designs.heckman_pinto([]), "one or more"),
    (lambda: designs.heckman_pinto([(0, 1), (0, 1, 1)]), "each a tuple"),
    (lambda: designs.heckman_pinto([0, 1]), "each a tuple"),
    (lambda: designs.heckman_pinto({"a": (0, 1), "b": (0, 1)}), "twice"),
    (lambda: designs.luedtke_van_der_laan(n_arms=40), "too large"),
    (lambda: designs.robins(n_arms=10**9), "too large"),
    (lambda: designs.envelope(10**9), "too large"),
    (lambda: designs.envelope(2.5), "whole number"),
    (lambda: designs.kline_tartari("6x6"), "'5x9'"),
]


@pytest.mark.parametrize("build, message", REFUSED)
def test_refused(build, message):
    with pytest.raises(CLPError, match=message):
        build()


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(2, size=400) for name in ("z", "d", "y", "s")}
    return pd.DataFrame({**columns, "three": rng.integers(3, size=400), "x": rng.random(400)})


@pytest.mark.parametrize(
    "design, outcome, roles, message",
    [
        (designs.balke_pearl(), "y", {"treatment": "x"}, "too large"),
        (designs.heckman_pinto([(0, 1), (1, 1)]), "y", {"instrument": "three"}, "arms"),
        (designs.heckman_pinto([(0, 1), (1, 1)]), "y", {}, "no type"),
        (designs.survey_response(), "y", {"treatment": "three", "selection": "s"}, "binary"),
    ],
)
def test_refused_for_the_data(data, design, outcome, roles, message):
    roles = {"treatment": "d", "instrument": "z", **roles}
    with pytest.raises(CLPError, match=message):
        clpmodels.CLP.from_formula(f"{outcome} ~ 1", data, design=design, **roles)


def test_heckman_pinto_names_its_treatments(data):
    data["d"] = data["z"] * data["d"]
    named = data.assign(d=data["d"].map({0: "stay", 1: "move"}))
    tables = [
        clpmodels.CLP.from_formula(
            "y ~ 1", frame, treatment="d", instrument="z", design=designs.heckman_pinto(responses)
        )
        .fit()
        .bounds
        for frame, responses in [
            (data, [(0, 0), (0, 1)]),
            (named, [("stay", "stay"), ("stay", "move")]),
        ]
    ]
    np.testing.assert_allclose(*tables)
    assert "mean[move|stay,move]" in tables[1].index
