"""Two real experiments. Their pooled bounds were computed apart, with `scipy.optimize.linprog`."""

import itertools

import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPWarning, Design, Target
from tests.estimate.cases import STAGES


@pytest.fixture(scope="module")
def job_corps(shared_data):
    data = shared_data("jobcorps_jc.csv.gz")
    formula = "I(earny4 > 0) ~ " + " + ".join(data.columns[1:29])
    return CLP.from_formula(formula, data, treatment="assignment", design="frechet_hoeffding")


@pytest.fixture(scope="module")
def riverside(shared_data):
    design = Design.from_restrictions(
        list(itertools.product([0, 1], repeat=2)), lambda a, b: a[0] <= b[0] and a[1] <= b[1]
    )
    targets = {
        name: Target({((0, 0), state): 1}, per=lambda a, b: a == (0, 0))
        for name, state in {"work": (1, 0), "work and leave": (1, 1)}.items()
    }
    return CLP.from_formula(
        "emp + AFDC0_Y1 ~ emp_prior + hispanic + nevmar + nohsdip + AFDC3660 + C(CHCNT) + ADCPC",
        shared_data("newws_riverside.csv"),
        treatment="treat",
        design=design.with_targets(targets),
    )


def check(res, nobs, pooled):
    assert res.nobs == nobs
    assert_allclose(res.pooled.params, pooled, atol=5e-6)
    # The covariates say little in either study, so no end may be far tighter than the pooled one.
    tighter = (res.params - res.pooled.params) * ([1, -1] * len(res.bounds))
    assert (tighter <= 3 * res.bse + 1e-9).all() and (tighter > -0.25).all()
    intervals = res.conf_int()
    assert (intervals.lower <= res.bounds.lower).all()
    assert (intervals.upper > res.bounds.upper).all()


@pytest.mark.parametrize("first_stage", STAGES)
def test_job_corps(job_corps, first_stage):
    with pytest.warns(CLPWarning, match="predict the arm"):
        check(job_corps.fit(first_stage, targets="harmed", folds=2), 9240, [0, 0.16263])


@pytest.mark.filterwarnings("ignore:.*wider than with no covariates")
@pytest.mark.parametrize("first_stage", STAGES)
def test_riverside(riverside, first_stage):
    assert len(riverside.design.types) == 9
    check(riverside.fit(first_stage, folds=3), 694, [0.28994, 0.46080, 0, 0.17086])
