"""The population behind the simulated Jobs First panel: its covariates and type shares."""

import math
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError

STATES = ("0n", "1n", "2n", "0p", "1p", "2p")

# (AFDC state, Jobs First state): its weight in each of the two classes. Nobody stays in 2p.
_WEIGHTS = {
    ("0n", "0n"): (0.02, 0.10),
    ("0n", "1p"): (0.02, 0.15),
    ("0p", "0p"): (0.10, 0.02),
    ("0p", "0n"): (0.10, 0.01),
    ("0p", "1p"): (0.10, 0.01),
    ("0p", "1n"): (0.10, 0.01),
    ("0p", "2n"): (0.10, 0.01),
    ("0p", "2p"): (0.10, 0.01),
    ("1n", "1n"): (0.05, 0.15),
    ("1n", "1p"): (0.02, 0.20),
    ("2n", "2n"): (0.05, 0.10),
    ("2n", "1p"): (0.02, 0.15),
    ("1p", "1p"): (0.15, 0.04),
    ("2p", "1p"): (0.07, 0.04),
}
TYPES = tuple(_WEIGHTS)

_LAGS = 8
_LAG_NOISE = 0.5
_EARNINGS_LAGS = tuple(f"earn{lag + 1}" for lag in range(_LAGS))
_AFDC_LAGS = tuple(f"afdc{lag + 1}" for lag in range(_LAGS))
COVARIATES = (
    *("age2534", "white", "black", "hisp", "marnvr", "marapt", "hsged", "nohsged", "applcant"),
    *("yngchtru", "kidcount", "yremp"),
    *_EARNINGS_LAGS,
    *_AFDC_LAGS,
)
PREDICTORS = (
    *("age2534", "hsged", "nohsged", "yngchtru", "kidcount", "yremp"),
    *_EARNINGS_LAGS,
    *_AFDC_LAGS,
)


def draw_covariates(n: int, rng: np.random.Generator) -> dict[str, Any]:
    """An array (n,) for each of `COVARIATES`, in that order."""
    columns: dict[str, Any] = {}
    coins = {
        "age2534": 0.4,
        "marnvr": 0.55,
        "marapt": 0.2,
        "hsged": 0.5,
        "nohsged": 0.3,
        "applcant": 0.4,
    }
    for name, share in coins.items():
        columns[name] = (rng.random(n) < share).astype(np.int64)
    race = rng.choice(3, n, p=[0.3, 0.5, 0.2])
    for code, name in enumerate(("white", "black", "hisp")):
        columns[name] = (race == code).astype(np.int64)
    columns["yngchtru"] = rng.uniform(1, 18, n)
    columns["kidcount"] = 1 + rng.poisson(2, n)
    columns["yremp"] = rng.uniform(0, 12, n)
    for lags, level in (_EARNINGS_LAGS, rng.lognormal(2, 1, n)), (_AFDC_LAGS, rng.uniform(0, 5, n)):
        for name in lags:
            columns[name] = np.maximum(0, level + rng.normal(0, _LAG_NOISE, n))
    return {name: columns[name] for name in COVARIATES}


def standardized(x: Mapping[str, Any]) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The earnings sum, the AFDC sum, `yngchtru`, `kidcount` and `yremp`, as z-scores.

    The constants are the population's, so that b(x) is the same function in every sample.
    """
    (earnings_mean, earnings_sd), (afdc_mean, afdc_sd) = _lag_sum_moments()
    return (
        (np.sum([x[name] for name in _EARNINGS_LAGS], axis=0) - earnings_mean) / earnings_sd,
        (np.sum([x[name] for name in _AFDC_LAGS], axis=0) - afdc_mean) / afdc_sd,
        (x["yngchtru"] - 9.5) / (17 / math.sqrt(12)),
        (x["kidcount"] - 3) / math.sqrt(2),
        (x["yremp"] - 6) / (12 / math.sqrt(12)),
    )


def mixing_probability(x: Mapping[str, Any], signal: float) -> Floats:
    """The weight p (n,) of the second class, from arrays of the `PREDICTORS`."""
    w, a, y, k, e = standardized(x)
    nonlinear = (
        0.7 * w * x["age2534"]
        + 0.6 * a * k
        - 0.5 * a**2
        + 0.5 * w * x["hsged"]
        - 0.5 * y * a
        + 0.4 * w * e
        - 0.4 * a * x["nohsged"]
        + 0.3 * w**2
    )
    return expit(signal * (4 * (w - a) + 3 * nonlinear))


def type_shares(p: Floats) -> Floats:
    """The shares (n, types) of `TYPES` at each mixing probability."""
    weights = np.array(list(_WEIGHTS.values()))
    first, second = (weights / weights.sum(axis=0)).T
    return np.outer(1 - p, first) + np.outer(p, second)


def state_shares(p: Floats) -> Floats:
    """The shares (n, 12) of `STATES`, arm by arm, at each mixing probability."""
    takes = [[kind[arm] == state for arm in (0, 1) for state in STATES] for kind in TYPES]
    return type_shares(p) @ np.array(takes, dtype=float)


def check_signal(signal: object) -> float:
    """`signal` as a float, or an error."""
    if not isinstance(signal, Real) or not math.isfinite(signal):
        raise CLPError(
            f"signal must be a finite number, not {signal!r}. "
            "Use 1 for the paper's simulation and 0 for covariates that are noise."
        )
    return float(signal)


@cache
def _lag_sum_moments() -> tuple[tuple[float, float], ...]:
    """The mean and standard deviation of the earnings sum and of the AFDC sum, by quadrature."""
    z, normal = np.polynomial.hermite_e.hermegauss(100)
    u, uniform = np.polynomial.legendre.leggauss(100)
    return _moments(np.exp(2 + z), normal), _moments(2.5 * (u + 1), uniform)


def _moments(level: Floats, weight: Floats) -> tuple[float, float]:
    """Given a person's level, the lags are independent normals censored at zero."""
    t = level / _LAG_NOISE
    tail = _LAG_NOISE * np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
    first = level * ndtr(t) + tail
    second = (level**2 + _LAG_NOISE**2) * ndtr(t) + level * tail
    mean = _LAGS * np.average(first, weights=weight)
    square = np.average(_LAGS * second + _LAGS * (_LAGS - 1) * first**2, weights=weight)
    return float(mean), math.sqrt(square - mean**2)
