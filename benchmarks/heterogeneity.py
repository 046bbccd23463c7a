"""How much of the attainable gain rules and policies find, and their speed.

Usage: python -m benchmarks.heterogeneity [rule] [policy] [speed] [--scale 0.2]
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import arguments, chosen, header, quietly, row, simulate, with_error
from benchmarks.panel import jobs_first_panel
from benchmarks.workloads import jobs_first
from clpmodels import CLP, CLPResults
from clpmodels._typing import Floats

N = 2000
NAMES = ["a", "b", "c", "d"]
#: The population in which a printed tree is scored.
EVERYONE = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (50_000, 4)), columns=NAMES)


@dataclass(frozen=True)
class Case:
    """`chances` gives P(Y = 1) in each arm. A `survey` has clusters, weights and strata."""

    chances: Callable[[pd.DataFrame], tuple[Floats, Floats]]
    survey: bool = False

    def fit(self, rng: np.random.Generator, targets: object) -> CLPResults:
        data = pd.DataFrame(rng.uniform(-1, 1, (N, 4)), columns=NAMES)
        members, roles = (4 if self.survey else 1), {}
        z, luck = rng.permutation(N) % 2, rng.random(N)
        if self.survey:
            unit = np.arange(N) // members
            half = N // members // 2
            z = np.concatenate([rng.permutation(half) < p * half for p in (0.3, 0.7)])[unit] * 1
            luck = np.where(rng.random(N) < 0.5, luck[unit], luck)
            roles = {"groups": unit, "strata": unit < half, "weights": rng.uniform(0.5, 2, N)}
        data["y"], data["z"] = 1 * (luck < np.where(z, *self.chances(data)[::-1])), z
        model = CLP.from_formula(
            "y ~ a + b + c + d", data, treatment="z", design="frechet_hoeffding", **roles
        )
        return model.fit("ols", targets=targets, random_state=rng)


def smooth(x: pd.DataFrame) -> tuple[Floats, Floats]:
    return expit(2 * x.a.to_numpy()), expit(2 * x.a + 0.5 + x.b).to_numpy()


def steps(where: str, inside: tuple[float, float], outside: tuple[float, float]) -> Callable:
    def chances(x: pd.DataFrame) -> tuple[Floats, ...]:
        return tuple(np.where(x.eval(where), *pair) for pair in zip(inside, outside, strict=True))

    return chances


def flat(p0: float, p1: float) -> Callable:
    return steps("a > 0", (p0, p1), (p0, p1))


RULES = {
    "one split": Case(steps("a > 0.3", (0.15, 0.25), (0.7, 0.85))),
    "a corner": Case(steps("a > -0.2 and b > -0.2", (0.15, 0.25), (0.7, 0.85))),
    "one split, survey": Case(steps("a > 0.3", (0.15, 0.25), (0.7, 0.85)), True),
    "noise at a tie": Case(flat(0.5, 0.5)),
    "noise, survey": Case(flat(0.5, 0.5), True),
}
POLICIES = {
    "one split": Case(steps("a > 0.3", (0.3, 0.6), (0.5, 0.3))),
    "smooth": Case(smooth),
    "smooth, survey": Case(smooth, True),
    "no effect": Case(flat(0.5, 0.5)),
}


def ruled(case: Case, rng: np.random.Generator) -> list[float]:
    """The leaves, the printed rule's true gain, and its reported gain."""
    rule = case.fit(rng, "harmed").rule("harmed", "upper")
    p0, p1 = case.chances(EVERYONE)
    sharp, pooled = np.minimum(p0, 1 - p1).mean(), min(p0.mean(), 1 - p1.mean())
    first = np.array([text in ("P(1|0)", "1 - P(0|0)") for text in rule.leaves["formula"]])
    own = np.where(rule.predict(EVERYONE).isin(rule.leaves["formula"][first]), p0, 1 - p1).mean()
    attainable = pooled - sharp if pooled > sharp + 1e-9 else np.nan
    gains = (pooled - own) / attainable, (pooled - rule.value) / attainable
    return [len(rule.leaves), *gains]


def planned(case: Case, rng: np.random.Generator) -> list[float]:
    """Whether the printed policy is a single leaf, and its share of the best gain."""
    policy, (p0, p1) = case.fit(rng, "ate").policy(), case.chances(EVERYONE)
    best = np.maximum(p1 - p0, 0).mean() or np.nan
    return [len(policy.leaves) == 1, np.mean(policy.predict(EVERYONE) * (p1 - p0)) / best]


def percents(table: Floats) -> list[str]:
    return ["" if np.isnan(column).all() else with_error(100 * column, 1) for column in table.T]


def rule(args: argparse.Namespace) -> None:
    columns = ("Single leaf", "Gain, printed tree", "Gain, reported")
    header("Rules for the upper end of the share harmed, in per cent", "Case", *columns)
    for name, case in chosen(RULES, args).items():
        found = simulate(partial(ruled, case), name, 300, args)
        row(name, *percents(np.column_stack([found[:, 0] == 1, found[:, 1:]])))


def policy(args: argparse.Namespace) -> None:
    columns = ("Single leaf", "Share of the best gain")
    header("Policies, in per cent", "Case", *columns)
    for name, case in chosen(POLICIES, args).items():
        row(name, *percents(simulate(partial(planned, case), name, 300, args)))


def speed(args: argparse.Namespace) -> None:
    header("At the size of Jobs First", "Covariates", "Call", "CPU seconds", "Over the fit")
    for covariates in (28, 255):
        data, names = jobs_first_panel(covariates)
        with quietly():
            start = time.process_time()
            res = jobs_first(data, names, "lasso")
            whole, formula = time.process_time() - start, " + ".join(names[:5])
            calls = {
                "fittedvalues": partial(getattr, res, "fittedvalues"),
                "project": lambda res=res, formula=formula: res.project(formula).summary(),
                "rule": lambda res=res: res.rule("1n->1r", "lower").summary(),
                "policy": lambda res=res: res.policy("1n->1r", cost=0.5).summary(),
            }
            for name, call in calls.items():
                start = time.process_time()
                call()
                took = time.process_time() - start
                row(covariates, name, f"{took:.2f}", f"{took / whole:.2f}")


if __name__ == "__main__":
    parts = {"rule": rule, "policy": policy, "speed": speed}
    options = arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options)
