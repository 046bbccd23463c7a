"""A graph's text as nodes in causal order, split into the two sides that make it linear.

The condition is that of Sachs, Jonzon, Sjölander and Gabriel (2023): the right side shares one
confounder, has none in common with the left, and sends no edge to it; and the left is observed.
"""

import keyword
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from clpmodels.exceptions import CLPError, listing
from clpmodels.problem.graph.dagitty import unwrap

_NOT_LINEAR = "The graph gives a polynomial program, not a linear one:"
_ARROW = re.compile(r"(<->|->|<-)")


@dataclass(frozen=True)
class Graph:
    """The nodes that take values, in causal order, with their parents. Confounders are left out."""

    parents: dict[str, tuple[str, ...]]
    left: tuple[str, ...]
    right: tuple[str, ...]
    hidden: tuple[str, ...]
    text: str


def read_graph(text: str, unobserved: Any, valued: Collection[str]) -> Graph:
    """The graph of `Design.from_dag`. No node that is `valued` is a mere confounder."""
    text, marked = unwrap(text) if isinstance(text, str) else (text, [])
    parents = _edges(text)
    hidden = _names(["U"] * ("U" in parents) if unobserved is None else unobserved)
    hidden += [name for name in marked if name in parents and name not in hidden]
    for argument, names in (("unobserved=", hidden), ("states=", valued)):
        if unknown := [name for name in names if name not in parents]:
            raise CLPError(
                f"{argument} names the unknown node {unknown[0]!r}. The graph's nodes are "
                f"{listing(name for name in parents if name.isidentifier())}."
            )
    hidden += [name for name in parents if not name.isidentifier()]
    order = _causal_order(parents)
    children = {node: [other for other in order if node in parents[other]] for node in order}
    confounders: dict[str, list[str]] = {}
    for node in order:
        # An unobserved node with causes has values, unless it alone confounds its children.
        covered = any(set(children[node]) <= set(children[p]) for p in parents[node])
        latent = all(parent in confounders for parent in parents[node]) and not covered
        if node in hidden and latent and (node not in valued or not parents[node]):
            for parent in parents[node]:
                confounders[parent] = [*confounders[parent], *children[node]]
            confounders[node] = children[node]
    nodes = [node for node in order if node not in confounders]
    shared = {u: [node for node in nodes if node in own] for u, own in confounders.items()}
    right = _right_side(nodes, children, shared, hidden)
    if all(node in hidden for node in right):
        raise CLPError(f"Nothing is seen of {listing(right)} or its effects. Check unobserved=.")
    left = [node for node in nodes if node not in right]
    nodes = [*left, *right]
    edges = [f"{p} -> {n}" for n in parents for p in parents[n] if p.isidentifier()]
    return Graph(
        {node: tuple(p for p in nodes if p in parents[node]) for node in nodes},
        tuple(left),
        tuple(right),
        tuple(node for node in right if node in hidden),
        ", ".join([*edges, *(name for name in parents if not name.isidentifier())]),
    )


def _names(given: Any) -> list[Any]:
    if isinstance(given, str):
        return given.replace(",", " ").split()
    return list(given) if isinstance(given, Iterable) else [given]


def _edges(text: str) -> dict[str, list[str]]:
    """Each node's parents, in order of first mention. ``A <-> B`` is a node of that name."""
    if not isinstance(text, str) or not text.strip(" ,;\n"):
        raise CLPError("Write the graph as text, such as 'Z -> D, D -> Y, U -> D, U -> Y'.")
    parents: dict[str, list[str]] = {}
    for chain in filter(str.strip, re.split(r"[,;\n]", text.replace("→", "->"))):
        pieces = [piece.strip() for piece in _ARROW.split(chain)]
        names = pieces[::2]
        if len(names) < 2 or not all(n.isidentifier() and not keyword.iskeyword(n) for n in names):
            raise CLPError(
                f"Cannot read the edge {chain.strip()[:60]!r}. Write each as 'A -> B', with commas "
                "between them. A node's name is one word, and not a keyword of Python."
            )
        for a, arrow, b in zip(names, pieces[1::2], names[1:], strict=False):
            parents |= {name: [] for name in (a, b) if name not in parents}
            both = f"{a} <-> {b}"
            pairs = {"->": [(a, b)], "<-": [(b, a)], "<->": [(both, a), (both, b)]}[arrow]
            for cause, effect in pairs:
                parents.setdefault(cause, [])
                parents[effect] += [cause] * (cause not in parents[effect])
    return parents


def _causal_order(parents: dict[str, list[str]]) -> list[str]:
    """Causes before effects, and otherwise in order of first mention."""
    sorter, mention = TopologicalSorter(parents), {name: i for i, name in enumerate(parents)}
    try:
        sorter.prepare()
    except CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise CLPError(f"The graph has a cycle, {cycle}. Remove one of these edges.") from None
    order: list[str] = []
    ready: list[str] = []
    while sorter.is_active():
        ready = sorted([*ready, *sorter.get_ready()], key=mention.__getitem__)
        order.append(ready.pop(0))
        sorter.done(order[-1])
    return order


def _right_side(
    nodes: list[str],
    children: dict[str, list[str]],
    shared: dict[str, list[str]],
    hidden: list[str],
) -> list[str]:
    """A group of confounded nodes that can be the right side, the largest and latest first."""
    district = {node: frozenset([node]) for node in nodes}
    for own in shared.values():
        joined = frozenset[str]().union(*(district[node] for node in own))
        district |= dict.fromkeys(joined, joined)
    if not nodes:
        raise CLPError("The graph has no observed node. Check unobserved=.")
    faults = []
    for group in sorted(
        dict.fromkeys(district[node] for node in nodes[::-1]), key=len, reverse=True
    ):
        right = [node for node in nodes if node in group]
        widest = max(shared, key=lambda u: len(group.intersection(shared[u])), default="U")
        common = widest if widest.isidentifier() else "U"
        if leaving := [(a, b) for a in right for b in children[a] if b not in group]:
            a, b = leaving[0]
            cause = f"the edge {a} -> {b} leads from a confounded or unobserved node to one that "
            if len(right) > 1 or a in hidden:
                faults.append((f"{cause}shares no confounder with it", common, [a, b]))
        elif len(right) > 1 and (apart := [n for n in right if n not in shared[widest]]):
            other = next(u for u in shared if apart[0] in shared[u] and len(shared[u]) > 1)
            edge = f"{other} -> {apart[0]}" if other.isidentifier() else other
            cause = f"the edge {edge} joins {listing(right)}, but no one confounder causes them all"
            faults.append((cause, common, right))
        elif unseen := [node for node in nodes if node in hidden and node not in group]:
            pair = [unseen[0], *children[unseen[0]][:1]]
            cause = (
                f"in the edge {' -> '.join(pair)}, the unobserved {pair[0]} shares no confounder"
            )
            faults.append((f"{cause} with {listing(right)}", common, [*pair, *right]))
        else:
            return right
    cause, common, needed = faults[0]
    edges = [f"{common} -> {n}" for n in dict.fromkeys(needed) if n not in shared.get(common, [])]
    raise CLPError(
        f"{_NOT_LINEAR} {cause}. With {', '.join(edges)} added and {common} unobserved, the graph "
        "assumes less, so any bounds from it still hold."
    )
