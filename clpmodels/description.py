"""What a summary says about how a fit was made."""

from collections import Counter
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

RELEASE = version("clpmodels")


@dataclass(frozen=True)
class Description:
    """Labels and settings, none of which enters a number but the seed.

    The defaults are those of a pooled fit.

    Attributes
    ----------
    first_stage
        Its label: ``"none"`` for a pooled fit.
    chosen
        For the default or a list, each learner's mean weight in the signals.
    folds
        Zero where nothing was split.
    notes
        Sentences about the sample and the propensity, which hold for the pooled fit too.
    fit_notes
        Sentences about the first stage.
    version
        The release that made the fit.
    """

    outcome: str
    arms: tuple[Any, ...]
    n_covariates: int
    propensity: str
    weighted: bool
    seed: int
    notes: tuple[str, ...]
    first_stage: str = "none"
    chosen: tuple[tuple[str, float], ...] = ()
    folds: int = 0
    repeats: int = 1
    signal: str = "aipw"
    fit_notes: tuple[str, ...] = ()
    version: str = RELEASE


def mean_weights(summed: Counter[str]) -> tuple[tuple[str, float], ...]:
    """`Description.chosen`, from the learners' weights summed over the folds."""
    return tuple((name, part / summed.total()) for name, part in summed.most_common() if part)
