"""What release 0.1.0 promised: its public names and arguments, and that its saved files open."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from clpmodels import CLPResults
from tests.fixtures.record import numbers, public_names

pytestmark = pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
FOLDER = Path(__file__).parent / "fixtures" / "v1"
NAMES = json.loads((FOLDER / "names.json").read_text())
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
TODAY = public_names()
#: Defaults that have changed to one that does the same for a released program.
SAME_DEFAULTS = {
    ("CLP.fit", "n_jobs"): "None",
    ("CLP.fit", "repeats"): "None",
    ("CLP.fit", "folds"): "None",
}


@pytest.mark.parametrize("name", NAMES)
def test_a_released_call_still_works(name):
    released, today = NAMES[name] or [], TODAY[name] or []
    assert (NAMES[name] is None) == (TODAY[name] is None)
    places = {label: (place, kind, default) for place, (label, kind, default) in enumerate(today)}
    for place, (label, kind, default) in enumerate(released):
        now = places.pop(label)
        assert kind == "KEYWORD_ONLY" or now[:2] == (place, kind), f"{label} has moved"
        assert default is None or now[2] in (default, SAME_DEFAULTS.get((name, label), default))
    assert all(default or kind.startswith("VAR") for _, kind, default in places.values())


@pytest.mark.parametrize("kind", NUMBERS)
def test_a_released_file_opens_whole(kind, tmp_path):
    res = CLPResults.load(FOLDER / f"{kind}.clp")
    res.save(tmp_path / "again.clp")
    again = CLPResults.load(tmp_path / "again.clp")
    found = numbers(again)
    for name, expected in NUMBERS[kind].items():
        assert_allclose(found[name], expected, rtol=1e-7, atol=1e-7, err_msg=name)
    text = res.summary().as_text()
    assert all(f"{end:.4f}" in text for end in NUMBERS[kind]["bounds"][:2])
