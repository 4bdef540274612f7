"""Deciding total unimodularity along Seymour's decomposition.

Every TU matrix is built by 1-, 2- and 3-sums from network matrices, their transposes and the
5 × 5 matrix R10. So we split until each piece is one of the first two, or is small enough to test
exhaustively, as R10 is. A piece that is none of these and does not split is not TU.

Random searches, for a separation and for a bad minor in turn, nearly always settle a piece. Behind
them stand the complete search for a separation, and the deletion of lines until only a bad minor
is left. Both take polynomial time.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from kkt_auction.integrality.budget import Budget, OutOfWork
from kkt_auction.integrality.rationals import rational
from kkt_auction.integrality.tu.digraphs import Digraph
from kkt_auction.integrality.tu.minors import (
    BadMinor,
    bad_hole,
    eliminate,
    every_subset_has_a_signing,
    signing_cost,
)
from kkt_auction.integrality.tu.network import is_network
from kkt_auction.integrality.tu.pieces import Piece, split_one_sum, stripped
from kkt_auction.integrality.tu.separations import any_separation, sampled_separation
from kkt_auction.integrality.tu.sums import Sum, split
from kkt_auction.integrality.verdicts import SubmatrixWitness, Verdict, undecided
from kkt_auction.support.arrays import Sparse

_NETWORK = "a network matrix"
_TRANSPOSE = "the transpose of a network matrix"
_SMALL = "a small matrix that passes Ghouila-Houri's test"
_TRIED = ("Seymour's decomposition by 1-, 2- and 3-sums", "a random search for a bad minor")

#: Ghouila-Houri's test is the quickest below this many steps. It must cover R10, at 202.
_SMALL_COST = 500


@dataclass
class _Decomposition:
    """The kind of each piece, and the orders of the sums that join them."""

    kinds: list[str] = field(default_factory=list)
    orders: set[int] = field(default_factory=set)


def decide_tu(matrix: Sparse, steps: int) -> Verdict[SubmatrixWitness]:
    """The verdict on a CSR matrix of floats with no stored zeros."""
    for size in np.unique(np.abs(matrix.data)):
        if rational(size) != 1:
            return Verdict(False, "An entry is not 0 or ±1.", _entry_of_size(matrix, size))
    whole = Piece.whole(matrix.sign().astype(np.int64))
    rng, budget = np.random.default_rng(0), Budget(steps)
    try:
        found = _glance(whole, rng, budget) or _decompose(whole, rng, budget)
        if isinstance(found, _Decomposition):
            return Verdict(True, _proof(found))
        witness = _witness(whole, _bad_minor(found, rng, budget), rng, budget)
    except OutOfWork:
        return undecided(steps, tried=_TRIED)
    return Verdict(False, "A square submatrix has a determinant beyond ±1.", witness)


def _entry_of_size(matrix: Sparse, size: float) -> SubmatrixWitness:
    entries = matrix.tocoo()
    place = np.argmax(np.abs(entries.data) == size)
    value = rational(entries.data[place])
    determinant = int(value) if value.denominator == 1 else value
    return SubmatrixWitness((int(entries.row[place]),), (int(entries.col[place]),), determinant)


def _glance(whole: Piece, rng: np.random.Generator, budget: Budget) -> BadMinor | None:
    """A large matrix that is far from TU shows it anywhere, so try the lines of a few entries."""
    if whole.matrix.nnz <= 10_000:
        return None
    entries = rng.integers(whole.matrix.nnz, size=40)
    rows = np.searchsorted(whole.matrix.indptr, entries, side="right") - 1
    window = whole.take(np.unique(rows), np.unique(whole.matrix.indices[entries]))
    return eliminate(window, rng, budget)


def _decompose(
    start: Piece, rng: np.random.Generator, budget: Budget
) -> _Decomposition | BadMinor | Piece:
    """A proof, a bad minor, or else a piece that is not TU although no bad minor has shown."""
    done, fresh, runs = _Decomposition(), [start], 2
    # Pieces that resist wait their turn, as another may be easy to refute.
    waiting: deque[tuple[Piece, int]] = deque()
    while fresh or waiting:
        if fresh:
            piece, effort = stripped(fresh.pop(), budget), 1
            if not piece.matrix.nnz:
                continue
            if signing_cost(piece) < _SMALL_COST:
                if not every_subset_has_a_signing(piece, budget):
                    return piece
                done.kinds.append(_SMALL)
                continue
            if kind := _network_kind(piece, rng, budget):
                done.kinds.append(kind)
                continue
            if minor := _probe(piece, runs, rng, budget.share(16)):
                return minor
            runs = 0
            if blocks := split_one_sum(piece, budget):
                done.orders.add(1)
                fresh += blocks
                continue
        else:
            piece, effort = waiting.popleft()
            if minor := _attempts(piece, effort, rng, budget):
                return minor
        try:
            found = _as_sum(piece, effort, rng, budget)
        except _Indecomposable:
            return piece
        if found is None:
            waiting.append((piece, 2 * effort))
        else:
            done.orders.add(found.order)
            fresh += found.parts
    return done


def _network_kind(piece: Piece, rng: np.random.Generator, budget: Budget) -> str | None:
    if is_network(piece.matrix, rng, budget):
        return _NETWORK
    return _TRANSPOSE if is_network(piece.matrix.T, rng, budget) else None


class _Indecomposable(Exception):
    """The complete search has found no separation."""


def _as_sum(piece: Piece, effort: int, rng: np.random.Generator, budget: Budget) -> Sum | None:
    """A connected piece as a 2- or 3-sum, or None if this much effort finds none."""
    lines = sum(piece.matrix.shape)
    # A search that runs out must leave something with which to refute.
    with suppress(OutOfWork):
        graph = Digraph.of(piece.matrix, budget.share(2))
        # The complete search starts once it costs about as much as the random ones have.
        if effort < lines // 4:
            side = sampled_separation(graph, effort * (4 + lines // 8), rng)
        elif (side := any_separation(graph)) is None:
            raise _Indecomposable
        return None if side is None else split(piece, side, budget)
    return None


def _probe(piece: Piece, runs: int, rng: np.random.Generator, budget: Budget) -> BadMinor | None:
    with suppress(OutOfWork):
        return _attempts(piece, runs, rng, budget)
    return None


def _attempts(piece: Piece, runs: int, rng: np.random.Generator, budget: Budget) -> BadMinor | None:
    for _ in range(runs):
        minor = eliminate(piece, rng, budget)
        for _ in range(min(piece.matrix.shape) // 20 + 1):
            minor = minor or bad_hole(piece, rng, budget)
        if minor:
            return minor
    return None


def _bad_minor(found: BadMinor | Piece, rng: np.random.Generator, budget: Budget) -> BadMinor:
    """Delete lines from a piece that is not TU, keeping it so, until a bad minor shows."""
    while isinstance(found, Piece):
        piece, (m, n) = found, found.matrix.shape
        # If no line can go, the piece is itself a bad minor, and any elimination shows it.
        if minor := _attempts(piece, 4, rng, budget):
            return minor
        for line in rng.permutation(m + n):
            kept = np.arange(m + n) != line
            inside = _decompose(piece.take(kept[:m], kept[m:]), rng, budget)
            if not isinstance(inside, _Decomposition):
                found = inside
                break
    return found


def _witness(
    whole: Piece, minor: BadMinor, rng: np.random.Generator, budget: Budget
) -> SubmatrixWitness:
    """The minor as a submatrix of the original, and a smaller one if that is quickly found."""
    m = len(whole.rows)

    def submatrix(minor: BadMinor) -> Piece:
        lines = np.array(sorted(minor.pivoted ^ {*minor.rows, *minor.columns}))
        return whole.take(lines[lines < m], lines[lines >= m] - m)

    while minor.pivoted:  # the determinant's sign is not known yet, so eliminate once more
        minor = eliminate(submatrix(minor), rng, budget) or minor
    budget = budget.share(10)
    with suppress(OutOfWork):
        while len(minor.rows) > 2:
            smaller = eliminate(stripped(submatrix(minor), budget), rng, budget)
            if smaller is None or len(smaller.rows) == len(minor.rows):
                break
            minor = smaller
    return SubmatrixWitness(
        minor.rows, tuple(line - m for line in minor.columns), minor.determinant
    )


def _proof(found: _Decomposition) -> str:
    if not found.kinds:
        return "Nothing is left once zero, unit and parallel lines are removed."
    start = "Apart from zero, unit and parallel lines, it is"
    if len(found.kinds) == 1:
        return f"{start} {found.kinds[0]}."
    *others, last = (f"{order}-" for order in sorted(found.orders))
    sums = f"{', '.join(others)} and {last}sums" if others else f"{last}sums"
    each = " or ".join(sorted(set(found.kinds)))
    return f"{start} made by {sums} of {len(found.kinds)} pieces, each {each}."
