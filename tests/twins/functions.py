"""Targets as users write them, with their numbers kept in all the places that Python offers."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np

from clpmodels import Target
from tests.twins.population import mean

#: Functions of two outcomes a and b, a level c, and a band of effects; and their unit's power.
SHARES = {
    "gains more": lambda a, b, c, low, high: b - a > low,
    "gains at most": lambda a, b, c, low, high: b - a <= high,
    "band": lambda a, b, c, low, high: low < b - a < high,
    "near": lambda a, b, c, low, high: abs(b - a) < abs(high),
    "crosses": lambda a, b, c, low, high: a <= c < b,
    "both above": lambda a, b, c, low, high: min(a, b) > c,
    "either": lambda a, b, c, low, high: (a >= c) | (b - a > high),
    "falls": lambda a, b, c, low, high: b < a,
    "same": lambda a, b, c, low, high: a == b,
    "by half": lambda a, b, c, low, high: b > 1.5 * a,
    "by a tenth": lambda a, b, c, low, high: a > 0 and b / a > 1.1,
    "radius": lambda a, b, c, low, high: math.hypot(a - c, b - c) < high - low,
    "even bands": lambda a, b, c, low, high: (b - a - low) // (high - low) % 2 == 0,
}
AMOUNTS = {
    "linear": (lambda a, b, c, low, high: 2 * b - a + c, 1),
    "distance": (lambda a, b, c, low, high: abs(b - a), 1),
    "excess": (lambda a, b, c, low, high: max(b - a - low, 0), 1),
    "better": (lambda a, b, c, low, high: np.maximum(a, b), 1),
    "gain of the poor": (lambda a, b, c, low, high: (b - a) * (a <= c), 1),
    "clipped": (lambda a, b, c, low, high: np.clip(b - a, low, high), 1),
    "root": (lambda a, b, c, low, high: math.sqrt(abs(a * b)), 1),
    "square": (lambda a, b, c, low, high: (b - a) ** 2, 2),
    "product": (lambda a, b, c, low, high: a * b, 2),
}

#: Functions that symbols cannot follow.
OPAQUE = ("radius", "even bands", "root")


class Rule:
    def __init__(self, form, numbers):
        self.form, self.numbers = form, numbers

    def __call__(self, a, b):
        return self.form(a, b, *self.numbers)


def _kept(form, c, low, high):
    """The same function of (a, b), by where it keeps its numbers."""
    space, table = SimpleNamespace(c=c, low=low, high=high), {"cuts": [c, low, high]}
    array = np.array([c, low, high])
    return {
        "a closure": lambda a, b: form(a, b, c, low, high),
        "an object": lambda a, b: form(a, b, space.c, space.low, space.high),
        "a dict": lambda a, b: form(a, b, *table["cuts"]),
        "an array": lambda a, b: form(a, b, array[0], array[1], array[2]),
        "a partial": partial(form, c=c, low=low, high=high),
        "a callable": Rule(form, (c, low, high)),
    }


def own_target(draw, population):
    """A function of two of a person's outcomes, or a ratio of two such. None if nobody has two."""
    pair = population.pair
    pairs = [found for found in map(pair, population.people) if found]
    if not pairs:
        return None
    forms = {name: (form, 0) for name, form in SHARES.items()} | AMOUNTS
    name = "linear" if draw.reading == "linear" else draw.pick([*forms, "band", "band"])
    form, power = forms[name]

    # The band holds somebody's effect, and the level is somebody's outcome or an edge.
    (a, b), level = draw.pick(pairs), draw.pick(pairs)[0]
    half = draw.pick([0.01, 0.3]) * (np.subtract(*np.percentile(pairs, [80, 20])) or draw.size)
    cut = draw.reading == "edges" and isinstance(draw.bins, list)
    if cut:
        level = draw.pick(draw.bins[1:-1])
    ways = _kept(form, level, float(b - a - half), float(b - a + half))
    way = draw.pick(list(ways))
    function = ways[way]

    groups = {"all": lambda t: True}
    if population.group:
        groups["a group"] = population.group
    if cut or draw.reading not in ("edges", "linear"):
        groups["the poor"] = lambda t: pair(t)[0] <= level
    whom = draw.pick(["all", "all", *groups])

    def inside(t):
        return bool(pair(t) and groups[whom](t))

    def top(t):
        return inside(t) and function(*pair(t))

    if not any(map(inside, population.people)):
        return None
    partly = whom != "all" or (len(pairs) < len(population.people) and draw.chance(0.7))
    per = inside if partly else None
    whole = per is None and all(pair(t) == t for t in population.people)
    features = ("user's function", f"numbers in {way}", f"function: {name}", f"among {whom}")
    features += ("not traced",) * (name in OPAQUE)
    asked = Target(function if whole else top, per)
    return mean(asked, top, per, power=power, share=name in SHARES, features=features)
