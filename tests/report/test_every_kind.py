"""Every kind of fit gives the same reports with its data and without."""

import numpy as np
import pytest

from clpmodels import CLP, CLPResults, Target, designs
from tests.report.samples import experiment, fit, widest

DATA = experiment(lambda x, d: 0.4 + 0.2 * d + 0.2 * x, n=500).assign(
    count=lambda data: 1 + data.index % 4,
    weight=lambda data: data.index % 3 * 1.0,
    seen=lambda data: (data.noise < data.d).astype(int),
    took=lambda data: data.d * (data.noise < 0.5),
)
VARYING = Target.varying(lambda data: np.outer(data.x + 2, [0, 0, 1, 0]))
KINDS = {
    "pooled": lambda: fit(DATA, "y ~ 1"),
    "own predictions": lambda: fit(DATA, stage=np.tile([0.6, 0.4, 0.4, 0.6], (500, 1))),
    "signals": lambda: CLP.from_signals(
        DATA[["y", "noise"]], DATA[["x"]], design=designs.envelope(2)
    ).fit("ols"),
    "means": lambda: fit(DATA, "noise ~ x", "robins", "ols", {"propensity": "logit"}),
    "varying": lambda: fit(DATA, targets={"v": VARYING}),
    "smoothed repeats": lambda: fit(DATA, smoothing="auto", repeats=2),
    "subgroup": lambda: fit(DATA, "y ~ x + noise").by("x")[1.0],
    "counts": lambda: fit(DATA, model={"freq_weights": "count", "weights": "weight"}),
    "adjusted pooled": lambda: fit(DATA, stage="none", model={"propensity": "logit"}),
    "selection": lambda: fit(DATA, design=designs.lee(monotone=None), model={"selection": "seen"}),
    "ratio": lambda: fit(
        DATA.assign(z=DATA.d, d=DATA.took), design="balke_pearl", model={"instrument": "z"}
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_reports_need_no_data(kind, tmp_path):
    results = KINDS[kind]()
    results.save(tmp_path / "fit")
    loaded = CLPResults.load(tmp_path / "fit")
    for report in ("summary", "diagnostics"):
        text = str(getattr(loaded, report)())
        assert text == str(getattr(results, report)())
        assert widest(text) <= 100 and " nan" not in text
    assert loaded.diagnostics().overlap["observations"].sum() == results.nobs
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    assert len(loaded.plot().axes) == 1 + (kind == "ratio")
    assert len(loaded.plot_diagnostics().axes) == 4
    plt.close("all")
