"""Compute price ranges at a batch of optima, by a compiled simplex method in a null space.

The unknown y has a coefficient for each generator of the normal cone. Gaussian elimination gives a
basis of the moves that keep stationarity. Each move has one *nonbasic* generator that only it
changes, so the moves are a simplex tableau. Most optima have none, and their duals are unique.
Pivots follow Bland's rule. Every test for 0 is relative to the terms that cancelled.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kkt_auction.solvers.duals.normals import JOINED, SIGNED, SLACK
from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.jit import compiled

Compressed = tuple[Ints, Ints, Floats]  # a sparse matrix in CSR form; a line is one of its rows
_DRIFT = 100  # the final residual of stationarity that is allowed, as a multiple of the noise


@compiled
def _gather(
    lines: Compressed, line: int, owner: Ints, mix: Floats, which: Ints, factors: Floats
) -> int:
    """Restate one line of a sparse matrix over the generators, and return its number of terms.

    The generator of each term goes into `which`, and its coefficient into `factors`.
    """
    starts, rows, entries = lines
    count = 0
    for place in range(starts[line], starts[line + 1]):
        row = rows[place]
        if owner[row] >= 0:
            which[count], factors[count] = owner[row], entries[place] * mix[row]
            count += 1
    return count


@compiled
def _rate(moves: Floats, q: int, which: Ints, factors: Floats, count: int, noise: float) -> float:
    """Return how fast a gathered line changes along move q, or 0 if its terms cancel to noise."""
    total = size = 0.0
    for k in range(count):
        term = factors[k] * moves[q, which[k]]
        total += term
        size += abs(term)
    return total if abs(total) > noise * size else 0.0


@compiled
def _eliminate(
    moves: Floats, free: int, length: int, q: int, rates: Floats, support: Ints, noise: float
) -> None:
    """Pivot on move q: subtract from each other move the multiple of it that makes its rate 0."""
    count = 0
    for g in range(length):
        if moves[q, g] != 0:
            support[count] = g
            count += 1
    for other in range(free):
        if other != q and rates[other] != 0:
            factor = rates[other] / rates[q]
            for k in range(count):
                before = moves[other, support[k]]
                after = before - factor * moves[q, support[k]]
                moves[other, support[k]] = after if abs(after) > noise * abs(before) else 0.0


@compiled
def ranges(
    columns: Compressed,
    prices: Compressed,
    single: Ints,
    roles: NDArray[np.int8],
    mixes: Floats,
    starts: Floats,
    noise: float,
    capacity: int,
    found: Floats,
    solved: Bools,
) -> None:
    """Fill `found`, of shape (2, profiles, prices), with how far each price can fall and rise.

    `single` has the column of each linear row with one entry, and −1 for other rows. `mixes` may
    have one row for all profiles. `solved` stays False where the final check fails, the pivots run
    out, or the tableau exceeds `capacity`.
    """
    height, width = len(single), len(columns[0]) - 1
    owner, nonbasic = np.empty(height, np.int64), np.empty(height, np.int64)
    which, support = np.empty(height, np.int64), np.empty(height, np.int64)
    bound = np.empty(width, np.int64)
    factors, rates, y, first = (
        np.empty(height),
        np.empty(height),
        np.empty(height),
        np.empty(height),
    )
    signed = np.empty(height, np.bool_)
    moves = np.empty((0, 0))

    for profile in range(len(roles)):
        role, mix = roles[profile], mixes[min(profile, len(mixes) - 1)]
        # An active bound's multiplier absorbs its column's residual, so that column needs no
        # elimination.
        general = 0
        for column in range(width):
            bound[column] = -1
        for row in range(height):
            owner[row] = -1
            if role[row] == JOINED:
                owner[row] = general - 1
            elif role[row] != SLACK and single[row] >= 0 and bound[single[row]] < 0:
                bound[single[row]] = row
            elif role[row] != SLACK:
                owner[row] = general
                general += 1
        length = general
        for column in range(width):
            if bound[column] >= 0:
                owner[bound[column]] = length
                length += 1
        if general * length > capacity:
            continue
        if general > moves.shape[0] or length > moves.shape[1]:
            moves = np.empty((max(general, moves.shape[0]), max(length, moves.shape[1])))
        for q in range(general):
            nonbasic[q] = q
            for g in range(length):
                moves[q, g] = 1.0 if g == q else 0.0

        free = general
        for column in range(width):
            if free and bound[column] < 0:
                count, best = _gather(columns, column, owner, mix, which, factors), 0
                for q in range(free):
                    rates[q] = _rate(moves, q, which, factors, count, noise)
                    if abs(rates[q]) > abs(rates[best]):
                        best = q
                if rates[best] != 0:
                    _eliminate(moves, free, general, best, rates, support, noise)
                    free -= 1
                    nonbasic[best] = nonbasic[free]
                    for g in range(general):
                        moves[best, g] = moves[free, g]
        solved[profile] = True
        if not free:
            continue
        for column in range(width):
            if bound[column] >= 0:
                count, own = _gather(columns, column, owner, mix, which, factors), 1.0
                for k in range(count):
                    if which[k] >= general:
                        own = factors[k]
                for q in range(free):
                    rate = _rate(moves, q, which, factors, count, noise)
                    moves[q, owner[bound[column]]] = -rate / own
        for row in range(height):
            if owner[row] >= 0 and role[row] != JOINED:
                y[owner[row]] = first[owner[row]] = starts[profile, row]
                signed[owner[row]] = role[row] == SIGNED

        for task in range(2 * found.shape[2]):
            side, price = task % 2, task // 2
            count, sign = _gather(prices, price, owner, mix, which, factors), 2.0 * side - 1
            for pivots in range(50 * length + 1 if count else 0):
                if count == 1 and signed[which[0]] and y[which[0]] == 0 and sign * factors[0] < 0:
                    entering = -1  # it cannot fall below 0
                else:
                    entering, way = -1, 0.0
                    for q in range(free):
                        g = nonbasic[q]
                        if entering < 0 or g < nonbasic[entering]:
                            gain = sign * _rate(moves, q, which, factors, count, noise)
                            if gain * moves[q, g] > 0 or (
                                gain != 0 and (y[g] > 0 or not signed[g])
                            ):
                                entering, way = q, np.sign(gain)
                if entering < 0:
                    for k in range(count):
                        found[side, profile, price] += (
                            sign * factors[k] * (y[which[k]] - first[which[k]])
                        )
                    break
                leaving, step = -1, np.inf
                for g in range(length):
                    rate = way * moves[entering, g]
                    if rate < 0 and signed[g] and y[g] < -rate * step:
                        leaving, step = g, y[g] / -rate
                if leaving < 0:
                    found[side, profile, price] = np.inf
                    break
                for g in range(length if step else 0):
                    after = y[g] + step * way * moves[entering, g]
                    y[g] = after if abs(after) > noise * abs(y[g]) else 0.0
                for q in range(free):
                    rates[q] = moves[q, leaving]
                _eliminate(moves, free, length, entering, rates, support, noise)
                nonbasic[entering] = leaving
                solved[profile] &= pivots < 50 * length

        for column in range(width):
            total = size = 0.0
            for k in range(_gather(columns, column, owner, mix, which, factors)):
                total += factors[k] * (y[which[k]] - first[which[k]])
                size += abs(factors[k]) * (abs(y[which[k]]) + abs(first[which[k]]))
            solved[profile] &= abs(total) <= _DRIFT * noise * size
