"""What a model is made of: the user's rows, read through a design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.crossfit import balance
from clpmodels.crossfit.assignment import complete_strata, followed_up, stratified
from clpmodels.crossfit.observed import Observed, observe
from clpmodels.crossfit.propensity import known_propensity
from clpmodels.crossfit.signals import arm_shares
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import is_numeric
from clpmodels.learners.propensity import default_propensity
from clpmodels.learners.selection import Stage
from clpmodels.problem.design import Design, problem_of
from clpmodels.sample import columns
from clpmodels.sample.frames import in_order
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
    def _verdict(self) -> balance.Verdict:
        if not self.randomized:
            return balance.Verdict()
        stated = self.propensity
        if not isinstance(stated, np.ndarray):
            stated = arm_shares(self.observed, len(self.arms))
        exog, names = self.sample.exog, self.sample.exog_names
        # Covariates may well predict an arm whose propensity is estimated, so that needs no test.
        least = np.inf if isinstance(self.propensity, Stage) else -np.inf
        return balance.arm_test(lambda rows: exog[rows], names, self.observed, stated, least=least)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """What the data say against the stated assignment."""
        if isinstance(self.propensity, Stage) or not self.randomized:
            return ()
        if self.propensity is None:
            return balance.share_doubts(self.sample, self._verdict)
        return balance.known_doubts(self.observed, self.arms, self.propensity, self._verdict)

    @property
    def fold_doubts(self) -> tuple[str, ...]:
        """What they say against assigning the rows to folds."""
        return balance.block_doubts(self._verdict)

    @property
    def randomized(self) -> bool:
        return len(self.arms) > 1 and problem_of(self.design).structure.outcome.randomized


def counting_yes(sample: Sample) -> Sample:
    """For a design that needs numbers, an outcome of no and yes as zero and one."""
    outcome = sample.outcome
    if outcome is None or not columns.is_categorical(outcome):
        return sample
    labels = columns.used_labels(outcome)
    answers = None if is_numeric(labels) else columns.yes_no(labels)
    # An order that ranks yes below no may mean that less is better.
    if answers != [0, 1] and (answers != [1, 0] or columns.is_ordered(outcome)):
        return sample
    note = f"In {outcome.name!r}, {listing(labels)} count as {listing(answers)}."
    outcome = pd.Series(columns.to_flag(outcome), name=outcome.name)
    return replace(sample, outcome=outcome, notes=(*sample.notes, note))


def read_study(
    sample: Sample, asked: Design, arms: Any, formula: str, estimator: Stage | None, name: str
) -> Study:
    """The study of a formula's sample. `name` is what messages call a known propensity."""
    kind = problem_of(asked).structure.outcome
    takes_labels = kind.categorical and kind.lists_types
    sample = kind.arranged(sample if takes_labels else counting_yes(sample), arms)
    observed, design, labels = observe(sample, asked, arms)
    randomized = len(labels) > 1 and problem_of(design).structure.outcome.randomized
    if len(labels) == 1 and estimator is not None:
        raise CLPError("This design has no arms, and so no propensity. Leave out propensity=.")
    notes = []
    if sample.propensity is None and randomized:
        whole, sample = sample, complete_strata(sample, observed, labels)
        if sample is not whole:
            observed, design, labels = observe(sample, asked, arms)
    if (known := sample.propensity) is not None:
        known = known_propensity(in_order(known, sample.headings, labels), labels, name)
    if estimator is not None and not sample.exog.shape[1]:
        instead = (
            "each stratum's shares" if randomized and sample.strata_labels else "the arms' shares"
        )
        notes.append(
            f"propensity= asks for a model ({estimator.label}), but the formula has no covariates "
            f"to fit it on, so it is {instead}. Put on the right of the formula what the arm "
            "depends on, and use fit('none') if the program should not use it."
        )
        estimator = None
    if estimator is None and len(labels) > 1 and not randomized and sample.exog.shape[1]:
        estimator = default_propensity()
    if sample.strata is not None and randomized:
        fixed = estimator is None if known is None else known
        observed = stratified(observed, sample.strata, observed.arm, fixed)
    elif sample.strata is not None:
        observed = stratified(observed, sample.strata, np.zeros_like(observed.arm), False)
        notes.append(
            "Nothing is randomized in this design, so strata= only guides the folds, and makes "
            "clusters of small strata. To compare within the strata, put them in the formula."
        )
    observed = followed_up(observed, sample, problem_of(design).structure, labels)
    for note in notes:
        warn(note)
    sample = replace(sample, notes=(*sample.notes, *notes))
    return Study(sample, observed, design, labels, formula, estimator if known is None else known)
