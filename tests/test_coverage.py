"""The table of coverage has every design, right truths, and a run that resumes."""

import numpy as np
import pytest

from benchmarks.coverage import grid, store, table
from benchmarks.coverage.__main__ import main
from benchmarks.coverage.populations import POPULATIONS, TIED
from benchmarks.coverage.samplings import SAMPLINGS, clustered, plain, sample, stratified, weighted
from clpmodels import designs

RECODERS = {"kitamura_stoye_patches", "kline_tartari_states"}


def test_every_preset_has_a_row():
    assert set(POPULATIONS) == set(designs.__all__) - RECODERS | {"from_restrictions", "from_dag"}
    for block in ("pooled", "first", "second"):
        cells = [cell for cell in grid.CELLS if cell.block == block]
        assert {cell.design for cell in cells} == set(POPULATIONS)
        assert {cell.sampling for cell in cells} == set(SAMPLINGS)


@pytest.mark.parametrize("populations", [POPULATIONS, TIED], ids=["clear", "tied"])
@pytest.mark.parametrize("design", POPULATIONS)
@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
def test_the_truth_is_the_pooled_fit_of_the_census(design, populations):
    population = populations[design]
    census = population.census()
    results = population.model(census, False, weights="mass").fit(targets=population.target)
    np.testing.assert_allclose(results.bounds.iloc[0], population.sharp([census]), atol=1e-7)


def test_samplings_leave_the_population_as_it_is():
    rng, population = np.random.default_rng(0), POPULATIONS["robins"]
    data = sample(rng, population, weighted(clustered(rng, stratified(rng, plain(rng, 40_000)))))
    controls, census = data[data["z"] == 0], population.census().query("z == 0")
    chance = 0.7 - 0.4 * controls["strata"] / 7
    truth = np.average(census["y"], weights=census["mass"])
    weights = controls["weights"]
    assert np.average(controls["y"], weights=weights / chance) == pytest.approx(truth, abs=0.025)
    assert np.average(controls["y"], weights=weights) < truth - 0.025
    assert np.average(controls["y"], weights=1 / chance) > truth + 0.025


def test_a_run_resumes_and_counts_an_error_as_a_miss(tmp_path, monkeypatch, capsys):
    name = "robins, small"

    def run(*options):
        main(["--only", name, "--block", "pooled", "--jobs=1", f"--folder={tmp_path}", *options])
        return store.load(tmp_path, name)

    first = run("--draws=2")
    with store.path(tmp_path, name).open("a") as file:
        file.write('\n{"cut short')
    monkeypatch.setitem(store.CASES, name, lambda rng: 1 / 0)
    later = run("--draws=3")
    assert [later[0], later[1]] == list(first.values())
    assert "| robins, small | 1 | ZeroDivisionError" in capsys.readouterr().out
    assert ["error" in record for record in run("--draws=1", "--redo").values()] == [True]


def test_the_score_is_that_of_the_worse_end():
    def record(low, high, warnings=()):
        ends = {"truth": [0, 1], "bounds": [low + 0.1, high - 0.1], "limits": [low, high]}
        return ends | {"bse": [0.01, 0.01], "warnings": warnings, "seconds": 0}

    failed = {"error": "", "warnings": ["doubt"], "seconds": 0}
    draws = [record(-1, 2), record(0.1, 2), record(-1, 0.9, ["doubt"]), record(-1, 0.9), failed]
    found = table.score(draws)
    assert (found.coverage, found.warned, found.excused, found.plain) == (40, 40, 60, 40)
