"""Coverage when people choose their arm: python -m benchmarks.observational."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from clpmodels import CLP, Design, designs

ROWS = 1000
UP = "increasing"


def tied(levels: int, rng: np.random.Generator) -> pd.DataFrame:
    """The instrument follows x and moves nothing, so all its levels tie at every x."""
    x = rng.uniform(-1, 1, ROWS)
    d = rng.random(ROWS) < 0.5
    y = rng.random(ROWS) < 0.4 + 0.2 * d + 0.2 * x
    return pd.DataFrame({"x": x, "z": rng.binomial(levels - 1, expit(0.4 * x)), "d": d, "y": y})


def tied_alone(levels: int, rng: np.random.Generator) -> pd.DataFrame:
    return tied(levels, rng).assign(z=rng.integers(levels, size=ROWS))


def confounded(strength: float, rng: np.random.Generator) -> pd.DataFrame:
    """An effect of one, with normal noise. Only x confounds it."""
    x = rng.normal(size=ROWS)
    d = rng.random(ROWS) < expit(0.7 * strength * x)
    return pd.DataFrame({"x": x, "d": d, "y": d + strength * x + rng.normal(size=ROWS)})


def schooling(rng: np.random.Generator) -> pd.DataFrame:
    """Ten levels whose means rise so slowly that samples often break their order."""
    d = rng.integers(10, size=ROWS)
    return pd.DataFrame({"d": d, "y": 0.03 * d + rng.normal(size=ROWS)})


def around_one(odds: float) -> tuple[float, float]:
    reach = (odds - 1 / odds) * norm.pdf(norm.ppf(odds / (1 + odds)))
    return 1 - reach, 1 + reach


@dataclass(frozen=True)
class Case:
    draw: Callable[[np.random.Generator], pd.DataFrame]
    design: Design
    covariates: str
    target: str
    sharp: tuple[float, float]


BOTH, WORST = designs.manski(mtr=UP, mts=UP), (-0.4, 0.6)
MIV, MSM = designs.manski(miv=UP), designs.marginal_sensitivity
CASES = {
    "MIV, 2 tied levels": Case(partial(tied_alone, 2), MIV, "1", "ate", WORST),
    "MIV, 6 tied levels": Case(partial(tied_alone, 6), MIV, "1", "ate", WORST),
    "Instrument, 6 tied levels": Case(partial(tied_alone, 6), designs.manski(), "1", "ate", WORST),
    "MIV, 3 tied levels, estimated": Case(partial(tied, 3), MIV, "x", "ate", WORST),
    "MTR and MTS, 10 levels": Case(schooling, BOTH, "1", "ate[9]", (0, 0.27)),
    "MTR and MTS, estimated": Case(partial(confounded, 1), BOTH, "x", "ate", (0, 1)),
    "Odds 2": Case(partial(confounded, 0), MSM(2), "1", "ate", around_one(2)),
    "Odds 1, estimated": Case(partial(confounded, 1), MSM(1), "x", "ate", (1, 1)),
    "Odds 2, estimated": Case(partial(confounded, 1), MSM(2), "x", "ate", around_one(2)),
    "Odds 3, estimated, ATT": Case(partial(confounded, 1), MSM(3), "x", "att", around_one(3)),
}


def one(case: Case, rng: np.random.Generator) -> list[float]:
    data = case.draw(rng)
    model = CLP.from_formula(
        f"y ~ {case.covariates}",
        data,
        treatment="d",
        instrument="z" if "z" in data else None,
        design=case.design,
    )
    low, high = model.fit(targets=case.target, random_state=rng).conf_int().iloc[0]
    return [*(100.0 * (low <= end <= high) for end in case.sharp), high - low]


def main() -> None:
    args = arguments(__doc__, ["coverage"])
    header("Coverage of each sharp end, %", "Case", "Lower", "Upper", "Length", "Sharp width")
    for name, case in chosen(CASES, args).items():
        draws = 1000 if case.covariates == "1" else 400
        lower, upper, length = simulate(partial(one, case), name, draws, args).T
        width = f"{np.ptp(case.sharp):.3f}"
        row(name, with_error(lower, 1), with_error(upper, 1), f"{length.mean():.3f}", width)


if __name__ == "__main__":
    main()
