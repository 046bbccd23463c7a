"""Signals B, with E[B | X] = b(X)."""

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.observed import Observed


def signal(
    response: np.ndarray, arm: Ints, own: Floats, cell_arm: Ints, predicted: Floats | None
) -> Floats:
    """B = b̂ + 1{Z = z} (response − b̂) / e, or the IPW signal where there is no b̂.

    `own` is each row's propensity for its own arm, and `predicted` is (n, K) or (K,).
    """
    if predicted is None or cell_arm[-1] == 0:
        return response / own[:, None]
    values = response - predicted
    values *= arm[:, None] == cell_arm
    values /= own[:, None]
    values += predicted
    return values


def own_arm(propensity: Floats, arm: Ints) -> Floats:
    """From (n, arms) propensities, each row's for the arm that it is in."""
    return propensity[np.arange(len(arm)), arm]


def arm_shares(data: Observed, n_arms: int) -> Floats:
    """The (n, arms) propensities of an experiment: each arm's share, in the row's stratum."""
    strata = data.weights.strata
    if strata is not None and strata.fixed.all():
        return strata.shares
    shares = np.bincount(data.arm, data.weights.share, n_arms)
    return np.broadcast_to(shares / shares.sum(), (len(data.arm), n_arms))
