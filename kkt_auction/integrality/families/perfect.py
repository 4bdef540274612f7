"""Is a graph perfect?

It is if neither it nor its complement has an odd hole, a chordless cycle of five or more vertices
(Chudnovsky, Robertson, Seymour and Thomas). The usual classes are recognised outright. Elsewhere we
follow every chordless path that can still close, which takes about as long as there are holes.
A graph is a list of neighbourhoods as bits.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.families.packing import lowest, members

Graph: TypeAlias = Sequence[int]


class OddHole(NamedTuple):
    vertices: int
    in_complement: bool


def imperfection(graph: Graph, alive: int, budget: Budget) -> OddHole | None:
    """Among the vertices `alive`."""
    complement = [alive & ~(others | 1 << v) for v, others in enumerate(graph)]
    pending = [alive]
    while pending:
        part = _core(graph, complement, pending.pop(), budget)
        pieces = max(components(graph, part), components(complement, part), key=len)
        if len(pieces) != 1:
            pending += pieces
        elif not any(test(g, part, budget) for test in _CLASSES for g in (graph, complement)):
            for in_complement, g in ((False, graph), (True, complement)):
                if hole := _odd_hole(g, part, budget):
                    return OddHole(hole, in_complement)
    return None


def components(graph: Graph, alive: int) -> list[int]:
    found = []
    while alive:
        found.append(_reach(graph, alive & -alive, alive)[0])
        alive &= ~found[-1]
    return found


def _reach(graph: Graph, start: int, within: int) -> tuple[int, int]:
    """What can be reached from the start, and all its neighbours."""
    reached, beside, new = start, 0, start
    while new:
        for v in members(new):
            beside |= graph[v]
        new = beside & within & ~reached
        reached |= new
    return reached, beside


def _core(graph: Graph, complement: Graph, alive: int, budget: Budget) -> int:
    """Without vertices whose neighbours form a clique, in either graph. No hole has one."""
    before = None
    while alive != before:
        before = alive
        budget.spend(4 * alive.bit_count())
        for v in members(alive):
            if any(_is_clique(g, g[v] & alive) for g in (graph, complement)):
                alive ^= 1 << v
    return alive


def _is_clique(graph: Graph, vertices: int) -> bool:
    return all(vertices & ~graph[v] == 1 << v for v in members(vertices))


def _is_comparability(graph: Graph, alive: int, budget: Budget) -> bool:
    """Can its edges be directed transitively? Not if one forces its own reverse (Gallai)."""
    budget.spend(3 * sum((graph[v] & alive).bit_count() for v in members(alive)))
    heads = [others & alive for others in graph]  # of the arcs that are not yet reached
    tails = heads.copy()
    kinds: dict[tuple[int, int], tuple[int, int]] = {}
    for u in members(alive):
        while heads[u]:
            first = (u, lowest(heads[u]))
            pending = [first]
            while pending:
                tail, head = arc = pending.pop()
                if arc in kinds:
                    continue
                if kinds.get((head, tail)) == first:
                    return False
                kinds[arc] = first
                forced = [(tail, v) for v in members(heads[tail] & ~graph[head])]
                forced += [(v, head) for v in members(tails[head] & ~graph[tail])]
                for start, end in forced:
                    heads[start] &= ~(1 << end)
                    tails[end] &= ~(1 << start)
                pending += forced
    return True


def _is_line_graph_of_bipartite(graph: Graph, alive: int, budget: Budget) -> bool:
    """Then each vertex lies in two cliques, a row and a column of some board."""
    import networkx as nx

    budget.spend(3 * sum((graph[v] & alive).bit_count() for v in members(alive)))
    board = nx.Graph()
    for v in members(alive):
        sides = components(graph, graph[v] & alive)
        if len(sides) > 2 or not all(_is_clique(graph, side) for side in sides):
            return False
        if len(sides) == 2:
            board.add_edge(*(side | 1 << v for side in sides))
    return bool(nx.is_bipartite(board))


_CLASSES = (_is_comparability, _is_line_graph_of_bipartite)


def _odd_hole(graph: Graph, alive: int, budget: Budget) -> int:
    """Its vertices, or 0. Each hole is met at its lowest vertex, going to the lower neighbour."""
    for first in members(alive):
        alive ^= 1 << first
        ends, inner = graph[first] & alive, alive & ~graph[first]
        # A path, its last vertex, and what may close it or lengthen it without a chord.
        paths = [
            (1 << first | 1 << v, v, ends >> (v + 1) << (v + 1) & ~graph[v], inner)
            for v in members(ends)
        ]
        while paths:
            path, last, closing, free = paths.pop()
            if (closers := closing & graph[last]) and path.bit_count() % 2 == 0:
                return path | closers & -closers
            steps, closing, free = free & graph[last], closing & ~graph[last], free & ~graph[last]
            if steps and closing:
                reached, beside = _reach(graph, closing, free)
                budget.spend(3 + reached.bit_count() // 2 + steps.bit_count())
                paths += [(path | 1 << v, v, closing, free) for v in members(steps & beside)]
    return 0
