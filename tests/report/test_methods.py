"""The paragraph for a paper is true of its own fit, and cites what the bibliography holds."""

import inspect
import re
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clpmodels
from clpmodels import CLP, CLPError, CLPResults, Design, designs
from tests.report.samples import LABELS, crossed, experiment, fit, notes

BIBLIOGRAPHY = files("clpmodels").joinpath("references.bib").read_text("utf-8")


def keys(bibtex):
    return re.findall(r"^@\w+\{(\w+),", bibtex, re.MULTILINE)


def checked(res):
    """The text, once its citations are found to be those of the LaTeX and the BibTeX."""
    text, cited = res.methods(), re.findall(r"\\citet\{(\w+)\}", res.methods("latex"))
    assert sorted(set(cited)) == keys(res.references()) and set(cited) <= set(keys(BIBLIOGRAPHY))
    assert re.findall(r" \((\d{4})\)", text) == [key[-4:] for key in cited]
    assert not re.search(r"[\0\n{}]|\w=|\(s\)|  |\.\.", text) and text.endswith(".")
    return text


@pytest.fixture(scope="module")
def data():
    frame = experiment(lambda x, d: 0.5 + 0.3 * (2 * d - 1) * x + 0.05 * d, 400)
    rng = np.random.default_rng(1)
    return frame.assign(
        s=1 * (rng.random(400) < 0.6 + 0.2 * frame.d),
        t=frame.d * (rng.random(400) < 0.7),
        g=np.arange(400) // 2,
        site=np.arange(400) // 100,
        w=rng.uniform(1, 2, 400),
    )


def _pooled(design, formula="y ~ 1", **roles):
    roles = {"treatment": "d"} | roles
    return lambda data: CLP.from_formula(formula, data, design=design, **roles).fit()


_INSTRUMENT = {"treatment": "t", "instrument": "d"}
_SIGNALS = np.random.default_rng(0).normal([0, 1], 1, (50, 2))
_BUDGETS = {"d": [0, 0, 1, 1], "y": ["oa", "ob", "ao", "bo"], "n": [70, 30, 80, 20]}
_STATES = clpmodels.datasets.kline_tartari_shares()
_FLOWS = pd.DataFrame(
    [(s, z, round(4000 * _STATES.iloc[i, z])) for i, s in enumerate(_STATES.index) for z in (0, 1)],
    columns=["y", "d", "n"],
)
#: For each preset, a fit and words that must be in its paragraph.
PRESETS = {
    "balke_pearl": (_pooled("balke_pearl", **_INSTRUMENT), "Balke and Pearl (1997)"),
    "behaghel": (
        lambda data: _pooled("behaghel", selection="s", effort="calls")(
            data.assign(calls=1 + data["t"])
        ),
        "Behaghel",
    ),
    "chen_flores": (_pooled("chen_flores", selection="s", **_INSTRUMENT), "Chen and Flores (2015)"),
    "envelope": (
        lambda _: CLP.from_signals(_SIGNALS, design=designs.envelope(2)).fit(),
        "Khandamiryan and Semenova (2026)",
    ),
    "frechet_hoeffding": (_pooled("frechet_hoeffding"), "Heckman, Smith and Clements (1997)"),
    "heckman_pinto": (
        _pooled(designs.heckman_pinto([(0, 0), (0, 1)]), **_INSTRUMENT),
        "Heckman and Pinto (2018)",
    ),
    "horowitz_manski": (_pooled("horowitz_manski", selection="s"), "Horowitz and Manski (2000)"),
    "kitamura_stoye": (
        lambda _: _pooled(designs.kitamura_stoye([[1, 2], [2, 1]]), freq_weights="n")(_BUDGETS),
        "Kitamura and Stoye (2018)",
    ),
    "kline_tartari": (
        lambda _: _pooled(designs.kline_tartari("5x9"), freq_weights="n")(_FLOWS),
        "Kline and Tartari (2016), in the 5x9 system",
    ),
    "kling_liebman": (_pooled("kling_liebman", selection="s"), "Kling and Liebman (2004)"),
    "lee": (_pooled("lee", selection="s"), "Lee (2009)"),
    "luedtke_van_der_laan": (_pooled("luedtke_van_der_laan"), "Luedtke and van der Laan (2016)"),
    "manski": (_pooled(designs.manski(mtr="increasing")), "assumptions of Manski (1997)."),
    "marginal_sensitivity": (_pooled(designs.marginal_sensitivity(2)), "Dorn and Guo (2023)"),
    "mediation": (_pooled("mediation", "t + y ~ 1"), "Sachs et al. (2023)"),
    "missing_at_random": (_pooled("missing_at_random", selection="s"), "Rubin (1976)"),
    "robins": (_pooled("robins"), "point-identified"),
    "state_dependence": (_pooled("state_dependence", "s + y ~ 1", treatment=None), "Torgovitsky"),
    "survey_response": (_pooled("survey_response", selection="s", **_INSTRUMENT), "non-response"),
}


def test_every_preset_is_tried():
    returns = {name: inspect.get_annotations(getattr(designs, name)) for name in designs.__all__}
    assert set(PRESETS) == {name for name in returns if returns[name].get("return") is Design}


@pytest.mark.filterwarnings("ignore:The (lower|upper) bound of .* is its logical limit")
@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_without_covariates(name, data):
    make, words = PRESETS[name]
    text = checked(res := make(data))
    assert words in text and f"has {res.nobs:,} observations" in text
    assert "No covariates are used" in text and "first stage" not in text and "fold" not in text
    assert f"version {clpmodels.__version__} " in text and "Stoye (2020)" in text


def test_the_default_a_named_stage_and_the_pooled_fit(data, tmp_path):
    default = fit(data, stage="auto", targets=["harmed", "helped"], random_state=7)
    text, pooled = checked(default), (default.conf_int_details()["basis"] == "pooled").sum()
    for words in ("Breiman (1996)", "3 folds, over 5 random", "Chernozhukov et al. (2018)"):
        assert words in text
    assert "Chernozhukov, Lee and Rosen (2013); the former gave" in text and "seed 7." in text
    assert ("gave none of" in text) == ("gave none of" in notes(default)) == (pooled == 0)
    assert re.search(rf"Version: +{clpmodels.__version__} +Seed: +7\n", str(default.summary()))
    default.save(tmp_path / "saved")
    assert CLPResults.load(tmp_path / "saved").methods() == text

    named = checked(fit(data, stage="ols", folds=4))
    assert "by least squares. It is cross-fitted in 4 folds." in named
    assert "Ji, Lei and Spector (2023)" in named and "does not invalidate" in named
    assert not re.search("Breiman|precision correction|splits", named)
    assert not re.search("Breiman|fold|Spector", checked(default.pooled))
    assert "each of 2 learners" in checked(fit(data, stage=["ols", "logit"], targets="harmed"))


def test_the_sampling(data):
    roles = {"groups": "g", "strata": "site", "weights": "w"}
    res = fit(data.assign(d=data.g % 2, x=data.x.mask(data.index < 2)), stage="ols", model=roles)
    text = checked(res)
    assert "398 observations in 199 clusters" in text and "in 4 strata" in text
    assert "We dropped 2 of 400 rows" in text and "sampling weights" in text
    assert "whole clusters" in text and "clustering and assignment within strata" in text
    part = checked(fit(data, stage="ols").by("site")[2])
    assert "100 observations" in part and "subgroup in which 'site' is 2" in part


def test_a_subgroup_keeps_its_label_and_says_what_it_shares(data):
    frame = data.assign(city=np.where(data.site < 2, "St. Louis", "Rome"))
    text = checked(fit(frame, stage="cells", targets="harmed").by("city")["St. Louis"])
    assert "in which 'city' is 'St. Louis'. The propensity score is that of the whole" in text
    one = fit(frame, "y ~ 1", model={"strata": "site"}, targets="harmed").by("site")[2]
    assert "1 strata" not in checked(one)


def test_a_subgroup_whose_rates_go_clearly_the_other_way(data):
    seen = data.w - 1 < np.where(data.site == 0, 0.9 - 0.6 * data.d, 0.3 + 0.6 * data.d)
    res = fit(data, design=designs.lee(monotone="auto"), stage="ols", model={"selection": seen})
    with warnings.catch_warnings(action="ignore"):
        text = res.by("site")[0].methods()
    assert "cover under both" in text and "within noise" not in text


def test_cells_that_only_add_precision_and_learners_that_do_not_compete(data):
    def text(stage):
        return checked(fit(data, "noise ~ x", "kling_liebman", stage, {"selection": "s"}))

    assert "only add precision" in text("cells") and "cells' own bounds" not in text("cells")
    assert "compete" not in text(["ols", "ridge"])


def test_smoothing_and_an_arm_in_which_all_were_tracked(data):
    assert "inverse temperature of 50" in checked(fit(data, smoothing=50, targets="harmed"))
    tracked = (data.s == 0) & ((data.d == 1) | (data.w < 1.5))
    roles = {"selection": (data.s == 1) | (tracked & (data.x > 0)), "tracked": tracked}
    late = np.sum((data.s == 0) & (data.d == 0))
    assert f"Of {late} in arm 0 who" in checked(fit(data, "y ~ 1", "horowitz_manski", model=roles))


def test_validity_is_claimed_only_where_it_holds(data):
    estimated = fit(data, stage="ols", model={"propensity": "logit"})
    assert "estimated from 1 covariate by a logit" in checked(estimated)
    assert "adjusted for the covariates" in checked(estimated.pooled)
    varying = fit(data, "y ~ x", designs.lee(monotone="conditional"), "ols", {"selection": "s"})
    assert "Semenova (2025)" in checked(varying)
    in_sample = fit(data, stage="ols", folds=1)
    assert "are not valid" in checked(in_sample) and "cross-fitted" not in in_sample.methods()
    for res in (estimated, varying, in_sample):
        assert "does not invalidate" not in res.methods()
    assert "rejects the assumptions" in checked(crossed()) and "cross" in crossed().methods()


@pytest.mark.parametrize(("rows", "few"), [(400, False), (24, True)])
def test_only_corrections_that_moved_a_limit_are_named(data, rows, few):
    frame = data.assign(y=data.noise).head(rows)
    res = fit(frame, "y ~ 1", "robins", targets="ate")
    assert ("Student" in " ".join(res.conf_int_details()["corrections"])) == few
    assert ("Bell and McCaffrey (2002)" in checked(res)) == ("Student" in notes(res)) == few
    assert "Fieller" not in res.methods() and "Stoye (2020)" in notes(res)
    assert "Student" not in res.summary(method="imbens-manski").extra_txt


def test_a_quantile_and_a_ratio_cite_their_own_methods(data):
    design = designs.lee(quantiles=0.5)
    text = checked(fit(data, "noise ~ 1", design, model={"selection": "s"}))
    assert re.search(r"'qte\[0.5\]', inversion[^;]*Woodruff \(1952\)", text)
    assert "Fieller (1954)" in text and "Anderson" not in text


def test_labels_are_neither_latex_nor_citations(labelled):
    renamed = labelled.evaluate({"{lee2009} \0lee2009\0": LABELS[0], LABELS[4]: LABELS[4]})
    latex = renamed.methods("latex")
    assert "lee2009" not in renamed.references() and r"\undefined" not in latex
    assert not re.search(r"(?<!\\)[%#&_]", latex)
    with pytest.raises(CLPError, match="format='html' is unknown"):
        labelled.methods("html")


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
def test_a_file_of_an_earlier_release_says_so():
    res = CLPResults.load(Path(__file__).parents[1] / "fixtures" / "v1" / "5x9.clp")
    assert "version 0.1.0 of" in checked(res) and "Version 0.1.0 made the fit" in notes(res)


def test_each_entry_has_an_author_a_title_a_year_and_a_source():
    for entry in BIBLIOGRAPHY.strip().split("\n\n"):
        fields = dict(re.findall(r"^  (\w+) = \{(.+)\},$", entry, re.MULTILINE))
        assert {"author", "title"} < set(fields) and fields["year"] == keys(entry)[0][-4:]
        assert "journal" in fields or "howpublished" in fields
