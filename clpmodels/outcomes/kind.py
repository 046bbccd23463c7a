"""The interface of a kind of outcome. Code elsewhere asks the object, and never tests its class."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric
from clpmodels.outcomes.formulas import Formula
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.moments import Moments
from clpmodels.outcomes.order import Order
from clpmodels.outcomes.seen import UNSELECTED, Seen
from clpmodels.sample.columns import refuse_text_numbers
from clpmodels.sample.read import Sample
from clpmodels.sample.states import ordered_codes


class Layout(Protocol):
    """The K cells of a design: the (arm, state) of each, and those that some type can produce."""

    @property
    def cells(self) -> tuple[tuple[int, Any], ...]: ...
    @property
    def cell_arm(self) -> Ints: ...
    @property
    def possible(self) -> Bools: ...


class Extent(NamedTuple):
    """The least and the greatest coefficient of a user's function on each type."""

    least: Floats
    most: Floats
    #: Whether they hold at every value, and not just at those where the function was tried.
    proven: bool = True


@dataclass(frozen=True, eq=False)
class Column:
    """The outcome of n rows, and what else places them in cells.

    Attributes
    ----------
    arm, taken : (n,)
        Positions in `arms` and `treatments`. `taken` is None unless the treatment is part of the
        state.
    """

    outcome: pd.Series
    arm: Ints
    arms: list[Any]
    taken: Ints | None
    treatments: list[Any]

    @property
    def name(self) -> str:
        return str(self.outcome.name)

    def numbers(self) -> Floats:
        """The (n,) values of an outcome that must be numeric, with NaN where it is unseen."""
        if not pd.api.types.is_numeric_dtype(self.outcome):
            labels = ordered_codes(self.outcome)[1]
            refuse_text_numbers(labels, f"Column {self.name!r}")
            if not is_numeric(labels):
                raise CLPError(
                    f"This design needs a numeric outcome, but {self.name!r} holds "
                    f"{listing(labels, 5)}. Recode it as numbers."
                )
        return self.outcome.to_numpy(dtype=float, na_value=np.nan)


class Variables:
    """How a design makes one state of several columns, such as a graph's nodes."""

    def arranged(self, sample: Sample, arms: Any) -> Sample:
        raise NotImplementedError

    def arranged_table(self, table: pd.DataFrame) -> pd.DataFrame:
        return table


class Assumptions:
    """What an observational design assumes, as the formulas for its bounds.

    A design states them in a frozen dataclass of its own.
    """

    #: The variables that join a state if the user gives them.
    may_read: ClassVar[tuple[str, ...]] = ()
    #: Whether each of the design's means is a share, and so has no unit.
    shares: ClassVar[tuple[bool, ...] | bool] = False
    #: The field, if any, that says by how much the assumption is weakened.
    parameter: ClassVar[str | None] = None

    @property
    def n_arms(self) -> int:
        return 2

    def upper(self, moments: Moments, q: Floats) -> Formula:
        """The bound on the means that `q` combines."""
        raise NotImplementedError

    def inequalities(self, moments: Moments, thin: Bools) -> Iterator[tuple[str, Formula]]:
        """What the assumptions make at least zero at every x, in words and as a formula.

        Those that need the mean in `thin` cells cannot be tested, and are left out.
        """
        return iter(())


class Nonresponse:
    """What a design assumes of attriters, where that bounds means with no program.

    A design states it in a frozen dataclass of its own. A `fit` is that of `crossfit`, and `arms`
    are its labels.
    """

    may_read: ClassVar[tuple[str, ...]] = ()
    shares: ClassVar[bool] = False
    #: Whether the model takes ``effort=``.
    reads_effort: ClassVar[bool] = False
    #: The field, if any, that says by how much the assumption is weakened.
    parameter: ClassVar[str | None] = None

    def family(self, fit: Any, q: Floats) -> Any:
        """The family of duals for the means that `q` combines."""
        raise NotImplementedError

    def sigma(self, q: Floats, seen: Floats, values: Floats) -> float:
        """The upper bound, if (arms, m) known shares respond with each of m values."""
        raise NotImplementedError

    def weights(self, fit: Any) -> Floats | float:
        """The (n,) factors by which a mean weights the rows of an arm, if they are unequal."""
        return 1.0

    def facts(self, fit: Any, arms: Sequence[Any]) -> Iterator[str]:
        """Sentences for the summary."""
        return iter(())

    def doubts(self, fit: Any, arms: Sequence[Any]) -> Iterator[str]:
        """Warnings that an interval may fall short."""
        return iter(())


@dataclass(frozen=True)
class Outcome:
    """How a design reads the data. The kinds are its direct subclasses.

    Attributes
    ----------
    reads
        The variables that make up a state, of ``treatment``, ``mediator``, ``selection`` and
        ``outcome``. Empty for a user's design, where the arguments of the model decide.
    """

    reads: tuple[str, ...] = ()

    #: Whether a row's response, and its prediction, are shares that sum to one in each arm.
    categorical: ClassVar[bool] = True
    #: Whether the rows come from a formula, and so have arms.
    has_arms: ClassVar[bool] = True
    #: Whether people chose their arm, or chose to respond, and formulas give the bounds. The
    #: columns of A are then not types.
    observational: ClassVar[bool] = False

    # The rest are these for most kinds, and fields or properties of the others.
    #: Whether the outcome's labels stand among the cells from the lowest to the highest.
    ordered = False
    #: Pairs of a finer label that the data may use and the state that it belongs to.
    aliases = cast("tuple[tuple[Any, Any], ...]", ())
    #: How several observed variables make up a state, if they do.
    variables = cast("Variables | None", None)
    #: The edges of the bins, or the values between which an observational design shares a row.
    edges = cast("tuple[float, ...]", ())
    #: The knots of a numeric outcome with many values and no bins.
    axis = cast("Axis | None", None)

    @property
    def continuous(self) -> bool:
        """Whether the outcome takes values between the knots of its `axis`."""
        return self.axis is not None and bool(self.axis.filled.any())

    @property
    def by_distribution(self) -> bool:
        """Whether a named learner predicts the conditional distribution, and not each cell."""
        return self.axis is not None

    @property
    def may_read(self) -> tuple[str, ...]:
        """The variables that join `reads` if the user gives them."""
        return ()

    @property
    def randomized(self) -> bool:
        """Whether the arm is as good as random. If it is not, bounds hold its propensity."""
        return not self.observational

    @property
    def uses_propensity(self) -> bool:
        """Whether a bound is biased if the propensity is wrong."""
        return True

    @property
    def signed(self) -> bool:
        """Whether β may be negative, as a mean may and a type's share may not."""
        return False

    @property
    def lists_types(self) -> bool:
        """Whether the columns of A are the types, so that a bound is a linear program."""
        return not self.observational

    @property
    def paired(self) -> bool:
        """Whether a state is a pair, of a treatment or a mediator and then the outcome."""
        return "treatment" in self.reads or "mediator" in self.reads

    # ---- Rows and predictions

    def arranged(self, sample: Sample, arms: Any) -> Sample:
        """The sample, with the columns that the user named in the roles that they have here."""
        return self.variables.arranged(sample, arms) if self.variables else sample

    def response(self, layout: Layout, column: Column) -> csr_array:
        """Each row's (n, K) part in each cell: at most two entries, both in its own arm."""
        raise NotImplementedError

    def normalised(self, layout: Layout, b: Floats) -> Floats:
        """The (n, K) predictions. Shares are brought to a sum of one in each arm.

        What they lack is divided in proportion to the positive ones.
        """
        if not self.categorical:
            return b
        arm, b = layout.cell_arm, b * layout.possible
        member = (arm[:, None] == np.arange(arm[-1] + 1)).astype(float)
        # The tiny part serves an arm with nothing positive, and is too small to break a tie.
        mass = np.maximum(b, 0.0) + 1e-100 * layout.possible
        mass *= ((1 - b @ member) / (mass @ member))[:, arm]
        return b + mass

    def predictions(self, given: Floats, n_arms: int, seen: pd.Series | None) -> Floats:
        """A user's own predictions of the outcome `seen`, with a column for each cell."""
        return given

    def order(self, layout: Layout) -> Order | None:
        """How the cells are ordered, if they are the values or ranges of an ordered outcome."""
        if not self.ordered:
            return None
        pairs = [state if self.paired else (0, state) for _, state in layout.cells]
        branches = list(dict.fromkeys(taken for taken, _ in pairs))
        rank = {y: i for i, y in enumerate(dict.fromkeys(y for _, y in pairs if y != UNSELECTED))}
        return Order(
            np.array([branches.index(taken) for taken, _ in pairs]),
            np.array([rank.get(y, np.nan) for _, y in pairs], dtype=float),
        )

    # ---- Observational designs

    @property
    def nonresponse(self) -> Nonresponse | None:
        """What is assumed of attriters, if a formula in the respondents' means gives the bounds."""
        return None

    @property
    def of_choice(self) -> Assumptions:
        """The assumptions of a design in which people chose their arm."""
        raise NotImplementedError

    def thin(self, people: Floats) -> Bools:
        """The cells of groups whose means a bound may use, but with very few of (K,) `people`."""
        return np.zeros(len(people), dtype=bool)

    @property
    def parameter(self) -> str | None:
        """The name of the number by which the assumptions are weakened, if they have one."""
        return None

    def at(self, value: float) -> "Outcome":
        """The same outcome at another value of its `parameter`."""
        raise NotImplementedError

    # ---- Tables of shares

    def arranged_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """As `arranged`, for the levels of a table's labels."""
        return self.variables.arranged_table(table) if self.variables else table

    def seen_in(self, table: pd.DataFrame) -> Seen:
        """What a table shows a preset."""
        if not self.categorical:
            return Seen(table.size)
        return Seen.in_table(table, self.paired, binned=bool(self.cuts))

    # ---- Targets

    @property
    def cuts(self) -> tuple[float, ...]:
        """Where the outcome was cut into states. A target that was made for other cuts is stale."""
        return ()

    @property
    def hides_values(self) -> bool:
        """Whether a user's function of the outcome must go through `coefficients`."""
        return False

    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> Extent:
        """The least and the greatest value of a function on each type, forbidden or `allowed`."""
        raise NotImplementedError

    def sigma(self, q: Floats, b: Floats) -> float | None:
        """The upper bound at known (K,) shares, if it is not that of the design's program."""
        return None

    def sizes(self, b: Floats) -> Floats | float:
        """The natural size of each part of β at the (K,) shares: one, unless it has a unit."""
        return 1.0 if self.categorical else float(np.abs(b).max()) or 1.0

    def refutation(self, b: Floats) -> str | None:
        """Where no types are listed: a sentence that names an inequality which b breaks."""
        return None

    def above(self, slot: int, states: Floats, cut: float, weights: Floats) -> Floats:
        """The q that pays `weights` if the outcome at `slot`, in (d,) `states`, is above `cut`."""
        return weights * (states > cut)

    # ---- Description

    def symbol(self, state: str, given: str) -> str:
        """A cell's mean response in a formula, from the text of its state and of its arm."""
        return f"P({state}{given})"
