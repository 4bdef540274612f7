"""Deciding total unimodularity along Seymour's decomposition, short of its 3-sums.

Every TU matrix is built by 1-, 2- and 3-sums from network matrices, their transposes and the
5 × 5 matrix R10. Pieces that no 1- or 2-sum splits are tested exhaustively if they are small, as
R10 is. On the rest, the remaining budget goes into looking for a bad minor.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import cycle

import numpy as np

from kkt_auction.integrality.budget import Budget, OutOfWork
from kkt_auction.integrality.rationals import rational
from kkt_auction.integrality.tu.minors import (
    bad_hole,
    eliminate,
    every_subset_has_a_signing,
    signing_cost,
)
from kkt_auction.integrality.tu.network import is_network
from kkt_auction.integrality.tu.pieces import Piece, split_one_sum, split_two_sum, stripped
from kkt_auction.integrality.verdicts import SubmatrixWitness, Verdict, undecided
from kkt_auction.support.arrays import Sparse

_NETWORK = "a network matrix"
_TRANSPOSE = "the transpose of a network matrix"
_SMALL = "a small matrix that passes Ghouila-Houri's test"


def decide_tu(matrix: Sparse, steps: int) -> Verdict[SubmatrixWitness]:
    """The verdict on a CSR matrix of floats with no stored zeros."""
    for size in np.unique(np.abs(matrix.data)):
        if rational(size) != 1:
            return Verdict(False, "An entry is not 0 or ±1.", _entry_of_size(matrix, size))
    m, n = matrix.shape
    whole = Piece(matrix.sign().astype(np.int64), np.arange(m), np.arange(n))
    rng, budget = np.random.default_rng(0), Budget(steps)
    try:
        found = _decompose(whole, rng, budget)
    except OutOfWork:
        return undecided(steps)
    if isinstance(found, SubmatrixWitness):
        witness = _shrunk(whole, found, rng, budget.share(10))
        return Verdict(False, "A square submatrix has a determinant beyond ±1.", witness)
    return Verdict(True, _proof(found))


def _entry_of_size(matrix: Sparse, size: float) -> SubmatrixWitness:
    entries = matrix.tocoo()
    place = np.argmax(np.abs(entries.data) == size)
    value = rational(entries.data[place])
    determinant = int(value) if value.denominator == 1 else value
    return SubmatrixWitness((int(entries.row[place]),), (int(entries.col[place]),), determinant)


def _decompose(
    whole: Piece, rng: np.random.Generator, budget: Budget
) -> list[str] | SubmatrixWitness:
    """The kind of each piece if they are all TU, else a witness."""
    # A large matrix that is far from TU shows it anywhere, so glance before reading it all.
    if whole.matrix.nnz > 10_000 and (witness := eliminate(_window(whole, rng), rng, budget)):
        return witness
    pending, runs = [whole], 8
    kinds: list[str] = []
    suspects: list[Piece] = []
    cleared: set[tuple[int, int]] = set()
    while pending:
        piece = stripped(pending.pop(), budget)
        if not piece.matrix.nnz:
            continue
        if kind := _basic_kind(piece, rng, budget):
            kinds.append(kind)
        elif witness := _probe(piece, runs, rng, budget.share(4 if runs > 1 else 50)):
            return witness
        elif parts := split_one_sum(piece, budget) or split_two_sum(piece, cleared, rng, budget):
            pending += parts
        elif 2 * signing_cost(piece) < budget.left and every_subset_has_a_signing(piece, budget):
            kinds.append(_SMALL)
        else:
            suspects.append(piece)
        runs = 1
    for piece in cycle(suspects):
        if witness := _attempt(piece, rng, budget):
            return witness
    return kinds


def _basic_kind(piece: Piece, rng: np.random.Generator, budget: Budget) -> str | None:
    if signing_cost(piece) < 500:
        return _SMALL if every_subset_has_a_signing(piece, budget) else None
    if is_network(piece.matrix, rng, budget):
        return _NETWORK
    return _TRANSPOSE if is_network(piece.matrix.T, rng, budget) else None


def _probe(
    piece: Piece, runs: int, rng: np.random.Generator, budget: Budget
) -> SubmatrixWitness | None:
    with suppress(OutOfWork):
        for _ in range(runs):
            if witness := _attempt(piece, rng, budget):
                return witness
    return None


def _attempt(piece: Piece, rng: np.random.Generator, budget: Budget) -> SubmatrixWitness | None:
    witness = eliminate(piece, rng, budget)
    for _ in range(min(piece.matrix.shape) // 20 + 1):
        witness = witness or bad_hole(piece, rng, budget)
    return witness


def _window(piece: Piece, rng: np.random.Generator) -> Piece:
    """The lines of a few random entries."""
    entries = rng.integers(piece.matrix.nnz, size=40)
    rows = np.searchsorted(piece.matrix.indptr, entries, side="right") - 1
    return piece.take(np.unique(rows), np.unique(piece.matrix.indices[entries]))


def _shrunk(
    whole: Piece, witness: SubmatrixWitness, rng: np.random.Generator, budget: Budget
) -> SubmatrixWitness:
    """Search inside the witness while that makes it smaller, since a person may want to read it."""
    with suppress(OutOfWork):
        while len(witness.rows) > 2:
            inside = whole.take(np.array(witness.rows), np.array(witness.columns))
            smaller = eliminate(stripped(inside, budget), rng, budget)
            if smaller is None or len(smaller.rows) == len(witness.rows):
                break
            witness = smaller
    return witness


def _proof(kinds: list[str]) -> str:
    if not kinds:
        return "Nothing is left once zero, unit and parallel lines are removed."
    start = "Apart from zero, unit and parallel lines, it is"
    if len(kinds) == 1:
        return f"{start} {kinds[0]}."
    each = " or ".join(sorted(set(kinds)))
    return f"{start} made by 1- and 2-sums of {len(kinds)} pieces, each {each}."
