"""What must hold in every case."""

import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np

from clpmodels import CLPError, CLPWarning
from tests.twins.case import case_of, design_of
from tests.twins.draw import DISCRETE
from tests.twins.population import among

#: Rounding, as a share of the outcome's greatest value raised to the target's power.
ROUNDING = 1e-8
#: Bounds in two units may differ by more, as a ratio's root is found less exactly.
BETWEEN_UNITS = 1e-6


@dataclass
class Verdict:
    """A case, and its faults as (kind, detail)."""

    seed: int
    design: str
    outcome: str
    features: list[str]
    faults: list[tuple[str, str]] = field(default_factory=list)

    def __str__(self):
        head = f"seed {self.seed}: {self.design}, {self.outcome}; {', '.join(self.features)}"
        return "\n".join([head, *(f"    {kind}: {detail}" for kind, detail in self.faults)])


def check(seed):
    """Run the case of a seed."""
    case, faults = case_of(seed), []
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", CLPWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            faults.extend(_faults(seed, case))
        except CLPError as error:
            faults.append(("refused", str(error)))
        except Exception:
            faults.append(("traceback", traceback.format_exc(-4)))
    if not case.population.weakened:
        faults += [("refuted", str(w.message)) for w in warned if "refute" in str(w.message)][:1]
    features = sorted(case.features | {f"unit 1e{case.draw.decade}"})
    return Verdict(seed, design_of(seed), case.draw.kind, features, faults)


def _faults(seed, case):
    draw, population, results = case.draw, case.population, case.fit()
    bounds = _bounds(case, results)
    exact = not population.weakened and not (case.stage and population.pools)
    yield from _held(case, case.asked, bounds, "bounds", exact)
    if draw.decade and draw.chance((0.3 if abs(draw.decade) > 4 else 0.03) / case.effort**0.5):
        case.features.add("change of units")
        yield from _scaled(seed, case, results, bounds)
    if population.weakened:
        return
    if case.stage and population.pools:
        yield from _held(case, case.asked, results.pooled.bounds.to_numpy(), "pooled bounds")
    if population.states and draw.kind in (*DISCRETE, "states") and draw.chance(0.2):
        yield from _from_a_table(case)
    if draw.chance(0.1):
        case.features.add("spec_test")
        if (test := results.spec_test()).pvalue < 0.05:
            yield "refuted", str(test)
    if draw.chance(0.03):
        case.features.add("summary and interval")
        results.summary().as_text()
        yield from _held(case, case.asked, results.conf_int().to_numpy(), "interval")
    if population.effects and draw.reading != "linear" and draw.chance(0.07 / case.effort**0.5):
        case.features.add("effect_distribution")
        yield from _effects(case, results)


def _bounds(case, results):
    """The fit's bounds, or those that let in the people who break the design."""
    if not case.population.weakened:
        return results.bounds.to_numpy()
    point = case.population.weakened(case.mass)
    return results.sensitivity("target 0", [point])[["lower", "upper"]].to_numpy()


def _held(case, asked, table, title, exact=False):
    for (name, quantity), (lower, upper) in zip(asked.items(), table, strict=True):
        truth = quantity.truth(case.population.people, case.mass)
        dust = ROUNDING * max(case.draw.size**quantity.power, abs(truth))
        name = quantity.asked if isinstance(quantity.asked, str) else name
        detail = f"{name} is {truth:.10g}, {title} [{lower:.10g}, {upper:.10g}]"
        if not lower - dust <= truth <= upper + dust:
            yield "truth outside", detail
        elif quantity.share and not 0 <= min(lower, upper) <= max(lower, upper) <= 1:
            yield "share outside [0, 1]", detail
        elif exact and quantity.point and upper - lower > 2 * dust:
            yield "not a point", detail


def _scaled(seed, case, results, bounds):
    """A power of two brings the unit near one, and changes no digit of any number."""
    factor = 2.0 ** -round(case.draw.decade * np.log2(10))
    other = case_of(seed, factor)
    again = other.fit()
    found = _bounds(other, again)
    if not case.population.weakened and case.draw.chance(0.2 / case.effort):
        case.features.add("change of units, with intervals")
        bounds, found = (
            np.hstack([r.bounds, r.bse.to_numpy().reshape(-1, 2), r.conf_int().to_numpy()])
            for r in (results, again)
        )
    for quantity, here, there in zip(case.asked.values(), bounds, found, strict=True):
        there = there * (case.draw.size / other.draw.size) ** quantity.power
        dust = BETWEEN_UNITS * case.draw.size**quantity.power
        if not np.allclose(here, there, rtol=BETWEEN_UNITS, atol=dust):
            yield "depends on units", f"{quantity.asked}: {here}, and from a unit near 1 {there}"


def _from_a_table(case):
    """`Design.bounds`, on the shares of the states in each arm."""
    asked = {name: q for name, q in case.asked.items() if q.fixed or q.power == 2}
    if asked and not (case.stage and not case.population.pools):
        case.features.add("table of shares")
        found = case.design.bounds(case.table(), {name: q.asked for name, q in asked.items()})
        yield from _held(case, asked, found.to_numpy(), "bounds from a table", exact=True)


def _effects(case, results):
    pair = case.population.pair
    effects = np.array([b - a for a, b in filter(None, map(pair, case.population.people))])
    value, dust = float(case.draw.pick(effects)), ROUNDING * case.draw.size
    if np.any((effects != value) & (np.abs(effects - value) < dust)):
        value += dust  # effects that only rounding tells apart may count as equal
    share = among("effects", lambda p: pair(p)[1] - pair(p)[0] <= value, lambda p: bool(pair(p)))
    share.share = True
    table = results.effect_distribution([value])[["lower", "upper"]].to_numpy()
    return _held(case, {"": share}, table, f"share with an effect up to {value!r}")
