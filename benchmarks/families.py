"""How long `check_integrality` takes on domains that are integral without being TU."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import cvxpy as cp
import networkx as nx
import numpy as np

import kkt_auction as ka
from benchmarks.harness import timed
from kkt_auction.domains.domain import region_of
from kkt_auction.support.arrays import Floats

Rows = tuple[Floats, Floats]


def clique_rows(graph: nx.Graph) -> Rows:
    G = np.array([np.isin(range(len(graph)), clique) for clique in nx.find_cliques(graph)], float)
    return G, np.ones(len(G))


def chordal_graph(n: int, random: np.random.Generator) -> nx.Graph:
    """Each vertex is joined to most of an earlier clique."""
    graph, cliques = nx.empty_graph(n), [[0]]
    for v in range(1, n):
        earlier = [u for u in cliques[random.integers(len(cliques))] if random.random() < 0.8]
        graph.add_edges_from((u, v) for u in [*earlier] or [v - 1])
        cliques.append([*(earlier or [v - 1]), v])
    return graph


def permutation_graph(n: int, random: np.random.Generator) -> nx.Graph:
    order, graph = random.permutation(n), nx.empty_graph(n)
    graph.add_edges_from((i, j) for i, j in combinations(range(n), 2) if order[i] > order[j])
    return graph


def inner_edges(graph: nx.Graph) -> tuple[Floats, Floats]:
    """For each set of vertices, the edges inside it, and its size."""
    inside = np.arange(2 ** len(graph))[:, None] >> np.arange(len(graph)) & 1
    tails, heads = np.transpose(graph.edges)
    return (inside[:, tails] & inside[:, heads]).astype(float), inside.sum(axis=1)


def forest_rows(graph: nx.Graph) -> Rows:
    G, sizes = inner_edges(graph)
    return G[sizes > 1], sizes[sizes > 1] - 1.0


def matching_rows(graph: nx.Graph) -> Rows:
    (G, sizes), degrees = inner_edges(graph), nx.incidence_matrix(graph).toarray()
    odd = (sizes % 2 == 1) & (sizes > 1)
    return np.vstack([degrees, G[odd]]), np.append(np.ones(len(degrees)), sizes[odd] // 2)


def shuffled(rows: Rows, random: np.random.Generator) -> ka.Domain:
    G, b = rows
    order = random.permutation(len(b))
    return ka.Domain.linear(G[order][:, random.permutation(G.shape[1])], b[order])


def intervals_and_a_slack_row(n: int, random: np.random.Generator) -> ka.Domain:
    """The bounds on single bidders do not imply that row, but the intervals do."""
    starts = np.arange(n - 3)[:, None]
    G = (starts <= np.arange(n)) & (np.arange(n) < starts + random.integers(4, 7, starts.shape))
    weights = random.uniform(0.1, 1, n)
    bounds = np.append(np.full(len(G), 2), np.ones(n))
    return shuffled((np.vstack([G, np.eye(n), weights]), np.append(bounds, n / 2 + 0.5)), random)


def two_norms(n: int) -> ka.Domain:
    return ka.Domain(n, lambda a: [cp.norm(a, "inf") <= 1, cp.norm1(a) <= 4])


def positions_and_groups(n: int) -> ka.Domain:
    groups = np.arange(n) // 5 == np.arange(n // 5)[:, None]
    return ka.domains.position(n, [1, 1, 1]) & ka.Domain.linear(groups, [2] * len(groups))


def run(data: object) -> Iterator[str]:
    random = np.random.default_rng(0)
    cases = {}
    for n in (40, 80):
        cases[f"cliques of a chordal graph, {n}"] = shuffled(
            clique_rows(chordal_graph(n, random)), random
        )
        cases[f"cliques of a permutation graph, {n}"] = shuffled(
            clique_rows(permutation_graph(n, random)), random
        )
    for vertices, edges in ((7, 14), (12, 28), (14, 28)):
        rows = forest_rows(nx.gnm_random_graph(vertices, edges, seed=0))
        cases[f"forests, {edges} edges on {vertices} vertices"] = shuffled(rows, random)
    for n in (7, 14):
        cases[f"matchings of the complete graph on {n}"] = shuffled(
            matching_rows(nx.complete_graph(n)), random
        )
    cases |= {
        f"intervals and a slack row, {n}": intervals_and_a_slack_row(n, random) for n in (30, 60)
    }
    cases |= {f"two norms, {n}": two_norms(n) for n in (20, 40)}
    cases |= {f"positions and groups, {n}": positions_and_groups(n) for n in (20, 40)}
    ka.check_integrality(shuffled(matching_rows(nx.complete_graph(5)), random))  # loads libraries
    for name, domain in cases.items():
        seconds, found = timed(partial(ka.check_integrality, domain), repeats=3)
        assert found.integral.holds and None not in (found.tu.holds, found.tdi.holds), (name, found)
        yield (
            f"{name}: {len(region_of(domain).form.b):,} rows, {seconds:.2f} s; "
            f"TU {found.tu.answer}, "
            f"TDI {found.tdi.answer}"
        )
