"""The test of the arm: whether columns predict it, out of fold, better or worse than chance.

Let s_g be the sum, over the rows of an independent block g, of weight × (arm − propensity) ×
whitened columns. Least squares on the other blocks predicts block g's residual, and the products
of the predictions and the residuals add up to |Σ s_g|² − Σ |s_g|². That has mean zero under the
stated assignment. It is positive if the columns go with the arm, and negative if they mark small
blocks, in which a neighbour's arm foretells the other one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.plan import Plan
from clpmodels.sample.read import Sample

#: A statistic must lie beyond 1,000 draws of its null distribution. They come in these batches,
#: and stop once it cannot, so that a true experiment costs few.
_BATCHES = (20, 80, 300, 300, 300)
#: An imbalance that matters shows in this many rows, if there are two arms.
_MOST_ROWS = 20_000
#: The most random numbers that are held at once.
_MOST_DRAWN = 2**18
#: More columns than this are standardised, but not whitened.
_MOST_WHITENED = 400
#: Up to this many columns each bring waves of their ranks, with these numbers of half periods.
_MOST_CURVED, _WAVES = 30, (2, 3, 4)
#: Blocks of m units give an out-of-fold R² of −1/m. Those of 25 or more do no harm.
_SMALL_BLOCKS = -1 / 25
#: No estimated propensity is exact, so it is doubted only if the columns add this R² to it.
_MISFIT = 0.01

_WRONG_CHANCES = (
    "A wrong propensity biases the bounds: check which arm it is for, and whether dropped rows or "
    "weights have changed it."
)


@dataclass(frozen=True)
class Verdict:
    """The column most to blame, if the prediction is clearly `better` or `worse` than chance."""

    better: str | None = None
    worse: str | None = None


def arm_test(
    exog: Callable[[Ints], np.ndarray],
    names: Sequence[str],
    data: Observed,
    propensity: Floats,
    *,
    centred: bool = True,
    least: float = -np.inf,
) -> Verdict:
    """Test the (n, arms) propensities against the columns that `exog` gives for some rows.

    `centred` columns are compared within the strata, and say nothing of the arms' sizes. A better
    prediction counts if its out-of-fold R² is at least `least`.
    """
    n, n_arms = propensity.shape
    if not exog(np.arange(1)).size or n_arms < 2:
        return Verdict()
    rng, rows = np.random.default_rng(0), np.arange(n)
    if n > (most := 2 * _MOST_ROWS // n_arms):
        sizes = np.bincount(data.arm)
        sizes = sizes[sizes > 0]
        # The same chance for all, which keeps the propensities, and enough of the smallest arm.
        chance = most / n_arms * min(1 / sizes.min(), 4 * len(sizes) / n)
        rows = np.flatnonzero(rng.random(n) < chance)
        data, propensity = data.take(rows), propensity[rows]
    source, features = _features(exog(rows), data, centred)
    if not len(source):
        return Verdict()
    scores = _Scores(features, data, propensity, centred)
    found, r2 = scores.statistics(scores.total), scores.r2()
    # All columns together do better than chance, or the best one does, or together they do worse.
    standing = np.array([r2 >= least, r2 >= least, centred and r2 < _SMALL_BLOCKS])
    margin, step = 1e-9 * (1 + np.abs(found)), _MOST_DRAWN // len(rows) + 1
    # Flipping signs allows for any weights and clusters, and redrawing for rare arms and outliers.
    for size in _BATCHES:
        for draw in (scores.flipped, scores.redrawn):
            if standing.any():
                drawn = [draw(min(step, size - start), rng) for start in range(0, size, step)]
                standing &= found - margin > scores.statistics(np.concatenate(drawn)).max(axis=0)
    imbalance = np.sum((scores.total * scores.scale) ** 2, axis=0)
    if standing[:2].any():
        return Verdict(better=names[source[imbalance.argmax()]])
    return Verdict(worse=names[source[imbalance.round(9).argmin()]] if standing[2] else None)


def predictor(
    exog: np.ndarray, names: Sequence[str], data: Observed, propensity: Floats
) -> str | None:
    """The column that best predicts the arm beyond its propensity, if they clearly do."""
    return arm_test(lambda rows: exog[rows], names, data, propensity).better


# ---- What to tell the user


def share_doubts(sample: Sample, verdict: Verdict) -> tuple[str, ...]:
    """What the covariates' verdict says against the arms' shares as the propensity."""
    if verdict.better is None:
        return ()
    within = "" if sample.strata is None else " within the strata"
    return (
        f"The covariates predict the arm{within}, most of all {verdict.better!r}. The bounds "
        "assume the same chance of each arm for everyone, and are biased if that fails. Give the "
        "blocks of the randomization in strata=, or its clusters in groups=, or give propensity=: "
        "known chances, or 'logit'. Leave out any covariate that was measured after assignment.",
    )


def block_doubts(verdict: Verdict) -> tuple[str, ...]:
    """What it says against folds that may break up blocks."""
    if verdict.worse is None:
        return ()
    return (
        f"Covariates such as {verdict.worse!r} look like small blocks, such as matched pairs, that "
        "hold the arms in nearly fixed numbers: out of fold, they predict the arm worse than "
        "chance. A row's neighbours then give away its arm, and the bounds can be wrong. Give the "
        "blocks in strata=, as one column.",
    )


def known_doubts(
    data: Observed, arms: list[Any], known: Floats, verdict: Verdict
) -> tuple[str, ...]:
    """What the arms' sizes, the strata and that verdict say against a `known` propensity."""
    stated, code = data.weights.mean(known), _strata(data)
    varies = np.ptp(known[:, 1:], axis=0) > 1e-9
    strata = np.arange(code.max() + 1 if 0 < code.max() < _MOST_WHITENED else 0)

    def own(rows: Ints) -> Floats:
        deviations = (known[rows] - stated)[:, 1:] * varies
        return np.column_stack([np.ones(len(rows)), deviations, code[rows, None] == strata])

    names = ["size", *["the propensity itself"] * len(varies), *["the strata"] * len(strata)]
    name = arm_test(own, names, data, known, centred=False).better
    if name == "size":
        seen = np.bincount(data.arm, data.weights.share)
        z = 1 + int(np.abs(seen - stated)[1:].argmax())
        return (
            f"The known propensity of arm {arms[z]!r} averages {stated[z]:.3f}, but that arm holds "
            f"{seen[z]:.3f} of the sample. {_WRONG_CHANCES}",
        )
    if name is None and verdict.better is None:
        return ()
    return (
        "The data contradict the known propensity: the arms' shares depart from it, in step with "
        f"{name or repr(verdict.better)}. {_WRONG_CHANCES}",
    )


def model_doubts(plan: Plan, estimated: Floats) -> tuple[str, ...]:
    """What the strata and covariates say against (n, arms) propensities estimated from them."""
    chances = estimated / estimated.sum(axis=1, keepdims=True)
    if (strata := plan.data.weights.strata) is not None and np.ptp(strata.shares, axis=0).any():
        gaps = (strata.shares - plan.data.weights.mean(strata.shares))[:, 1:]
        names = ["strata"] * gaps.shape[1]
        if arm_test(
            gaps.__getitem__, names, plan.data, chances, centred=False, least=_MISFIT
        ).better:
            return (
                "The estimated propensity misses the strata's shares of the arms, so the bounds "
                "may be biased. A pipeline must keep the columns 'strata[1]' and so on, and each "
                "of folds= must hold rows of every stratum. If the arm was randomized within the "
                "strata, leave out propensity=.",
            )
    verdict = arm_test(
        lambda rows: plan.exog[plan.unit[rows]], plan.names, plan.data, chances, least=_MISFIT
    )
    if (name := verdict.better) is None:
        return ()
    return (
        "Weighting by the estimated propensity leaves the covariates unbalanced, most of all "
        f"{name!r}. They still predict the arm, so its model is too simple and the bounds may be "
        "biased. Add curves or products to the formula, as in bs(x, df=6), or give propensity= a "
        "flexible classifier.",
    )


def group_doubt(codes: Ints, name: str, data: Observed, propensity: Floats) -> str | None:
    """A sentence that says so, if the (n, arms) propensities do not hold within groups."""
    levels = np.unique(codes)
    names = ["level"] * len(levels)
    if not arm_test(lambda rows: codes[rows, None] == levels, names, data, propensity).better:
        return None
    return (
        f"{name} predicts the arm, so the groups do not have the propensity that the fit assumed, "
        "and the bounds may be biased. If the arm was randomized within its levels, give it in "
        "strata=. If it was measured after assignment, it cannot define groups."
    )


# ---- The statistics


def _strata(data: Observed) -> Ints:
    """Each row's stratum of assignment, from zero."""
    strata = data.weights.strata
    if strata is None or not strata.arm.any():
        return np.zeros_like(data.arm)
    code = strata.code[strata.rows]
    return (np.cumsum(np.bincount(code) > 0) - 1)[code]


def _sums(codes: Ints, weight: Floats) -> sparse.csc_array:
    """The matrix that gives weighted sums within codes."""
    return sparse.csc_array((weight, codes, np.arange(len(codes) + 1)))


def _features(exog: np.ndarray, data: Observed, centred: bool) -> tuple[Ints, Floats]:
    """The column that each feature comes from, and the (n, p) features that vary."""
    # One line for each feature, along which NumPy works fastest.
    lines, source = list(exog.T), list(range(exog.shape[1]))
    for j, column in enumerate(exog.T if centred and exog.shape[1] <= _MOST_CURVED else ()):
        level = np.unique(column, return_inverse=True)[1]
        people = np.bincount(level, data.people)
        rank = (people.cumsum() - people / 2) / people.sum()
        waves = _WAVES[: max(len(people) - 2, 0)]
        lines += [np.cos(np.pi * wave * rank)[level] for wave in waves]
        source += [j] * len(waves)
    values = np.array(lines, dtype=float)
    values /= np.maximum(np.abs(values).max(axis=1), 1e-300)[:, None]
    if centred:
        code, share = _strata(data), data.weights.share
        within = share / np.bincount(code, share)[code]
        for line in values:
            line -= np.bincount(code, within * line)[code]
    varies = np.abs(values).max(axis=1) > 1e-11
    return np.array(source)[varies], np.ascontiguousarray(values[varies].T)


def _assigned(data: Observed) -> tuple[Ints, Floats]:
    """Each row's unit of assignment, and the number of like people in each unit."""
    cluster = data.weights.cluster
    if cluster is not None and data.assigned_by_cluster:
        return cluster, np.ones(cluster.max() + 1)
    return np.arange(len(data.arm)), data.people


class _Scores:
    """The (arms, p) sums of residual × feature, and draws of them under the stated assignment.

    Of two arms only the second is kept, as the first mirrors it.
    """

    def __init__(self, features: Floats, data: Observed, propensity: Floats, centred: bool) -> None:
        blocks, n_arms = data.weights.blocks, propensity.shape[1]
        self._tested = np.arange(n_arms) if n_arms > 2 else np.array([1])
        residual = (data.arm[:, None] == self._tested) - propensity[:, self._tested]
        self._draws = blocks.people
        self._blocks = np.stack([blocks.scores(r[:, None] * features) for r in residual.T])
        self.total: Floats = np.sqrt(self._draws) @ self._blocks

        unit, self._people = _assigned(data)
        summing = _sums(unit, blocks.share / self._people[unit])
        chance = summing @ propensity
        self._chance = chance / chance.sum(axis=1, keepdims=True)
        self._each = summing @ features
        if centred:  # m units, of which fixed numbers are assigned, vary m / (m − 1) times as much
            code = np.zeros(len(chance), dtype=np.intp)
            code[unit] = _strata(data)
            m = np.bincount(code, self._people)[code]
            self._each *= np.sqrt(m / np.maximum(m - 1, 1))[:, None]

        variance = (self._people[:, None] * self._chance * (1 - self._chance))[:, self._tested]
        self._by_arm = np.sqrt(variance.sum() / np.maximum(variance.sum(axis=0), 1e-300))[:, None]
        loadings = self._each * np.sqrt(variance.sum(axis=1))[:, None]
        size = np.sqrt(np.einsum("ij,ij->j", loadings, loadings))
        inverse = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-10 * size.max())
        #: One over the standard error of each entry of `total`.
        self.scale: Floats = self._by_arm * inverse
        self._whiten: Callable[[Floats], Floats] = lambda t: t
        self._rank = len(size)
        if len(size) <= _MOST_WHITENED:
            spread, axes = np.linalg.eigh(loadings.T @ loadings * np.outer(inverse, inverse))
            kept = spread > 1e-9
            root, self._rank = axes[:, kept] / np.sqrt(spread[kept]), int(kept.sum())
            self._whiten = lambda t: t @ root

    def statistics(self, totals: Floats) -> Floats:
        """For (..., arms, p) sums: |Σ s_g|², the largest for one feature, and minus the first."""
        t = totals * self.scale
        joint = np.sum(self._whiten(t) ** 2, axis=(-2, -1))
        return np.stack([joint, np.sum(t**2, axis=-2).max(axis=-1), -joint], axis=-1)

    def r2(self) -> float:
        """The share of the residual's variance that the other blocks' least squares predicts."""
        own = np.sum(self._whiten(self._blocks * self.scale[:, None]) ** 2)
        gain = self.statistics(self.total)[0] - own
        return float(gain / max(own, 1e-9) * self._rank / self._people.sum())

    def flipped(self, size: int, rng: np.random.Generator) -> Floats:
        """With a random sign for each independent draw, as in the wild bootstrap."""
        draws = self._draws
        if np.all(draws == 1):
            plus = rng.integers(2, size=(size, len(draws)))
        else:
            plus = rng.binomial(draws.astype(np.int64), 0.5, (size, len(draws)))
        return ((2.0 * plus - draws) / np.sqrt(draws) @ self._blocks).swapaxes(0, 1)

    def redrawn(self, size: int, rng: np.random.Generator) -> Floats:
        """With the arm of each unit drawn anew from its propensities."""
        people, chance = self._people, self._chance
        if np.all(people == 1):
            spot, top = rng.random((size, len(people))), chance.cumsum(axis=1)
            members = [(spot < top[:, z]) & (spot >= (top - chance)[:, z]) for z in self._tested]
        else:
            table = rng.multinomial(people.astype(np.int64), chance, (size, len(people)))
            members = [table[..., z] for z in self._tested]
        expected = (people[:, None] * chance).T[self._tested]
        return np.stack([(m - e) @ self._each for m, e in zip(members, expected, strict=True)], 1)
