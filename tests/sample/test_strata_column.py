import numpy as np
import pandas as pd
import pytest

from clpmodels import CLPError
from tests.sample.helpers import clean, read

FORMS = {
    "names": lambda d: ["site", "flag"],
    "tuple": lambda d: ("site", "flag"),
    "frame": lambda d: d[["site", "flag"]].iloc[::-1],
    "matrix": lambda d: d[["site", "flag"]].to_numpy(),
    "mixed": lambda d: ["site", d["flag"]],
    "pairs": lambda d: list(zip(d["site"], d["flag"], strict=True)),
}


@pytest.mark.parametrize("form", FORMS)
def test_several_columns_are_crossed(form):
    data = clean()
    sample = read("y ~ x", data, data["age"] > 25, strata=FORMS[form](data))
    kept = data[data["age"] > 25]
    expected = list(zip(kept["site"], kept["flag"], strict=True))
    assert [sample.strata_labels[code] for code in sample.strata] == expected
    assert len(sample.strata_labels) == len(set(expected))


@pytest.mark.parametrize("form", [lambda s: "site", lambda s: s, np.asarray, list])
def test_a_missing_stratum_drops_its_row(form):
    data = clean()
    data.loc[0, "site"] = None
    sample = read("y ~ 1", data, strata=form(data["site"]))
    codes, labels = pd.factorize(data["site"][1:])
    assert sample.strata.tolist() == codes.tolist()
    assert sample.strata_labels == labels.tolist()
    assert "Dropped 1 of 60" in sample.notes[0]


def test_an_unknown_stratum_is_named():
    with pytest.raises(CLPError, match="Unknown column 'wave' for strata"):
        read("y ~ 1", clean(), strata=["site", "wave"])
