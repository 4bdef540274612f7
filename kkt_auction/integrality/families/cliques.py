"""The maximal cliques of a conflict graph, each at most 1.

They are TDI if the graph is perfect (Lovász, Fulkerson, Chvátal), and else not even integral.
"""

from __future__ import annotations

from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.families.packing import Lead, Packing, lowest, members
from kkt_auction.integrality.families.perfect import Graph, imperfection

PROOF = (
    "The rows hold every maximal clique of a perfect graph, and such a system is TDI (Lovász, "
    "Fulkerson and Chvátal)."
)


def judge_cliques(packing: Packing, budget: Budget) -> str | list[Lead]:
    """A proof, or else where to look for a fractional vertex."""
    if (graph := packing.conflicts) is None:
        return []
    if clique := _without_a_row(packing, graph, budget):
        size = clique.bit_count()
        return [Lead(clique, f"{size} bidders share rows in pairs, but their clique has no row.")]
    if hole := imperfection(graph, packing.everyone, budget):
        kind = "antihole" if hole.in_complement else "hole"
        reason = f"The conflict graph has an odd {kind} of {hole.vertices.bit_count()} bidders."
        return [Lead(hole.vertices, reason)]
    further = ((s, b) for s, b in zip(packing.sets, packing.bounds, strict=True) if b > 1)
    return PROOF if all(_cover(graph, s, budget) <= b for s, b in further) else []


def _without_a_row(packing: Packing, graph: Graph, budget: Budget) -> int:
    """A least clique that no row of bound 1 holds, or 0."""
    import networkx as nx

    budget.spend(sum(others.bit_count() for others in graph))
    rows = set(packing.sets[: packing.bounds.count(1)])
    conflicts = nx.Graph({v: list(members(graph[v])) for v in members(packing.everyone)})
    for found in nx.find_cliques(conflicts):
        budget.spend(10 + 3 * len(found))
        if (clique := sum(1 << v for v in found)) not in rows:
            for v in sorted(found):
                if packing.cheapest(clique ^ 1 << v) > 1:
                    clique ^= 1 << v
            return clique
    return 0


def _cover(graph: Graph, bidders: int, budget: Budget) -> int:
    """By how many cliques a greedy choice covers them. Those rows imply that bound."""
    budget.spend(2 * bidders.bit_count())
    count = 0
    while bidders:
        count, candidates = count + 1, bidders
        while candidates:
            bidders ^= candidates & -candidates
            candidates &= graph[lowest(candidates)]
    return count
