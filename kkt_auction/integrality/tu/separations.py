"""Finding where a connected matrix is a 2-sum or a 3-sum, from the places of its entries alone.

See the entries as edges between rows and columns. A *k-separation* is a set X of lines whose
edges to the other lines have rank k − 1 over GF(2). We want at least 2(k − 1) lines on each side,
as the parts are then smaller than the whole.

Guess an arc that leaves X and eliminate it, k − 1 times over, and X becomes a closed set. Every
path from inside X to outside it holds such an arc, so there are few to guess from: the arcs of
one short path if a line on each side is known, and otherwise those of spanning trees.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kkt_auction.integrality.tu.digraphs import Digraph, members


def sampled_separation(graph: Digraph, pairs: int, rng: np.random.Generator) -> int | None:
    """The most even separation seen between random pairs of lines. It may miss some."""
    size = len(graph.heads)
    best, smaller_side = None, 0
    for tried in range(1, pairs + 1):
        graph.budget.spend(20)
        source, sink = rng.choice(size, 2, replace=False).tolist()
        for side in _between(graph, 1 << source, 1 << sink, 0):
            if (lines := min(side.bit_count(), size - side.bit_count())) > smaller_side:
                best, smaller_side = side, lines
            # A separation much more even than this would probably have been met by now.
            if 4 * tried * smaller_side >= size:
                return best
    return best


def _between(graph: Digraph, source: int, sink: int, tails: int) -> Iterator[int]:
    """Separations between two lines, given the tails of the arcs eliminated so far."""
    rank = tails.bit_count()
    path = graph.path(source, sink)
    if not path:
        for closed in (graph.reached(source), graph.nodes & ~graph.reversed().reached(sink)):
            if rank <= closed.bit_count() <= graph.nodes.bit_count() - rank:
                yield closed | tails
    elif rank < 2:
        arcs = list(pairwise(path[1:-1]))
        # The middle of the path promises the most even cut.
        for place in sorted(range(len(arcs)), key=lambda place: abs(2 * place + 1 - len(arcs))):
            tail, head = arcs[place]
            rest = graph.eliminated(tail, head)
            yield from _between(rest, source, sink, tails | 1 << tail)


def any_separation(graph: Digraph) -> int | None:
    """A 2- or 3-separation if there is one, from O(n²) searches of a graph on n lines."""
    # The other side of a separation is one too, so each edge needs trying in one direction only.
    edges = graph.tree(0)
    for tail, head in edges:
        if closed := _closed_set(graph.eliminated(tail, head), 1):
            return closed | 1 << tail
    if len(graph.heads) < 8:
        return None
    for tail, head in edges:
        # With no 2-separation this is strongly connected, so one of the two trees leaves X.
        rest = graph.eliminated(tail, head)
        root = rest.nodes.bit_length() - 1
        inward = [arc[::-1] for arc in rest.reversed().tree(root)]
        for second_tail, second_head in rest.tree(root) + inward:
            if closed := _closed_set(rest.eliminated(second_tail, second_head), 2):
                return closed | 1 << tail | 1 << second_tail
    return None


def _closed_set(graph: Digraph, least: int) -> int | None:
    """A closed set that holds, and leaves out, at least `least` nodes, which is 1 or 2."""
    most = graph.nodes.bit_count() - least
    sinks = sources = 0
    for node in members(graph.nodes):
        after, before = graph.reached(1 << node), graph.reversed().reached(1 << node)
        if min(after.bit_count(), before.bit_count()) > most:
            return None  # the node fits on neither side
        sinks |= after if after.bit_count() == 1 else 0
        sources |= before if before.bit_count() == 1 else 0
        for closed in (after, sinks, graph.nodes & ~before, graph.nodes & ~sources):
            if least <= closed.bit_count() <= most:
                return closed
    return None
