import dataclasses
import datetime
import decimal
import hashlib
import io
import json
import os
import pickle
import re
import subprocess
import sys
import tracemalloc
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPResults, Design, Target, designs
from clpmodels.storage.schema import SECTIONS
from tests.estimate.cases import METHODS, assert_same, experiment, model

pytestmark = pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
FIXTURES = Path(__file__).parent / "fixtures"
VERSION_1 = FIXTURES / "results_v1.clp"
GAIN = Target.varying(lambda rows: np.outer(rows.weight, [0, 1, 0, 0]))


def lee():
    data = experiment(300).rename(index="row {}".format)
    options = {"selection": "selected", "groups": "cluster", "weights": "weight"}
    return model(data, "y3 ~ x + z", "lee", propensity="logit", **options).fit(
        ["none", "logit"], folds=2, repeats=2, smoothing="auto"
    )


def outputs(res):
    """All that results can say without their data, in a form that compares exactly."""
    first = res.bounds.index[0]
    tables = [res.bounds, res.params, res.cov_params(), res.influence, res.pooled.conf_int()]
    tables += [res.conf_int(method=method, draws=100) for method in METHODS]
    tables += [res.rescale("beta").params, res.evaluate(first).bse, res.evaluate(None).params]
    if np.isfinite(res.params[first, "lower"]):
        tables.append(res.duals(first, "lower"))
    summary = res.summary()
    return [
        *(table.to_csv() for table in tables),
        *(summary.as_text(), summary.as_latex(), summary.as_html(), summary.as_csv()),
        repr((res.spec_test(), res.nobs, res.n_groups, res.model.endog_names)),
        str(res.diagnostics()),
    ]


def more_outputs(res):
    """What needs a design with forbidden types, or is slow to make."""
    tables = [res.sensitivity("ate", [0, 0.05]), res.support_function(np.eye(13)[:2])]
    joint = res.rescale("beta")
    figures = [res.plot(), res.plot_diagnostics(), res.plot_sensitivity("ate", [0, 0.05])]
    figures.append(joint.plot_set("ate", "always selected"))
    return [
        *(table.to_csv() for table in tables),
        *map(pixels, figures),
        repr(res.breakdown("always selected", 0.5)),
    ]


def pixels(figure):
    from matplotlib import pyplot

    buffer = io.BytesIO()
    figure.savefig(buffer, format="raw", dpi=40)
    pyplot.close(figure)
    return hashlib.sha256(buffer.getvalue()).hexdigest()


@pytest.fixture
def reopened(tmp_path):
    def reopen(res):
        res.save(tmp_path / "results.clp")
        return CLPResults.load(str(tmp_path / "results.clp"))

    return reopen


def test_a_new_process_gives_the_same_output(tmp_path):
    pytest.importorskip("matplotlib")
    res = lee()
    res.save(tmp_path / "lee.clp")
    code = (
        "import json, sys; from tests.test_storage import *; res = CLPResults.load(sys.argv[1]); "
        "print(json.dumps(outputs(res) + more_outputs(res)))"
    )
    command = [sys.executable, "-c", code, tmp_path / "lee.clp"]
    found = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    assert found == outputs(res) + more_outputs(res)


FITS = {
    "pooled counts": lambda d: model(d, "y ~ 1", freq_weights="count").fit(),
    "split counts": lambda d: model(d, freq_weights="count").fit("ols", signal="ipw"),
    "own predictions": lambda d: model(d, propensity=0.5).fit(d[["y", "x", "z", "v"]], smoothing=9),
    "means": lambda d: model(d, "v ~ x", "robins").fit("ols"),
    "signals": lambda d: CLP.from_signals(d[["v", "z"]], d[["x"]], design=designs.envelope(2)).fit(
        "ols"
    ),
    "infinite edges": lambda d: model(
        d, "v ~ x", designs.frechet_hoeffding(bins=[-np.inf, 0, np.inf])
    ).fit("ols", targets=["ate", "harmed"]),
    "subgroup": lambda d: (
        model(d).fit("ols", targets={"gain": GAIN}, smoothing="auto").by("site")[1]
    ),
    "rescaled": lambda d: (
        model(d, "y ~ 1").fit(targets=Target([0, 1, 0, 0], [1, 1, 0, 0])).rescale("beta")
    ),
    "intervals as states": lambda d: model(d.assign(y=pd.qcut(d.v, 3))).fit("ols"),
}


@pytest.mark.parametrize("kind", FITS)
def test_every_kind_of_fit(kind, reopened):
    res = FITS[kind](experiment(150))
    assert outputs(reopened(reopened(res))) == outputs(res)


def test_rows_that_combine_shares(panel, reopened):
    res = model(panel, "state ~ earn1", designs.kline_tartari("5x9")).fit("ols", targets="1n->1r")
    assert outputs(reopened(res)) == outputs(res)


def test_targets_on_request_can_be_asked_for_later(reopened):
    res = model(experiment(150), "y3 ~ 1").fit(targets="ate")
    assert_same(reopened(res).evaluate("variance"), res.evaluate("variance"), 0)


def test_labels_keep_their_types(reopened):
    labels = [None, True, 2.5, np.inf, ("a", (1, None)), "inf", "é\n", 2**70]
    res = CLP.from_signals(experiment(20)[["weight"]], design=Design([range(1, 9)], columns=labels))
    loaded = reopened(res.fit())
    shares = {repr(label): Target({label: 1}) for label in labels}
    assert_same(loaded.evaluate(shares), res.fit(targets=shares), 0)
    assert list(loaded.evaluate(None).bounds.index) == list(res.fit().bounds.index)


DAYS = pd.date_range("2020-03-01", periods=40, name="day")
ODD = [None, np.nan, pd.NA, pd.NaT, b"a", (1, "a"), decimal.Decimal("1.10"), uuid.UUID(int=1)]
ODD += [DAYS[0].date(), datetime.time(1), DAYS[0].tz_localize("Asia/Tokyo"), DAYS[1] - DAYS[0]]
INDEXES = {
    "range": pd.RangeIndex(100, 20, -2, name=("a", 1)),
    "repeated": pd.Index(np.arange(40, dtype="uint8") // 2),
    "floats": pd.Index([np.nan, np.inf, *range(38)]),
    "text": pd.Index([None, *map(str, range(39))]),
    "nullable": pd.Index([None, *range(2**60, 2**60 + 39)], dtype="Int64"),
    "arrow": pd.Index([None, *range(39)], dtype="int64[pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/London"),
    "offset": DAYS.tz_localize("UTC+05:30"),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("Q").insert(0, pd.NaT)[:40],
    "bands": pd.CategoricalIndex(pd.cut(range(40), 3)),
    "multi": pd.MultiIndex.from_arrays([["a", None] * 20, DAYS], names=[None, "day"]),
    "tuples": pd.Index([(i, "a") for i in range(40)], tupleize_cols=False),
    "mixed": pd.Index([*ODD, DAYS[0].to_period("M"), *range(27)], dtype=object),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index(kind, reopened):
    res = model(experiment(40).set_axis(INDEXES[kind]), "y ~ 1").fit(targets="ate")
    pd.testing.assert_frame_equal(reopened(res).influence, res.influence, check_freq=False)


def test_what_needs_the_data_says_so(reopened):
    design = designs.frechet_hoeffding([0, 1]).with_targets({"gain": GAIN})
    loaded = reopened(model(experiment(), design=design).fit("ols", targets="ate"))
    with pytest.raises(CLPError, match="needs the data"):
        loaded.by("site")
    for targets in (GAIN, "gain", None):
        with pytest.raises(CLPError, match="varies with the data"):
            loaded.evaluate(targets)
    assert_same(pickle.loads(pickle.dumps(loaded)), loaded, 0)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, raw in contents.items():
            archive.writestr(name, raw)
    return path


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def test_estimates_are_read_and_not_recomputed(tmp_path):
    model(experiment(), "y ~ 1").fit(targets="ate").save(path := tmp_path / "results.clp")
    zipped(path, members(path) | {"arrays/estimates/bounds.npy": npy(np.full((1, 2), 0.123))})
    assert (CLPResults.load(path).params == 0.123).all()


def test_a_shared_array_is_stored_once(tmp_path):
    model(experiment()).fit("ols").save(path := tmp_path / "results.clp")
    for _ in range(2):
        saved = members(path)
        (split,) = json.loads(saved["results.json"])["content"]["splits"]
        assert split["plug_in"] == split["predicted"] == split["signals"][0]["predicted"]
        assert np.load(io.BytesIO(saved["arrays/fit/propensity.npy"])).shape == (1, 2)
        CLPResults.load(path).save(path)


def test_a_target_may_have_any_name(reopened):
    targets = {name: Target([0, 1, 0, 0]) for name in ("$type", "value", "../a/b", "kind")}
    res = model(experiment(40), "y ~ 1").fit(targets=targets)
    pd.testing.assert_frame_equal(reopened(res).bounds, res.bounds)


def test_a_file_of_version_1():
    res = CLPResults.load(VERSION_1)
    assert (res.nobs, res.n_groups, list(res.bounds.index)) == (
        300,
        150,
        ["1n->1r", "take-up welfare"],
    )
    assert_allclose(res.params, [0.30733562, 1.665410771, 0.016870469, 0.847980882], atol=1e-8)
    assert_allclose(res.bse, [0.259398927, 0.30127995, 0.15741889, 0.136525519], atol=1e-8)
    assert_allclose(res.pooled.params, [0.456140351, 1.0, 0.255148741, 0.836384439], atol=1e-8)
    assert_allclose(
        res.conf_int(0.4, "imbens-manski"), [[0.241617006, 1.0], [0.0, 0.882569232]], atol=1e-6
    )
    assert_allclose(res.evaluate(list(res.bounds.index)).params, res.params, atol=1e-8)
    assert_allclose(res.evaluate("take-up work").params, [0.651634704, 0.651634704], atol=1e-8)
    assert_allclose(res.pooled.sensitivity("1n->1r", 0.02).lower, [0.352807018], atol=1e-8)
    assert "logit" in res.summary().as_text()


# ---- The schema


def documented(pattern):
    """The cells of the rows of the manual's tables that match a pattern."""
    page = (Path(__file__).parents[1] / "docs" / "saved_files.md").read_text("utf-8")
    return re.findall(pattern, page, re.MULTILINE)


def test_the_manual_gives_the_schema():
    arrays, others = set(), set()
    for section, (_, entries) in SECTIONS.items():
        for name, entry in entries.items():
            mark = "" if entry.default is ... else "*"
            codes = f"{entry.least} to {entry.below} − 1" if entry.below else ""
            if entry.shape:
                arrays.add((f"{mark}{section}.{name}{mark}", entry.shape, codes))
            else:
                others.add((section, f"{mark}{name}{mark}"))
    assert set(documented(r"^\| (\*?\w+\.\w+\*?) \| (.*?) \| ([^|]*?) ?\|")) == arrays
    listed = documented(r"^\| `(\w+)` \| ([\w*, ]+) \|.*\|$")
    assert {(section, name) for section, names in listed for name in names.split(", ")} == others


def test_nothing_that_a_fit_holds_is_left_out():
    """A new attribute with a default would otherwise be lost without a word."""
    elsewhere = {
        "rows": {"weights"},
        "fit": {"structure", "data", "splits"},
        "estimates": {"weights"},
    }
    for section, (cls, entries) in SECTIONS.items():
        saved = {entry.attribute for entry in entries.values()} - {None}
        held = {field.name for field in dataclasses.fields(cls) if field.init}
        assert saved | elsewhere.get(section, set()) == held, f"Add it to the section {section!r}."


# ---- Failures


def rewritten(name, change):
    """The bytes of the version-1 file, with one member changed, or left out if None."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(buffer, "w") as new:
        for member in old.namelist():
            content = change(old.read(member)) if member == name else old.read(member)
            if content is not None:
                new.writestr(member, content)
    return buffer.getvalue()


def objects(_):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}]), allow_pickle=True)
    return buffer.getvalue()


def document(old, new):
    return lambda: rewritten("results.json", lambda text: text.replace(old, new))


def header(old, new):
    return lambda: rewritten("arrays/0.npy", lambda raw: raw.replace(old, new))


BAD_FILES = {
    "text": (lambda: b"y,D\n1,0\n", "not written by"),
    "pickle": (lambda: pickle.dumps({}), "not written by"),
    "another zip": (lambda: rewritten("results.json", lambda _: None), "not written by"),
    "another format": (document(b"clpmodels.results", b"other"), "not written by"),
    "newer": (document(b'"version": 1', b'"version": 99'), "version 99.*Upgrade"),
    "empty": (bytes, "cut short"),
    "half": (lambda: VERSION_1.read_bytes()[:9000], "cut short"),
    "nearly all": (lambda: VERSION_1.read_bytes()[:-1], "cut short"),
    "lost field": (document(b'"wobble"', b'"other"'), "damaged"),
    "lost array": (lambda: rewritten("arrays/3.npy", lambda _: None), "damaged"),
    "huge header": (header(b"), }" + b" " * 11, b"0" * 11 + b"), }"), "damaged"),
    "broken header": (header(b"), }", b"(, }"), "damaged"),
    "huge shape": (document(b'"shape": [300, 2]', b'"shape": [300000000000, 2]'), "past the limit"),
    "pickled array": (lambda: rewritten("arrays/3.npy", objects), "damaged.*allow_pickle"),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_bad_files(kind, tmp_path):
    content, message = BAD_FILES[kind]
    (tmp_path / "bad").write_bytes(content())
    with pytest.raises(CLPError, match=message):
        CLPResults.load(tmp_path / "bad")


@pytest.mark.parametrize("file", ["results_v1", "v2/strata", "v3/list", "v3/continuous"])
@pytest.mark.parametrize("declared", [False, True])
def test_an_array_cut_to_one_row_is_refused(file, declared, tmp_path):
    good = members(FIXTURES / f"{file}.clp")
    arrays = {name: np.load(io.BytesIO(raw)) for name, raw in good.items() if ".npy" in name}
    long = {name: array for name, array in arrays.items() if len(array) > 1}
    assert len(long) > 8
    for name, array in long.items():
        changed = {name: npy(array[:1])}
        if declared:
            named = f'"member": "{name}"' if "v3" in file else f'"array": {Path(name).stem}'
            key, text = f'{named}, "shape": [', good["results.json"].decode()
            changed["results.json"] = text.replace(f"{key}{len(array)}", f"{key}1")
            assert changed["results.json"] != text
        with pytest.raises(CLPError, match="damaged"):
            CLPResults.load(zipped(tmp_path / "bad", good | changed))


@pytest.mark.parametrize("array", ["rows/arm", "splits/0/unit", "fit/probe", "estimates/learner"])
@pytest.mark.parametrize("change", [-1000, 1000, 0.5])
def test_codes_out_of_range_are_refused(array, change, tmp_path):
    good, name = members(FIXTURES / "v3" / "list.clp"), f"arrays/{array}.npy"
    changed = {name: npy(np.load(io.BytesIO(good[name])) + change)}
    with pytest.raises(CLPError, match=f"damaged.*{array.rpartition('/')[2]} (holds|is float)"):
        CLPResults.load(zipped(tmp_path / "bad", good | changed))


def test_an_entry_of_a_later_release_is_not_passed_over(tmp_path):
    good = members(FIXTURES / "v3" / "list.clp")
    text = good["results.json"].replace(b'"rows": {', b'"rows": {"novelty": 1, ')
    with pytest.raises(CLPError, match="holds rows.novelty.*upgrade"):
        CLPResults.load(zipped(tmp_path / "later", good | {"results.json": text}))


def test_old_signals_that_do_not_follow_from_their_parts_are_refused(tmp_path):
    good = members(FIXTURES / "v2_signals" / "repeats.clp")
    split = json.loads(good["results.json"])["content"]["fit"]["fields"]["splits"][0]
    name = f"arrays/{split['fields']['signals']['array']}.npy"
    changed = {name: npy(np.load(io.BytesIO(good[name])) + 1e-4)}
    with pytest.raises(CLPError, match="damaged.*do not follow"):
        CLPResults.load(zipped(tmp_path / "bad", good | changed))


@pytest.mark.parametrize("member", ["results.json", "arrays/3.npy"])
@pytest.mark.parametrize("understated", [False, True])
def test_a_file_that_inflates_is_refused_unread(member, understated, tmp_path):
    path = tmp_path / "bad"
    path.write_bytes(rewritten(member, lambda _: None))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, b" " * 70_000_000)
        if understated:
            archive.getinfo(member).file_size = 100
    tracemalloc.start()
    try:
        with pytest.raises(CLPError, match="damaged" if understated else "past the limit"):
            CLPResults.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_the_limit_can_be_set():
    with pytest.raises(CLPError, match="limit of 1,000.*max_bytes="):
        CLPResults.load(VERSION_1, max_bytes=1000)


@pytest.mark.skipif(sys.platform != "linux", reason="needs files without a name")
def test_a_process_that_dies_while_saving_leaves_nothing(tmp_path):
    code = (
        "import os, sys; from clpmodels import CLPResults; os.fsync = lambda _: os._exit(7); "
        "CLPResults.load(sys.argv[1]).save(sys.argv[2])"
    )
    done = subprocess.run([sys.executable, "-c", code, VERSION_1, tmp_path / "results.clp"])
    assert done.returncode == 7 and not list(tmp_path.iterdir())


def test_a_changed_bit_never_changes_a_number(tmp_path):
    whole, refused = VERSION_1.read_bytes(), 0
    expected = CLPResults.load(VERSION_1).evaluate("1n->1r")
    for bit in np.random.default_rng(0).integers(8 * len(whole), size=60):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        (tmp_path / "bad").write_bytes(damaged)
        try:
            assert_same(CLPResults.load(tmp_path / "bad").evaluate("1n->1r"), expected, 0)
        except CLPError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("linux", [False, True])
def test_a_failed_save_leaves_the_old_file(failure, linux, tmp_path, monkeypatch):
    if not linux:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)

    def fail(*args, **kwargs):
        raise failure

    res, path = CLPResults.load(VERSION_1), tmp_path / "results.clp"
    path.write_text("old")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(type(failure)):
        res.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(tmp_path):
    path = tmp_path / "results.clp"
    path.touch(0o600)
    CLPResults.load(VERSION_1).save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_what_cannot_be_saved(tmp_path):
    data = experiment(40).set_axis([frozenset([i]) for i in range(40)])
    with pytest.raises(CLPError, match="frozenset, which a saved file cannot hold"):
        model(data, "y ~ 1").fit().save(tmp_path / "results.clp")
    with pytest.raises(FileNotFoundError, match="results.clp"):
        CLPResults.load(VERSION_1).save(tmp_path / "absent" / "results.clp")
    with pytest.raises(CLPError, match="name of a file"):
        CLPResults.load(io.BytesIO())
    assert not list(tmp_path.iterdir())
