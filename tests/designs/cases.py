"""Each preset written out a second time, from its definition."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from clpmodels import designs

U = "unselected"


@dataclass
class Case:
    """`targets` maps a name to (q, per), as functions of the type. `every` has forbidden types."""

    make: Callable
    every: list
    allowed: Callable
    path: Callable
    targets: dict
    roles: dict = field(default_factory=lambda: {"treatment": "z"})

    @property
    def types(self):
        return [t for t in self.every if self.allowed(t)]

    def coefficients(self, name, types):
        q, per = self.targets[name]
        values = [q(t) if per is None or per(t) or "ratio" in name else 0 for t in types]
        return np.array(values, float), per and np.array([per(t) for t in types], float)

    def shares(self, rng):
        """Uneven shares, so that the bounds are not trivial."""
        size = len(self.types)
        return 0.9 * rng.dirichlet(np.full(size, min(0.5, 8 / size))) + 0.1 / size

    def simulate(self, rng, n):
        """People of known type, whose shares depend on x, and the overall shares."""
        by_x, types = [self.shares(rng), self.shares(rng)], self.types
        x = rng.integers(2, size=n)
        kind = np.choose(x, [rng.choice(len(types), n, p=p) for p in by_x])
        paths = [self.path(t) for t in types]
        z = rng.integers(len(paths[0]), size=n)
        states = [paths[k][arm] for k, arm in zip(kind, z, strict=True)]
        y = [s[-1] if isinstance(s, tuple) else s for s in states]
        data = pd.DataFrame({"x": x, "z": z, "y": [np.nan if v == U else v for v in y]})
        data["s"] = data["y"].notna()
        if "instrument" in self.roles:
            data["d"] = [s[0] for s in states]
        return data, states, np.mean(by_x, axis=0)


def everyone(t):
    return True


def frechet(values, monotone):
    targets = {
        "harmed": (lambda t: t[1] < t[0], None),
        "helped": (lambda t: t[1] > t[0], None),
        "unaffected": (lambda t: t[1] == t[0], None),
        "ate": (lambda t: t[1] - t[0], None),
    }
    allowed = {None: everyone, "increasing": lambda t: t[1] >= t[0]}[monotone]
    every = list(product(values, values))
    return Case(lambda: designs.frechet_hoeffding(values, monotone), every, allowed, tuple, targets)


def lee(values, monotone):
    allowed = {
        "increasing": lambda t: t[0] == U or t[1] != U,
        "decreasing": lambda t: t[1] == U or t[0] != U,
        None: everyone,
    }
    targets = {
        "ate": (lambda t: t[1] - t[0], lambda t: U not in t),
        "always selected": (lambda t: U not in t, None),
    }
    every = list(product([*values, U], repeat=2))
    roles = {"treatment": "z", "selection": "s"}
    return Case(
        lambda: designs.lee(values, monotone), every, allowed[monotone], tuple, targets, roles
    )


IV = {"treatment": "d", "instrument": "z"}


def iv_types(n_arms, n_treatments, values):
    responses = product(range(n_treatments), repeat=n_arms)
    return list(product(responses, product(values, repeat=n_treatments)))


def iv_path(t):
    return [(d, t[1][d]) for d in t[0]]


def balke_pearl(n_arms, n_treatments, values, monotone):
    targets = {f"mean[{d}]": (lambda t, d=d: t[1][d], None) for d in range(n_treatments)}
    for d in range(1, n_treatments):
        tag = f"[{d}]" if n_treatments > 2 else ""
        targets["ate" + tag] = (lambda t, d=d: t[1][d] - t[1][0], None)
        if min(values) >= 0:
            targets["risk ratio" + tag] = (lambda t, d=d: t[1][d], lambda t: t[1][0])
    falling = monotone == "decreasing"
    if monotone:
        targets["late"] = (
            lambda t: t[1][max(t[0][0], t[0][-1])] - t[1][min(t[0][0], t[0][-1])],
            lambda t: t[0][0] > t[0][-1] if falling else t[0][0] < t[0][-1],
        )
    return Case(
        lambda: designs.balke_pearl(monotone, support=values, n_arms=n_arms),
        iv_types(n_arms, n_treatments, values),
        lambda t: not monotone or list(t[0]) == sorted(t[0], reverse=falling),
        iv_path,
        targets,
        IV,
    )


def heckman_pinto(responses, values):
    targets = {}
    for name, r in responses.items():
        targets[f"share[{name}]"] = (lambda t, r=r: t[0] == r, None)
        for d in range(3):
            targets[f"mean[{d}|{name}]"] = (lambda t, d=d: t[1][d], lambda t, r=r: t[0] == r)
    return Case(
        lambda: designs.heckman_pinto(responses, support=values),
        iv_types(2, 3, values),
        lambda t: t[0] in responses.values(),
        iv_path,
        targets,
        IV,
    )


def survey(monotone):
    def always(t):
        return t[0] == (0, 1) and all(t[2][d][z] for d in (0, 1) for z in (0, 1))

    def responding(t):
        return t[0] == (0, 1) and all(t[2][d][z] for z, d in enumerate(t[0]))

    pairs = list(product((0, 1), repeat=2))
    return Case(
        lambda: designs.survey_response(monotone),
        list(product(pairs, pairs, product(pairs, pairs))),
        lambda t: not monotone or t[0] != (1, 0),
        lambda t: [(d, t[1][d] if t[2][d][z] else U) for z, d in enumerate(t[0])],
        {
            "ate": (lambda t: t[1][1] - t[1][0], always),
            "always-observed compliers": (always, None),
            "responding ate": (lambda t: t[1][1] - t[1][0], responding),
            "responding compliers": (responding, None),
        },
        {**IV, "selection": "s"},
    )


def jobs_first():
    """The nine flows of Kline and Tartari, as shares of their sources."""
    states = ["0n", "1n", "2n", "0p", "1p", "2p"]
    names = [
        "0n->1r",
        "0r->0n",
        "2n->1r",
        "0r->2n",
        "0r->1r",
        "0r->1n",
        "1n->1r",
        "0r->2u",
        "2u->1r",
    ]
    flows = {n: tuple(n.replace("r", "p").replace("u", "p").split("->")) for n in names}
    targets = {
        name: (lambda t, f=f: t == f, lambda t, f=f: t[0] == f[0]) for name, f in flows.items()
    }
    targets["take-up work"] = (lambda t: t[1][0] != "0", lambda t: t[0][0] == "0")
    targets["take-up welfare"] = (lambda t: t[1][1] == "p", lambda t: t[0][1] == "n")
    targets["exit welfare"] = (lambda t: t[1][1] == "n", lambda t: t[0] == "0p")
    return Case(
        designs.kline_tartari,
        list(product(states, states)),
        lambda t: t[0] == t[1] or t in flows.values(),
        tuple,
        targets,
    )


CASES = {
    "frechet": frechet([-1, 0, 2.5], None),
    "frechet, monotone": frechet([-1, 0, 2.5], "increasing"),
    "jobs first": jobs_first(),
    "lee": lee([-2, 1, 4], "increasing"),
    "lee, decreasing": lee([-2, 1, 4], "decreasing"),
    "lee, unrestricted": lee([-2, 1, 4], None),
    "balke-pearl": balke_pearl(2, 2, [0, 1], False),
    "balke-pearl, monotone": balke_pearl(2, 2, [-1, 0, 3], True),
    "balke-pearl, three arms": balke_pearl(3, 2, [1, 2], "decreasing"),
    "balke-pearl, three treatments": balke_pearl(2, 3, [0, 1], True),
    "heckman-pinto": heckman_pinto({"a": (0, 0), "b": (0, 1), "c": (2, 1), "d": (2, 2)}, [0, 5]),
    "survey": survey(False),
    "survey, monotone": survey(True),
}


def trimmed(data, outcome, treatment, selection):
    """Lee's bounds, by trimming the treated arm's selected outcomes."""
    rates = data.groupby(treatment)[selection].mean()
    arms = [data.loc[(data[treatment] == z) & (data[selection] == 1), outcome] for z in (0, 1)]
    y = np.sort(arms[1])
    weights = np.clip(len(y) * rates[0] / rates[1] - np.arange(len(y)), 0, 1)
    return [np.average(order, weights=weights) - arms[0].mean() for order in (y, y[::-1])]
