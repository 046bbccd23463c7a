import pytest

from clpmodels import CLP, Target, designs
from tests.report.samples import LABELS, experiment, fit


@pytest.fixture(scope="session")
def jobs(panel):
    return CLP.from_formula(
        "state ~ earn1 + afdc1", panel, treatment="D", design="kline_tartari", groups="id"
    ).fit("logit")


@pytest.fixture(scope="session")
def helped():
    """A fit whose covariate reverses the effect, so that it tightens the bounds clearly."""
    return fit(experiment(lambda x, d: 0.5 + 0.35 * (2 * d - 1) * x + 0.05 * d))


@pytest.fixture(scope="session")
def labelled():
    """A fit with awkward labels on its targets, outcome, arms and subgroup."""
    data = experiment(lambda x, d: 0.6 - 0.3 * d + 0.1 * x, n=400)
    arms = ["=1+1", "<i>$a_1$ & 5%</i>"]
    data = data.rename(columns={"y": "@y_$"}).assign(d=[arms[d] for d in data.d], g="<u>#1")
    effect = Target(lambda y0, y1: y1 - y0)
    model = CLP.from_formula(
        "Q('@y_$') ~ x", data, treatment="d", arms=arms, design=designs.frechet_hoeffding()
    )
    return model.fit("logit", targets=dict.fromkeys(LABELS, effect)).by("g")["<u>#1"]
