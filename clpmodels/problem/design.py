"""The public `Design`: a finished `Problem`, or a preset that waits for data."""

import copy
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import plain
from clpmodels.outcomes.seen import Seen
from clpmodels.problem import formulas, sharp
from clpmodels.problem.graph import of_graph
from clpmodels.problem.picture import plot_matrix
from clpmodels.problem.problem import Problem, of_matrix, of_types
from clpmodels.problem.query import query
from clpmodels.problem.refine import refined
from clpmodels.problem.restrict import Restriction, provisionally, restricted
from clpmodels.problem.shares import arm_sizes, read_shares, used_part
from clpmodels.problem.structure import MAX_CANDIDATES, check_size, count_tuples, product
from clpmodels.problem.support import NO_QUANTILES
from clpmodels.problem.target import SIDES, Target, Targets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Design:
    r"""A set of assumptions, as a linear system in the shares of unobserved types.

    Most designs come from `clpmodels.designs`, `from_types`, `from_restrictions` or `from_dag`.

    Parameters
    ----------
    A : array or SciPy sparse array
        The matrix of the system, with a column for each type.
    rows : sequence, optional
        A label for each row. If they are (arm, state) pairs, arm by arm from arm 0, the design
        serves `CLP.from_formula`. Otherwise it serves `CLP.from_signals`.
    columns : sequence, optional
        A label for each type.

    Attributes
    ----------
    targets : dict
        The design's own targets, by name. Unless a preset or `with_targets` sets them, they are
        the shares of the types.

    Notes
    -----
    Each person is assigned an *arm*, and is observed in a *state*. Her *type* says which state she
    would take in every arm. The types' shares :math:`\beta` satisfy

    .. math:: A \beta = b, \qquad \beta \ge 0,

    where :math:`b` holds the share of each state in each arm, and :math:`A` has a one where a type
    takes that state in that arm.

    Examples
    --------
    >>> from clpmodels import Design
    >>> design = Design.from_restrictions(["off", "on"], lambda a, b: (a, b) != ("on", "off"))
    >>> design.bounds([[0.7, 0.5], [0.3, 0.5]])
              lower  upper
    off->off    0.5    0.5
    off->on     0.2    0.2
    on->on      0.3    0.3
    >>> design.states, design.rows
    (['off', 'on'], [(0, 'off'), (0, 'on'), (1, 'off'), (1, 'on')])
    >>> design.types, design.columns
    ([('off', 'off'), ('off', 'on'), ('on', 'on')], ['off->off', 'off->on', 'on->on'])
    >>> design.A.shape, list(design.targets) == design.columns
    ((4, 3), True)
    """

    def __init__(
        self,
        A: ArrayLike | Problem,
        *,
        rows: Sequence[Any] | None = None,
        columns: Sequence[Any] | None = None,
    ) -> None:
        self._problem = A if isinstance(A, Problem) else of_matrix(A, rows, columns)

    @classmethod
    def from_types(
        cls, types: Iterable[Sequence[Any]], *, states: Sequence[Any] | None = None
    ) -> "Design":
        """The design in which everyone is of one of the given types.

        Parameters
        ----------
        types : sequence of tuples
            Each has one state for each arm, control first.
        states : sequence, optional
            The states, in the order wanted for the rows. By default numbers are sorted, and other
            labels stand in the order in which they first appear.

        Returns
        -------
        Design
            Its targets are the types' shares.

        Examples
        --------
        >>> from clpmodels import Design
        >>> Design.from_types([(0, 0), (0, 1), (1, 1)]).columns
        ['0->0', '0->1', '1->1']
        """
        return Design(of_types(types, states))

    @classmethod
    def from_restrictions(
        cls, states: Sequence[Any], keep: Callable[..., bool], *, n_arms: int = 2
    ) -> "Design":
        """The design whose types are the combinations of `states` that `keep` allows.

        Parameters
        ----------
        states : sequence
            The states in which a person may be observed.
        keep : callable
            Takes one state for each arm, and says whether such a type may exist.
        n_arms : int
            The number of arms.

        Returns
        -------
        Design
            Its targets are the types' shares.

        Examples
        --------
        >>> from clpmodels import Design
        >>> Design.from_restrictions([0, 1], lambda y0, y1: y0 <= y1).types
        [(0, 0), (0, 1), (1, 1)]
        """
        labels = plain(list(states))
        check_size(count_tuples(len(labels), n_arms), len(labels) * n_arms, most=MAX_CANDIDATES)
        types = [t for t in product([labels] * n_arms, most=MAX_CANDIDATES) if keep(*t)]
        check_size(len(types))
        if not types:
            raise CLPError("keep= allows no type. It should return True for a type that may exist.")
        return cls.from_types(types, states=labels)

    @classmethod
    def from_dag(
        cls,
        edges: str,
        unobserved: str | Collection[str] | None = None,
        states: Mapping[str, Sequence[Any]] | None = None,
    ) -> "Design":
        """The design of a causal graph that gives a linear program. State targets with `query`.

        The nodes must split in two sides: a right side that shares one confounder, and an observed
        left side, whose values are the arms. Give the model the arm as ``treatment=``, and the
        other observed nodes on the left of the formula.

        Parameters
        ----------
        edges : str
            Such as ``"Z -> D, D -> Y, U -> D, U -> Y"``. Edges are separated by commas, semicolons
            or new lines. ``A -> B -> C`` is a chain, ``B <- A`` is ``A -> B``, and ``A <-> B``
            gives the two a confounder of their own. Text from DAGitty can be pasted as it is. Its
            ``latent`` nodes are unobserved, a ``selected`` node is refused, and its other marks are
            ignored.
        unobserved : str or list of str, optional
            Confounders, and other nodes that the data lack. The default is any node named U.
        states : dict, optional
            The values of each node that does not take just 0 and 1. Labels are ranked as listed.

        Returns
        -------
        Design
            A type in it is a response function for each node on the right side.

        References
        ----------
        Sachs, Jonzon, Sjölander and Gabriel (2023). A General Method for Deriving Tight Symbolic
        Bounds on Causal Effects. *Journal of Computational and Graphical Statistics* 32, 567–576.

        Examples
        --------
        >>> from clpmodels import Design
        >>> Design.from_dag("Z -> D, D -> Y, U -> D, U -> Y", unobserved="U").A.shape
        (8, 16)
        """
        return Design(of_graph(edges, unobserved, states))

    def query(self, expression: str, given: str | None = None) -> Target:
        """The mean of an expression in the nodes of a graph, among those for whom `given` holds.

        Parameters
        ----------
        expression : str
            Such as ``"Y(D=1) - Y(D=0)"``, ``"Y(D=1, M=M(D=0))"`` or ``"Y(D=1) < Y(D=0)"``. A node
            that is not set takes its natural value. It may hold arithmetic, ``abs``, comparisons,
            ``and``, ``or`` and ``not``. Labels go in quotes, as in ``"Y(D='drug') == 'well'"``.
        given : str, optional
            A condition, such as ``"D(Z=1) > D(Z=0)"`` or ``"D = 1"``. The default is everyone.

        Returns
        -------
        Target
            For the ``targets=`` of `bounds` or `CLP.fit`, or for `restrict`.

        Examples
        --------
        >>> from clpmodels import Design
        >>> graph = Design.from_dag("D -> Y")
        >>> graph.bounds([[40, 30], [60, 70]], {"harmed": graph.query("Y(D=1) < Y(D=0)")})
                lower  upper
        harmed    0.0    0.3
        """
        return query(self._problem.structure, expression, given)

    @property
    def A(self) -> Floats:
        """The matrix of the system.

        Returns
        -------
        ndarray
            A dense copy, with a row for each of `rows` and a column for each of `types`.
        """
        return self._problem.structure.A.toarray()

    @property
    def rows(self) -> list[Any]:
        """The label of each row of `A`.

        Returns
        -------
        list
            As a rule, (arm, state) pairs.
        """
        return list(self._problem.structure.rows)

    @property
    def columns(self) -> list[Any]:
        """The name of each column of `A`.

        Returns
        -------
        list
            Names such as ``"off->on"``, in the order of `types`.
        """
        return list(self._problem.structure.columns)

    @property
    def types(self) -> list[Any]:
        """The type of each column of `A`.

        Returns
        -------
        list
            As a rule, tuples with a state for each arm. A preset's docstring gives its own form.
        """
        return list(self._problem.structure.types)

    @property
    def states(self) -> list[Any]:
        """The states in which a person may be observed.

        Returns
        -------
        list
            In the order of the rows of a table for `bounds`.
        """
        return list(self._problem.structure.states)

    @property
    def targets(self) -> dict[str, Target]:
        """The design's own targets, which a fit bounds by default.

        Returns
        -------
        dict
            From a name to a `Target`. Unless a preset or `with_targets` sets them, they are the
            shares of the types. A preset's target that is given to a fit follows that fit's data.
        """
        return self._problem.targets

    @targets.setter
    def targets(self, targets: Mapping[str, Target]) -> None:
        self._problem = replace(self._problem, own={}, added=dict(targets))

    def with_targets(self, targets: Mapping[str, Target]) -> "Design":
        """Attach named targets to a copy of the design.

        Parameters
        ----------
        targets : dict
            From a name to a `Target`.

        Returns
        -------
        Design
            It has these targets, beside any that a preset or an earlier call gave it.

        Examples
        --------
        >>> from clpmodels import Design, Target
        >>> design = Design.from_types([(0, 0), (0, 1), (1, 1)])
        >>> list(design.with_targets({"moved": Target(lambda a, b: a != b)}).targets)
        ['moved']
        """
        design = copy.copy(self)
        design._problem = self._problem.with_targets(self._problem.named(targets))
        return design

    def restrict(
        self, target: Target | str, *, at_least: float | None = None, at_most: float | None = None
    ) -> "Design":
        r"""Assume that a target lies between given numbers, at every value of the covariates.

        Calls may be chained. The target's coefficients may not vary by row, or depend on the arms'
        sizes.

        Parameters
        ----------
        target : Target or str
            A sum or a ratio of the types' shares, or the name of one of the design's own.
        at_least, at_most : float, optional
            The least and the greatest value allowed. Give both the same number for an equality.

        Returns
        -------
        Design
            A copy with one more row of `A`, labelled as in ``"harmed <= 0.05"``, and the same types
            and targets. The targets' logical ranges are what the restriction leaves.

        Notes
        -----
        A cap :math:`c` on a ratio is imposed as :math:`q'\beta \le c \, r'\beta`, which also holds
        where the denominator is zero.

        A preset applies the restriction once it has seen the data. It then raises an error if no
        mixture of the types can meet it, and warns if every mixture does. In a ``Design(A)`` whose
        shares have no known total, a sum can be compared only with zero, so state other
        restrictions as ratios.

        The restriction must also hold within each subgroup of `CLPResults.by`, at each propensity
        for a target that depends on the arms' sizes, and, in a fit with covariates, given the
        columns that a `Target.varying` reads. With no covariates, a `Target.varying` takes one
        Lagrange multiplier on each restriction for all rows: the best of zero, the mean of the
        rows' own and the largest. That is valid, but not always sharp.

        With covariates and a continuous outcome, the program is solved for 24 rows of each fold,
        and every row takes the best of those duals at its own prediction.

        Examples
        --------
        >>> from clpmodels import designs
        >>> design = designs.frechet_hoeffding().restrict("harmed", at_most=0.05)
        >>> design.bounds([[0.4, 0.3], [0.6, 0.7]], "helped")
                lower  upper
        helped    0.1   0.15
        """
        self._typed("restrict")
        return self._restricted(Restriction(target, at_least, at_most))

    def refine(
        self, splits: Mapping[Any, Sequence[Any]], *, stayers: Collection[Any] | None = None
    ) -> "Design":
        """Split states into finer ones. The targets carry over as sums of the finer types.

        Parameters
        ----------
        splits : dict
            The finer states of each state to split.
        stayers : collection of states, optional
            A type that is in one of these states in several arms keeps the same finer state in
            all of them. That is an assumption, so the default is none, except that Kline–Tartari
            designs assume it of every state but ``1p``.

        Returns
        -------
        Design
            Each type has become all its finer types. Types must be tuples of states, so for an
            instrument or a binned outcome give the preset a finer ``support=`` or ``bins=``.

        Examples
        --------
        >>> from clpmodels import designs
        >>> designs.kline_tartari().refine({"2n": ["b6n", "b7n", "b8n"]}).A.shape
        (16, 21)
        """
        return Design(refined(self._typed("refine"), splits, stayers))

    def bounds(self, shares: Any, targets: Targets = None) -> pd.DataFrame:
        """Compute the sharp bounds from a table of shares or counts, with no covariates.

        There are no standard errors: for those, fit a `CLP` with ``freq_weights=``. Shares that no
        mixture of the types can produce give a warning, which names the broken inequality.

        Parameters
        ----------
        shares : DataFrame or array
            States × arms, control first. A frame's rows are matched by label. Each arm is divided
            by its total, so counts and rounded shares serve. A design that has no arms takes b.
        targets : str, list of str or dict, optional
            Names of the design's own targets, or a dict from a name to a `Target`. The default is
            all of the design's own.

        Returns
        -------
        DataFrame
            A row for each target, and columns ``lower`` and ``upper``.

        Examples
        --------
        The rows are the outcomes 0 and 1, and the columns are the arms:

        >>> from clpmodels import designs
        >>> designs.frechet_hoeffding().bounds([[40, 30], [60, 70]], "harmed")
                lower  upper
        harmed    0.0    0.3
        """
        shares = used_part(shares, self._problem.structure)
        problem = self._problem
        if isinstance(shares, pd.DataFrame):
            problem = self._for(partial(problem.structure.outcome.seen_in, shares))
        b = read_shares(problem.structure, shares)
        problem, objectives = problem.settled(problem.objectives(targets), b)
        structure = problem.structure
        if message := formulas.refutation(structure, b):
            warn(message)
        table = np.empty((len(objectives), 2))
        for i, (name, objective) in enumerate(objectives.items()):
            if objective.arms > 1:
                objective = objective.at(arm_sizes(structure, shares, name))
            for j, side in enumerate(SIDES):
                table[i, j], reason = sharp.bound_at(structure, objective, side, b)
                if reason:
                    warn(sharp.unidentified_note(name, side, table[i, j], reason))
            table[i] = sharp.tidy(table[i], float(np.abs(objective.upper).max()))
        return pd.DataFrame(table, list(objectives), list(SIDES))

    def closed_form(self, target: Target | str) -> formulas.ClosedForm:
        """Write the bounds without covariates as a maximum and a minimum of formulas in the shares.

        Parameters
        ----------
        target : Target or str
            A target, or the name of one of the design's own. If it is a ratio, the data must
            identify its denominator.

        Returns
        -------
        ClosedForm
            Print it, or use its ``text``, ``latex`` or ``evaluate(shares)``. A bound with more than
            500 terms is refused.

        Examples
        --------
        >>> from clpmodels import designs
        >>> designs.frechet_hoeffding().closed_form("harmed").upper
        ('P(0|1)', 'P(1|0)')
        """
        if selection := self._problem.structure.selection:
            selection.require_direction("closed_form")
        ((name, objective),) = self._typed("closed_form").objectives(target).items()
        objective.require_fixed(name, "closed_form")
        return formulas.closed_form(self._problem.structure, objective)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the matrix `A`, with its rows and types labelled.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Examples
        --------
        >>> from clpmodels import designs
        >>> designs.kline_tartari("5x9").plot().axes[0].get_xticklabels()[0].get_text()
        '0n->1r'
        """
        return plot_matrix(self._problem.structure, ax)

    def __repr__(self) -> str:
        s = self._problem.structure
        lines = [f"Design: {s.title}"]
        parts = {"Means": s.columns, "Targets": list(self.targets)}
        if not s.outcome.observational:
            lines[0] += f", {len(s.rows)} rows x {len(s.types)} types, rank {s.system.rank}"
            parts = {"States": s.states, "Types": s.columns, "Targets": parts["Targets"]}
        for title, labels in parts.items():
            if labels and (title != "States" or s.outcome.categorical):
                lines.append(f"{title}: {listing(labels, 40)}")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def _typed(self, method: str) -> Problem:
        """The problem, for a method that works on the matrix."""
        if (structure := self._problem.structure).outcome.observational:
            raise CLPError(
                f"The {structure.title} design lists no types, so it has no {method}(). Its page "
                "in the manual gives the formulas. To list types, use Design.from_types."
            )
        return self._problem

    def _restricted(self, restriction: Restriction) -> "Design":
        return Design(restricted(self._problem, restriction))

    def _for(self, seen: Callable[[], Seen]) -> Problem:
        return self._problem


class Preset(Design):
    """A design that waits for data to show it their supports, and is binary until then.

    `build` must pickle.
    """

    def __init__(self, build: Callable[[Seen], Problem], start: int | Problem = 2) -> None:
        """`start` is the number of arms until the data show theirs."""
        if not isinstance(start, Problem):
            build = partial(_marked, build)
            n_arms, start = start, build(Seen(start))
            if NO_QUANTILES in start.structure.notes:
                start = replace(start, recut=partial(build, Seen(n_arms, np.arange(1e3)[1:] ** 2)))
        super().__init__(start)
        self._build = build

    def __repr__(self) -> str:
        note = "Supports that were not stated are taken from the data at the fit."
        return f"{super().__repr__()}\n{note}"

    def _restricted(self, restriction: Restriction) -> Design:
        problem = self._problem
        if isinstance(name := restriction.target, str) and name in problem.added:
            restriction = replace(restriction, target=problem.added[name], name=name)
        return Preset(partial(_then, self._build, restriction), provisionally(problem, restriction))

    def _for(self, seen: Callable[[], Seen]) -> Problem:
        return self._build(seen()).with_targets(self._problem.added)


def _marked(build: Callable[[Seen], Problem], seen: Seen) -> Problem:
    """A preset's problem, whose targets are marked with the outcome that they were made for."""
    problem = build(seen)
    structure = problem.structure
    for name, target in {**problem.own, **problem.on_request}.items():
        if not target._by_value:
            target._origin = (structure.title, name, structure.scale, frozenset(structure.states))
    return problem


def _then(build: Callable[[Seen], Problem], restriction: Restriction, seen: Seen) -> Problem:
    return restricted(build(seen), restriction)


def problem_of(design: Design, seen: Callable[[], Seen] | None = None) -> Problem:
    """The finished system of a design. Only a preset asks what is `seen`."""
    return design._problem if seen is None else design._for(seen)
