"""Populations for the designs in which nothing is randomized.

Each drawn person has several versions, whose choices obey the assumptions exactly in her village.
"""

from itertools import product

import numpy as np

from clpmodels import CLP, Target, designs
from tests.twins.draw import DIRECTIONS, UNBINNED
from tests.twins.experiments import best_of
from tests.twins.population import Population, among_rows, mean, require, rows

SIGNS = {"increasing": 1, "decreasing": -1, None: 0}


def manski(draw):
    count = draw.count("several treatments", 0.35)
    mtr, mts, miv = (draw.pick([None, *DIRECTIONS]) for _ in range(3))
    arms = draw.count("several arms") if miv or draw.chance(0.3) else 1
    if arms > 1 and mts:
        draw.stage = None  # a mean given the treatment is then a ratio, which twins leave inexact
    # A version has a level z of the instrument and a taste, which rises with her outcomes if
    # selection is monotone. She takes more treatment the more taste she has.
    tastes = count + 1
    takes = np.sort(draw.rng.integers(count, size=(arms, tastes)), axis=1)
    require(len(np.unique(takes)) == count)
    origin, z, taste = np.array(list(product(range(draw.n), range(arms), range(tastes)))).T
    by_taste = draw.rng.normal(size=(tastes, 1))
    if mts:
        by_taste = SIGNS[mts] * draw.pick([0, 1]) * np.sort(by_taste, axis=0)
    index = draw.ordered(draw.index(count), mtr, breaks=False)[origin] + by_taste[taste]
    index += SIGNS[miv] * draw.pick([0, 0.5]) * z[:, None]
    d = takes[z, taste]
    every = draw.outcomes(index, d[:, None] == np.arange(count), UNBINNED)
    t = draw.pick(range(1, count))
    targets = [
        mean(f"mean[{t}]", lambda p: p[t], power=1),
        mean("mean[0]", lambda p: p[0], power=1),
        mean("ate" if count == 2 else f"ate[{t}]", lambda p: p[t] - p[0], power=1),
        mean(
            Target({f"Y({t})": 2, f"Y({t - 1})": -1}),
            lambda p: 2 * p[t] - p[t - 1],
            power=1,
            features=("user's coefficients",),
        ),
    ]
    columns = {"z": d if arms == 1 else z, "d": d, "y": every[np.arange(len(d)), d]}
    return Population(
        designs.manski(draw.limits(every), mtr=mtr, mts=mts, miv=miv),
        rows(every),
        {name: column[:, None] for name, column in columns.items()},
        targets,
        roles={"treatment": "z"} if arms == 1 else {"treatment": "d", "instrument": "z"},
        origin=origin,
        copies=np.ones((len(d), 1), dtype=int),
        restricts=False,
    )


def marginal_sensitivity(draw):
    y = draw.outcomes(index := draw.index(2), kinds=UNBINNED)
    confounder = draw.pick([index[:, 0], index[:, 1], -index[:, 1], np.zeros(draw.n)]) > 0.2
    copies = draw.rng.integers(1, 4, (2, 2))[1 * confounder]
    cell, mass = draw.village * bool(draw.stage), copies * draw.weight[:, None]
    overall = (np.bincount(cell, mass[:, 1]) / np.bincount(cell, mass[:, 0]))[cell]
    odds = float(np.exp(np.abs(np.log(copies[:, 1] / copies[:, 0] / overall)).max()))
    weakens = draw.chance(0.3)
    targets = [
        mean("ate", lambda p: p[1] - p[0], power=1),
        mean("mean[0]", lambda p: p[0], power=1),
        mean("mean[1]", lambda p: p[1], power=1),
        among_rows("att", lambda p: p[1] - p[0], lambda p, d: d == 1, power=1),
    ]
    targets[-1].fixed = True
    return Population(
        designs.marginal_sensitivity(draw.pick([1, 1.1]) if weakens else odds),
        rows(y),
        {"y": y},
        targets,
        weakened=(lambda mass: odds) if weakens else None,
        copies=copies,
        restricts=False,
    )


def state_dependence(draw):
    later, stationary = draw.pick([1, 2, 2, 3]), draw.chance(0.5)
    draw.kind, draw.decade = "binary", 0
    first, *rest = (1 * (draw.index(1 + 2 * later) > 0)).T
    pairs = np.reshape(rest, (later, 2, -1)).transpose(2, 0, 1)
    # Under stationarity each person has a version for every rotation of her periods.
    turns = range(later if stationary else 1)
    origin = np.repeat(np.arange(draw.n), len(turns))
    people = [
        (int(first[i]), *rows(np.roll(pairs[i], turn, axis=0)))
        for i in range(draw.n)
        for turn in turns
    ]
    history = [[p[0]] for p in people]
    for p, past in zip(people, history, strict=True):
        for pair in p[1:]:
            past.append(pair[past[-1]])
    columns = {f"y{t}": column[:, None] for t, column in enumerate(np.transpose(history))}

    def always(p):
        return all(pair == (0, 1) for pair in p[1:])

    targets = [
        mean("positive", lambda p: p[1:].count((0, 1)) / later, share=True),
        mean("negative", lambda p: p[1:].count((1, 0)) / later, share=True),
        mean("ate", lambda p: sum(b - a for a, b in p[1:]) / later),
        mean(Target(always), always, share=True, features=("user's function",)),
    ]
    return Population(
        designs.state_dependence(stationary),
        people,
        columns,
        targets,
        left=" + ".join(columns),
        roles={},
        states=[(tuple(past),) for past in history],
        origin=origin,
        copies=np.ones((len(people), 1), dtype=int),
    )


def envelope(draw):
    count, draw.stage = draw.pick([2, 3, 5]), draw.stage and "true shares"
    draw.weighting = draw.weighting and "weights"
    signals = draw.outcomes(draw.index(count), kinds=UNBINNED)
    design = designs.envelope(count)

    def model(data):
        weights = data["w"].to_numpy() if draw.weighting else None
        exog = data[["x"]].to_numpy() if draw.stage else None
        return CLP.from_signals(signals, exog, design=design, weights=weights)

    return Population(
        design,
        rows(signals),
        {},
        [best_of(draw, "max", max, power=1), best_of(draw, "min", min, power=1)],
        roles={},
        copies=np.ones((draw.n, 1), dtype=int),
        pools=False,
        model=model,
    )
