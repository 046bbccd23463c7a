"""Block expansion: splitting a design's states, and the types and targets with them."""

import copy
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import plain
from clpmodels.outcomes.functions import whole_type
from clpmodels.outcomes.states import States
from clpmodels.problem.objective import Reader, Resolved
from clpmodels.problem.problem import Problem, of_types
from clpmodels.problem.structure import Structure, check_size, differenced
from clpmodels.problem.target import Cells, Target

Parts = dict[Any, tuple[Any, ...]]


def refined(
    problem: Problem, splits: Mapping[Any, Sequence[Any]], stayers: Collection[Any] | None
) -> Problem:
    """The problem with finer states, as `Design.refine` describes it."""
    old = problem.structure
    if old.senses or problem.fault:
        raise CLPError("A restricted design cannot be refined. Refine it first, then restrict it.")
    _check_refinable(old)
    parts = _read_parts(old.states, splits)
    kept = problem.stayers if stayers is None else frozenset(stayers)
    states = [part for state in old.states for part in parts[state]]
    new = of_types(_split_types(old.types, parts, kept), states)
    aliases = [(a, s) for a, s in old.outcome.aliases if s not in splits and a not in states]
    outcome = States(aliases=tuple(aliases))
    assumed = old.assumptions or (
        f"everyone is of one of the design's {len(new.structure.types):,} types",
    )
    if stay := [state for state in splits if state in kept]:
        assumed += (f"one who stays in {listing(stay)} keeps the same finer state",)
    structure = replace(
        new.structure,
        title=f"{old.title}, refined",
        arms=old.arms,
        outcome=outcome,
        assumptions=assumed,
    )
    if old.M is not None:
        structure = differenced(structure, [part for state in old.rows for part in parts[state]])
    own = problem.targets if problem.has_targets else {}
    return Problem(
        structure,
        unrestricted=new.unrestricted if old.M is None else None,
        stayers=frozenset(part for state in kept for part in parts.get(state, ())),
        added={name: _lift(name, target, old, parts) for name, target in own.items()},
    )


def _check_refinable(old: Structure) -> None:
    """Refuse a design whose types are not simply a state for each arm."""
    if old.selection:
        old.selection.require_direction("refine")
    paths = all(isinstance(t, tuple) and set(t) <= set(old.states) for t in old.types)
    paths = paths and all(len(t) == old.n_arms for t in old.types)
    if paths and old.M is None:
        # A binary Balke–Pearl type looks like a pair of states, but is not one.
        paths = all(
            np.array_equal(old.A[[i]].toarray()[0], [t[z] == s for t in old.types])
            for i, (z, s) in enumerate(old.cells)
        ) and len(old.cells) == len(old.rows)
    if not paths or old.outcome.cuts:
        raise CLPError(
            "Only a design whose types are tuples of its states can be refined. Give the "
            "preset finer supports, or list the finer types in Design.from_types."
        )


def _read_parts(states: Sequence[Any], splits: Mapping[Any, Sequence[Any]]) -> Parts:
    """The finer states of every state, split or not."""
    parts: Parts = {state: (state,) for state in states}
    for state, finer in splits.items():
        if state not in parts:
            raise CLPError(f"There is no state {state!r} to refine: choose from {listing(states)}.")
        if isinstance(finer, str) or len(finer) == 0:
            raise CLPError(f"State {state!r} needs a list of one or more finer states.")
        parts[state] = plain(list(finer))
    every = [part for finer in parts.values() for part in finer]
    if len(set(every)) < len(every):
        raise CLPError("A finer state is named twice, or as an existing state. Use new names.")
    return parts


def _split_types(
    types: Sequence[tuple[Any, ...]], parts: Parts, stayers: Collection[Any]
) -> list[tuple[Any, ...]]:
    """Each type as all its finer types. In a state of `stayers`, a type keeps one finer state."""
    choices = []
    for type_ in types:
        slots = [(s, None if s in stayers else arm) for arm, s in enumerate(type_)]
        choices.append((slots, list(dict.fromkeys(slots))))
    check_size(sum(math.prod(len(parts[s]) for s, _ in free) for _, free in choices))
    return [
        tuple(picked[free.index(slot)] for slot in slots)
        for slots, free in choices
        for picked in itertools.product(*(parts[s] for s, _ in free))
    ]


def _lift(name: str, target: Target, coarse: Structure, parts: Parts) -> Target:
    """A target of the coarse design, in which each finer type has its coarse type's coefficient."""
    if target._varying or isinstance(target, Resolved):
        raise CLPError(
            f"Target {name!r} is tied to the coarse types. Refine a freshly made design, and add "
            "varying targets afterwards."
        )
    parent = {part: state for state, finer in parts.items() for part in finer}

    def finer(spec: Any) -> Any:
        if spec is None:
            return None
        if isinstance(spec, Cells):
            return Cells(tuple((arm, part) for arm, state in spec.cells for part in parts[state]))
        if callable(spec):
            function = whole_type(spec)
            return lambda type_: function(tuple(parent[s] for s in type_))
        q = Reader(name, target, coarse).coefficients(spec, coarse)
        known = dict(zip(coarse.types, q, strict=True))
        return lambda type_: known.get(tuple(parent[s] for s in type_), 0.0)

    lifted = copy.copy(target)
    lifted._origin = None
    lifted._lower, lifted._per = finer(target._lower), finer(target._per)
    lifted._upper = lifted._lower if target._upper is target._lower else finer(target._upper)
    return lifted
