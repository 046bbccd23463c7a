"""Single cases that are hard for an interval. Each uses the defaults unless its name says not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri
from scipy.stats import norm

from benchmarks.coverage.case import Case, Draw, first_target
from clpmodels import CLP, CLPResults, Target, designs

ROWS = 600
#: A standard normal covariate's quantiles, over which a truth is averaged.
NORMAL = ndtri((np.arange(20_000) + 0.5) / 20_000)
Curve = Callable[[np.ndarray], np.ndarray]


def _trial(rng: Generator, n: int = ROWS, arms: int = 2) -> pd.DataFrame:
    """An arm z, two normal covariates, and a normal error e with its rank u."""
    x, noise, e = rng.normal(size=(3, n))
    z = rng.integers(arms, size=n)
    return pd.DataFrame({"x": x, "noise": noise, "z": z, "e": e, "u": ndtr(e)})


def _fit(
    data: pd.DataFrame,
    design: Any,
    target: Any,
    right: str = "1",
    stage: str = "auto",
    **roles: Any,
) -> CLPResults:
    data = data.assign(y=1.0 * data["y"])
    if "s" in data:
        data, roles = data.assign(y=data["y"].where(data["s"])), roles | {"selection": "s"}
    model = CLP.from_formula(f"y ~ {right}", data, design=design, **{"treatment": "z"} | roles)
    return model.fit(stage, targets=target)


def schools(rng: Generator) -> Draw:
    """Each of 30 districts treats 5 of its 20 schools. The few large schools score higher."""
    large = rng.random(600) < 0.2
    treated = rng.permuted(np.tile(np.arange(20) < 5, (30, 1)), axis=1).ravel()
    level = large + rng.normal(0, 0.2, 600) + rng.normal(0, 0.3, 30).repeat(20)
    school = np.arange(600).repeat(np.where(large, 20, 2))
    data = pd.DataFrame({"y": rng.normal(level[school]), "z": treated[school]})
    return first_target(_fit(data, "robins", "ate", groups=school, strata=school // 20), (0, 0))


def pairs(rng: Generator) -> Draw:
    """One of each of 100 matched pairs is treated, and both share half their variance."""
    pair, data = np.arange(200) // 2, _trial(rng, 200)
    data["z"] = (np.arange(200) + rng.integers(2, size=100)[pair]) % 2
    data["y"] = rng.normal(size=100)[pair] + data["e"] + 0.3 * data["z"] > 0
    truth = ndtr(0.3 / np.sqrt(2)) - 0.5, 0.5
    return first_target(_fit(data, "frechet_hoeffding", "helped", strata=pair), truth)


def few_clusters(rng: Generator) -> Draw:
    """Twelve clusters of 20 in each arm, with no effect, so that two vertices tie."""
    cluster = np.arange(24).repeat(20)
    data = pd.DataFrame({"y": rng.random(480) < rng.beta(3, 3, 24)[cluster], "z": cluster % 2})
    return first_target(_fit(data, "frechet_hoeffding", "always", groups=cluster), (0, 0.5))


def heavy_weights(rng: Generator) -> Draw:
    data = _trial(rng, 1000).eval("y = u < 0.2")
    weights = rng.lognormal(0, 2, 1000)
    return first_target(_fit(data, "frechet_hoeffding", "always", weights=weights), (0, 0.2))


def rare_events(rng: Generator) -> Draw:
    """Three events are expected in each arm."""
    data = _trial(rng).eval("y = u < 0.01")
    return first_target(_fit(data, designs.frechet_hoeffding([0, 1]), "always"), (0, 0.01))


def conditional_lee(gap: Curve, stage: str, rng: Generator, cells: int = 0) -> Draw:
    """Half succeed whatever the arm, and the arms' selection rates are 0.7 ∓ gap(x) / 2."""
    data = _trial(rng, 1000).eval("y = u < 0.5")
    data["s"] = rng.random(1000) < 0.7 + (data["z"] - 0.5) * gap(data["x"])
    declared = {}
    if cells:
        data["cell"], declared = np.floor(cells * ndtr(data["x"])).astype(int), {"cells": "cell"}
    # The arm with more respondents has gap / 2 spare successes, and as many spare failures.
    spare = np.abs(gap(NORMAL)).mean() / 2
    design = designs.lee(monotone="conditional", **declared)
    results = _fit(data, design, "ate", "x + noise", stage)
    return first_target(results, np.array([-1, 1]) * spare / (0.7 - spare))


def either_direction(rng: Generator) -> Draw:
    """Selection is random, at rates about one standard error apart, and 20% succeed."""
    data = _trial(rng).eval("y = u < 0.2")
    data["s"] = rng.random(ROWS) < 0.7 - 0.04 * data["z"]
    truth = 0.2 - 0.14 / 0.66, 0.2 - 0.10 / 0.66
    return first_target(_fit(data, designs.lee(monotone="auto"), "ate"), truth)


def lee_in_cells(cells: int, gap: float, rng: Generator) -> Draw:
    """Outcomes are normal about their cell's mean, and selection is random within a cell."""
    data = _trial(rng, 1000)
    data["cell"] = np.floor(cells * ndtr(data["x"]))
    data["y"] = data["e"] + 2 * data["cell"] / cells
    data["s"] = rng.random(1000) < 0.7 + gap * data["z"]
    kept = 0.7 / (0.7 + gap)
    reach = norm.pdf(ndtri(kept)) / kept
    return first_target(_fit(data, "lee", "ate", "C(cell)", "cells"), (-reach, reach))


def tied_cells(rng: Generator) -> Draw:
    """There is no effect, so that two vertices tie in each of five cells."""
    data = _trial(rng, 1000).assign(cell=rng.integers(5, size=1000)).eval("y = u < 0.3 + cell / 10")
    return first_target(_fit(data, "frechet_hoeffding", "always", "C(cell)", "cells"), (0.12, 0.5))


def _followed_up(rng: Generator, data: pd.DataFrame, found: Any) -> pd.DataFrame:
    """Those with low ranks answer at once, and 30% of the others are tracked. Some are `found`."""
    first = found & (data["u"] < 0.6)
    tracked = ~first & (rng.random(len(data)) < 0.3)
    return data.assign(tracked=tracked, s=first | (tracked & found))


def tracked_worst_case(size: int, rng: Generator) -> Draw:
    """Half succeed, and a tenth can never be found. Clusters of `size` share a third of e."""
    data, cluster = _trial(rng, 1000), np.arange(1000) // size
    data["u"] = ndtr((np.sqrt(2) * data["e"] + rng.normal(size=1000)[cluster]) / np.sqrt(3))
    data = data.assign(z=data["z"].to_numpy()[cluster], y=data["u"] < 0.5)
    data = _followed_up(rng, data, rng.random(1000) < 0.9)
    groups = cluster if size > 1 else None
    results = _fit(data, "horowitz_manski", "ate", tracked="tracked", groups=groups)
    return first_target(results, (-0.1, 0.1))


def tracked_lee(rng: Generator) -> Draw:
    """Given x the outcome is normal, and a ninth of the treated who can be found are trimmed."""
    data = _trial(rng, 1000).eval("y = x + e")
    data = _followed_up(rng, data, rng.random(1000) < 0.8 + 0.1 * data["z"])
    reach = norm.pdf(ndtri(8 / 9)) * 9 / 8
    return first_target(_fit(data, "lee", "ate", "x + noise", tracked="tracked"), (-reach, reach))


def marginal_effort(levels: int, rng: Generator) -> Draw:
    """Outcomes rise with reluctance. Of the controls 60% respond, and of the treated 80%.

    The levels of effort divide reluctance evenly, and 60% is at the edge of one, so that the
    bounds are a point.
    """
    data, reluctance = _trial(rng, 1000), rng.random(1000)
    data["y"], data["calls"] = data["e"] + 3 * reluctance, np.ceil(levels * reluctance)
    data["s"] = reluctance < np.where(data["z"], 0.8, 0.6)
    return first_target(_fit(data, designs.behaghel(), "ate", effort="calls"), (0, 0))


def unidentified_denominator(rng: Generator) -> Draw:
    """With 80% and 90% selected and no monotonicity, as few as 70% are always selected."""
    data = _trial(rng).eval("y = u < 0.4 + 0.1 * z")
    data["s"] = rng.random(ROWS) < 0.8 + 0.1 * data["z"]
    truth = (0.25 - 0.32) / 0.7, (0.45 - 0.22) / 0.7
    return first_target(_fit(data, designs.lee(monotone=None), "ate"), truth)


def five_point_median(rng: Generator) -> Draw:
    """The controls' median is 4, but only just. Trimming leaves the treated's at 3 or 4."""
    data = _trial(rng, 1000)
    below = np.array([[0.1, 0.25, 0.495, 0.75], [0.1, 0.25, 0.45, 0.75]])[data["z"]]
    data["y"] = 1 + (data[["u"]].to_numpy() > below).sum(axis=1)
    data["s"] = rng.random(1000) < 0.8 + 0.1 * data["z"]
    return first_target(_fit(data, designs.lee(quantiles=[0.5]), "qte[0.5]"), (-1, 0))


def no_effect(method: str, rng: Generator) -> Draw:
    results = _fit(_trial(rng).eval("y = e"), "frechet_hoeffding", ["helped", "harmed"])
    return first_target(results, (0, 1), method=method)


def nonlinear_confounding(rng: Generator) -> Draw:
    """A wave in x moves both the treatment and the outcome, and there is no effect."""
    data = _trial(rng, 1000)
    wave = np.sin(3 * data["x"])
    data = data.assign(z=rng.random(1000) < expit(1.2 * wave), y=wave + data["e"])
    reach = (1.5 - 1 / 1.5) * norm.pdf(ndtri(1.5 / 2.5))
    results = _fit(data, designs.marginal_sensitivity(1.5), "ate", "x + noise")
    return first_target(results, (-reach, reach))


def estimated_propensity(rng: Generator) -> Draw:
    data = _trial(rng)
    data["z"] = rng.random(ROWS) < expit(0.8 * data["x"])
    data["y"] = data["u"] < 0.65 + 0.1 * data["z"] + 0.2 * np.tanh(data["x"])
    results = _fit(data, "frechet_hoeffding", "always", "x + noise", "ols", propensity="logit")
    return first_target(results, (0.4, 0.65))


def lognormal_variance(rng: Generator) -> Draw:
    """The effects vary least if ranks are kept, and most if they are reversed."""
    data = _trial(rng).eval("y = exp(e) * (1 + z / 2)")
    variance, reversed_covariance = np.e**2 - np.e, 1 - np.e
    truth = 3.25 * variance - 3 * np.array([variance, reversed_covariance])
    return first_target(_fit(data, "frechet_hoeffding", "variance"), truth)


def lognormal_lee(rng: Generator) -> Draw:
    """An eighth of the treated's lognormal(0, 2) outcomes is trimmed."""
    data = _trial(rng, 1000).eval("y = exp(2 * e)")
    data["s"] = rng.random(1000) < 0.7 + 0.1 * data["z"]
    kept = ndtr(ndtri(7 / 8) - 2), ndtr(ndtri(7 / 8) + 2)
    return first_target(_fit(data, "lee", "ate"), np.e**2 * (np.array(kept) * 8 / 7 - 1))


def skewed_late(rng: Generator) -> Draw:
    """Three in five comply, and the outcome is as skewed as spending."""
    data = _trial(rng, 2000).eval("y = exp(1.4 * e)")
    data["d"] = data["z"] * (rng.random(2000) < 0.6)
    design = designs.balke_pearl(monotone=True)
    return first_target(_fit(data, design, "late", treatment="d", instrument="z"), (0, 0))


def tied_vertices(arms: int, stage: str, rng: Generator) -> Draw:
    """All arms tie for 84% of people. The rest differ so much that the pooled bound is loose."""
    n = 200 * max(arms, 3)
    data = _trial(rng, n, arms).assign(kind=rng.choice(3, n, p=[0.84, 0.08, 0.08]))
    favoured = data["z"] % 2 == data["kind"] - 1
    data["y"] = data["u"] < np.where(data["kind"] == 0, 0.5, np.where(favoured, 0.98, 0.02))
    results = _fit(data, "frechet_hoeffding", "always", "C(kind)", stage)
    return first_target(results, (0, 0.84 * 0.5 + 0.16 * 0.02))


def equal_scores(rng: Generator) -> Draw:
    """Both arms draw a score from 20 equal shares, so that everyone may be unaffected."""
    data = _trial(rng).assign(y=rng.integers(20, size=ROWS))
    return first_target(_fit(data, "frechet_hoeffding", "unaffected"), (0, 1))


def varying_target(rng: Generator) -> Draw:
    """People count once or twice by a baseline trait, and two vertices tie for all of them."""
    data = _trial(rng).eval("y = u < 0.5")
    target = Target.varying(lambda rows: np.outer(1 + (rows["x"] > 0), [0, 0, 0, 1]))
    return first_target(_fit(data, "frechet_hoeffding", {"always": target}), (0, 0.75))


def tied_instrument(rng: Generator) -> Draw:
    """A monotone instrument of six levels moves nothing, which leaves the worst-case bounds."""
    data = _trial(rng, arms=6).eval("d = 1 * (x > 0)").eval("y = u < 0.4 + 0.2 * d")
    design = designs.manski(miv="increasing")
    return first_target(_fit(data, design, "ate", treatment="d", instrument="z"), (-0.4, 0.6))


def slow_response(rng: Generator) -> Draw:
    """Ten levels of a treatment, whose means rise so slowly that samples break their order."""
    data = _trial(rng, arms=10).eval("y = 0.03 * z + e")
    design = designs.manski(mtr="increasing", mts="increasing")
    return first_target(_fit(data, design, "ate[9]"), (0, 0.27))


def capped_harm(rng: Generator) -> Draw:
    data = _trial(rng).eval("y = u < 0.45 + 0.1 * z")
    design = designs.frechet_hoeffding().restrict("harmed", at_most=0.05)
    return first_target(_fit(data, design, "helped"), (0.1, 0.15))


def capped_harm_continuous(rng: Generator) -> Draw:
    """The fewest are helped if all who can be are unaffected, which harms nobody."""
    data = _trial(rng).eval("y = 0.5 * x + 0.5 * z + e")
    design = designs.frechet_hoeffding().restrict("harmed", at_most=0.05)
    return first_target(_fit(data, design, "helped", "x + noise"), (2 * ndtr(0.25) - 1, 1.0))


def policy(rng: Generator) -> Draw:
    """The treatment helps where x is positive and harms elsewhere. The truth is the tree's gain."""
    data = _trial(rng, 1000)
    data["y"] = data["e"] + 0.25 * data["z"] * np.sign(data["x"])
    tree = _fit(data, "robins", "ate", "x + noise", "ols").policy()
    x, noise = np.meshgrid(NORMAL[50::100], NORMAL[250::500])
    everyone = pd.DataFrame({"x": x.ravel(), "noise": noise.ravel()})
    gain = np.mean(tree.predict(everyone) * 0.25 * np.sign(everyone["x"]))
    return Draw((gain, gain), tree.bounds, tree.bse, (tree.conf_int().iloc[0], np.inf))


def _harmed(rng: Generator, rates: Any) -> CLPResults:
    """`rates` are those of success in each arm, where x is negative and where it is positive."""
    data = _trial(rng).eval("high = 1 * (x > 0)")
    data["y"] = data["u"] < np.array(rates)[data["high"], data["z"]]
    return _fit(data, "frechet_hoeffding", "harmed", "high + noise", "ols")


def rule(rng: Generator) -> Draw:
    """The covariates are noise, and two formulas tie."""
    tree = _harmed(rng, [[0.5, 0.5]] * 2).rule("harmed", "upper")
    return Draw((0.5, 0.5), [tree.value] * 2, [tree.bse] * 2, (-np.inf, tree.limit()))


def projection(rng: Generator) -> Draw:
    """The slope of the upper bound on the share harmed, which rises from 0.15 to 0.25."""
    found, end = _harmed(rng, [[0.15, 0.3], [0.6, 0.75]]).project("high"), ("harmed", "upper")
    slope, error = found.params.loc["high", end], found.bse.loc["high", end]
    return Draw((0.1, 0.1), [slope] * 2, [error] * 2, found.conf_int().loc["high"][end])


CASES: dict[str, Case] = {
    "unequal clusters in 30 strata": schools,
    "matched pairs": pairs,
    "12 clusters an arm, at a tie": few_clusters,
    "lognormal(0, 2) weights, at a tie": heavy_weights,
    "3 events an arm, at a tie": rare_events,
    "conditional Lee, smooth gap": partial(conditional_lee, lambda x: 0.3 * np.tanh(x), "auto"),
    "conditional Lee, stepped gap, ols": partial(
        conditional_lee, lambda x: 0.2 * np.sign(x), "ols"
    ),
    "conditional Lee, gap crosses twice, ols": partial(
        conditional_lee, lambda x: 0.3 * np.sign(np.abs(x) - ndtri(0.75)), "ols"
    ),
    "conditional Lee, wavy gap, 40 cells, ols": partial(
        conditional_lee, lambda x: 0.3 * np.sin(20 * np.pi * ndtr(x)), "ols", cells=40
    ),
    "Lee, direction from the data": either_direction,
    "Lee in 3 cells": partial(lee_in_cells, 3, 0.1),
    "Lee in 10 cells": partial(lee_in_cells, 10, 0.1),
    "Lee in 10 cells, no gap in any": partial(lee_in_cells, 10, 0.0),
    "5 cells, each at a tie": tied_cells,
    "double sampling, worst case": partial(tracked_worst_case, 1),
    "double sampling, worst case, clusters": partial(tracked_worst_case, 10),
    "double sampling, Lee, covariates": tracked_lee,
    "Behaghel, at the edge of a level": partial(marginal_effort, 5),
    "Behaghel, 30 levels of effort": partial(marginal_effort, 30),
    "Behaghel, continuous effort": partial(marginal_effort, 10**6),
    "Lee, unidentified denominator": unidentified_denominator,
    "median effect on a five-point scale": five_point_median,
    **{f"no effect, {name}": partial(no_effect, name) for name in ("set", "bootstrap", "uniform")},
    "nonlinear confounding": nonlinear_confounding,
    "estimated propensity, ols": estimated_propensity,
    "lognormal(0, 1), variance of effects": lognormal_variance,
    "lognormal(0, 2), Lee": lognormal_lee,
    "lognormal(0, 1.4), LATE": skewed_late,
    "2 tied vertices": partial(tied_vertices, 2, "auto"),
    "2 tied vertices, ols": partial(tied_vertices, 2, "ols"),
    "8 tied vertices": partial(tied_vertices, 8, "auto"),
    "8 tied vertices, ols": partial(tied_vertices, 8, "ols"),
    "unaffected, on 20 equal scores": equal_scores,
    "varying target, at a tie": varying_target,
    "monotone instrument, 6 tied levels": tied_instrument,
    "monotone response and selection, 10 levels": slow_response,
    "at most 5% harmed": capped_harm,
    "at most 5% harmed, continuous, covariates": capped_harm_continuous,
    "policy tree, lower limit, ols": policy,
    "rule at a tie, upper limit, ols": rule,
    "slope of a projection, ols": projection,
}
