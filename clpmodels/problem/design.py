"""The public `Design`."""

import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import is_numeric, plain
from clpmodels.outcomes import binned
from clpmodels.outcomes.support import Seen, awaits_quantiles
from clpmodels.problem import formulas, refine, sharp
from clpmodels.problem.objective import Objective, Resolved, resolve
from clpmodels.problem.shares import as_numbers, read_shares, used_part
from clpmodels.problem.structure import (
    MAX_CANDIDATES,
    Structure,
    check_size,
    count_tuples,
    differenced,
    from_paths,
    product,
)
from clpmodels.problem.target import SIDES, Target, Targets, choose_targets


class Design:
    """The assumptions, as a linear system A β = b in the shares β ≥ 0 of unseen types.

    Most designs come from `clpmodels.designs`, `from_types` or `from_restrictions`.

    Parameters
    ----------
    A : array, rows × types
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

    Examples
    --------
    >>> from clpmodels import Design
    >>> design = Design.from_restrictions(["off", "on"], lambda a, b: (a, b) != ("on", "off"))
    >>> design.bounds([[0.7, 0.5], [0.3, 0.5]])
              lower  upper
    off->off    0.5    0.5
    off->on     0.2    0.2
    on->on      0.3    0.3
    """

    _structure: Structure
    #: Builds the system with no type forbidden.
    _unrestricted: Callable[[], Structure] | None = None
    #: Rebuilds a preset for the supports that the data show.
    _recipe: Callable[[Seen], "Design"] | None = None
    #: The states in which a type that stays also keeps its finer state.
    _stayers: frozenset[Any] = frozenset()
    #: Targets that the user added, which outlive a rebuild.
    _added: Mapping[str, Target] = {}
    #: Targets that are given only when they are asked for by name.
    _on_request: Mapping[str, Target] = {}

    def __init__(
        self,
        A: ArrayLike,
        *,
        rows: Sequence[Any] | None = None,
        columns: Sequence[Any] | None = None,
    ) -> None:
        if isinstance(A, pd.DataFrame):
            rows = list(A.index) if rows is None else rows
            columns = list(A.columns) if columns is None else columns
        matrix = as_numbers(A, "A")
        if matrix.ndim != 2 or not matrix.any():
            raise CLPError("A must be a matrix of rows × types, with an entry that is not zero.")
        check_size(matrix.shape[1], matrix.shape[0])
        row_labels = _labels("rows", rows, matrix.shape[0])
        types = _labels("columns", columns, matrix.shape[1])
        self._structure = Structure(matrix, row_labels, types, types)
        arms: Any = [r[0] if isinstance(r, tuple) and len(r) == 2 else None for r in row_labels]
        if is_numeric(arms) and arms[0] == 0 and set(np.diff(arms)) <= {0, 1}:
            whole = all(np.allclose(matrix[np.equal(arms, z)].sum(axis=0), 1) for z in set(arms))
            self._structure = replace(
                self._structure, cells=row_labels, kind="shares", complete=whole
            )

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
        """
        listed = [plain(type_) for type_ in types]
        if not all(isinstance(t, tuple) for t in listed) or len({len(t) for t in listed}) != 1:
            raise CLPError("Give one or more types, each a tuple with one state for each arm.")
        _labels("types", listed, len(listed))
        if states is None:
            states = list(dict.fromkeys(state for type_ in listed for state in type_))
            states = sorted(states) if is_numeric(states) else states
        by_arm = [_labels("states", states, len(states))] * len(listed[0])
        return assemble(
            from_paths(listed, by_arm), None, lambda: from_paths(product(by_arm), by_arm)
        )

    @classmethod
    def from_restrictions(
        cls, states: Sequence[Any], keep: Callable[..., bool], *, n_arms: int = 2
    ) -> "Design":
        """The design whose types are the combinations of `states` that `keep` allows.

        Parameters
        ----------
        states : sequence
        keep : callable
            Takes one state for each arm, and says whether such a type may exist.
        n_arms : int
        """
        labels = plain(list(states))
        check_size(count_tuples(len(labels), n_arms), len(labels) * n_arms, most=MAX_CANDIDATES)
        types = [t for t in product([labels] * n_arms, most=MAX_CANDIDATES) if keep(*t)]
        check_size(len(types))
        if not types:
            raise CLPError("keep= allows no type. It should return True for a type that may exist.")
        return cls.from_types(types, states=labels)

    @property
    def A(self) -> Floats:
        """A copy of the matrix, rows × types."""
        return self._structure.A.copy()

    @property
    def rows(self) -> list[Any]:
        """The label of each row of `A`, as a rule an (arm, state) pair."""
        return list(self._structure.rows)

    @property
    def columns(self) -> list[Any]:
        """The name of each column of `A`."""
        return list(self._structure.columns)

    @property
    def types(self) -> list[Any]:
        """The type of each column of `A`."""
        return list(self._structure.types)

    @property
    def states(self) -> list[Any]:
        """The states that the data may show."""
        return list(self._structure.states)

    @cached_property
    def targets(self) -> dict[str, Target]:
        pairs = zip(self.columns, self.types, strict=True)
        return {str(name): Target({type_: 1.0}) for name, type_ in pairs}

    def with_targets(self, targets: Mapping[str, Target]) -> "Design":
        """A copy that has these targets, beside any that a preset or an earlier call gave it."""
        added = {**self._added, **self._named(targets)}
        design = self._offering(added)
        design._added = added
        if not self._has_targets:
            design.targets = dict(added)
        return design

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

        Examples
        --------
        >>> from clpmodels import designs
        >>> designs.kline_tartari().refine({"2n": ["b6n", "b7n", "b8n"]}).A.shape
        (16, 21)
        """
        old = self._structure
        refine.check_refinable(old)
        parts = refine.read_parts(old.states, splits)
        kept = self._stayers if stayers is None else frozenset(stayers)
        states = [part for state in old.states for part in parts[state]]
        design = Design.from_types(refine.split_types(old.types, parts, kept), states=states)
        new = replace(design._structure, title=f"{old.title}, refined", arms=old.arms)
        aliases = tuple((a, s) for a, s in old.aliases if s not in splits and a not in states)
        design._structure = replace(new, aliases=aliases)
        if old.M is not None:
            rows = [part for state in old.rows for part in parts[state]]
            design._structure, design._unrestricted = differenced(design._structure, rows), None
        design._stayers = frozenset(part for state in kept for part in parts.get(state, ()))
        if self._has_targets:
            design._added = {n: refine.lift(n, t, old, parts) for n, t in self.targets.items()}
            design.targets = dict(design._added)
        return design

    def bounds(self, shares: Any, targets: Targets = None) -> pd.DataFrame:
        """The sharp bounds of the system at known shares, with no clipping.

        Parameters
        ----------
        shares : DataFrame or array
            States × arms, control first. A frame's rows are matched by label. Each arm is divided
            by its total, so counts and rounded shares serve. A design that has no arms takes b.
        targets : optional
            As in `CLP.fit`.

        Returns
        -------
        DataFrame
            A row for each target, and columns ``lower`` and ``upper``.
        """
        shares = used_part(shares)
        design = self._for_table(shares)
        structure = design._structure
        b = read_shares(structure, shares)
        objectives = design._objectives(targets)
        if message := formulas.refutation(structure, b):
            warn(message)
        table = np.empty((len(objectives), 2))
        for i, (name, objective) in enumerate(objectives.items()):
            for j, side in enumerate(SIDES):
                table[i, j], reason = sharp.end_at(structure, objective, side, b)
                if reason:
                    warn(sharp.unidentified_note(name, side, table[i, j], reason))
        return pd.DataFrame(sharp.tidy(table), list(objectives), list(SIDES))

    def closed_form(self, target: Target | str) -> formulas.ClosedForm:
        """The bounds on a target as a maximum and a minimum of formulas in the shares.

        Examples
        --------
        >>> from clpmodels import designs
        >>> designs.frechet_hoeffding().closed_form("harmed").upper
        ('P(0|1)', 'P(1|0)')
        """
        (objective,) = self._objectives(target).values()
        return formulas.closed_form(self._structure, objective)

    def __repr__(self) -> str:
        s = self._structure
        lines = [
            f"Design: {s.title}, {len(s.rows)} rows x {len(s.types)} types, rank {s.system.rank}"
        ]
        parts = {"States": s.states, "Types": s.columns, "Targets": list(self.targets)}
        for title, labels in parts.items():
            if labels and (title != "States" or s.kind == "shares"):
                lines.append(f"{title}: {listing(labels, 40)}")
        if self._recipe is not None:
            lines.append("Supports that were not stated are taken from the data at the fit.")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    @property
    def _has_targets(self) -> bool:
        """Whether the targets are other than the types' shares."""
        return bool(self._added) or list(self.targets) != [str(name) for name in self.columns]

    @cached_property
    def _wider(self) -> Structure | None:
        """The system with no type forbidden, if there is one within the size limits."""
        try:
            wider = self._unrestricted() if self._unrestricted else None
        except CLPError:
            return None
        return wider if wider and len(wider.types) > len(self._structure.types) else None

    def _offering(self, targets: Mapping[str, Target]) -> "Design":
        """A copy with more targets to choose from."""
        design = object.__new__(Design)
        vars(design).update(vars(self), targets={**self.targets, **targets})
        return design

    def _bound_to(self, seen: Seen) -> "Design":
        """The design that a preset becomes for these data."""
        if self._recipe is None:
            return self
        return self._recipe(seen).with_targets(self._added) if self._added else self._recipe(seen)

    def _for_table(self, shares: Any) -> "Design":
        """A preset takes its supports from the labels of a table."""
        if self._recipe is None or not isinstance(shares, pd.DataFrame):
            return self
        if self._structure.kind == "means":
            return self._bound_to(Seen(shares.size))
        return self._bound_to(Seen.from_states(shares.index, shares.shape[1], self._structure))

    def _on_signals(self) -> "Design":
        """The design as `CLP.from_signals` uses it."""
        design = assemble(self._structure.on_signals(), None)
        design.targets = dict(self.targets)
        if awaits_quantiles(self._structure):
            design._recipe = self._recipe
        design._wider = self._wider and self._wider.on_signals()
        if self._structure.M is not None:
            # The rows do not hold the denominators, which leaves the joint shares.
            design.targets = {
                name: Resolved(objective.joint(), self._structure.types)
                for name, objective in self._objectives(None).items()
            }
            note = "The signals do not hold the source shares, so the targets are joint shares."
            design._structure = replace(design._structure, notes=(*self._structure.notes, note))
        return design

    def _named(self, targets: Targets) -> dict[str, Target]:
        own = self.targets if targets is None else {**self._on_request, **self.targets}
        return choose_targets(targets, own)

    def _rebuilt(self, target: Target) -> Target:
        """A preset's target that was taken before the data set its bins, as it is now."""
        if target._origin and target._origin[2] != self._structure.edges:
            own = self.targets.get(target._origin[1])
            if own and own._origin and own._origin[:2] == target._origin[:2]:
                return own
        return target

    def _require_edges(self, name: str, target: Target, objective: Objective) -> None:
        """Refuse a target that depends on quantiles which no data have given."""
        depends = target._takes_values or getattr(target, "edges", None) is not None
        if target._origin and self._recipe:
            # Any other edges show whether a preset's own target depends on them.
            seen = Seen(self._structure.n_arms, np.arange(1.0, 1000.0) ** 2)
            other = self._recipe(seen)
            twin = resolve(name, other._rebuilt(target), other._structure, None)
            depends = not np.array_equal(
                [twin.lower, twin.upper], [objective.lower, objective.upper]
            )
        if depends:
            raise CLPError(
                f"Target {name!r} depends on the edges of the bins, and without rows of data there "
                "are no quantiles. Give the edges in bins=, or use the design of a model, "
                "model.design."
            )

    def _objectives(
        self, targets: Targets, data: Callable[[], pd.DataFrame] | None = None
    ) -> dict[str, Objective]:
        structure, objectives = self._structure, {}
        for name, given in self._named(targets).items():
            target = self._rebuilt(given)
            objectives[name] = resolve(name, target, structure, self._wider, data)
            if awaits_quantiles(structure) and binned.hides_values(structure):
                self._require_edges(name, target, objectives[name])
        return objectives

    def _resolved_targets(self) -> dict[str, Target]:
        """The design's own targets without their functions. Varying ones cannot be resolved."""
        if not self._has_targets:
            return {}
        structure = self._structure
        resolved: dict[str, Target] = {}
        for name, given in self.targets.items():
            target = self._rebuilt(given)
            if not target._varying:
                fixed = Resolved(resolve(name, target, structure, self._wider), structure.types)
                fixed._origin, fixed.edges = target._origin, getattr(target, "edges", None)
                if target._takes_values and binned.hides_values(structure):
                    fixed.edges = structure.edges
                resolved[name] = fixed
        return resolved

    def __getstate__(self) -> dict[str, Any]:
        targets = self._resolved_targets()
        state = {n: getattr(self, n) for n in ("_structure", "_wider", "_recipe", "_stayers")}
        state["_added"] = {name: targets[name] for name in self._added if name in targets}
        return state | ({"targets": targets} if targets else {})

    def __deepcopy__(self, memo: dict[int, Any]) -> "Design":
        return self._offering({})


def assemble(
    structure: Structure,
    targets: Mapping[str, Target] | None,
    unrestricted: Callable[[], Structure] | None = None,
) -> Design:
    """A design from its parts. `unrestricted` builds the system with no type forbidden."""
    design = object.__new__(Design)
    design._structure, design._unrestricted = structure, unrestricted
    if targets:
        design.targets = dict(targets)
        if structure.edges:
            for name, target in targets.items():
                target._origin = (structure.title, name, structure.edges)
    return design


def adaptive(recipe: Callable[[Seen], Design], n_arms: int = 2) -> Design:
    """A preset that is binary until data show it their supports. `recipe` must pickle."""
    design = recipe(Seen(n_arms))
    design._recipe = recipe
    return design


def _labels(what: str, given: Sequence[Any] | None, count: int) -> tuple[Any, ...]:
    labels = tuple(range(count)) if given is None else plain(list(given))
    if len(labels) != count or len(set(labels)) != count:
        raise CLPError(f"{what} must be {count} distinct labels, but it is {listing(labels)}.")
    return labels
