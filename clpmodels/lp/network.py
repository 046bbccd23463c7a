"""Systems that are flows in a graph, as a design with two arms is: a type joins two states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import generic
from clpmodels.lp.reduction import Reduction

#: A set of nodes is the bits of one signed integer.
MOST_NODES = 63
#: Supplies are whole multiples of one over this, so that all their sums are exact in a double.
UNIT = 2.0**45
#: A flow that is no further below zero than this is rounding.
FLOW_TOLERANCE = 2e-12 * UNIT
#: An arc with no more slack than this is tight.
TIGHT = 1e-13


@dataclass(frozen=True, eq=False)
class Network:
    """Mx = c as flows on m arcs, each of which leaves its tail and enters its head.

    The r rows of M are nodes. One more, the root, stands for the rows that the reduction dropped.
    A dual is a potential on the nodes, with zero at the root.

    Attributes
    ----------
    sign : (r,)
        Turns the rows of M into outflows.
    column : (m,)
        The column of M that each arc is. A scattered order spares a quarter of the pivots.
    """

    sign: Floats
    tail: Ints
    head: Ints
    column: Ints

    @classmethod
    def of(cls, reduction: Reduction) -> "Network | None":
        """The network, if the system is one and has few enough nodes."""
        rank = reduction.rank
        if not 0 < rank < MOST_NODES or reduction.most_nonzeros > 2:
            return None
        rows, values = reduction.nonzeros
        if not np.isin(values, (-1, 0, 1)).all() or not values[0].all():
            return None
        # Each row appears with both signs, and a column ties the signs of its two rows.
        pair = (values[-1] != 0) & (len(rows) == 2)
        first, second = rows[0, pair], rows[-1, pair] + rank * (values[0] == values[-1])[pair]
        ties = np.append(first, first + rank), np.append(second, (second + rank) % (2 * rank))
        graph = sparse.coo_array((np.ones(len(ties[0])), ties), shape=(2 * rank, 2 * rank))
        plus, minus = connected_components(graph, directed=False)[1].reshape(2, rank)
        if (plus == minus).any():
            return None
        # Of a component's two choices, take the one whose single entries lead into the root.
        into_root = np.where(values[0] > 0, plus[rows[0]], minus[rows[0]])[~pair]
        votes = np.bincount(into_root, minlength=2 * rank) + np.arange(2 * rank) / (2 * rank)
        sign = np.where(votes[plus] > votes[minus], 1.0, -1.0)
        flows = values * sign[rows]
        tail, head = (np.where(flows == way, rows, rank).min(axis=0) for way in (1, -1))
        order = np.argsort(generic(len(tail)))
        return cls(sign, tail[order], head[order], order)

    @property
    def rank(self) -> int:
        return len(self.sign)

    def supplies(self, sides: Floats) -> Floats:
        """Reduced sides (n, r) as each node's net outflow (r + 1, n), in whole units."""
        supply = np.empty((self.rank + 1, len(sides)))
        np.rint(sides.T * (UNIT * self.sign[:, None]), out=supply[:-1])
        supply[-1] = -supply[:-1].sum(axis=0)
        return supply

    def slack(self, potential: Floats, costs: Floats) -> Floats:
        """The slack (m, n) of each arc, for potentials (r + 1, n) and costs (m, n)."""
        slack = potential.take(self.tail, axis=0)
        slack -= potential.take(self.head, axis=0)
        slack -= costs
        return slack

    def entering(self, nodes: Ints) -> Ints:
        """The arcs (words, n) that lead into each set of nodes (n,) from outside it, as bits."""
        ends = self._ends[0].take(nodes & 255, axis=0)
        for piece in range(1, len(self._ends)):
            ends |= self._ends[piece].take(nodes >> 8 * piece & 255, axis=0)
        heads, tails = np.ascontiguousarray(ends.T).reshape(2, -1, len(nodes))
        return heads & ~tails

    @cached_property
    def _ends(self) -> Ints:
        """For each byte of a set of nodes, the arcs whose head it holds, and those whose tail."""
        sets = (np.arange(256) << np.arange(0, self.rank + 1, 8)[:, None]).ravel()
        words = np.vstack([packed(sets >> end[:, None] & 1 > 0) for end in (self.head, self.tail)])
        return np.ascontiguousarray(words.T).reshape(-1, 256, len(words))

    @cached_property
    def sources(self) -> Floats | None:
        """1 for each node that only sends and -1 for the others, if those only receive."""
        if np.isin(self.head, self.tail).any():
            return None
        return np.where(np.isin(np.arange(self.rank + 1), self.tail), 1.0, -1.0)


def packed(flags: Bools) -> Ints:
    """Flags (m, n) as the bits of (words, n) integers."""
    words = -(-len(flags) // 64)
    padded = np.zeros((flags.shape[1], 64 * words), dtype=bool)
    padded[:, : len(flags)] = flags.T
    return np.packbits(padded, bitorder="little").view("<i8").reshape(-1, words).T


def unpacked(words: Ints, size: int) -> Bools:
    """The first `size` flags (size, n) in (words, n) integers."""
    octets = np.ascontiguousarray(words.T, dtype="<i8").view(np.uint8)
    return np.unpackbits(octets, axis=1, count=size, bitorder="little").view(bool).T
