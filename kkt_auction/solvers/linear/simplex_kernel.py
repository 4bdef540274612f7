"""The compiled batch simplex for  max w·x  subject to  R x ≤ h.

A *basis* is a set of N tight rows. With U the transposed inverse of those rows, the vertex is
x = Uᵀh, the multipliers are y = U w, and loosening the j-th tight row moves along −U[j].

Ties. A move that leaves w·a as it is counts as a gain if it raises the allocation,
    which is the first n variables, lexicographically.
Degeneracy. The bounds are h + ε·nudge for an infinitesimal ε. No basis is then degenerate: the
    method cannot cycle, and the optimal multipliers are unique, wherever it started from.
Speed. Bases are remembered with the pivots between them, so most pivots are one look-up.
Drift. An answer is only read from a basis that was factorised afresh from R and checked: its
    vertex is feasible and U inverts its rows. What is left to check at each profile is y ≥ 0.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.jit import compiled
from kkt_auction.support.tolerances import ROUNDING, TIE

_SMALLEST_PIVOT = 1e-9
_LARGEST_INVERSE = 1e6
_MAX_UPDATES = 16  # between two factorisations

Rows = tuple[Ints, Ints, Floats]  # R, in compressed sparse row form


@compiled
def _dot(rows: Rows, row: int, vectors: Floats, j: int) -> tuple[float, float]:
    """Return the inner product R[row]·vectors[j], and the sum of its terms' absolute values."""
    starts, columns, entries = rows
    total = size = 0.0
    for place in range(starts[row], starts[row + 1]):
        term = entries[place] * vectors[j, columns[place]]
        total += term
        size += abs(term)
    return total, size


@compiled
def _exchange(rows: Rows, row: int, basis: Floats, j: int) -> None:
    """Pivot: update the inverse U of the basis, as `row` replaces the j-th tight row."""
    width = basis.shape[1]
    pivot = _dot(rows, row, basis, j)[0]
    for i in range(width):
        basis[j, i] /= pivot
    for other in range(width):
        factor, size = _dot(rows, row, basis, other)
        if other != j and abs(factor) > ROUNDING * size:
            for i in range(width):
                entry = basis[other, i] - factor * basis[j, i]
                basis[other, i] = entry if abs(entry) > ROUNDING * abs(basis[other, i]) else 0.0


@compiled
def _locate(bounds: Floats, tight: Ints, basis: Floats) -> None:
    """Compute the basis's vertex and its perturbation by ε, and store them in the rows below U."""
    width = basis.shape[1]
    for part in range(2):
        for i in range(width):
            total = size = 0.0
            for j in range(width):
                term = basis[j, i] * bounds[part, tight[j]]
                total += term
                size += abs(term)
            basis[width + part, i] = total if abs(total) > ROUNDING * size else 0.0


@compiled
def _factorise(rows: Rows, bounds: Floats, tight: Ints, basis: Floats) -> bool:
    """Invert a basis afresh from R, and return whether it is accurate and its vertex feasible.

    The rows are taken in a fixed order, so the result does not depend on earlier pivots.
    """
    width = basis.shape[1]
    chosen = np.zeros(bounds.shape[1], np.bool_)
    for j in range(width):
        chosen[tight[j]] = True
        tight[j] = -1
        for i in range(width):
            basis[j, i] = 1.0 if i == j else 0.0
    for row in range(len(chosen)):
        if chosen[row]:
            best, largest = -1, 0.0
            for j in range(width):
                if tight[j] < 0:
                    pivot, size = _dot(rows, row, basis, j)
                    if abs(pivot) > max(largest, _SMALLEST_PIVOT * size):
                        best, largest = j, abs(pivot)
            if best < 0:
                return False
            _exchange(rows, row, basis, best)
            tight[best] = row
    for j in range(width):
        if tight[j] < 0:
            return False
        for other in range(width):
            product, size = _dot(rows, tight[j], basis, other)
            error = abs(product - (1.0 if other == j else 0.0))
            if error > TIE * size or abs(basis[j, other]) > _LARGEST_INVERSE:
                return False
    _locate(bounds, tight, basis)
    for row in range(len(chosen)):
        load, size = _dot(rows, row, basis, width)
        if load - bounds[0, row] > TIE * (size + abs(bounds[0, row])):
            return False
    return True


@compiled
def _blocking_row(rows: Rows, bounds: Floats, basis: Floats, j: int) -> int:
    """Find by the ratio test the row that first blocks a move along −U[j], or return −1."""
    width = basis.shape[1]
    best, best_step, best_nudge = -1, np.inf, np.inf
    for row in range(bounds.shape[1]):
        rate, size = _dot(rows, row, basis, j)
        if -rate > _SMALLEST_PIVOT * size:
            load, size = _dot(rows, row, basis, width)
            slack = bounds[0, row] - load
            step = slack / -rate if slack > ROUNDING * size else 0.0
            if step <= best_step * (1 + TIE):
                nudge = (bounds[1, row] - _dot(rows, row, basis, width + 1)[0]) / -rate
                if step < best_step * (1 - TIE) or nudge < best_nudge:
                    best, best_step, best_nudge = row, step, nudge
    return best


@compiled
def maximise(
    rows: Rows,
    bounds: Floats,
    salts: Ints,
    start: Ints,
    n: int,
    weights: Floats,
    x: Floats,
    multipliers: Floats,
    faces: Ints,
    solved: Bools,
) -> None:
    """Solve each row of `weights` by the primal simplex method, starting from the previous basis.

    It fills `x`, and `multipliers` if that has columns. `solved` stays False where a check fails.
    If `faces` has entries, each profile with an edge of zero loss that would change the allocation
    gets a positive hash of the rows with a price, which define its optimal face.

    `bounds` stacks h on its perturbation, `salts` has a random number for each row to hash sets of
    rows, and `start` is a feasible basis.
    """
    width = len(start)
    capacity = max(4, min(512, 2**16 // width**2))
    bases = np.empty((capacity, width + 2, width))
    tight = np.empty((capacity, width), np.int64)
    neighbours = np.empty((capacity, width), np.int64)
    keys = np.empty(capacity, np.int64)
    updates = np.empty(capacity, np.int64)
    y = np.empty(width)
    used = node = 0

    for profile in range(len(weights)):
        if used == 0:
            used, node = 1, 0
            keys[0], updates[0] = 0, _MAX_UPDATES
            for j in range(width):
                tight[0, j] = start[j]
        for _ in range(100 + 50 * width):
            if updates[node] >= _MAX_UPDATES:
                if not _factorise(rows, bounds, tight[node], bases[node]):
                    break
                updates[node] = 0
                for j in range(width):
                    neighbours[node, j] = -1

            leaving, steepest = -1, 0.0
            for j in range(width):
                price = size = 0.0
                for i in range(weights.shape[1]):
                    term = bases[node, j, i] * weights[profile, i]
                    price += term
                    size += abs(term)
                if abs(price) <= TIE * size:
                    price = 0.0
                    if leaving < 0:
                        for i in range(n):
                            if bases[node, j, i] != 0:
                                leaving = j if bases[node, j, i] < 0 else -1
                                break
                elif price < steepest:
                    leaving, steepest = j, price
                y[j] = price

            if leaving < 0:
                if updates[node] > 0:
                    updates[node] = _MAX_UPDATES
                    continue
                for i in range(x.shape[1]):
                    x[profile, i] = bases[node, width, i]
                if multipliers.shape[1]:
                    for j in range(width):
                        multipliers[profile, tight[node, j]] = y[j]
                if len(faces):
                    face, tied = 0, False
                    for j in range(width):
                        if y[j] != 0:
                            face ^= salts[tight[node, j]]
                        else:
                            for i in range(n):
                                tied |= bases[node, j, i] != 0
                    faces[profile] = face + 1 if tied else 0
                solved[profile] = True
                break
            if neighbours[node, leaving] >= 0:
                node = neighbours[node, leaving]
                continue

            row = _blocking_row(rows, bounds, bases[node], leaving)
            if row < 0:
                break
            key = keys[node] ^ salts[tight[node, leaving]] ^ salts[row]
            following = 0
            while following < used and keys[following] != key:
                following += 1
            neighbours[node, leaving] = following
            if following == capacity:  # the cache of bases is full, so empty it
                following = used = 0
            if following == used:
                used += 1
                keys[following], updates[following] = key, updates[node] + 1
                for j in range(width):
                    tight[following, j] = row if j == leaving else tight[node, j]
                    neighbours[following, j] = -1
                    for i in range(width):
                        bases[following, j, i] = bases[node, j, i]
                _exchange(rows, row, bases[following], leaving)
                _locate(bounds, tight[following], bases[following])
            node = following
        if not solved[profile]:
            used = 0
