"""Ways to sample and assign people, none of which changes the population that is estimated.

A sampling is a frame of units, which each function below elaborates. A unit's `tilt` t gives its
people's ranks the density 1 + t (2u - 1). Strata and clusters of different sizes thus differ in
their outcomes, while the tilts average to zero over people, and the ranks stay uniform.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr

from benchmarks.coverage.populations import LEVELS, RANKS, SLOTS, Population

ROWS, CLUSTERS, STRATA = 500, 120, 8
#: Within a cluster, the correlation of the normal scores behind x, the rank and the slot.
CORRELATION = 0.2
#: The columns that a sampling may add, each named after its argument of the model.
ROLES = ("groups", "strata", "weights")
Sampling = Callable[[Generator], pd.DataFrame]


def plain(rng: Generator, n: int = ROWS) -> pd.DataFrame:
    """A fair coin assigns each unit. Where people choose their arm, the `lot` decides."""
    lot = rng.random(n)
    return pd.DataFrame({"lot": lot, "z": 1 * (lot < 0.5), "tilt": 0.0})


def stratified(rng: Generator, units: pd.DataFrame) -> pd.DataFrame:
    """Strata treat fixed shares of their units, from 30% where outcomes are low to 70%."""
    stratum = rng.integers(STRATA, size=len(units))
    level = np.linspace(-1, 1, STRATA)[stratum]
    place = units["lot"].groupby(stratum).rank()
    treated = np.round((0.5 + 0.2 * level) * np.bincount(stratum)[stratum])
    return units.assign(strata=stratum, z=1 * (place <= treated), tilt=units["tilt"] + 0.5 * level)


def clustered(rng: Generator, units: pd.DataFrame) -> pd.DataFrame:
    """A quarter of the units have 12 people and the rest 2. The large have higher outcomes."""
    large = rng.random(len(units)) < 0.25
    units = units.assign(groups=units.index, tilt=units["tilt"] + np.where(large, 0.25, -0.5))
    return units.loc[units.index.repeat(np.where(large, 12, 2))]


def weighted(units: pd.DataFrame) -> pd.DataFrame:
    """The highest ranks are sampled about six times as often as the lowest, and weighted back."""
    return units.assign(oversampling=0.7)


SAMPLINGS: dict[str, Sampling] = {
    "plain": plain,
    "clustered": lambda rng: clustered(rng, plain(rng, CLUSTERS)),
    "stratified": lambda rng: stratified(rng, plain(rng)),
    "both": lambda rng: clustered(rng, stratified(rng, plain(rng, CLUSTERS))),
    "weighted": lambda rng: weighted(plain(rng)),
    "tied": plain,
    "small": lambda rng: plain(rng, 100),
}


def _tilted(u: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """The quantile function of the density 1 + tilt (2u - 1)."""
    return 2 * u / (1 - tilt + np.sqrt((1 - tilt) ** 2 + 4 * tilt * u))


def sample(rng: Generator, population: Population, units: pd.DataFrame) -> pd.DataFrame:
    """A person of the population for each row of `units`, with the sampling's own columns."""
    n, unit = len(units), units.index.to_numpy()
    shared, own = rng.normal(size=(2, 3, n))
    x, u, slot = ndtr(np.sqrt(CORRELATION) * shared[:, unit] + np.sqrt(1 - CORRELATION) * own)
    roles = {name: units[name].to_numpy() for name in ROLES if name in units}
    if "oversampling" in units:
        extra = units["oversampling"].to_numpy()
        u = _tilted(u, extra)
        roles["weights"] = 1 / (1 + extra * (2 * u - 1))
    u = _tilted(u, units["tilt"].to_numpy())
    x, z = (x * LEVELS).astype(int), units["z"].to_numpy()
    if population.chance:
        z = 1 * (units["lot"].to_numpy() < np.take(population.chance, x))
    rows = population.rows(x, (np.floor(u * RANKS) + 0.5) / RANKS, (slot * SLOTS).astype(int), z)
    return rows.assign(noise=rng.normal(size=n), **roles)
