"""Simulated experiments in which b(x) is known, for the benchmarks of tightness and coverage."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from clpmodels import CLP, Design, datasets, designs
from clpmodels._typing import Floats, Ints

PEOPLE = 2500
OPT_IN = ["0n->1r", "1n->1r", "2n->1r"]


@dataclass(frozen=True)
class Draw:
    """One sample, with the true (n, K) shares of its rows."""

    data: pd.DataFrame
    covariates: list[str]
    design: Design
    targets: list[str]
    shares: Floats
    outcome: str = "y"
    roles: dict[str, Any] = field(default_factory=lambda: {"treatment": "z"})

    def model(self) -> CLP:
        formula = f"{self.outcome} ~ {' + '.join(self.covariates) or 1}"
        return CLP.from_formula(formula, self.data, design=self.design, **self.roles)


Process = Callable[[np.random.Generator, int], Draw]


def normal_covariates(rng: np.random.Generator, n: int, p: int, correlation: float = 0.3) -> Floats:
    """Standard normal columns, each correlated with the one before."""
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    return x


def experiment(
    rng: np.random.Generator, x: Floats, by_arm: list[Floats], propensity: Any = 0.5
) -> tuple[pd.DataFrame, list[str], Ints]:
    """Assign an arm z and draw a state, given each arm's (n, states) shares."""
    z = (rng.random(len(x)) < propensity).astype(int)
    own = np.where(z[:, None] == 1, by_arm[1], by_arm[0])
    state = (rng.random((len(x), 1)) > own.cumsum(axis=1)[:, :-1]).sum(axis=1)
    names = [f"x{j}" for j in range(x.shape[1])]
    return pd.DataFrame(x, columns=names).assign(z=z, y=state), names, state


def binary(success: Floats) -> Floats:
    return np.column_stack([1 - success, success])


def ordered(index: Floats, cuts: list[float]) -> Floats:
    """The shares of an ordered probit."""
    return np.diff(ndtr(np.array([-np.inf, *cuts, np.inf]) - index[:, None]), axis=1)


def harmed(rng: np.random.Generator, x: Floats, by_arm: list[Floats]) -> Draw:
    data, names, _ = experiment(rng, x, by_arm)
    design = designs.frechet_hoeffding(range(by_arm[0].shape[1]))
    return Draw(data, names, design, ["harmed"], np.hstack(by_arm))


def selected(rng: np.random.Generator, x: Floats, by_arm: list[Floats], design: Design) -> Draw:
    """A Lee problem. The last state of each arm is the unselected."""
    data, names, state = experiment(rng, x, by_arm)
    seen = state < by_arm[0].shape[1] - 1
    data = data.assign(s=seen.astype(int), y=np.where(seen, state, np.nan))
    roles = {"treatment": "z", "selection": "s"}
    return Draw(data, names, design, ["ate"], np.hstack(by_arm), roles=roles)


def paper(rng: np.random.Generator, n: int = PEOPLE, signal: float = 1.0) -> Draw:
    """The paper's Jobs First panel. Its five quarters repeat one row, so one gives the same fit."""
    data = datasets.simulate_jobs_first(n, 1, signal=signal, random_state=rng)
    shares = datasets.jobs_first_shares(data, signal=signal).to_numpy()
    names, roles = datasets.jobs_first_covariates(), {"treatment": "D", "groups": "id"}
    return Draw(data, names, designs.kline_tartari(), OPT_IN, shares, "state", roles)


def noise(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """The same, with covariates that predict nothing."""
    return paper(rng, n, signal=0.0)


def sparse(rng: np.random.Generator, n: int = PEOPLE, p: int = 50) -> Draw:
    """A binary outcome, logistic in three of fifty covariates."""
    x = normal_covariates(rng, n, p)
    base = 0.9 * x[:, 0] - 0.6 * x[:, 7]
    treated = 0.3 + base - 0.7 * x[:, 0] + 0.6 * x[:, 15]
    return harmed(rng, x, [binary(expit(base)), binary(expit(treated))])


def dense(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Three ordered outcomes. All of thirty covariates move the level and the effect a little."""
    x = normal_covariates(rng, n, 30)
    level, effect = np.random.default_rng(1).standard_normal((2, 30)) / np.sqrt(30)
    base = 0.8 * x @ level
    return harmed(rng, x, [ordered(i, [-0.5, 0.5]) for i in (base, base + 0.2 + 0.6 * x @ effect)])


def non_smooth(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """A binary outcome whose probability jumps between boxes of the covariates."""
    x = rng.uniform(-1, 1, (n, 20))
    box, band = (x[:, 0] > -0.2) & (x[:, 1] < 0.3), np.abs(x[:, 2]) < 0.5
    control = 0.2 + 0.5 * box + 0.2 * band
    treated = 0.35 + 0.45 * (x[:, 3] > 0.2) * ~box + 0.15 * band
    return harmed(rng, x, [binary(control), binary(treated)])


def wavy(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """A binary outcome that is smooth but far from linear."""
    x = normal_covariates(rng, n, 10)
    base = 1.2 * np.sin(1.5 * x[:, 0]) + 0.7 * x[:, 1] * x[:, 4]
    return harmed(rng, x, [binary(expit(base)), binary(expit(base + 1 - np.abs(x[:, 6]) * 1.2))])


def instrument(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Balke–Pearl: covariates move take-up and the outcome, and so does an unseen confounder."""
    x = normal_covariates(rng, n, 20)
    by_arm = [np.zeros((n, 4)), np.zeros((n, 4))]
    for z, shares in enumerate(by_arm):
        for hidden in (-0.7, 0.7):
            push = 0.8 + 1.2 * x[:, 3]
            taken = expit(-0.4 + z * push + 0.6 * x[:, 0] - 0.4 * x[:, 5] + hidden)
            for d, chance in enumerate((1 - taken, taken)):
                success = expit(-0.3 + 0.6 * d + x[:, 1] + 0.5 * x[:, 0] - 0.5 * x[:, 9] + hidden)
                shares[:, 2 * d : 2 * d + 2] += chance[:, None] * binary(success) / 2
    data, names, state = experiment(rng, x, by_arm)
    data = data.assign(d=state // 2, y=state % 2)
    roles = {"treatment": "d", "instrument": "z"}
    return Draw(data, names, designs.balke_pearl(), ["ate"], np.hstack(by_arm), roles=roles)


def selection(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Lee: four wage bands, seen for the employed, whom the treatment makes more numerous."""
    x = normal_covariates(rng, n, 20)
    skill = 0.9 * x[:, 0] + 0.6 * x[:, 2] - 0.5 * x[:, 6] + 0.3 * x[:, 11]
    by_arm = []
    for z in (0, 1):
        employed = expit(0.2 + 0.5 * x[:, 0] - 0.5 * x[:, 4] + 0.9 * z)
        wages = ordered(skill + 0.2 * z, [-1.0, 0.0, 1.0]) * employed[:, None]
        by_arm.append(np.column_stack([wages, 1 - employed]))
    return selected(rng, x, by_arm, designs.lee(range(4)))


def sites(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Skewed earnings with many zeros, a count and twelve sites, each with an effect of its own.

    This process is a check on the others: `auto` must never be tuned on it.
    """
    earnings = rng.lognormal(0, 1, n) * (rng.random(n) < 0.6)
    children, site = rng.poisson(1.5, n), rng.integers(12, size=n)
    dummies = site[:, None] == np.arange(1, 12)
    x = np.column_stack([earnings, children, dummies, rng.random((n, 10)) < 0.3])
    level, effect = np.random.default_rng(2).standard_normal((2, 12))
    base = 0.9 * np.log1p(earnings) - 0.2 * np.minimum(children, 3) + 0.3 * level[site]
    treated = base + 0.6 * (earnings == 0) - 0.2 + 0.3 * effect[site]
    return harmed(rng, x, [ordered(index, [-0.3, 0.7]) for index in (base, treated)])


def ordinal(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Seven ordered outcomes. The treatment raises some people's, and spreads out others'."""
    x = normal_covariates(rng, n, 15)
    base = 0.7 * x[:, 0] - 0.5 * np.abs(x[:, 4]) + 0.4 * x[:, 9]
    treated = base + 0.3 + 0.4 * np.tanh(2 * x[:, 2])
    cuts, spread = np.linspace(-1.7, 1.3, 6), np.exp(0.3 * x[:, [6]])
    wider = np.diff(ndtr((cuts - treated[:, None]) / spread), axis=1, prepend=0.0, append=1.0)
    return harmed(rng, x, [ordered(base, list(cuts)), wider])


def _by_types(
    rng: np.random.Generator, n: int, design: Design, targets: list[str], seed: int
) -> Draw:
    """The types follow a logit in three indices of twenty covariates, two of them not linear."""
    x = normal_covariates(rng, n, 20)
    indices = [x[:, 0] + 0.5 * x[:, 5], x[:, 2] - 1.2 * (x[:, 8] > 0), x[:, 11] * (1 + x[:, 0]) / 2]
    A = np.asarray(design.A)
    slopes = 0.8 * np.random.default_rng(seed).standard_normal((3, A.shape[1]))
    shares = softmax(np.column_stack(indices) @ slopes, axis=1) @ A.T
    data, names, code = experiment(rng, x, np.hsplit(shares, 2))
    states = [design.rows[i][1] for i in code]
    if not isinstance(states[0], tuple):
        return Draw(data.assign(y=states), names, design, targets, shares)
    data[["d", "y"]] = states
    return Draw(data, names, design, targets, shares, roles={"treatment": "d", "instrument": "z"})


def flows(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Kline–Tartari, with no latent classes."""
    return _by_types(rng, n, designs.kline_tartari(), OPT_IN, 3)


def grades(rng: np.random.Generator, n: int = PEOPLE) -> Draw:
    """Balke–Pearl with four values of the outcome, whose order says nothing of the types."""
    return _by_types(rng, n, designs.balke_pearl(support=range(4)), ["ate"], 4)


PROCESSES: dict[str, Process] = {
    "paper": paper,
    "sparse": sparse,
    "dense": dense,
    "non-smooth": non_smooth,
    "wavy": wavy,
    "instrument": instrument,
    "selection": selection,
    "ordinal": ordinal,
    "flows": flows,
    "grades": grades,
    "sites": sites,
    "noise": noise,
}
