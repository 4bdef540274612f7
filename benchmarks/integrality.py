"""How long `check_tu` takes to prove network matrices and 3-sums TU, and to refute near misses."""

from __future__ import annotations

from collections.abc import Iterator
from time import perf_counter

import networkx as nx
import numpy as np

from kkt_auction.integrality import check_tu
from kkt_auction.support.arrays import Ints


def network_matrix(rows: int, columns: int, rng: np.random.Generator) -> Ints:
    """Signed paths between random nodes of a uniformly random tree, whose arcs are the rows."""
    tree = nx.random_labeled_tree(rows + 1, seed=int(rng.integers(2**31)))
    return _paths(tree, *rng.integers(rows + 1, size=(2, columns)))


def _paths(tree: nx.Graph, sources: Ints, sinks: Ints) -> Ints:
    from_root = np.zeros((len(tree) - 1, len(tree)), dtype=np.int8)
    for arc, (parent, child) in enumerate(nx.bfs_edges(tree, 0)):
        from_root[:, child] = from_root[:, parent]
        from_root[arc, child] = 1
    return (from_root[:, sinks] - from_root[:, sources]).astype(np.int64)


def three_connected_network(rows: int, columns: int, rng: np.random.Generator) -> Ints:
    """The network matrix of a 3-connected graph: a random cubic one with more edges.

    The number of rows must be odd. A few of the further edges close triangles.
    """
    graph = nx.empty_graph(4)
    while not nx.is_k_edge_connected(graph, 3):  # for a cubic graph, that is 3-connected
        graph = nx.random_regular_graph(3, rows + 1, seed=int(rng.integers(2**31)))
    cubic, triangles = graph.copy(), 3
    while graph.number_of_edges() < rows + columns:
        ends = list(cubic[int(rng.integers(rows + 1))]) if triangles > 0 else rows + 1
        graph.add_edge(*rng.choice(ends, 2, replace=False).tolist())
        triangles -= 1
    tree = nx.Graph(nx.bfs_edges(graph, 0))
    sources, sinks = np.array([edge for edge in graph.edges if not tree.has_edge(*edge)]).T
    return _paths(tree, sources, sinks)


def pivot(matrix: Ints, row: int, column: int) -> Ints:
    """A pivot on an entry ±1, which keeps a matrix TU, and keeps it not TU."""
    sign, u, v = matrix[row, column], matrix[:, column], matrix[row]
    matrix = matrix - sign * np.outer(u, v)
    matrix[row], matrix[:, column], matrix[row, column] = sign * v, sign * u, -sign
    return matrix


def pivoted(matrix: Ints, rng: np.random.Generator, times: int = 10) -> Ints:
    for _ in range(times):
        matrix = pivot(matrix, *rng.choice(np.argwhere(np.abs(matrix) == 1)))
    return matrix


def three_sum(first: Ints, second: Ints, rng: np.random.Generator) -> Ints:
    """Glue two TU matrices along a triangle: [A a a; c 0 1], [B d d; b 0 1] give [A ab; dc B]."""
    (A, a, c), (B, d, b) = _around_triangle(first, rng), _around_triangle(second, rng)
    return np.block([[A, np.outer(a, b)], [np.outer(d, c), B]])


def _around_triangle(matrix: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """A, a and c of a random way to write the matrix as [A a a; c 0 1], after pivots and signs."""
    for _ in range(1000):
        sizes, products = np.abs(matrix).sum(axis=0), matrix.T @ matrix.astype(float)
        pairs = np.argwhere((sizes[:, None] + 1 == sizes) & (np.abs(products) == sizes[:, None]))
        if len(pairs):
            short, long = rng.choice(pairs)
            row = np.argmax(np.abs(matrix[:, long]) - np.abs(matrix[:, short]))
            sign = int(np.sign(products[short, long])) * matrix[row, long]
            rest, others = np.delete(matrix, row, axis=0), np.delete(matrix, [short, long], axis=1)
            return np.delete(others, row, axis=0), rest[:, short], sign * others[row]
        matrix = pivoted(matrix, rng)
    raise ValueError("No triangle was found in this matrix.")


def network_and_transpose(size: int, rng: np.random.Generator) -> Ints:
    """A square 3-sum of a network matrix and the transpose of one. 4 must divide the size."""
    half = size // 2
    network = three_connected_network(half + 1, half + 3, rng)
    return three_sum(network, three_connected_network(half + 1, half + 1, rng).T, rng)


def shuffled(matrix: Ints, rng: np.random.Generator) -> Ints:
    """The matrix with its rows and columns permuted, and about half of them negated."""
    m, n = matrix.shape
    signs: Ints = np.outer(rng.choice([-1, 1], m), rng.choice([-1, 1], n))
    return signs * matrix[rng.permutation(m)][:, rng.permutation(n)]


def near_miss(matrix: Ints, rng: np.random.Generator) -> Ints:
    """The matrix with one zero made ±1, so that a cycle through it has determinant ±2."""
    m = len(matrix)
    graph = nx.Graph((row, m + column) for row, column in np.argwhere(matrix).tolist())
    for row, column in rng.permutation(np.argwhere(matrix == 0)).tolist():
        if row in graph and m + column in graph and nx.has_path(graph, row, m + column):
            path = np.array(nx.shortest_path(graph, row, m + column))
            cycle = np.ix_(path[::2], path[1::2] - m)
            changed = matrix.copy()
            changed[row, column] = 1
            if abs(np.linalg.det(changed[cycle])) < 1:
                changed[row, column] = -1
            return changed
    raise ValueError("No zero of this matrix closes a cycle.")


def run(data: object) -> Iterator[str]:
    rng = np.random.default_rng(0)
    check_tu([[1]])  # the first call loads scipy's graph routines
    for size in (100, 200, 400, 700, 1000):
        yield from _timed("network matrix", shuffled(network_matrix(size, size, rng), rng), rng)
    for size in (200, 400):
        matrix = shuffled(network_and_transpose(size, rng), rng)
        yield from _timed("3-sum", matrix, rng)
        yield from _timed("pivoted 3-sum", pivoted(matrix, rng, 5 * size), rng)


def _timed(kind: str, matrix: Ints, rng: np.random.Generator) -> Iterator[str]:
    for name, G, holds in (
        (f"{kind} proved TU", matrix, True),
        ("near miss refuted", near_miss(matrix, rng), False),
    ):
        start = perf_counter()
        verdict = check_tu(G)
        seconds = perf_counter() - start
        assert verdict.holds is holds, verdict
        if verdict.witness is not None:
            minor = G[np.ix_(verdict.witness.rows, verdict.witness.columns)]
            assert abs(np.linalg.det(minor)) > 1.5
        yield f"{len(G)} × {G.shape[1]} {name}, {np.count_nonzero(G):,} entries: {seconds:.3f} s"
