"""A finished system with its targets: what the data have made of a design."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric, plain
from clpmodels.lp.arrays import as_sparse
from clpmodels.outcomes.states import States
from clpmodels.problem.objective import Objective, Objectives, Resolved, resolve
from clpmodels.problem.selection import Selection, directed, in_halves, signs_at
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.structure import Structure, check_size, from_paths, product
from clpmodels.problem.target import Target, Targets, choose_targets


@dataclass(frozen=True, eq=False)
class Problem:
    """A `Structure`, and the targets that it offers.

    Attributes
    ----------
    own, added
        The targets of a preset, and those of the user, which outlive a preset's rebuilding.
    unrestricted
        The system with no type forbidden, or a function that builds it.
    stayers
        The states in which a type that stays also keeps its finer state.
    on_request
        Targets that are given only when they are asked for by name.
    recut
        While the edges of the bins only stand in for quantiles: the problem at other edges.
    fault
        Why a preset's stand-in cannot take a restriction, and so must give no bounds.
    """

    structure: Structure
    own: Mapping[str, Target] = field(default_factory=dict)
    unrestricted: Structure | Callable[[], Structure] | None = None
    stayers: frozenset[Any] = frozenset()
    added: Mapping[str, Target] = field(default_factory=dict)
    on_request: Mapping[str, Target] = field(default_factory=dict)
    recut: Callable[[], "Problem"] | None = None
    fault: str | None = None

    @cached_property
    def targets(self) -> dict[str, Target]:
        """The default targets. If none were given, they are the types' shares."""
        structure = self.structure
        if not (self.own or self.added):
            pairs = zip(structure.columns, structure.types, strict=True)
            return {str(name): Target({type_: 1.0}) for name, type_ in pairs}
        return {**self.own, **self.added}

    @property
    def has_targets(self) -> bool:
        """Whether the targets are other than the types' shares."""
        return bool(self.added) or list(self.targets) != list(map(str, self.structure.columns))

    @cached_property
    def wider(self) -> Structure | None:
        """The system with no type forbidden, if there is one within the size limits."""
        try:
            wider = self.unrestricted() if callable(self.unrestricted) else self.unrestricted
        except CLPError:
            return None
        return wider if wider and len(wider.types) > len(self.structure.types) else None

    def with_targets(self, targets: Mapping[str, Target]) -> "Problem":
        own = self.targets if self.has_targets else {}
        return replace(self, own=own, added={**self.added, **targets}) if targets else self

    def named(
        self, targets: Targets, also: Mapping[str, Target] | None = None
    ) -> dict[str, Target]:
        """The targets that a user asks for. Those of `also` may be named too."""
        if targets is None:
            return choose_targets(None, self.targets)
        return choose_targets(targets, {**self.on_request, **self.targets, **(also or {})})

    def objectives(
        self, targets: Targets, data: Callable[[], pd.DataFrame] | None = None
    ) -> Objectives:
        if self.fault:
            raise CLPError(self.fault)
        structure, objectives = self.structure, {}
        for name, given in self.named(targets).items():
            target = self._current(given)
            is_function = target._takes_values or (target._origin and callable(target._lower))
            if is_function and structure.selection and in_halves(structure.types):
                raise CLPError(
                    f"Target {name!r} is a function, but with more than two arms lee keeps no "
                    "joint outcomes. Choose two arms with subset=, or transform the outcome."
                )
            if structure.unlimited and target._takes_values:
                raise CLPError(
                    f"Target {name!r} is a function of the outcomes, which cannot be bounded up "
                    "to an infinite limit. Give finite limits=, or use the design's own targets."
                )
            objectives[name] = resolve(name, target, structure, self.wider, data)
            if self.recut and structure.outcome.hides_values:
                self._require_edges(name, target, objectives[name], self.recut)
        return objectives

    def settled(self, objectives: Objectives, b: Floats) -> tuple["Problem", Objectives]:
        """The problem and its objectives in the direction of selection that the (K,) shares show.

        They are unchanged unless that direction is open.
        """
        if not (selection := self.structure.selection) or not selection.open:
            return self, objectives
        both = replace(self.structure, selection=None)
        structure, keep = directed(both, Selection(selection.rule, signs_at(both, b), both=both))

        def carried(targets: Mapping[str, Target]) -> dict[str, Target]:
            return {
                name: Resolved(target.objective.narrowed(structure, keep), structure.types)
                if isinstance(target, Resolved)
                else target
                for name, target in targets.items()
            }

        own, added, asked = map(carried, (self.own, self.added, self.on_request))
        problem = replace(
            self, structure=structure, unrestricted=both, own=own, added=added, on_request=asked
        )
        return problem, {name: o.narrowed(structure, keep) for name, o in objectives.items()}

    def on_signals(self) -> "Problem":
        """The problem as `CLP.from_signals` uses it."""
        if self.structure.outcome.observational:
            raise CLPError(
                f"The {self.structure.title} design needs each row's arm and outcome, which "
                "signals do not show. Use CLP.from_formula."
            )
        structure, own = self.structure.on_signals(), self.targets
        if not self.structure.direct:
            # The rows do not hold the denominators, which leaves the joint shares.
            own = {
                n: Resolved(o.joint(), structure.types) for n, o in self.objectives(None).items()
            }
            note = "The signals do not hold the denominators, so the targets are joint shares."
            structure = replace(structure, notes=(*structure.notes, note))
        wider = self.wider and self.wider.on_signals()
        return Problem(structure, own, wider, recut=self.recut, fault=self.fault)

    def resolved(self, targets: Mapping[str, Target]) -> dict[str, Resolved]:
        """Targets without their functions. Varying ones cannot be resolved."""
        structure, resolved = self.structure, {}
        for name, given in targets.items():
            if not (target := self._current(given))._varying:
                objective = resolve(name, target, structure, self.wider)
                resolved[name] = fixed = Resolved(objective, structure.types)
                fixed._origin = target._origin
                fixed._cuts = structure.hidden_cuts if target._takes_values else target._cuts
        return resolved

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.resolved(self.targets) if self.has_targets else {}
        added = {name: own[name] for name in self.added if name in own}
        requested = self.resolved(self.on_request)
        return Problem, (
            self.structure,
            own,
            self.wider,
            self.stayers,
            added,
            requested,
            self.recut,
            self.fault,
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return replace(self, own=self.targets if self.has_targets else {})

    def _suits(self, target: Target) -> bool:
        """False for a preset's target that was made for other values of the outcome."""
        if target._origin is None:
            return True
        _, _, scale, states = target._origin
        return scale == self.structure.scale and states.issuperset(self.structure.states)

    def _current(self, target: Target) -> Target:
        """A preset's target that was taken before it saw these data, as the preset has it now."""
        if target._origin is None or self._suits(target):
            return target
        title, name, _, _ = target._origin
        own = {**self.on_request, **self.own}.get(name) if title == self.structure.title else None
        if own is None or not self._suits(own) or own is self.added.get(name):
            raise CLPError(
                f"The target {name!r} was taken from a {title} design that was made for other "
                f"values of the outcome. Name one of this design's own, {listing(self.targets)}, "
                "or state it as a Target."
            )
        return own

    def _require_edges(
        self, name: str, target: Target, objective: Objective, recut: Callable[[], "Problem"]
    ) -> None:
        """Refuse a target that depends on quantiles which no data have given."""
        depends = target._takes_values or target._cuts is not None
        if target._origin:
            other = recut()
            twin = resolve(name, other._current(target), other.structure, None)
            own = [objective.lower, objective.upper]
            depends = not np.array_equal([twin.lower, twin.upper], own)
        if depends:
            raise CLPError(
                f"Target {name!r} depends on the edges of the bins, and without rows of data there "
                "are no quantiles. Give the edges in bins=, or use the design of a model, "
                "model.design."
            )


def of_matrix(A: ArrayLike, rows: Sequence[Any] | None, columns: Sequence[Any] | None) -> Problem:
    """The problem of `Design(A)`."""
    if isinstance(A, pd.DataFrame):
        rows = list(A.index) if rows is None else rows
        columns = list(A.columns) if columns is None else columns
    matrix = as_sparse(A, "A") if sparse.issparse(A) else as_numbers(A, "A")
    if matrix.ndim != 2 or not abs(matrix).sum():
        raise CLPError("A must be a matrix of rows × types, with an entry that is not zero.")
    check_size(matrix.shape[1], matrix.shape[0])
    cells = _labels("rows", rows, matrix.shape[0])
    types = _labels("columns", columns, matrix.shape[1])
    structure = Structure(matrix, cells, types, types)
    arms: Any = [r[0] if isinstance(r, tuple) and len(r) == 2 else None for r in cells]
    if is_numeric(arms) and arms[0] == 0 and set(np.diff(arms)) <= {0, 1}:
        whole = all(np.allclose(np.equal(arms, z) @ structure.A, 1) for z in set(arms))
        structure = replace(structure, cells=cells, outcome=States(), complete=whole)
    return Problem(structure)


def of_types(types: Iterable[Sequence[Any]], states: Sequence[Any] | None) -> Problem:
    """The problem of `Design.from_types`."""
    listed = [plain(type_) for type_ in types]
    if not all(isinstance(t, tuple) for t in listed) or len({len(t) for t in listed}) != 1:
        raise CLPError("Give one or more types, each a tuple with one state for each arm.")
    _labels("types", listed, len(listed))
    if states is None:
        states = list(dict.fromkeys(state for type_ in listed for state in type_))
        states = sorted(states) if is_numeric(states) else states
    by_arm = [_labels("states", states, len(states))] * len(listed[0])
    return Problem(from_paths(listed, by_arm), {}, lambda: from_paths(product(by_arm), by_arm))


def _labels(what: str, given: Sequence[Any] | None, count: int) -> tuple[Any, ...]:
    labels = tuple(range(count)) if given is None else plain(list(given))
    if len(labels) != count or len(set(labels)) != count:
        raise CLPError(f"{what} must be {count} distinct labels, but it is {listing(labels)}.")
    return labels
