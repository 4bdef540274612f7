"""The compiled parametric simplex: revised primal pivots along one bidder's weights.

The variables are (x, s), with A x − s = 0 and bounds on each. HiGHS's optimal basis is factorised
once, and every walk starts from it, keeping its own pivots in product form.

Three rows of reduced costs are kept: of the weights, of the bidder's own allocation, and of a
tie-break. The second says how the first changes with the bidder's weight, so a new weight needs no
pivot until a sign changes. It also shows ties: edges with a reduced cost of 0 that would change the
bidder's share.
"""

from __future__ import annotations

import numpy as np

from kkt_auction.support.arrays import Bools, Floats, Ints
from kkt_auction.support.jit import compiled
from kkt_auction.support.tolerances import CANCELLED, ROUNDING, TIE

WEIGHTS, RATES, TIES = 0, 1, 2  # rows of `costs`
_DOUBTFUL = 1e-7  # a reduced cost between TIE and this may be a tie, and is left to HiGHS
_NO_RATE = 1e-9
_SLOW_RATE = 1e-6  # among edges with the same breakpoint, this favours the steeper
_SMALLEST_PIVOT = 1e-8

Matrix = tuple[Ints, Ints, Floats]  # compressed by columns
Factors = tuple[Matrix, Matrix, Matrix, Matrix]  # L, U, Uᵀ and Lᵀ, each column's diagonal first
Etas = tuple[Ints, Ints, Floats]  # the eta vectors of the pivots so far, each pivot first


@compiled
def _substitute(triangle: Matrix, v: Floats, backwards: bool) -> None:
    """Solve a sparse triangular system in place, by forward or backward substitution."""
    starts, rows, entries = triangle
    for step in range(len(v)):
        j = len(v) - 1 - step if backwards else step
        if v[j] != 0:
            v[j] = value = v[j] / entries[starts[j]]
            for place in range(starts[j] + 1, starts[j + 1]):
                v[rows[place]] -= entries[place] * value


@compiled
def _column(columns: Matrix, factors: Factors, etas: Etas, pivots: int, q: int, v: Floats) -> None:
    """Compute B⁻¹ times column q into v, from the LU factors and the eta vectors (FTRAN)."""
    v[:] = 0
    for place in range(columns[0][q], columns[0][q + 1]):
        v[columns[1][place]] = columns[2][place]
    _substitute(factors[0], v, False)
    _substitute(factors[1], v, True)
    starts, rows, entries = etas
    for k in range(pivots):
        r = rows[starts[k]]
        if v[r] != 0:
            v[r] = value = v[r] / entries[starts[k]]
            for place in range(starts[k] + 1, starts[k + 1]):
                v[rows[place]] -= entries[place] * value


@compiled
def _row(
    by_row: Matrix, factors: Factors, etas: Etas, pivots: int, r: int, v: Floats, row: Floats
) -> None:
    """Compute row r of the tableau, B⁻¹ times the matrix, into `row` (BTRAN). v is workspace."""
    v[:] = 0
    v[r] = 1
    starts, rows, entries = etas
    for k in range(pivots - 1, -1, -1):
        total = v[rows[starts[k]]]
        for place in range(starts[k] + 1, starts[k + 1]):
            total -= entries[place] * v[rows[place]]
        v[rows[starts[k]]] = total / entries[starts[k]]
    _substitute(factors[2], v, False)
    _substitute(factors[3], v, True)
    row[:] = 0
    for i in range(len(v)):
        if abs(v[i]) > CANCELLED:
            for place in range(by_row[0][i], by_row[0][i + 1]):
                row[by_row[1][place]] += v[i] * by_row[2][place]


@compiled
def _entering(
    costs: Floats, objective: int, x: Floats, bounds: Floats, held: Bools, least: float
) -> int:
    """Choose the entering variable, or return −1 if none improves the objective.

    For the weights it is the one whose breakpoint came first on the way to the current weight. For
    a tie-break it is the one with the largest reduced cost.
    """
    best, earliest = -1, 0.0
    for j in range(len(x)):
        gain = costs[objective, j]
        if (
            abs(gain) > least
            and not held[j]
            and (x[j] < bounds[1, j] if gain > 0 else x[j] > bounds[0, j])
        ):
            rate = abs(costs[RATES, j]) + _SLOW_RATE
            since = abs(gain) / rate if objective == WEIGHTS else abs(gain)
            if since > earliest:
                best, earliest = j, since
    return best


@compiled
def _leaving(
    v: Floats, sign: float, head: Ints, x: Floats, bounds: Floats, longest: float
) -> tuple[int, float]:
    """Choose the leaving position by Harris's ratio test, and return it with the step length.

    The position is −1 if the step can be `longest`, with no change of basis.
    """
    limit = longest
    for i in range(len(v)):
        if abs(v[i]) > _SMALLEST_PIVOT:
            basic = head[i]
            room = x[basic] - bounds[0, basic] if sign * v[i] > 0 else bounds[1, basic] - x[basic]
            limit = min(limit, (max(room, 0.0) + ROUNDING) / abs(v[i]))
    best, largest, length = -1, _SMALLEST_PIVOT, longest
    for i in range(len(v) if limit < longest else 0):
        if abs(v[i]) > largest:
            basic = head[i]
            room = x[basic] - bounds[0, basic] if sign * v[i] > 0 else bounds[1, basic] - x[basic]
            if room <= limit * abs(v[i]):
                best, largest, length = i, abs(v[i]), max(room, 0.0) / abs(v[i])
    return best, length


@compiled
def _nearest_tie(costs: Floats, x: Floats, bounds: Floats) -> float:
    """Return the least |reduced cost| among the edges that would change the bidder's share."""
    nearest = np.inf
    for j in range(len(x)):
        if abs(costs[RATES, j]) > _NO_RATE and bounds[0, j] < bounds[1, j]:
            nearest = min(nearest, abs(costs[WEIGHTS, j]))
    return nearest


@compiled
def walk(
    matrix: tuple[Matrix, Matrix],
    factors: Factors,
    etas: Etas,
    bounds: Floats,
    head: Ints,
    x: Floats,
    costs: Floats,
    bidder: int,
    weight: float,
    targets: Floats,
    break_ties: bool,
    shares: Floats,
    certificates: Floats,
) -> int:
    """Pivot through the bidder's `targets`, which lead away from its `weight`, and fill `shares`.

    `matrix` is stored by columns and by rows, and `head` lists the basis; it changes, as do x and
    `costs`. Each row of `certificates` gets a target, x and the reduced costs, for both ends of
    every step of the share. Return the number of certificates, or −1 if the walk failed.
    """
    size, v, row = len(x), np.empty(len(head)), np.empty(len(x))
    positions, held = np.full(size, -1), np.zeros(size, np.bool_)
    for i in range(len(head)):
        positions[head[i]] = i
    pivots = count = 0
    end = bounds[0, bidder] if targets[-1] < weight else bounds[1, bidder]
    on_step, level = 0, -1
    # One loop serves all objectives. `turn` is the bidder whose allocation is being maximised.
    objective, turn, fresh = RATES, bidder, True
    while True:
        if fresh:
            if positions[turn] >= 0:
                _row(matrix[1], factors, etas, pivots, positions[turn], v, row)
            for j in range(size):
                costs[objective, j] = -row[j] if positions[turn] >= 0 and positions[j] < 0 else 0.0
            costs[objective, turn] = 0.0 if positions[turn] >= 0 else 1.0
            fresh = False
        least = TIE if objective == WEIGHTS else _NO_RATE
        q = -1 if objective == RATES else _entering(costs, objective, x, bounds, held, least)
        if q >= 0:
            sign, on_step = np.sign(costs[objective, q]), 0
            _column(matrix[0], factors, etas, pivots, q, v)
            far = bounds[1 if sign > 0 else 0, q]
            r, length = _leaving(v, sign, head, x, bounds, abs(far - x[q]))
            if (
                length == np.inf
                or pivots + 2 > len(etas[0])
                or etas[0][pivots] + len(v) > len(etas[1])
            ):
                return -1
            for i in range(len(v)):
                x[head[i]] -= sign * length * v[i]
            x[q] = far if r < 0 else x[q] + sign * length
            if r < 0:
                continue
            x[head[r]] = bounds[0 if sign * v[r] > 0 else 1, head[r]]
            _add_eta(etas, pivots, r, v)
            _row(matrix[1], factors, etas, pivots + 1, r, v, row)
            positions[head[r]], positions[q], head[r], pivots = -1, r, q, pivots + 1
            for kind in range(3 if objective == TIES else 2):
                factor = costs[kind, q]
                for j in range(size if factor != 0 else 0):
                    costs[kind, j] = costs[kind, j] - factor * row[j] if positions[j] < 0 else 0.0
            continue

        if objective != RATES:
            nearest = _nearest_tie(costs, x, bounds) if objective == WEIGHTS else 0.0
            if nearest <= _DOUBTFUL and (objective == WEIGHTS or turn < bidder):
                if nearest > TIE or not break_ties:
                    return -1
                # Fix the variables that the last objective has decided, and go to the next bidder.
                for j in range(size):
                    held[j] |= abs(costs[objective, j]) > least
                turn = 0 if objective == WEIGHTS else turn + 1
                while turn < bidder and (held[turn] or bounds[0, turn] == bounds[1, turn]):
                    turn += 1
                objective, fresh = TIES, True
                continue
            # Only the ends of a step need certificates, so a third replaces the second.
            on_step += 1
            count += on_step <= 2
            if count > len(certificates):
                return -1
            certificates[count - 1, 0] = weight
            for j in range(size):
                certificates[count - 1, 1 + j] = x[j]
                certificates[count - 1, 1 + size + j] = costs[WEIGHTS, j]
                held[j] = False
            done = abs(x[bidder] - end) <= ROUNDING
            for later in range(level, len(targets) if done else level + 1):
                shares[later] = end if done else x[bidder]
            if done or level == len(targets) - 1:
                return count
        level += 1
        for j in range(size):
            costs[WEIGHTS, j] += (targets[level] - weight) * costs[RATES, j]
        weight, objective = targets[level], WEIGHTS


@compiled
def _add_eta(etas: Etas, k: int, r: int, v: Floats) -> None:
    """Store the column v, with its pivot in row r, as the k-th eta vector of the product form."""
    starts, rows, entries = etas
    place = starts[k]
    rows[place], entries[place] = r, v[r]
    for i in range(len(v)):
        if i != r and abs(v[i]) > CANCELLED:
            place += 1
            rows[place], entries[place] = i, v[i]
    starts[k + 1] = place + 1
