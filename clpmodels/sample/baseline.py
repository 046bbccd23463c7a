"""Baseline columns that are read after a fit, to say for whom the bounds are high."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import patsy

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.sample import columns, matrix, syntax
from clpmodels.sample.align import Rows
from clpmodels.sample.covariates import Covariate
from clpmodels.sample.expressions import Expression
from clpmodels.sample.formula import Formula, parse
from clpmodels.sample.names import matches
from clpmodels.sample.read import Sample, as_covariate, read_column
from clpmodels.sample.variables import Variables

#: The rows over which the other covariates are averaged, along one of them.
_AVERAGED = 2000


def read_baseline(sample: Sample, column: object) -> pd.Series:
    """A column on the kept rows, unless it is one that the arm may have moved."""
    values = read_column(sample, column)
    roles = (sample.outcome, *sample.parts, sample.treatment, sample.instrument)
    same = any(role is not None and role.equals(values.where(role.notna())) for role in roles)
    if sample.selection is not None:  # under whatever labels
        same |= np.array_equal(pd.factorize(sample.selection)[0], pd.factorize(values)[0])
    if same:
        raise _late(repr(column) if isinstance(column, str) else "The column")
    return values


def refuse_outcome(sample: Sample, used: Iterable[Hashable]) -> None:
    """Raise if the columns `used` hold all that an outcome is computed from."""
    if sample.outcome is None or sample.frame is None:
        return
    for code in parse(f"{sample.outcome.name} ~ 1").outcomes:
        names = syntax.names(syntax.parse_expression(code))
        sources = {found for name in names for found in matches(sample.frame, name)}
        if sources and sources <= set(used):
            raise _late(listing(sorted(sources, key=str)))


def _late(name: str) -> CLPError:
    return CLPError(
        f"{name} is the outcome, treatment, instrument or selection. Use a baseline column."
    )


@dataclass(frozen=True, eq=False)
class Regressors:
    """A right-hand side on the rows in which it has no missing value.

    Attributes
    ----------
    keep
        Those rows, among the ones that were asked for.
    novel
        Whether it uses a column that the model's covariates do not.
    exog, names
        With the intercept, if there is one.
    values
        On those rows, each column of the data that is used.
    uses
        For each expression, the columns that it uses.
    """

    keep: Bools
    novel: bool
    exog: Floats
    names: list[str]
    values: dict[Hashable, pd.Series]
    uses: dict[str, set[Hashable]]
    formula: Formula
    covariates: dict[str, Covariate]

    def is_factor(self, column: Hashable) -> bool:
        """Whether a column has levels, and is not a scale."""
        values = self.values[column]
        declared = column in (syntax.declared(syntax.parse_expression(code)) for code in self.uses)
        return declared or columns.is_categorical(values) or values.nunique() <= 2

    def along(self, column: Hashable, rows: Ints, weight: Floats) -> Floats:
        """The mean row of `exog` if everyone had the value of `column` that each of `rows` has."""
        moved = [code for code, used in self.uses.items() if column in used]
        if mixed := [code for code in moved if len(self.uses[code]) > 1]:
            raise CLPError(
                f"{mixed[0]} mixes {column!r} with other columns, so no curve runs along it alone. "
                "Write products as a:b, or make that expression a column."
            )
        others = np.arange(len(weight))
        if len(others) > _AVERAGED:
            others = np.random.default_rng(0).choice(others, _AVERAGED, replace=False)
        share, means = weight[others] / weight[others].sum(), []
        for row in rows:
            at = {
                code: np.full_like(others, row) if code in moved else others for code in self.uses
            }
            ready = {c: replace(v, values=v.values[at[c]]) for c, v in self.covariates.items()}
            means.append(share @ _matrix(self.formula, ready, len(others))[0])
        table = np.array(means)
        # The columns that do not move take their exact means.
        return np.where(np.ptp(table, axis=0) > 0, table, weight @ self.exog / weight.sum())


def read_regressors(
    sample: Sample, formula: str, rows: Ints, env: patsy.EvalEnvironment
) -> Regressors:
    """Read a right-hand side on some of the kept rows, in rising order."""
    right = formula.strip().removeprefix("~") if isinstance(formula, str) else ""
    if not right.strip() or "~" in right:
        raise CLPError(
            f"formula={formula!r} is not a right-hand side. Give baseline covariates alone, as in "
            "'age + C(site)'."
        )
    if sample.frame is None:
        raise CLPError("This model has no data frame to take columns from. Pass exog= to give one.")
    parsed, variables = (
        parse(f"y ~ {right}"),
        Variables(Rows(sample.frame, sample.positions[rows]), env),
    )
    parts = [Expression(code, variables) for code in parsed.covariates]
    present = {name for part in parts for name in part.sources() if variables.is_column(name)}
    for name in present:
        read_baseline(sample, name)
    refuse_outcome(sample, present)

    everyone = np.ones(len(rows), dtype=bool)
    found = {part.code: part.evaluate(everyone) for part in parts}
    keep = np.logical_and.reduce([everyone, *(~value.missing for value in found.values())])
    if not keep.any():
        raise CLPError(f"Every row lacks a value of {right.strip()!r}. Use other columns.")
    at = np.flatnonzero(keep)
    ready = {part.code: as_covariate(part, found[part.code].on(keep), at) for part in parts}
    if not parsed.terms and not parsed.intercept:
        raise CLPError(f"formula={formula!r} has no terms. Use '1' for the overall bounds.")
    uses = {
        part.code: {variables.key(n) for n in part.inputs if np.ndim(variables.stored(n)) == 1}
        for part in parts
    }
    values = {
        name: variables.normalised(name).take(at)
        for used in uses.values()
        for name in sorted(used, key=str)
    }
    novel = not set(values) <= set(sample.inputs)
    return Regressors(keep, novel, *_matrix(parsed, ready, len(at)), values, uses, parsed, ready)


def _matrix(formula: Formula, ready: dict[str, Covariate], n: int) -> tuple[Floats, list[str]]:
    exog, names = matrix.build(formula.terms, ready, n, formula.intercept)
    if not formula.intercept:
        return exog, names
    return np.column_stack([np.ones(n), exog]), ["Intercept", *names]
