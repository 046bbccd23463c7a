import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from clpmodels import CLPError, Target, __version__, designs
from clpmodels.words import numbers, percent
from tests.report.samples import crossed, experiment, fit, notes, printed, sheet, widest


def header(results, **options):
    return dict(row for row in sheet(results.summary(**options)) if len(row) == 2)


@pytest.mark.parametrize(("alpha", "method"), [(0.05, "auto"), (0.1, "set"), (0.025, "uniform")])
def test_rows_hold_the_results_own_numbers(jobs, alpha, method):
    summary, limits = jobs.summary(alpha, method), jobs.conf_int(alpha, method)
    exact = {row[0]: row[1:] for row in sheet(summary) if len(row) == 9}
    for name in jobs.bounds.index:
        row = [*jobs.bounds.loc[name], *jobs.bse[name], *limits.loc[name]]
        row += list(jobs.pooled.bounds.loc[name])
        assert printed(summary, name) == [f"{value:.4f}" for value in row]
        assert exact[name] == row
    assert f"{100 - 100 * alpha:g}% interval" in summary.as_text()


def test_it_is_a_statsmodels_summary(jobs):
    summary = jobs.summary()
    assert isinstance(summary, Summary)
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    assert summary.tables[1].data[1][:2] == ["0n->1r", f"{jobs.bounds.iloc[0, 0]:.4f}"]
    assert str(summary) == repr(summary) == str(pickle.loads(pickle.dumps(summary)))
    summary.tables.append(SimpleTable([["mine", 7]]))
    summary.add_extra_txt(["My own note."])
    for text in (summary.as_text(), summary.as_html(), summary.as_csv(), summary.as_latex()):
        assert "mine" in text and "My own note." in text


def test_header(jobs):
    assert header(jobs, method="stoye") == {
        "Design": "Kline-Tartari (sharp)",
        "Outcome": "state",
        "Arms": "0, 1",
        "No. Observations": 2400,
        "No. Clusters": 1200,
        "No. Covariates": 2,
        "Version": __version__,
        "First stage": "logit",
        "Folds x repeats": "5 x 1",
        "Signal": "aipw",
        "Propensity": "arm shares",
        "Smoothing": "none",
        "Interval": "stoye",
        "Seed": "0",
        "Scale": "conditional (pi)",
    }
    assert header(jobs.rescale("beta"))["Scale"] == "joint (beta)"
    other = fit(experiment(lambda x, d: 0.4), folds=3, repeats=2, smoothing=20.0, signal="ipw")
    shown = header(other)
    assert (shown["Folds x repeats"], shown["Smoothing"], shown["Signal"]) == (
        "3 x 2",
        "20.0",
        "ipw",
    )
    assert "Scale" not in shown


def test_a_pooled_fit_does_not_repeat_its_bounds(jobs):
    assert "Pooled" not in jobs.pooled.summary().as_text()
    assert len(printed(jobs.pooled.summary(), "0n->1r")) == 6
    assert header(jobs.pooled)["No. Covariates"] == 0


@pytest.mark.parametrize("scale", [1e-9, 1e4, 1e7, 1e120])
def test_any_scale_fits_and_keeps_its_digits(scale):
    data = experiment(lambda x, d: 0.3 + 0.4 * d, n=300)
    results = fit(data, targets={"t": Target(lambda y0, y1: scale * (y0 - y1))})
    summary = results.summary()
    assert widest(summary) <= 100
    assert float(printed(summary, "t")[0]) == pytest.approx(results.bounds.iloc[0, 0], rel=1e-3)


def test_many_targets_and_wide_labels_fit_and_lose_nothing(helped):
    names = [f"target {i}" for i in range(113)] + ["宽" * 70]
    text = helped.evaluate(dict.fromkeys(names, Target(lambda y0, y1: y0))).summary().as_text()
    assert widest(text) <= 100
    assert text.count("宽") == 70 and "target 112 " in text


def test_an_infinite_end_has_a_reason_and_no_standard_error(helped):
    target = Target.between(lambda y0, y1: y0, lambda y0, y1: np.inf if y0 else 0)
    with pytest.warns(match="infinite"):
        results = helped.evaluate({"open": target})
    row = next(row for row in sheet(results.summary()) if row[:1] == ["open"])
    assert (row[2], row[4], row[6]) == (np.inf, "", np.inf)
    assert "The upper bound of 'open' is infinite" in notes(results)


def test_a_clean_fit_says_only_what_is_assumed_and_how_to_read_it(helped):
    _, assumed, reading = notes(helped).splitlines()
    assert assumed == (
        "[1] Assumed: the arm is randomly assigned, with the same chances for all; a person's "
        "outcomes in the arms may be related in any way."
    )
    assert reading.startswith("[2] The 95% intervals are those of Stoye (2020), and cover the")
    assert reading.endswith("Pooled bounds use no covariates.")
    moved = {word for text in helped.conf_int_details()["corrections"] for word in text.split(", ")}
    assert len(moved - {""}) and all(word in reading for word in moved)


def test_notes_on_the_sample_the_design_and_the_first_stage():
    data = experiment(lambda x, d: 0.4, n=400)
    gaps = data.assign(x=data.x.mask(data.index < 17))
    assert "17" in notes(fit(gaps)).splitlines()[3]
    assert "in sample" in notes(fit(data, folds=1))
    chosen = fit(data, stage=["ols", "logit"])
    assert "weights" not in notes(chosen) and "The learners' weights" in str(chosen.diagnostics())
    binned = fit(data, "noise ~ x", designs.frechet_hoeffding(bins=3))
    assert binned._record.fit.structure.notes[0] in notes(binned)


def test_held_ends_are_listed_with_their_raw_values(jobs):
    moved = jobs.params[(jobs.params - jobs.bounds.stack()).abs() > 1e-8]
    assert len(moved)
    (note,) = (line for line in jobs.diagnostics().notes if "logical range" in line)
    assert "Held to the logical range" not in notes(jobs)
    for (name, side), value in moved.items():
        own = note.split(f"the {side} bound of")[1].split(";")[0]
        assert f"{name!r} ({value:.4g})" in own
    assert note.count("' (") == len(moved)


def test_refuted_shares():
    data = experiment(lambda x, d: 0.6 - 0.3 * d)
    results = fit(data, design=designs.frechet_hoeffding(monotone="increasing"))
    assert "The shares break an inequality" in notes(results)
    assert "Held to the logical range" in notes(results)
    assert "In 100% of rows no mixture" in str(results.diagnostics())
    assert "no mixture" not in str(results.pooled.diagnostics())


def test_crossed_ends():
    assert "The bounds cross for 'middle' (by 0.4), 'last' (by 0.2)." in notes(crossed())


def test_overlap_counts_the_observations():
    data = experiment(lambda x, d: 0.5, propensity=lambda x: np.where(x > 0, 0.98, 0.5))
    results = fit(data, model={"propensity": "e"})
    assert f"Overlap is poor: {(data.x > 0).sum():,} observation(s)" in notes(results)
    assert "except to adjust for the propensity" in notes(results)


def test_few_clusters_and_a_rare_source():
    data = experiment(lambda x, d: 0.5, n=800)
    data["school"] = data.d * 100 + data.index % np.where(data.d, 12, 40)
    data["y"] = np.where(data.d, data.y, data.school < 3).astype(int)
    targets = {
        "rare": Target({(1, 0): 1}, per=lambda y0, y1: y0),
        "common": Target({(0, 1): 1}, per=lambda y0, y1: 1 - y0),
    }
    results = fit(data, "y ~ 1", model={"groups": "school"}, targets=targets)
    assert "There are few clusters: 12 in arm 1." in notes(results)
    assert "very few clusters for 'rare' (3)." in notes(results)
    assert "very few" not in notes(results.rescale("beta"))


def test_a_weak_instrument_is_noted():
    rng = np.random.default_rng(1)
    z = rng.integers(2, size=1000)

    def late(strength):
        d = (np.linspace(0, 1, 1000) < 0.3 + strength * z).astype(int)
        data = pd.DataFrame({"z": z, "d": d, "y": rng.integers(2, size=1000)})
        design = designs.balke_pearl(monotone=True)
        return notes(fit(data, "y ~ 1", design, model={"instrument": "z"}, targets=["late"]))

    assert "standard errors of zero for 'late'" in late(0.04)
    assert "unreliable" not in late(0.5)


def test_points_that_are_ends_are_biased_the_way_the_note_says():
    data = experiment(lambda x, d: 0.5 + 0.3 * (2 * d - 1) * x)
    good, poor = (fit(data, f"y ~ {x}", "luedtke_van_der_laan") for x in ("x", "noise"))
    assert "biases 'min' upward, 'max' downward" in notes(poor)
    assert np.sign(poor.bounds - good.bounds)["lower"].to_dict() == {"min": 1, "max": -1}


def test_bad_options(helped):
    with pytest.raises(CLPError, match="alpha"):
        helped.summary(alpha=95)
    with pytest.raises(CLPError, match="unknown"):
        helped.summary(method="wald")


def test_rounding():
    assert numbers([-1e-6, 0.5, 123456.789, -np.inf, np.nan], 4) == [
        "0.0000",
        "0.5000",
        "123456.79",
        "-inf",
        "",
    ]
    assert numbers([0, -2.5e-5], 3) == ["0.000", "-2.50e-05"]
    shares = [0, 1e-5, 0.1, 0.1004, 0.123, 0.99999, 1]
    shown = ["0%", "under 0.1%", "10%", "10%", "12.3%", "over 99.9%", "100%"]
    assert list(map(percent, shares)) == shown


def test_importing_the_package_loads_neither_matplotlib_nor_statsmodels():
    code = "import clpmodels, sys; assert not {'matplotlib', 'statsmodels'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
