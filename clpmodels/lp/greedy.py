"""Greedy flows from sources to sinks, which prove a dual optimal for many rows at little cost."""

from collections import defaultdict

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks
from clpmodels.lp.network import FLOW_TOLERANCE, Network

#: A detour is tried between nodes at which this many rows are left short, and at most so many are.
FEWEST_SHORT, MOST_DETOURS = 128, 200

Arc = tuple[int, int]


def amounts(network: Network, supply: Floats) -> tuple[Floats, Bools]:
    """What each node sends or receives (r + 1, n), and the rows in which none of it is negative."""
    if network.sources is None:
        return supply, np.zeros(supply.shape[1], dtype=bool)
    unsigned = supply * network.sources[:, None]
    return unsigned, unsigned.min(axis=0) >= -FLOW_TOLERANCE


def routed(network: Network, tight: Bools, amounts: Floats, rows: Ints) -> Bools:
    """Whether a greedy flow on the tight arcs (m,) clears each of some rows' non-negative amounts.

    Such a flow proves optimal the dual whose tight arcs they are. The converse holds where the
    nodes' sets of neighbours are nested, as under most restrictions and targets.
    """
    cleared = np.zeros(len(rows), dtype=bool)
    arcs, twins = _merged(network.tail[tight], network.head[tight])
    for part in chunks(len(rows), len(amounts), 2**18):
        left = amounts.take(rows[part], axis=1)
        for twin, node in twins:
            left[node] += left[twin]
            left[twin] = 0.0
        nodes, flows = (
            list(left),
            dict(zip(arcs, np.empty((len(arcs), left.shape[1])), strict=True)),
        )
        for (source, sink), flow in flows.items():
            np.minimum(nodes[source], nodes[sink], out=flow)
            nodes[source] -= flow
            nodes[sink] -= flow
        done = left.max(axis=0) <= FLOW_TOLERANCE
        if np.count_nonzero(~done) >= FEWEST_SHORT:
            _take_detours(left, flows)
            done = left.max(axis=0) <= FLOW_TOLERANCE
        cleared[part] = done
    return cleared


def _merged(tail: Ints, head: Ints) -> tuple[list[Arc], list[Arc]]:
    """The arcs in their order of service, once nodes with the same neighbours are one.

    Also gives each node that is left out, with the one that stands for it.
    """
    near = np.zeros(64, dtype=np.int64)
    np.bitwise_or.at(near, np.append(tail, head), 1 << np.append(head, tail))
    first: dict[int, int] = {}
    leader = np.array([first.setdefault(n, v) if n else v for v, n in enumerate(near.tolist())])
    kept = (leader[tail] == tail) & (leader[head] == head)
    tail, head = tail[kept], head[kept]
    order = _scarce_first(tail, head)
    twins = [(twin, node) for twin, node in enumerate(leader.tolist()) if twin != node]
    return list(zip(tail[order].tolist(), head[order].tolist(), strict=True)), twins


def _take_detours(left: Floats, flows: dict[Arc, np.ndarray]) -> None:
    """Let a source with supply left take over from another, which then serves a sink in want."""
    short = np.count_nonzero(left > FLOW_TOLERANCE, axis=1) >= FEWEST_SHORT
    senders: dict[int, list[int]] = defaultdict(list)
    wanting: dict[int, list[int]] = defaultdict(list)
    for source, sink in flows:
        senders[sink].append(source)
        wanting[source] += [sink] * bool(short[sink])
    paths = [
        (source, shared, other, sink)
        for source, shared in flows
        if short[source]
        for other in senders[shared]
        for sink in wanting[other]
        if other != source and sink != shared
    ]
    for source, shared, other, sink in paths[:MOST_DETOURS]:
        moved = np.minimum(np.minimum(left[source], left[sink]), flows[other, shared])
        left[source] -= moved
        left[sink] -= moved
        flows[source, shared] += moved
        flows[other, shared] -= moved
        flows[other, sink] += moved


def _scarce_first(tail: Ints, head: Ints) -> Ints:
    """An order of the arcs in which the nodes with the fewest arcs are served first."""
    degree = np.bincount(np.append(tail, head))
    place = degree * len(degree) + np.arange(len(degree))
    return np.lexsort(np.sort([place[tail], place[head]], axis=0)[::-1])
