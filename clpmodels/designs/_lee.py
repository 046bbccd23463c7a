"""A randomized treatment that also changes whose outcome is seen."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from clpmodels.designs._parts import average, direction, documented, with_unselected
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric
from clpmodels.outcomes.seen import UNSELECTED, Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.selection import SELECTED, Rule, Selection, allowed
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.structure import Structure, from_paths, product
from clpmodels.problem.support import Cuts, Request, Support
from clpmodels.problem.target import QuantileEffect, Target


def _variant(structure: Structure) -> str:
    varying = ", with a direction of selection that varies with covariates as in {semenova2025}"
    return "" if structure.pools else varying


_TITLE = describe(
    "Lee",
    "bounds under sample selection, in the setting of {lee2009}",
    {
        "ate": "the average effect among those who would be selected with or without treatment",
        "qte": "a quantile effect among those who would be selected with or without treatment",
        "always selected": "the share who would be selected with or without treatment",
    },
    numbered="position",
    variant=_variant,
)


@documented
def lee(
    support: Sequence[Any] | None = None,
    monotone: str | bool | None = "increasing",
    *,
    bins: Cuts = None,
    binned: str = "edges",
    quantiles: float | Sequence[float] | None = None,
    cells: str | Sequence[str] | None = None,
) -> Design:
    r"""Bounds on the effect among those whose outcome would be observed in either arm (Lee 2009).

    Give the model ``selection=``. A state is a value of the outcome or ``"unselected"``, and a type
    is a pair of states, control first.

    Parameters
    ----------
    {support}
    monotone : {"increasing", "decreasing", "auto", "conditional", None}
        Assume that treatment removes nobody from the selected, or that it adds nobody. ``"auto"``
        assumes one of these, and takes it from the selection rates. ``"conditional"`` lets the
        direction vary with the covariates (Semenova 2025). None assumes nothing of selection.
    {bins}
    quantiles : sequence of float, optional
        Levels between 0 and 1. Each adds a target such as ``"qte[0.5]"``: that quantile of the
        always-selected's outcome if treated, less the same if not.
    cells : str or sequence of str, optional
        With ``monotone="conditional"``: one or more baseline columns, within each combination of
        whose values selection has one direction. The bounds are then valid whatever the first
        stage, and without `cells` they rest on a model of selection. The columns need not be in the
        formula, and may have no missing values. Indicators of the 20 largest cells join the
        covariates.

    Returns
    -------
    Design
        Its targets are ``"ate"``, the average effect among the always-selected, and their share,
        ``"always selected"``. With more than two arms, each is compared with the control among
        those selected in both, as in ``"ate[2]"``.

    Notes
    -----
    Let :math:`s_0 \le s_1` be the arms' selection rates, :math:`p = 1 - s_0 / s_1` the share to
    trim, and :math:`y_p` the :math:`p` quantile of the outcome among the selected treated. Without
    covariates, the upper bound is

    .. math:: E[Y \mid D = 1, S = 1, Y \ge y_p] - E[Y \mid D = 0, S = 1],

    and the lower bound trims the top in place of the bottom. A mass point at the quantile is split,
    so that the share is exact. With covariates each row is trimmed at its own predicted quantile.

    With ``"auto"`` the direction is that of the selection rates, after weighting for strata or
    propensities and adjusting for the covariates. ``results.pooled`` follows the unadjusted rates.
    If the rates are within :math:`\sqrt{\log n}` standard errors of each other, the confidence
    interval is united with that of the other direction. ``spec_test`` rejects only if both
    directions fail.

    With ``"conditional"`` each cell's bound is estimated under both directions, and the wider
    counts. Without `cells`, the cells are cut at zero and at the deciles of the predicted gap in
    selection rates. The default first stage predicts that gap even if you name another, unless you
    give your own predictions. The standard error is then raised by :math:`\sqrt 2` for the error of
    that model. With neither covariates nor cells, ``"conditional"`` is ``"auto"``. ``by`` compares
    the directions afresh in each subgroup. The data cannot refute this design, and it has no
    ``sensitivity`` and no ``rule``.

    With several arms, ``"auto"`` and ``"conditional"`` give each its own direction. The design then
    keeps no joint distribution of the outcomes, so for a `Target` that is a function of two
    outcomes, choose two arms with ``subset=``.

    References
    ----------
    Lee (2009). Training, Wages, and Sample Selection: Estimating Sharp Bounds on Treatment Effects.
    *Review of Economic Studies* 76, 1071–1102.

    Semenova (2025). Generalized Lee Bounds. *Journal of Econometrics*.

    Examples
    --------
    The rows are the outcomes 0 and 1, and then the unselected:

    >>> from clpmodels import designs
    >>> designs.lee().bounds([[0.3, 0.2], [0.2, 0.4], [0.5, 0.4]])
                     lower  upper
    ate                0.2    0.4
    always selected    0.5    0.5
    """
    levels = _read_levels(quantiles)
    if levels and bins is not None:
        raise CLPError("quantiles= needs the outcome's own values. Leave out bins=.")
    rule, sign = _read_rule(monotone)
    selection = Selection(rule, cells=_read_cells(cells, rule))
    return Preset(partial(_build, Request(support, bins, binned), selection, sign, levels))


def _read_cells(cells: Any, rule: Rule) -> tuple[str, ...]:
    if cells is None:
        return ()
    if rule != "conditional":
        raise CLPError(
            "cells= lets the direction of selection vary, and so needs monotone='conditional'. To "
            "tighten the bounds under one direction, put those columns in the formula."
        )
    names = tuple(cells) if isinstance(cells, list | tuple) else (cells,)
    if not names or not all(isinstance(name, str) for name in names):
        raise CLPError("cells= takes the name of a column of the data, or a list of such names.")
    return tuple(dict.fromkeys(names))


def _read_levels(quantiles: Any) -> tuple[float, ...]:
    levels = np.empty(0) if quantiles is None else as_numbers(quantiles, "quantiles").ravel()
    if np.any((levels <= 0) | (levels >= 1)):
        raise CLPError(
            f"quantiles={quantiles!r} must lie strictly between 0 and 1. For the median give [0.5]."
        )
    return tuple(levels.round(12).tolist())


def _read_rule(monotone: Any) -> tuple[Rule, int]:
    if isinstance(monotone, str) and monotone in ("auto", "conditional"):
        return "auto" if monotone == "auto" else "conditional", 0
    sign = direction(monotone, "'increasing', 'decreasing', 'auto', 'conditional'")
    return "stated" if sign else "none", sign


def _build(
    outcome: Request, asked: Selection, sign: int, levels: tuple[float, ...], seen: Seen
) -> Problem:
    treated = seen.n_arms - 1
    if treated < 1:
        raise CLPError("lee compares two or more arms. Give a column for each.")
    if levels and treated > 1:
        raise CLPError(
            f"quantiles= compares two arms, but the data have {seen.n_arms:,}. Choose two with "
            "subset=."
        )

    def size(m: int) -> tuple[int, int]:
        types = (m + 1) ** 2 if treated == 1 else 4 * m + 1
        return treated * (types - abs(sign) * m), seen.n_arms * (m + 1)

    y = outcome.support(seen, size)
    y.require_numbers("lee")
    if levels and not is_numeric(y.states):
        raise CLPError(
            f"quantiles= needs numbers, but {seen.name!r} holds {listing(y.states)}. Recode it."
        )
    system = partial(_pairs, y) if treated == 1 else partial(_halves, y, treated)
    selection = replace(asked, signs=(sign,) * treated if sign else ())
    labels = {"title": _TITLE, "assumptions": (selection.assumption,), "selection": selection}
    structure = system(sign, **labels, **y.reading("selection"))
    unrestricted = partial(system, 0) if sign else None
    if treated > 1:
        return Problem(structure, _targets_by_arm(y, treated), unrestricted)
    targets = {
        "ate": average(y, lambda t: t[1], lambda t: t[0], among=_always_selected),
        "always selected": Target(_always_selected),
    }
    targets |= {f"qte[{level}]": QuantileEffect(level, (-y.span, y.span)) for level in levels}
    return Problem(structure, targets, unrestricted)


def _always_selected(type_: tuple[Any, Any]) -> bool:
    return UNSELECTED not in type_


def _pairs(y: Support, sign: int, **labels: Any) -> Structure:
    states = [with_unselected(y)] * 2
    return from_paths(_keeping(product(states), sign), states, **labels)


def _keeping(types: Sequence[Any], sign: int, treated: int = 1) -> tuple[Any, ...]:
    return tuple(compress(types, allowed(tuple(types), (sign,) * treated)) if sign else types)


def _halves(y: Support, treated: int, sign: int, **labels: Any) -> Structure:
    """For each arm a system of its own with the control, which is sharp for means.

    A mean needs no joint distribution, so the always-selected have a column for each value in
    either arm. The size then grows with the number of arms and of values, not with a power of it.
    """
    arms, states = range(1, treated + 1), with_unselected(y)
    pairs = [(UNSELECTED, UNSELECTED)]
    for other in (SELECTED, UNSELECTED):
        pairs += [pair for state in y.states for pair in ((state, other), (other, state))]
    types = _keeping(product([arms, pairs]), sign, treated)
    cells = tuple(product([range(treated + 1), states]))
    rows = tuple((arm, (z, state)) for arm in arms for z in (0, arm) for state in states)
    row = {label: i for i, label in enumerate(rows)}
    A = np.zeros((len(rows), len(types)))
    for j, (arm, pair) in enumerate(types):
        for cell in zip((0, arm), pair, strict=True):
            if cell[1] != SELECTED:
                A[row[arm, cell], j] = 1.0
    M = np.eye(len(cells))[[cells.index(cell) for _, cell in rows]]
    columns = tuple(f"{a}->{b} [{arm}]" for arm, (a, b) in types)
    labels.setdefault("outcome", y.reading("selection")["outcome"])
    return Structure(A, rows, columns, types, M, cells, **labels)


def _targets_by_arm(y: Support, treated: int) -> dict[str, Target]:
    def always(arm: int) -> dict[Any, float]:
        return {(arm, (state, SELECTED)): 1.0 for state in y.states}

    def effect(arm: int, plus: dict[Any, float], minus: dict[Any, float]) -> dict[Any, float]:
        control = {(arm, (state, SELECTED)): -value for state, value in minus.items()}
        return control | {(arm, (SELECTED, state)): value for state, value in plus.items()}

    arms = range(1, treated + 1)
    effects = {
        f"ate[{arm}]": Target.between(
            effect(arm, y.low, y.high),
            effect(arm, y.high, y.low),
            always(arm),
            limits=(-y.span, y.span),
        )
        for arm in arms
    }
    return effects | {f"always selected[{arm}]": Target(always(arm), limits=(0, 1)) for arm in arms}
