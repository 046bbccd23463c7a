"""Signals B, with E[B | X] = b(X), and the propensities that they divide by."""

from typing import Any

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.estimate.observed import Observed
from clpmodels.exceptions import CLPError, listing

#: An estimated propensity is kept at least this far from zero.
PROPENSITY_FLOOR = 0.01
#: A propensity below this counts as poor overlap.
POOR_OVERLAP = 0.025
#: An arm's share contradicts a known propensity if it is off by more than this many standard
#: errors, and by more than this fraction of itself.
_CONTRADICTS = (5.0, 0.05)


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
    """The (n, arms) propensities of an experiment: the weighted share of each arm."""
    shares = np.bincount(data.arm, data.weights.share, n_arms)
    return np.broadcast_to(shares / shares.sum(), (len(data.arm), n_arms))


def known_propensity(values: Floats, arms: list[Any], name: str) -> Floats:
    """Checked (n, arms) propensities, from those of each arm or of the second of two."""
    if values.ndim == 1 and len(arms) == 2:
        values = np.column_stack([1 - values, values])
    if values.shape[1:] != (len(arms),):
        raise CLPError(
            f"{name} must give a probability for each of the arms {listing(arms)}. Pass an array "
            "or a list of columns, with one column for each arm."
        )
    if not np.allclose(values.sum(axis=1), 1, atol=0.011):
        raise CLPError(f"{name} does not sum to one over the arms in every row. Check its columns.")
    if values.min() <= 0:
        zeros = np.sum(values <= 0, axis=0)
        raise CLPError(
            f"{name} is zero for arm {arms[int(zeros.argmax())]!r} in {zeros.max():,} row(s), so "
            "nothing can be learned of that arm there. Correct it, or leave those rows out with "
            "subset=."
        )
    return values


def contradiction(propensity: Floats, data: Observed, arms: list[Any]) -> str | None:
    """A sentence that says so, if the arms' sizes rule out these known (n, arms) propensities."""
    errors, fraction = _CONTRADICTS
    for z, label in reversed(list(enumerate(arms))):
        member = (data.arm == z).astype(float)
        seen, stated = (float(data.weights.mean(part)) for part in (member, propensity[:, z]))
        se = data.weights.se(member - propensity[:, z])
        if abs(seen - stated) > max(errors * se, fraction * seen):
            return (
                f"The known propensity of arm {label!r} averages {stated:.3f}, but that arm holds "
                f"{seen:.3f} of the sample. A wrong propensity biases the bounds: check which arm "
                "it is for, and whether dropped rows or weights have changed it."
            )
    return None
