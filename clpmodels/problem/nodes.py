"""A graph's nodes: the columns that make up a state, and their values under interventions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Ints
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import locate
from clpmodels.outcomes.kind import Variables
from clpmodels.outcomes.saved import saved_as
from clpmodels.sample.columns import is_categorical, is_ordered
from clpmodels.sample.read import Sample
from clpmodels.sample.states import coded, joint


@saved_as("graph")
@dataclass(frozen=True)
class Nodes(Variables):
    """The nodes that take values, in causal order, with the `parents` and the `values` of each.

    Those on the `left` come first and make the arm. The others make the state, unless `hidden`.
    """

    names: tuple[str, ...] = ()
    parents: tuple[tuple[str, ...], ...] = ()
    values: tuple[tuple[Any, ...], ...] = ()
    left: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()

    @property
    def right(self) -> tuple[str, ...]:
        return self.names[len(self.left) :]

    @property
    def shown(self) -> list[str]:
        return [name for name in self.right if name not in self.hidden]

    def arranged(self, sample: Sample, arms: Any) -> Sample:
        """Columns go to the nodes of their names, and the others to the rest in causal order."""
        roles = [column for column in (sample.instrument, sample.treatment) if column is not None]
        given, nodes = [*roles, *sample.parts], [*self.left, *self.shown]
        if len(given) != len(nodes):
            role = f", treatment={nodes[0]!r}" if self.left else " and no treatment="
            raise CLPError(
                f"The graph's observed nodes are {listing(nodes)}, but the model names "
                f"{listing(column.name for column in given)}. Give a column for each, as in "
                f"'{' + '.join(nodes[bool(self.left) :])} ~ 1'{role}, or add to unobserved=."
            )
        found: dict[str, pd.Series] = {}
        unnamed = []
        for column, i in zip(given, locate([column.name for column in given], nodes), strict=True):
            if i < 0 or nodes[i] in found:
                unnamed.append(column)
            else:
                found[nodes[i]] = column
        guessed = dict(zip([node for node in nodes if node not in found], unnamed, strict=True))
        pairs = ", ".join(f"{node} is {column.name!r}" for node, column in guessed.items())
        notes = [f"Columns are matched to nodes by their order: {pairs}."] if pairs else []
        if sum(any(column is part for part in sample.parts) for column in unnamed) > 1:
            notes[0] += " If that is wrong, name the nodes as the columns."
            warn(notes[0])
        for node, column in (found | guessed).items():
            values = self.values[self.names.index(node)]
            if self.left == (node,) and _ordered_by_arms(column, values, arms):
                found[node] = column
                continue
            remedy = f"Recode it, or give the graph states={{{node!r}: [...]}}."
            found[node], note = coded(column, values, remedy)
            notes += [note] if note else []
        arm, state = ([found[node] for node in side] for side in (self.left, self.shown))
        return replace(
            sample,
            outcome=joint(state).rename(" + ".join(str(part.name) for part in state)),
            treatment=joint(arm).rename(", ".join(str(part.name) for part in arm)) if arm else None,
            instrument=None,
            notes=(*sample.notes, *notes),
        )

    def arranged_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Levels of the rows or the columns that are named as the nodes go in the nodes' order."""
        for axis, nodes in enumerate((self.shown, self.left)):
            where = locate(nodes, table.axes[axis].names)
            if len(where) == table.axes[axis].nlevels > 1 and -1 not in where:
                table = table.reorder_levels(where, axis=axis)
        return table


def _ordered_by_arms(column: pd.Series, values: tuple[Any, ...], arms: Any) -> bool:
    """Whether it is for arms= to say which of the column's labels is which value of its node."""
    if -1 in locate(column.unique(), values):
        return is_categorical(column) and (arms is not None or not is_ordered(column))
    if isinstance(arms, Iterable) and locate(arms, values) != list(range(len(values))):
        raise CLPError(
            f"The graph already orders the values of {column.name!r}: {listing(values)}. Leave "
            "arms= out, as a query names the values that it compares."
        )
    return False


class Worlds:
    """What each node is, for each arm and type, under any interventions."""

    def __init__(self, nodes: Nodes, types: Sequence[Any]) -> None:
        self.values = dict(zip(nodes.names, nodes.values, strict=True))
        self._parents = dict(zip(nodes.names, nodes.parents, strict=True))
        sizes = [len(self.values[node]) for node in nodes.left]
        self.shape = (math.prod(sizes), len(types))
        arms = np.indices(sizes).reshape(len(sizes), self.shape[0], 1)
        self._natural = dict(zip(nodes.left, arms, strict=True))
        self._responses = {}
        for i, node in enumerate(nodes.right):
            code = {value: j for j, value in enumerate(self.values[node])}
            self._responses[node] = np.array([[code[value] for value in t[i]] for t in types])

    def codes(self, node: str, do: Mapping[str, Ints]) -> Ints:
        """The (arms, types) positions of a node's value, when the nodes in `do` are set."""
        if node in do:
            return do[node]
        if node in self._natural:
            if set_ := [cause for cause in self._ancestors(node) if cause in do]:
                raise CLPError(
                    f"The query is not linear in this graph: it sets {set_[0]}, and needs the "
                    f"response of {node}, which shares no confounder with the nodes that follow. "
                    f"Set {node} too, or add an edge to it from their confounder."
                )
            return np.broadcast_to(self._natural[node], self.shape)
        place = np.zeros(self.shape, dtype=np.intp)
        for parent in self._parents[node]:
            place = place * len(self.values[parent]) + self.codes(parent, do)
        return self._responses[node][np.arange(self.shape[1]), place]

    def _ancestors(self, node: str) -> list[str]:
        return [a for parent in self._parents[node] for a in (parent, *self._ancestors(parent))]
