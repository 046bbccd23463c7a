import pickle
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clpmodels
from clpmodels import CLPError, designs
from clpmodels.problem.design import problem_of
from tests.designs import population

TWO = np.array([[1.0, 2.0], [2.0, 1.0]])
THREE = 0.25 + 0.25 * np.eye(3)


def name(bundle, own, prices):
    return "".join("o" if i == own else "ab"[int(p @ bundle < 1)] for i, p in enumerate(prices))


def brute_force(prices, rng):
    """Patches from points on a grid, and types from trying every ranking of the choices."""
    shares = rng.dirichlet(np.full(prices.shape[1], 0.3), 4000)
    points = [{} for _ in prices]
    for j, p in enumerate(prices):
        for bundle in shares / p:
            points[j].setdefault(name(bundle, j, prices), []).append(bundle)

    def rational(t):
        edges = [(i, j) for j, patch in enumerate(t) for i, c in enumerate(patch) if c == "b"]
        return any(all(r[i] > r[j] for i, j in edges) for r in permutations(range(len(t))))

    return points, [t for t in product(*points) if rational(t)]


def consumers(prices, rng, n):
    """Each CES consumer's bundle on every budget, her utility there, and a covariate."""
    x = rng.normal(size=n)
    taste = np.exp(rng.normal(size=(n, 1, prices.shape[1])) * 0.5)
    taste[:, 0, 0] *= np.exp(x)
    sigma = rng.uniform(1.2, 4, (n, 1, 1))
    weight = taste * prices ** (1 - sigma)
    total = weight.sum(axis=2, keepdims=True)
    return weight / total / prices, (total ** (1 / (sigma - 1)))[..., 0], x


@pytest.mark.parametrize("prices, shape", [(TWO, (4, 3)), (THREE, (12, 25))])
def test_known_counts(prices, shape):
    assert designs.kitamura_stoye(prices).A.shape == shape


@pytest.mark.parametrize(
    "prices",
    [
        [[1, 4], [2, 2], [4, 1], [3, 3]],
        [[1, 3], [2, 2], [3, 1]],  # all through one point
        [[1, 2], [1, 3], [2, 1], [9, 9]],  # two meet on an axis, and one is inside the rest
        [[1, 2, 3], [3, 1, 2], [2, 3, 1], [1.5, 2, 2]],
        [[1, 2, 3, 4], [4, 1, 2, 3], [3, 4, 1, 2]],
    ],
)
def test_search_finds_what_brute_force_does(prices):
    points, types = brute_force(np.array(prices, float), np.random.default_rng(0))
    design = designs.kitamura_stoye(prices)
    assert set(design.rows) == {(j, patch) for j, own in enumerate(points) for patch in own}
    assert sorted(design.types) == sorted(types)
    assert set(problem_of(design).wider.types) == set(product(*points))


@pytest.mark.parametrize("observed, extra", [(TWO, [1.3, 1.4]), (THREE[:2], [0.3, 0.35, 0.4])])
def test_demand_bounds(observed, extra):
    rng, prices = np.random.default_rng(1), np.vstack([observed, extra])
    points, types = brute_force(prices, rng)
    bundles, _, _ = consumers(prices, rng, 500)
    own = [tuple(name(y, j, prices) for j, y in enumerate(person)) for person in bundles]
    design = pickle.loads(pickle.dumps(designs.kitamura_stoye(observed, extra)))
    assert {arm for arm, _ in design.rows} == {0, 1}
    b = population.matrix(own, design.rows, tuple).mean(axis=1)
    A = population.matrix(types, design.rows, tuple)
    bounds = design.bounds(b)
    for k, good in enumerate(np.eye(len(extra))):
        ends = {}
        for patch in points[-1]:
            # The slack of each observed budget is a further unknown.
            slack = np.diag([{"a": -1, "b": 1}[c] for c in patch[:-1]] + [0])
            q = np.append(good, np.zeros(3))
            ends[patch] = population.bounds(np.hstack([prices, slack]), np.ones(3), q)
        low, high = np.transpose([ends[t[-1]] for t in types])
        assert_allclose(bounds.iloc[k], population.bounds(A, b, low, high), atol=1e-8)
        assert bounds.iloc[k, 0] < bundles[:, -1, k].mean() < bounds.iloc[k, 1] < 1 / extra[k]


def test_share_better_off():
    prices = np.array([[1, 4], [2, 2], [4, 1.0]])
    bundles, utility, _ = consumers(prices, np.random.default_rng(2), 500)
    own = [tuple(name(y, j, prices) for j, y in enumerate(person)) for person in bundles]
    design = designs.kitamura_stoye(prices)
    b = population.matrix(own, design.rows, tuple).mean(axis=1)

    def rankings(t):
        edges = [(i, j) for j, patch in enumerate(t) for i, c in enumerate(patch) if c == "b"]
        return [r for r in permutations(range(3)) if all(r[i] > r[j] for i, j in edges)]

    for j, (lower, upper) in enumerate(design.bounds(b).to_numpy(), start=1):
        ends = [[f(r[j] > r[0] for r in rankings(t)) for t in design.types] for f in (all, any)]
        assert_allclose([lower, upper], population.bounds(design.A, b, *ends), atol=1e-8)
        assert 0 < lower < np.mean(utility[:, j] > utility[:, 0]) < upper < 1


def test_a_cyclic_chooser_may_count_either_way():
    design = designs.kitamura_stoye(TWO)
    wider, cyclic = problem_of(design).objectives(None)["better off[1]"].wider, ("ob", "bo")
    j = problem_of(design).wider.types.index(cyclic)
    assert (wider.lower[j], wider.upper[j]) == (0, 1)


def test_from_bundles_to_a_fit():
    rng = np.random.default_rng(3)
    prices = pd.DataFrame(TWO, ["spring", "autumn"], ["food", "fuel"])
    extra = pd.Series({"fuel": 1.4, "food": 1.3})
    bundles, _, x = consumers(np.vstack([TWO, [1.3, 1.4]]), rng, 2000)
    z = rng.integers(2, size=2000)
    data = pd.DataFrame(bundles[np.arange(2000), z], rng.permutation(2000), prices.columns)
    data = data.assign(x=x, season=prices.index[z])[["season", "fuel", "x", "food"]]
    data["patch"] = designs.kitamura_stoye_patches(data, data["season"].sort_index(), prices, extra)
    everything = np.vstack([TWO, [1.3, 1.4]])
    assert list(data["patch"]) == [
        name(y[j], j, everything) for y, j in zip(bundles, z, strict=True)
    ]
    design = designs.kitamura_stoye(prices, extra)
    model = clpmodels.CLP.from_formula("patch ~ x", data, treatment="season", design=design)
    lower, upper = model.fit("logit").bounds.loc["demand[food]"]
    assert 0 < lower < bundles[:, 2, 0].mean() < upper < 1 / 1.3


def test_bundles_where_budgets_meet():
    third = [[1 / 3, 1 / 3]] * 2
    assert list(designs.kitamura_stoye_patches(third, [0, 1], TWO)) == ["oa", "ao"]
    prices = [[1, 3], [2, 2], [3, 1]]
    patches = designs.kitamura_stoye_patches([[0.25, 0.25]] * 3, [0, 1, 2], prices)
    assert tuple(patches) == ("oaa", "aob", "aao")
    assert tuple(patches) in designs.kitamura_stoye(prices).types


def test_missing_bundles_stay_missing():
    patches = designs.kitamura_stoye_patches([[1, 0], [np.nan, 0], [1, 0]], [0, 0, None], TWO)
    assert list(patches.isna()) == [False, True, True]


@pytest.mark.parametrize(
    "bundles, budget, message",
    [
        ([[0.5, 0.5]], [0], "off their budget.*1.5"),
        ([[2, -0.5]], [0], "negative"),
        ([[1, 0]], [2], "unknown value 2"),
        ([[1, 0, 0]], [0], "column for each good"),
        ([[1, 0]], [0, 1], "shape"),
    ],
)
def test_bad_bundles(bundles, budget, message):
    with pytest.raises(CLPError, match=message):
        designs.kitamura_stoye_patches(bundles, budget, TWO)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([[1, 2]],), "two or more budgets"),
        (([[1, 0], [2, 1]],), "positive"),
        (([[1, 2], [1, 2]],), "repeats"),
        ((TWO, [2, 1]), "counterfactual budget repeats"),
        ((TWO, [1, 2, 3]), "one price for each"),
    ],
)
def test_bad_prices(arguments, message):
    with pytest.raises(CLPError, match=message):
        designs.kitamura_stoye(*arguments)


@pytest.mark.parametrize("shape", [(8, 5), (40, 2), (10, 10), (6, 1000), (9, 1000), (10**4, 3)])
def test_large_designs_are_refused(shape):
    with pytest.raises(CLPError, match="too large: at least.*fewer budgets"):
        designs.kitamura_stoye(np.random.default_rng(0).uniform(1, 2, shape))


def test_many_goods_on_few_budgets():
    assert designs.kitamura_stoye(np.random.default_rng(0).uniform(1, 2, (3, 30))).A.shape == (
        12,
        25,
    )
