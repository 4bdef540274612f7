"""Provide small row-wise operations on sparse arrays in CSR format."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from kkt_auction.support.arrays import Floats, Ints, Sparse


def entry_rows(A: Sparse) -> Ints:
    """Return the row index of each stored entry of a CSR array."""
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))


def with_entries(A: Sparse, data: Floats) -> Sparse:
    """Return a CSR array with the sparsity pattern of A, and `data` as its stored entries."""
    return sp.csr_array((data, A.indices.copy(), A.indptr.copy()), shape=A.shape)


def row_maxima(A: Sparse) -> Floats:
    """Compute the maximum of each row of a non-negative CSR array. An empty row gives 0."""
    maxima, filled = np.zeros(A.shape[0]), np.diff(A.indptr) > 0
    maxima[filled] = np.maximum.reduceat(A.data, A.indptr[:-1][filled])
    return maxima


def sum_and_difference(size: int, first: Ints, factor: float) -> Sparse:
    """Build the square matrix that replaces pairs of adjacent rows by their sum and difference.

    For each r in `first`, it combines rows r and r + 1, times `factor`. Other rows are unchanged.
    """
    diagonal = np.ones(size)
    diagonal[first], diagonal[first + 1] = factor, -factor
    places = (np.r_[first, first + 1], np.r_[first + 1, first])
    across = sp.csr_array((np.full(2 * len(first), factor), places), shape=(size, size))
    return sp.csr_array(sp.diags_array(diagonal) + across)


def power_of_two(sizes: Floats) -> Floats:
    """Round each positive number to the nearest power of two, on a logarithmic scale."""
    return np.asarray(np.exp2(np.round(np.log2(sizes))))


def with_bounds(A: Sparse, n: int) -> Sparse:
    """Append to A the n rows −a ≤ 0, which state that the allocation is non-negative."""
    return sp.csr_array(sp.vstack([A, -sp.eye_array(n, A.shape[1])]))


def components(links: Sparse) -> Ints:
    """Number the connected components of the graph in which each entry joins its row and column.

    The result has a number for each row, followed by one for each column.
    """
    from scipy.sparse.csgraph import connected_components

    graph = sp.block_array([[None, links], [links.T, None]])
    return np.asarray(connected_components(graph, directed=False)[1])
