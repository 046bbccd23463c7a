"""A Dask frame after its first pass: the design that it shows, and what a user should know."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit import balance
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.propensity import known_propensity
from clpmodels.exceptions import CLPError, listing, recorded
from clpmodels.partitions import survey as surveys
from clpmodels.partitions.coding import Coding, make_coding, sampled
from clpmodels.partitions.passes import is_dask, mapped, merged
from clpmodels.partitions.reading import Reader, chances, make_reader
from clpmodels.partitions.survey import Survey, merge_surveys, restored, survey_of
from clpmodels.problem.design import Design, problem_of
from clpmodels.sample import columns, suspects
from clpmodels.sample.formula import constants, parse_expression
from clpmodels.sample.missing import check_policy, filling_notes
from clpmodels.sample.read import Sample
from clpmodels.sample.states import joint
from clpmodels.study import Study, read_study

IN_MEMORY = "or fit a sample in memory, as from data.sample(frac=0.01).compute()."


def not_served(what: str, instead: str) -> CLPError:
    return CLPError(f"{what} is not served for a Dask frame. {instead}, {IN_MEMORY}")


@dataclass(frozen=True, eq=False)
class Source:
    """The delayed `partitions`, and the `study` of the survey's outline.

    That study has the design, the arms and the notes of all the rows. Its own rows are no sample.
    """

    partitions: list[Any]
    reader: Reader
    survey: Survey
    coding: Coding
    study: Study

    @cached_property
    def arm_of_state(self) -> pd.Series:
        """The position of the arm, by the hash of each state."""
        arm = pd.Series(self.study.observed.arm, self.survey.outline["state"])
        return arm.groupby(level=0).first().loc[self.survey.states.index]

    @cached_property
    def cells(self) -> dict[str, Floats]:
        """Each sum of the survey's cells, as a (strata, arms) table."""
        survey, shape = self.survey, (len(self.survey.strata), len(self.study.arms))
        state = survey.sample.groupby("arm")["state"].first().loc[survey.cells["arm"]]
        stratum = survey.strata.index.get_indexer(survey.cells["stratum"])
        where = stratum, self.arm_of_state.loc[state].to_numpy()
        return {
            name: sparse.coo_array((survey.cells[name].to_numpy(), where), shape).toarray()
            for name in ("people", "weight", "log", "square")
        }

    @property
    def clustered(self) -> bool:
        return "groups" in self.reader.given

    @property
    def known(self) -> bool:
        return "propensity" in self.reader.given

    def observed(self, rows: pd.DataFrame, groups: Ints | None) -> Observed:
        """Rows with a `state`, a `value`, `people` and their `weight`, in the design's terms."""
        sample = replace(_sample(self.reader, self.survey, rows), groups=groups)
        arms = self.study.arms if len(self.study.arms) > 1 else None
        return read_study(sample, self.study.design, arms, "", None, "").observed

    def drawn(self, rows: pd.DataFrame) -> tuple[Observed, Floats, Floats]:
        """Some of the sample: its rows, their covariates and their (n, arms) propensities."""
        data = self.observed(rows, pd.factorize(rows["cluster"])[0] if self.clustered else None)
        exog = self.coding(sampled(self.reader, rows), len(rows))[0]
        if self.known:
            return data, exog, checked_propensity(chances(rows), self.study.arms)
        weight = self.cells["weight"][self.survey.strata.index.get_indexer(rows["stratum"])]
        return data, exog, weight / weight.sum(axis=1, keepdims=True)

    @cached_property
    def doubts(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What the sample says against the stated assignment, and against the folds."""
        sample, study = self.survey.sample, self.study
        if len(study.arms) < 2 or not (self.known or study.sample.exog_names):
            return (), ()
        # Below the least of the full arms' greatest ids, all rows had the same chance to be drawn.
        ids = sample.groupby("arm")["id"]
        full = ids.max()[ids.size() == self.survey.sizes.sample]
        rows = sample[sample["id"] <= full.min()] if len(full) else sample
        try:
            data, exog, stated = self.drawn(rows)
        except CLPError:  # an arm is too rare to be among them
            return (), ()
        verdict = balance.arm_test(exog.__getitem__, study.sample.exog_names, data, stated)
        if self.known:
            return balance.known_doubts(data, study.arms, stated, verdict), ()
        strata = data.arm if "strata" in self.reader.given else None
        shares = balance.share_doubts(replace(study.sample, strata=strata), verdict)
        return shares, () if strata is not None else balance.block_doubts(verdict)


def checked_propensity(known: Floats, arms: list[Any]) -> Floats:
    """The (n, arms) propensities, from the columns that the user gave."""
    return known_propensity(known[:, 0] if known.shape[1] == 1 else known, arms, "propensity=")


def read_source(
    formula: str,
    data: Any,
    subset: Any,
    design: Design,
    *,
    arms: Any,
    missing: str,
    eval_env: patsy.EvalEnvironment,
    **roles: Any,
) -> Source:
    """Make the first pass. The arguments are `CLP.from_formula`'s."""
    given = {role: value for role, value in roles.items() if value is not None}
    _refuse_options(data, subset, design, missing, given)
    reader = make_reader(formula, data, given, missing, eval_env)
    partitions = (data if subset is None else data[subset])[reader.wanted].to_delayed()
    surveyed = mapped(partial(survey_of, reader, surveys.SIZES), partitions)
    survey: Survey | None = merged(surveyed, merge_surveys, "Reading", None)
    if survey is None:
        raise CLPError("No rows are left: the data are empty, or subset picks none.")
    with recorded() as warned:
        notes = survey.account.check(missing) + filling_notes(
            survey.filled, "the median of a sample"
        )
        coding = make_coding(reader, survey)
        names = coding(sampled(reader, survey.sample[:1]), 1)[1]
        outline = _sample(reader, survey, survey.outline)
        survey.account.warn_of_drops()
        _warn_of_codes(reader, survey, arms)
    exog = np.broadcast_to(np.nan, (len(outline.index), len(names)))
    outline = replace(outline, exog=exog, exog_names=names, notes=(*notes, *warned))
    study = read_study(outline, design, arms, formula, None, "")
    if not survey.exact:
        study = replace(study, design=_without_count(study.design))
    source = Source(partitions, reader, survey, coding, study)
    _refuse_assignment(source)
    return source


def _sample(reader: Reader, survey: Survey, rows: pd.DataFrame) -> Sample:
    """A sample with no covariates, from rows of hashes."""
    state, given = survey.states.index.get_indexer(rows["state"]), reader.given
    labels = {
        name: restored(column, survey.orders.get(name), name)[state]
        for name, column in survey.states.items()
    }
    value, codes = rows["value"].to_numpy(), reader.formula.outcomes
    if not np.isnan(value).all():
        if columns.is_categorical(labels[last := f"y{len(codes) - 1}"]):
            raise CLPError(
                f"The outcome {codes[-1]!r} holds numbers in some partitions and labels in others. "
                "Give it one dtype, with astype()."
            )
        labels[last] = value
    parts = tuple(pd.Series(labels[f"y{j}"], name=code) for j, code in enumerate(codes))
    roles: dict[str, Any] = {
        role: pd.Series(labels[role], name=given[role])
        for role in given.keys() & {"treatment", "instrument"}
    }
    return Sample(
        index=pd.RangeIndex(len(rows)),
        positions=np.arange(len(rows)),
        frame=None,
        exog=np.empty((len(rows), 0)),
        exog_names=[],
        outcome=joint(parts).rename(reader.formula.left),
        parts=parts,
        selection=labels["selection"] == 1 if "selection" in given else None,
        weights=rows["weight"].to_numpy() if "weight" in rows else None,
        counts=rows["people"].to_numpy(),
        **roles,
    )


def _without_count(design: Design) -> Design:
    """The outline does not have all the outcome's values, so no note may count them."""
    problem = problem_of(design)
    notes = tuple(re.sub(r" with its [\d,]+ values,", "", note) for note in problem.structure.notes)
    return Design(replace(problem, structure=replace(problem.structure, notes=notes)))


# ---- What is not served


def _refuse_options(
    data: Any, subset: Any, design: Design, missing: str, given: dict[str, Any]
) -> None:
    if not (hasattr(data, "to_delayed") and hasattr(data, "columns")):
        raise CLPError(f"data must be a data frame; got Dask's {type(data).__name__}.")
    check_policy(missing)
    is_series = is_dask(subset) and hasattr(subset, "to_frame")
    if subset is not None and not (is_series and getattr(subset, "dtype", None) in _FLAGS):
        raise CLPError(
            "With a Dask frame, subset= takes a Dask Series of booleans, as in data.age > 30."
        )
    for role in given.keys() & {"tracked", "effort"}:
        raise not_served(f"{role}=", "Leave it out")
    structure = problem_of(design).structure
    if not structure.outcome.randomized:
        raise not_served(
            f"The {structure.title} design, whose bounds rest on a model of each row,",
            "Use a randomized design, such as lee or horowitz_manski",
        )
    if structure.selection and structure.selection.rule == "conditional":
        raise not_served("monotone='conditional'", "State one direction, or 'auto'")


_FLAGS = ("bool", "boolean", "bool[pyarrow]")


def _refuse_assignment(source: Source) -> None:
    arms, labels = source.study.arms, source.survey.strata
    if source.known:
        checked_propensity(chances(source.survey.sample), arms)
    if "strata" not in source.reader.given:
        return
    if len(arms) == 1:
        raise not_served("strata= in a design with no arms", "Leave it out")
    if (lacking := ~source.cells["people"].all(axis=1)).any():
        raise CLPError(
            f"{lacking.sum():,} of {len(labels):,} strata lack an arm: "
            f"{listing(labels[lacking], 5)}. Leave them out of the Dask frame with subset=, or "
            "merge them with similar ones. If whole blocks were assigned to one arm, they are "
            "clusters: give them as groups=."
        )


# ---- What to tell the user


def _warn_of_codes(reader: Reader, survey: Survey, arms: Any) -> None:
    """The checks for codes for missing, and of the arms' order, on the sample."""
    drawn, where = _sample(reader, survey, survey.sample), f"In {len(survey.sample):,} drawn rows,"
    for part in drawn.parts:
        what = f"{where} the outcome {part.name!r}"
        suspects.check_codes(part.values, what, constants(parse_expression(str(part.name))))
        suspects.check_states(part.values, what)
    for role in reader.given.keys() & {"treatment", "instrument"}:
        what = f"{where} the {role} column {reader.given[role]!r}"
        suspects.check_arms(getattr(drawn, role).values, what, role == reader.arm, arms)
    if "weights" in reader.given:
        suspects.check_codes(drawn.weights, f"{where} {reader.given['weights']!r}")
    for code, data in sampled(reader, survey.sample).items():
        if data.dtype == float:
            known = constants(parse_expression(code))
            suspects.check_codes(data, f"{where} covariate {code!r}", known)
