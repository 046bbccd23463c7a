"""The default's interval: the pooled one, unless the covariates give one that is clearly shorter.

Taking the shorter of two valid intervals is not valid, as it favours whichever errs inward. So a
challenger gets a weight v(S) that rises with the length S that it saves, and the limits move out by
the bias of that choice. By Stein's lemma the bias of a limit is the mean of Cov(D, S) v'(S), where
D is the challenger's saving at that limit. The length is then the incumbent's, less v S, plus
Var(S) v'. Of all v that keep this excess below a premium, `_weight` rises soonest.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from clpmodels._typing import Floats
from clpmodels.estimate.ends import Estimates

#: The most that one challenge can add to an interval, as a share of its length.
PREMIUM = 0.0075
#: Nor does it add more than this many standard errors of the saving.
_MOST = 0.5
#: A challenger gets no weight, and costs nothing, until it saves so many standard errors. An early
#: start lets it win sooner. The last challenger, the fit's own interval, has the earlier one.
_START, _LAST_START = 0.5, -1.0
#: A noisy incumbent is hard to beat clearly. So no limit lies beyond the fit's own at this multiple
#: of alpha, which can lower coverage by no more than that.
_SURE = 0.05
#: Intervals are compared at one level, so that those at different levels are nested.
_ALPHA = 0.05
_OUTWARD = np.array([-1.0, 1.0])


def shortest(
    entrants: Sequence[tuple[Estimates, Callable[[float], Floats]]], alpha: float
) -> Floats:
    """One target's interval, from each entrant's estimates and its (1, 2) interval at any alpha.

    Each entrant in turn challenges the best of those before it. The last is the fit's own.
    """
    found, own = [estimates for estimates, _ in entrants], entrants[-1][0]
    (objective,), sides = own.objectives.values(), np.arange(2)
    bounds = np.array([estimates.bounds[0] for estimates in found])
    # Where an entrant does not bound the target at all, the fit's own limit comes free.
    source = np.where(bounds == objective.limits, len(found) - 1, np.arange(len(found))[:, None])
    # Ends that cross are a sign of a wild dual or a wrong design, and earn a challenger nothing.
    crossing = [0.0, *(estimates.crossing[0] for estimates in found[1:])]

    def limits_of(i: int, alpha: float) -> Floats:
        return own.held(entrants[i][1](alpha) + crossing[i] / 2 * _OUTWARD)[0] * _OUTWARD

    def outward(alpha: float) -> Floats:
        return np.array([limits_of(i, alpha) for i in range(len(found))])[source, sides]

    limits = outward(_ALPHA)
    # In a subgroup the entrants allow for strata in different ways, but their blocks are the same.
    influence = np.hstack([each.weights.adjusted(each.influence) for each in found])
    scores = own.weights.blocks.scores(influence)
    # A limit that rests on the target's range does not move with the estimate.
    moves = _OUTWARD * (limits * _OUTWARD != objective.limits) * np.isfinite(limits)
    scores = scores[:, (2 * source + sides).ravel()] * moves.ravel()
    weights, price = contest(limits, scores.T @ scores)
    limits, used = limits if alpha == _ALPHA else outward(alpha), weights > 0
    chosen = weights[used] @ limits[used] + price
    if np.any(chosen > limits[-1]):
        chosen = np.minimum(chosen, limits_of(-1, _SURE * alpha))
    # An interval that left out the printed bounds would be read as a mistake.
    least = np.minimum(limits[-1], bounds[-1] * _OUTWARD)
    return own.held(np.maximum(chosen, least)[None] * _OUTWARD)[0]


def contest(limits: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The (m,) weights of m intervals, and the (2,) price of choosing them from the data.

    `limits` (m, 2) are measured outward, so that a row sums to its length. `covariance` is that
    of their 2 m entries.
    """
    each = np.eye(len(limits))
    weights, price, best = each[0], np.zeros(2), limits[0]
    for alone, limit in zip(each[1:], limits[1:], strict=True):
        contrast = np.kron(weights - alone, np.eye(2))
        shared = (contrast @ covariance @ contrast.T).sum(axis=1)
        differ = best != limit
        saving, se = sum(best[differ] - limit[differ]), np.sqrt(max(shared.sum(), 0.0))
        premium = min(PREMIUM * best.sum(), _MOST * se)
        if premium > 0 and np.isfinite(saving):
            v = _weight(saving / se, premium / se, _LAST_START if alone[-1] else _START)
        else:
            v = float(saving >= 0)
        if v == 1:
            weights, price, best = alone, np.zeros(2), limit
        elif v > 0:
            added = shared / se**2 * (premium + v * saving)
            weights, price = (1 - v) * weights + v * alone, (1 - v) * price + added
            best = (1 - v) * best + v * limit + added
    return weights, price


def _weight(t: float, premium: float, start: float) -> float:
    """The v that solves v' = premium + v t from v(start) = 0, up to one. All in standard errors."""
    t = float(np.clip(t, start, 30.0))
    density = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    return float(min(premium * (ndtr(t) - ndtr(start)) / density, 1.0))
