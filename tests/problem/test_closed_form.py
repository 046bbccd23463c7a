import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLPError, Design, Target, datasets, designs
from tests.designs import population
from tests.designs.cases import iv_path, iv_types


def value(term, design, b):
    """Evaluate a formula from its text alone."""
    shares = {
        f"P({','.join(map(str, s)) if isinstance(s, tuple) else s}|{z})": share
        for (z, s), share in zip(design.rows, b, strict=True)
    }
    total = 0.0
    for sign, factor, symbol in re.findall(r"([+-]?) ?([\d./]*) ?(P\(.*?\))?", term):
        if factor or symbol:
            top, _, bottom = (factor or "1").partition("/")
            total += float(sign + top) / float(bottom or 1) * shares.get(symbol, 1.0)
    return total


def test_balke_pearl_has_eight_terms_at_each_end():
    design, types, rng = designs.balke_pearl(), iv_types(2, 2, [0, 1]), np.random.default_rng(0)
    form = design.closed_form("ate")
    assert (len(set(form.lower)), len(set(form.upper)), form.denominator) == (8, 8, None)
    A, q = population.matrix(types, design.rows, iv_path), [y[1] - y[0] for _, y in types]
    for _ in range(40):
        b = A @ rng.dirichlet(np.full(16, 0.2))
        lower = max(value(term, design, b) for term in form.lower)
        upper = min(value(term, design, b) for term in form.upper)
        assert_allclose([lower, upper], population.bounds(A, b, q), atol=1e-6)


def test_the_text_of_every_jobs_first_formula():
    design, shares = designs.kline_tartari(), datasets.kline_tartari_shares()
    b = (shares / shares.sum()).to_numpy().T.ravel()
    for name, ends in design.bounds(shares).iterrows():
        form = design.closed_form(name)
        lower = max(value(term, design, b) for term in form.lower)
        upper = min(value(term, design, b) for term in form.upper)
        assert_allclose(
            np.divide([lower, upper], value(form.denominator, design, b)), ends, atol=1e-9
        )


def test_latex_escapes_labels():
    latex = (
        Design.from_restrictions(["50%", "a_b"], lambda a, b: True).closed_form("50%->a_b").latex
    )
    assert r"50\%" in latex and r"\max" in latex and latex.count("{") == latex.count("}")


def test_an_unbounded_end_has_no_terms():
    form = Design([[1, -1]]).closed_form("0")
    assert form.upper == () and "upper = inf" in form.text
    assert form.evaluate([0.5]) == (pytest.approx(0.5), np.inf)


def test_a_point_has_the_same_formula_at_both_ends():
    form = designs.envelope(3).closed_form("min")
    assert form.lower == form.upper == ("b[0]", "b[1]", "b[2]")
    assert_allclose(form.evaluate([3, -1, 2]), [-1, -1])


def test_no_formula_for_an_unidentified_denominator():
    with pytest.raises(CLPError, match="not identified"):
        designs.frechet_hoeffding().closed_form(Target({(0, 1): 1}, per=lambda a, b: a != b))


def test_a_variance_is_not_passed_off_as_a_mean_square():
    with pytest.raises(CLPError, match="variance is not linear"):
        designs.frechet_hoeffding().closed_form("variance")
