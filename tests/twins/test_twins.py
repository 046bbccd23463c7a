"""The truth lies within the bounds when everyone is in every arm, wherever features meet.

This is a quick share of the cases. `benchmarks/twins.py` runs more, or one by its seed.
"""

import inspect

import pytest

from clpmodels import CLPResults, Design, designs
from tests.twins.case import ROUND, TURNS, case_of, design_of
from tests.twins.check import check
from tests.twins.draw import KINDS
from tests.twins.unserved import UNSERVED, is_refused

SEEDS = range(6 * len(ROUND))


@pytest.mark.parametrize("design", [design.__name__ for design in TURNS])
def test_the_bounds_hold_the_truth(design):
    verdicts = [check(seed) for seed in SEEDS if design_of(seed) == design]
    failed = [str(verdict) for verdict in verdicts if verdict.faults]
    assert not failed, "\n".join(failed)


@pytest.mark.parametrize(
    "seed",
    [11050, 15675, 16623],
    ids=["a restriction that says nothing", "a varying target in cells", "a ratio in cells"],
)
def test_rare_combinations(seed):
    assert not (verdict := check(seed)).faults, str(verdict)


def test_every_preset_has_a_population():
    returns = {name: inspect.signature(getattr(designs, name)) for name in designs.__all__}
    presets = {name for name, s in returns.items() if s.return_annotation in (Design, "Design")}
    helpers = {"kitamura_stoye_patches", "kline_tartari_gains", "kline_tartari_states"}
    assert presets == set(designs.__all__) - helpers
    assert {design.__name__ for design in TURNS} == presets | {"from_restrictions", "from_dag"}


def test_the_quick_share_meets_every_feature():
    cases = [case_of(seed) for seed in SEEDS]
    assert {case.draw.kind for case in cases} >= set(KINDS)
    assert {case.draw.decade for case in cases} == set(range(-6, 10))
    assert set().union(*(case.features for case in cases)) >= {
        "covariate",
        "first stage: cells",
        "freq_weights",
        "numbers in an object",
        "ratio",
        "restrict",
        "sensitivity",
        "several arms",
        "strata",
        "tracked",
        "weights",
    }


def test_bounds_that_are_a_little_too_narrow_are_caught(monkeypatch):
    right = CLPResults.bounds.fget

    def narrowed(results):
        bounds = right(results).clip(-1e300, 1e300)
        return bounds.assign(upper=bounds["upper"] - 1e-3 * (bounds["upper"] - bounds["lower"]))

    monkeypatch.setattr(CLPResults, "bounds", property(narrowed))
    verdicts = (check(seed) for seed in SEEDS)
    assert any(kind == "truth outside" for verdict in verdicts for kind, _ in verdict.faults)


@pytest.mark.parametrize("name", UNSERVED)
def test_what_is_not_served_is_refused(name):
    assert is_refused(name, 0)


def test_a_closed_form_and_the_trimming_of_compliers_serve_one_fit():
    verdict = check(39672)
    assert design_of(39672) == "chen_flores" and not verdict.faults, str(verdict)
