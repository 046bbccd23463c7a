"""The dual simplex method on a network, for many rows and many objectives in step.

A basis is a spanning tree, and a row of its inverse is the set of nodes on one side of an arc.
Sets are bits and flows are integers, so a pivot is cheap and leaves no rounding behind. The last
axis of every array runs over the programs.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks
from clpmodels.lp.network import FLOW_TOLERANCE, TIGHT, Network, packed, unpacked

#: The programs that pivot together: enough to hide the interpreter, and few enough for the cache.
WORKING = 2000
#: Finished programs idle until they are this share of all, since dropping them costs a copy.
IDLE_SHARE = 0.4
#: Programs that must move to another vertex wait until they are this share of those that pivot.
BLOCKED_SHARE = 0.1
#: Ties are not perturbed, so a program could cycle. It gives up after this many steps per node.
MOST_STEPS = 20
#: A flow's lowest bits hold its position, so that a minimum also says where it is.
_PLACES = 64
_BLOCK_ENTRIES = 15_000


class Trees(NamedTuple):
    """A dual-feasible basis for each of n programs.

    Attributes
    ----------
    inverse : (r, n)
        Each row of B⁻¹ as Σᵥ entry × 2ᵛ. Its entries are all 0 or 1, or all 0 or −1.
    ray : (r, n)
        The positions whose edge of the dual polyhedron is known to be unbounded.
    potential : (r + 1, n)
    tight : (words, n)
        The arcs with no slack, as bits.
    objective : (n,)
        The column of the costs that each program has.
    """

    inverse: Ints
    ray: Bools
    potential: Floats
    tight: Ints
    objective: Ints

    @classmethod
    def of(
        cls, network: Network, costs: Floats, inverse: Floats, y: Floats, objective: Ints
    ) -> "Trees":
        """From the inverses (n, r, r) and duals (n, r) of bases of M."""
        entries = np.rint(inverse * network.sign).astype(np.int64)
        bits = (entries @ (1 << np.arange(network.rank))).T
        potential = np.vstack([(y * network.sign).T, np.zeros(len(y))])
        tight = packed(network.slack(potential, costs[:, objective]) <= TIGHT)
        return cls(bits, np.zeros(bits.shape, dtype=bool), potential, tight, objective)

    def take(self, programs: Ints) -> "Trees":
        return Trees._make(part.take(programs, axis=-1) for part in self)

    def with_rays(self, network: Network) -> "Trees":
        """The same with every ray marked, which spares each program that starts here the search."""
        bounded = network.entering(_nodes(self.inverse).ravel()).any(axis=0)
        return self._replace(ray=~np.reshape(bounded, self.ray.shape))


class Ended(NamedTuple):
    """Where programs stopped. `least` is the lowest flow, and `stuck` marks those that gave up."""

    program: Ints
    trees: Trees
    least: Ints
    stuck: Bools


def pivot(
    network: Network, costs: Floats, starts: Trees, origin: Ints, supply: Floats, row: Ints
) -> Iterator[Ended]:
    """Solve program i from the tree `origin[i]` for the supplies in column `row[i]`.

    As in `simplex.dual_simplex`, a program outside the cone goes on until no bounded edge of its
    basis leads lower. No program's path depends on another. Equal origins should be adjacent.
    """
    state: list[NDArray[Any]] = []
    begun = 0
    while (held := state[0].shape[-1] if state else 0) or begun < len(row):
        new = np.arange(begun, min(begun + WORKING - held, len(row)))
        if len(new):
            flow = _flows(starts, origin[new], supply[:-1].take(row[new], axis=1))
            steps = np.full(len(new), MOST_STEPS * len(supply))
            fresh = [new, steps, flow, *starts.take(origin[new])]
            state, begun = _joined([state, fresh]) if held else fresh, begun + len(new)
        program, steps, flow, *parts = state
        trees = Trees(*parts)
        # With none waiting, a copy saves little until most are idle.
        enough = len(program) * (1 - IDLE_SHARE) if len(program) > WORKING // 8 else 0
        lowest = np.min([(flow[b] * ~trees.ray[b]).min(axis=0) for b in _blocks(flow)], axis=0)
        while True:
            wanting = lowest < -FLOW_TOLERANCE * _PLACES
            active = wanting & (steps > 0)
            if np.count_nonzero(active) <= enough:
                break
            steps -= _step(network, costs, trees, flow, lowest, active)
        done, kept = np.flatnonzero(~active), np.flatnonzero(active)
        least = flow.min(axis=0)[done] // _PLACES
        yield Ended(program[done], trees.take(done), least, wanting[done])
        state = [part.take(kept, axis=-1) for part in state]


def gathered(ended: Iterable[Ended]) -> Trees:
    """The last trees of all programs, in the programs' order."""
    program, *parts = _joined([[batch.program, *batch.trees] for batch in ended])
    return Trees(*parts).take(np.argsort(program))


def joined(groups: list[Trees]) -> Trees:
    return Trees(*_joined([list(trees) for trees in groups]))


def _joined(groups: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
    return [np.concatenate(parts, axis=-1) for parts in zip(*groups, strict=True)]


def _blocks(flow: Ints) -> Iterator[slice]:
    """A few positions at a time: larger working arrays would miss the cache, and fault pages."""
    return chunks(len(flow), flow.shape[1], _BLOCK_ENTRIES)


def _nodes(inverse: Ints) -> Ints:
    """The set on the tail's side of each basic arc. Negative rows give the root's side."""
    return inverse + (inverse >> 63)


def _flows(starts: Trees, origin: Ints, supply: Floats) -> Ints:
    """B⁻¹ times the supplies (r, n), with each entry's position in its lowest bits."""
    rank, flow = len(supply), np.empty(supply.shape[::-1])
    edges = [0, *(np.flatnonzero(np.diff(origin)) + 1).tolist(), len(origin)]
    rows = starts.inverse.T[origin[edges[:-1]]]
    members = unpacked(np.abs(rows).reshape(1, -1), rank).T.reshape(-1, rank, rank)
    for inverse, (start, stop) in zip(members, pairwise(edges), strict=True):
        np.dot(supply.T[start:stop], inverse.T.astype(float), out=flow[start:stop])
    scale = np.repeat(_PLACES * np.sign(rows).T, np.diff(edges), axis=1)
    return flow.T.astype(np.int64, order="C") * scale + np.arange(rank)[:, None]


def _step(
    network: Network, costs: Floats, trees: Trees, flow: Ints, lowest: Ints, active: Bools
) -> Bools:
    """Pivot each active program on its lowest flow, or mark that a ray. Says which acted.

    `lowest` holds the lowest flow that is not on a ray, and is brought up to date.
    """
    inverse, ray, _, tight, _ = trees
    position = lowest & (_PLACES - 1)
    at = position * active * len(active) + np.arange(len(active))
    leaving = inverse.take(at)
    arcs = network.entering(_nodes(leaving))
    moving = active & arcs.any(axis=0)
    ray.put(at[active & ~moving], True)
    blocked = moving & ~(arcs & tight).any(axis=0)
    # To raise a few costs as much as to raise many, so they wait for each other.
    if np.count_nonzero(blocked) > BLOCKED_SHARE * np.count_nonzero(moving):
        which = np.flatnonzero(blocked)
        _raise(network, costs, trees, which, _nodes(leaving[which]), arcs[:, which])
    else:
        moving &= ~blocked

    entering = _first(arcs & tight) * moving
    tail, head = 1 << network.tail.take(entering), 1 << network.head.take(entering)
    ends, value = (tail | head) * moving, lowest - position
    lowest[:] = 0
    for block in _blocks(flow):
        rows, flows, rays = inverse[block], flow[block], ray[block]
        work = rows >> 63
        work += rows
        work &= ends
        signs = (work == tail).view(np.int8) - (work == head).view(np.int8)
        rays &= signs == 0
        column = signs.astype(np.int64)
        rows += np.multiply(column, leaving, out=work)
        flows += np.multiply(column, value, out=work)
        np.minimum(lowest, np.multiply(flows, ~rays, out=work).min(axis=0), out=lowest)
    # The leaving row changes sign, where the others gain a multiple of it.
    inverse.put(at[moving], -leaving[moving])
    flow.put(at[moving], (position - value)[moving])
    return active & ~blocked | moving


def _raise(
    network: Network, costs: Floats, trees: Trees, programs: Ints, nodes: Ints, arcs: Ints
) -> None:
    """Raise the potentials of a set of nodes until one of the arcs into it is tight."""
    potential = trees.potential.take(programs, axis=1)
    own = costs if costs.shape[1] == 1 else costs.take(trees.objective[programs], axis=1)
    slack = network.slack(potential, own)
    rise = np.where(unpacked(arcs, len(slack)), slack, np.inf).min(axis=0)
    inside = unpacked(nodes[None], len(potential)).view(np.int8)
    potential += rise * (inside - inside[-1])
    # Only arcs across the cut change: those that leave it come loose.
    reached = packed(slack <= rise + TIGHT) & arcs
    trees.tight[:, programs] = trees.tight[:, programs] & ~network.entering(~nodes) | reached
    trees.potential[:, programs] = potential


def _first(words: Ints) -> Ints:
    """The lowest bit that is set in each column of (words, n) integers."""
    below = np.bitwise_count((~words & words - 1).view(np.uint64)).astype(np.int64)
    return (below + 64 * np.arange(len(words))[:, None] + (below >> 6 << 32)).min(axis=0)
