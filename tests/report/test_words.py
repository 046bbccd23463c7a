"""What a summary says of its design, and how formulas and values read in messages."""

import inspect

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLPWarning, Design, designs
from clpmodels.exceptions import listing
from clpmodels.problem.design import problem_of
from tests.report.samples import experiment, fit, notes

ARGUMENTS = {
    "envelope": [2],
    "heckman_pinto": [[(0, 0), (0, 1)]],
    "kitamura_stoye": [[[1, 2], [2, 1]]],
}
PRESETS = [
    name
    for name in designs.__all__
    if inspect.get_annotations(getattr(designs, name)).get("return") is Design
]


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_states_its_assumptions(name):
    design = getattr(designs, name)(*ARGUMENTS.get(name, []))
    assert problem_of(design).structure.assumptions


def test_a_refined_design_keeps_them():
    refined = designs.kline_tartari().refine({"2n": ["a", "b"]})
    assert "revealed preference" in problem_of(refined).structure.assumptions[0]


def test_the_summary_says_which_way_monotonicity_runs_and_how_arms_are_assigned():
    data = experiment(lambda x, d: 0.5, n=300).assign(site=lambda f: f.index % 3)

    def said(design, **model):
        return notes(fit(data, "y ~ 1", design, model=model)).splitlines()[1]

    up, down = (designs.frechet_hoeffding(monotone=way) for way in ("increasing", "decreasing"))
    assert "nobody's outcome is worse in a later arm" in said(up)
    assert "nobody's outcome is better in a later arm" in said(down)
    assert "same chances for all" in said(up)
    assert "within strata" in said(up, strata="site")
    assert "chances given" in said(up, propensity=0.5)
    assert "one of the design's 3 types" in said(Design.from_types([(0, 0), (0, 1), (1, 1)]))


def test_a_formula_in_a_message_is_rounded_and_explained():
    low, high = float(np.float32(5.880533)), 7.123456789
    shares = pd.DataFrame([[0.2, 0.6], [0.8, 0.4]], [low, high])
    with pytest.warns(
        CLPWarning, match=r"P\((5.881|7.123)\|0\).*P\(s\|z\) is the share in state s"
    ):
        designs.frechet_hoeffding(monotone=True).bounds(shares, "ate")
    form = designs.frechet_hoeffding([1.00000012, 1.00000034]).closed_form("harmed")
    assert form.upper == ("P(1.0000001|1)", "P(1.0000003|0)")
    assert str(form).startswith(form.text) and "P(s|z) is" in str(form)


def test_lists_are_rounded_unless_the_last_digits_matter():
    assert listing([(1, 5.880533218383789), 123456.789012, "a"]) == "(1, 5.8805), 123456.79, 'a'"
    assert listing([0.1 + 0.2]) == "0.30000000000000004"
    assert listing([1.2345611, 1.2345612]) == "1.2345611, 1.2345612"
