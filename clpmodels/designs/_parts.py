"""Pieces that several presets share."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from clpmodels.designs._arguments import Limits, seen_numbers
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.kind import Nonresponse
from clpmodels.outcomes.observational import Observational
from clpmodels.outcomes.seen import UNSELECTED, Seen
from clpmodels.problem.problem import Problem
from clpmodels.problem.selection import Selection
from clpmodels.problem.structure import Structure, check_size, from_paths, product
from clpmodels.problem.support import Support, meant_keyword
from clpmodels.problem.target import Target

OfType = Callable[[Any], Any]
Function = TypeVar("Function", bound=Callable[..., Any])

#: What the commonest targets mean.
MEANINGS = {
    "ate": "the average effect",
    "att": "the average effect among the treated",
    "mean": "a mean potential outcome",
}
EXCLUSION = "the instrument moves the outcome only through the treatment"
_PARAMETERS = {
    "n_arms": """n_arms : int
        The number of arms in a table given to `Design.bounds`. A model takes it from the data.""",
    "limits": """limits : (float, float), optional
        The outcome's least and greatest possible value. The default is the sample's.""",
    "support": """support : sequence, optional
        The outcome's values. By default they are taken from the data.""",
    "bins": """bins : int or sequence of float, optional
        A number of quantile bins, or all their edges. A numeric outcome needs no bins, so give
        them only to coarsen it.
    binned : {"edges", "linear", "midpoint", "index"}
        With ``"edges"`` the bounds hold for the unbinned outcome. With ``"linear"`` they hold for
        its means, and are narrower. The others replace it by its bin's midpoint or number.""",
}


def documented(preset: Function) -> Function:
    """Fill ``{bins}`` and the like in a docstring, however Python has indented it."""
    for name, text in _PARAMETERS.items():
        shared = inspect.cleandoc(f"\n    {text}")
        preset.__doc__ = inspect.cleandoc(preset.__doc__ or "").replace(f"{{{name}}}", shared)
    return preset


def direction(monotone: str | bool | None, choices: str = "'increasing', 'decreasing'") -> int:
    """1 for increasing, -1 for decreasing and 0 for neither."""
    signs = {"increasing": 1, True: 1, "decreasing": -1, None: 0, False: 0}
    if not isinstance(monotone, Hashable) or monotone not in signs:
        raise CLPError(
            f"monotone={monotone!r} is unknown. Use {choices} or None."
            + ("" if str(monotone).endswith("creasing") else meant_keyword(monotone))
        )
    return signs[monotone]


def at_least_two(name: str, count: int) -> int:
    if not isinstance(count, Integral) or count < 2:
        raise CLPError(f"{name} must be a whole number, two or more, but it is {count!r}.")
    return int(count)


def suffix(position: int | str, count: int) -> str:
    """What tells one contrast with the control from the others, if there are others."""
    return f"[{position}]" if count > 2 else ""


def tuples(values: Sequence[Any], length: int, sign: int = 0) -> list[tuple[Any, ...]]:
    """All tuples of `values`, or with a `sign` those that never fall (1) or never rise (-1)."""
    if sign:
        return [t[::sign] for t in itertools.combinations_with_replacement(values, length)]
    return product([values] * length)


def with_unselected(y: Support) -> tuple[Any, ...]:
    """The states of an outcome that is not always seen."""
    if UNSELECTED in y.states:
        raise CLPError(f"{UNSELECTED!r} stands for an unseen outcome. Leave it out of the support.")
    return (*y.states, UNSELECTED)


def between(
    coefficient: Callable[[int, Any], float], among: OfType | None = None, exact: bool = False
) -> Target:
    """The target whose `coefficient` on a type is least at the side -1, and greatest at 1."""
    if exact:
        return Target(partial(coefficient, 1), among)
    return Target.between(partial(coefficient, -1), partial(coefficient, 1), among)


def average(
    y: Support, plus: OfType, minus: OfType | None = None, among: OfType | None = None
) -> Target:
    """The mean outcome in the state `plus`, less that in `minus`, `among` some types.

    All three are functions of the type. For a binned outcome the coefficients are intervals.
    """

    def coefficient(side: int, t: Any) -> float:
        if among and not among(t):
            return 0.0
        return y.extreme(plus(t), side) - (y.extreme(minus(t), -side) if minus else 0.0)

    return between(coefficient, among, y.exact)


def joined(parts: Sequence[Any]) -> str:
    return ",".join(map(str, parts))


def naming(letters: str) -> Callable[[Any], str]:
    """Names such as ``"D(0,1) Y(1,1)"`` for types that have a tuple for each of the letters."""
    # Writing out floats is slow, and each tuple is a part of many types.
    texts = [cache(lambda part, letter=letter: f"{letter}({joined(part)})") for letter in letters]
    return lambda type_: " ".join([text(part) for text, part in zip(texts, type_, strict=True)])


def instrumented(
    responses: Sequence[tuple[Any, ...]],
    treatments: Sequence[Any],
    y: Support,
    title: str = "",
    assumptions: tuple[str, ...] = (),
    selection: bool = False,
) -> Structure:
    """Types that pair a response, (D(z) for each z), with outcomes, (Y(d) for each d).

    With `selection` an outcome may be unseen.
    """
    states = with_unselected(y) if selection else y.states
    position = {d: i for i, d in enumerate(treatments)}
    return from_paths(
        product([responses, tuples(states, len(treatments))]),
        [product([treatments, states])] * len(responses[0]),
        lambda t: [(d, t[1][position[d]]) for d in t[0]],
        naming("DY"),
        title=title,
        assumptions=assumptions,
        **(y.reading("treatment", "selection") if selection else y.reading("treatment")),
    )


def instrument_assumptions(sign: int) -> tuple[str, ...]:
    """Exclusion, and what the `direction` says of defiers."""
    than = "of the treatment in a later arm than in an earlier one (no defiers)"
    defiers = {0: "there may be defiers", 1: f"nobody takes less {than}"}
    return EXCLUSION, defiers.get(sign, f"nobody takes more {than}")


def outcome_under(position: int) -> OfType:
    """Y(d) of a type whose second part holds its outcomes, by the position of d."""
    return lambda t: t[1][position]


def of_means(
    outcome: Observational,
    states: Sequence[Any],
    means: Sequence[str],
    title: str,
    assumptions: tuple[str, ...],
    notes: tuple[str, ...],
    n_arms: int | None = None,
) -> Structure:
    """An observational design: the cells of each arm, and the `means` that a target may combine.

    No types are listed: the outcome's formulas bound the means, and no row of A does.
    """
    arms = range(n_arms or outcome.of_choice.n_arms)
    cells = tuple((arm, state) for arm in arms for state in states)
    check_size(len(means), len(cells), cause="Merge levels of the treatment or the instrument.")
    A, names = np.zeros((len(cells), len(means))), tuple(means)
    return Structure(
        A,
        cells,
        names,
        names,
        cells=cells,
        outcome=outcome,
        title=title,
        notes=notes,
        assumptions=assumptions,
    )


def mean_targets(levels: Sequence[Any], limits: Limits, sign: int = 0) -> dict[str, Target]:
    """The targets on the means Y(level): each effect, whose `sign` may be known, and each mean."""
    span = limits[1] - limits[0]
    signed = (0.0 if sign > 0 else -span, 0.0 if sign < 0 else span)
    effects = {
        "ate" + suffix(level, len(levels)): Target(
            {f"Y({level})": 1, f"Y({levels[0]})": -1}, limits=signed
        )
        for level in levels[1:]
    }
    means = {f"mean[{level}]": Target({f"Y({level})": 1}, limits=limits) for level in levels}
    return effects | means


def of_respondents(
    preset: str, assumed: Nonresponse, seen: Seen, means: Sequence[str], title: str, words: str
) -> tuple[Structure, Limits]:
    """A design that bounds `means` from the respondents' own, and the outcome's logical range."""
    values = seen_numbers(seen, preset)
    binary = np.isin(values, (0, 1)).all()
    # A row is shared between two knots that span the data, which keeps its exact outcome.
    low, high = (0.0, 1.0) if binary else (float(values.min()), float(values.max()))
    knots = (low, high if high > low else low + (abs(low) or 1.0))
    if seen.table:
        knots = tuple(np.union1d(knots, values).tolist())
    reads = ("selection", "outcome")
    outcome = Observational(reads, edges=knots, assumptions=assumed, ordered=not binary)
    structure = of_means(outcome, (*knots, UNSELECTED), means, title, (words,), (), seen.n_arms)
    # A sample's range says nothing of what is possible, unless the outcome is binary.
    return replace(structure, selection=Selection()), (0.0, 1.0) if binary else (-np.inf, np.inf)


def means_by_arm(
    preset: str, assumed: Nonresponse, title: str, words: str, notes: tuple[str, ...], seen: Seen
) -> Problem:
    """As `of_respondents`, for each arm's mean over everyone and its effect."""
    means = [f"Y({z})" for z in range(seen.n_arms)]
    structure, limits = of_respondents(preset, assumed, seen, means, title, words)
    return Problem(replace(structure, notes=notes), mean_targets(range(seen.n_arms), limits))
