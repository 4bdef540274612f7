"""Independent blocks: groups of variables that no row joins."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.system import System, canonical
from kkt_auction.support.arrays import Ints


class Block(NamedTuple):
    columns: Ints  # rising, so its bidders come first
    system: System


def blocks_of(system: System, budget: Budget) -> list[Block] | None:
    """None if there is only one, or if a row with no entries cannot be met."""
    from scipy.sparse.csgraph import connected_components

    G, filled = system.G, np.diff(system.G.indptr) > 0
    budget.spend(100 + G.nnz // 50)
    graph = sp.block_array([[None, G.T], [G, None]])
    labels = connected_components(graph, directed=False)[1]
    names, of_column = np.unique(labels[: system.width], return_inverse=True)
    if len(names) == 1 or (system.b[~filled] < 0).any():
        return None
    budget.spend(60 * len(names))
    rows = np.flatnonzero(filled)
    of_row = names.searchsorted(labels[system.width + rows])
    rows, columns = rows[np.argsort(of_row, kind="stable")], np.argsort(of_column, kind="stable")
    G, b = G[rows][:, columns], system.b[rows]
    tops, lefts = (
        np.cumsum([0, *np.bincount(of, minlength=len(names))]) for of in (of_row, of_column)
    )
    found = []
    for (top, bottom), (left, right) in zip(pairwise(tops), pairwise(lefts), strict=True):
        own = columns[left:right]
        part = System(
            int((own < system.n).sum()), canonical(G[top:bottom, left:right]), b[top:bottom]
        )
        found.append(Block(own, part))
    return found


def fingerprint(system: System) -> tuple[object, ...]:
    """Equal for blocks that are copies of each other."""
    G = system.G
    return system.n, G.shape, *(part.tobytes() for part in (G.indptr, G.indices, G.data, system.b))
