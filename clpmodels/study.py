"""What a model is made of: the user's rows, read through a design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit import balance
from clpmodels.crossfit.assignment import complete_strata, stratified
from clpmodels.crossfit.observed import Observed, observe
from clpmodels.crossfit.propensity import known_propensity
from clpmodels.exceptions import CLPError, warn
from clpmodels.learners.registry import make_stage
from clpmodels.learners.selection import Stage
from clpmodels.outcomes.states import States
from clpmodels.problem.design import Design, problem_of
from clpmodels.sample.read import Sample


@dataclass(frozen=True, eq=False)
class Study:
    """All that is known before a fit.

    Attributes
    ----------
    design
        With any supports that a preset left unstated taken from the data.
    propensity
        None for the arms' shares, an (n, arms) array if known, or the stage that estimates it.
    """

    sample: Sample
    observed: Observed
    design: Design
    arms: list[Any]
    formula: str | None = None
    propensity: Floats | Stage | None = None

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """What the data say against the stated assignment."""
        if isinstance(self.propensity, Stage) or not self.randomized:
            return ()
        return tuple(balance.doubts(self.sample, self.observed, self.arms, self.propensity))

    @cached_property
    def fold_doubts(self) -> tuple[str, ...]:
        """What they say against dealing the rows into folds."""
        return tuple(balance.block_doubts(self.sample, self.observed)) if self.randomized else ()

    @property
    def randomized(self) -> bool:
        return len(self.arms) > 1 and problem_of(self.design).structure.outcome.randomized


def read_study(
    sample: Sample, asked: Design, arms: Any, formula: str, estimator: Stage | None, name: str
) -> Study:
    """The study of a formula's sample. `name` is what messages call a known propensity."""
    sample = problem_of(asked).structure.outcome.arranged(sample, arms)
    observed, design, labels = observe(sample, asked, arms)
    randomized = len(labels) > 1 and problem_of(design).structure.outcome.randomized
    if len(labels) == 1 and estimator is not None:
        raise CLPError("This design has no arms, and so no propensity. Leave out propensity=.")
    notes = []
    if sample.propensity is None and randomized:
        whole, sample = sample, complete_strata(sample, observed, labels)
        if sample is not whole:
            observed, design, labels = observe(sample, asked, arms)
    known = None if sample.propensity is None else known_propensity(sample.propensity, labels, name)
    if estimator is not None and not sample.exog.shape[1]:
        instead = "the arms' shares" if sample.strata is None else "each stratum's shares"
        notes.append(
            f"propensity= asks for a model ({estimator.label}), but the formula has no covariates "
            f"to fit it on, so it is {instead}. Put on the right of the formula what the arm "
            "depends on, and use fit('none') if the program should not use it."
        )
        estimator = None
    if estimator is None and len(labels) > 1 and not randomized and sample.exog.shape[1]:
        estimator = make_stage("logit", States())
    if sample.strata is not None and randomized:
        fixed = estimator is None if known is None else known
        observed = stratified(observed, sample.strata, observed.arm, fixed)
    elif sample.strata is not None:
        observed = stratified(observed, sample.strata, np.zeros_like(observed.arm), False)
        notes.append(
            "Nothing is randomized in this design, so strata= only guides the folds, and makes "
            "clusters of small strata. To compare within the strata, put them in the formula."
        )
    for note in notes:
        warn(note)
    sample = replace(sample, notes=(*sample.notes, *notes))
    return Study(sample, observed, design, labels, formula, estimator if known is None else known)
