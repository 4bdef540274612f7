"""Directed graphs as matrices over GF(2), with a Python int for each set of nodes.

The *rank* of a set X is that of the block of arcs that leave X. Gaussian elimination on one of
those arcs lowers it by one. A set of rank 0 is *closed*: no arc leaves it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kkt_auction.integrality.budget import Budget
from kkt_auction.support.arrays import Sparse


def members(nodes: int) -> Iterator[int]:
    while nodes:
        node = nodes.bit_length() - 1
        yield node
        nodes ^= 1 << node


@dataclass(frozen=True, eq=False)
class Digraph:
    """For each node, the heads of its arcs and the tails of those into it. Only `nodes` count."""

    heads: list[int]
    tails: list[int]
    nodes: int
    budget: Budget

    @classmethod
    def of(cls, matrix: Sparse, budget: Budget) -> Digraph:
        """The rows and then the columns, with an arc each way for every entry."""
        size = sum(matrix.shape)
        budget.spend(100 + size + matrix.nnz // 8 + size**2 // 400)
        rows, columns = matrix.nonzero()
        columns = columns + matrix.shape[0]
        packed = np.zeros((size, size // 8 + 1), dtype=np.uint8)
        for tail, head in ((rows, columns), (columns, rows)):
            np.bitwise_or.at(packed, (tail, head // 8), (1 << head % 8).astype(np.uint8))
        heads = [int.from_bytes(line.tobytes(), "little") for line in packed]
        return cls(heads, heads, (1 << size) - 1, budget)

    def reversed(self) -> Digraph:
        return Digraph(self.tails, self.heads, self.nodes, self.budget)

    def within(self, nodes: int) -> Digraph:
        return Digraph(self.heads, self.tails, nodes, self.budget)

    def eliminated(self, tail: int, head: int) -> Digraph:
        """The graph without this arc's ends, after Gaussian elimination on it."""
        nodes = self.nodes & ~(1 << tail | 1 << head)
        row, column = self.heads[tail] & nodes, self.tails[head] & nodes
        self._pay(row | column)
        self.budget.spend(3 + len(self.heads) // 128)
        heads, tails = self.heads.copy(), self.tails.copy()
        for node in members(column):
            heads[node] ^= row
        for node in members(row):
            tails[node] ^= column
        return Digraph(heads, tails, nodes, self.budget)

    def reached(self, start: int) -> int:
        """The least closed set that holds this set."""
        seen = layer = start
        while layer and seen != self.nodes:
            layer = self._next(self.heads, layer) & ~seen
            seen |= layer
        return seen

    def tree(self, root: int) -> list[tuple[int, int]]:
        """Arcs that lead from the root to every node that it reaches."""
        self._pay(self.nodes, times=3)
        arcs, queue, unseen = [], [root], self.nodes & ~(1 << root)
        for tail in queue:
            for head in members(self.heads[tail] & unseen):
                arcs.append((tail, head))
                queue.append(head)
            unseen &= ~self.heads[tail]
        return arcs

    def path(self, sources: int, sinks: int) -> list[int]:
        """The nodes of a shortest path between two disjoint sets, or none. Both ends grow."""
        ahead, behind, seen_ahead, seen_behind = [sources], [sinks], sources, sinks
        while not (met := ahead[-1] & behind[-1]):
            if not (ahead[-1] and behind[-1]):
                return []
            if ahead[-1].bit_count() <= behind[-1].bit_count():
                ahead.append(self._next(self.heads, ahead[-1]) & ~seen_ahead)
                seen_ahead |= ahead[-1]
            else:
                behind.append(self._next(self.tails, behind[-1]) & ~seen_behind)
                seen_behind |= behind[-1]
        path = [met.bit_length() - 1]
        for layer in ahead[-2::-1]:
            path.append((self.tails[path[-1]] & layer).bit_length() - 1)
        path.reverse()
        for layer in behind[-2::-1]:
            path.append((self.heads[path[-1]] & layer).bit_length() - 1)
        return path

    def _next(self, neighbours: list[int], layer: int) -> int:
        self._pay(layer)
        found = 0
        for node in members(layer):
            found |= neighbours[node]
        return found & self.nodes

    def _pay(self, nodes: int, times: int = 1) -> None:
        """For visiting these nodes, which takes longer as the ints grow."""
        self.budget.spend(2 + times * nodes.bit_count() * (2000 + len(self.heads)) // 8000)
