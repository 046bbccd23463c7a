"""The covariate matrix, with patsy's columns in patsy's order but without its intercept.

Patsy chooses the contrasts, and we fill the matrix. On 100,000 rows, patsy.dmatrix takes 2.5 times
as long as our whole reading of 255 numeric columns, and 9 times as long with a text factor of 50
levels. It also fails beyond 491 terms.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from patsy.builtins import C

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError
from clpmodels.sample.columns import refuse_infinite
from clpmodels.sample.covariates import MISSING_LEVEL, Covariate
from clpmodels.sample.formula import Term

# Columns are written a block of rows at a time, which keeps the transposition in the cache.
_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class _Part:
    """One multiplier of a column: numbers, or a factor's codes and the number for each."""

    name: str
    values: Any
    rows: Ints | None = None
    coding: Floats | None = None

    def block(self, span: slice) -> Any:
        values = self.values[span if self.rows is None else self.rows[span]]
        return values if self.coding is None else self.coding[values]


def build(
    terms: list[Term], covariates: dict[str, Covariate], n: int, intercept: bool = True
) -> tuple[Floats, list[str]]:
    """The (n, p) matrix and its column names, with indicators for the values that were filled.

    `intercept` is whether the factors are coded to stand beside one.
    """
    products = _with_indicators(list(_products(terms, covariates, intercept)), covariates)
    names = [":".join(part.name for part in parts) for parts in products]
    try:
        exog = np.empty((n, len(products)))
    except MemoryError:
        raise CLPError(
            f"The covariates make {len(products):,} columns of {n:,} rows, which do not fit in "
            "memory. Use fewer levels or interactions."
        ) from None
    buffer = np.empty((len(products), min(n, _BLOCK_ROWS)))
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, n, _BLOCK_ROWS):
            span = slice(start, start + _BLOCK_ROWS)
            block = buffer[:, : min(_BLOCK_ROWS, n - start)]
            for line, (first, *rest) in zip(block, products, strict=True):
                line[:] = first.block(span)
                for part in rest:
                    line *= part.block(span)
            exog[span] = block.T
    for j, parts in enumerate(products):
        if len(parts) > 1:
            refuse_infinite(~np.isfinite(exog[:, j]), f"Covariate {names[j]!r}")
    return exog, names


def _products(
    terms: list[Term], covariates: dict[str, Covariate], intercept: bool
) -> Iterator[list[_Part]]:
    # Patsy codes together the terms that share their numeric parts, starting with the factors.
    families: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(code for code in term if covariates[code].levels is None)
        families.setdefault(numeric, []).append(term)
    for numeric, family in families.items():
        if all(len(term) == len(numeric) for term in family):
            blocks: list[tuple[Term, dict[str, Any]]] = [(term, {}) for term in family]
        else:
            blocks = _code(family if numeric or not intercept else [(), *family], covariates)
        for term, contrasts in blocks:
            choices = [_parts(code, covariates[code], contrasts.get(code)) for code in term]
            for parts in itertools.product(*reversed(choices)):
                yield list(reversed(parts))


def _code(
    family: list[Term], covariates: dict[str, Covariate]
) -> list[tuple[Term, dict[str, Any]]]:
    """Patsy's choice of contrasts. It depends on the levels alone, so patsy sees no data."""
    stand_ins = {}
    for code in {code for term in family for code in term}:
        covariate = covariates[code]
        is_factor = covariate.levels is not None
        stand_ins[code] = C([], covariate.contrast, covariate.levels) if is_factor else np.zeros(1)
    terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in family]
    try:
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([stand_ins]), eval_env=0)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        chosen = [code for code in stand_ins if covariates[code].contrast is not None]
        raise CLPError(
            f"Cannot code {', '.join(sorted(chosen or stand_ins))}: "
            f"{getattr(error, 'message', error)}. Check the contrast against the levels in the "
            "rows that are kept."
        ) from error
    return [
        (
            tuple(factor.name() for factor in subterm.factors),
            {factor.name(): matrix for factor, matrix in subterm.contrast_matrices.items()},
        )
        for subterms in info.term_codings.values()
        for subterm in subterms
        if subterm.factors
    ]


def _parts(code: str, covariate: Covariate, contrast: Any) -> list[_Part]:
    values = covariate.values
    if covariate.levels is not None:
        codings = zip(contrast.column_suffixes, contrast.matrix.T, strict=True)
        return [_Part(code + suffix, values, None, coding) for suffix, coding in codings]
    if values.ndim == 1 or values.shape[1] == 1:
        return [_Part(code, values.reshape(-1), covariate.rows)]
    return [_Part(f"{code}[{j}]", column) for j, column in enumerate(values.T)]


def _with_indicators(
    products: list[list[_Part]], covariates: dict[str, Covariate]
) -> list[list[_Part]]:
    """Add an indicator for each pattern of filled values, and keep one column for each."""
    filled = {code: c.filled for code, c in covariates.items() if c.filled is not None}
    levels = {f"{code}[T.{MISSING_LEVEL}]": mask for code, mask in filled.items()}
    dummies = {name for name in levels if covariates[name.rpartition("[")[0]].contrast is None}
    seen: set[bytes] = set()

    def is_new(mask: Bools) -> bool:
        count = len(seen)
        seen.add(np.packbits(mask).tobytes())
        return len(seen) > count

    kept = [
        parts
        for parts in products
        if len(parts) > 1 or parts[0].name not in dummies or is_new(levels[parts[0].name])
    ]
    for code, mask in filled.items():
        if covariates[code].levels is None and is_new(mask):
            kept.append([_Part(f"{code}[missing]", mask)])
    return kept
