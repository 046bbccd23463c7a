"""A causal graph's text as a design, whose types are the response functions of its nodes.

The program is linear if the nodes split in two sides, as in Sachs, Jonzon, Sjölander and Gabriel
(2023): the right side shares one confounder, has none in common with the left, and sends no edge to
it; and the left is observed.
"""

import keyword
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import plain
from clpmodels.outcomes.states import States
from clpmodels.problem.nodes import Nodes, Worlds
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import check_size, count_tuples, from_paths, product

_ARROW = re.compile(r"(<->|->|<-)")
# The parts of DAGitty's text. A setting, such as a node's position, says nothing of the model.
_WRAPPED = re.compile(r"\s*(\w*)\s*(?:\w+\s*)?\{(.*)\}\s*", re.DOTALL)
_SETTING = re.compile(r'\w+\s*=\s*(?:"[^"]*"|[\w.+-]+)')
_TOKEN = re.compile(r'<->|->|<-|\[[^\]]*\]|\{[\w\s,;"]*\}|"[^"]*"|\w+|[^\s,;]')
_NAME = re.compile(r'"([^"]*)"|(\w+)')


def of_graph(text: str, unobserved: Any, states: Mapping[str, Sequence[Any]] | None) -> Problem:
    """The problem of `Design.from_dag`."""
    if not isinstance(states, Mapping | None):
        raise CLPError("states= maps a node to its values, as in {'Y': [0, 1, 2]}.")
    nodes, edges = _read_graph(text, unobserved, states or {})
    values = dict(zip(nodes.names, nodes.values, strict=True))
    parents = dict(zip(nodes.names, nodes.parents, strict=True))
    inputs = {n: math.prod(len(values[p]) for p in parents[n]) for n in nodes.right}
    counts = {node: count_tuples(len(values[node]), inputs[node]) for node in nodes.right}
    seen = nodes.shown
    worst = max(counts, key=counts.__getitem__)
    check_size(
        math.prod(counts.values()),
        min(math.prod(len(values[node]) for node in (*nodes.left, *seen)), 10**15),
        cause=f"The node {worst!r} has the most response functions. Give it or its parents fewer "
        "states, or remove edges. A baseline variable belongs among the formula's covariates.",
    )
    types = product([product([values[node]] * inputs[node]) for node in nodes.right])
    world = Worlds(nodes, types)
    shown = np.stack([np.array(values[n], dtype=object)[world.codes(n, {})] for n in seen], -1)
    path = {t: [_label(state) for state in shown[:, j]] for j, t in enumerate(types)}
    arms = [_label(arm) for arm in product([values[node] for node in nodes.left])]
    structure = from_paths(
        types,
        [[_label(state) for state in product([values[node] for node in seen])]] * len(arms),
        path.__getitem__,
        lambda t: " ".join(
            f"{node}({','.join(map(str, f))})" for node, f in zip(nodes.right, t, strict=True)
        ),
        outcome=States(("outcome",), variables=nodes),
        title="Graph",
        arms=tuple(arms) if nodes.left else (),
        assumptions=(f"the graph {edges} holds at every x",),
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


def _read_graph(text: str, unobserved: Any, valued: Mapping[str, Any]) -> tuple[Nodes, str]:
    """A graph's nodes, and its edges as text. No node that is `valued` is a mere confounder."""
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
    found = Nodes(
        names=tuple(nodes),
        parents=tuple(tuple(p for p in nodes if p in parents[node]) for node in nodes),
        values=tuple(_values(node, valued.get(node, (0, 1))) for node in nodes),
        left=tuple(left),
        hidden=tuple(node for node in right if node in hidden),
    )
    return found, ", ".join([*edges, *(name for name in parents if not name.isidentifier())])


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
        f"The graph gives a polynomial program, not a linear one: {cause}. With {', '.join(edges)} "
        f"added and {common} unobserved, the graph assumes less, so any bounds from it still hold."
    )


def unwrap(text: str) -> tuple[str, list[str]]:
    """The edges of a graph as DAGitty exports it, with commas between them, and its latent nodes.

    Text in any other form is returned as it is.

    >>> unwrap('dag { bb="0,0,1,1" A [latent,pos="1,2"] A -> { D Y } D -> Y }')
    ('A -> D, A -> Y, D -> Y', ['A'])
    """
    if not (wrapped := _WRAPPED.fullmatch(text)):
        return text, []
    if wrapped[1].casefold() not in ("", "dag", "digraph"):
        raise CLPError(
            f"DAGitty's {wrapped[1]!r} stands for a class of graphs. Give one 'dag', with a "
            "direction for each edge."
        )
    edges: list[str] = []
    latent: list[str] = []
    nodes: list[str] = []
    arrow = None
    for token in _TOKEN.findall(_SETTING.sub(" ", wrapped[2])):
        names = [quoted or word for quoted, word in _NAME.findall(token)]
        if _ARROW.fullmatch(token) and nodes and not arrow:
            arrow = token
        elif token.startswith("[") and not arrow:
            if "selected" in names:
                raise CLPError(
                    f"The node {''.join(nodes[-1:])!r} is marked as selected, but a graph here "
                    "describes everyone. Remove the mark, or use a design for attrition."
                )
            latent += nodes if {"latent", "unobserved"} & set(names) else []
        elif names and not token.startswith("["):
            edges += [f"{a} {arrow} {b}" for a in nodes for b in names if arrow]
            nodes, arrow = names, None
        else:
            raise _unreadable(token)
    if arrow:
        raise _unreadable(arrow)
    return ", ".join(edges), latent


def _unreadable(token: str) -> CLPError:
    return CLPError(
        f"Cannot read {token[:60]!r} in DAGitty's text. Write each edge as 'A -> B' or 'A <-> B', "
        "with no edges inside inner braces."
    )
