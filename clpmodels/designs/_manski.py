"""Manski's bounds, for a treatment that nobody randomized."""

from functools import partial
from itertools import product
from typing import Any

from clpmodels.designs._arguments import (
    Limits,
    range_of,
    read_direction,
    read_limits,
    seen_numbers,
    stated_way,
)
from clpmodels.designs._manski_bounds import Monotonicity
from clpmodels.designs._parts import MEANINGS, documented, mean_targets, of_means
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric
from clpmodels.outcomes.observational import Observational
from clpmodels.outcomes.seen import Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure


def _variant(structure: Structure) -> str:
    said = " ".join(structure.assumptions)
    sources = ["{manski1997}"] * ("(MTR)" in said)
    sources += ["{manski2000}"] * ("(MTS)" in said or "(MIV)" in said)
    return f", with the monotonicity assumptions of {' and '.join(sources)}" if sources else ""


_TITLE = describe(
    "Manski",
    "the bounds of {manski1990} for a treatment that people choose",
    MEANINGS,
    numbered="value",
    variant=_variant,
)


@documented
def manski(
    limits: tuple[float, float] | None = None,
    *,
    mtr: str | None = None,
    mts: str | None = None,
    miv: str | None = None,
) -> Design:
    r"""Bounds on mean outcomes when people choose their treatment.

    With no argument these are the worst-case bounds. The treatment may have any number of ordered
    levels. An ``instrument=`` of the model is mean-independent of the potential outcomes, unless
    `miv` weakens that. With covariates, each assumption is made given them, and the propensity is
    estimated from them unless the model has a ``propensity=``.

    If the outcome is an ordered categorical whose numbers fall, so that less is better,
    ``"increasing"`` follows that order. Means are still those of the numbers. An order that neither
    rises nor falls is refused.

    Parameters
    ----------
    {limits}
    mtr : {"increasing", "decreasing"}, optional
        Monotone treatment response: more treatment lowers, or raises, nobody's outcome.
    mts : {"increasing", "decreasing"}, optional
        Monotone treatment selection: those who take more have higher, or lower, mean potential
        outcomes.
    miv : {"increasing", "decreasing"}, optional
        Monotone instrument: mean potential outcomes rise, or fall, with the instrument.

    Returns
    -------
    Design
        Its targets are ``"mean[d]"`` for each level d, and ``"ate"`` or, with more than two levels,
        ``"ate[d]"``, against the lowest. A level that is not a number goes by its position. For
        another contrast, give a dict such as ``Target({"Y(16)": 1, "Y(12)": -1})``.

    Notes
    -----
    With :math:`m(u) = E[Y \mid D = u]`, and `mtr` and `mts` both increasing,

    .. math:: \sum_{u<t} m(u) P(D = u) + m(t) P(D \ge t) \le E[Y(t)]
              \le \sum_{u>t} m(u) P(D = u) + m(t) P(D \le t).

    With one assumption or none, a mean that nothing bounds is replaced by a limit of the outcome. A
    monotone instrument takes running minima of the upper bounds over its levels, and then averages
    them. Levels that give nearly the same bound get the correction for ties.

    The two assumptions together imply that :math:`m(u)` rises. Sample means that break this within
    noise give the formula's value and a note. `CLPResults.spec_test` tests that order, and that an
    instrument's bounds do not cross, on average over the covariates.

    The bounds on ``"mean[d]"`` and ``"ate[d]"`` equal those of the linear program in the
    conditional means in every case that the tests try. With an instrument, several levels, and
    `mtr` and `mts` in opposite directions, they are valid but not proven sharp. A combination of
    three or more means is bounded term by term.

    The design lists no types, so it has no ``closed_form``, ``restrict``, ``plot`` or smoothing.
    `Design.bounds` needs counts, or shares of the whole table, since the arms' sizes matter. Its
    rows are the outcome and its columns the treatment, or (treatment, outcome) and the instrument.

    References
    ----------
    Manski (1990). Nonparametric Bounds on Treatment Effects. *American Economic Review* 80,
    319–323.

    Manski (1997). Monotone Treatment Response. *Econometrica* 65, 1311–1334.

    Manski and Pepper (2000). Monotone Instrumental Variables: With an Application to the Returns to
    Schooling. *Econometrica* 68, 997–1010.

    Examples
    --------
    >>> import pandas as pd
    >>> from clpmodels import CLP, designs
    >>> data = pd.DataFrame({"d": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 20, 10, 40]})
    >>> design = designs.manski(mtr="increasing", mts="increasing")
    >>> model = CLP.from_formula("y ~ 1", data, treatment="d", freq_weights="n", design=design)
    >>> model.fit().bounds
             lower  upper
    ate        0.0    0.4
    mean[0]    0.4    0.6
    mean[1]    0.6    0.8
    """
    given = {"mtr": mtr, "mts": mts, "miv": miv}
    signs: dict[str, Any] = {name: read_direction(name, value) for name, value in given.items()}
    return Preset(partial(_build, read_limits(limits), **signs))


def _build(stated: Limits | None, seen: Seen, *, mtr: int, mts: int, miv: int) -> Problem:
    if miv and seen.arms and not seen.instrumented:
        raise CLPError("miv= is an assumption about an instrument. Name its column in instrument=.")
    arms = seen.arms or (0, 1)
    treatments, groups = (seen.treatments, arms) if seen.instrumented else (arms, ())
    if len(treatments) < 2:
        raise CLPError(
            f"manski compares treatments, but the data show only {listing(treatments)}. Check "
            "treatment= and subset=."
        )
    limits, notes = range_of(stated, seen, "manski")
    values = seen_numbers(seen, "manski")
    if mtr or mts or miv:
        way, said = stated_way(seen, values)
        mtr, mts, miv, notes = way * mtr, way * mts, way * miv, notes + said
    # Only means are used, so two knots that span the data hold all that is needed.
    knots = (float(values.min()), float(values.max() + (values.min() == values.max())))
    if seen.table and len(set(values)) > 2:
        knots = tuple(sorted(set(values.tolist())))
    assumed = Monotonicity(limits, mtr, mts, miv, tuple(treatments), tuple(groups))
    reads = ("treatment", "outcome") if groups else ("outcome",)
    outcome = Observational(reads, edges=knots, assumptions=assumed)
    levels, said = _levels(treatments, ordered=bool(mtr or mts))
    means = [f"Y({level})" for level in levels]
    states = list(product(treatments, knots)) if groups else knots
    structure = of_means(outcome, states, means, _TITLE, _in_words(assumed), notes + said)
    return Problem(structure, mean_targets(levels, limits, mtr))


def _in_words(assumed: Monotonicity) -> tuple[str, ...]:
    words = {1: ("lowers", "lower"), -1: ("raises", "higher")}
    said = ["nothing is randomly assigned"]
    if assumed.mtr:
        said.append(f"more treatment {words[assumed.mtr][0]} nobody's outcome (MTR)")
    if assumed.mts:
        said.append(
            f"those who take more have no {words[assumed.mts][1]} mean potential outcomes (MTS)"
        )
    if assumed.miv:
        said.append(
            f"mean potential outcomes are no {words[assumed.miv][1]} at higher levels of the "
            "instrument (MIV)"
        )
    elif assumed.groups:
        said.append("mean potential outcomes are the same at every level of the instrument")
    return (*said, "the outcome lies between {:.6g} and {:.6g}".format(*assumed.limits))


def _levels(treatments: tuple[Any, ...], ordered: bool) -> tuple[list[str], tuple[str, ...]]:
    """How targets name each level, and a note if their order matters and is not the numbers'."""
    if not is_numeric(treatments):
        return [str(i) for i in range(len(treatments))], ()
    note = f"From less to more, the treatment is in the stated order: {listing(treatments)}."
    stated = ordered and list(treatments) != sorted(treatments)
    return [f"{float(level):.12g}" for level in treatments], (note,) * stated
