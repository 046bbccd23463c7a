"""The package among the libraries around it, and among wild covariate values."""

import pytest
import sklearn
from joblib import parallel_backend, parallel_config
from joblib.parallel import ThreadingBackend
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from clpmodels import CLPError
from clpmodels.learners.registry import CLASSIFIERS, REGRESSIONS
from clpmodels.results import record_of
from tests.estimate.cases import experiment, model

pytestmark = pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
CUBIC = make_pipeline(PolynomialFeatures(3), LinearRegression())


def picking(column, last):
    return make_pipeline(make_column_transformer(("passthrough", [column])), last)


@pytest.mark.parametrize("column", ["z", 1])
def test_a_pipeline_picks_columns(column):
    data = experiment(150)
    picked = model(data, "y ~ x + z", propensity=picking(column, LogisticRegression()))
    alone = model(data, "y ~ z", propensity=LogisticRegression())
    assert_allclose(picked.fit(picking(column, Ridge())).params, alone.fit(Ridge()).params)
    with pytest.raises(CLPError, match="not among the covariates.*'x', 'z'"):
        picked.fit(picking("age", Ridge()))


@pytest.mark.parametrize("requested", [False, True])
def test_weights_reach_a_pipeline_under_metadata_routing(requested):
    built = model(experiment(150), weights="weight")
    expected = built.fit(make_pipeline(StandardScaler(), Ridge())).params
    with sklearn.config_context(enable_metadata_routing=True):
        scaler, ridge = StandardScaler(), Ridge()
        if requested:
            scaler.set_fit_request(sample_weight=False)
            ridge.set_fit_request(sample_weight=True)
        assert_allclose(built.fit(make_pipeline(scaler, ridge)).params, expected)


@pytest.mark.parametrize("config", [parallel_config, parallel_backend])
def test_the_configured_number_of_jobs_is_used(config):
    asked = []

    class Watched(ThreadingBackend):
        def configure(self, n_jobs=1, *args, **kwargs):
            asked.append(n_jobs)
            return super().configure(n_jobs, *args, **kwargs)

    built = model(experiment(100))
    with config(backend=Watched(), n_jobs=3):
        serial = built.fit("ols", n_jobs=1)
        assert 3 not in asked
        assert built.fit("ols").params.equals(serial.params)
    assert 3 in asked


@pytest.mark.parametrize("stage", ["auto", "ols", "logit", "forest", CUBIC], ids=str)
def test_one_wild_covariate_value_and_a_continuous_outcome(stage):
    data = experiment(300)
    clean, wild = (
        model(frame, "v ~ x + z").fit(stage, targets="ate", folds=2, repeats=1)
        for frame in (data, data.assign(x=data.x.mask(data.index == 3, 1e6)))
    )
    assert (abs(wild.params - clean.params) < 2 * wild.bse).all()
    assert (wild.bse < 1.5 * clean.pooled.bse).all()


@pytest.mark.parametrize("stage", ["auto", *(REGRESSIONS | CLASSIFIERS), CUBIC], ids=str)
@pytest.mark.parametrize(("outcome", "design"), [("y", "frechet_hoeffding"), ("v", "robins")])
def test_one_wild_covariate_value(stage, outcome, design):
    data = experiment(200)
    data["x"] = data.x.mask(data.index == 3, 1e6)
    res = model(data, f"{outcome} ~ x + z", design).fit(stage, targets="ate", folds=2, repeats=1)
    predicted = record_of(res).fit.splits[0].predicted
    assert data[outcome].min() <= predicted.min() and predicted.max() <= data[outcome].max()
    plain = res.pooled
    assert (abs(res.params - plain.params) < 2 * plain.bse).all()
    assert (res.bse < 1.5 * plain.bse).all()
