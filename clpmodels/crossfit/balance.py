"""Signs that the arm was not assigned as the model assumes.

A sign must be clear. Each test has a level of about one in a thousand, so that all together
alarm in under 1% of true experiments.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import arm_shares
from clpmodels.sample.read import Sample

_LEVEL = 1e-3
#: The level of the second opinion, which holds under any weights and clusters.
_ROBUST_LEVEL = 5e-3
#: Assignments are redrawn in this many batches of this size.
_BATCHES = (10, 100)
#: An imbalance that matters shows in this many rows.
_MOST_ROWS = 20_000
#: More columns than this are tested one by one, and not together.
_MOST_JOINT = 400
#: A factor may be small blocks if it has this many levels, with at most this many units an arm.
_BLOCKS = (10, 10)
#: An arm's share contradicts a known propensity if it is off by more than this many standard
#: errors, and by more than this fraction of itself.
_CONTRADICTS = (5.0, 0.05)


def doubts(sample: Sample, data: Observed, arms: list[Any], known: Floats | None) -> Iterator[str]:
    """What the data say against the arms' shares as the propensity, or against a `known` one."""
    if known is not None:
        yield from _contradiction(sample, data, arms, known)
    elif name := predictor(sample.exog, sample.exog_names, data, arm_shares(data, len(arms))):
        within = "" if sample.strata is None else " within the strata"
        yield (
            f"The covariates predict the arm{within}, most of all {name!r}. The bounds assume the "
            "same chance of each arm for everyone, and are biased if that fails. Give the blocks "
            "of the randomization in strata=, or its clusters in groups=, or give propensity=: "
            "known chances, or 'logit'. Leave out any covariate that was measured after assignment."
        )


def block_doubts(sample: Sample, data: Observed) -> Iterator[str]:
    """A sentence for each factor that looks like blocks which the folds would break up."""
    for name, level in sample.factors.items():
        if _like_blocks(level, data):
            yield (
                f"The levels of {name} look like small blocks, such as matched pairs: each holds "
                "the arms in nearly fixed numbers. A row's neighbours then give away its arm, "
                "and the bounds can be wrong. Give that column in strata=."
            )


def group_doubt(codes: Ints, name: str, data: Observed, propensity: Floats) -> str | None:
    """A sentence that says so, if the (n, arms) propensities do not hold within groups."""
    levels = np.unique(codes)
    if not predictor(codes[:, None] == levels, ["level"] * len(levels), data, propensity):
        return None
    return (
        f"{name} predicts the arm, so the groups do not have the propensity that the fit assumed, "
        "and the bounds may be biased. If the arm was randomized within its levels, give it in "
        "strata=. If it was measured after assignment, it cannot define groups."
    )


def _contradiction(sample: Sample, data: Observed, arms: list[Any], known: Floats) -> Iterator[str]:
    advice = (
        "A wrong propensity biases the bounds: check which arm it is for, and whether dropped "
        "rows or weights have changed it."
    )
    errors, fraction = _CONTRADICTS
    weights = data.weights.blocks
    for z, label in reversed(list(enumerate(arms))):
        member = (data.arm == z).astype(float)
        seen, stated = (float(weights.mean(part)) for part in (member, known[:, z]))
        if abs(seen - stated) > max(errors * weights.se(member - known[:, z]), fraction * seen):
            yield (
                f"The known propensity of arm {label!r} averages {stated:.3f}, but that arm holds "
                f"{seen:.3f} of the sample. {advice}"
            )
            return
    own = known[:, 1:]
    if sample.strata is not None and len(sample.strata_labels) <= _MOST_JOINT:
        own = np.hstack([own, sample.strata[:, None] == np.arange(len(sample.strata_labels))])
    names = ["the propensity itself"] * (len(arms) - 1) + ["the strata"] * own.shape[1]
    quoted = [repr(name) for name in sample.exog_names]
    if name := predictor(own, names, data, known) or predictor(sample.exog, quoted, data, known):
        yield (
            "The data contradict the known propensity: the arms' shares depart from it, in step "
            f"with {name}. {advice}"
        )


def predictor(
    exog: np.ndarray, names: Sequence[str], data: Observed, propensity: Floats
) -> str | None:
    """The name of the column that best predicts the arm beyond its propensity, if they clearly do.

    It is a score test. Its verdict must stand when the arms are drawn anew, since rare arms and
    rare covariates have long tails, and under a variance that trusts no model of the assignment.
    """
    if not exog.shape[1] or propensity.shape[1] < 2:
        return None
    if len(exog) > _MOST_ROWS:
        chance = _MOST_ROWS / propensity.shape[1] / np.bincount(data.arm)[data.arm]
        rng = np.random.default_rng(0)
        # The same chance for all, which keeps the propensities, and enough of the smallest arm.
        rows = np.flatnonzero(rng.random(len(exog)) < min(chance.max(), 4 * chance.mean()))
        exog, data, propensity = exog[rows], data.take(rows), propensity[rows]
    weights, n_arms = data.weights, propensity.shape[1]
    columns, centred = _features(np.asarray(exog, dtype=float), data)
    if not len(columns):
        return None
    unit, people = _assigned(data)
    summing = sparse.csr_array((weights.share, (unit, np.arange(len(unit)))))
    each = summing @ centred / people[:, None]
    tested = range(n_arms) if n_arms > 2 else [1]
    for z in tested:
        residual = (data.arm == z) - propensity[:, z]
        score = (weights.share * residual) @ centred
        chance = np.clip(summing @ propensity[:, z] / summing.sum(axis=1), 0, 1)
        test = _ScoreTest(each * np.sqrt(people * chance * (1 - chance))[:, None])
        if test.pvalue(score) * len(tested) > _LEVEL:
            continue
        robust = _ScoreTest(weights.blocks.scores(residual[:, None] * centred))
        if robust.pvalue(score) < _ROBUST_LEVEL and _beats_redraws(
            test, score, each, people, chance
        ):
            return names[columns[np.argmax(np.abs(score) * test.scale)]]
    return None


def _features(exog: Floats, data: Observed) -> tuple[Ints, Floats]:
    """Centred columns that vary, with squares if they are few, and where each comes from."""
    columns = np.flatnonzero(np.ptp(exog, axis=0) > 1e-12 * np.abs(exog).max(axis=0))
    values = exog[:, columns] - data.weights.mean(exog)[columns]
    values /= np.abs(values).max(axis=0)
    if len(columns) <= 30:
        inner = np.any((values > values.min(axis=0)) & (values < values.max(axis=0)), axis=0)
        squares = values[:, inner] ** 2
        values = np.hstack([values, squares - data.weights.mean(squares)])
        columns = np.append(columns, columns[inner])
    return columns, values


def _assigned(data: Observed) -> tuple[Ints, Floats]:
    """Each row's unit of assignment, and the number of like people in each unit."""
    cluster = data.weights.cluster
    if cluster is not None and not _varies(data.arm, cluster):
        return cluster, np.ones(cluster.max() + 1)
    return np.arange(len(data.arm)), data.people


def _varies(values: Ints, within: Ints) -> bool:
    one = np.zeros(within.max() + 1, dtype=values.dtype)
    one[within] = values
    return bool(np.any(one[within] != values))


class _ScoreTest:
    """Whether p scores are zero, from (m, p) loadings L such that L'L is their covariance."""

    def __init__(self, loadings: Floats) -> None:
        size = np.linalg.norm(loadings, axis=0)
        self.scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        self._whiten = np.zeros((len(size), 0))
        if len(size) <= _MOST_JOINT:
            variances, axes = np.linalg.eigh(
                loadings.T @ loadings * np.outer(self.scale, self.scale)
            )
            kept = variances > 1e-9
            self._whiten = axes[:, kept] / np.sqrt(variances[kept])

    def statistics(self, scores: Floats) -> Floats:
        """For (..., p) scores, the joint chi-square and the largest single one."""
        t = scores * self.scale
        return np.stack([np.sum((t @ self._whiten) ** 2, axis=-1), np.max(t**2, axis=-1)], axis=-1)

    def pvalue(self, score: Floats) -> float:
        joint, largest = self.statistics(score)
        together = chdtrc(max(self._whiten.shape[1], 1), joint)
        return float(min(together, len(score) * chdtrc(1, largest)))


def _beats_redraws(
    test: _ScoreTest, score: Floats, each: Floats, people: Floats, chance: Floats
) -> bool:
    rng, found = np.random.default_rng(0), test.statistics(score)
    beats, (batches, size) = np.ones(2, dtype=bool), _BATCHES
    for _ in range(batches):
        if np.all(people == 1):
            members = (rng.random((size, len(people))) < chance).astype(float)
        else:
            members = rng.binomial(people.astype(np.int64), chance, (size, len(people))) + 0.0
        beats &= found > test.statistics((members - people * chance) @ each).max(axis=0)
        if not beats.any():
            return False
    return True


def _like_blocks(level: Ints, data: Observed) -> bool:
    """Whether many small levels hold the arms more evenly than any shuffle of them does."""
    fewest, largest = _BLOCKS
    level, n_arms = pd.factorize(level)[0], int(data.arm.max()) + 1
    if level.max() + 1 < fewest or not _varies(data.weights.codes, level):
        return False
    unit, people = _assigned(data)
    if _varies(level, unit):
        return False
    first = np.unique(unit, return_index=True)[1]
    count = people[unit[first]].astype(np.int64)
    size = np.bincount(level[first], count)
    # A few hundred blocks settle the matter.
    small = np.flatnonzero((size >= 2) & (size <= largest * n_arms))[:300]
    if len(small) < fewest:
        return False
    rows = np.repeat(first, count * np.isin(level[first], small))
    level, arm = np.searchsorted(small, level[rows]), data.arm[rows]
    expected = np.maximum(np.outer(size[small], np.bincount(arm, None, n_arms) / len(arm)), 1e-9)

    def unevenness(arm: Ints) -> float:
        table = np.bincount(level * n_arms + arm, None, expected.size).reshape(expected.shape)
        return float(np.sum((table - expected) ** 2 / expected))

    found, rng = unevenness(arm), np.random.default_rng(0)
    return all(unevenness(rng.permutation(arm)) > found + 1e-9 for _ in range(np.prod(_BATCHES)))
