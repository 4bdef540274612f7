"""Cutting a 0, ±1 matrix into submatrices that are all TU exactly when it is.

Zero, unit and parallel lines can go. A 1-sum is block diagonal. A 2-sum is

    [ A  u vᵀ ]
    [ 0   B   ]     and is TU exactly when [A u] and [vᵀ; B] are.

Each piece is a submatrix of the original, so a bad minor of a piece is one of the original too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from kkt_auction.integrality.budget import Budget
from kkt_auction.support.arrays import Bools, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Piece:
    """A submatrix in CSR form, with the indices that its lines have in the original."""

    matrix: Sparse
    rows: Ints
    columns: Ints

    def take(self, rows: Ints | Bools, columns: Ints | Bools) -> Piece:
        return Piece(self.matrix[rows][:, columns], self.rows[rows], self.columns[columns])


def components(size: int, tails: Ints, heads: Ints) -> Ints:
    """Each node's component in the undirected graph with these edges."""
    graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    labels: Ints = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    return labels


def stripped(piece: Piece, budget: Budget) -> Piece:
    """The piece without its zero, unit and parallel lines, for as long as that pays."""
    while piece.matrix.nnz:
        lines, entries = sum(piece.matrix.shape), piece.matrix.nnz
        budget.spend(400 + lines + entries // 16)
        piece = piece.take(_needed_rows(piece.matrix), _needed_rows(piece.matrix.T.tocsr()))
        # A staircase loses one line a round. The other methods deal with it faster.
        if 16 * (lines - sum(piece.matrix.shape)) < lines:
            break
    return piece


def _needed_rows(matrix: Sparse) -> Ints:
    """The first of each class of parallel rows with two entries or more."""
    matrix = matrix.sorted_indices()
    lengths = np.diff(matrix.indptr)
    leading = matrix.data[np.repeat(matrix.indptr[:-1], lengths)]
    codes = (matrix.indices + 1) * matrix.data * leading
    starts = matrix.indptr.tolist()
    first: dict[bytes, int] = {}
    for row in np.flatnonzero(lengths > 1).tolist():
        first.setdefault(codes[starts[row] : starts[row + 1]].tobytes(), row)
    return np.array(list(first.values()), dtype=np.int64)


def split_one_sum(piece: Piece, budget: Budget) -> list[Piece]:
    """The diagonal blocks, or nothing if there is only one."""
    m, n = piece.matrix.shape
    rows, columns = piece.matrix.nonzero()
    block = components(m + n, rows, m + columns)
    count = int(block.max()) + 1
    if count == 1:
        return []
    budget.spend(count * (200 + (m + n) // 200))
    return [piece.take(block[:m] == k, block[m:] == k) for k in range(count)]


def split_two_sum(
    piece: Piece, cleared: set[tuple[int, int]], rng: np.random.Generator, budget: Budget
) -> list[Piece]:
    """The two parts of a connected piece, or nothing if it is no 2-sum.

    See the entries as edges between rows and columns. Any spanning tree has an edge in the block
    u vᵀ, so only its edges need trying. `cleared` collects the entries that lie in no such
    block; they lie in none of a part's either.
    """
    m, n = piece.matrix.shape
    budget.spend(500 + piece.matrix.nnz // 2)
    rows, columns = piece.matrix.nonzero()
    entries = zip(piece.rows[rows].tolist(), piece.columns[columns].tolist(), strict=True)
    cost = np.array([1 if entry in cleared else 2 for entry in entries])
    graph = sp.csr_array((cost, (rows, m + columns)), shape=(m + n, m + n))
    tree = csgraph.minimum_spanning_tree(graph).tocoo()
    transposed = piece.matrix.T.tocsr()
    for edge in rng.permutation(np.flatnonzero(tree.data == 2)):
        row, column = int(tree.row[edge]), int(tree.col[edge]) - m
        side = _side_of_row(piece.matrix, transposed, row, column, budget)
        if side is not None:
            with_column, with_row = side.copy(), ~side
            with_column[m + column] = with_row[row] = True
            return [piece.take(part[:m], part[m:]) for part in (with_column, with_row)]
        cleared.add((int(piece.rows[row]), int(piece.columns[column])))
    return []


def _side_of_row(
    matrix: Sparse, transposed: Sparse, row: int, column: int, budget: Budget
) -> Bools | None:
    """The rows, then columns, of A in a 2-sum whose block u vᵀ holds this entry.

    A column of A draws in the rows where it is not zero. A row of A draws in the columns where
    it differs from u vᵀ. So A is a set of lines that is closed under these arcs, and there is
    one unless the other lines are strongly connected.
    """
    m, n = matrix.shape
    u, v = transposed[column : column + 1], matrix[row : row + 1]
    budget.spend(450 + (m + n + matrix.nnz + u.nnz * v.nnz) // 40)
    differs = matrix - u.T.tocsr() @ v * matrix[row, column]
    heads = np.concatenate([m + differs.indices, transposed.indices])
    starts = np.concatenate([differs.indptr, differs.nnz + transposed.indptr[1:]])
    arcs = sp.csr_array((np.ones(len(heads)), heads, starts), shape=(m + n, m + n))
    count, label = csgraph.connected_components(arcs, connection="strong")
    if count <= 3:  # the entry's own row and column are always components by themselves
        return None
    sizes = np.bincount(label)
    sizes[label[[row, m + column]]] = 0
    start = int(np.argmax(sizes[label]))
    sides = [_reached(arcs, start), ~_reached(arcs.T, start)]
    for side in sides:
        side[row], side[m + column] = True, False
    return min(sides, key=lambda side: abs(2 * int(side.sum()) - m - n))


def _reached(arcs: Sparse, start: int) -> Bools:
    reached = np.zeros(arcs.shape[0], dtype=bool)
    reached[csgraph.breadth_first_order(arcs, start, return_predecessors=False)] = True
    return reached
