import pytest

from benchmarks.panel import jobs_first_panel
from clpmodels.datasets import jobs_first_covariates


def test_panel_has_the_shape_of_jobs_first():
    data, names = jobs_first_panel(28)
    person = data.groupby("id")
    assert names == jobs_first_covariates()
    assert (len(data), person.ngroups) == (29_662, 4_641)
    assert set(person.size()) == set(range(1, 8))
    assert (person[["D", *names]].nunique() == 1).all(axis=None)
    assert 0.5 < (person["state"].nunique() > 1).mean() < 0.95
    assert (data["state"].str.endswith("p") == data["welfare"]).all()
    assert (data["state"].str.startswith("2") == (data["earnings"] > data["poverty_line"])).all()


def test_wide_panel_adds_distinct_columns_to_the_same_rows():
    narrow, _ = jobs_first_panel(28)
    data, names = jobs_first_panel(255)
    assert data[narrow.columns].equals(narrow)
    assert len({data[name].to_numpy(dtype=float).tobytes() for name in names}) == len(names) == 255
    assert all(name.isidentifier() for name in names)
    assert (data[names].std() > 0).all()


def test_other_widths_are_refused():
    with pytest.raises(ValueError, match="28 or 255"):
        jobs_first_panel(100)
