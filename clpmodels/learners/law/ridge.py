"""The default's regression: slopes that the levels share, and shrunk differences between them.

Every coefficient has a ridge penalty of its own, from a spike-and-slab prior that adapts to a
sparse or dense signal. The fits that leave out an inner fold choose their penalties without it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.learners.law.index import Index, Task
from clpmodels.learners.law.terms import STRAIGHT, Bends, Terms
from clpmodels.learners.training import Training

#: The most covariates in a regression. Those most correlated with the response are kept.
MOST = 200
#: Curves and products are sought from this many entries up, and in at most so many.
SEARCHED = (150, 20_000)
ROUNDS = 3
#: The shares of terms that matter, and their variance in units of the sampling variance.
_SHARES = np.array([0.03, 0.15, 0.5, 0.99])[:, None, None, None]
_SIZES = np.geomspace(0.05, 2000, 8)[:, None, None]


@dataclass(frozen=True)
class _Block:
    """An index that enters each level with a given loading.

    `coef` is (1 + folds, terms): for all the entries, and then without each inner fold.
    """

    loading: Floats
    linear: Ints
    bends: Bends
    centre: Floats
    coef: Floats


class AdaptiveRidge:
    """Fits indices on one training set."""

    def __init__(self, units: Training, fold: Ints) -> None:
        self._units, self._fold, self._terms = units, fold, Terms(units)
        self._clustered = len(np.unique(units.cluster)) < len(units.cluster)

    def __call__(self, task: Task) -> Index:
        terms, levels = self._terms, len(task.shares)
        blocks, left = [], task.y
        held_out, rows = np.zeros((len(self._fold), levels)), np.arange(len(self._fold))
        # The loadings are orthogonal, so that each block may be fitted to what the others left.
        for loading in _contrasts(task.shares) if terms.x.size and left.any() else ():
            block, left = self._block(task, loading, left)
            blocks.append(block)
            held_out += np.outer(self._values(block, terms.x)[rows, self._fold + 1], loading)

        def predict(exog: Floats) -> Floats:
            x, index = terms.standardised(exog), np.zeros((len(exog), levels))
            for block in blocks:
                index += np.outer(self._values(block, x)[:, 0], block.loading)
            return index

        return Index(predict, held_out)

    def _values(self, block: _Block, x: Floats) -> Floats:
        return (self._design(x, block.linear, block.bends) - block.centre) @ block.coef.T

    def _design(self, x: Floats, linear: Ints, bends: Bends) -> Floats:
        straight = x if len(linear) == x.shape[1] else x[:, linear]
        return np.hstack([straight, self._terms.bent(x, bends)]) if len(bends) else straight

    def _block(self, task: Task, loading: Floats, y: Floats) -> tuple[_Block, Floats]:
        """The block, and what it leaves of y."""
        x, sign = self._terms.x[task.unit], loading[task.level]
        linear, bends = np.arange(x.shape[1]), STRAIGHT
        if len(linear) > MOST:
            linear = np.sort(np.argsort(-np.abs(task.weight * sign * y @ x))[:MOST])
        members = (task.level == np.arange(len(loading))[:, None]) * task.weight
        members /= members.sum(axis=1, keepdims=True)
        some = slice(None, None, 1 + len(y) // SEARCHED[1])
        left = y
        for searches_left in (2, 1, 0):
            design = self._design(x, linear, bends)
            means = members @ design
            design = (design - means[task.level]) * sign[:, None]
            coef = self._shrunk(task, design, y, left, len(linear))
            left = y - design @ coef[0]
            if len(y) < SEARCHED[0] or not searches_left or not left.any():
                break
            strength = np.zeros(x.shape[1])
            strength[linear] = np.abs(coef[0, : len(linear)])
            found = self._terms.promising(x[some], (task.weight * sign * left)[some], strength)
            merged = (
                Bends(
                    np.union1d(bends.curved, found.curved),
                    np.unique(np.sort(np.vstack([bends.pairs, found.pairs])), axis=0)[:MOST],
                )
                if len(found)
                else bends
            )
            if len(merged) == len(bends):
                break
            bends = merged
        return _Block(loading, linear, bends, task.shares @ means, coef), left

    def _shrunk(self, task: Task, design: Floats, y: Floats, left: Floats, linear: int) -> Floats:
        """The (1 + folds, terms) coefficients. The first `linear` terms share one prior."""
        units, fold = self._units, self._fold[task.unit]
        count, folds = units.count[task.unit], self._fold.max() + 1
        weight = task.weight * task.weight.sum() / (task.weight**2 / count).sum()
        joined = np.column_stack([design, y]) * np.sqrt(weight)[:, None]
        parts = np.array([block.T @ block for block in (joined[fold == f] for f in range(folds))])
        members = np.vstack([np.ones(folds), 1 - np.eye(folds)])
        sums = np.tensordot(members, parts, 1)
        gram, cross, total = sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1:]
        people = members @ np.bincount(fold, weight, folds)[:, None] + 1e-9
        inflation = np.ones(design.shape[1])
        if self._clustered:
            # A term that varies between clusters is less well known than its rows suggest.
            scores = design * (weight * left)[:, None]
            summing = sparse.csr_array(
                (np.ones(len(y)), (units.cluster[task.unit], np.arange(len(y))))
            )
            inflation = np.sum((summing @ scores) ** 2, axis=0) / (
                np.sum(scores**2, axis=0) + 1e-300
            )
            inflation = np.maximum(inflation, 1.0)
        floor = 1e-6 * total[0] / people[0]
        error = total / people + floor
        variances = np.tile(0.3 * error / design.shape[1], design.shape[1])
        identity = np.eye(design.shape[1])
        for _ in range(ROUNDS):
            penalty = error * inflation / variances
            inverse = np.linalg.inv(gram + penalty[:, None] * identity)
            coef, own = np.einsum("fij,fj->fi", inverse, cross), np.einsum("fii->fi", inverse)
            explained = np.maximum(1 - own * penalty, 1e-9)
            residual = total - np.sum(coef * (cross + penalty * coef), axis=1, keepdims=True)
            freedom = np.maximum(people - explained.sum(axis=1, keepdims=True), 1.0)
            error = np.maximum(residual / freedom, floor)
            # What the data say of each coefficient, given the priors of all the others.
            estimate, noise = coef / explained, error * inflation * own / explained
            for group in (slice(linear), slice(linear, None))[: 1 + (linear < len(identity))]:
                fresh = _variances(estimate[:, group], noise[:, group])
                variances[:, group] = (
                    variances[:, group] ** 0.25 * np.clip(fresh, 1e-3 * floor, 1e7 * floor) ** 0.75
                )
        penalty = error * inflation / variances
        return np.linalg.solve(gram + penalty[:, None] * identity, cross[..., None])[..., 0]


def _contrasts(shares: Floats) -> Floats:
    """Rows of loadings on the levels, orthonormal under their shares. The first is constant."""
    root = np.sqrt(shares)
    basis = np.linalg.qr(np.column_stack([root, np.eye(len(root))[:, :-1]]))[0]
    return basis.T / root


def _variances(estimate: Floats, noise: Floats) -> Floats:
    """For each row of estimates, normal priors that shrink them as a spike-and-slab prior would."""
    slab = _SIZES * np.sort(noise, axis=1)[:, noise.shape[1] // 2, None]
    kept = slab / (slab + noise)
    # A strong term's likelihood ratio overflows, and what exceeds the cap still weighs the slabs.
    exponent = 0.5 * kept * estimate**2 / noise
    capped = np.minimum(exponent, 600)
    likelihood = _SHARES * np.sqrt(1 - kept) * np.exp(capped) + (1 - _SHARES)
    evidence = (np.log(likelihood) + (exponent - capped)).sum(axis=3, keepdims=True)
    weight = np.exp(evidence - evidence.max(axis=(0, 1)))
    weight /= weight.sum(axis=(0, 1))
    factor = np.sum(weight * kept * (1 - (1 - _SHARES) / likelihood), axis=(0, 1))
    return noise * factor / (1 - factor + 1e-9)
