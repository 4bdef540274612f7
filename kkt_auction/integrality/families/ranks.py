"""Rank rows of a matroid or a polymatroid, or of two, even if only the needed ones are written.

Edmonds's proof is run on the rows themselves. Two crossing sets *uncross* if one row holds their
union and others cover their intersection, at no greater total bound. Of the optimal duals, take one
that is greatest in Σ y_S 3^|S|. No two of its sets uncross. So if the pairs that cross for good
form a bipartite graph, its sets are two laminar families, whose rows are TU, and it can be made
whole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import islice
from operator import and_, or_
from typing import Any

import numpy as np
import scipy.sparse as sp

from kkt_auction.integrality.budget import Budget
from kkt_auction.integrality.families.packing import (
    Lead,
    Packing,
    as_matrix,
    lowest,
    members,
    rows_by_bidder,
)
from kkt_auction.support.arrays import Ints, Sparse

_NONE = 2**60  # the bound of a set that no row holds
_LEADS = 8
_MOST_RETRIED = 600  # rows


def judge_ranks(packing: Packing, budget: Budget) -> str | list[Lead]:
    """A proof, or else where to look for a fractional vertex."""
    needed = _inseparable(packing, budget)
    # A row that one polymatroid needs may be a sum of the other's.
    attempts = (
        [needed, packing] if len(needed.sets) < len(packing.sets) <= _MOST_RETRIED else [needed]
    )
    for rows in attempts:
        stubborn = _stubborn_pairs(rows, budget)
        if is_bipartite(stubborn):
            matroid = packing.unit == 1 and all(
                rows.cheapest(1 << i) == 1 for i in members(rows.everyone)
            )
            one, two = ("matroid", "matroids") if matroid else ("polymatroid", "polymatroids")
            whose = f"two {two}, whose intersection is" if stubborn.nnz else f"a {one}, which are"
            return f"The rows uncross as the rank rows of {whose} TDI (Edmonds)."
    pairs = list(islice(zip(*stubborn.nonzero(), strict=True), _LEADS))
    return [Lead(rows.sets[j] | rows.sets[k], "") for j, k in pairs]


def is_bipartite(edges: Sparse) -> bool:
    """Then its double cover has twice its components."""
    from scipy.sparse.csgraph import connected_components

    cover = sp.block_array([[None, edges], [edges, None]])
    single, double = (connected_components(g, directed=False)[0] for g in (edges, cover))
    return bool(double == 2 * single)


def _inseparable(packing: Packing, budget: Budget) -> Packing:
    """Without rows that a larger one implies, or some smaller ones together."""
    sets, bounds, holders = packing.sets, packing.bounds, packing.holders
    budget.spend(len(sets) * packing.n * (1 + len(sets) // 10_000) // 3)
    kept = [
        k
        for k, (bidders, bound) in enumerate(zip(sets, bounds, strict=True))
        if not (rows := reduce(and_, (holders[i] for i in members(bidders))) ^ 1 << k)
        or bounds[lowest(rows)] > bound
    ]
    covers = _Covers(_some(packing, kept), budget)
    return _some(packing, [k for k in kept if covers.by_parts(sets[k]) > bounds[k]])


def _some(packing: Packing, rows: Sequence[int]) -> Packing:
    return replace(
        packing, sets=[packing.sets[k] for k in rows], bounds=[packing.bounds[k] for k in rows]
    )


class _Covers:
    """Totals of bounds with which rows cover a set. In a polymatroid they are the least."""

    def __init__(self, packing: Packing, budget: Budget) -> None:
        self._packing, self._budget, self._known = packing, budget, {0: 0.0}
        self._rows = sorted(
            zip(packing.sets, packing.bounds, strict=True), key=lambda row: -row[0].bit_count()
        )
        self._places = {bidders: k for k, (bidders, _) in enumerate(self._rows)}
        self._holders = rows_by_bidder(list(self._places), packing.n)
        self._inside = cache(self._rows_inside)
        self._step = 2 + packing.n * (1 + len(self._rows) // 4_000) // 4

    def __call__(self, bidders: int) -> float:
        if bidders not in self._known:
            if bidders in self._places:
                return self._rows[self._places[bidders]][1]
            self._budget.spend(self._step)
            self._known[bidders] = min(self._packing.cheapest(bidders), self._split(bidders))
        return self._known[bidders]

    def by_parts(self, bidders: int) -> float:
        """For the set of a row, by smaller ones alone."""
        self._budget.spend(self._step)
        if bidders.bit_count() == 1:
            return math.inf
        parts, total = self._inside(bidders) ^ 1 << self._places[bidders], 0
        while parts:
            part, bound = self._rows[lowest(parts)]
            bidders, total = bidders & ~part, total + bound
            for i in members(part):
                parts &= ~self._holders[i]
        return math.inf if bidders else total

    def _split(self, bidders: int) -> float:
        """Its first bidder goes alone, or with a largest row inside the set."""
        first = bidders & -bidders
        best = (
            self._packing.cheapest(first) + self(bidders ^ first) if bidders != first else math.inf
        )
        parts = self._inside(bidders) & self._holders[lowest(first)]
        while parts:
            part, bound = self._rows[lowest(parts)]
            best = min(best, bound + self(bidders & ~part))
            parts &= ~self._inside(part)
        return best

    def _rows_inside(self, bidders: int) -> int:
        outside = reduce(
            or_, (self._holders[i] for i in members(self._packing.everyone & ~bidders)), 0
        )
        return (1 << len(self._rows)) - 1 & ~outside


def _stubborn_pairs(packing: Packing, budget: Budget) -> Sparse:
    """The pairs of rows that cross, and that we cannot uncross."""
    count, n = len(packing.sets), packing.n
    budget.spend(count * (40 + count * (1 + count // 4_000) // 12) * (1 if n < 64 else 4))
    sets, bounds = np.array(packing.sets, np.int64 if n < 64 else object), np.array(packing.bounds)
    above = [reduce(and_, (packing.holders[i] for i in members(s))) for s in packing.sets]
    words = np.packbits(as_matrix(above, -(-count // 64) * 64), 1, "little").view(np.uint64)
    cover, pairs = _Covers(packing, budget), [np.zeros((2, 0), int)]
    for j, one in enumerate(packing.sets):
        common = sets[:j] & one
        crossing = np.flatnonzero((common != 0) & (common != one) & (common != sets[:j]))
        if not len(crossing):
            continue
        spare = bounds[j] + bounds[crossing] - _cheapest_above(words, j, crossing, bounds)
        hopeful = np.flatnonzero(spare > 0)
        shared, place = np.unique(common[crossing[hopeful]], return_inverse=True)
        spare[hopeful] -= (
            np.array([min(cover(s), _NONE) for s in shared.tolist()], np.int64)[place] - 1
        )
        pairs.append(np.array(np.broadcast_arrays(j, crossing[spare <= 0])))
    ends = np.hstack(pairs)
    return sp.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (count, count))


def _cheapest_above(words: Any, one: int, others: Ints, bounds: Ints) -> Ints:
    """The least bound of a row that holds both. `words` has a bit for each row that holds one."""
    found, pending = np.full(len(others), _NONE), np.arange(len(others))
    for word in np.flatnonzero(words[one]).tolist():
        both = words[others[pending], word] & words[one, word]
        hits = both[both > 0]
        first = np.log2((hits & (~hits + np.uint64(1))).astype(float)).round().astype(int)
        found[pending[both > 0]], pending = bounds[64 * word + first], pending[both == 0]
        if not len(pending):
            break
    return found
