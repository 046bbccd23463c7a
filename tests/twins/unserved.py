"""Combinations that the manual says are not served. Each must raise a `CLPError`."""

import warnings
from itertools import count

from clpmodels import CLP, CLPError, CLPWarning, Target, designs
from tests.twins.case import case_of, design_of


def _fit(case, design=None, targets=None):
    formula, design = f"{case.population.left} ~ 1", design or case.design
    return CLP.from_formula(formula, case.data, design=design, **case.roles).fit(targets=targets)


def _on(*names, kind=None):
    """The first plain case from a seed on, of one of these designs."""

    def find(start):
        for case in (case_of(seed) for seed in count(start) if design_of(seed) in names):
            two = "several arms" not in case.features and "several treatments" not in case.features
            if two and case.draw.kind == (kind or case.draw.kind) and not case.stage:
                return case

    return find


def _quantiles(case):
    return _fit(case, designs.lee(quantiles=[0.5]), "qte[0.5]")


def _varies_within_a_bin(case):
    cut = case.data["y"].median()
    target = Target(lambda a, b: (b > a) & (a <= cut), lambda a, b: a <= cut)
    edges = [case.data["y"].min(), case.data["y"].quantile(0.9), case.data["y"].max()]
    return _fit(case, designs.frechet_hoeffding(bins=edges), target)


_WAGES = _on("frechet_hoeffding", kind="continuous")
#: Each finds a case, and then asks it for what cannot be given.
UNSERVED = {
    "frechet_hoeffding with linear bins": (
        _WAGES,
        lambda case: _fit(case, designs.frechet_hoeffding(bins=3, binned="linear")),
    ),
    "a denominator that varies within a bin": (_WAGES, _varies_within_a_bin),
    "luedtke_van_der_laan on a numeric outcome": (
        _WAGES,
        lambda case: _fit(case, designs.luedtke_van_der_laan()),
    ),
    "sensitivity with no forbidden types": (
        _on("frechet_hoeffding", kind="ordinal"),
        lambda case: _fit(case, designs.frechet_hoeffding(), "ate").sensitivity("ate"),
    ),
    "a curved function on linear bins": (
        _on("balke_pearl", kind="continuous"),
        lambda case: _fit(
            case, designs.balke_pearl(bins=3, binned="linear"), Target(lambda d, y: y[1] ** 2)
        ),
    ),
    "restrict on a target that depends on the arms' sizes": (
        _on("balke_pearl", kind="binary"),
        lambda case: _fit(case, designs.balke_pearl().restrict("att", at_least=0)),
    ),
    "restrict with no types": (
        _on("manski", "marginal_sensitivity"),
        lambda case: _fit(case, case.design.restrict("ate", at_least=0)),
    ),
    "sensitivity of a quantile effect": (
        _on("lee", kind="ordinal"),
        lambda case: _quantiles(case).sensitivity("qte[0.5]"),
    ),
}


def is_refused(name, seed):
    find, ask = UNSERVED[name]
    case = find(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CLPWarning)
        try:
            ask(case)
        except CLPError:
            return True
    return False
