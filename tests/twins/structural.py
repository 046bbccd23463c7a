"""Populations for revealed preference, and for designs that a user builds."""

from itertools import product

import numpy as np

from clpmodels import Design, Target, designs
from tests.twins.draw import DISCRETE
from tests.twins.population import Population, among, among_rows, mean, require, rows

FLOWS = {
    "0n->1r": ("0n", "1p"), "0r->0n": ("0p", "0n"), "2n->1r": ("2n", "1p"),
    "0r->2n": ("0p", "2n"), "0r->1r": ("0p", "1p"), "0r->1n": ("0p", "1n"),
    "1n->1r": ("1n", "1p"), "0r->2u": ("0p", "2p"), "2u->1r": ("2p", "1p"),
}  # fmt: skip
#: All but "7x11", whose further assumptions these people do not obey.
SPECS = "5x9 5x13 7x25 9x25 11x29a 11x29b 11x53 13x25 13x33 13x45".split()  # noqa: SIM905
STATES = ("0n", "1n", "2n", "0p", "1p", "2p")
OWN = {"features": ("user's coefficients",)}


def _mixed(draw, types):
    """Each person's type. Some types are rare or absent, which puts the shares on a face."""
    chances = draw.rng.dirichlet(np.full(len(types), draw.pick([0.3, 3])), len(draw.x))
    return [types[draw.rng.choice(len(types), p=chances[v])] for v in draw.village]


def kline_tartari(draw):
    spec = draw.pick(["sharp", "sharp", "granular", draw.pick(SPECS)])
    moves = _mixed(draw, [*FLOWS.values(), *((state, state) for state in STATES)])
    breaks = spec in ("sharp", "granular") and draw.chance(0.3)
    forbidden = breaks * (draw.rng.random(draw.n) < 0.1)
    moves = [("1p", "0n") if f else move for move, f in zip(moves, forbidden, strict=True)]
    line, grant = 1000 * draw.unit, 500 * draw.unit
    draw.size = 3 * line
    band = np.array([[int(state[0]) for state in move] for move in moves])
    welfare = np.array([[state[1] == "p" for state in move] for move in moves])
    inside = draw.rng.uniform(0.001, 1, band.shape)
    earnings = line * np.choose(band, [0, inside, 1 + 1.4 * inside])
    stays = np.array([a == b != "1p" for a, b in moves])
    earnings[stays, 1] = earnings[stays, 0]
    transfer = grant * welfare
    truthful = (band[:, 0] == 1) & (draw.rng.random(draw.n) < 0.5)
    transfer[:, 0] = np.maximum(transfer[:, 0] - truthful * earnings[:, 0], 0)
    people = list(zip(moves, np.diff(earnings + transfer)[:, 0], strict=True))
    state = designs.kline_tartari_states(
        earnings.ravel(), welfare.ravel(), line, granular=spec != "sharp" or draw.chance(0.5)
    )
    design, name = designs.kline_tartari(spec), draw.pick(list(FLOWS))
    flow = FLOWS[name]
    targets = [
        among(name, lambda p: p[0] == flow, lambda p: p[0][0] == flow[0], share=True),
        among("take-up work", lambda p: p[0][1][0] != "0", lambda p: p[0][0][0] == "0"),
        among("take-up welfare", lambda p: p[0][1][1] == "p", lambda p: p[0][0][1] == "n"),
        among("exit welfare", lambda p: p[0][1][1] == "n", lambda p: p[0][0] == "0p", share=True),
    ]
    if not forbidden.any():
        top = draw.pick([2.4, np.inf])
        gains = designs.kline_tartari_gains(design, grant=grant, poverty_line=line, top=top)
        more = {"power": 1, "fixed": False}
        targets.append(mean(gains[f"gain[{name}]"], lambda p: p[1] * (p[0] == flow), **more))
        if "gain" in gains:
            targets.append(mean(gains["gain"], lambda p: p[1], **more))
    columns = {"y": state.to_numpy().reshape(-1, 2)}
    return Population(
        design, people, columns, targets, restricts=spec in ("sharp", "granular")
    ).broken_by(forbidden)


def kitamura_stoye(draw):
    arms, goods, new = draw.count("several arms", 0.4), draw.pick([2, 3]), draw.chance(0.6)
    # A bundle is in the outcome's unit, and a price in its inverse.
    prices = draw.rng.uniform(0.5, 2, (arms + new, goods)) / draw.unit
    draw.size = 2 * draw.unit
    taste, rho = np.exp(draw.index(goods)), draw.rng.uniform(-2, 0.7, (draw.n, 1, 1))
    # Constant elasticity of substitution: u = Σ taste y^ρ / ρ.
    spent = (taste[:, None] / (prices * draw.unit) ** rho) ** (1 / (1 - rho))
    bundles = spent / spent.sum(axis=2, keepdims=True) / prices
    utility = (taste[:, None] * (bundles / draw.unit) ** rho).sum(axis=2) / rho[:, 0]
    costs = bundles @ prices.T
    require(np.abs(costs - 1)[:, ~np.eye(arms + new, dtype=bool)].min() > 1e-5)
    seen, counterfactual = prices[:arms], prices[-1] if new else None
    patches = designs.kitamura_stoye_patches(
        bundles[:, :arms].reshape(-1, goods), np.tile(range(arms), draw.n), seen, counterfactual
    )
    targets = [mean(f"demand[{g}]", lambda p, g=g: p[0][g], power=1) for g in range(goods)]
    if not new:
        targets = [
            mean(f"better off[{z}]", lambda p, z=z: p[1][z] > p[1][0], share=True)
            for z in range(1, arms)
        ]
    return Population(
        designs.kitamura_stoye(seen, counterfactual),
        list(zip(bundles[:, -1], utility, strict=True)),
        {"y": patches.to_numpy().reshape(-1, arms)},
        targets,
    )


def from_restrictions(draw):
    arms, rng = draw.count("several arms"), draw.rng
    states = draw.pick([["a", "b"], ["a", "b", "c"], [0, 1, 2, 5]])
    every = list(product(states, repeat=arms))
    allowed = [t for t in every if len(set(t)) == 1 or rng.random() < 0.5]
    people = _mixed(draw, allowed)
    if draw.chance(0.3):
        people = [draw.pick(every) if draw.chance(0.15) else p for p in people]
    require(len({state for p in people for state in p}) > 1)
    design = Design.from_restrictions(states, lambda *t: t in allowed, n_arms=arms)
    draw.size = 4 * draw.unit
    q = dict(zip(every, (rng.normal(size=len(every)) * draw.unit).tolist(), strict=True))
    r = dict(zip(every, rng.choice([0, 0.5, 1, 2], len(every)).tolist(), strict=True))
    gap, one = draw.unit / 2, draw.pick(people)
    require(any(r[t] for t in allowed) and one in allowed)

    def moves(t):
        return t[0] != t[-1]

    def starts(t):
        return t[0] == one[0]

    def top(t):
        return q[t] * r[t]

    own = {"features": ("user's function",)}
    interval = Target.between(lambda t: q[t] - gap, lambda t: q[t] + gap)
    targets = [
        mean("->".join(map(str, one)), lambda p: p == one, share=True),
        mean(Target(lambda t: q[t]), q.get, power=1, **own),
        mean(Target({one: draw.unit}), lambda p: draw.unit * (p == one), power=1, **OWN),
        mean(Target(top, lambda t: r[t]), top, r.get, power=1, **own),
        mean(Target(lambda t: q[t], lambda t: r[t]), q.get, r.get, power=1, **own),
        mean(interval, lambda p: q[p] + gap * moves(p), power=1, **own),
        among(Target(lambda t: moves(t) and starts(t), starts), moves, starts, share=True, **own),
    ]
    scale, values = draw.x[draw.village], [q[t] for t in design.types]
    varying = mean(Target.varying(lambda data: np.outer(data["x"], values)), q.get, power=1)
    varying.truth = lambda _, mass: mass.sum(axis=1) * scale @ [q[p] for p in people] / mass.sum()
    varying.fixed, varying.features = False, ("Target.varying",)
    columns = {"y": np.array(people)}
    population = Population(design, people, columns, [*targets, varying], states=people)
    return population.broken_by([p not in allowed for p in people])


def from_dag(draw):
    """Z moves D and D moves Y, beside a confounder. Z may move Y too, or be absent."""
    shape = draw.pick(["instrument", "instrument", "mediator", "confounded"])
    arms = {"confounded": 1, "mediator": 2}.get(shape) or draw.count("several arms")
    d = draw.levels(draw.ordered(draw.index(arms), draw.pick([None, "increasing"]), False), 2)
    index = draw.index(4).reshape(-1, 2, 2) if shape == "mediator" else draw.index(2)[:, None]
    every = np.broadcast_to(draw.outcomes(index, kinds=DISCRETE), (draw.n, arms, 2))
    values = np.unique(every).tolist()
    require(shape != "mediator" or len(values) <= 3)
    edges = "D -> Y, U -> D, U -> Y" + ", Z -> D" * (arms > 1) + ", Z -> Y" * (shape == "mediator")
    states = {"Y": values} | ({"Z": list(range(arms))} if arms > 1 else {})
    graph = Design.from_dag(edges, unobserved="U", states=states)
    people = list(zip(rows(d), every.tolist(), strict=True))
    held, cut = ", Z=0" * (shape == "mediator"), draw.pick(values[:-1])
    treated, control = f"Y(D=1{held})", f"Y(D=0{held})"
    gain, own = f"{treated} - {control}", {"features": ("query",)}

    def effect(p):
        return p[1][0][1] - p[1][0][0]

    targets = [
        mean(graph.query(gain), effect, power=1, **own),
        mean(graph.query(f"{treated} < {control}"), lambda p: effect(p) < 0, share=True, **own),
        mean(graph.query(f"({gain}) ** 2"), lambda p: effect(p) ** 2, power=2, **own),
        among(
            graph.query(f"{treated} > {cut!r}", given=f"{control} <= {cut!r}"),
            lambda p: p[1][0][1] > cut,
            lambda p: p[1][0][0] <= cut,
            share=True,
            **own,
        ),
        among_rows(graph.query(gain, given="D = 1"), effect, lambda p, z: p[0][z] == 1, power=1),
    ]
    if arms > 1:
        defies, late = graph.query("D(Z=1) < D(Z=0)"), graph.query(gain, given="D(Z=1) > D(Z=0)")
        targets.append(mean(defies, lambda p: p[0][1] < p[0][0], share=True, **own))
        targets.append(among(late, effect, lambda p: p[0][1] > p[0][0], power=1, **own))
    if shape == "mediator":
        direct = graph.query("Y(Z=1, D=D(Z=0)) - Y(Z=0)")
        targets.append(mean(direct, lambda p: p[1][1][p[0][0]] - p[1][0][p[0][0]], power=1, **own))
    return Population(
        graph,
        people,
        {"D": d, "Y": np.take_along_axis(every, d[:, :, None], axis=2)[:, :, 0]},
        targets,
        left="D + Y",
        roles={"treatment": "z"} if arms > 1 else {},
        copies=None if arms > 1 else np.ones((draw.n, 1), dtype=int),
    )
