"""Coverage of the attrition designs: python -m benchmarks.attrition [named] [auto]."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from benchmarks.processes import PEOPLE, normal_covariates
from clpmodels import CLP, designs
from clpmodels._typing import Floats

COVARIATES = [f"x{j}" for j in range(5)]


@dataclass(frozen=True)
class Trial:
    """The first covariate moves the outcome, and the `gap` between the arms' selection rates.

    The outcome is normal, or else binary with about one success in five. `rule` is Lee's
    ``monotone``, or None for Horowitz and Manski's bounds.
    """

    rule: str | None
    gap: Callable[[Floats], Floats]
    first_stage: str
    normal: bool = False
    confounded: bool = False

    def rates(self, x: Floats) -> Floats:
        return 0.6 + np.outer([-0.5, 0.5], self.gap(x))

    def means(self, x: Floats) -> Floats:
        shift = np.array([[0.0], [0.3]])
        return 0.5 * x + shift if self.normal else expit(0.5 * x - 1.5 + shift)

    def model(self, rng: np.random.Generator) -> CLP:
        x = normal_covariates(rng, PEOPLE, len(COVARIATES))
        z = 1 * (rng.random(PEOPLE) < expit(0.6 * self.confounded * x[:, 0]))
        rate, mean = (np.choose(z, by_arm(x[:, 0])) for by_arm in (self.rates, self.means))
        y = rng.normal(mean) if self.normal else 1.0 * (rng.random(PEOPLE) < mean)
        seen = rng.random(PEOPLE) < rate
        data = pd.DataFrame(x, columns=COVARIATES).assign(z=z, s=seen, y=np.where(seen, y, np.nan))
        return CLP.from_formula(
            f"y ~ {' + '.join(COVARIATES)}",
            data,
            treatment="z",
            selection="s",
            design=designs.lee(monotone=self.rule) if self.rule else designs.horowitz_manski(),
            propensity="logit" if self.confounded else None,
        )

    def sharp(self) -> Floats:
        """The population's bounds on the effect, by the textbook formulas at each x."""
        x = ndtri((np.arange(100_000) + 0.5) / 100_000)
        rates, means = self.rates(x), self.means(x)
        if self.rule is None:
            low, high, always = means * rates, means * rates + 1 - rates, np.ones(len(x))
        else:
            always = rates.min(axis=0)
            kept = always / rates
            low, high = np.maximum(1 - (1 - means) / kept, 0), np.minimum(means / kept, 1)
            if self.normal:
                shift = np.exp(-(ndtri(kept) ** 2) / 2) / np.sqrt(2 * np.pi) / kept
                low, high = means - shift, means + shift
        return np.average([low[1] - high[0], high[1] - low[0]], axis=1, weights=always)


def _flat(size: float, x: Floats) -> Floats:
    return np.full(len(x), size)


def _step(x: Floats) -> Floats:
    return 0.2 * np.sign(x)


def _smooth(size: float, x: Floats) -> Floats:
    return size * np.tanh(x)


_EQUAL, _WEAK, _CLEAR = partial(_flat, 0.0), partial(_smooth, 0.06), partial(_smooth, 0.3)

NAMED = {
    "worst case": Trial(None, _CLEAR, "ols"),
    "auto, equal rates": Trial("auto", _EQUAL, "none"),
    "auto, rates one error apart": Trial("auto", partial(_flat, -0.02), "none"),
    "auto, equal rates, normal": Trial("auto", _EQUAL, "none", normal=True),
    "auto, equal rates, covariates": Trial("auto", _EQUAL, "ols"),
    "conditional, equal rates": Trial("conditional", _EQUAL, "ols"),
    "conditional, weak change": Trial("conditional", _WEAK, "ols"),
    "conditional, weak change, lasso": Trial("conditional", _WEAK, "lasso"),
    "conditional, clear change": Trial("conditional", _CLEAR, "ols"),
    "conditional, step": Trial("conditional", _step, "ols"),
    "conditional, estimated propensity": Trial("conditional", _CLEAR, "ols", confounded=True),
    "conditional, normal": Trial("conditional", _CLEAR, "ols", normal=True),
}
DEFAULT = {
    "conditional, weak change": Trial("conditional", _WEAK, "auto"),
    "conditional, clear change": Trial("conditional", _CLEAR, "auto"),
}


def _draw(trial: Trial, rng: np.random.Generator) -> list[Any]:
    res = trial.model(rng).fit(trial.first_stage, targets="ate", random_state=rng)
    return [res.bounds.to_numpy()[0], res.conf_int().to_numpy()[0]]


def _table(trials: dict[str, Trial], draws: int, args: argparse.Namespace) -> None:
    columns = ["First stage", "Draws", "Coverage", "Sharp bounds", "Mean bounds"]
    header("Coverage of the worst end in per cent", "Case", *columns)
    for name, trial in chosen(trials, args).items():
        count = draws // 4 if trial.normal and trial.first_stage != "none" else draws
        found, sharp = simulate(partial(_draw, trial), name, count, args), trial.sharp()
        covered = 100.0 * ((found[:, 1, :1] <= sharp) & (sharp <= found[:, 1, 1:]))
        pairs = (f"[{low:.3f}, {high:.3f}]" for low, high in (sharp, found[:, 0].mean(axis=0)))
        worst = covered[:, covered.mean(axis=0).argmin()]
        row(name, trial.first_stage, len(found), with_error(worst, 1), *pairs)


if __name__ == "__main__":
    options = arguments(__doc__, ["named", "auto"])
    for part in options.parts:
        _table(*{"named": (NAMED, 400), "auto": (DEFAULT, 100)}[part], options)
