"""Who responds: each arm's rate, and the tests of differential and of selective attrition."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import betaincc, chdtrc, fdtrc, ndtr

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.attrition.trial import Measure
from clpmodels.crossfit.observed import Observed
from clpmodels.inference.effective import Arms
from clpmodels.sample.blocks import blocks
from clpmodels.sample.followup import Followup
from clpmodels.sample.strata import residual_variance

#: The robust F test is used if its statistic is inflated by less than about this share.
_AMPLE = 0.02
#: Relative sizes below this are rounding error.
_TOLERANCE = 1e-9
#: So is a rate's standard error below this.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Response:
    """What the response to one outcome shows. A test that has nothing to compare is NaN.

    Attributes
    ----------
    rates : (arms, 5)
        The number assigned, the rate, and its difference from the control, error and p-value.
    seen : (arms,)
        The number of respondents.
    pvalues : (3,)
        Of differential attrition, and of selective attrition for respondents and the population.
    corrected
        For each test of selective attrition that was made, whether it was Rao and Scott's.
    """

    rates: Floats
    seen: Ints
    pvalues: Floats
    corrected: tuple[bool, ...]


def examine(outcome: Measure, data: Observed, propensity: Floats) -> Response:
    """The rates and tests of one outcome, given the (n, arms) propensities."""
    if outcome.tracked is not None:
        followup = Followup.of(data.arm, outcome.tracked, outcome.seen, data.weights.weight)
        data = replace(data, weights=replace(data.weights, followup=followup))
    rates, differential = _rates(outcome.seen, data, data.inverse(propensity))
    tests = [] if outcome.seen.all() else list(_selective(outcome, data, propensity))
    pvalues = np.array([differential, *([p for p, _ in tests] or [np.nan] * 2)])
    corrected = tuple(used for p, used in tests if not np.isnan(p))
    seen = np.bincount(data.arm[outcome.seen], minlength=len(rates))
    return Response(rates, seen, pvalues, corrected)


# ---- Differential attrition


def _rates(seen: Bools, data: Observed, inverse: Floats) -> tuple[Floats, float]:
    """`Response.rates`, and the p-value that all the rates are equal.

    The rates are weighted as the bounds are. The errors have Stata's factor for degrees of freedom,
    and the p-values the corrections that the intervals get for few clusters and rare events.
    """
    weights, arm = data.weights, data.arm
    arms = Arms(weights, arm, inverse, data.people)
    rate = np.bincount(arm, arms.share * seen) / np.bincount(arm, arms.share)
    contrasts = np.eye(len(rate))[:, 1:] - np.eye(len(rate))[:, :1]
    influence = (arms.share / weights.share * (seen - rate[arm]))[:, None] * contrasts[arm]
    covariance, gap = weights.covariance(influence), rate @ contrasts
    se = np.sqrt(np.diag(covariance))
    se[se < _ROUNDING] = 0.0

    statistics = np.full(len(gap), np.nan)
    for j in np.flatnonzero((se > 0) | (np.abs(gap) == 1)):
        sign = -1.0 if gap[j] < 0 else 1.0
        # An arm in which all respond, or none, shows no variance. This tilt gives Pearson's test.
        unit = contrasts[:, j] ** 2 / arms.observations
        tilt = (rate == (1 + sign * contrasts[:, j]) / 2) * (2 * unit - unit.sum())
        error = arms.error(-sign * influence[:, j], tilt.max())
        statistics[j] = sign * error.statistic(abs(gap[j])) if gap[j] else 0.0
    # The contrasts would seem to move as one, if arms varied less than they do at a common rate.
    common, tested = np.average(rate, weights=arms.observations), ~np.isnan(statistics)
    lacking = np.maximum(common * (1 - common) - rate * (1 - rate), 0) / arms.observations
    null = (covariance + contrasts.T * lacking @ contrasts)[np.ix_(tested, tested)]
    scale = np.sqrt(np.diag(null))
    joint, rank = _quadratic(statistics[tested], null / np.outer(scale, scale))
    differential = chdtrc(rank, joint) if rank else np.nan

    n, draws = len(arm), weights.blocks.n_clusters
    bse = se * np.sqrt(draws / (draws - 1) * (n - 1) / (n - len(rate)))
    compared = np.column_stack([gap, bse, 2 * ndtr(-np.abs(statistics))])
    table = np.column_stack([np.bincount(arm), rate, np.vstack([[np.nan] * 3, compared])])
    return table, float(differential)


def _quadratic(vector: Floats, covariance: Floats) -> tuple[float, int]:
    """Wald's statistic, and the rank of the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _TOLERANCE * variances.max(initial=0)
    return float(np.sum((vector @ axes[:, kept]) ** 2 / variances[kept])), int(kept.sum())


# ---- Selective attrition


def _selective(
    outcome: Measure, data: Observed, propensity: Floats
) -> Iterator[tuple[float, bool]]:
    """The two tests of Ghanem, Hirshleifer and Ortiz-Becerra, within strata.

    For the respondents, the baseline means may differ by response, but not by arm. For the
    population they may differ by neither.
    """
    strata, n_arms = data.weights.strata, propensity.shape[1]
    stratum = np.zeros_like(data.arm) if strata is None else strata.code[strata.rows]
    # The strata's own effects take care of a propensity that varies only between them.
    usual = _means(propensity, stratum, np.ones(len(stratum)))[np.arange(len(stratum)), data.arm]
    weight = data.weights.weight * data.inverse(propensity) * usual
    used, cluster = weight > 0, data.weights.blocks.cluster
    cells = (data.arm + n_arms * outcome.seen)[used, None] == np.arange(2 * n_arms)
    for group in 2 * stratum + outcome.seen, stratum:
        yield _equal_means(
            outcome.baseline[used],
            cells * 1.0,
            pd.factorize(group[used])[0],
            weight[used] / weight[used].mean(),
            None if cluster is None else pd.factorize(cluster[used])[0],
        )


def _equal_means(
    baseline: Floats, cells: Floats, group: Ints, weight: Floats, cluster: Ints | None
) -> tuple[float, bool]:
    """Test that the cells' dummies predict no baseline column, given an effect for each group.

    Returns the p-value, and whether the sample was too small or too clustered for the F test.
    """
    x, z = (_whitened(columns, group, weight) for columns in (baseline, cells))
    if not (x.size and z.size):
        return np.nan, False
    # A robust covariance is as noisy as the fourth moments of its scores are large.
    x_moment, z_moment = (np.mean((weight * np.mean(v**2, axis=1)) ** 2) for v in (x, z))
    inflation = x_moment * z_moment * x.shape[1] * z.shape[1] / len(x)
    if cluster is None and inflation < _AMPLE:
        return _wald(x, z, weight, int(group.max()) + 1), False
    return _rao_scott(x, z, group, weight, np.arange(len(x)) if cluster is None else cluster), True


def _means(values: Floats, group: Ints, weight: Floats) -> Floats:
    """For each row, the weighted mean of the (n, m) values in its group."""
    share = weight / np.bincount(group, weight)[group]
    return (sparse.csc_array((share, group, np.arange(len(group) + 1))) @ values)[group]


def _whitened(values: Floats, group: Ints, weight: Floats) -> Floats:
    """An orthonormal basis of the columns' deviations from their groups' means."""
    shifted = values - values[0]
    scaled = shifted / np.maximum(np.abs(shifted).max(axis=0), 1e-300)
    within = scaled - _means(scaled, group, weight)
    variances, axes = np.linalg.eigh(within.T * weight @ within)
    kept = variances > _TOLERANCE * max(variances.max(initial=0), 1.0)
    return within @ (axes[:, kept] * np.sqrt(len(within) / variances[kept]))


def _scores(residuals: Floats, z: Floats, weight: Floats, cluster: Ints) -> Iterator[Floats]:
    """Each cluster's sum of weight × z ⊗ residual, a block of clusters at a time."""
    starts = np.arange(len(z) + 1)
    sums = [sparse.csc_array((weight * column, cluster, starts)) for column in z.T]
    for part in blocks(int(cluster.max()) + 1, z.shape[1] * residuals.shape[1]):
        yield np.hstack([(each if part.stop is None else each[part]) @ residuals for each in sums])


def _wald(x: Floats, z: Floats, weight: Floats, n_groups: int) -> float:
    """The F test with the covariance HC1, of all the regressions of x on z together."""
    n, totals = len(x), z.T * weight @ x
    scores = _scores(x - z @ totals / n, z, weight, np.arange(n))
    freedom = n - n_groups - z.shape[1]
    statistic, rank = _quadratic(totals.ravel(), sum(s.T @ s for s in scores) * n / freedom)
    return float(fdtrc(rank, freedom, statistic / rank)) if rank else 0.0


def _rao_scott(x: Floats, z: Floats, group: Ints, weight: Floats, cluster: Ints) -> float:
    """The statistic of independent rows, referred to its distribution in this sample.

    It is |Σ s|² for the clusters' scores s, and inverts no robust covariance. Under the null, with
    a random sign on each score as in the wild bootstrap, its mean is Σ |s|² and its variance twice
    the sum of (s's)² over pairs of clusters. It lies between 0 and G times its mean, and so these
    two moments are matched by a beta distribution.
    """
    statistic, n_clusters = np.sum((z.T * weight @ x) ** 2), cluster.max() + 1
    gram, own = np.zeros((x.shape[1] * z.shape[1],) * 2), 0.0
    for scores in _scores(_unshrunk(x, group, weight, cluster), z, weight, cluster):
        gram += scores.T @ scores
        own += np.sum(np.sum(scores**2, axis=1) ** 2)
    mean, variance = np.trace(gram), 2 * (np.sum(gram**2) - own)
    if n_clusters < 3 or variance <= _TOLERANCE * mean**2:
        return np.nan
    size = (n_clusters - 1) * mean**2 / variance - 1
    a = size / n_clusters
    return float(betaincc(a, size - a, min(statistic / mean / n_clusters, 1.0)))


def _unshrunk(x: Floats, group: Ints, weight: Floats, cluster: Ints) -> Floats:
    """Deviations from the groups' means, with the leverage correction of Bell and McCaffrey (2002).

    A cluster pulls its group's mean toward itself, which shrinks its own mean deviation.
    """
    piece = pd.factorize(cluster * (group.max() + 1) + group)[0]
    share = weight / np.bincount(group, weight)[group]
    leverage, own = np.bincount(piece, share)[piece], np.bincount(piece, share**2)[piece]
    # A piece is one draw, and the rest of its group vary as much for their squared weights.
    kept = residual_variance(leverage, leverage**2 / own * np.bincount(group, share**2)[group])
    factor = np.where(kept > _TOLERANCE, kept, 1.0) ** -0.5
    return x + (factor - 1)[:, None] * _means(x, piece, weight)
