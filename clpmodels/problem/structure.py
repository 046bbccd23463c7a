"""The arrays and labels behind a `Design`, and their construction from types."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.lp.system import Slackened, System
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.states import Signals, States
from clpmodels.problem.selection import Selection

MAX_TYPES = 250_000
#: The most types that a design is given unasked, as every method is quick on that many.
EASY_TYPES = 10_000
MAX_ROWS = 256
#: The most combinations of states that are tried against a user's restriction.
MAX_CANDIDATES = 1_000_000
#: Begins the assumption that states the outcome's limits.
LIES_BETWEEN = "the outcome lies between"


@dataclass(frozen=True, eq=False)
class Structure:
    """The system A β = M b, with k rows, d types and K cells.

    Attributes
    ----------
    A : (k, d)
        Held sparse, however it is given.
    M : (k, K) or None
        Combines the cells into rows. None is the identity.
    cells
        The (arm, state) of each entry of b, arm by arm. Empty if b comes from the user's signals.
    outcome
        How the data become b.
    complete
        Whether the types cover everyone, so that β sums to one.
    arms
        Labels that the design gives to its arms.
    notes
        Sentences for the summary.
    senses
        For each of the last rows, which are restrictions: ``"="`` or ``"<="``.
    assumptions
        What the design assumes, as clauses in words for the summary.
    selection
        In a design for attrition, what it assumes of who is selected.
    stepped
        The restrictions that hold a step of a continuous outcome, by their rows. Such a row of `A`
        has the least stand-ins of its form.
    """

    A: sparse.csr_array
    rows: tuple[Any, ...]
    columns: tuple[Any, ...]
    types: tuple[Any, ...]
    M: Floats | None = None
    cells: tuple[tuple[int, Any], ...] = ()
    outcome: Outcome = Signals()
    complete: bool = False
    title: str = "custom"
    arms: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    senses: tuple[str, ...] = ()
    selection: Selection | None = None
    stepped: tuple[tuple[int, Form], ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.A, sparse.csr_array):
            object.__setattr__(self, "A", sparse.csr_array(self.A, dtype=float))

    @cached_property
    def system(self) -> System:
        capped = (
            self.A.shape[0] - len(self.senses) + np.flatnonzero([s == "<=" for s in self.senses])
        )
        return Slackened(self.A, capped) if len(capped) else System(self.A)

    @cached_property
    def direct(self) -> bool:
        """Whether the rows, restrictions apart, are the cells themselves."""
        if self.M is None:
            return True
        own = self.M[: len(self.M) - len(self.senses)]
        return np.array_equal(own, np.eye(own.shape[1]))

    @cached_property
    def cell_arm(self) -> Ints:
        """The arm of each cell. Signals count as the cells of one arm."""
        return np.array([arm for arm, _ in self.cells] or [0] * (len(self.rows) - len(self.senses)))

    @cached_property
    def states(self) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(state for _, state in self.cells))

    @cached_property
    def possible(self) -> Bools:
        """The cells that some type can produce."""
        if self.outcome.categorical and not self.outcome.observational and self.direct:
            return abs(self.A[: len(self.cells)]).sum(axis=1) > 0
        return np.ones(len(self.cell_arm), dtype=bool)

    @property
    def pools(self) -> bool:
        """Whether one dual may serve all rows. Not if each has its direction of selection."""
        return not (self.selection and self.selection.open)

    @property
    def unlimited(self) -> bool:
        """Whether the outcome has an infinite limit, for which no type stands."""
        stated = [clause for clause in self.assumptions if clause.startswith(LIES_BETWEEN)]
        return self.outcome.lists_types and "inf" in "".join(stated)

    @property
    def scale(self) -> tuple[tuple[float, ...], bool]:
        """What a state's label does not say of the values that it stands for."""
        return self.outcome.cuts, self.unlimited

    @property
    def hidden_cuts(self) -> tuple[float, ...]:
        """The cuts on which the coefficients of a user's function depend."""
        return self.outcome.cuts if self.outcome.hides_values else ()

    @property
    def n_arms(self) -> int:
        return int(self.cell_arm[-1]) + 1

    def positions(self, types: Iterable[Any]) -> Ints:
        """The column of each of some types, or -1 for one that the structure lacks."""
        return np.fromiter(map(self._column.get, types, itertools.repeat(-1)), np.intp)

    @cached_property
    def _column(self) -> dict[Any, int]:
        return {type_: j for j, type_ in enumerate(self.types)}

    def to_rows(self, b: Floats) -> Floats:
        """From (..., K) cells to the (..., k) right-hand side."""
        return b if self.M is None else b @ self.M.T

    def to_cells(self, dual: Floats) -> Floats:
        """From a (..., k) dual to the (..., K) weights that it puts on the cells."""
        return dual if self.M is None else dual @ self.M

    def normalised(self, b: Floats) -> Floats:
        return self.outcome.normalised(self, b)

    def with_columns(self, index: Ints) -> "Structure":
        """The system of the types at these positions, which may repeat."""
        types, columns = (tuple(own[j] for j in index) for own in (self.types, self.columns))
        return replace(self, A=self.A[:, index], types=types, columns=columns)

    def keeping(self, allows: Callable[[Any], bool]) -> "Structure":
        """The system of the types that pass a test."""
        return self.with_columns(np.flatnonzero(list(map(allows, self.types))))

    def on_signals(self) -> "Structure":
        """The same system, with the user's signals in place of the cells."""
        if self.selection:
            self.selection.require_direction("CLP.from_signals")
            return replace(self, selection=None).on_signals()
        outcome = Signals(of=self.outcome) if self.outcome.has_arms else self.outcome
        if self.M is None or self.direct:
            return replace(self, cells=(), outcome=outcome)
        own = len(self.rows) - len(self.senses)
        if self.M[own:].any():
            raise CLPError(
                "The restriction refers to shares that this design's rows do not hold, so signals "
                "cannot serve. Use CLP.from_formula."
            )
        M = np.eye(len(self.rows), own) if self.senses else None
        return replace(self, M=M, cells=(), outcome=outcome)


def fits(types: int, rows: int = 0, most: int = MAX_TYPES) -> bool:
    return types <= most and rows <= MAX_ROWS


def check_size(
    types: int,
    rows: int = 0,
    *,
    most: int = MAX_TYPES,
    cause: str = "Merge states or arms, or list fewer types.",
) -> None:
    """Refuse a design that is too large, from its counts alone."""
    if not fits(types, rows, most):
        count = f"{types:,}" if types < 10**15 else f"over 1e{min(int(math.log10(types)), 100)}"
        raise CLPError(
            f"The design is too large: {count} types"
            + (f" and {rows:,} rows" if rows else "")
            + f", where the limits are {most:,} types and {MAX_ROWS} rows. {cause}"
        )


def count_tuples(values: int, length: int, *, monotone: bool = False) -> int:
    """The number of tuples, for `check_size`. Past 1e100 it stops short, so as to stay fast."""
    if monotone:
        return math.comb(values + length - 1, min(length, values - 1, 400))
    return values ** min(length, 400)


def from_paths(
    types: Iterable[Any],
    states: Sequence[Sequence[Any]],
    path: Callable[[Any], Sequence[Any]] = tuple,
    name: Callable[[Any], str] | None = None,
    **labels: Any,
) -> Structure:
    """The structure in which a type takes, in each arm, the state that `path` gives it.

    `states` lists the states of each arm, and `name` names a type's column.
    """
    types = tuple(types)
    cells = tuple((arm, state) for arm, own in enumerate(states) for state in own)
    check_size(len(types), len(cells))
    rows = np.empty((len(types), len(states)), dtype=np.intp)
    for arm, taken in enumerate(zip(*map(path, types), strict=True)):
        row = {state: i for i, (z, state) in enumerate(cells) if z == arm}
        rows[:, arm] = [row.get(state, -1) for state in taken]
    if rows.min() < 0:
        j, arm = np.argwhere(rows < 0)[0]
        raise CLPError(
            f"Type {types[j]!r} takes the state {path(types[j])[arm]!r}, which is not among the "
            f"states {listing(states[arm])}. Add it to states=, or correct the type."
        )
    starts = np.arange(0, rows.size + 1, len(states))
    A = sparse.csc_array((np.ones(rows.size), rows.ravel(), starts), (len(cells), len(types)))
    text = lru_cache(None, typed=True)(str)  # writing out a float is slow, and states repeat
    columns = tuple([name(t) if name else "->".join(map(text, t)) for t in types])
    labels.setdefault("outcome", States())
    return Structure(A, cells, columns, types, cells=cells, complete=True, **labels)


def differenced(structure: Structure, states: Sequence[Any]) -> Structure:
    """Keep only the differences between two arms in the shares of `states`."""
    M = np.array([[(2.0 * z - 1) * (s == kept) for z, s in structure.cells] for kept in states])
    return replace(structure, A=M @ structure.A, M=M + 0.0, rows=tuple(states), complete=False)


def product(factors: Sequence[Sequence[Any]], *, most: int = MAX_TYPES) -> list[tuple[Any, ...]]:
    """Every combination of the factors, after a check of their number."""
    check_size(math.prod(len(factor) for factor in factors), most=most)
    return list(itertools.product(*factors))
