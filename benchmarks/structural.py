"""Coverage with restrictions, mediation, state dependence and graphs.

python -m benchmarks.structural [ols] [auto]
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import accumulate, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from clpmodels import CLP, Design, Target, designs
from clpmodels._typing import Floats

PEOPLE, LEVELS = 2000, 3
PAIRS = list(product((0, 1), repeat=2))
#: A function of a type, and of the chance of the second arm.
OfType = Callable[[Any, float], float]


@dataclass(frozen=True, eq=False)
class Case:
    """A covariate of three levels, and at each a mixture of types that meets the restrictions.

    `lower` and `upper` are a target's coefficients, and `caps` are sums that are at most zero.
    """

    design: Design
    target: Target | str
    left: list[str]
    types: Sequence[Any]
    path: Callable[[Any], Sequence[tuple[Any, ...]]]
    weight: Callable[[Any, int], float]
    lower: OfType
    upper: OfType | None = None
    per: OfType = lambda t, e: 1.0
    caps: Sequence[Callable[[Any], float]] = ()
    chance: tuple[float, ...] = (0.5,) * LEVELS
    roles: dict[str, Any] = field(default_factory=lambda: {"treatment": "Z"})

    @cached_property
    def beta(self) -> Floats:
        weights = np.array([[self.weight(t, x) for t in self.types] for x in range(LEVELS)])
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def paths(self) -> np.ndarray:
        return np.array([self.path(t) for t in self.types])

    def truth(self, pooled: bool) -> list[float]:
        """The sharp bounds, by one Charnes-Cooper program over all the levels."""
        n, arms = self.paths.shape[:2]
        codes = [np.unique(self.paths[:, z], axis=0, return_inverse=True)[1] for z in range(arms)]
        A = sparse.vstack([sparse.csr_array((np.ones(n), (c.ravel(), range(n)))) for c in codes])
        beta = self.beta.mean(axis=0, keepdims=True) if pooled else self.beta
        each = sparse.eye(len(beta))

        def over(f: OfType) -> Floats:
            return np.array([f(t, e) for e in self.chance[: len(beta)] for t in self.types] + [0.0])

        fit = sparse.hstack([sparse.kron(each, A), -(beta @ A.T).reshape(-1, 1)])
        caps = np.array([[0.0] * n, *([cap(t) for t in self.types] for cap in self.caps)])
        capped = sparse.hstack([sparse.kron(each, caps), np.zeros((len(beta) * len(caps), 1))])
        rows = sparse.vstack([fit, over(self.per)[None]])
        sides = (capped, np.zeros(capped.shape[0]), rows, np.append(np.zeros(fit.shape[0]), 1))
        ends = ((1, self.lower), (-1, self.upper or self.lower))
        return [sign * linprog(sign * over(q), *sides).fun for sign, q in ends]

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """With clusters, the five people of each share their arm, and often their type."""
        size = 5 if "groups" in self.roles else 1
        g = np.arange(PEOPLE) // size
        x = rng.integers(LEVELS, size=PEOPLE)[g]
        u = np.where(rng.random(PEOPLE) < 0.5, rng.random(PEOPLE)[g], rng.random(PEOPLE))
        kind = np.choose(x, [np.searchsorted(beta.cumsum()[:-1], u) for beta in self.beta])
        arm = (rng.random(PEOPLE)[g] < np.array(self.chance)[x]) * (self.paths.shape[1] - 1)
        data = pd.DataFrame(self.paths[kind, arm], columns=self.left)
        return data.assign(
            Z=arm, x=x, g=g, w=rng.uniform(0.5, 2, PEOPLE), v=rng.normal(size=PEOPLE)
        )


def _takers(t: Any, x: int, defiers: float = 0.0) -> float:
    """Weights on ((D(0), D(1)), (Y(0), Y(1))), whose outcomes rise with x and with take-up."""
    share = {(0, 0): 0.4 - 0.1 * x - defiers, (0, 1): 0.4, (1, 1): 0.2 + 0.1 * x, (1, 0): defiers}
    p = [0.15 + 0.2 * x + 0.1 * t[0][0], 0.4 + 0.2 * x + 0.1 * t[0][0]]
    return share[t[0]] * np.prod([p[d] if t[1][d] else 1 - p[d] for d in (0, 1)])


def _restrictions() -> dict[str, Case]:
    complies, defies = (lambda t, e=0: t[0] == (0, 1)), (lambda t: t[0] == (1, 0))
    late = Target(lambda t: complies(t) * (t[1][1] - t[1][0]), complies)
    return {
        "5% harmed, at the cap": Case(
            designs.frechet_hoeffding().restrict("harmed", at_most=0.05),
            "helped",
            ["Y"],
            PAIRS,
            lambda t: [(y,) for y in t],
            lambda t, x: [0.6 - 0.25 * x, 0.15, 0.05, 0.2 + 0.25 * x][PAIRS.index(t)],
            lambda t, e: t == (0, 1),
            caps=[lambda t: (t == (1, 0)) - 0.05],
        ),
        "LATE with 2% defiers": Case(
            designs.balke_pearl().restrict(Target(defies), at_most=0.02),
            late,
            ["D", "Y"],
            list(product(PAIRS, PAIRS)),
            lambda t: [(d, t[1][d]) for d in t[0]],
            partial(_takers, defiers=0.02),
            lambda t, e: complies(t) * (t[1][1] - t[1][0]),
            per=complies,
            caps=[lambda t: defies(t) - 0.02],
            roles={"treatment": "D", "instrument": "Z"},
        ),
    }


def _mediation() -> dict[str, Case]:
    def case(target: str, values: Sequence[float], weight: Any, **roles: Any) -> Case:
        types = list(product([(0, 0), (0, 1), (1, 1)], product(values, repeat=2)))

        def direct(unseen: float, t: Any, e: float) -> float:
            return (unseen if t[0] == (0, 1) else t[1][1]) - t[1][0]

        ends: list[Any] = [partial(direct, min(values)), partial(direct, max(values))]
        if target != "direct":
            ends = [lambda t, e: t[0] == (0, 0) and t[1][0] != t[1][1], None]
            ends.append(lambda t, e: t[0] == (0, 0))
        path = lambda t: list(zip(*t, strict=True))  # noqa: E731
        roles["treatment"] = "Z"
        return Case(
            designs.mediation(), target, ["M", "Y"], types, path, weight, *ends, roles=roles
        )

    def spread(t: Any, x: int) -> float:
        return np.exp(-((t[1][0] - 0.2 - 0.2 * x) ** 2 + (t[1][1] - 0.4 - 0.2 * x) ** 2) / 0.2)

    def full(t: Any, x: int) -> float:
        return _takers(t, x) * (t[0] == (0, 1) or t[1][0] == t[1][1])

    return {
        "direct, clusters and weights": case("direct", (0, 1), _takers, groups="g", weights="w"),
        "affected": case("affected[0]", (0, 1), _takers),
        "affected, full mediation": case("affected[0]", (0, 1), full),
        "direct, numeric": case("direct", np.linspace(0, 1, 61), spread),
    }


def _dependence() -> dict[str, Case]:
    def weight(t: Any, x: int) -> float:
        law = dict(zip(PAIRS, [0.5 - 0.2 * x, 0.3, 0.05, 0.15 + 0.2 * x], strict=True))
        return (1 + x * t[0]) * law[t[1]] * (0.7 * (t[1] == t[2]) + 0.3 * law[t[2]])

    def gap(pair: Any, sign: int, t: Any) -> float:
        return sign * ((t[1] == pair) - (t[2] == pair))

    return {
        "stationary dependence": Case(
            designs.state_dependence(stationary=True),
            "positive",
            ["y0", "y1", "y2"],
            list(product((0, 1), PAIRS, PAIRS)),
            lambda t: [tuple(accumulate(t, lambda last, pair: pair[last]))],
            weight,
            lambda t, e: t[1] == (0, 1),
            caps=[partial(gap, pair, sign) for pair in PAIRS for sign in (1, -1)],
            roles={},
        )
    }


def _graphs() -> dict[str, Case]:
    graph = Design.from_dag("Z -> D, D -> Y, U -> D, U -> Y")

    def treated(t: Any, e: float) -> float:
        return (1 - e) * t[0][0] + e * t[0][1]

    def case(chance: tuple[float, ...], **roles: Any) -> Case:
        return Case(
            graph,
            graph.query("Y(D=1) - Y(D=0)", given="D = 1"),
            ["D", "Y"],
            list(product(PAIRS, PAIRS)),
            lambda t: [(d, t[1][d]) for d in t[0]],
            _takers,
            lambda t, e: treated(t, e) * (t[1][1] - t[1][0]),
            per=treated,
            chance=chance,
            roles={"treatment": "Z", **roles},
        )

    return {
        "graph, effect on the treated": case((0.5,) * LEVELS),
        "the same, strata": case((0.25, 0.5, 0.75), strata="x"),
        "the same, estimated propensity": case((0.25, 0.5, 0.75), propensity="logit"),
    }


CASES = _restrictions() | _mediation() | _dependence() | _graphs()
SLOW = ("direct, numeric",)


def _intervals(case: Case, stage: str, rng: np.random.Generator) -> list[Any]:
    left = " + ".join(name for name in case.left if name != case.roles.get("treatment"))
    model = CLP.from_formula(f"{left} ~ C(x) + v", case.draw(rng), design=case.design, **case.roles)
    res = model.fit(stage, targets=case.target, repeats=1, random_state=rng)
    return [r.conf_int().to_numpy()[0] for r in (res, res.pooled)]


def _coverage(stage: str, draws: int, args: argparse.Namespace) -> None:
    title = f"Coverage of the worse end in per cent, first stage {stage}"
    header(title, "Case", "Sharp bounds", "Cross-fitted", "Pooled")
    for name, case in chosen(CASES, args).items():
        count = draws // 2 if name in SLOW else draws
        found = simulate(partial(_intervals, case, stage), name, count, args)
        # Where the propensity varies, the pooled fit still adapts to it: it must cover the sharp.
        truths = [case.truth(False), case.truth(len(set(case.chance)) == 1)]
        cells = []
        for (low, high), truth in zip(found.transpose(1, 2, 0), truths, strict=True):
            covered = [100.0 * ((low <= end + 1e-9) & (end - 1e-9 <= high)) for end in truth]
            cells.append(with_error(min(covered, key=np.mean), 1))
        row(name, "[{:.3f}, {:.3f}]".format(*np.add(truths[0], 0.0)), *cells)


if __name__ == "__main__":
    options = arguments(__doc__, ["ols", "auto"])
    for part in options.parts:
        _coverage(part, 500 if part == "ols" else 200, options)
