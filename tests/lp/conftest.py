import pytest

from clpmodels.lp import program, system


@pytest.fixture(params=["listed", "pivoting"])
def path(request, monkeypatch):
    """Run a test as it stands, and again with listing refused wherever there is a pivot to make."""
    if request.param == "pivoting":
        for module, name in (program, "list_polyhedron"), (system, "list_facets"):
            monkeypatch.setattr(module, name, refusing(getattr(module, name)))
    return request.param


def refusing(lister):
    return lambda reduction, *rest: None if reduction.rank else lister(reduction, *rest)
