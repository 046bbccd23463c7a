"""What a summary says about how a fit was made."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Description:
    """Labels and settings, none of which enters a number but the seed.

    Attributes
    ----------
    first_stage
        Its label: ``"none"`` for a pooled fit.
    chosen
        For a first stage that selects, each candidate's mean weight over the folds.
    folds
        Zero where nothing was split.
    notes
        Sentences about the sample and the propensity, which hold for the pooled fit too.
    fit_notes
        Sentences about the first stage.
    """

    outcome: str
    arms: tuple[Any, ...]
    n_covariates: int
    first_stage: str
    chosen: tuple[tuple[str, float], ...]
    folds: int
    repeats: int
    signal: str
    propensity: str
    weighted: bool
    seed: int
    notes: tuple[str, ...]
    fit_notes: tuple[str, ...]
