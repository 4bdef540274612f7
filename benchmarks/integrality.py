"""How long `check_tu` takes to prove a shuffled network matrix TU, and to refute a near miss."""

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
    from_root = np.zeros((rows, rows + 1), dtype=np.int8)
    for arc, (parent, child) in enumerate(nx.bfs_edges(tree, 0)):
        from_root[:, child] = from_root[:, parent]
        from_root[arc, child] = 1
    sources, sinks = rng.integers(rows + 1, size=(2, columns))
    return (from_root[:, sinks] - from_root[:, sources]).astype(np.int64)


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
        matrix = shuffled(network_matrix(size, size, rng), rng)
        for name, G, holds in (
            ("network matrix proved TU", matrix, True),
            ("near miss refuted", near_miss(matrix, rng), False),
        ):
            start = perf_counter()
            verdict = check_tu(G)
            seconds = perf_counter() - start
            assert verdict.holds is holds, verdict
            if verdict.witness is not None:
                minor = G[np.ix_(verdict.witness.rows, verdict.witness.columns)]
                assert abs(np.linalg.det(minor)) > 1.5
            yield f"{size} × {size} {name}, {np.count_nonzero(G):,} entries: {seconds:.3f} s"
