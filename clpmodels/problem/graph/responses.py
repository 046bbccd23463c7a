"""A graph's types: a response function for each node on the right side."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np

from clpmodels._typing import Ints
from clpmodels.exceptions import CLPError
from clpmodels.labels import plain
from clpmodels.outcomes.nodes import Nodes
from clpmodels.problem.graph.edges import read_graph
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import check_size, count_tuples, from_paths, product


def of_graph(text: str, unobserved: Any, states: Mapping[str, Sequence[Any]] | None) -> Problem:
    """The problem of `Design.from_dag`."""
    if not isinstance(states, Mapping | None):
        raise CLPError("states= maps a node to its values, as in {'Y': [0, 1, 2]}.")
    states = states or {}
    graph = read_graph(text, unobserved, list(states))
    values = {node: _values(node, states.get(node, (0, 1))) for node in graph.parents}
    inputs = {n: math.prod(len(values[p]) for p in graph.parents[n]) for n in graph.right}
    counts = {node: count_tuples(len(values[node]), inputs[node]) for node in graph.right}
    seen = [node for node in graph.right if node not in graph.hidden]
    worst = max(counts, key=counts.__getitem__)
    check_size(
        math.prod(counts.values()),
        min(math.prod(len(values[node]) for node in (*graph.left, *seen)), 10**15),
        cause=f"The node {worst!r} has the most response functions. Give it or its parents fewer "
        "states, or remove edges. A baseline variable belongs among the formula's covariates.",
    )
    nodes = Nodes(
        ("outcome",),
        names=tuple(graph.parents),
        parents=tuple(graph.parents.values()),
        values=tuple(values.values()),
        left=graph.left,
        hidden=graph.hidden,
    )
    types = product([product([values[node]] * inputs[node]) for node in graph.right])
    world = Worlds(nodes, types)
    shown = np.stack([np.array(values[n], dtype=object)[world.codes(n, {})] for n in seen], -1)
    path = {t: [_label(state) for state in shown[:, j]] for j, t in enumerate(types)}
    arms = [_label(arm) for arm in product([values[node] for node in graph.left])]
    structure = from_paths(
        types,
        [[_label(state) for state in product([values[node] for node in seen])]] * len(arms),
        path.__getitem__,
        lambda t: " ".join(
            f"{node}({','.join(map(str, f))})" for node, f in zip(graph.right, t, strict=True)
        ),
        outcome=nodes,
        title="Graph",
        arms=tuple(arms) if graph.left else (),
        assumptions=(f"the graph {graph.text} holds at every x",),
    )
    return Problem(structure)


def _label(parts: Any) -> Any:
    return parts[0] if len(parts) == 1 else tuple(parts)


def _values(node: str, given: Any) -> tuple[Any, ...]:
    if isinstance(given, Sized) and not isinstance(given, str | set):
        check_size(len(given), cause=f"The node {node!r} has too many states. Merge some.")
        values = plain(list(given))  # type: ignore[call-overload]
        if len(set(values)) == len(values) > 1 and not any(isinstance(v, tuple) for v in values):
            return tuple(values)
    raise CLPError(f"states[{node!r}] must list two or more different values, such as [0, 1, 2].")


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
        for i, node in enumerate(nodes.names[len(nodes.left) :]):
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
