"""A user's function gives valid bounds however it is written, and wherever it keeps its numbers."""

import bisect
import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLPError, CLPResults, Target, designs
from clpmodels.results import record_of
from tests.numeric.cases import assert_holds, model, twins

BEFORE = np.random.default_rng(3).uniform(1, 100, 120)
AFTER = BEFORE + 4.25
BAND, EDGES = SimpleNamespace(low=4.2, high=4.3), np.array([4.2, 4.3])
SETTINGS = {"gain": {"band": [4.2, 4.3]}}


class Within:
    def __init__(self, low, high):
        self.ends = low, high

    def __call__(self, a, b):
        return self.ends[0] < b - a < self.ends[1]


def enclosed(check):
    return lambda a, b: check(a, b)


def guarded(a, b):
    try:
        return 4.2 < float(b) - float(a) < 4.3
    except Exception:
        return False


TRACED = {
    "attributes": lambda a, b: BAND.low < b - a < BAND.high,
    "dict": lambda a, b: SETTINGS["gain"]["band"][0] < b - a < SETTINGS["gain"]["band"][1],
    "array": lambda a, b: (EDGES[0] < b - a) & (b - a < EDGES[1]),
    "object": Within(4.2, 4.3),
    "closure": enclosed(Within(4.2, 4.3)),
    "partial": partial(lambda ends, a, b: ends[0] < b - a < ends[1], EDGES),
    "numpy": lambda a, b: np.where(np.abs(b - a - EDGES.mean()) < 0.05, 1, 0),
    "search": lambda a, b: np.searchsorted(EDGES, b - a) == bisect.bisect(EDGES, b - a) == 1,
    "isinstance": lambda a, b: isinstance(a, float) and BAND.low < b - a < BAND.high,
    "ratio": lambda a, b: (b - 4.2) / a > 1 and (b - 4.3) / a < 1,
}
UNTRACED = {
    "math": lambda a, b: math.isclose(b - a, 4.25),
    "round": lambda a, b: round(b - a, 2) in {4.25},
    "curve": lambda a, b: np.log((b - a - 4.25) ** 2 + 1e-9) < -6,
    "guarded": guarded,
}


def fitted(function, bins=None, unit=1.0):
    design = designs.frechet_hoeffding(bins=bins)
    return model(twins(BEFORE * unit, AFTER * unit), design).fit(targets=Target(function))


@pytest.mark.parametrize("bins", [None, 7])
@pytest.mark.parametrize("name", [*TRACED, *UNTRACED])
def test_a_narrow_band_holds_everyone(name, bins, monkeypatch):
    monkeypatch.setattr("clpmodels.problem.support.KNOTS", 12)
    res = fitted((TRACED | UNTRACED)[name], bins)
    assert_allclose(res.bounds, [[0, 1]], atol=1e-9)
    assert ("traced" in res.summary().as_text()) == (name in UNTRACED)


def test_a_hidden_threshold_gets_makarovs_bounds():
    gaps = [np.mean(cut > BEFORE + 10) - np.mean(cut >= AFTER) for cut in np.r_[AFTER, BEFORE + 10]]
    setting = SimpleNamespace(gain=10)
    found = fitted(lambda a, b: b - a > setting.gain).bounds.upper
    assert_allclose(found, 1 + min(gaps))


@pytest.mark.parametrize("bins", [None, 5])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_do_not_matter(bins, unit):
    def kinked(a, b, unit):
        return min(abs(b - a - 3 * unit), 20 * unit) * (a > 30 * unit)

    plain, scaled = (fitted(partial(kinked, unit=u), bins, u).bounds / u for u in (1, unit))
    assert_allclose(scaled, plain, rtol=1e-7, atol=1e-9)
    assert_holds(plain, np.mean([kinked(*pair, 1) for pair in zip(BEFORE, AFTER, strict=True)]))


@pytest.mark.parametrize(
    "target",
    [
        Target(lambda a, b: abs(b - a) < 1),
        Target(lambda a, b: (b > a) & (a <= 40), per=lambda a, b: a <= 40),
        Target(lambda a, b: b > 1.1 * a and b > 50, per=lambda a, b: b > 50),
        Target(lambda a, b: math.floor(a / 10) == math.floor(b / 10)),
    ],
)
def test_a_share_lies_between_zero_and_one(target, monkeypatch):
    monkeypatch.setattr("clpmodels.problem.support.KNOTS", 12)
    res = model(twins(BEFORE, AFTER)).fit(targets=target)
    assert record_of(res).objective("target").limits == (0, 1)
    assert 0 <= res.conf_int().iloc[0, 0] <= res.conf_int().iloc[0, 1] <= 1


def test_a_ratio_of_shares_may_pass_one():
    target = Target(lambda a, b: b > a, per=lambda a, b: a <= 40)
    assert_holds(model(twins(BEFORE, AFTER)).fit(targets=target).bounds, 1 / np.mean(BEFORE <= 40))


def test_linear_bins_refuse_a_narrow_band():
    data = twins(BEFORE, AFTER).assign(d=lambda d: d["z"])
    design = designs.balke_pearl(bins=4, binned="linear")
    for band in (TRACED["object"], UNTRACED["math"]):
        with pytest.raises(CLPError, match="not linear"):
            target = Target(lambda d, y, band=band: band(*y))
            model(data, design, treatment="d", instrument="z").fit(targets=target)


def test_growth_within_a_band_of_an_infinite_bin():
    design = designs.frechet_hoeffding(bins=[0, 50, np.inf])
    inside = Target(lambda a, b: a * TRACED["object"](a, b))
    with pytest.warns(match="infinite"):
        assert design.bounds([[1, 1], [1, 1]], inside).upper.item() == np.inf


def test_saved_results_check_the_same_values(tmp_path):
    res = fitted(UNTRACED["math"], 7)
    res.save(tmp_path / "fit.clp")
    again = CLPResults.load(tmp_path / "fit.clp").evaluate(Target(UNTRACED["math"]))
    assert_allclose(again.bounds, res.bounds)
